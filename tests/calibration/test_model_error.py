"""Fits, scores, rankings and predictions under ModelError."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score

from skbattery import BasqModelSelector, EpCalibrator, SoberCalibrator
from skbattery.io import CyclingData
from skbattery.models import EquivalentCircuit, JointSimulator, TheveninCircuit
from skbattery.noise import Correlated, ModelError, PerExperiment

PRIOR = {"a": stats.norm(1, 0.5)}


def line(X, params):
    return params["a"] * X[:, 0]


def bent(X, params):
    return params["a"] * X[:, 0] ** 1.3


def curve(n_rows, seed=0):
    """Nearly a line, with a smooth error and a little noise."""
    x = np.linspace(0, 1, n_rows)
    return x[:, None], x + 0.02 * np.sin(9 * x) + np.random.default_rng(seed).normal(
        0, 2e-3, n_rows
    )


def calibrator(simulator=line, prior=PRIOR, noise=None, **settings):
    return SoberCalibrator(simulator, prior, noise or ModelError(), random_state=0, **settings)


def exact_evidence(x, y, weight, spread):
    """Of rows that are each a reading, over x from 0 to 1: normal for each size of the error."""
    shape = (0.7 * np.exp(-np.abs(x[:, None] - x) / 0.2) + 0.3 * np.eye(len(x))) * np.outer(
        weight, weight
    )
    scales = spread * np.geomspace(1e-6, 10, 600)
    terms = [
        stats.multivariate_normal(x, s**2 * shape + 0.25 * np.outer(x, x)).logpdf(y)
        for s in scales[scales > 1e-4]
    ]
    return logsumexp(terms) - np.log(len(scales) - 1)


def test_evidence_and_score_match_the_closed_form():
    x = np.linspace(0, 1, 25)
    # A straight line has the same slope everywhere, and so the weight hypot(1, 1/2).
    X, y, weight = x[:, None], 0.9 * x + 0.05, np.full(25, np.hypot(1, 0.5))
    train = np.arange(25) % 2 == 0
    cal = calibrator().fit(X[train], y[train])
    own = exact_evidence(x[train], y[train], weight[train], y[train].std())
    assert cal.evidence_kind_ == "readings" and "of the readings" in cal.summary()
    assert cal.score(X[train], y[train]) == pytest.approx(own, abs=0.1)
    everything = exact_evidence(x, y, weight, y[train].std())
    assert cal.score(X[~train], y[~train]) == pytest.approx(everything - own, abs=0.15)
    assert cal.score(X, y) == pytest.approx(everything, abs=0.15)
    rest = train & (x < 0.6)
    first = exact_evidence(x[rest], y[rest], weight[rest], y[train].std())
    assert cal.score(X[train & ~rest], y[train & ~rest]) == pytest.approx(own - first, abs=0.15)


def test_more_rows_change_neither_the_ranking_nor_the_intervals():
    factors, widths = [], []
    for n_rows in (200, 20_000):
        with warnings.catch_warnings(action="error"):
            selector = BasqModelSelector([("line", calibrator()), ("bent", calibrator(bent))])
            selector.fit(*curve(n_rows))
        factors.append(selector.log_bayes_factors_[1])
        low, high = selector.best_estimator_.posterior_.interval()[0]
        widths.append(high - low)
        assert selector.evidence_kind_ == "readings" and low < 1 < high
    assert factors[0] == pytest.approx(factors[1], abs=0.5) and factors[0] < -5
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


@pytest.mark.parametrize("shuffle", [False, True])
def test_cross_validation_prefers_the_better_model(shuffle):
    folds = KFold(2, shuffle=shuffle, random_state=0 if shuffle else None)
    search = GridSearchCV(calibrator(), {"simulator": [bent, line]}, cv=folds, refit=False)
    assert np.diff(search.fit(*curve(600)).cv_results_["mean_test_score"]) > 3


def test_an_experiment_held_out_scores_as_the_ratio_of_two_fits():
    joint = JointSimulator([("first", line), ("second", line)])
    X, y = joint.stack({"first": curve(300), "second": curve(90, seed=1)})
    both, first = calibrator(joint).fit(X, y), calibrator(joint).fit(X[:300], y[:300])
    scores = cross_val_score(calibrator(joint), X, y, cv=GroupKFold(2), groups=X[:, -1])
    assert scores[1] == pytest.approx(both.log_evidence_ - first.log_evidence_, abs=0.15)
    assert both.score(X[300:], y[300:]) == pytest.approx(scores[1], abs=0.15)
    # The same rows get a wider band as a new test than as a fitted one.
    mean, std = first.predict(X[300:], True)
    assert (std > both.predict(X[300:], True)[1]).all() and (np.abs(y[300:] - mean) < 2 * std).all()


@pytest.mark.parametrize("rival", [0.01, Correlated(), ModelError(n_readings=30)])
def test_evidences_of_other_things_are_not_ranked(rival):
    selector = BasqModelSelector([("one", calibrator()), ("other", calibrator(noise=rival))])
    with pytest.raises(ValueError, match="'one' and 'other' would be of different things"):
        selector.fit(*curve(100))


def test_ep_takes_it():
    X, y = curve(400)
    ep = EpCalibrator(line, PRIOR, ModelError(), final_dampening=0, random_state=0).fit(X, y)
    assert ep.posterior_.std == pytest.approx(calibrator().fit(X, y).posterior_.std, rel=0.5)
    mean, std = ep.predict(X, True, simulator=lambda X, params: line(X, params))
    assert np.mean(np.abs(y - mean) < 1.96 * std) > 0.85


def test_a_spectrum_is_fitted_over_all_its_decades():
    X = np.geomspace(1e-2, 1e4, 60)[:, None]
    truth = {"R0": 0.015, "R1": 0.01, "tau1": 3e-3, "R2": 0.02, "tau2": 0.5}
    y = EquivalentCircuit("R-RC-RC")(X, truth)
    y += 0.01 * np.linalg.norm(y, axis=1, keepdims=True) * np.sin(2 * np.log(X) + [0, 1])
    prior = truth | {
        name: stats.loguniform(truth[name] / 5, truth[name] * 5) for name in ("R1", "tau1")
    }
    cal = calibrator(EquivalentCircuit("R-RC-RC"), prior).fit(X, y)
    low, high = cal.posterior_.interval().T
    assert cal.converged_ and np.all(
        (low < [0.01, 3e-3]) & (high > [0.01, 3e-3]) & (high < 1.2 * low)
    )


# A cell with a slow process and a resistance that rises as it empties, neither of which the
# circuit has.
OCV = {"x": [0, 0.1, 1], "y": [3.0, 3.5, 4.2]}
CIRCUIT = TheveninCircuit(1, ocv=OCV, capacity=1.0)
CIRCUIT_PRIOR = {"R0": stats.loguniform(5e-3, 0.2), "R1": stats.loguniform(5e-3, 0.2), "tau1": 20.0}


def measure(current, duration):
    time = np.arange(0, duration, 2.0)
    current = current(time) * (time > 0)
    cell = TheveninCircuit(2, protocol=(time, current), ocv=OCV, capacity=1.0)
    true = {"R0": 0.03, "R1": 0.02, "tau1": 20.0, "R2": 0.01, "tau2": 150.0}
    drawn = np.cumsum(current) / 1800
    voltage = cell(time[:, None], true) - 0.04 * drawn**2 * current + 0.015 * np.sin(9 * drawn)
    voltage += np.random.default_rng(0).normal(0, 5e-4, len(time))
    return CyclingData(time, current, voltage, temperature=np.full(len(time), 25.0))


def described_as(simulator, **changes):
    return lambda *given: [replace(simulator.describe_experiments(*given)[0], **changes)]


@pytest.fixture(scope="module")
def fitted_to_rates():
    tests = {f"{c}C": measure(lambda t, c=c: c + 0 * t, 3400 / c) for c in (0.3, 1, 2)}
    joint, X, y = CIRCUIT.replay(tests)
    return calibrator(joint, CIRCUIT_PRIOR).fit(X, y), X, y


@pytest.fixture(scope="module")
def drive():
    return CIRCUIT.replay(measure(lambda t: 1 + 0.8 * np.sin(t / 40), 3200))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_summary_has_each_experiments_rmse_at_the_reported_parameters(fitted_to_rates):
    cal, X, y = fitted_to_rates
    residuals = y - cal.simulator(X, cal.map_params_)
    assert cal.residuals_ == pytest.approx(residuals, abs=1e-9)
    for index, name in enumerate(["0.3C", "1C", "2C"]):
        assert f"{rms(residuals[X[:, -1] == index]):.3g} in experiment '{name}'" in cal.summary()
    assert "Held fixed: tau1 = 20." in cal.summary()


def test_the_band_of_an_unseen_test_holds_the_models_error(fitted_to_rates, drive):
    cal, (simulator, X, y) = pickle.loads(pickle.dumps(fitted_to_rates[0])), drive
    mean, std = cal.predict(X, return_std=True, simulator=simulator, corrected=False)
    curves = np.array(
        [simulator(X, {"R0": a, "R1": b, "tau1": 20}) for a, b in cal.sample_posterior(1000, 0)]
    )
    # The voltage is linear in both resistances, so its mean is free of the draws' noise.
    centre = dict(zip(["R0", "R1"], cal.posterior_.mean, strict=True))
    assert mean == pytest.approx(simulator(X, centre | {"tau1": 20}), abs=3e-4)
    alone = cal.predict(X, True, simulator=simulator, include_noise=False)[1]
    assert alone == pytest.approx(curves.std(axis=0), rel=0.1)
    assert np.mean(np.abs(y - mean) < 1.96 * std) > 0.85
    assert np.median(1.96 * std) < 4 * rms(y - mean)


def test_the_correction_learns_what_the_circuit_lacks(fitted_to_rates, drive):
    cal, (simulator, X, y) = fitted_to_rates[0], drive
    plain = cal.predict(X, simulator=simulator, corrected=False)
    mean, std = cal.predict(X, True, simulator=simulator)
    assert rms(y - mean) < 0.7 * rms(y - plain)
    assert np.mean(np.abs(y - mean) < 1.96 * std) > 0.85
    with pytest.raises(TypeError, match="operating_point"):
        cal.predict(X, simulator=lambda X, params: simulator(X, params), corrected=True)


def test_by_default_only_another_test_of_the_same_quantity_is_corrected(fitted_to_rates, drive):
    (cal, own_rows, _), (simulator, X, _) = fitted_to_rates, drive
    assert np.array_equal(cal.predict(own_rows), cal.predict(own_rows, corrected=False))
    plain, potential = cal.predict(X, simulator=simulator, corrected=False), clone(simulator)
    potential.describe_experiments = described_as(simulator, quantities=("Anode potential [V]",))
    for other in (potential, lambda X, params: simulator(X, params)):
        assert np.array_equal(cal.predict(X, simulator=other), plain)
    with pytest.raises(TypeError, match="corrected must be"):
        cal.predict(X, simulator=simulator, corrected="no")


def test_a_test_far_beyond_the_fitted_ones_warns_and_is_hardly_corrected(fitted_to_rates, drive):
    cal, (simulator, X, _) = fitted_to_rates[0], drive
    fast, rows, _ = CIRCUIT.replay(measure(lambda t: 4 + 0 * t, 800))
    with pytest.warns(UserWarning, match="2.0 times the highest fitted current"):
        cal.predict(rows, simulator=fast)
    hot = clone(simulator)
    hot.describe_experiments = described_as(simulator, temperature=65.0)
    with pytest.warns(UserWarning, match="40 K outside the fitted temperatures"):
        mean = cal.predict(X, simulator=hot)
    assert mean == pytest.approx(cal.predict(X, simulator=simulator, corrected=False), abs=1e-3)


def test_the_residuals_of_a_curve_that_is_missed_altogether_correct_nothing(drive):
    good, (simulator, X, _) = measure(lambda t: 1 + 0 * t, 3400), drive
    broken = CyclingData(good.time, good.current, good.voltage - 0.5 * (good.time > 600))
    joint, rows, y = CIRCUIT.replay({"good": good, "broken": broken})
    with pytest.warns(UserWarning, match="misses the data of experiment 'broken'"):
        cal = calibrator(joint, CIRCUIT_PRIOR).fit(rows, y)
    plain = cal.predict(X, simulator=simulator, corrected=False)
    assert np.array_equal(cal.predict(X, simulator=simulator), plain)


def test_several_unseen_tests_at_once(fitted_to_rates):
    cal = fitted_to_rates[0]
    tests = {str(c): measure(lambda t, c=c: c + 0 * t, 1000) for c in (0.5, 1.5)}
    joint, X, _ = CIRCUIT.replay(tests)
    single, rows, _ = CIRCUIT.replay(tests["1.5"])
    together = np.array(cal.predict(X, True, simulator=joint))[:, X[:, -1] == 1]
    assert together == pytest.approx(np.array(cal.predict(rows, True, simulator=single)))


def test_the_selector_predicts_with_each_candidates_simulator():
    X, y = curve(100)
    selector = BasqModelSelector([("one", calibrator()), ("same", calibrator())]).fit(X, y)
    doubled = {"one": lambda X, p: 2 * line(X, p), "same": lambda X, p: 4 * line(X, p)}
    assert selector.predict(X, simulator=doubled) == pytest.approx(3 * selector.predict(X))
    with pytest.raises(ValueError, match="dict.*'one', 'same'"):
        selector.predict(X, simulator=line)


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.NoiseModelWarning")
def test_a_band_is_refused_where_the_size_of_the_errors_is_unknown():
    joint = JointSimulator([("first", line), ("second", line)])
    X, y = joint.stack({"first": curve(30), "second": curve(30, seed=1)})
    cal = calibrator(joint, noise=PerExperiment([ModelError(), 0.01])).fit(X, y)
    with pytest.raises(ValueError, match="different noise models.*include_noise=False"):
        cal.predict(X[:, :1], True, simulator=line)
    cal = clone(cal).set_params(noise=PerExperiment([0.02, 0.02])).fit(X, y)
    assert cal.predict([[0.0]], True, simulator=line)[1] == pytest.approx(0.02)
    with pytest.raises(ValueError, match="No fitted experiment has 2 output"):
        cal.predict([[1.0]], True, simulator=lambda X, params: np.ones((len(X), 2)))
    with pytest.raises(ValueError, match=r"shape \(3,\) for 1 rows"):
        cal.predict([[1.0]], simulator=lambda X, params: np.ones(3))
