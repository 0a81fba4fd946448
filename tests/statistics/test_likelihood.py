"""The likelihood, against dense normal densities and brute-force integrals."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import gammaln, logsumexp

from skbattery._statistics.correlation import decorrelate
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.marginals import as_marginal
from skbattery._statistics.noise_rules import split_into_series
from skbattery._statistics.scale_integral import ScaleIntegral
from skbattery.noise import Correlated, PerExperiment, Relative

rng = np.random.default_rng(0)
POSITIONS = {
    "even": np.arange(1.0, 41),
    "uneven": np.geomspace(0.1, 40, 40),
    "repeated": np.repeat(np.arange(1.0, 21), 2),
    "shuffled": rng.permutation(np.r_[rng.uniform(1, 40, 37), 5, 5, 5]),
}
X = POSITIONS["shuffled"][:, None]
Y = rng.uniform(1, 2, (40, 2))
RESIDUALS = rng.normal(0, 0.1, (40, 2))


def log_likelihood(noise, X, y, residuals):
    likelihood = ResidualLikelihood(split_into_series(noise, X, y.reshape(len(y), -1)))
    for _ in range(2):
        likelihood.adapt(residuals.reshape(1, -1))
    return likelihood(residuals.reshape(1, -1))[0]


def correlation(x, length, white):
    return (1 - white) * np.exp(-np.abs(x[:, None] - x) / length) + white * np.eye(len(x))


def dense(residuals, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(residuals)


def over_scale(squares, n, prior, low=1e-12, high=1e6):
    """The midpoint rule in log(scale), zoomed in on the peak."""
    ends = np.log(np.clip(prior.support(), low, high))
    for _ in range(3):
        edges = np.linspace(*ends, 5001)
        scale = np.exp((edges[1:] + edges[:-1]) / 2)
        terms = prior.logpdf(scale) - (n - 1) * np.log(scale) - squares / (2 * scale**2)
        ends = edges[np.flatnonzero(terms > terms.max() - 40)[[0, -1]] + [0, 1]]
    return logsumexp(terms) + np.log(edges[1] - edges[0]) - n / 2 * np.log(2 * np.pi)


@pytest.mark.parametrize(
    "noise, deviations",
    [
        (0.1, 0.1),
        (np.float32(0.5), 0.5),
        ([0.1, 0.3], [0.1, 0.3]),
        (X[:, 0] / 50, X / 50),
        (Y / 7, Y / 7),
        (lambda X: X[:, 0] / 50, X / 50),
        (lambda X: X * [0.01, 0.02], X * [0.01, 0.02]),
        (Relative(0.1), 0.1 * Y),
        (Relative([0.1, 0.2], floor=2), [0.1, 0.2] * np.hypot(Y, 2)),
        (Relative(0.1, modulus=True), 0.1 * np.hypot(*Y.T)[:, None]),
    ],
)
def test_known_noise(noise, deviations):
    expected = stats.norm(0, deviations).logpdf(RESIDUALS).sum()
    assert log_likelihood(noise, X, Y, RESIDUALS) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("n", [1, 2, 5, 200, 100_000])
@pytest.mark.parametrize("size", [1e-7, 3e-4, 0.01, 0.09, 0.3])
@pytest.mark.parametrize(
    "prior",
    [
        stats.loguniform(1e-3, 0.1),
        stats.uniform(0, 0.1),
        stats.lognorm(0.1, scale=0.01),
        stats.halfnorm(scale=0.003),
        stats.halfcauchy(scale=1e-3),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_scale_integral_also_where_the_data_press_against_the_prior(prior, size, n):
    integral, squares = ScaleIntegral(as_marginal(prior, ""), n), n * size**2
    integral.focus(squares)
    nearby = np.array([squares, squares * (1 + 3 / n)])
    expected = [over_scale(value, n, prior) for value in nearby]
    assert integral.of_array(nearby) == pytest.approx(expected, abs=0.01, rel=1e-6)


@pytest.mark.parametrize("n", [3, 40, 5000])
def test_scale_integral_far_from_its_focus(n):
    integral = ScaleIntegral(as_marginal(stats.loguniform(1e-9, 1e9), ""), n)
    integral.focus(n * 1e-4)
    squares = n * np.geomspace(1e-8, 1e4, 50)
    expected = gammaln(n / 2) - n / 2 * np.log(np.pi * squares) - np.log(2 * np.log(1e18))
    assert integral.of_array(squares) == pytest.approx(expected, abs=0.01)
    assert integral.expected_power(squares, -2) == pytest.approx(n / squares, rel=0.01)


@pytest.mark.parametrize("n", [1, 20, 100_000])
@pytest.mark.parametrize("prior", [stats.loguniform(1e-6, 10), stats.halfnorm()])
def test_residuals_far_beyond_the_noise_prior_are_never_likely(prior, n):
    integral, squares = ScaleIntegral(as_marginal(prior, ""), n), n * np.logspace(0, 60, 20_000)
    integral.focus(n * 1e-4)
    at_the_best_scale = -n / 2 * (np.log(2 * np.pi * squares / n) + 1)
    assert (integral.of_array(squares) < at_the_best_scale).all()


def test_each_output_has_its_own_unknown_scale():
    residuals, prior = RESIDUALS * [1, 100], stats.loguniform(1e-3, 1e3)
    first, second = (residuals**2).sum(axis=0)
    expected = over_scale(first, 40, prior) + over_scale(second, 40, prior)
    assert log_likelihood(prior, X, Y, residuals) == pytest.approx(expected, abs=0.01)
    expected = over_scale(first, 40, prior) + stats.norm(0, 9).logpdf(residuals[:, 1]).sum()
    assert log_likelihood([prior, 9], X, Y, residuals) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "y, spread",
    [(Y[:, 0], Y[:, 0].std()), (np.full(40, -3.7), 3.7), (np.zeros(40), 1), (Y[0, :1], Y[0, 0])],
)
def test_default_scale_follows_y(y, spread):
    residuals = RESIDUALS[: len(y), 0]
    prior = stats.loguniform(1e-6 * spread, 10 * spread)
    expected = over_scale(residuals @ residuals, len(y), prior)
    assert log_likelihood(None, X[: len(y)], y, residuals) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("scale", [None, [None, None]])
def test_unknown_relative_scale_is_free_of_units(scale):
    y, residuals = 1e-9 * Y, 1e-9 * RESIDUALS
    parts = [over_scale(q, 40, stats.loguniform(1e-6, 10)) for q in ((residuals / y) ** 2).sum(0)]
    expected = sum(parts) - np.log(y).sum()
    assert log_likelihood(Relative(scale), X, y, residuals) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("x", POSITIONS.values(), ids=POSITIONS)
@pytest.mark.parametrize("length, white", [(3, 0.2), (1e4, 1e-4), (1e-3, 0.5), (3, 1)])
def test_known_correlation(x, length, white):
    residuals, y, matrix = RESIDUALS[:, 0], Y[:, 0], correlation(x, length, white)
    found = log_likelihood(Correlated(0.1, length, white=white), x[:, None], y, residuals)
    assert found == pytest.approx(dense(residuals, 0.01 * matrix), rel=1e-8)
    noise = Correlated(Relative(0.1), length, white=white, column=1, log=True)
    found = log_likelihood(noise, np.c_[y, 10**x], y, residuals)
    assert found == pytest.approx(dense(residuals, 0.01 * matrix * np.outer(y, y)), rel=1e-8)


@pytest.mark.parametrize("n", [1, 2, 40])
def test_decorrelation_is_the_inverse_cholesky_factor(n):
    x = POSITIONS["uneven"][:n]
    factor = np.linalg.cholesky(correlation(x, 2.0, 0.0))
    whitened, log_det = decorrelate(np.eye(n), x, 2.0, 0.0)
    assert whitened.T @ factor == pytest.approx(np.eye(n), abs=1e-10)
    assert log_det == pytest.approx(2 * np.log(np.diag(factor)).sum())


def over_all_unknowns(x, residuals, lengths):
    """Dense matrices on a grid of length and white share; the scale's integral is closed."""
    n, (nodes, weights) = len(x), np.polynomial.legendre.leggauss(40)
    whites = stats.loguniform(1e-6, 1).ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    terms = []
    for length in lengths.ppf((nodes + 1) / 2):
        values, vectors = np.linalg.eigh(correlation(x, length, 0))
        variances = (1 - whites) * values + whites
        squares = ((residuals @ vectors) ** 2 / variances).sum(axis=1)
        terms.append(-n / 2 * np.log(np.pi * squares) - np.log(variances).sum(axis=1) / 2)
    return (
        logsumexp(terms, b=weights[:, None] / (2 * len(whites)))
        + gammaln(n / 2)
        - np.log(2 * np.log(1e12))
    )


