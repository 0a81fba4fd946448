"""Scores and predictions of a linear model, where all of them have closed forms."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

from benchmarks.problems import load
from skbattery import SoberCalibrator
from skbattery._base.diagnostics import prior_findings
from skbattery.models import JointSimulator
from skbattery.noise import Correlated, PerExperiment
from skbattery.priors import combine, correlated_normal, truncate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINEAR = load("linear")
X, y = LINEAR.X, LINEAR.y
POWERS = X ** np.arange(4)
ROWS = np.arange(len(y))


def calibrator(noise=LINEAR.noise, prior=LINEAR.prior):
    return SoberCalibrator(LINEAR.simulator, prior, noise, random_state=0)


def evidence(rows, scale=LINEAR.noise):
    covariance = POWERS[rows] @ POWERS[rows].T + scale**2 * np.eye(len(y[rows]))
    return stats.multivariate_normal(cov=covariance).logpdf(y[rows])


def by_scale(rows, prior):
    """Scales at even steps of the prior's probability, and the log terms of the evidence."""
    scales = prior.ppf((np.arange(4000) + 0.5) / 4000)
    values, vectors = np.linalg.eigh(POWERS[rows] @ POWERS[rows].T)
    deviations = np.sqrt(np.maximum(values, 0) + scales[:, None] ** 2)
    return scales, stats.norm(0, deviations).logpdf(y[rows] @ vectors).sum(axis=1) - np.log(4000)


def default_prior(values):
    return stats.loguniform(1e-6 * values.std(), 10 * values.std())


@pytest.fixture(scope="module")
def on_even_rows():
    return calibrator().fit(X[::2], y[::2])


@pytest.mark.parametrize("folds", [KFold(2), KFold(3, shuffle=True, random_state=0)])
def test_cross_validation(folds):
    expected = [evidence(ROWS) - evidence(train) for train, _ in folds.split(X)]
    assert cross_val_score(calibrator(), X, y, cv=folds) == pytest.approx(expected, abs=0.2)


def test_training_rows_score_the_evidence_in_any_order(on_even_rows):
    assert on_even_rows.log_evidence_ == pytest.approx(evidence(ROWS[::2]), abs=0.1)
    assert on_even_rows.score(X[::2][::-1], y[::2][::-1]) == on_even_rows.log_evidence_


@pytest.mark.parametrize(
    "rows", [ROWS[:60], ROWS[:60:2], ROWS[1:2], ROWS], ids=["overlap", "part", "one", "all"]
)
def test_no_row_counts_twice(on_even_rows, rows):
    others = np.setdiff1d(ROWS[::2], rows)
    expected = evidence(np.union1d(rows, others)) - (evidence(others) if len(others) else 0)
    before = on_even_rows.log_evidence_, on_even_rows.n_evals_
    assert on_even_rows.score(X[rows], y[rows]) == pytest.approx(expected, abs=0.2)
    assert (on_even_rows.log_evidence_, on_even_rows.n_evals_) == before


def test_held_out_rows_keep_the_training_prior_of_the_noise():
    train, prior = ROWS[:120], default_prior(y[:120])
    cal = calibrator(None).fit(X[train], y[train])
    scales, terms = by_scale(train, prior)
    assert cal.log_evidence_ == pytest.approx(logsumexp(terms), abs=0.2)
    rms = np.sqrt(np.exp(terms - logsumexp(terms)) @ scales**2)
    assert cal.noise_params_ == [{"scale": pytest.approx(rms, rel=0.01)}]
    expected = logsumexp(by_scale(ROWS, prior)[1]) - logsumexp(terms)
    assert cal.score(X[120:], y[120:]) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    "rows, prior",
    [
        (ROWS, stats.loguniform(1e-4, 1)),
        (ROWS, stats.uniform(0.002, 0.007)),
        (ROWS, stats.halfcauchy(scale=0.1)),
        (ROWS[::25], stats.loguniform(1e-3, 0.1)),
    ],
    ids=["wide", "pressed", "heavy", "few rows"],
)
def test_evidence_under_unknown_noise(rows, prior):
    cal = calibrator(prior).fit(X[rows], y[rows])
    assert cal.log_evidence_ == pytest.approx(logsumexp(by_scale(rows, prior)[1]), abs=0.2)


def test_posterior_and_prediction(on_even_rows):
    covariance = np.linalg.inv(np.eye(4) + POWERS[::2].T @ POWERS[::2] / 0.01**2)
    mean, std = covariance @ POWERS[::2].T @ y[::2] / 0.01**2, np.sqrt(np.diag(covariance))
    posterior = on_even_rows.posterior_
    assert (posterior.mean - mean) / std == pytest.approx(0, abs=0.08)
    assert (list(on_even_rows.map_params_.values()) - mean) / std == pytest.approx(0, abs=0.1)
    assert posterior.covariance == pytest.approx(covariance, rel=0.1)

    new = np.array([[0.1], [0.55], [1.0], [2.0]])
    powers = new ** np.arange(4)
    spread = np.sqrt(np.diag(powers @ covariance @ powers.T))
    predicted, curve = on_even_rows.predict(new, return_std=True, include_noise=False)
    assert (predicted - powers @ mean) / spread == pytest.approx(0, abs=0.08)
    assert curve == pytest.approx(spread, rel=0.05)
    assert on_even_rows.predict(new, True)[1] == pytest.approx(np.hypot(spread, 0.01), rel=0.05)


