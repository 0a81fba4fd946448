import gpytorch
import numpy as np
import torch

from skbattery._inverse.kronecker import KroneckerTrainer, condition

NOISE = np.array([[0.04, -0.018], [-0.018, 0.01]])


def data(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (n, 2))
    clean = np.column_stack([np.sin(x[:, 0]) + x[:, 1], np.sin(x[:, 0]) * np.cos(x[:, 1])])
    return torch.tensor(x), torch.tensor(clean + rng.multivariate_normal([0, 0], NOISE, n))


def test_equals_the_dense_kronecker_product_of_gpytorchs_kernel():
    x, y = data(30)
    lengths, new = torch.tensor([1.5, 2.5], dtype=torch.float64), x[:1] + 0.3
    gp = condition(x, y, lengths, order=2)
    kernel = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2).double()
    kernel.lengthscale = lengths
    gram, cross = (kernel(a, x).to_dense().detach().numpy() for a in (x, new))
    tasks, noise = gp.mixed(gp.amplitudes).numpy(), gp.mixed(gp.noises).numpy()
    gain = np.kron(cross, tasks) @ np.linalg.inv(np.kron(gram, tasks) + np.kron(np.eye(30), noise))
    mean = gain @ (y - y.mean(0)).numpy().ravel() + y.mean(0).numpy()
    np.testing.assert_allclose(gp.mean(new)[0], mean, atol=1e-7)
    covariance = tasks - gain @ np.kron(cross, tasks).T
    np.testing.assert_allclose(gp.mixed(gp.variances(new))[0], covariance, atol=1e-7)


def test_learns_a_noise_matrix_that_is_not_proportional_to_the_signal():
    gp = KroneckerTrainer().fit(*data(400), final=True)
    np.testing.assert_allclose(gp.mixed(gp.noises), NOISE, rtol=0.25)


def test_held_out_errors_are_as_large_as_their_variances_say():
    errors, variances = KroneckerTrainer().fit(*data(400), final=True).held_out()
    np.testing.assert_allclose((errors.square() / variances).mean(0), 1, rtol=0.1)
    np.testing.assert_allclose(errors.var(0), np.diag(NOISE), rtol=0.3)