@pytest.mark.parametrize("layout", [*POSITIONS, "three", "long"])
@pytest.mark.parametrize("kind", ["white", "mixed", "pure", "smooth", "offset"])
def test_unknown_correlation(layout, kind):
    x = {**POSITIONS, "three": np.array([0.0, 1, 5]), "long": np.linspace(0, 40, 130)}[layout]
    draws = np.random.default_rng(1).normal(size=len(x))
    residuals = {
        "white": draws,
        "mixed": np.linalg.cholesky(correlation(x, 5, 0.2)) @ draws,
        "pure": np.linalg.cholesky(correlation(x, 5, 1e-9)) @ draws,
        "smooth": np.sin(x / 9) + 0.01 * draws,
        "offset": 1 + 0.02 * draws,
    }[kind]
    gaps = np.diff(np.unique(x))
    expected = over_all_unknowns(x, residuals, stats.loguniform(np.median(gaps), 10 * np.ptp(x)))
    found = log_likelihood(Correlated(stats.loguniform(1e-6, 1e6)), x[:, None], x, residuals)
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "prior", [stats.lognorm(0.1, scale=2), stats.gamma(50, scale=0.04), stats.uniform(1, 2)]
)
def test_a_length_that_the_data_press_far_into_the_tail_of_its_prior(prior):
    x = np.arange(300.0)
    residuals, edges = np.sin(x / 60), np.geomspace(2, min(prior.support()[1], 100), 1501)
    terms = []
    for length in np.sqrt(edges[1:] * edges[:-1]):
        # Evenly spaced, the process is an autoregression.
        rho = np.exp(-1 / length)
        steps = (residuals[1:] - rho * residuals[:-1]) / np.sqrt(1 - rho**2)
        terms.append(prior.logpdf(length) - steps @ steps / 2 - 299 / 2 * np.log(1 - rho**2))
    expected = logsumexp(terms, b=np.diff(edges)) - 150 * np.log(2 * np.pi)
    found = log_likelihood(Correlated(1.0, prior, white=0), x[:, None], x, residuals)
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("noise", [0.1, None, Relative(), Correlated(), Correlated(white=0.1)])
def test_projection_equals_the_likelihood_of_the_full_vectors(noise):
    rng = np.random.default_rng(2)
    basis, coefficients = rng.normal(0, 0.1, (3, 80)), rng.normal(size=(5, 3))
    likelihood = ResidualLikelihood(split_into_series(noise, X, Y))
    likelihood.adapt(coefficients @ basis)
    projected = likelihood.project(basis, torch.device("cpu"))(torch.tensor(coefficients))
    assert projected.numpy() == pytest.approx(likelihood(coefficients @ basis), abs=1e-8)


