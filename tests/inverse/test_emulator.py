from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special

from skbattery._inverse.emulator import EmulatorTrainer, Predictor
from skbattery._inverse.held_back import tail_factors
from skbattery._inverse.posteriors.tails import log_tail_weights
from skbattery._statistics.tensors import CPU


@pytest.fixture(scope="module")
def emulator():
    """Smooth on the left, and rough on the right."""
    x = torch.tensor(np.random.default_rng(0).uniform(-2, 2, (120, 2)))
    y = torch.stack([3 * x[:, 0] + x[:, 1].sin(), x[:, 0].clamp(min=0) * (9 * x[:, 1]).sin()], 1)
    return EmulatorTrainer(2, CPU).fit(x, 10 * y, np.zeros(120), np.arange(120), None, True)


def test_leaving_a_run_out_equals_conditioning_without_it(emulator):
    whole, run = Predictor(emulator, CPU), torch.tensor([5])
    x = whole.inputs[5] + torch.tensor([[[0.0, 0.0], [0.1, -0.05]]])
    others = np.arange(120) != 5
    gram = whole.kernel(whole.inputs, whole.inputs).numpy() + np.diag(emulator.nuggets)
    centre = emulator.components.mean(axis=0)
    weights = np.linalg.solve(gram[others][:, others], emulator.components[others] - centre)
    expected = whole.kernel(x[0], whole.inputs).numpy()[:, others] @ weights + centre
    np.testing.assert_allclose(whole.mean(x, run)[0], expected, atol=1e-3)
    assert whole.errors(x, run)[0][0, :, 5].tolist() == [0, 0]


@pytest.mark.parametrize("without", [None, torch.tensor([5])])
def test_slopes_are_the_derivatives_of_the_mean(emulator, without):
    predictor = Predictor(replace(emulator, nuggets=emulator.nuggets + 1e-6), CPU)
    x, steps = predictor.inputs[None, 4:7] + 0.1, 1e-4 * torch.eye(2, dtype=torch.float64)
    differences = [predictor.mean(x + h, without) - predictor.mean(x - h, without) for h in steps]
    slopes = predictor.linearised(x, without)[1]
    np.testing.assert_allclose(slopes, torch.stack(differences, 2) / 2e-4, atol=1e-2)


def test_tails_widen_one_parameter_along_its_ridge():
    rng = np.random.default_rng(0)
    first = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    cloud = torch.tensor(np.c_[first, first**2, rng.standard_normal(20_000)])[None]
    even = torch.full_like(cloud[..., 0], 1 / 20_000)
    weights = (even * log_tail_weights(cloud, even, cloud, np.array([1.3, 1, 1])).exp())[0]
    assert float(weights.sum()) == pytest.approx(1)
    np.testing.assert_allclose((weights @ cloud[0, :, ::2].square()).sqrt(), [1.3, 1], rtol=0.03)


def test_only_a_clear_shortfall_widens_the_tails():
    scores = special.ndtri((np.arange(256) + 0.5) / 256)[:, None] * [0.8, 1.05, 1.2, 1.5]
    np.testing.assert_allclose(tail_factors(scores, 3.0), [1, 1, 1.2, 1.5], rtol=0.01)
    np.testing.assert_allclose(tail_factors(scores, 0.01), [1, 1, 1, 1.5], rtol=0.01)
