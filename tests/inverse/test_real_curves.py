"""Measured curves: steering, missing rows and model error, against full fits and closed forms."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skbattery import ActiveInverseSurrogate, DirectCalibrator
from skbattery.exceptions import NoiseModelWarning
from skbattery.features import CurveAligner
from skbattery.models import EquivalentCircuit, JointSimulator, KneeModel
from skbattery.noise import Correlated, ModelError, PerExperiment, Relative

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(0, 4, 30)[:, None]
NORMAL = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
WIDE = {
    "size": stats.loguniform(0.1, 10),
    "rate": stats.loguniform(0.1, 3),
    "turn": stats.uniform(1, 11),
}


def line(X, p):
    return p["a"] + p["b"] * X[:, 0]


def ringing(X, p):
    return p["size"] * np.exp(-p["rate"] * X[:, 0]) * np.cos(p["turn"] * X[:, 0])


def make(simulator, prior, noise, design=TIMES, **settings):
    return ActiveInverseSurrogate(simulator, prior, design, noise=noise, random_state=0, **settings)


def assert_matches_full_fits(surrogate, curves):
    means, deviations = surrogate.predict(curves, return_std=True)
    for curve, mean, std, score in zip(
        curves, means, deviations, surrogate.score_samples(curves), strict=True
    ):
        rows = ~np.isnan(curve.reshape(len(curve), -1)).any(axis=1)
        full = DirectCalibrator(
            surrogate.simulator, surrogate.prior, surrogate.noise, random_state=0
        )
        full.fit(surrogate.design[rows], curve[rows])
        assert np.abs((mean - full.posterior_.mean) / full.posterior_.std).max() < 0.3
        np.testing.assert_allclose(std, full.posterior_.std, rtol=0.25)
        assert score == pytest.approx(full.log_evidence_, abs=0.3)


@pytest.mark.parametrize("length", [None, 1.5])
def test_missing_rows_give_the_closed_form_of_the_others(length):
    covariance = 0.04 * np.eye(30)
    if length:
        covariance = 0.3 * covariance + 0.7 * 0.04 * np.exp(-np.abs(TIMES - TIMES.T) / length)
    noise = Correlated(0.2, length, white=0.3) if length else 0.2
    surrogate = make(line, NORMAL, noise, max_evals=32).fit()
    rng = np.random.default_rng(0)
    curve = line(TIMES, {"a": 0.5, "b": -0.3}) + rng.multivariate_normal(np.zeros(30), covariance)
    for rows in ([7], [0, 29], range(10), range(0, 30, 3)):
        basis, own = np.c_[np.ones(30), TIMES][rows], covariance[np.ix_(rows, rows)]
        exact = np.linalg.inv(np.eye(2) + basis.T @ np.linalg.solve(own, basis))
        partial = np.where(np.isin(range(30), rows), curve, np.nan)
        mean, std = surrogate.predict([curve, partial], return_std=True)
        gaps = mean[1] - exact @ basis.T @ np.linalg.solve(own, curve[rows])
        assert np.abs(gaps / np.sqrt(np.diag(exact))).max() < 0.15
        np.testing.assert_allclose(std[1], np.sqrt(np.diag(exact)), rtol=0.1)
        evidence = stats.multivariate_normal(cov=basis @ basis.T + own).logpdf(curve[rows])
        assert surrogate.score([partial]) == pytest.approx(evidence, abs=0.1)


@pytest.fixture(scope="module")
def steered():
    rng = np.random.default_rng(0)
    cells = [{"size": s, "rate": 0.5, "turn": t} for s, t in [(1, 3), (1.2, 3.3), (0.8, 2.8)]]
    curves = np.array([ringing(TIMES, cell) for cell in cells]) + 0.01 * np.sin(5 * TIMES.T)
    curves += rng.normal(0, 0.002, curves.shape)
    curves[1, [3, 4, 17]] = curves[2, 20:] = np.nan
    return make(ringing, WIDE, ModelError()).fit(curves), curves


def test_steered_by_curves_with_model_error_it_equals_full_fits(steered):
    surrogate, curves = steered
    assert_matches_full_fits(surrogate, curves)
    assert surrogate.n_evals_ < 500 and "near the measured curves" in surrogate.summary()


def test_a_later_cell_is_served_nearby_and_flagged_elsewhere(steered):
    surrogate = pickle.loads(pickle.dumps(steered[0]))
    cells = [{"size": 1.05, "rate": 0.5, "turn": 3.1}, {"size": 0.3, "rate": 0.2, "turn": 10.0}]
    curves = np.array([ringing(TIMES, cell) for cell in cells]) + 0.01 * np.sin(5 * TIMES.T)
    assert surrogate.is_unfamiliar(curves).tolist() == [False, True]
    with pytest.warns(NoiseModelWarning, match="Fit with them too"):
        surrogate.predict(curves)
    assert "simulator" not in vars(surrogate)
    surrogate.set_params(warm_start=True).fit(curves)
    np.testing.assert_allclose(surrogate.training_params_[:64], steered[0].training_params_[:64])
    assert_matches_full_fits(surrogate, curves)


def test_too_few_runs_for_the_curves_are_reported(steered):
    with pytest.warns(ConvergenceWarning, match="not yet exact for 3 of the 3"):
        surrogate = make(ringing, WIDE, ModelError(), max_evals=32).fit(steered[1])
    assert surrogate.n_evals_ <= 32 and "Caution" in surrogate.summary()


def test_ask_and_tell_follows_the_curves_that_it_is_given():
    def finish(surrogate, curves):
        n_asked = 0
        while batch := surrogate.ask(curves):
            surrogate.tell(batch, [line(TIMES, point) for point in batch])
            n_asked += len(batch)
        return n_asked

    curves, told = [line(TIMES, {"a": 0.5, "b": 0.1})], make(None, NORMAL, 0.1)
    assert finish(told, curves) and not finish(told, curves)
    np.testing.assert_array_equal(
        told.predict(curves), make(line, NORMAL, 0.1).fit(curves).predict(curves)
    )
    assert finish(told, np.negative(curves))


@pytest.mark.parametrize("noise", [ModelError(), Relative(modulus=True), None])
def test_spectra_of_unknown_noise_and_exchangeable_arcs(noise):
    circuit, frequency = EquivalentCircuit("R-RC-RC"), np.geomspace(1e-2, 1e3, 25)[:, None]
    prior = dict.fromkeys(["R1", "R2"], stats.loguniform(3e-3, 0.1)) | {"R0": 0.01}
    prior |= dict.fromkeys(["tau1", "tau2"], stats.loguniform(1e-3, 3))
    cell = {"R0": 0.01, "R1": 0.02, "tau1": 0.5, "R2": 0.01, "tau2": 0.005}
    spectra = circuit(frequency, cell) + np.random.default_rng(0).normal(
        0, [2e-4, 1e-4], (2, 25, 2)
    )
    spectra[1, :3] = np.nan
    assert_matches_full_fits(make(circuit, prior, noise, frequency).fit(spectra), spectra)


def test_each_experiment_has_its_own_noise():
    joint, cycles = JointSimulator([("a", KneeModel(0)), ("b", KneeModel(0))]), 50.0 * TIMES
    rng, rates = np.random.default_rng(0), {"a__rate0": 1e-3, "b__rate0": 2e-3}
    X, _ = joint.stack(dict.fromkeys("ab", (cycles, cycles[:, 0])))
    curves = joint(X, rates) + rng.normal(0, 1, (1, 60)) * np.where(X[:, -1], 1e-2, 1e-3)
    prior, noise = (
        dict.fromkeys(rates, stats.loguniform(1e-4, 1e-2)),
        PerExperiment([ModelError(), 1e-2]),
    )
    assert_matches_full_fits(make(joint, prior, noise, X).fit(curves), curves)


@pytest.mark.parametrize("noise", [0.01, ModelError()])
def test_intervals_hold_where_the_emulator_is_poor(noise):
    def cliff(X, p):
        return np.where(X[:, 0] < p["end"], 1 - p["slope"] * X[:, 0], 0.0)

    prior = {"end": stats.uniform(1, 3), "slope": stats.uniform(0, 0.2)}
    with pytest.warns(ConvergenceWarning, match="intervals allow for that"):
        surrogate = make(cliff, prior, noise, max_evals=128).fit()
    result = surrogate.check_coverage(n_curves=200, random_state=0)
    assert surrogate.emulator_error_ > 5 and result.coverage.min() > 0.9 - 3 * result.coverage_std
    assert result.unfamiliar.mean() < 0.03
    widths = np.median(np.diff(result.intervals), axis=0)[:, 0]
    assert (widths < [0.5, 0.1]).all() and "64 runs from the whole prior" in surrogate.summary()


def test_a_curve_that_the_model_cannot_make_is_flagged_and_scores_no_higher_than_it_should():
    surrogate = make(ringing, WIDE | {"turn": 3.0}, 0.002, max_evals=24).fit()
    curve = ringing(TIMES, {"size": 1, "rate": 0.5, "turn": 3}) + 0.05 * np.sin(11 * TIMES[:, 0])
    with pytest.warns(NoiseModelWarning):
        exact = DirectCalibrator(ringing, surrogate.prior, 0.002, random_state=0).fit(TIMES, curve)
    with pytest.warns(NoiseModelWarning, match="unlike anything"):
        score = surrogate.score([curve])
    assert exact.log_evidence_ < -3000 and score < exact.log_evidence_ + 30


def test_a_grid_search_needs_no_labels():
    curves = line(TIMES, {"a": 0.5, "b": 0.1}) + np.random.default_rng(0).normal(0, 0.03, (4, 30))
    search = GridSearchCV(make(line, NORMAL, 1.0, max_evals=16), {"noise": [0.3, 0.03, 0.1]}, cv=2)
    assert search.set_params(error_score="raise").fit(curves).best_params_ == {"noise": 0.03}


def test_measurements_with_their_own_times_pass_through_a_pipeline():
    times = [np.array([0.31, 1.0, 3.77]), np.linspace(0, 2, 200)]
    cells = [
        (t, line(t[:, None], {"a": 0.5, "b": b})) for t, b in zip(times, [0.1, -0.4], strict=True)
    ]
    pipeline = make_pipeline(CurveAligner(TIMES), make(line, NORMAL, 1e-3))
    table = pipeline.set_output(transform="pandas").fit(cells).transform(cells)
    assert list(table.columns) == ["a", "b"]
    np.testing.assert_allclose(table, [[0.5, 0.1], [0.5, -0.4]], atol=2e-4)
    np.testing.assert_array_equal(pipeline.predict(cells), table)


def test_missing_rows_are_refused_where_they_cannot_be_used():
    curve = np.where(TIMES[:, 0] < 3, 1.0, np.nan)
    for settings in ({"method": "kronecker"}, {"features": np.square}):
        with pytest.raises(ValueError, match="rows 0 .* Missing rows need"):
            make(line, NORMAL, 0.1, max_evals=32, **settings).fit().predict([curve])
