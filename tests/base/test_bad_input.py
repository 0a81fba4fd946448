"""Bad input is refused with its cause, before any simulation."""

import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError

from skbattery import SoberCalibrator
from skbattery.exceptions import SimulationError
from skbattery.models import PybammSimulator

X = np.linspace(0, 1, 10)[:, None]
y = 2 * X[:, 0] + np.random.default_rng(0).normal(0, 0.1, 10)
PRIOR = {"a": stats.norm(0, 3), "b": stats.norm(0, 1)}


@pytest.fixture
def cal():
    def simulator(X, params):
        simulator.calls.append(params)
        return params["a"] * X[:, 0] + params["b"]

    simulator.calls = []
    return SoberCalibrator(simulator, PRIOR, 0.1, random_state=0)


@pytest.mark.parametrize(
    "X, y, message",
    [
        (X, np.r_[np.nan, y[1:]], "y contains NaN"),
        (X, np.r_[np.inf, y[1:]], "y contains infinity"),
        (np.r_[[[np.nan]], X[1:]], y, "X contains NaN"),
        (X, np.ma.masked_greater(y, 1), "masked"),
        (X[:, 0], y, "Reshape your data"),
        (X, y[1:], "10 and 9"),
        (X, y + 1j, "two columns"),
        (X, None, "requires y"),
        (X[:0], y[:0], "0 sample"),
        (np.zeros((1001, 1)), np.zeros((1001, 2000)), "limit is 2,000,000"),
    ],
)
def test_bad_data(cal, X, y, message):
    with pytest.raises(ValueError, match=message):
        cal.fit(X, y)
    assert not cal.simulator.calls and not hasattr(cal, "n_features_in_")


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"simulator": "SPMe"}, "must be callable"),
        ({"prior": {"a": stats.uniform(0, np.inf)}}, "'a' is improper"),
        ({"prior": {f"p{i}": PRIOR["a"] for i in range(51)}}, "limit is 50"),
        ({"noise": -1}, "positive"),
        ({"max_evals": 1e3}, "integer"),
        ({"max_evals": 7}, "between 8 and"),
        ({"max_evals": 10**12}, "limit of 100,000"),
        ({"batch_size": 0}, "between 1 and"),
        ({"batch_size": 1025}, "limit of 1,024"),
        ({"tol": 0}, "tol must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"timeout": -1}, "timeout must be"),
        ({"checkpoint": True}, "path of a file"),
        ({"random_state": "seed"}, "random_state must be"),
        ({"warm_start": "no"}, "warm_start must be"),
        ({"verbose": "off"}, "verbose must be"),
        ({"acquisition": "best"}, "acquisition"),
        ({"kernel": "rbf"}, "kernel"),
        ({"proposal": {"c": PRIOR["a"]}}, "proposal has"),
        ({"log_likelihood": np.dot}, "only one of them"),
        ({"log_likelihood": "normal", "noise": None}, "log_likelihood must be"),
        ({"exchangeable": ["a", "b"]}, "two or more blocks"),
        ({"exchangeable": [("a",), ("c",)]}, "may name each"),
        ({"exchangeable": [("a",), ("b",)]}, "priors differ"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_bad_settings(cal, settings, message):
    calls = cal.simulator.calls
    with pytest.raises((TypeError, ValueError), match=message):
        cal.set_params(**settings).fit(X, y)
    assert not calls


def test_too_many_values_to_store(cal):
    with pytest.raises(ValueError, match="limit of 4,000,000,000 stored values"):
        cal.set_params(max_evals=100_000).fit(np.zeros((40_001, 1)), np.zeros(40_001))


def test_misspelt_pybamm_name_gets_the_nearest():
    simulator = PybammSimulator("SPM", "Chen2020", protocol=([0, 1], [1, 1]))
    prior = {"Negative partcle diffusivity [m2.s-1]": stats.loguniform(1e-15, 1e-13)}
    with pytest.raises(ValueError, match="Negative particle diffusivity"):
        SoberCalibrator(simulator, prior).fit(X, y)


@pytest.mark.parametrize(
    "simulator, message",
    [
        (lambda X, params: np.ones(3), r"wrong shape \(3,\), expected \(10,\)"),
        (lambda X, params: None, "NoneType"),
        (lambda X, params: params["typo"], "KeyError: 'typo'"),
        (lambda params: y, "positional argument"),
        (lambda X, params: X[:, 1], "IndexError"),
        (lambda X, params: X.__imul__(2), "read-only"),
    ],
)
def test_a_mistake_in_the_simulator_stops_the_fit_early(simulator, message):
    with pytest.raises(SimulationError, match=rf"All (8|16|32) simulations failed.*{message}"):
        SoberCalibrator(simulator, PRIOR).fit(X, y)


def test_if_every_run_fails_the_error_has_the_first_traceback():
    def diverging(X, params):
        raise RuntimeError("the solver diverged")

    with pytest.raises(SimulationError, match="(?s)All 50 .*Traceback.*in diverging.*diverged"):
        SoberCalibrator(diverging, PRIOR, max_evals=50).fit(X, y)


def test_a_refused_fit_leaves_the_last_one(cal):
    with pytest.raises(NotFittedError):
        cal.failures_  # noqa: B018
    before = cal.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="tol must be"):
        cal.set_params(tol=-1).fit(np.c_[X, X], y)
    assert np.array_equal(cal.predict(X), before)
    with pytest.raises(ValueError, match="the fit had shape"):
        cal.score(X, np.c_[y, y])
