"""``predict`` gives the moments of many posterior draws, from few runs that it then reuses."""

import os
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import loguniform, norm
from sklearn.base import clone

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

    # The error of one fit is a matter of where its nodes happen to lie.
    fits = [clone(fit).set_params(random_state=seed).fit(X, y) for seed in range(5)]
    mean, std = np.hstack(
        [one.predict(LATER, True, simulator=knee, include_noise=False) for one in fits]
    )
    true_mean, true_std = np.hstack([by_draws(one, knee, LATER) for one in fits])
    assert np.sqrt(np.mean(((mean - true_mean) / true_std) ** 2)) < 0.1
    assert np.sqrt(np.mean((std / true_std - 1) ** 2)) < 0.1


def test_the_mean_the_band_and_the_plot_share_their_runs(fit):
    fit.predict(LATER)
    n_runs = len(calls)
    fit.predict(LATER, True)
    PredictiveDisplay.from_estimator(fit, LATER, np.full(len(LATER), 0.2))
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


def test_a_change_is_noticed_in_a_simulator_that_also_changes_as_it_runs():
    class Lazy:
        def __init__(self):
            self.settings, self.n_calls = {"gain": 1.0}, 0

        def __call__(self, X, params):
            self.model, self.n_calls = decay, self.n_calls + 1
            return self.settings["gain"] * self.model(X, params) + self.settings.get("shift", 0)

    fit = DirectCalibrator(simulator := Lazy(), PRIOR, 0.04, random_state=0).fit(X, y)
    before = fit.predict(rows := np.r_[X, LATER])
    simulator.n_calls = 0
    assert np.array_equal(fit.predict(rows), before) and fit.predict(X).any()
    assert simulator.n_calls == 0
    simulator.settings["gain"] = 2.0
    assert fit.predict(rows) == pytest.approx(2 * before, abs=0.01)
    simulator.settings.update(gain=1.0, shift=1.0)
    assert fit.predict(rows) == pytest.approx(before + 1, abs=0.01)


def test_an_edited_input_file_is_read_anew(tmp_path):
    def scaled(X, params, path=tmp_path / "gain.txt"):
        return float(path.read_text()) * decay(X, params)

    (path := tmp_path / "gain.txt").write_text("1")
    fit = DirectCalibrator(scaled, PRIOR, 0.04, random_state=0).fit(X, y)
    before = fit.predict(rows := np.r_[X, LATER])
    path.write_text("2")
    os.utime(path, (0, 0))  # Whatever the resolution of the file system's clock.
    assert fit.predict(rows) == pytest.approx(2 * before, abs=0.01)


def test_predicting_leaves_the_fit_unchanged(fit):
    before = pickle.dumps(fit)
    fit.predict(LATER, True)
    assert pickle.dumps(fit) == before
