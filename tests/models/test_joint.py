import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

from skbattery.io import CyclingData
from skbattery.models import (
    EquivalentCircuit,
    JointSimulator,
    KneeModel,
    Pulse,
    PybammSimulator,
    TheveninCircuit,
)

SHARED = {"R0": 0.01, "tau1": 3.0, "R1": 0.02}
PARAMS = {**SHARED, "pulse__ocv": 3.7, "eis__R0": 0.015}


@pytest.fixture
def problem():
    pulse, eis = TheveninCircuit(protocol=Pulse(2, 10, 10)), EquivalentCircuit()
    joint = JointSimulator([("pulse", pulse), ("eis", eis)])
    time, frequency = np.linspace(0, 20, 7)[:, None], np.logspace(1, -2, 4)[:, None]
    data = {
        "eis": (frequency, eis(frequency, {**SHARED, "R0": 0.015})),
        "pulse": (time, pulse(time, {**SHARED, "ocv": 3.7})),
    }
    return joint, *joint.stack(data)


def test_long_format_and_any_rows(problem):
    joint, X, y = problem
    assert_array_equal(X[:, 1:], [[0, 0]] * 7 + [[0, 1]] * 4 + [[1, 1]] * 4)
    joint.check_parameters(X, PARAMS)
    for rows in (np.arange(15), np.random.default_rng(0).integers(0, 15, 30), [14], []):
        assert_allclose(joint(X[rows], PARAMS), y[rows], rtol=1e-12)
    folds = GroupKFold(2).split(X, groups=X[:, -1])
    assert sorted(len(test) for _, test in folds) == [7, 8]


def test_padding_subsets_and_experiments_without_rows():
    def plane(X, params):
        return params["a"] * X[:, 0] + X[:, 1]

    joint = JointSimulator([("p", plane), ("q", plane), ("idle", lambda X, params: 1 / 0)])
    X, _ = joint.stack({"p": ([[1, 2]], [0]), "q": ([[3]], [0])})
    assert_array_equal(joint(X, {"p+q__a": 10}), [12, 30])


def test_nested_settings(problem):
    joint = problem[0]
    copy = clone(joint).set_params(pulse__protocol__current=5, eis=KneeModel(), eis__n_knees=2)
    assert copy.get_params()["pulse__protocol__current"] == 5
    assert copy.experiments[1][1].n_knees == 2
    assert joint.get_params()["pulse__protocol__current"] == 2


@pytest.mark.parametrize(
    "names, message",
    [
        ([*PARAMS, "puls__R0"], "Did you mean 'pulse'"),
        ([*SHARED, "ocv"], "In experiment 'eis': Unknown parameter 'ocv'"),
        ([*PARAMS, "pulse__R0"], "Remove the shared one"),
        ([*PARAMS, "pulse+eis__R0"], "both set 'R0' in 'eis'"),
    ],
)
def test_bad_names(problem, names, message):
    joint, X, _ = problem
    with pytest.raises(ValueError, match=message):
        joint.check_parameters(X, names)


def test_bad_data(problem):
    joint, X, _ = problem
    with pytest.raises(ValueError, match="JointSimulator.stack"):
        joint(X[:, :1], PARAMS)
    with pytest.raises(ValueError, match=r"data need real numbers of shape \(1, 2\)"):
        joint([[1, 1, 0]], PARAMS)
    with pytest.raises(ValueError, match="is complex"):
        joint.stack({"eis": ([[1]], [1j])})
    with pytest.raises(ValueError, match="Rename"):
        JointSimulator([("a", KneeModel()), ("a", KneeModel())])(X, {})


def test_two_rates_of_the_lg_m50(data_dir):
    experiments, data = [], {}
    for name, end in [("0p1c", 34000), ("1c", 3200)]:
        path = data_dir / "lgm50" / f"discharge_rest_{name}_25degc.csv"
        time, current, voltage = np.loadtxt(path, delimiter=",", skiprows=1).T
        spme = PybammSimulator("SPMe", "Chen2020", protocol=(time, current), initial_soc=1.0)
        experiments.append((name, spme))
        data[name] = time[time < end, None], voltage[time < end]
    joint = JointSimulator(experiments)
    X, y = joint.stack(data)

    def residual(u):
        params = {"Contact resistance [Ohm]": u[0] / 100}
        params["Negative electrode active material volume fraction"] = u[1] / 10
        return joint(X, params) - y

    fit = least_squares(residual, [1, 7], bounds=([0, 6.5], [3, 8]), diff_step=1e-3, max_nfev=6)
    assert np.linalg.norm(fit.fun) < np.linalg.norm(residual([1, 7]))


def test_a_setting_reaches_all_experiments_that_have_it():
    parts = [("a", TheveninCircuit(1)), ("b", TheveninCircuit(1)), ("fade", KneeModel())]
    joint = JointSimulator(parts).set_params(b__n_rc=3, n_rc=2, n_knees=0)
    assert [joint.get_params()[k] for k in ("a__n_rc", "b__n_rc", "fade__n_knees")] == [2, 3, 0]
    with pytest.raises(ValueError, match="Invalid parameter 'n_pairs'"):
        joint.set_params(n_pairs=2)


def test_the_default_prior_covers_every_test_in_any_order():
    def test(step, amps):
        time = step * np.arange(50.0)
        return CyclingData(time, amps * (time > 0), 3.7 - 0.02 * amps * (time > 0) - 1e-5 * time)

    tests, cell = {"slow": test(60, 0.3), "pulse": test(0.2, 6.0)}, TheveninCircuit(1)

    def ranges(measurements):
        simulator, X, y = cell.replay(measurements)
        return {name: one.support() for name, one in simulator.default_prior(X, y).items()}

    each = [ranges(one) for one in tests.values()]
    for order in (tests, dict(reversed(tests.items()))):
        for name, found in ranges(order).items():
            ends = np.array([one[name] for one in each])
            assert found == pytest.approx((ends.min(), ends.max()))
