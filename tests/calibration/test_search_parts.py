"""The evidence search's parts, each against a closed form or a constructed case."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import loguniform, norm

from skbattery._calibration.batches import Planner
from skbattery._calibration.candidate_modes import (
    find_candidate_modes,
    non_implausible_points,
    optimistic_coordinates,
    relevant_modes,
)
from skbattery._calibration.search import EvidenceSearch
from skbattery._calibration.survey import Sample, Surveyor
from skbattery._core import tuning
from skbattery._core.emulators.residual import ResidualEmulator
from skbattery._core.least_squares import gauss_newton, with_bounds, with_jacobian
from skbattery._core.sampling import Cloud
from skbattery._statistics.latent import LatentSpace
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.mixture import Mixture
from skbattery._statistics.noise_rules import split_into_series
from skbattery._statistics.prior import as_prior
from skbattery._statistics.tensors import CPU

# Under this prior, latent points are the parameters themselves.
SPACE = LatentSpace(as_prior({"a": norm(), "b": norm()}), CPU)
NOISE, OBSERVED = 0.02, np.array([1.0, 0.5])
MODES = np.array([[-0.7, 0.5], [1.3, 0.5]])


def likelihood():
    return ResidualLikelihood(split_into_series(NOISE, np.zeros((2, 1)), OBSERVED[:, None]))


def two_modes(z):
    """An emulator of ((a - 0.3)², b), trained at ``z``."""
    emulator = ResidualEmulator(SPACE, likelihood(), OBSERVED)
    emulator.add(z, [np.array([(a - 0.3) ** 2, b]) for a, b in z.tolist()])
    emulator.update()
    return emulator


@pytest.fixture(scope="module")
def informed():
    return two_modes(SPACE.design(128, np.random.default_rng(0)))


@pytest.fixture(scope="module")
def vague():
    return two_modes(SPACE.design(4, np.random.default_rng(0)))


def test_candidate_modes_have_the_true_places_masses_and_widths(informed):
    modes = find_candidate_modes(informed, None, np.random.default_rng(0))
    np.testing.assert_allclose(modes.laplace.means, MODES, atol=NOISE)
    # At each, the outputs' slopes are 2 and 1.
    np.testing.assert_allclose(modes.log_mass, norm.logpdf(MODES).sum(1) - np.log(2), atol=0.05)
    widths = modes.laplace.covariances.diagonal(0, 1, 2).sqrt()
    np.testing.assert_allclose(widths, [[NOISE / 2, NOISE]] * 2, rtol=0.05)
    assert not len(modes.unexplored(-np.inf, optimistic=True))


def test_an_unsure_candidate_needs_runs_and_could_hold_more_than_it_shows(vague):
    modes = find_candidate_modes(vague, None, np.random.default_rng(0))
    unexplored = modes.unexplored(modes.log_explored - 5, optimistic=True)
    assert len(unexplored) and (modes.error[unexplored] > 1).all()
    assert (modes.log_bound >= modes.log_mass).all()
    assert modes.promised_share(modes.log_explored) >= 1


def test_the_emulators_curvature_is_that_of_its_own_residuals():
    prior = {"R1": loguniform(0.1, 10), "t1": norm(), "R2": loguniform(0.2, 5), "t2": norm(0.5)}
    space = LatentSpace(as_prior(prior), CPU)
    space.share_inputs([((1, 0), (3, 2))])
    rng, emulator = np.random.default_rng(0), ResidualEmulator(space, likelihood(), OBSERVED)
    z = space.design(64, rng)
    R1, t1, R2, t2 = space.map.to_physical(z.numpy()).T
    emulator.add(z, list(np.column_stack([R1 * t1 + R2 * t2, R1 + R2]) / 100))
    emulator.update()
    z = space.sample(20, rng)
    numerical = with_bounds(
        space, z, gauss_newton(space, z, *with_jacobian(emulator.coordinates, z))
    )
    for own, expected in zip(emulator.linearise(z), numerical, strict=True):
        np.testing.assert_allclose(own, expected, rtol=0.01, atol=1e-3 * expected.abs().max())


def test_the_optimistic_bound_is_the_best_point_of_the_ellipse():
    rng = np.random.default_rng(0)
    centres, variances = rng.normal(0, 20, (200, 2)), rng.lognormal(1, 2, (200, 2))
    found = optimistic_coordinates(torch.tensor(centres), torch.tensor(variances)).norm(dim=1)
    radii = tuning.BOUND_DEVIATIONS + np.sqrt((variances / (1 + variances)).sum(1))
    angles = np.linspace(0, 2 * np.pi, 4000)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])

    def brute_force(radii):
        edge = centres[:, None] + (radii[:, None] * np.sqrt(variances))[:, None] * circle
        holds_zero = (centres**2 / variances).sum(1) < radii**2
        return np.where(holds_zero, 0, np.linalg.norm(edge, axis=2).min(1))

    # The bisection fixes the radius to within this factor.
    lowest, highest = brute_force(radii * np.exp(1 / 32)), brute_force(radii / np.exp(1 / 32))
    assert 0 < (highest == 0).sum() < 100
    assert (lowest <= found.numpy()).all() and (found.numpy() <= highest + 1e-3).all()


def test_non_implausible_points_lie_where_the_emulator_has_no_runs_and_none_fail():
    rng = np.random.default_rng(0)
    z = SPACE.design(64, rng)
    z = z[z[:, 0] > 0]
    emulator = ResidualEmulator(SPACE, likelihood(), OBSERVED)
    emulator.add(z, [np.array([2 * np.sin(3 * a), b]) for a, b in z.tolist()])
    emulator.update()
    points = non_implausible_points(emulator, rng)
    coordinates, variance = emulator.moments(points)
    assert (points[:, 0] < 0).any() and (torch.cdist(points, z).amin(1) > 0.2).all()
    allowed = 4 * (1 + tuning.ERROR_INFLATION**2 * variance).sqrt()
    assert ((coordinates - emulator.best_coordinates).abs() < allowed).all()
    emulator.failure_odds = lambda z: 2 + 0 * z[:, 0]
    assert not len(non_implausible_points(emulator, rng))


def test_a_sure_emulator_leaves_no_non_implausible_point(informed):
    assert not len(non_implausible_points(informed, np.random.default_rng(0)))


@pytest.fixture(scope="module")
def survey(informed):
    return Surveyor(informed, 0.01, np.random.default_rng(0)).survey(must_sample=True)


def plan(emulator, survey, size, refined):
    """A batch, with the trials that the planner reports for it."""
    rng, efforts = np.random.default_rng(0), []
    surveyor = Surveyor(emulator, 0.01, rng)
    surveyor.record_trials = efforts.append
    return Planner(emulator, surveyor, "uncertainty", rng).plan(survey, size, refined), efforts


@pytest.mark.parametrize(
    ("size", "refined", "n_modes", "n_offered", "parts"),
    [
        (32, False, 0, 0, (30, 0, 0, 2)),
        (32, False, 2, 3, (21, 6, 3, 2)),
        (32, False, 2, 40, (14, 6, 10, 2)),
        (32, True, 2, 40, (0, 6, 24, 2)),
        (8, False, 2, 40, (4, 3, 1, 0)),
    ],
)
def test_the_division_of_a_batch(informed, survey, size, refined, n_modes, n_offered, parts):
    offered = SPACE.sample(n_offered, np.random.default_rng(1))
    survey = replace(survey, unexplored=torch.arange(n_modes), non_implausible=offered)
    batch, efforts = plan(informed, survey, size, refined)
    refining, following, points, exploring = batch.split(parts)
    n_followed = min(n_modes, len(following) // 2)
    assert efforts == [n_followed + len(points)]
    assert torch.equal(following[:n_followed], survey.modes.laplace.means[:n_followed])
    assert torch.equal(points, offered[: len(points)])
    distance = torch.cdist(batch, SPACE.tensor(MODES)).amin(1)
    assert (distance[: len(refining) + len(following)] < 0.5).all()
    assert len(batch.unique(dim=0)) == size


def test_before_any_sample_a_batch_follows_the_best_mode_and_explores(informed, survey):
    survey = replace(survey, sample=None, unexplored=torch.arange(0))
    batch, efforts = plan(informed, survey, 32, refined=False)
    best = survey.modes.laplace.means[0]
    near = (batch - best).norm(dim=1) < 5 * NOISE
    assert torch.equal(batch[0], best) and efforts == []
    assert len(batch) == 32 and near[:28].all() and not near[28:].all()


def test_the_search_ends_after_trials_in_vain_and_counts_afresh_at_a_new_mode(monkeypatch):
    found = SPACE.tensor([[2.0, 2.0]])
    monkeypatch.setattr("skbattery._calibration.survey.non_implausible_points", lambda *_: found)
    rng = np.random.default_rng(0)
    emulator = ResidualEmulator(SPACE, likelihood(), OBSERVED)
    surveyor = Surveyor(emulator, 0.01, rng)

    def learn(z):
        emulator.add(z, [np.array([(a - 0.3) ** 2, b]) for a, b in z.tolist()])
        emulator.update()

    # At first only the mode at a = 1.3 is within reach.
    z = SPACE.design(128, rng)
    learn(z[z[:, 0] > 0.4])
    emulator.log_support = lambda z: SPACE.log_prior(z) - 1e3 * (z[:, 0] < 0.3)
    assert surveyor.survey(False).doubts == ("too little of the prior has been searched",)
    surveyor.record_trials(48)
    assert not surveyor.survey(False).searched
    surveyor.record_trials(2)
    ended = surveyor.survey(False)
    assert ended.doubts == () and ended.missing_nats == pytest.approx(np.log1p(1 / 52), rel=0.01)
    del emulator.log_support
    learn(z[z[:, 0] <= 0.4])
    assert not surveyor.survey(False).searched


def test_a_search_with_nothing_left_to_try_adds_nothing_to_the_error_bar(survey):
    assert survey.searched and survey.doubts == () and survey.missing_nats == 0
    exact = np.log(norm.pdf(MODES).prod(1).sum() / 2)
    cloud = survey.sample.cloud
    assert survey.sample.log_known == pytest.approx(exact, abs=4 * cloud.relative_error)


@pytest.mark.parametrize("edge", [-np.inf, 0.0, 1.0, np.inf])
def test_the_hidden_share_is_the_mass_beyond_the_emulators_edge(edge):
    z = SPACE.design(4096, np.random.default_rng(0))
    emulator = SimpleNamespace(
        best_coordinates=SPACE.tensor([0.0]),
        # Errors on either side of the noise.
        moments=lambda z: (0 * z[:, :1], 0.999 + 0.002 * (z[:, :1] > edge).double()),
        log_likelihood_of=lambda coordinates: -coordinates.square().sum(1) / 2,
        log_likelihood_slope=lambda coordinates: 1 + 0 * coordinates,
        failure_odds=lambda z: 0 * z[:, 0],
        overconfidence=lambda: 0.5,
        gp=SimpleNamespace(nugget=0.0, amplitudes=1.0),
    )
    sample = Sample.of(emulator, Cloud(z, SPACE.log_prior(z), 0 * z[:, 0]), SPACE.gaussian)
    assert sample.hidden_share == pytest.approx(norm.sf(edge), abs=0.002)
    # Half the square of a standard normal error has the variance 1/2.
    assert sample.mismatch == pytest.approx(np.sqrt(0.5 * 0.5), rel=0.002)


@pytest.mark.parametrize(
    ("forgiven", "true", "n_runs", "hidden"),
    [
        (2, 1, 0, 8 / 2004),  # Too little is hidden to spend runs on.
        (50, 1, 4, 4 / 2000),  # The emulator was right.
        (50, 0, 4, 0),  # The simulator fails there.
        (50, 90, 4, 360 / 2356),  # It had cut a ridge off, and the check must wait.
    ],
)
def test_runs_replace_what_a_few_hidden_draws_were_forgiven(forgiven, true, n_runs, hidden):
    """Of 2,000 even draws four are hidden. The first two arguments multiply their weights."""
    z, rng = SPACE.design(2000, np.random.default_rng(0)), np.random.default_rng(0)
    is_hidden, even = (torch.arange(2000) % 500 == 7).double(), 0 * z[:, 0]
    cloud = Cloud(z, even, even)
    sample = Sample(cloud, SPACE.gaussian, np.log(forgiven) * is_hidden, 2 * is_hidden, even, 0.1)
    unused = dict.fromkeys(["declared", "start", "acquisition", "kernel"])
    search = EvidenceSearch(
        SPACE, 16, rng, observed=OBSERVED, likelihood=likelihood(), tol=0.05, **unused
    )
    search._surveyor.integrate = lambda *_: sample
    search.emulator.log_posterior = SPACE.log_prior
    search.emulator.true_log_likelihood = lambda runs: SPACE.tensor([true] * len(runs)).log()
    steps, outputs, simulated = search._integrate(0.025, budget=100), None, []
    with pytest.raises(StopIteration) as ended:
        while True:
            simulated += steps.send(outputs).tolist()
            outputs = [OBSERVED] * len(simulated)
    assert sorted(simulated) == sorted(z[7::500][:n_runs].tolist())
    assert ended.value.value.hidden_share == pytest.approx(hidden, abs=1e-9)


@pytest.mark.parametrize(
    ("mismatch", "n_runs", "remaining", "due"),
    [
        (0.2, 50, 900, True),  # The first 32 nodes will do.
        (0.4, 200, 800, False),  # It would take 108, and refining is cheaper,
        (0.4, 400, 600, True),  # unless the runs are many already,
        (0.4, 200, 150, True),  # or this is the last chance.
        (1.1, 5000, 5000, False),  # No number of nodes would pass.
    ],
)
def test_a_check_is_due_when_it_is_cheaper_than_refining(survey, mismatch, n_runs, remaining, due):
    unused = dict.fromkeys(["declared", "start", "acquisition", "kernel"])
    rng = np.random.default_rng(0)
    search = EvidenceSearch(
        SPACE, 16, rng, observed=OBSERVED, likelihood=likelihood(), tol=0.05, **unused
    )
    search.emulator.n_runs, search.remaining = n_runs, remaining
    survey = replace(survey, sample=replace(survey.sample, mismatch=mismatch))
    assert search._is_check_due(survey, 32) == due
    assert not search._is_check_due(replace(survey, doubts=("a mode is open",)), 32)


def test_a_wave_may_find_no_relevant_mode():
    one = torch.ones(1, dtype=torch.float64)
    laplace = Mixture(one, one[None], one[None, None])
    assert len(relevant_modes(laplace, -100 * one, 0.0).weights) == 0
