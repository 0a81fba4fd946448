"""A prediction depends on the test, and not on how it is passed."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from scipy.stats import loguniform
from sklearn.base import clone
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

from skbattery import BasqModelSelector, DirectCalibrator, EpCalibrator, SoberCalibrator
from skbattery.models import JointSimulator, KneeModel, PybammSimulator, TheveninCircuit
from skbattery.noise import Correlated, ModelError, PerExperiment, Relative

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RATES = {"slow": 0.5, "mid": 1.0, "fast": 2.0, "beyond": 6.0}
NOISES = {
    "model error": ModelError(),
    "unknown": None,
    "known": 0.01,
    "relative": Relative(),
    "correlated": Correlated(length=600.0, white=0.5),
    "callable": lambda X: 0.005 + 1e-6 * X[:, 0],
    "each its own": PerExperiment([ModelError(), 0.02, ModelError(), ModelError()]),
}
CASES = [(SoberCalibrator, noise) for noise in NOISES] + [
    (kind, noise)
    for kind in (DirectCalibrator, EpCalibrator, BasqModelSelector)
    for noise in ("model error", "unknown")
]


def answer(estimator, X, simulator=None):
    if simulator is not None and isinstance(estimator, BasqModelSelector):
        simulator = {"only": simulator}
    with warnings.catch_warnings(record=True, action="always") as caught:
        mean, std = estimator.predict(X, True, simulator=simulator)
    return np.append([mean, std], len(caught))


@pytest.mark.parametrize("kind, noise", CASES, ids=lambda v: getattr(v, "__name__", v))
def test_every_calibrator_predicts_alike_on_every_route(lab, kind, noise):
    tests = {name: lab.measure(amps) for name, amps in RATES.items()}
    joint, X, y = lab.cell.replay(tests)
    if kind is BasqModelSelector:
        fit = kind([("only", SoberCalibrator(joint, lab.prior, NOISES[noise], random_state=0))])
    else:
        fit = kind(joint, lab.prior, NOISES[noise], random_state=0)
    fitted = np.isin(X[:, -1], [0, 2])
    fit.fit(X[fitted], y[fitted])
    loaded = pickle.loads(pickle.dumps(fit))
    reordered, X_reordered, _ = lab.cell.replay(dict(reversed(tests.items())))
    for index, name in enumerate(tests):
        own, rows, _ = lab.cell.replay(tests[name])
        expected = answer(fit, X[X[:, -1] == index])
        assert expected[-1] == (name == "beyond")
        for found in [
            answer(fit, rows, own),
            answer(loaded, rows, own),
            answer(loaded, X[X[:, -1] == index]),
            answer(loaded, X[X[:, -1] == index], joint),
            answer(fit, X_reordered[X_reordered[:, -1] == 3 - index], reordered),
        ]:
            assert found == pytest.approx(expected, rel=1e-9)
        # Nor does a row depend on the others that are asked for.
        some = answer(fit, rows[60:5:-9], own)[:-1].reshape(2, -1)
        assert some == pytest.approx(expected[:-1].reshape(2, -1)[:, 60:5:-9], rel=1e-9)


def test_cross_val_predict_gives_what_a_fit_without_the_test_gives(lab):
    tests = {name: lab.measure(amps) for name, amps in {**RATES, "faster": 3.0}.items()}
    joint, X, y = lab.cell.replay(tests)
    fit = SoberCalibrator(joint, lab.prior, ModelError(), random_state=0)
    folded = cross_val_predict(fit, X, y, groups=X[:, -1], cv=LeaveOneGroupOut())[X[:, -1] == 1]
    mid, rows, measured = lab.cell.replay(tests.pop("mid"))
    others, X, y = lab.cell.replay(tests)
    alone = clone(fit).set_params(simulator=others).fit(X, y)
    assert folded == pytest.approx(alone.predict(rows, simulator=mid), abs=1e-4)
    # The wave is the same in all tests, so the correction takes out nearly all of it.
    assert np.std(folded - measured) < 0.2 * np.std(0.01 * np.sin(9 * np.linspace(0.3, 0.9)))


def test_a_correction_that_no_left_out_test_bears_out_is_not_made(lab):
    joint, X, y = lab.cell.replay({"slow": lab.measure(0.5, wave=0), "fast": lab.measure(2.0)})
    fit = SoberCalibrator(joint, lab.prior, ModelError(), random_state=0).fit(X, y)
    mid, rows, measured = lab.cell.replay(lab.measure(1.0, wave=0))
    assert fit.predict(rows, simulator=mid) == pytest.approx(measured, abs=1e-3)
    assert np.abs(fit.predict(rows, simulator=mid, corrected=True) - measured).max() > 2e-3


def test_a_fitted_test_takes_its_own_parameters_and_a_new_one_the_shared(lab):
    tests = {"cold": lab.measure(ohms=0.1, wave=0), "warm": lab.measure(2.0, wave=0)}
    joint, X, y = lab.cell.replay(tests)
    prior = lab.prior | {"cold__R0": loguniform(0.01, 0.2)}
    fit = SoberCalibrator(joint, prior, 2e-4, random_state=0).fit(X, y)
    for test in (tests["cold"], lab.measure(1.5, wave=0)):
        simulator, rows, measured = lab.cell.replay(test)
        assert fit.predict(rows, simulator=simulator) == pytest.approx(measured, abs=1e-3)


def test_the_simulator_that_is_given_is_the_one_that_runs():
    class Scaled(KneeModel):
        factor = 1.0  # No setting, so that a copy with another one looks the same.

        def __call__(self, X, params):
            return self.factor * super().__call__(X, params)

    X = np.arange(1.0, 11)[:, None]
    fit = SoberCalibrator(Scaled(0), {"rate0": loguniform(1e-3, 0.1)}, 0.01, random_state=0)
    other = copy.copy(fit.fit(X, 1 - 0.01 * X[:, 0]).simulator)
    other.factor = 2.0
    assert fit.predict(X, simulator=other) == pytest.approx(2 * fit.predict(X))


def test_a_pybamm_test_is_recognised_after_pickling_and_knows_its_range(lab):
    import pybamm

    cell = PybammSimulator(pybamm.lithium_ion.SPM(), "Chen2020", initial_soc=0.9)
    tests = {"a": lab.measure(2.0, 0.2, n_rows=12), "b": lab.measure(5.0, 0.5, n_rows=12)}
    joint, X, _ = cell.replay(tests)
    name = "Negative particle diffusivity [m2.s-1] (factor)"
    y = joint(X, {name: 1.0}) + 0.003 * np.sin(X[:, 0] / 50)
    fit = SoberCalibrator(joint, {name: loguniform(0.5, 2)}, ModelError(), max_evals=24)
    loaded = pickle.loads(pickle.dumps(fit.set_params(random_state=0).fit(X, y)))
    own, rows, _ = cell.replay(tests["b"])
    assert answer(loaded, rows, own) == pytest.approx(answer(fit, X[X[:, -1] == 1]), rel=1e-6)
    cold, rows, _ = cell.replay(lab.measure(5.0, 0.5, celsius=0.0, n_rows=12))
    with pytest.warns(UserWarning, match="25 K outside the fitted temperatures"):
        loaded.predict(rows, simulator=cold)


def test_a_simulator_with_only_an_operating_point_keeps_its_correction_and_range(lab):
    class Own:
        def __init__(self, amps, kelvin=298.0):
            self.amps, self.kelvin = amps, kelvin

        def __call__(self, X, params):
            return 4.1 - self.amps * (X[:, 0] / 3600 + params["R0"])

        def operating_point(self, X, params):
            drawn = self.amps * X[:, 0] / 3600
            return np.column_stack([drawn, 0 * drawn + self.amps, 0 * drawn + self.kelvin])

    data = {f"{amps}": lab.measure(amps) for amps in (0.5, 1.5, 2.0)}
    joint = JointSimulator([(name, Own(float(name))) for name in data])
    X, y = joint.stack({name: (one.X[1:], one.y[1:]) for name, one in data.items()})
    fit, new = SoberCalibrator(joint, lab.prior, ModelError(), random_state=0), lab.measure()
    corrected = fit.fit(X, y).predict(new.X[1:], simulator=Own(1.0))
    assert corrected == pytest.approx(new.y[1:], abs=3e-3)
    with pytest.warns(UserWarning, match="40 K outside"):
        fit.predict(new.X, simulator=Own(1.0, 338.0))


def test_a_correction_falls_to_zero_at_the_slow_tests_current(lab):
    def test(amps):
        """The wave grows with the current beyond that of the slow test."""
        return lab.measure(amps, depth=0.95, soc=1.0, wave=0.02 * (amps - 0.05), n_rows=400)

    cell = TheveninCircuit(0, ocv=test(0.05), initial_soc=1.0, diffusion=True)
    simulator, X, y = cell.replay({"1C": test(1.0), "2C": test(2.0)})
    prior = lab.prior | {"tau_diffusion": 1e-3}
    fit = SoberCalibrator(simulator, prior, ModelError(), random_state=0).fit(X, y)
    slower, X, y = cell.replay(test(0.3))
    plain, default = (
        np.sqrt(np.mean((fit.predict(X, simulator=slower, corrected=how) - y) ** 2))
        for how in (False, "auto")
    )
    assert plain > 3e-3 and default < plain / 2
