import numpy as np
import pytest
import torch
from gpytorch import constraints, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.priors import LogNormalPrior, UniformPrior
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import kernels

from skbattery._core.gp import SharedKernelGP
from skbattery._core.kernels.matern import Matern
from skbattery._core.kernels.tilted_sum import TiltedSum
from skbattery._core.kernels.wrapped import Stationary, Wrapped

CPU = torch.device("cpu")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.uniform(-2, 2, (40, 2)))
    y = torch.stack([x[:, 0].sin(), 5 * (x[:, 0] * x[:, 1] / 2).cos()], 1)
    return (
        x,
        y + torch.tensor(rng.normal(0, 0.02, (40, 2))),
        torch.tensor(rng.uniform(-2, 2, (7, 2))),
    )


@pytest.mark.parametrize("p", [1, 2, 4])
def test_kernel_and_its_gradient_match_the_bessel_form(p, data):
    x, _, new = data
    kernel = Matern(2, p).double()
    log_lengths = np.log([0.7, 2.0])
    kernel.raw_lengthscale.data = torch.tensor(log_lengths[None])

    def reference(log_lengths):
        return kernels.Matern(np.exp(log_lengths), nu=p + 0.5)(new.numpy(), x.numpy())

    matrix = kernel(new, x).to_dense()
    np.testing.assert_allclose(matrix.detach(), reference(log_lengths), atol=1e-12)
    matrix.sum().backward()
    slope = approx_fprime(log_lengths, lambda v: reference(v).sum(), 1e-7)
    np.testing.assert_allclose(kernel.raw_lengthscale.grad[0], slope, rtol=1e-5)


class Reference(ExactGP):
    def __init__(self, x, y, gp):
        super().__init__(x, y, FixedNoiseGaussianLikelihood(gp.nuggets))
        self.kernel = gp.kernel.module

    def forward(self, x):
        return MultivariateNormal(torch.zeros_like(x[:, 0]), self.kernel(x))


def test_predictions_equal_gpytorch_s_own(data):
    x, y, new = data
    gp = SharedKernelGP(Stationary(2, CPU))
    gp.tune(x, y)
    gp.condition(x, y[:, :1])
    everyone = torch.arange(len(new))
    mean, variance = gp.mean_at(new), gp.variance_at(new)
    covariance = gp.covariance_among(new)(everyone, everyone)
    with torch.no_grad(), settings.min_fixed_noise(double_value=0):
        own = Reference(x, y[:, 0] - gp.centre, gp).eval()(new)
    np.testing.assert_allclose(mean[:, 0], own.mean + gp.centre, atol=1e-8)
    np.testing.assert_allclose(covariance, own.covariance_matrix, atol=1e-10)
    np.testing.assert_allclose(variance, covariance.diagonal(), atol=1e-12)


def test_held_out_errors_equal_refits(data):
    x, y, _ = data
    gp = SharedKernelGP(Stationary(2, CPU))
    gp.tune(x, y)
    gp.condition(x, y)
    matrix = (gp.kernel(x, x).detach() + torch.diag(gp.nuggets)).numpy()
    centred, others = (y - gp.centre).numpy(), np.arange(1, len(x))
    refit = matrix[0, others] @ np.linalg.solve(matrix[np.ix_(others, others)], centred[others])
    np.testing.assert_allclose(gp.held_out()[0][0], centred[0] - refit, atol=1e-7)


def test_tuning_finds_the_noise_and_the_idle_input():
    rng = np.random.default_rng(1)
    x = torch.tensor(rng.uniform(-2, 2, (150, 2)))
    y = (2 * x[:, :1]).sin() + torch.tensor(rng.normal(0, 0.05, (150, 1)))
    gp = SharedKernelGP(Stationary(2, CPU))
    gp.tune(x, y, n_steps=60)
    gp.condition(x, y)
    assert np.sqrt(gp.nugget * float(gp.amplitudes)) == pytest.approx(0.05, rel=0.25)
    assert gp.kernel.module.lengthscale[0, 1] > 5 * gp.kernel.module.lengthscale[0, 0]


def test_near_copies_are_dropped_first(data):
    x, y, _ = data
    gp = SharedKernelGP(Stationary(2, CPU))
    gp.condition(torch.cat([x, x[:5] + 1e-6]), torch.cat([y, y[:5]]))
    kept = gp.most_informative(40)
    assert kept[5:40].all()
    assert (kept[:5] ^ kept[40:]).all()


@pytest.mark.parametrize(
    ("limits", "lengths"),
    [
        # Left free, the first length scale would be near 2, and the idle second one far longer.
        ((3.0, 4.0), [3.0, 4.0]),
        ((0.2, 0.5), [0.5, 0.5]),
        ((torch.tensor([3.0, 0.5]), torch.tensor([4.0, 6.0])), [3.0, 6.0]),
    ],
)
def test_tuning_keeps_to_constraints_without_a_transform(data, limits, lengths):
    x, y, _ = data
    inner = RBFKernel(
        ard_num_dims=2, lengthscale_constraint=constraints.Interval(*limits, transform=None)
    )
    gp = SharedKernelGP(Wrapped(ScaleKernel(inner), CPU))
    gp.tune(x, y[:, :1], n_steps=100)
    np.testing.assert_allclose(
        gp.kernel.module.base_kernel.lengthscale.detach()[0], lengths, rtol=1e-4
    )


