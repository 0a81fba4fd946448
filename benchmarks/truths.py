"""Establish a problem's log-evidence and posterior by brute force on the true model.

Nothing of skbattery's inference is used. In coordinates in which the prior is standard normal,
least squares from many starts finds the modes, an ensemble MCMC explores each, and importance
sampling from a Student-t mixture fitted to the chains gives the answer; while the weights are
uneven, the mixture is refitted to the weighted draws. It is all done twice, with independent random
numbers.

A slow simulator with more than ten parameters, as in ``spme20``, gets its draws from
``benchmarks.ridge_truths`` instead. They too are weighted with the true model, but the two runs
share one proposal: to check that as well, change the seed.

The branching ridges of ``rc3`` are beyond it: it says so, and stores nothing.

On any long ridge, too little effort can come out low by more than the error that it reports.
"""

from __future__ import annotations

import argparse
import dataclasses
import inspect
import json
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

from . import problems
from .ridge_truths import RidgeEffort, RidgeSampler

LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]

_NEGLIGIBLE = 20.0  # nats below the highest peak
_SCALE_REFITS = 3
_DEGREES_OF_FREEDOM = 8
_GOOD_EFFICIENCY = 0.5  # effective draws per draw
_WIDE_SHARE, _WIDE_FACTOR = 0.05, 3.0  # copies of the components that guard the tails


class Effort(NamedTuple):
    """The size of one run. Walkers, steps and mixture components are per mode."""

    starts: int
    walkers: int
    steps: int
    components: int
    draws: int
    refits: int = 0


VECTORIZED = Effort(starts=200, walkers=64, steps=2000, components=6, draws=400_000, refits=4)
ONE_BY_ONE = Effort(starts=8, walkers=20, steps=40, components=1, draws=2500)
ALONG_A_RIDGE = RidgeEffort(runs_per_round=220, draws=500_000, true_runs=1100)


class _Posterior:
    """The unnormalised posterior, on points of shape (n_points, n_params)."""

    def __init__(self, problem: problems.Problem) -> None:
        self.problem, self.coordinates = problem, problems.Coordinates(problem.prior)
        self.n_params = len(problem.prior)
        # It only guides the search for modes, which sets it if the noise is unknown.
        self.scale = problem.noise if problem.knows_noise else problem.noise.median()

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """Scaled misfits, and then the points themselves as the prior's share."""
        problem, values = self.problem, self.coordinates.from_normal(points)

        def simulate(columns: np.ndarray) -> np.ndarray:
            return problem.simulator(problem.X, dict(zip(problem.prior, columns, strict=True)))

        if problem.vectorized:
            outputs = simulate(values.T[:, :, None])
        else:
            outputs = np.array([simulate(row) for row in values])
        misfits = (outputs - problem.y).reshape(len(points), -1) / self.scale
        return np.hstack([misfits, points])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        blocks = (points[i : i + 2000] for i in range(0, len(points), 2000))
        misfits = (self.residuals(block)[:, : -self.n_params] for block in blocks)
        squares = np.concatenate([np.square(self.scale * misfit).sum(1) for misfit in misfits])
        if np.isnan(squares).any():
            raise ValueError("The simulator returned NaN: narrow the problem's prior.")
        return self.problem.log_likelihood_of(squares) + stats.norm.logpdf(points).sum(1)


