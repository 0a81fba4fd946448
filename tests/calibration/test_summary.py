"""What a summary tells a researcher to act on."""

import warnings

import numpy as np
import pytest
from scipy import stats

from skbattery import BasqModelSelector, SoberCalibrator
from skbattery.models import JointSimulator, Pulse, TheveninCircuit
from skbattery.noise import Correlated, ModelError, PerExperiment

X = np.linspace(0, 1, 40)[:, None]
NOISE = np.random.default_rng(0).normal(0, 0.01, 40)


def level(X, params):
    return np.full(len(X), params["a"])


def line(X, params):
    return params["a"] * X[:, 0]


def quietly(estimator, X, y):
    with warnings.catch_warnings(action="ignore"):
        return estimator.fit(X, y)


@pytest.mark.parametrize(
    "prior, finding",
    [
        (stats.uniform(1, 1), "Piled up at a bound of the prior: a (lower, 1)."),
        (stats.loguniform(0.01, 0.98), "Piled up at a bound of the prior: a (upper, 0.98)."),
        (stats.norm(0.4, 0.1), "At the edge of the prior, which may be too narrow: a."),
        # Within 3 % of the bound, but six deviations from it.
        (stats.uniform(0.9, 3), None),
        (stats.uniform(0.999, 0.002), None),
    ],
)
def test_a_posterior_at_a_bound_is_named(prior, finding):
    # The likelihood of a is normal, with a mean of 1 and a deviation of 0.016.
    cal = SoberCalibrator(level, {"a": prior}, 0.1, random_state=0)
    summary = quietly(cal, X, 1 + 0.1 * (-1.0) ** np.arange(40)).summary()
    lines = [text for text in summary.splitlines() if " of the prior" in text]
    assert [text[: len(finding or "")] for text in lines] == ([finding] if finding else [])


@pytest.mark.parametrize(
    "power, prior, finding",
    [
        (1, stats.loguniform(1e-4, 1e2), "Only an upper limit is determined: a."),
        (-1, stats.loguniform(1e-2, 1e4), "Only a lower limit is determined: a."),
    ],
)
def test_a_term_that_the_data_do_not_need_is_no_reason_to_widen_its_prior(power, prior, finding):
    # The likelihood is flat wherever the term is below 0.016, which is a third of the prior.
    def term(X, params):
        return np.full(len(X), params["a"] ** power)

    cal = SoberCalibrator(term, {"a": prior}, 0.1, random_state=0)
    summary = quietly(cal, X, 0.1 * (-1.0) ** np.arange(40)).summary()
    assert finding in summary and "Piled up" not in summary


@pytest.mark.parametrize("max_evals", [20, 1000])
def test_the_rmse_is_that_of_the_reported_parameters_for_each_output(max_evals):
    calls = []

    def two(X, params):
        calls.append(params)
        return np.column_stack([line(X, params), 100 * line(X, params)])

    y = two(X, {"a": 1.0}) + np.column_stack([0.3 + NOISE, 30 * X[:, 0] ** 2])
    cal = SoberCalibrator(
        two, {"a": stats.norm(1, 1)}, Correlated(), max_evals=max_evals, random_state=0
    )
    calls.clear()
    quietly(cal, X, y)
    assert len(calls) == cal.n_evals_ == cal.history_[-1]["n_evals"] <= max_evals
    first, second = np.sqrt(np.mean((two(X, cal.map_params_) - y) ** 2, axis=0))
    assert f"{first:.3g} in output 0, {second:.3g} in output 1." in cal.summary()


def test_each_caution_comes_once():
    joint = JointSimulator([("cold", line), ("warm", line)])
    wavy = X[:, 0] + 0.05 * np.sin(12 * X[:, 0])
    rows, y = joint.stack({"cold": (X, wavy), "warm": (X, wavy)})
    cal = SoberCalibrator(
        joint, {"a": stats.norm(1, 1)}, PerExperiment([None, None]), random_state=0
    )
    with pytest.warns(UserWarning) as caught:
        selector = BasqModelSelector([("one", cal), ("two", cal)]).fit(rows, y)
    assert len(caught) == selector.summary().count("Caution") == 1
    assert (
        "one, two: The residuals of experiment 'cold' and experiment 'warm'" in selector.summary()
    )


@pytest.mark.parametrize("noise", [None, Correlated(), ModelError()])
def test_a_current_of_the_wrong_sign_is_named(noise):
    def circuit(current):
        return TheveninCircuit(
            0,
            protocol=Pulse(current, 3600),
            ocv=lambda soc: 3.2 + soc,
            capacity=2.0,
            initial_soc=0.5,
        )

    y = circuit(1.0)(3000 * X, {"R0": 0.02}) + NOISE / 10
    for current, is_named in [(-1.0, True), (1.0, False)]:
        cal = SoberCalibrator(
            circuit(current),
            {"R0": stats.loguniform(1e-3, 0.1)},
            noise,
            max_evals=60,
            random_state=0,
        )
        assert ("sign of the current" in quietly(cal, 3000 * X, y).summary()) == is_named


def test_model_error_does_not_hide_a_model_that_misses_the_data():
    cal = SoberCalibrator(line, {"a": stats.uniform(0, 2)}, ModelError(), random_state=0)
    with pytest.warns(UserWarning, match="misses the data.*capacity"):
        cal.fit(X, X[:, 0] + 5 + NOISE)


@pytest.mark.parametrize(
    "capacity, depth, words, is_given_up",
    [
        (1.0, 1.0, "+0.0 % down to 2.50 V", False),
        (0.98, 1.0, "-2.0 % down to 2.50 V", False),
        (0.9, 1.0, "-10.0 % down to 2.50 V", True),
        (1.02, 1.0, "+2.0 % down to 2.89 V", True),
        (1.0, 0.5, None, False),
    ],
)
def test_the_charge_of_a_whole_discharge(capacity, depth, words, is_given_up):
    """A cell of 1 A·h falls by 1 V over its last 5 %, and the model has another capacity."""
    ocv, time = {"x": [0, 0.05, 1], "y": [2.5, 3.5, 4.2]}, np.linspace(0, 3600 * depth, 2001)
    volts = np.interp(1 - time / 3600, ocv["x"], ocv["y"])
    cell = TheveninCircuit(0, protocol=Pulse(1.0, 3600), ocv=ocv, capacity=capacity)
    cal = SoberCalibrator(cell, {"R0": stats.uniform(0, 1e-9)}, 0.1, max_evals=60, random_state=0)
    summary = quietly(cal, time[:, None], volts).summary()
    assert f"charge delivered: {words}." in summary.replace("-0.0", "+0.0") or not words
    assert ("charge delivered" in summary) == bool(words)
    assert ("gives up the end of the discharge" in summary) == is_given_up
