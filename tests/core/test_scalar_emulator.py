import numpy as np
import pytest
import torch
from scipy import stats

from skbattery._core.emulators.input_warping import InputWarping
from skbattery._core.emulators.scalar import ScalarEmulator
from skbattery._core.emulators.scalar_model import Warp
from skbattery._likelihood_free.pseudo_likelihood import PseudoLikelihood
from skbattery._statistics.latent import LatentSpace
from skbattery._statistics.prior import as_prior
from skbattery._statistics.tensors import CPU

SPACE = LatentSpace(as_prior({"x": stats.norm()}), CPU)


def trained(function, n_runs, level):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, n_runs)
    emulator = ScalarEmulator(SPACE, None)
    emulator.add(SPACE.tensor(x[:, None]), list(function(x, rng)))
    for _ in range(2):
        emulator.update(level, rng)
    return emulator


@pytest.mark.parametrize("squared", [False, True])
def test_warp_has_its_slope_and_inverse(squared):
    warp = Warp(2.0, 0.3, squared)
    values = SPACE.tensor([1.0, 2.1, 5.0, 400.0]).requires_grad_()
    heights = warp(values)
    (slopes,) = torch.autograd.grad(heights.sum(), values)
    assert torch.allclose(warp.log_slope(values), slopes.log())
    assert [warp.inverse(height) for height in heights.tolist()] == pytest.approx(values.tolist())


def test_held_out_predictions_equal_dense_computation():
    emulator = trained(lambda x, rng: x**2 + rng.normal(0, 0.2, len(x)), 30, 0.5)
    gp, heights = emulator.model.gp, emulator.warp(emulator.values)
    matrix = gp.kernel.gram(emulator.features(emulator.z)).matrix + gp.nuggets.diag()
    weights = torch.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
    mean = gp.centre[0] + weights @ (heights[1:] - gp.centre[0])
    variance = gp.amplitudes[0] * (matrix[0, 0] - weights @ matrix[1:, 0])
    assert float(emulator.held_out[0][0]) == pytest.approx(float(mean), rel=1e-5)
    assert float(emulator.held_out[1][0] ** 2) == pytest.approx(float(variance), rel=1e-5)


def test_acceptance_follows_a_noise_that_varies_where_the_mean_does_not():
    emulator = trained(lambda x, rng: 20 + np.exp(x / 2) * rng.standard_normal(len(x)), 700, 19.0)
    x = np.array([-1.5, 0.0, 1.5])
    z = SPACE.tensor(x[:, None])
    noise = emulator.predict(z)[2].sqrt()
    assert float(noise[2] / noise[0]) == pytest.approx(np.exp(1.5), rel=0.25)
    found = PseudoLikelihood(emulator, 19.0).log_probability(z).exp()
    assert found.tolist() == pytest.approx(stats.norm.cdf(-np.exp(-x / 2)), abs=0.06)


def test_input_warping_magnifies_each_basin():
    def height(inputs):
        return (inputs.abs() - 1).abs()[:, 0]

    offsets = np.random.default_rng(0).normal(0, 1e-3, (40, 1))
    runs = SPACE.tensor(offsets + np.tile([[-1.0], [1.0]], (20, 1)))
    warping = InputWarping.on(runs[height(runs).argsort()], 40, 12, height, 1e-4)
    starts = SPACE.tensor([[-1.0], [0.0], [1.0]])
    left, between, right = (warping(starts + 1e-4) - warping(starts)).norm(dim=1)
    assert min(left, right) > 100 * between