class _Mode(NamedTuple):
    center: np.ndarray
    precision: np.ndarray

    def distance(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.center
        return np.sqrt((offsets @ self.precision * offsets).sum(-1))


def _find_modes(posterior: _Posterior, starts: int, rng: np.random.Generator) -> list[_Mode]:
    step = 1e-4  # well above the noise of a differential equation solver
    stencil = step * np.eye(posterior.n_params + 1, posterior.n_params, k=-1)

    def jacobian(point: np.ndarray) -> np.ndarray:
        residuals = posterior.residuals(point + stencil)
        return (residuals[1:] - residuals[0]).T / step

    def residuals(point: np.ndarray) -> np.ndarray:
        return posterior.residuals(point[None])[0]

    points = rng.standard_normal((starts, posterior.n_params))
    for _ in range(1 if posterior.problem.knows_noise else _SCALE_REFITS):
        fits = [optimize.least_squares(residuals, start, jacobian, ftol=1e-6) for start in points]
        fits.sort(key=lambda fit: fit.cost)
        points = [fit.x for fit in fits]
        if not posterior.problem.knows_noise:
            posterior.scale *= np.sqrt(np.mean(fits[0].fun[: -posterior.n_params] ** 2))
    modes: list[_Mode] = []
    for fit in fits:
        if fit.cost < fits[0].cost + _NEGLIGIBLE and all(m.distance(fit.x) > 2 for m in modes):
            modes.append(_Mode(fit.x, fit.jac.T @ fit.jac))
    return modes


def _explore(
    posterior: _Posterior, mode: _Mode, effort: Effort, rng: np.random.Generator
) -> np.ndarray:
    """Differential-evolution Metropolis, in which each half of the walkers moves the other."""
    walkers = rng.multivariate_normal(mode.center, np.linalg.inv(mode.precision), effort.walkers)
    log_density = posterior.log_density(walkers)
    halves = np.array_split(np.arange(effort.walkers), 2)
    chain = []
    for _ in range(effort.steps):
        for moving, resting in (halves, halves[::-1]):
            first, second = walkers[rng.choice(resting, (2, len(moving)))]
            length = rng.uniform(0.1, 2.4, (len(moving), 1)) / np.sqrt(posterior.n_params)
            proposed = walkers[moving] + length * (first - second)
            proposed_log_density = posterior.log_density(proposed)
            accept = proposed_log_density - log_density[moving] > -rng.exponential(size=len(moving))
            walkers[moving[accept]] = proposed[accept]
            log_density[moving[accept]] = proposed_log_density[accept]
        chain.append(walkers.copy())
    return np.concatenate(chain[effort.steps // 4 :: max(1, effort.steps // 200)])


def _fit_proposal(
    chains: list[np.ndarray], components: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[Any]]:
    """Shares and members of a heavy-tailed mixture that gives each chain the same weight."""
    shares, members = [], []
    for chain in chains:
        center, scale = chain.mean(0), chain.std(0)
        mixture = GaussianMixture(components, max_iter=500, random_state=rng.integers(2**31))
        mixture.fit((chain - center) / scale)
        for weight, mean, covariance in zip(
            mixture.weights_, mixture.means_, mixture.covariances_, strict=True
        ):
            covariance = covariance * np.outer(scale, scale)
            # A component on a few repeated draws would otherwise be singular.
            covariance += 1e-9 * np.trace(covariance) * np.eye(len(scale))
            for share, factor in ((1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, _WIDE_FACTOR)):
                shape = factor**2 * covariance
                shares.append(weight * share / len(chains))
                members.append(
                    stats.multivariate_t(center + scale * mean, shape, df=_DEGREES_OF_FREEDOM)
                )
    return np.array(shares), members


def _importance_sample(
    posterior: _Posterior, proposal: tuple[np.ndarray, list[Any]], n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the log of weights whose mean is the evidence."""
    shares, members = proposal
    counts = rng.multinomial(n, shares)
    points = np.vstack(
        [member.rvs(k, random_state=rng) for member, k in zip(members, counts, strict=True) if k]
    )
    log_proposal = np.full(n, -np.inf)
    for share, member in zip(shares, members, strict=True):
        log_proposal = np.logaddexp(log_proposal, np.log(share) + member.logpdf(points))
    return points, posterior.log_density(points) - log_proposal


def _runs_along_ridge(
    posterior: _Posterior, effort: RidgeEffort, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, list[_Mode]]]:
    problem, n_params = posterior.problem, posterior.n_params
    if "tolerance" in inspect.signature(problem.simulator).parameters:
        problem = dataclasses.replace(problem, simulator=partial(problem.simulator, tolerance=1e-5))
    rough = _Posterior(problem)
    sampler = RidgeSampler(
        lambda levels: rough.residuals(special.ndtri(levels))[:, :-n_params], n_params, effort, rng
    )
    for _ in range(2):
        levels, log_weights = sampler.sample()
        points, picked = special.ndtri(levels), np.isfinite(log_weights)
        log_prior = stats.norm.logpdf(points[picked]).sum(1)
        log_weights[picked] += posterior.log_density(points[picked]) - log_prior
        yield points, log_weights, [_Mode(points[0], np.eye(n_params))]


def _run(
    posterior: _Posterior, effort: Effort, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, list[_Mode]]:
    modes = _find_modes(posterior, effort.starts, rng)
    chains = [_explore(posterior, mode, effort, rng) for mode in modes]
    proposal = _fit_proposal(chains, effort.components, rng)
    points, log_weights = _importance_sample(posterior, proposal, effort.draws, rng)
    for _ in range(effort.refits):
        weights = special.softmax(log_weights)
        if 1 / (weights @ weights) > _GOOD_EFFICIENCY * effort.draws:
            break
        # Chains under-visit the far ends of ridges, which is where the large weights lie.
        weights = np.minimum(weights, effort.draws**-0.5)
        resampled = rng.choice(points, effort.draws // 20, p=weights / weights.sum())
        proposal = _fit_proposal([resampled], effort.components * len(modes), rng)
        points, log_weights = _importance_sample(posterior, proposal, effort.draws, rng)
    return points, log_weights, modes


def establish(
    problem: problems.Problem, effort: Effort | RidgeEffort | None = None, seed: int = 0
) -> problems.Truth:
    """Compute a problem's truth, without reading the stored one.

    Returns
    -------
    Truth
        Its standard error is the sampling error or half the gap between the two ``runs``,
        whichever is larger. ``mode_shares`` gives each draw to the nearest mode, which means
        something only where modes are well apart.
    """
    slow = ONE_BY_ONE if len(problem.prior) <= 10 else ALONG_A_RIDGE
    effort = effort or (VECTORIZED if problem.vectorized else slow)
    posterior, rng = _Posterior(problem), np.random.default_rng(seed)
    if isinstance(effort, RidgeEffort):
        runs = list(_runs_along_ridge(posterior, effort, rng))
    else:
        runs = [_run(posterior, effort, child) for child in rng.spawn(2)]
    points_by_run, log_weights_by_run, modes_by_run = zip(*runs, strict=True)
    estimates = special.logsumexp(log_weights_by_run, axis=1) - np.log(effort.draws)
    points = np.vstack(points_by_run)
    weights = special.softmax(np.concatenate(log_weights_by_run))
    sampling_error = np.sqrt(len(weights)) * weights.std()
    values = posterior.coordinates.from_normal(points)
    nearest = np.argmin([mode.distance(points) for mode in max(modes_by_run, key=len)], axis=0)
    return problems.Truth(
        log_evidence=round(float(special.logsumexp(estimates, b=0.5)), 4),
        log_evidence_std=round(float(max(sampling_error, np.ptp(estimates) / 2)), 4),
        runs=estimates.round(4).tolist(),
        effective_draws=round(1 / float(weights @ weights)),
        mode_shares=sorted(np.bincount(nearest, weights).round(3).tolist(), reverse=True),
        levels=LEVELS,
        quantiles={
            name: np.quantile(column, LEVELS, weights=weights, method="inverted_cdf").tolist()
            for name, column in zip(problem.prior, values.T, strict=True)
        },
    )


def _store(name: str, truth: problems.Truth) -> None:
    path = problems.CASES / f"{name}.json"
    case = json.loads(path.read_text(encoding="utf-8")) | {"truth": truth}
    entries = (f' "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in case.items())
    path.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


def main(argv: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.truths", description=__doc__)
    parser.add_argument("name", choices=problems.names())
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help="replace the stored truth")
    options = parser.parse_args(argv)
    try:
        problem = problems.load(options.name)
    except problems.MissingMeasurements as error:
        parser.error(str(error))
    truth = establish(problem, seed=options.seed)
    for label, answer in (("stored", problem.truth), ("computed", truth)):
        summary = {key: answer[key] for key in answer if key not in ("levels", "quantiles")}
        print(f"{options.name}, {label}: {summary}")
    if truth.effective_draws < 1000:
        parser.exit(1, "Too few effective draws to trust this value or its error: raise Effort.\n")
    if options.write:
        _store(options.name, truth)


if __name__ == "__main__":
    main()
