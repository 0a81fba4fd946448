"""Held-out errors, against closed forms and against fits that really leave the rows out."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

from skbattery import BasqModelSelector, DirectCalibrator, EpCalibrator, SoberCalibrator
from skbattery.io import CyclingData
from skbattery.metrics import crps
from skbattery.models import EquivalentCircuit, JointSimulator, TheveninCircuit
from skbattery.noise import ModelError, PerExperiment

PRIOR = {"a": stats.norm(0, 2), "b": stats.norm(0, 2)}
SPANS = {"early": (0, 1), "middle": (1, 2), "late": (2, 4)}


def line(X, params):
    return params["a"] + params["b"] * X[:, 0]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def lines(simulator=line, bend=0.0):
    joint, rng = JointSimulator([(name, simulator) for name in SPANS]), np.random.default_rng(0)
    x = {name: np.linspace(*span, 15) for name, span in SPANS.items()}
    data = {k: (v[:, None], 1 + v / 2 + bend * v**2 + rng.normal(0, 0.1, 15)) for k, v in x.items()}
    return joint, *joint.stack(data)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", [SoberCalibrator, DirectCalibrator, EpCalibrator])
def test_the_table_of_a_linear_model_has_its_closed_form(kind):
    calls = []

    def counted(X, params):
        calls.append(np.size(params["a"]))
        return line(X, params)

    joint, X, y = lines(counted)
    fit = kind(joint, PRIOR, 0.1, random_state=0).fit(X, y)
    before, n_fitted, calls[:] = pickle.dumps([fit.posterior_, fit._runs]), sum(calls), []
    table = fit.validate()
    assert 0 < sum(calls) <= n_fitted and pickle.dumps([fit.posterior_, fit._runs]) == before
    assert list(table.index) == list(SPANS) and table["converged"].all()
    assert not table["beyond"].any() and not any(table["disagrees_on"])
    design = X[:, :1] ** [0, 1]
    for index, (_, row) in enumerate(table.iterrows()):
        out = X[:, -1] == index
        covariance = np.linalg.inv(np.eye(2) / 4 + design[~out].T @ design[~out] / 0.01)
        mean = design[out] @ covariance @ design[~out].T @ y[~out] / 0.01
        std = np.sqrt(0.01 + np.diag(design[out] @ covariance @ design[out].T))
        expected = rms(y[out] - mean), crps(y[out], mean, std), 1.96 * np.median(std)
        assert list(row[["rmse", "crps", "half_width"]]) == pytest.approx(expected, rel=0.07)
        assert row["in_band"] == pytest.approx(np.mean(abs(y[out] - mean) < 1.96 * std), abs=0.07)


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.ExtrapolationWarning")
def test_it_agrees_with_real_refits_and_marks_the_test_beyond_the_others(lab):
    tests = {f"{amps} A": lab.measure(amps, ohms=0.05 + 0.001 * amps) for amps in (0.5, 1.0, 3.0)}
    joint, X, y = lab.cell.replay(tests)
    fit = SoberCalibrator(joint, lab.prior, ModelError(), random_state=0).fit(X, y)
    table = fit.validate()
    assert table["beyond"].tolist() == [False, False, True] and table["cause"].iloc[2] == "current"
    for index, estimate in enumerate(fit._held_out):
        out = X[:, -1] == index
        refit = clone(fit).fit(X[~out], y[~out])
        mean, std = refit.predict(X[out], True)
        expected = rms(y[out] - mean), 1.96 * np.median(std)
        assert list(table.iloc[index][["rmse", "half_width"]]) == pytest.approx(expected, rel=0.1)
        # The estimate that the fit makes without simulating, and that sizes the band.
        plain = rms(y[out] - refit.predict(X[out], corrected=False))
        assert estimate.rms[0] == pytest.approx(plain, rel=0.1)


def test_tests_that_disagree_about_a_parameter_are_named(lab):
    tests = {"a": lab.measure(wave=0.001), "b": lab.measure(1.1, ohms=0.08, wave=0.001)}
    joint, X, y = lab.cell.replay(tests)
    fit = SoberCalibrator(joint, lab.prior, ModelError(), random_state=0).fit(X, y)
    with pytest.warns(
        UserWarning, match=r"R0 is 0.0(49|5)\d* without 'b' and 0.0(79|8)\d* without"
    ):
        table = fit.validate()
    assert "R0" in table["disagrees_on"].tolist()
    assert table["rmse"].tolist() == pytest.approx([0.03, 0.033], rel=0.05)


def test_a_single_test_is_cut_between_its_steps():
    time = np.arange(0.0, 2000)
    amps = np.where((time % 500 >= 100) & (time % 500 < 200 + time // 10), 1.0, 0.0)
    test = CyclingData(time, amps, 3.7 - 0.02 * amps + 1e-3 * np.sin(time / 80) * (time > 99))
    simulator, X, y = TheveninCircuit(0).replay(test)
    fit = SoberCalibrator(simulator, {"R0": stats.uniform(0, 0.1)}, ModelError(), random_state=0)
    assert list(fit.fit(X, y).validate().index) == [
        f"block {i + 1}, {100 + 500 * i} to {min(599 + 500 * i, 1999)}" for i in range(4)
    ]


def test_the_selector_has_a_row_for_each_model_and_test():
    def parabola(X, params):
        return line(X, params) + 0.3 * X[:, 0] ** 2

    joint, X, y = lines(bend=0.3)
    fits = {"line": joint, "parabola": lines(parabola)[0]}
    fits = [(k, SoberCalibrator(v, PRIOR, ModelError(), random_state=0)) for k, v in fits.items()]
    with warnings.catch_warnings(action="ignore"):
        table = BasqModelSelector(fits).fit(X, y).validate()
    assert table.index.names == ["model", "test"] and len(table) == 6
    assert table.loc[("parabola", "late"), "rmse"] < 0.3 * table.loc[("line", "late"), "rmse"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_quantity_that_only_one_test_measures_has_no_band():
    joint = JointSimulator(
        [
            ("pulse", TheveninCircuit(0, protocol=1.0, ocv=3.7)),
            ("spectrum", EquivalentCircuit("R0")),
        ]
    )
    x, noise = np.arange(1.0, 13)[:, None], np.random.default_rng(0).normal(0, 1e-3, (12, 3))
    X, y = joint.stack(
        {"pulse": (x, 3.68 + noise[:, 0]), "spectrum": (x, noise[:, 1:] + [0.02, 0])}
    )
    fit = SoberCalibrator(joint, {"R0": stats.uniform(0, 0.1)}, random_state=0).fit(X, y)
    table = fit.validate()
    assert list(table.index) == ["pulse", "spectrum"] and table["in_band"].isna().all()
    assert table["rmse"].tolist() == pytest.approx([rms(noise[:, 0]), rms(noise[:, 1:])], rel=0.3)


def test_rows_stacked_by_hand_are_left_out_by_experiment():
    _, X, y = lines()
    fit = SoberCalibrator(line, PRIOR, PerExperiment([0.1] * 3), random_state=0).fit(X, y)
    assert list(fit.validate().index) == [f"experiment {i}" for i in range(3)]


def test_where_it_cannot_work_it_is_absent_or_says_why():
    free = SoberCalibrator(line, PRIOR, discrepancy=lambda a, b: rms(a - b))
    by_features = EpCalibrator(line, PRIOR, 0.1, features=lambda X, y: [y.mean()])
    for estimator in (free, by_features, BasqModelSelector([("free", free)])):
        assert not hasattr(estimator, "validate")
    fit = SoberCalibrator(line, PRIOR, 0.1, random_state=0).fit([[1.0], [1.0]], [1.0, 1.1])
    with pytest.raises(ValueError, match="several tests, or several values"):
        fit.validate()
    fit.fit([[1.0], [2.0]], [1.0, 1.1]).simulator = lambda X, params: 2 * line(X, params)
    with pytest.raises(ValueError, match="different simulator"):
        fit.validate()


def test_left_out_tests_decide_the_correction_and_size_the_band(lab):
    """The wave recurs in all tests of one cell, and changes its sign between those of the other."""
    slow, X_slow, y_slow = lab.cell.replay(lab.measure(0.2))
    found = {}
    for sign in (1, -1):
        tests = {
            f"{amps}": lab.measure(amps, wave=0.01 * sign**i) for i, amps in enumerate([1, 1.2])
        }
        joint, X, y = lab.cell.replay(tests)
        fit = SoberCalibrator(joint, lab.prior, ModelError(), random_state=0).fit(X, y)
        mean, std = fit.predict(X_slow, True, simulator=slow)
        is_corrected = not np.array_equal(
            mean, fit.predict(X_slow, simulator=slow, corrected=False)
        )
        found[sign] = is_corrected, np.median(std), np.mean(abs(mean - y_slow) < 1.96 * std)
    assert found[1][0] and not found[-1][0]
    assert found[1][1] < found[-1][1] and found[-1][2] > 0.8
