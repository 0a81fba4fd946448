"""Error, coverage and cost of a calibrator over many seeds, with its parts switched off."""

from __future__ import annotations

import argparse
import dataclasses
import math
import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any
from unittest import mock

import numpy as np
import torch

import skbattery
from skbattery._core import acquisition

from . import problems
from .compare import hardware

_HEADER = (
    "case         rms  worst  <0.15  bar  covered  converged  worst  quantiles  sims  most  total"
    "  own s  sim s"
)
_LEGEND = """\
rms, worst: error of the log-evidence in nats; the second worst is among converged fits.
bar: median reported deviation. covered: truth within two deviations, its own error included.
quantiles: fits whose posterior quantiles are all within 0.1 in probability.
sims, own s, sim s: median simulations, and CPU seconds of the method and of the simulator."""


def _random_batch(
    covariance: Any, weights: Any, size: int, rng: Any, merit: Any
) -> tuple[Any, None]:
    return (weights.log() + torch.tensor(rng.gumbel(size=len(weights)))).topk(size).indices, None


def _greedy_batch(
    covariance: Any, weights: Any, size: int, rng: Any, merit: Any
) -> tuple[Any, None]:
    """One point after another, each removing the most variance under the measure."""
    everyone = torch.arange(len(weights))
    landmarks = torch.tensor(rng.choice(len(weights), 128, p=(weights / weights.sum()).numpy()))
    shared = covariance(everyone, everyone)
    chosen: list[int] = []
    for _ in range(size):
        variance = shared.diagonal().clamp(min=1e-14)
        gain = shared[:, landmarks].square().sum(1) / variance
        gain[chosen] = -1
        chosen.append(best := int(gain.argmax()))
        shared = shared - torch.outer(shared[best], shared[best]) / variance[best]
    return torch.tensor(chosen), None


_RIVALS = {"greedy": _greedy_batch, "random": _random_batch}


def fit_once(problem: Any, seed: int, direct: bool = False, **settings: Any) -> dict[str, float]:
    """Fit, and measure the result against the problem's truth."""
    simulating = 0.0

    def timed(X: np.ndarray, params: dict[str, float]) -> np.ndarray:
        nonlocal simulating
        start = time.process_time()
        output = problem.simulator(X, params)
        simulating += time.process_time() - start
        return output

    # The first simulation imports PyBaMM and builds the model.
    problem.simulator(problem.X, {name: one.median() for name, one in problem.prior.items()})
    kind = skbattery.DirectCalibrator if direct else skbattery.SoberCalibrator
    start = time.process_time()
    fit = kind(timed, problem.prior, problem.noise, random_state=seed, **settings)
    with warnings.catch_warnings(action="ignore"):
        fit.set_params(verbose=False).fit(problem.X, problem.y)
    own = time.process_time() - start - simulating
    truth, draws = problem.truth, fit.sample_posterior(8000, random_state=0)
    error = fit.log_evidence_ - truth["log_evidence"]
    gap = math.nan
    if "quantiles" in truth:
        quantiles = np.array([truth["quantiles"][name] for name in problem.prior])
        gap = np.abs((draws[:, :, None] < quantiles).mean(0) - truth["levels"]).max()
    return {
        "error": error,
        "std": fit.log_evidence_std_,
        "covered": abs(error) <= 2 * math.hypot(fit.log_evidence_std_, truth["log_evidence_std"]),
        "converged": fit.converged_,
        "quantiles": gap,
        "simulations": fit.n_evals_,
        "own": own,
        "simulating": simulating,
    }


def under_model_error(problem: Any) -> Any:
    """The same fit under ``ModelError``, with the direct route's answer as its truth."""
    noise = skbattery.noise.ModelError()
    fit = skbattery.DirectCalibrator(problem.simulator, problem.prior, noise, tol=0.02)
    with warnings.catch_warnings(action="ignore"):
        fit.set_params(random_state=0, verbose=False).fit(problem.X, problem.y)
    truth = problems.Truth(log_evidence=fit.log_evidence_, log_evidence_std=fit.log_evidence_std_)
    return dataclasses.replace(problem, noise=noise, truth=truth)


def _row(case: str, fits: Sequence[dict[str, float]]) -> str:
    of = {key: np.array([fit[key] for fit in fits]) for key in fits[0]}
    size, n = np.abs(of["error"]), len(fits)
    return (
        f"{case:<10} {np.sqrt(np.mean(size**2)):.3f} {size.max():6.3f} {(size < 0.15).sum():3}/{n} "
        f"{np.median(of['std']):.3f} {of['covered'].sum():4}/{n} {of['converged'].sum():7}/{n} "
        f"{size[of['converged']].max(initial=0):6.3f} {(of['quantiles'] < 0.1).sum():7}/{n} "
        f"{np.median(of['simulations']):5.0f} {of['simulations'].max():5} "
        f"{of['simulations'].sum():6} "
        f"{np.median(of['own']):6.1f} {np.median(of['simulating']):6.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=problems.names(), default=problems.names())
    parser.add_argument("--seeds", type=int, default=20, help="how many (default: 20)")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--max-evals", type=int, help="(default: the calibrator's)")
    parser.add_argument("--direct", action="store_true", help="fit with DirectCalibrator")
    parser.add_argument("--batches", choices=list(_RIVALS), help="in place of recombination")
    parser.add_argument("--no-symmetry", action="store_true", help="pass exchangeable=None")
    parser.add_argument("--model-error", action="store_true", help="in place of the case's noise")
    options = parser.parse_args()
    settings = {
        **({"max_evals": options.max_evals} if options.max_evals else {}),
        "direct": options.direct,
        "exchangeable": None if options.no_symmetry else "auto",
    }
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rival = _RIVALS.get(options.batches)
    print(hardware(), _HEADER, sep="\n")
    with mock.patch.object(acquisition, "select_batch", rival) if rival else nullcontext():
        for case in options.cases:
            try:
                problem = problems.load(case)
            except problems.MissingMeasurements:
                print(f"{case:<10} no data")
                continue
            problem = under_model_error(problem) if options.model_error else problem
            print(_row(case, [fit_once(problem, seed, **settings) for seed in seeds]), flush=True)
    print(_LEGEND)


if __name__ == "__main__":
    main()
