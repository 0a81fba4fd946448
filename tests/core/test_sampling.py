import numpy as np
import pytest
import torch
from scipy import stats

from skbattery._core.least_squares import (
    Descent,
    gauss_newton,
    local_optima,
    with_bounds,
    with_jacobian,
)
from skbattery._core.random_search import climb
from skbattery._core.sampling import Sampler
from skbattery._statistics.latent import LatentSpace
from skbattery._statistics.mixture import Mixture
from skbattery._statistics.prior import as_prior
from skbattery._statistics.symmetry import Symmetry
from skbattery._statistics.tensors import choose, effective_sizes


def normal_space(d):
    return LatentSpace(as_prior({f"p{j}": stats.norm() for j in range(d)}), torch.device("cpu"))


def bump(z, centre, width):
    return torch.tensor(stats.norm(centre, width).logpdf(z.numpy()).sum(1))


def integrate(space, log_target):
    sampler = Sampler(space, log_target, np.random.default_rng(0))
    fitted = sampler.temper(sampler.proposal((1.0, space.gaussian)), 2000)[1]
    return sampler.integrate(fitted, None, 0.01)[0]


@pytest.mark.parametrize("dof", [None, 6.0])
def test_mixture_density_matches_scipy(dof):
    rng = np.random.default_rng(0)
    roots, means, x = (
        rng.standard_normal((2, 3, 3)),
        rng.standard_normal((2, 3)),
        rng.standard_normal((9, 3)),
    )
    covariances = roots @ roots.transpose(0, 2, 1)
    normal = Mixture.from_covariances(
        *map(torch.tensor, (np.array([1.0, 3.0]), means, covariances))
    )
    first, second = (
        (stats.multivariate_t(mean, cov, dof) if dof else stats.multivariate_normal(mean, cov)).pdf(
            x
        )
        for mean, cov in zip(means, covariances, strict=True)
    )
    density = Mixture.blend([(1.0, normal)], dof).log_density(torch.tensor(x)).exp()
    np.testing.assert_allclose(density, 0.25 * first + 0.75 * second, rtol=1e-10)


def test_two_narrow_modes_are_integrated_from_the_prior():
    space = normal_space(3)
    cloud = integrate(
        space, lambda z: torch.logaddexp(bump(z, 0.8, 0.01), np.log(2) + bump(z, -0.7, 0.02))
    )
    assert cloud.log_integral == pytest.approx(np.log(3), abs=4 * cloud.relative_error)
    assert cloud.relative_error <= 0.01
    assert float(cloud.weights[cloud.z[:, 0] > 0].sum()) == pytest.approx(1 / 3, abs=0.02)


def test_a_bent_ridge_is_integrated():
    cloud = integrate(
        normal_space(2),
        lambda z: bump(z[:, :1], 0, 1) + bump(z[:, 1:] - z[:, :1] ** 2 / 2, 0, 0.05),
    )
    assert cloud.log_integral == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("centre", [[-1.0, 0.2, 0.9], [0.3, 0.32, -1.0]])
def test_one_labelling_gives_the_integral_over_all(centre):
    space = normal_space(3)
    space.symmetry = symmetry = Symmetry(3, (((0,), (1,), (2,)),))

    def log_target(z):
        return bump(symmetry.images(z).flatten(0, 1), centre, 0.05).view(len(z), 6).logsumexp(1)

    cloud = integrate(space, log_target)
    assert cloud.log_integral == pytest.approx(np.log(6), abs=0.04)
    assert (cloud.z.diff(dim=1) >= 0).all()


def test_least_squares_finds_each_optimum_once():
    space = normal_space(2)

    def residuals(z):
        return 1000 * torch.stack([z[:, 0] ** 2 - 1, z[:, 1] - z[:, 0] / 2], 1)

    def linearise(z):
        return gauss_newton(space, z, *with_jacobian(residuals, z))

    optima = local_optima(linearise, space, space.design(32, np.random.default_rng(0)))
    np.testing.assert_allclose(sorted(optima.z.tolist()), [[-1, -0.5], [1, 0.5]], atol=1e-3)
    np.testing.assert_allclose(optima.information[0], [[4.25e6, -5e5], [-5e5, 1e6]], rtol=1e-2)


def test_a_parameter_pressed_against_its_bound_has_the_true_curvature():
    space = LatentSpace(as_prior({"a": stats.uniform(0, 1)}), torch.device("cpu"))

    def linearise(z):
        residuals = with_jacobian(lambda z: 20 * (torch.special.ndtr(z) - 2), z)
        return with_bounds(space, z, gauss_newton(space, z, *residuals))

    optima = local_optima(linearise, space, space.tensor([[0.0]]))
    costs = linearise(optima.z + space.tensor([[-1e-3], [0], [1e-3]]))[0]
    curvature = float(costs.diff(2)) / 2e-6
    assert curvature > 5 and float(optima.information) + 1 == pytest.approx(curvature, rel=0.1)


def test_each_search_of_a_descent_solves_its_own_ridge_regression():
    rng, space = np.random.default_rng(0), normal_space(3)
    slopes, data = 20 * rng.standard_normal((4, 3, 7)), 20 * rng.standard_normal((4, 7))

    def linearise(z, i):
        jacobian = space.tensor(slopes)[i]
        residuals = (z[:, None] @ jacobian)[:, 0] - space.tensor(data)[i]
        return gauss_newton(space, z, residuals, jacobian)

    descent = Descent(linearise, space, space.design(4, rng), lambda z: z)
    while descent.active.any():
        descent.step(torch.zeros(4))
    hessians = slopes @ slopes.transpose(0, 2, 1) + np.eye(3)
    exact = np.linalg.solve(hessians, slopes @ data[..., None])[..., 0]
    np.testing.assert_allclose(descent.z, exact, atol=1e-5)


def test_choices_and_effective_sizes_go_row_by_row():
    weights = torch.tensor([[0.0, 1.0, 3.0], [2.0, 0.0, 2.0]])
    assert choose(weights, torch.arange(4) / 4).tolist() == [[1, 2, 2, 2], [0, 0, 2, 2]]
    assert effective_sizes(weights).tolist() == pytest.approx([1.6, 2])


@pytest.mark.parametrize("size", [0.1, 1.0, 10.0])
def test_climbing_finds_a_kink_beside_a_wall(size):
    space = normal_space(2)
    top = space.tensor([0.7, -0.4])

    def height(z):
        return -(z - top).abs().sum(1).where(z[:, 0] <= 0.7, np.inf)

    factor = space.tensor(size * np.eye(2))
    point, value = climb(height, 0 * top, factor, space, np.random.default_rng(0))
    np.testing.assert_allclose(point, top, atol=1e-4)
    assert value == float(height(point[None]))