def test_sequential_evidence_equals_the_joint_one(on_even_rows):
    second = calibrator(prior=on_even_rows.posterior_).fit(X[1::2], y[1::2])
    total = on_even_rows.log_evidence_ + second.log_evidence_
    assert total == pytest.approx(evidence(ROWS), abs=0.2)
    assert not prior_findings(second.posterior_)


def test_sequential_evidence_of_rows_that_move_the_posterior():
    first = calibrator().fit(X[:100], y[:100])
    second = calibrator(prior=first.posterior_).fit(X[100:], y[100:])
    assert first.log_evidence_ + second.log_evidence_ == pytest.approx(evidence(ROWS), abs=0.2)


def test_data_in_the_tails_of_an_earlier_posterior_warn(on_even_rows):
    cal = calibrator(prior=on_even_rows.posterior_)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cal.fit(X[1::2], y[1::2] + 0.012)
    (finding,) = prior_findings(cal.posterior_)
    assert finding in [str(warning.message) for warning in caught]
    # A normal posterior is known exactly, so here the tails are right all the same.
    shifted = y + 0.012 * (np.arange(len(y)) % 2)
    whole = stats.multivariate_normal(cov=POWERS @ POWERS.T + 0.01**2 * np.eye(len(y)))
    total = on_even_rows.log_evidence_ + cal.log_evidence_
    assert total == pytest.approx(whole.logpdf(shifted), abs=0.1)


def test_evidence_under_a_correlated_truncated_and_combined_prior():
    matrix = np.eye(4)
    matrix[0, 1] = matrix[1, 0] = 0.6
    pair = truncate(correlated_normal({"c0": 0, "c1": 0}, matrix[:2, :2]), {"c0": (0.3, np.inf)})
    cal = calibrator(prior=combine(pair, {"c2": stats.norm(), "c3": stats.norm()})).fit(X, y)
    covariance = np.linalg.inv(np.linalg.inv(matrix) + POWERS.T @ POWERS / 0.01**2)
    first = stats.norm((covariance @ POWERS.T @ y)[0] / 0.01**2, np.sqrt(covariance[0, 0]))
    whole = stats.multivariate_normal(cov=POWERS @ matrix @ POWERS.T + 0.01**2 * np.eye(len(y)))
    expected = whole.logpdf(y) + first.logsf(0.3) - stats.norm.logsf(0.3)
    assert cal.log_evidence_ == pytest.approx(expected, abs=0.15)
    assert cal.sample_posterior(2000, 0)[:, 0].min() >= 0.3


def test_evidence_under_unknown_correlated_noise():
    rng = np.random.default_rng(0)
    x = rng.permutation(np.r_[rng.uniform(0, 1, 47), 0.5, 0.5, 0.5])
    distance, powers = np.abs(x[:, None] - x), x[:, None] ** np.arange(2)

    def covariance(scale, length):
        return scale**2 * (0.9 * np.exp(-distance / length) + 0.1 * np.eye(50))

    values = powers @ [0.3, -1] + np.linalg.cholesky(covariance(0.05, 0.1)) @ rng.normal(size=50)
    scales, lengths = stats.loguniform(0.01, 0.3), stats.loguniform(0.01, 1)
    levels = (np.arange(24) + 0.5) / 24
    terms = [
        stats.multivariate_normal(cov=powers @ powers.T + covariance(s, t)).logpdf(values)
        for s in scales.ppf(levels)
        for t in lengths.ppf(levels)
    ]
    cal = calibrator(
        Correlated(scales, lengths, white=0.1), {"c0": stats.norm(), "c1": stats.norm()}
    )
    cal.fit(x[:, None], values)
    assert cal.log_evidence_ == pytest.approx(logsumexp(terms) - np.log(24**2), abs=0.1)


def test_leaving_out_whole_experiments():
    joint = JointSimulator([("fine", LINEAR.simulator), ("coarse", LINEAR.simulator)])
    coarse = y[1::8] + np.random.default_rng(0).normal(0, 0.03, 25)
    rows, values = joint.stack({"fine": (X[::8], y[::8]), "coarse": (X[1::8], coarse)})
    noise = PerExperiment([0.01, Correlated(0.03, 0.01, white=0.5)])
    powers = rows[:, :1] ** np.arange(4)
    covariance = powers @ powers.T + np.diag(np.repeat([0.01**2, 0.03**2 / 2], 25))
    covariance[25:, 25:] += 0.03**2 / 2 * np.exp(-np.abs(X[1::8] - X[1::8].T) / 0.01)

    def exact(chosen):
        return stats.multivariate_normal(cov=covariance[chosen][:, chosen]).logpdf(values[chosen])

    folds = list(GroupKFold(2).split(rows, groups=rows[:, -1]))
    cal = SoberCalibrator(joint, LINEAR.prior, noise, random_state=0)
    expected = [exact(slice(None)) - exact(train) for train, _ in folds]
    assert cross_val_score(cal, rows, values, cv=folds) == pytest.approx(expected, abs=0.2)


def test_a_narrow_proposal_does_not_make_the_priors_runs_seem_to_diverge(on_even_rows):
    rows = ROWS[60::2]
    fit = calibrator().set_params(proposal=on_even_rows.posterior_).fit(X[rows], y[rows])
    assert fit.log_evidence_ == pytest.approx(evidence(rows), abs=0.1)
    assert fit.n_evals_ <= 2 * calibrator().fit(X[rows], y[rows]).n_evals_