def test_a_constraint_gives_one_optimum_with_and_without_a_transform(data):
    x, y, _ = data

    def tuned(constraint):
        prior = LogNormalPrior(0.0, 1.0)
        kernel = RBFKernel(lengthscale_prior=prior, lengthscale_constraint=constraint)
        return SharedKernelGP(Wrapped(kernel, CPU)).tune(x, y, n_steps=100)

    bare = tuned(constraints.Positive(transform=None))
    assert bare == pytest.approx(tuned(constraints.Positive()), abs=0.1)


class Fragile(RBFKernel):
    def forward(self, *inputs, **options):
        return super().forward(*inputs, **options) * (1 if self.lengthscale < 1 else torch.nan)


@pytest.mark.parametrize("kernel", [Fragile(), RBFKernel(lengthscale_prior=UniformPrior(0.1, 1.0))])
def test_tuning_steps_back_from_where_a_kernel_is_undefined(data, kernel):
    x, y, _ = data
    gp = SharedKernelGP(Wrapped(kernel, CPU))
    gp.tune(x, y)
    assert kernel.lengthscale < gp.kernel.module.lengthscale <= 1
    assert np.isfinite(gp.tune(x, y))


def tilted_sum(rough, dim=2):
    kernel = TiltedSum(dim, CPU)
    kernel.rough, values = rough, kernel.hyperparameters()[0]
    kernel.load(values + np.random.default_rng(0).normal(0, 0.5, len(values)))
    return kernel


@pytest.mark.parametrize("rough", [False, True])
def test_the_tilted_sum_equals_its_terms_from_scikit_learn(rough, data):
    x, _, new = data
    kernel, expected = tilted_sum(rough), 1.0
    profile = kernels.Matern(np.sqrt(5 / 3), nu=2.5) if rough else kernels.RationalQuadratic()
    log_sizes = kernel.hyperparameters()[0].reshape(3, -1)[:, 0]
    for log_size, rate, tilt in zip(log_sizes, kernel.rates, kernel.tilts, strict=True):
        sizes = np.outer(np.exp(log_size + new.numpy() @ tilt.numpy()), (log_size + x @ tilt).exp())
        expected = expected + sizes * profile((new * rate).numpy(), (x * rate).numpy())
    np.testing.assert_allclose(kernel(new, x), expected, rtol=1e-10)
    np.testing.assert_allclose(kernel.gram(x).matrix, kernel(x, x), rtol=1e-10)
    np.testing.assert_allclose(kernel.diagonal(x), kernel(x, x).diagonal(), rtol=1e-10)


@pytest.mark.parametrize("rough", [False, True])
def test_the_tilted_sums_gradient_equals_differences(rough, data):
    x, kernel = data[0], tilted_sum(rough)
    slope = torch.tensor(np.random.default_rng(1).standard_normal((40, 40)))
    slope, start = slope + slope.T, kernel.hyperparameters()[0].copy()
    gradient = kernel.gram(x).gradient(slope)

    def value(hyperparameters):
        kernel.load(hyperparameters)
        gram = kernel.gram(x)
        return float((gram.matrix * slope).sum()) + gram.penalty

    np.testing.assert_allclose(gradient, approx_fprime(start, value, 1e-7), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kernel", [tilted_sum(False), tilted_sum(True), Stationary(2, CPU)])
def test_slopes_of_mean_and_variance_equal_differences(kernel, data):
    x, y, new = data
    gp = SharedKernelGP(kernel, nugget=1e-3)
    gp.condition(x, y)
    mean, slopes, variance, rise = gp.linearised_with_variance(new)
    np.testing.assert_allclose(gp.linearised_at(new)[1], slopes, atol=1e-9)
    np.testing.assert_allclose(mean, gp.mean_at(new), atol=1e-9)
    np.testing.assert_allclose(variance[:, 0], gp.variance_at(new), atol=1e-9)
    for j, step in enumerate(1e-5 * torch.eye(2, dtype=torch.float64)):
        ahead, behind = gp.moments_at(new + step), gp.moments_at(new - step)
        np.testing.assert_allclose(slopes[:, j], (ahead[0] - behind[0]) / 2e-5, atol=1e-3)
        np.testing.assert_allclose(rise[:, j, 0], (ahead[1] - behind[1]) / 2e-5, atol=1e-4)


def test_a_sum_of_scaled_parts_is_learnt_far_better_than_by_one_stationary_kernel():
    rng, times = np.random.default_rng(0), torch.linspace(-2, 2, 12, dtype=torch.float64)

    def parts(x):
        return sum((1.5 * x[:, [j]]).exp() * (times - x[:, [j + 3]]).tanh() for j in range(3))

    x, new = (torch.tensor(rng.uniform(-1.5, 1.5, (n, 6))) for n in (100, 200))
    errors = []
    for kernel in (TiltedSum(6, CPU), Stationary(6, CPU, 4)):
        gp = SharedKernelGP(kernel)
        gp.tune(x, parts(x), n_steps=80)
        gp.condition(x, parts(x))
        errors.append(float((gp.mean_at(new) - parts(new)).norm()))
    assert errors[0] < errors[1] / 10
