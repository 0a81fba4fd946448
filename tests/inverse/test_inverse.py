"""The inverse surrogate's numbers, against closed forms, quadrature and brute force."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.decomposition import PCA

from skbattery import ActiveInverseSurrogate
from skbattery.exceptions import NoiseModelWarning
from skbattery.features import SquareRootFit
from skbattery.noise import Correlated, Relative
from tests.inverse import relaxation as benchmark

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(0, 4, 10)[:, None]
BASIS = np.column_stack([np.ones(10), TIMES[:, 0]])
NORMAL = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
TAU = stats.loguniform(1, 10)
GRID = TAU.ppf((np.arange(4000) + 0.5) / 4000)
DECAYS = np.exp(-TIMES[:, 0] / GRID[:, None])


def line(X, p):
    return p["a"] + p["b"] * X[:, 0]


def decay(X, p):
    return np.exp(-X[:, 0] / p["tau"])


def train(simulator, prior, design=TIMES, **settings):
    settings = {"max_evals": 64, "random_state": 0} | settings
    return ActiveInverseSurrogate(simulator, prior, design, **settings).fit()


def noisy_lines(covariance, n=8):
    rng = np.random.default_rng(1)
    params = rng.normal(0, 0.8, (n, 2))
    return params @ BASIS.T + rng.multivariate_normal(np.zeros(10), covariance, n), params


def assert_linear_posterior(surrogate, covariance, reduction=None):
    curves, params = noisy_lines(covariance)
    reduction = np.eye(10) if reduction is None else reduction
    values, basis, noise = (
        curves @ reduction.T,
        reduction @ BASIS,
        reduction @ covariance @ reduction.T,
    )
    exact = np.linalg.inv(np.eye(2) + basis.T @ np.linalg.solve(noise, basis))
    means = values @ np.linalg.solve(noise, basis) @ exact
    mean, cov = surrogate.predict(curves, return_cov=True)
    assert np.abs((mean - means) / np.sqrt(np.diag(exact))).max() < 0.15
    np.testing.assert_allclose(cov, np.broadcast_to(exact, cov.shape), rtol=0.2)
    evidence = stats.multivariate_normal(cov=basis @ basis.T + noise).logpdf(values)
    np.testing.assert_allclose(surrogate.score_samples(curves), evidence, atol=0.1)
    density = stats.multivariate_normal(cov=exact).logpdf(params - means)
    assert surrogate.score(curves, params) == pytest.approx(density.mean(), abs=0.1)
    draws = surrogate.sample_posterior(curves[:1], 4000, random_state=0)[0]
    np.testing.assert_allclose(np.cov(draws.T), exact, rtol=0.15)


@pytest.mark.parametrize(
    ("noise", "covariance"),
    [
        (0.2, 0.04 * np.eye(10)),
        (lambda X: 0.1 + 0.1 * X[:, 0], np.diag((0.1 + 0.1 * TIMES[:, 0]) ** 2)),
        (
            Correlated(0.2, 1.5, white=0.3),
            0.04 * (0.7 * np.exp(-np.abs(TIMES - TIMES.T) / 1.5) + 0.3 * np.eye(10)),
        ),
    ],
)
def test_linear_model_has_the_closed_form_posterior_and_evidence(noise, covariance):
    assert_linear_posterior(train(line, NORMAL, noise=noise), covariance)


@pytest.mark.parametrize(
    "features",
    [SquareRootFit(TIMES), PCA(2), lambda c: c[:, 2::3] * 1e-6, lambda c: [c[0], c[1] + c[-1]]],
)
def test_noise_passes_exactly_through_linear_features(features):
    surrogate = train(line, NORMAL, features=features, noise=0.2)
    function = surrogate._features()
    reduction = (function(np.eye(10)) - function(np.zeros((10, 10)))).T
    assert_linear_posterior(surrogate, 0.04 * np.eye(10), reduction)


def test_features_of_one_curve_are_not_mistaken_for_features_of_many():
    # On an array of curves, this would subtract the first curve, and keep the right shape.
    surrogate = train(line, NORMAL, features=lambda c: c - c[0], noise=0.2)
    mean, std = surrogate.predict([0.7 + 0.5 * TIMES[:, 0]], return_std=True)
    np.testing.assert_allclose(mean[0], [0, 0.5], atol=0.08)
    assert std[0, 0] == pytest.approx(1, rel=0.1)


def test_noise_passes_through_nonlinear_features():
    """The logarithm loses nothing, so posterior and evidence follow from those of the curve."""
    surrogate = train(decay, {"tau": TAU}, features=np.log, noise=0.001)
    curves = DECAYS[[600, 2000, 3600]] + np.random.default_rng(0).normal(0, 0.001, (3, 10))
    log_likelihoods = stats.norm.logpdf(curves[:, None], DECAYS, 0.001).sum(axis=2)
    assert_matches_grid(surrogate, curves, log_likelihoods + np.log(curves).sum(axis=1)[:, None])


def assert_matches_grid(surrogate, curves, log_likelihoods):
    weights = special.softmax(log_likelihoods, axis=1)
    means = weights @ GRID
    deviations = np.sqrt(weights @ GRID**2 - means**2)
    mean, std = surrogate.predict(curves, return_std=True)
    assert np.abs((mean[:, 0] - means) / deviations).max() < 0.2
    np.testing.assert_allclose(std[:, 0], deviations, rtol=0.12)
    evidence = special.logsumexp(log_likelihoods, axis=1) - np.log(len(GRID))
    np.testing.assert_allclose(surrogate.score_samples(curves), evidence, atol=0.25)


def test_relative_noise():
    surrogate = train(decay, {"tau": TAU}, noise=Relative(0.02))
    curves = DECAYS[[600, 2000, 3600]] * np.random.default_rng(0).normal(1, 0.02, (3, 10))
    log_likelihoods = stats.norm.logpdf(curves[:, None], DECAYS, 0.02 * curves[:, None])
    assert_matches_grid(surrogate, curves, log_likelihoods.sum(axis=2))


@pytest.mark.parametrize("stated", [True, False])
def test_each_curve_has_its_own_unknown_noise_level(stated):
    noise = stats.loguniform(1e-3, 0.1) if stated else None
    surrogate = train(decay, {"tau": TAU}, noise=noise)
    if not stated:
        spread = np.sqrt(surrogate.training_curves_.var(axis=0).mean())
        noise = stats.loguniform(1e-6 * spread, 10 * spread)
    errors = np.random.default_rng(0).normal(size=(3, 10)) * [[0.002], [0.01], [0.03]]
    curves, levels = DECAYS[[600, 2000, 3000]] + errors, noise.ppf((np.arange(300) + 0.5) / 300)
    squares = np.square(curves[:, None] - DECAYS).sum(axis=2)[..., None]
    terms = -squares / (2 * levels**2) - 5 * np.log(2 * np.pi * levels**2)
    assert_matches_grid(surrogate, curves, special.logsumexp(terms, axis=2) - np.log(300))


def test_a_thin_ridge_is_followed_to_the_bounds_of_the_prior():
    """Only the sum is measured, so the first term is uniform over what the bounds leave."""
    prior = {"a": stats.uniform(), "b": stats.uniform()}
    surrogate = train(lambda X, p: (p["a"] + p["b"]) * X[:, 0], prior, noise=1e-3)
    sums = np.array([0.2, 0.7, 1.1, 1.6])
    curves, widths = np.outer(sums, TIMES), 1 - np.abs(sums - 1)
    ends = (surrogate.predict_interval(curves, 0.98)[:, 0].T - np.maximum(sums - 1, 0)) / widths
    np.testing.assert_allclose(ends.T, [[0.01, 0.99]] * 4, atol=0.02)
    evidence = np.log(widths / np.linalg.norm(TIMES)) - 4.5 * np.log(2 * np.pi * 1e-6)
    np.testing.assert_allclose(surrogate.score_samples(curves), evidence, atol=0.15)


def test_both_modes_get_their_share():
    surrogate = train(lambda X, p: p["a"] ** 2 * X[:, 0], {"a": stats.norm(0.3, 1)}, noise=0.1)
    draws = surrogate.sample_posterior([TIMES[:, 0]], 2000, random_state=0)
    np.testing.assert_allclose(np.abs(draws), 1, atol=0.05)
    assert (draws > 0).mean() == pytest.approx(special.expit(0.6), abs=0.05)


def test_identifiability_varies_with_the_place():
    """The rate is known where the amplitude is large, and not where it drowns in noise."""
    prior = {"size": stats.loguniform(1e-3, 1), "tau": TAU}
    surrogate = train(lambda X, p: p["size"] * decay(X, p), prior, noise=0.01, max_evals=128)
    result = surrogate.identifiability(6, random_state=0)
    weak, strong = result.centres[:, 0].argsort()[[0, -1]]
    assert result.std_ratios[weak, 1] > 0.85 and result.std_ratios[strong, 1] < 0.2
    size, tau = result.centres[strong]
    slopes = size * decay(TIMES, {"tau": tau}) * np.array([np.ones(10), TIMES[:, 0] / tau])
    fisher = slopes @ slopes.T
    expected = -fisher[0, 1] / np.sqrt(fisher[0, 0] * fisher[1, 1])
    assert result.correlations[strong, 0, 1] == pytest.approx(expected, abs=0.06)
    members = np.log(result.params[result.labels == strong])
    np.testing.assert_allclose(np.log(result.centres[strong]), members.mean(axis=0), atol=0.02)


def test_plain_kronecker_gp_is_near_the_closed_form_where_that_is_homoscedastic():
    surrogate = train(line, NORMAL, noise=0.2, method="kronecker", max_evals=256)
    curves, params = noisy_lines(0.04 * np.eye(10), 50)
    exact = np.linalg.inv(np.eye(2) + BASIS.T @ BASIS / 0.04)
    means = curves @ BASIS @ exact / 0.04
    mean, cov = surrogate.predict(curves, return_cov=True)
    assert np.abs((mean - means) / np.sqrt(np.diag(exact))).mean() < 0.3
    np.testing.assert_allclose(np.median(cov, axis=0), exact, rtol=0.3)
    density = stats.multivariate_normal(cov=exact).logpdf(params - means)
    assert surrogate.score(curves, params) == pytest.approx(density.mean(), abs=0.2)
    draws = surrogate.sample_posterior(curves[:2], 4000, random_state=0)
    np.testing.assert_allclose(np.cov(draws[1].T), cov[1], rtol=0.15)


def test_stochastic_simulator_counts_its_scatter_as_noise():
    rng = np.random.default_rng(0)
    surrogate = train(
        lambda X, p: line(X, p) + rng.normal(0, 0.2, len(X)), NORMAL, noise=1e-3, max_evals=192
    )
    result = surrogate.check_coverage(n_curves=200, random_state=0)
    assert np.abs(result.coverage - 0.9).max() < 3 * result.coverage_std


@pytest.fixture(scope="module")
def relaxation():
    problem = benchmark.PROBLEM
    return train(problem.simulator, problem.prior, benchmark.TIMES, noise=5e-4, max_evals=512)


def test_relaxation_intervals_cover_and_are_about_as_wide_as_exact_ones(relaxation):
    result = relaxation.check_coverage(n_curves=400, random_state=0)
    assert ((result.coverage >= 0.84) & (result.coverage <= 0.96)).all()
    curves = benchmark.fresh_curves(60, np.random.default_rng(0))[0]
    exact = np.quantile(benchmark.exact_samples(curves), [0.05, 0.95], axis=1)
    ratios = np.median(
        np.diff(relaxation.predict_interval(curves, 0.9))[..., 0] / np.ptp(exact, 0), 0
    )
    assert ((ratios > 1 / 1.5) & (ratios < 1.5)).all()


def test_active_points_cut_the_worst_emulator_errors(relaxation):
    passive = relaxation.__sklearn_clone__().set_params(n_initial=512).fit()
    z = np.random.default_rng(0).standard_normal((2000, 3))

    def worst(surrogate):
        inverter = surrogate._inverter()
        truth = surrogate._model.summary.components(benchmark.simulate(z))
        errors = inverter.forward.mean(inverter.space.tensor(z)[None])[0].numpy() - truth
        return np.quantile(np.linalg.norm(errors, axis=1), 0.99)

    assert worst(relaxation) < 0.75 * worst(passive)


def test_a_curve_does_not_depend_on_its_neighbours(relaxation):
    curves = benchmark.fresh_curves(20, np.random.default_rng(0))[0]
    together = relaxation.predict(curves)
    np.testing.assert_allclose(relaxation.predict(curves[::-2]), together[::-2], rtol=1e-5)
    np.testing.assert_allclose(relaxation.predict(curves[[4]]), together[[4]], rtol=1e-5)
    draws = relaxation.sample_posterior(curves[:3], 50, random_state=0)
    alone = relaxation.sample_posterior(curves[[2]], 50, random_state=0)
    np.testing.assert_allclose(alone[0], draws[2], rtol=1e-5)


@pytest.mark.parametrize("method", ["refined", "kronecker"])
def test_strange_curves_are_flagged_and_stay_in_the_support(method):
    surrogate = train(decay, {"tau": TAU}, noise=0.01, method=method)
    usual = DECAYS[::20] + np.random.default_rng(0).normal(0, 0.01, (200, 10))
    assert not surrogate.is_unfamiliar(usual).any()
    spike, beyond = usual[50] + 0.15 * np.eye(10)[4], decay(TIMES, {"tau": 0.5})
    strange = [
        spike,
        beyond,
        decay(TIMES, {"tau": 50}),
        1e3 * usual[0],
        -usual[0],
        np.full(10, 1e30),
    ]
    assert surrogate.is_unfamiliar(strange).all()
    with pytest.warns(NoiseModelWarning, match=r"6 of 7 curves \(rows 1, 2"):
        means = surrogate.predict([usual[0], *strange])
    with pytest.warns(NoiseModelWarning):
        draws = surrogate.sample_posterior(strange, 50)
    assert min(means.min(), draws.min()) >= 1 and max(means.max(), draws.max()) <= 10


def test_wrong_units_do_not_pass_for_unknown_noise():
    surrogate = train(decay, {"tau": TAU})
    curve = DECAYS[2000] + np.random.default_rng(0).normal(0, 0.01, 10)
    flags = surrogate.is_unfamiliar([curve, DECAYS[2000], 1e3 * curve, curve[::-1], 0 * curve])
    assert flags.tolist() == [False, False, True, True, True]
