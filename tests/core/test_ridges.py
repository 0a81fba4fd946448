"""Importance sampling along ridges, on targets whose integral is a closed form."""

import numpy as np
import pytest
import torch
from scipy import stats

from skbattery._core.adaptation import AdaptiveSampler
from skbattery._core.least_squares import gauss_newton, with_jacobian
from skbattery._statistics.latent import LatentSpace
from skbattery._statistics.mixture import Mixture, adapt_mixture, shares
from skbattery._statistics.prior import as_prior
from skbattery._statistics.tensors import CPU

WIDTHS = [0.1, 0.03, 0.01, 0.003, 0.001, 0.001]


def ridge(n_wide, n_thin, misleading=1.0):
    """A rotated ridge: each thin coordinate is normal about a parabola in all those before it."""
    d, rng = n_wide + n_thin, np.random.default_rng(0)
    space = LatentSpace(as_prior({f"p{j}": stats.norm() for j in range(d)}), CPU)
    rotation = space.tensor(stats.ortho_group.rvs(d, random_state=rng))
    bends = space.tensor(np.tril(rng.uniform(-0.3, 0.3, (d, d)), -1)[n_wide:] / n_wide**0.5)
    widths = space.tensor(WIDTHS[-n_thin:])

    def residuals(z):
        u = z @ rotation
        return (u[:, n_wide:] - u.square() @ bends.T) / widths

    def log_target(z):
        squares = (z @ rotation)[:, :n_wide].square().sum(1) + residuals(z).square().sum(1)
        return -squares / 2 - widths.log().sum() - d / 2 * np.log(2 * np.pi)

    def linearise(z):
        return gauss_newton(space, z, *with_jacobian(lambda z: misleading * residuals(z), z))

    sampler, origin = AdaptiveSampler(space, log_target, linearise, rng), 0 * rotation[:1]
    covariance = torch.linalg.inv(linearise(origin)[2] + space.precision)
    laplace = Mixture.from_covariances(space.tensor([1.0]), origin, covariance)
    return sampler, sampler.thickened(laplace)


@pytest.mark.parametrize(("n_wide", "n_thin"), [(1, 1), (3, 3), (14, 6)])
def test_a_thin_bent_ridge_is_integrated(n_wide, n_thin):
    sampler, mixture = ridge(n_wide, n_thin)
    assert sampler.importance(sampler.proposal((1.0, mixture)), 4000).efficiency < 0.03
    cloud = sampler.integrate_ridges(mixture, 0.015)[0]
    assert cloud.efficiency > 0.2 and cloud.relative_error < 0.025
    assert cloud.log_integral == pytest.approx(0, abs=4 * cloud.relative_error)


@pytest.mark.parametrize("unmoved", [0.05, 0.7])
@pytest.mark.parametrize("misleading", [0.5, 1.3])
def test_weights_are_exact_even_if_the_curvature_is_wrong(misleading, unmoved):
    sampler, mixture = ridge(1, 2, misleading)
    for _ in range(3):
        mixture = sampler.step(mixture, 1000, 8)[1]
    cloud = sampler.along_ridges(sampler.proposal((1.0, mixture)), 40_000, unmoved)
    assert cloud.relative_error < 0.03
    assert cloud.log_integral == pytest.approx(0, abs=4 * cloud.relative_error)


def test_adapting_keeps_a_light_mode_apart_and_the_moments_of_a_split_one():
    rng = np.random.default_rng(0)
    x = torch.tensor(np.vstack([rng.normal(0, [2, 1], (4000, 2)), rng.normal(30, 0.1, (5, 2))]))
    means, sizes = x.new_tensor([[0.5, 0], [30, 30]]), x.new_tensor([1, 0.01])[:, None, None]
    start = Mixture.from_covariances(x.new_tensor([1, 1]), means, sizes * torch.eye(2))
    adapted = adapt_mixture(start, x, shares(start.log_joint(x)) / len(x), 3, memory=0.0)
    light = adapted.means[:, 0] > 20
    assert adapted.weights[light].tolist() == pytest.approx([5 / 4005])
    assert float(adapted.covariances[light].max()) < 0.03
    draws = adapted.subset(~light).sample(100_000, rng)
    assert int((~light).sum()) == 2
    np.testing.assert_allclose(draws.T.cov(), x[:4000].T.cov(), atol=0.06)