STACKED = (
    np.c_[np.r_[0:10, 1:6, 1:6], np.repeat([0, 0, 1], [10, 5, 5]), np.repeat([0, 1], 10)] * 1.0
)


@pytest.mark.parametrize(
    "second, deviations",
    [
        ([0.2, 0.3], np.repeat([0.2, 0.3], 5)),
        (Relative(0.1, modulus=True), 0.1 * np.tile(np.hypot(Y[10:15, 0], Y[15:20, 0]), 2)),
        # This would be zero at the other experiment's first row.
        (lambda X: 0.1 * X[:, 0], 0.1 * STACKED[10:, 0]),
    ],
)
def test_experiments_are_independent(second, deviations):
    noise, residuals = PerExperiment([Correlated(0.1, 3, white=0.2), second]), RESIDUALS[:20, 0]
    expected = dense(residuals[:10], 0.01 * correlation(STACKED[:10, 0], 3, 0.2))
    expected += stats.norm(0, deviations).logpdf(residuals[10:]).sum()
    order = np.random.default_rng(3).permutation(20)
    found = log_likelihood(noise, STACKED[order], Y[order, 0], residuals[order])
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "noise, message",
    [
        *[(value, "finite and positive") for value in (0, -1.0, np.nan, np.inf, np.zeros(20))],
        *[(value, "must be a number") for value in ("auto", True, {"a": 1}, 1j, Correlated)],
        (np.ones(3), "neither one value for each of the 1 output"),
        (np.ones((20, 2)), r"shape \(20, 2\)"),
        (lambda X: np.ones(3), r"shape \(3,\)"),
        (stats.norm(1, 1), "prior spans -inf to inf"),
        (stats.loguniform, "family"),
        (stats.poisson(2), "continuous"),
        (Relative(0.1), "Set a floor"),
        (Relative(0.1, floor=np.nan), "floor must be a number"),
        (Correlated(column=3), "3 columns"),
        (Correlated(column=0.0), "3 columns"),
        (Correlated(log=True), "positive values"),
        (Correlated(white=0), "repeats"),
        (Correlated(white=2), "at most 1"),
        (Correlated(white=stats.uniform(0, 2)), "at most 1"),
        (Correlated(length=0), "length must be finite and positive"),
        (Correlated(length=[1, 2]), "length must be a number"),
        (Correlated(np.ones(20)), "need a callable"),
        (PerExperiment([0.1]), "only 1 noise models"),
        (PerExperiment({"cold": 0.1, "warm": 0.2}), "takes a list"),
        (PerExperiment([np.linspace(1, 2, 10), 0.1]), "need a callable"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises((TypeError, ValueError), match=message):
        split_into_series(noise, STACKED, np.arange(20.0)[:, None])


def test_per_experiment_needs_stacked_data():
    with pytest.raises(ValueError, match="JointSimulator.stack"):
        split_into_series(PerExperiment([0.1]), X, Y)
