"""The check's correction of an emulator's integral, where the true likelihood's ratio is known."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from skbattery._core.emulators.residual import ResidualEmulator
from skbattery._core.quadrature import Check, without_guesswork
from skbattery._core.sampling import Cloud
from skbattery._statistics.latent import LatentSpace
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.noise_rules import split_into_series
from skbattery._statistics.prior import as_prior
from skbattery._statistics.tensors import CPU

# The parameters are observed as zero with unit noise, so the posterior is N(0, I / 2).
SPACE = LatentSpace(as_prior({"a": norm(), "b": norm()}), CPU)
LOG_EVIDENCE = 2 * norm.logpdf(0, scale=math.sqrt(2))


@pytest.fixture(scope="module")
def emulator():
    series = split_into_series(1.0, np.zeros((2, 1)), np.zeros((2, 1)))
    emulator = ResidualEmulator(SPACE, ResidualLikelihood(series), np.zeros(2))
    z = SPACE.design(32, np.random.default_rng(0))
    emulator.add(z, list(z.numpy()))
    emulator.update()
    return emulator


@pytest.fixture(scope="module")
def cloud(emulator):
    rng = np.random.default_rng(1)
    z = SPACE.design(16384, rng)  # In this order, plain systematic resampling would alias.
    log_target = emulator.log_posterior(z)
    return Cloud(z, log_target, log_target - SPACE.log_prior(z))


def check_of(emulator, cloud, rng, *sizes):
    check = Check(emulator, cloud, emulator.log_likelihood_std(cloud.z), rng)
    for size in sizes:
        check.extend(size)
    return check


@pytest.fixture(scope="module")
def checks(emulator, cloud):
    rng = np.random.default_rng(2)
    return [check_of(emulator, cloud, rng, 32) for _ in range(30)]


def conclude(emulator, check, log_ratio):
    return check.conclude(emulator.log_likelihood_of(emulator.coordinates(check.z)) + log_ratio)


@pytest.mark.parametrize("offset", [0.0, 0.3, -1.0, -10.0])
def test_a_constant_ratio_is_corrected_exactly(emulator, cloud, checks, offset):
    verdict = conclude(emulator, checks[0], offset)
    assert cloud.log_integral == pytest.approx(LOG_EVIDENCE, abs=0.01)
    assert verdict.log_evidence == pytest.approx(cloud.log_integral + offset, abs=1e-9)
    assert verdict.mismatch == pytest.approx(abs(offset), abs=1e-9)
    assert verdict.std == pytest.approx(0, abs=1e-9)
    assert not verdict.heavy_tailed


@pytest.mark.parametrize(
    ("log_ratio", "mean_ratio"),
    [
        (lambda z: 0.5 * z[:, 0], math.exp(0.5**2 / 4)),
        # This falls where the nodes are tilted to, so the weights must undo the tilt.
        (lambda z: -0.25 * z.square().sum(1), 1 / 1.25),
        (lambda z: (z[:, 0] < 0.5).double().log(), norm.cdf(0.5 * math.sqrt(2))),
    ],
    ids=["shifted", "narrower", "failing"],
)
def test_a_varying_ratio_is_corrected_within_the_error_bar(
    emulator, cloud, checks, log_ratio, mean_ratio
):
    verdicts = [conclude(emulator, check, log_ratio(check.z)) for check in checks]
    ratios = np.exp([verdict.log_evidence - cloud.log_integral for verdict in verdicts])
    assert abs(ratios.mean() - mean_ratio) < 4 * ratios.std() / math.sqrt(len(checks))
    errors = np.log(ratios / mean_ratio) / [verdict.std for verdict in verdicts]
    assert np.sqrt(np.mean(errors**2)) < 1.5


def test_further_nodes_count_like_the_first(emulator, cloud):
    rng = np.random.default_rng(3)
    few, many = check_of(emulator, cloud, rng, 32), check_of(emulator, cloud, rng, 32, 256)
    assert len(many.z) == 288
    first, second = (conclude(emulator, check, 0.5 * check.z[:, 0]) for check in (few, many))
    assert second.std == pytest.approx(first.std / 3, rel=0.4)
    assert second.log_evidence == pytest.approx(cloud.log_integral + 0.5**2 / 4, abs=3 * second.std)


@pytest.mark.parametrize("stray", [-50.0, 1.3, 5.0])
def test_a_stray_node_matters_only_if_the_emulator_underrates_it(emulator, cloud, checks, stray):
    check = checks[0]
    log_ratio = torch.zeros_like(check.z[:, 0])
    node = check._weights.argsort()[len(check.z) // 2]
    log_ratio[node], share = stray, float(check._weights[node] / check._weights.sum())
    verdict = conclude(emulator, check, log_ratio)
    expected = cloud.log_integral + math.log1p(share * math.expm1(stray))
    assert verdict.log_evidence == pytest.approx(expected)
    assert verdict.mismatch == pytest.approx(math.sqrt(share) * abs(max(stray, -3)))
    assert verdict.heavy_tailed == (stray > 0)


@pytest.mark.parametrize("size", [0, 1, 8])
def test_without_a_successful_node_the_error_is_infinite(emulator, cloud, size):
    check = check_of(emulator, cloud, np.random.default_rng(0), size)
    assert len(check.z) == size
    verdict = check.conclude(torch.full_like(check.z[:, 0], -math.inf))
    assert (verdict.log_evidence, verdict.std) == (cloud.log_integral, math.inf)


@pytest.mark.parametrize(("edge", "dropped"), [(1.0, True), (-1.0, False)])
def test_guesswork_is_dropped_unless_it_is_most_of_the_posterior(cloud, edge, dropped):
    kept, share = without_guesswork(cloud, 10.0 * (cloud.z[:, 0] > edge))
    assert share == pytest.approx(norm.sf(edge * math.sqrt(2)), abs=0.005)
    assert kept.log_integral == pytest.approx(cloud.log_integral + dropped * math.log1p(-share))
