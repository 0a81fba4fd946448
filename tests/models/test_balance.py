import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbattery import BasqModelSelector, DirectCalibrator, datasets, noise
from skbattery.io import CyclingData
from skbattery.models import ElectrodeBalance

NEW = {
    "Negative capacity [A.h]": 5.2,
    "Positive capacity [A.h]": 5.0,
    "Lithium inventory [A.h]": 4.6,
    "Initial lithiation": 0.02,
}
MODES = ["LLI [%]", "LAM negative [%]", "LAM positive [%]"]


def negative(x):
    return 0.12 + np.exp(-30 * x) - 0.03 * np.tanh(30 * x - 15)


def positive(y):
    return 4.25 - 0.8 * y - 0.05 * np.tanh(20 * y - 6)


def voltage(charged, lli=0.0, lam_n=0.0, lam_p=0.0):
    in_negative = 0.02 * 5.2 * (1 - lam_n) + charged
    in_positive = 4.6 * (1 - lli) - in_negative
    return positive(in_positive / (5 * (1 - lam_p))) - negative(in_negative / (5.2 * (1 - lam_n)))


def charge(amp_hours, *losses, seed=0):
    charged = np.linspace(0, amp_hours, 1000)
    volts = voltage(charged, *losses) + np.random.default_rng(seed).normal(0, 2e-3, 1000)
    return CyclingData(3600 * charged / 0.2, np.full(1000, -0.2), volts)


CELL = ElectrodeBalance(negative, positive)
X = np.linspace(0, 3.7, 40)[:, None]


def test_against_the_formula_also_in_columns():
    losses = dict(zip(MODES, np.array([[0, 12], [0, 5], [0, 3.0]])[..., None], strict=True))
    expected = [voltage(X[:, 0]), voltage(X[:, 0], 0.12, 0.05, 0.03)]
    assert_allclose(CELL(X, NEW | losses), expected, atol=2e-5)
    assert_allclose(CELL(X, NEW | {"Voltage offset [V]": 0.01}), expected[0] + 0.01, atol=2e-5)


@pytest.mark.parametrize("direction", [1, -1])
def test_measured_half_cells_in_any_unit_and_direction(direction):
    share, rng = np.linspace(0, 1, 5000), np.random.default_rng(0)
    scatter = rng.normal(0, 3e-4, 5000)
    table = {"x": 7 + 3.5 * direction * share, "y": negative(share) + scatter}
    volts = positive(share)[::direction] + scatter
    test = CyclingData(1e5 * share, np.full(5000, direction * 1e-4), volts)
    assert_allclose(ElectrodeBalance(table, test)(X, NEW), voltage(X[:, 0]), atol=1e-3)


def test_an_electrode_cannot_take_more_than_its_capacity():
    small = NEW | {"Negative capacity [A.h]": 3.0}
    assert CELL([[3.3]], small) > CELL([[2.9]], small) + 1


def test_replay_takes_the_slow_step_out_of_a_check_up():
    time = np.arange(0, 90_000.0, 20)
    holding = -0.2 * np.exp(-(time - 85_000).clip(0) / 300)
    current = np.select([time < 1000, time < 70_000, time < 80_000], [0, 0.2, 0], holding)
    charged = 4.0 - np.append(0, current[:-1].cumsum()) * 20 / 3600
    simulator, X, y = CELL.replay(CyclingData(time, current, voltage(charged)))
    assert len(X) == 200 and X.max() < 0 and X.min() == pytest.approx(-3.82, abs=0.01)
    full = NEW | {"Initial lithiation": 0.02 + 4 / 5.2}
    assert_allclose(pickle.loads(pickle.dumps(simulator))(X, full), y, atol=1e-4)


@pytest.mark.parametrize("fast", [2.0, -2.0])
def test_replay_passes_over_a_fast_step_that_moves_more(fast):
    time = np.arange(0, 90_000.0, 20)
    current = np.select([time < 7200, time < 10_000, time < 80_000], [fast, 0, 0.2], 0)
    charged = 4.0 - 0.2 * (time - 10_000).clip(0, 70_000) / 3600
    volts = np.where(time < 7200, 3.6 - fast * (time - 3600) / 15_000, voltage(charged))
    simulator, X, y = CELL.replay(CyclingData(time, current, volts))
    assert_allclose(simulator(X, NEW | {"Initial lithiation": 0.02 + 4 / 5.2}), y, atol=1e-4)


def test_the_evidence_tells_which_modes_are_present():
    tests = {"new": charge(4.3), "aged": charge(3.7, 0.12, 0.06, 0.0, seed=1)}
    simulator, X, y = CELL.replay(tests)
    prior = simulator.default_prior(X, y)
    assert [name for name in prior if "%" in name and not name.startswith("aged__")] == []
    priors = {"all": prior} | {mode: prior | {f"aged__{mode}": 0} for mode in MODES[1:]}
    fits = [(k, DirectCalibrator(simulator, v, tol=0.2, random_state=0)) for k, v in priors.items()]
    with pytest.warns(UserWarning, match=r"^LAM negative \[%\]: The residuals"):
        ranking = BasqModelSelector(fits).fit(X, y)
    support = ranking.log_evidence_[0] - ranking.log_evidence_[1:]
    assert ranking.converged_ and support[0] > 10 and support[1] < -2
    found = ranking.estimators_[0].map_params_
    assert [found[f"aged__{mode}"] for mode in MODES] == pytest.approx([12, 6, 0], abs=0.5)


def test_lithium_loss_of_a_real_cell(data_dir):
    p45b = datasets.fetch_p45b_ageing()
    tests = {name: p45b.check_ups[name] for name in ("new", "800 cycles")}
    simulator, X, y = ElectrodeBalance(p45b.negative, p45b.positive).replay(tests)
    prior = simulator.default_prior(X, y)
    fit = DirectCalibrator(simulator, prior, noise.ModelError(), tol=0.2, random_state=0).fit(X, y)
    assert fit.converged_
    assert fit.map_params_["800 cycles__LLI [%]"] == pytest.approx(18.15, abs=1)  # PyDMA's.


def test_errors_name_the_remedy():
    share, test = np.linspace(0, 1, 50), charge(4.0)
    loop = {"x": np.r_[share, share[::-1]], "y": negative(np.r_[share, share[::-1]])}
    wrong_sign = CyclingData(test.time, -test.current, test.voltage)
    for call, problem in [
        (lambda: ElectrodeBalance(positive, negative).replay(test), "Swap them"),
        (lambda: ElectrodeBalance(loop, positive).replay(test), "back and forth"),
        (lambda: ElectrodeBalance([1, 2], positive).replay(test), "negative must be a table"),
        (lambda: ElectrodeBalance({"x": [0, 1], "y": [1, np.nan]}, positive)(X, NEW), "finite"),
        (lambda: ElectrodeBalance(lambda x: x, positive)(X, NEW), "fall from 0 to 1"),
        (lambda: CELL.replay({"new": test, "old": wrong_sign}), "'old'.*must be positive"),
        (lambda: CELL(X, NEW | {"LLI [%]": 100}), "After its loss"),
        (lambda: CELL(X, NEW | {"LLI": 1}), r"Did you mean 'LLI \[%\]'"),
    ]:
        with pytest.raises(ValueError, match=problem):
            call()
