"""How each method is asked for a log-evidence, at its default settings where it has them.

Some of these change process-wide state, so ``benchmarks.compare`` gives each run a process.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .problems import Coordinates, Problem

# Called by each method once its imports are done, which are not part of its time.
StartClock = Callable[[], None]


class Estimate(NamedTuple):
    """What a method reports, in nats; None where it reports no such thing."""

    log_evidence: float
    log_evidence_std: float | None = None
    converged: bool | None = None


def _log_likelihood(problem: Problem) -> Callable[[np.ndarray], float]:
    """The log-likelihood of a vector in physical units."""
    return lambda row: problem.log_likelihood(dict(zip(problem.prior, row.tolist(), strict=True)))


def run_skbattery(problem: Problem, seed: int, start_clock: StartClock) -> Estimate:
    """``SoberCalibrator`` with a budget of 2,000 simulations."""
    from skbattery import SoberCalibrator

    start_clock()
    fit = SoberCalibrator(
        problem.simulator, problem.prior, noise=problem.noise, max_evals=2000, random_state=seed
    ).fit(problem.X, problem.y)
    return Estimate(float(fit.log_evidence_), float(fit.log_evidence_std_), bool(fit.converged_))


def run_direct(problem: Problem, seed: int, start_clock: StartClock) -> Estimate:
    """``DirectCalibrator``, which simulates in arrays where the problem allows."""
    from skbattery import DirectCalibrator

    start_clock()
    fit = DirectCalibrator(problem.simulator, problem.prior, problem.noise, random_state=seed)
    fit.fit(problem.X, problem.y)
    return Estimate(float(fit.log_evidence_), float(fit.log_evidence_std_), bool(fit.converged_))


def run_dynesty(problem: Problem, seed: int, start_clock: StartClock) -> Estimate:
    """Static nested sampling."""
    from dynesty import NestedSampler

    start_clock()
    sampler = NestedSampler(
        _log_likelihood(problem),
        Coordinates(problem.prior).from_uniform,
        len(problem.prior),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return Estimate(float(sampler.results.logz[-1]), float(sampler.results.logzerr[-1]))


def run_nautilus(problem: Problem, seed: int, start_clock: StartClock) -> Estimate:
    """Importance nested sampling; the error bar is that of its effective sample size."""
    from nautilus import Sampler

    start_clock()
    sampler = Sampler(
        Coordinates(problem.prior).from_uniform,
        _log_likelihood(problem),
        n_dim=len(problem.prior),
        seed=seed,
    )
    finished = sampler.run()
    return Estimate(float(sampler.log_z), float(sampler.n_eff**-0.5), bool(finished))


def run_pyvbmc(problem: Problem, seed: int, start_clock: StartClock) -> Estimate:
    """The evidence lower bound, in coordinates in which the prior is standard normal."""
    from pyvbmc import VBMC

    start_clock()
    coordinates, log_likelihood = Coordinates(problem.prior), _log_likelihood(problem)
    ones = np.ones((1, len(problem.prior)))

    def log_joint(point: np.ndarray) -> float:
        point = np.ravel(point)
        log_prior = -0.5 * float(point @ point + point.size * np.log(2 * np.pi))
        return log_likelihood(coordinates.from_normal(point)) + log_prior

    # A start at the centre would lie on the mirror plane of the symmetric circuits.
    start = np.random.default_rng(seed).uniform(-0.5, 0.5, ones.shape)
    bounds = (-np.inf * ones, np.inf * ones, -ones, ones)  # hard, then plausible
    _, results = VBMC(log_joint, start, *bounds, options={"display": "off"}, seed=seed).optimize()
    return Estimate(
        float(results["elbo"]), float(results["elbo_sd"]), bool(results["success_flag"])
    )


def run_sober_bo(problem: Problem, seed: int, start_clock: StartClock) -> Estimate:
    """SOBER for 128 + 4 x 64 simulations, then BASQ, given the true log-likelihood.

    It has no default budget, and its variance lacks the evidence's scale, so gives no error bar.
    """
    vars(np).setdefault("Inf", np.inf)  # removed in NumPy 2, and needed for the import
    import torch
    from sober import SoberWrapper, setting_parameters

    start_clock()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(seed)
    setting_parameters(device=torch.device("cpu"), dtype=torch.float64)
    coordinates = Coordinates(problem.prior)
    ones = torch.ones(len(problem.prior))
    if coordinates.is_normal.any():
        to_physical = coordinates.from_normal
        # Its unbounded Gaussian raises an error. This one must end at four standard deviations,
        # which loses under 0.0001 nat per parameter.
        bounds = torch.stack([-4 * ones, 4 * ones])
        prior = {"prior": "TruncatedGaussian", "mean": 0 * ones, "covariance": ones.diag()}
    else:
        to_physical = coordinates.from_uniform
        bounds = torch.stack([0 * ones, ones])
        prior = {"prior": "Uniform"}

    def evaluate(batch: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        rows = [dict(zip(problem.prior, row, strict=True)) for row in to_physical(batch.numpy())]
        squares = np.array(
            [np.sum((problem.simulator(problem.X, p) - problem.y) ** 2) for p in rows]
        )
        scale = problem.noise if problem.knows_noise else 1.0
        # Its default objective: minus the logarithm of the distance from the data.
        objective = -0.5 * np.log(squares / scale**2)
        return torch.tensor(objective), torch.tensor(problem.log_likelihood_of(squares))

    wrapper = SoberWrapper(
        custom_objective_and_loglikelihood=evaluate,
        model_initial_samples=128,
        parallelization=False,
        bounds=bounds,
        **prior,
    )
    wrapper.run_SOBER(sober_iterations=4, model_samples_per_iteration=64, verbose=False)
    *_, log_evidence, _ = wrapper.run_BASQ(integration_nodes=128, verbose=False)
    return Estimate(float(log_evidence))


class Method(NamedTuple):
    """A method's name on PyPI, and the function that runs it."""

    distribution: str
    run: Callable[[Problem, int, StartClock], Estimate]


METHODS = {
    "skbattery": Method("skbattery", run_skbattery),
    "direct": Method("skbattery", run_direct),
    "dynesty": Method("dynesty", run_dynesty),
    "nautilus": Method("nautilus-sampler", run_nautilus),
    "pyvbmc": Method("pyvbmc", run_pyvbmc),
    "sober-bo": Method("sober-bo", run_sober_bo),
}
