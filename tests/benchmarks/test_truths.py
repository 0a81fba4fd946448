import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from benchmarks import problems, random_problems, truths

QUICK = truths.Effort(starts=20, walkers=32, steps=150, components=1, draws=10_000)
QUICK_RIDGE = truths.RidgeEffort(runs_per_round=60, draws=50_000, true_runs=1000)


def linear_closed_form(problem):
    """The log-evidence and the marginal posteriors under standard normal priors."""
    design = np.vander(problem.X[:, 0], 4, increasing=True)
    marginal = design @ design.T + problem.noise**2 * np.eye(len(design))
    covariance = np.linalg.inv(np.eye(4) + design.T @ design / problem.noise**2)
    mean = covariance @ design.T @ problem.y / problem.noise**2
    marginals = stats.norm(mean[:, None], np.sqrt(np.diag(covariance))[:, None])
    return stats.multivariate_normal(cov=marginal).logpdf(problem.y), marginals


@pytest.mark.parametrize("source", ["stored", "vectorized", "one by one"])
def test_linear_truth_equals_the_closed_form(source):
    problem = problems.load("linear")
    truth = problem.truth
    if source != "stored":
        blind = dataclasses.replace(problem, truth=None, vectorized=source == "vectorized")
        truth = truths.establish(blind, QUICK)
    log_evidence, marginals = linear_closed_form(problem)
    assert truth.log_evidence_std < 0.02
    assert truth.log_evidence == pytest.approx(log_evidence, abs=4 * truth.log_evidence_std)
    levels = marginals.cdf(list(truth.quantiles.values()))
    assert_allclose(levels, np.tile(truth.levels, (4, 1)), atol=0.02)


def test_unequal_modes_are_summed_as_by_quadrature():
    prior = stats.norm(0.3, 1)
    problem = dataclasses.replace(
        problems.load("linear"),
        simulator=lambda X, params: params["a"] ** 2 * X[:, 0],
        prior={"a": prior, "unused": stats.uniform(0, 1)},
        X=np.ones((1, 1)),
        y=np.ones(1),
        noise=0.05,
    )
    masses = [
        integrate.quad(lambda a: prior.pdf(a) * stats.norm.pdf(1, a**2, 0.05), *ends)[0]
        for ends in [(0.5, 1.5), (-1.5, -0.5)]
    ]
    truth = truths.establish(problem, QUICK)
    assert truth.log_evidence == pytest.approx(np.log(sum(masses)), abs=4 * truth.log_evidence_std)
    assert_allclose(truth.mode_shares, np.divide(masses, sum(masses)), atol=0.02)


@pytest.mark.parametrize("name", ["knee1", "rc1", "rc2", "rc2_uneven", "zarc2", "ica15", "rest3"])
def test_stored_truth_belongs_to_the_problem_as_loaded(name):
    try:
        problem = problems.load(name)
    except problems.MissingMeasurements as error:
        pytest.skip(str(error))
    truth = truths.establish(problem, QUICK, seed=1)
    std = np.hypot(truth.log_evidence_std, problem.truth.log_evidence_std)
    assert std < 0.05
    assert truth.log_evidence == pytest.approx(problem.truth.log_evidence, abs=4 * std)


@pytest.mark.parametrize("name", ["linear", "relaxation"])
def test_draws_along_a_ridge_give_the_truth(name):
    problem = problems.load(name)
    truth = truths.establish(problem, QUICK_RIDGE)
    assert truth.effective_draws > 1000
    # Even weights must not pass for an exact answer: the draws were picked from random ones.
    assert truth.log_evidence_std > 0.9 * truth.effective_draws**-0.5
    assert truth.log_evidence == pytest.approx(
        problem.truth.log_evidence, abs=4 * truth.log_evidence_std
    )


def test_the_true_simulator_corrects_a_rough_one_along_a_ridge():
    problem = problems.load("linear")

    def simulator(X, params, tolerance=0.0):
        # A rough run is off by 0.7 posterior deviations of the curve's level.
        return problem.simulator(X, params) + bool(tolerance) * 0.7 * problem.noise / len(X) ** 0.5

    truth = truths.establish(dataclasses.replace(problem, simulator=simulator), QUICK_RIDGE)
    log_evidence, marginals = linear_closed_form(problem)
    assert truth.effective_draws > 1000
    assert truth.log_evidence == pytest.approx(log_evidence, abs=4 * truth.log_evidence_std)
    levels = marginals.cdf(list(truth.quantiles.values()))
    assert_allclose(levels, np.tile(truth.levels, (4, 1)), atol=2 * truth.effective_draws**-0.5)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_problems_evidence_equals_a_sum_over_a_plain_grid(seed):
    problem = random_problems.generate(seed, max_params=2)
    knots = np.linspace(-5, 5, 2501)
    squares = []
    for first in np.array_split(knots, 100):
        z = np.stack(np.meshgrid(first, knots, indexing="ij"), axis=-1).reshape(-1, 2)
        u = problem.coordinates.to_normal(problem.coordinates.from_normal(z)) @ problem.rotation
        heights = [h for one in problem.blocks for h in one.heights(u.T[list(one.columns)])]
        misfit = np.square(np.transpose(heights) - problem.curves @ problem.y).sum(1)
        squares.append(np.column_stack([misfit, np.square(z).sum(1)])[misfit < 0.05])
    misfit, radius = np.vstack(squares).T
    misfit += problem.y @ problem.y - np.sum((problem.curves @ problem.y) ** 2)
    same = dataclasses.replace(problems.load("linear"), y=problem.y, noise=problem.noise)
    terms = same.log_likelihood_of(misfit) - radius / 2
    expected = special.logsumexp(terms, b=(knots[1] - knots[0]) ** 2 / (2 * np.pi))
    assert problem.log_evidence() == pytest.approx(expected, abs=0.002)


def test_refits_reach_the_far_end_of_a_ridge():
    problem = problems.load("relaxation")
    # Refits do not make up for short chains, so these have their full length.
    effort = truths.VECTORIZED._replace(starts=20, draws=100_000)
    truth = truths.establish(problem, effort)
    assert truth.effective_draws > 50_000
    assert truth.log_evidence == pytest.approx(problem.truth.log_evidence, abs=0.02)
