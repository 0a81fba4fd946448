"""``predict`` gives the moments of many posterior draws, from few runs that it then reuses."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import loguniform, norm

from skbattery import DirectCalibrator, SoberCalibrator
from skbattery.plots import PredictiveDisplay

PRIOR = {"a": loguniform(0.3, 3), "tau": loguniform(0.1, 3), "offset": norm(0, 0.3)}
X, LATER = np.linspace(0, 1, 25)[:, None], np.linspace(1.1, 3, 20)[:, None]
calls = []


def decay(X, params):
    calls.append(len(X))
    return params["a"] * np.exp(-X[:, 0] / params["tau"]) + params["offset"]


y = decay(X, {"a": 1, "tau": 0.7, "offset": 0.1}) + np.random.default_rng(0).normal(0, 0.04, 25)


@pytest.fixture(scope="module", params=[SoberCalibrator, DirectCalibrator])
def stored(request):
    return pickle.dumps(request.param(decay, PRIOR, 0.04, random_state=0).fit(X, y))


@pytest.fixture
def fit(stored):
    calls.clear()
    return pickle.loads(stored)


def by_draws(fit, simulator, rows):
    draws = np.asarray(fit.posterior_.sample(4000, random_state=0))
    outputs = np.array([simulator(rows, dict(zip(PRIOR, one, strict=True))) for one in draws])
    return outputs.mean(axis=0), outputs.std(axis=0)


@pytest.mark.parametrize(
    "rows, most_runs", [(X, 0), (X[::-3], 0), (LATER, 24), (np.r_[LATER, X], 24)]
)
def test_the_moments_are_those_of_many_draws(fit, rows, most_runs):
    mean, std = fit.predict(rows, True, include_noise=False)
    assert len(calls) <= most_runs
    true_mean, true_std = by_draws(fit, decay, rows)
    assert (np.abs(mean - true_mean) < 0.1 * true_std).all()
    assert std == pytest.approx(true_std, rel=0.1)


def test_an_output_with_a_kink_takes_more_runs_and_is_still_right(fit):
    def knee(X, params):
        return -np.maximum(X[:, 0] - 3 * params["tau"], 0) - 0.1 * params["a"] * X[:, 0]

    mean, std = fit.predict(LATER, True, simulator=knee, include_noise=False)
    true_mean, true_std = by_draws(fit, knee, LATER)
    assert np.sqrt(np.mean(((mean - true_mean) / true_std) ** 2)) < 0.1
    assert np.sqrt(np.mean((std / true_std - 1) ** 2)) < 0.1


def test_the_mean_the_band_and_the_plot_share_their_runs(fit):
    fit.predict(LATER)
    n_runs = len(calls)
    fit.predict(LATER, True)
    PredictiveDisplay.from_estimator(fit, LATER)
    PredictiveDisplay.from_estimator(fit, X, y)
    plt.close("all")
    assert len(calls) == n_runs


def test_a_changed_simulator_is_run_anew(fit):
    class Scaled:
        gain = 1.0

        def __call__(self, X, params):
            return self.gain * decay(X, params)

    simulator = Scaled()
    first = fit.predict(LATER, simulator=simulator)
    simulator.gain = 2.0
    assert fit.predict(LATER, simulator=simulator) == pytest.approx(2 * first)
    plain = fit.predict(X)
    assert fit.set_params(simulator=simulator).predict(X) == pytest.approx(2 * plain, abs=0.004)


def test_predicting_leaves_the_fit_unchanged(fit):
    before = pickle.dumps(fit)
    fit.predict(LATER, True)
    assert pickle.dumps(fit) == before
