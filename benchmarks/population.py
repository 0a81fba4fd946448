"""Populations of like cells: coverage of the spread, the life of real cells, and the cost.

Run ``python -m benchmarks.population``.
"""

from __future__ import annotations

import argparse
import pickle
import resource
import time
import warnings

import numpy as np
from scipy.stats import loguniform

from skbattery import DirectCalibrator, PopulationCalibrator, noise
from skbattery._population.inference import infer_population
from skbattery._statistics.tensors import CPU

from .real_curves import fade, full_fits

TIMES = np.linspace(0, 10, 20)[:, None]
PRIOR = {"size": loguniform(0.1, 10), "tau": loguniform(0.3, 30)}
ENDS = [0.05, 0.95]


def decay(X, params):
    return params["size"] * np.exp(-X[:, 0] / params["tau"])


def synthetic(n_cells: int, spread: np.ndarray, bump: float, rng: np.random.Generator):
    """Decays with 0.02 of noise, and a smooth error of the size ``bump`` that all share."""
    correlation = rng.uniform(-0.7, 0.7)
    covariance = np.outer(spread, spread) * [[1, correlation], [correlation, 1]]
    size, tau = np.exp(rng.multivariate_normal(np.log([1, 3]), covariance, n_cells)).T[..., None]
    shared = bump * np.sin(rng.uniform(0.5, 1.5) * TIMES[:, 0] + rng.uniform(0, 7))
    y = decay(TIMES, {"size": size, "tau": tau}) + shared + rng.normal(0, 0.02, (n_cells, 20))
    return np.tile(TIMES, (n_cells, 1)), y.ravel(), np.repeat(np.arange(n_cells), 20)


def coverage(seed: int, n_populations: int = 50) -> None:
    """Of 12 cells each, whose parameters spread by 2 to 30 %."""
    rng = np.random.default_rng(seed)
    for errors, bump in [(0.02, 0.0), (noise.ModelError(), 0.05)]:
        spreads, means, n_warned = [], [], 0
        for _ in range(n_populations):
            spread = loguniform(0.02, 0.3).rvs(2, rng)
            pop = PopulationCalibrator(DirectCalibrator(decay, PRIOR, errors), random_state=rng)
            with warnings.catch_warnings(record=True) as caught:
                pop.fit(*synthetic(12, spread, bump, rng))
            low, high = np.quantile(pop.spread_, ENDS, axis=0)
            spreads.append((low < spread) & (spread < high))
            low, high = pop.mean_.quantile(ENDS)
            means.append((low < [1, 3]) & (high > [1, 3]))
            n_warned += bool(caught)
        print(
            f"noise={errors}, shared error {bump}: the 90 % intervals hold {np.mean(spreads):.0%} "
            f"of the spreads and {np.mean(means):.0%} of the means; {n_warned} fits warned",
            flush=True,
        )


def life(seed: int, n_knees: int = 2) -> None:
    """Each cell's cycles to 70 %, from its check-ups up to cycle 820 and the other 47 cells."""
    cells, cycles = fade(n_knees, range(48)), np.arange(0.0, 4000)[:, None]
    fits, forecasts = full_fits(cells, DirectCalibrator, seed), []
    lives = np.array([np.interp(-0.7, -y, X[:, 0]) for X, y in cells.measurements])
    for i, (X, y) in enumerate(cells.measurements):
        # Through the estimator, the same 47 cells would be fitted anew each time.
        prior, early = (
            infer_population(fits[:i] + fits[i + 1 :], CPU, seed).population,
            X[:, 0] <= 820,
        )
        fit = DirectCalibrator(cells.simulator, prior, noise.ModelError(), random_state=seed)
        with warnings.catch_warnings(action="ignore"):
            draws = fit.fit(X[early], y[early]).posterior_.sample(1000, seed)
        curves = cells.simulator(cycles, dict(zip(prior.names, draws.T[..., None], strict=True)))
        own = (curves > 0.7).sum(axis=1)
        forecasts.append([own.mean(), *np.quantile(own, ENDS)])
    for title, part in [("even (tuned)", np.s_[::2]), ("odd", np.s_[1::2]), ("all", np.s_[:])]:
        (mean, low, high), truth = np.array(forecasts)[part].T, lives[part]
        print(
            f"{title} cells: RMS error {np.sqrt(np.mean((mean - truth) ** 2)):.0f} cycles, "
            f"{np.mean((low < truth) & (truth < high)):.0%} within the 90 % intervals",
            flush=True,
        )


def scaling(seed: int) -> None:
    for n_cells in (125, 250, 1000):
        data = synthetic(n_cells, np.array([0.1, 0.2]), 0.0, np.random.default_rng(seed))
        pop = PopulationCalibrator(DirectCalibrator(decay, PRIOR, 0.02), random_state=seed)
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            pop.fit(*data)
        print(
            f"{n_cells} cells: {time.process_time() - began:.0f} s, a peak of "
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB, a pickle of "
            f"{len(pickle.dumps(pop)) / 1e6:.0f} MB; converged {pop.converged_}, spread "
            f"{np.median(pop.spread_, axis=0).round(3)}",
            flush=True,
        )


def main() -> None:
    studies = {study.__name__: study for study in (scaling, coverage, life)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(studies), default=list(studies))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.studies:
        studies[name](options.seed)


if __name__ == "__main__":
    main()
