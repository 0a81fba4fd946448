"""Is the error bar right? Fits to random problems whose evidence is exact.

A problem's parameters map to standard normal variables, which half of the problems also rotate.
These are taken singly or in pairs, and each block sets the heights of one or two orthonormal curves
through random functions that bend, saturate, fold or oscillate. Given the noise, the evidence is
then a product of integrals in one or two dimensions, and grids give those. Nothing in skbattery was
tuned on this generator.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import skbattery

from .compare import hardware
from .problems import Coordinates

_NOISE, _NOISE_RANGE = 0.01, (1e-3, 0.1)
# By whether they fold their variable, so that several values of it fit.
_SHAPES: dict[bool, list[Callable[[Any, float], Any]]] = {
    False: [
        lambda u, c: u + c * u**3 / 4,
        lambda u, c: np.exp(0.8 * u) + c,
        lambda u, c: 1.5 * np.tanh(0.8 * u + c),
        lambda u, c: np.logaddexp(0, 2 * u + c) / 1.5,
    ],
    True: [
        lambda u, c: (u - c) ** 2 / 1.5,
        lambda u, c: np.sqrt(0.1 + (u - c) ** 2) * 1.5,
        lambda u, c: np.sin(1.6 * u + 3 * c),
        lambda u, c: u**3 / 3 - (0.8 + c / 2) * u,
    ],
}
_MAX_FOLDS = 3
_REACH, _N_KNOTS = 5.5, 1501


class Block(NamedTuple):
    """The heights are ``gain * shape(u)``. In a pair, the first variable bends the second."""

    columns: tuple[int, ...]
    shapes: tuple[Callable[[Any], Any], ...]
    gains: tuple[float, ...]
    bend: float

    def heights(self, u: Sequence[Any]) -> list[Any]:
        bent = [u[0], *(second + self.bend * (u[0] ** 2 - 1) for second in u[1:])]
        return [g * shape(v) for g, shape, v in zip(self.gains, self.shapes, bent, strict=True)]


@dataclass(frozen=True)
class RandomProblem:
    """As the estimators take it. ``simulator`` also takes columns of values."""

    prior: dict[str, Any]
    noise: Any
    X: np.ndarray
    y: np.ndarray
    blocks: list[Block]
    rotation: np.ndarray
    curves: np.ndarray
    coordinates: Coordinates
    n_folds: int

    def simulator(self, X: np.ndarray, params: dict[str, Any]) -> np.ndarray:
        values = np.stack(np.broadcast_arrays(*(params[name] for name in self.prior)), axis=-1)
        u = np.moveaxis(self.coordinates.to_normal(values) @ self.rotation, -1, 0)
        heights = [h for block in self.blocks for h in block.heights(u[list(block.columns)])]
        return sum(
            h * curve for h, curve in zip(heights, self.curves[:, X[:, 0].astype(int)], strict=True)
        )

    def log_evidence(self, n_knots: int = _N_KNOTS) -> float:
        known = isinstance(self.noise, float)
        measured = self.curves @ self.y
        unexplained = self.y @ self.y - measured @ measured
        scales = np.array([self.noise])
        if not known:
            centre = np.sqrt(unexplained / (len(self.y) - len(measured)))
            scales = centre * np.exp(np.linspace(-0.8, 1.0, 37))
        terms = -len(self.y) * np.log(scales * np.sqrt(2 * np.pi)) - unexplained / scales**2 / 2
        for block in self.blocks:
            terms += _log_integrals(block, measured[list(block.columns)], scales, n_knots)
        if known:
            return float(terms[0])
        step = np.log(scales[1] / scales[0])
        return float(special.logsumexp(terms + self.noise.logpdf(scales), b=scales * step))


def _log_integrals(
    block: Block, measured: np.ndarray, scales: np.ndarray, n_knots: int
) -> np.ndarray:
    """The prior mean of ``exp(-squared misfit / 2 scale²)`` for each scale.

    The grid is in the bent variables, on each of which one height depends. It is refined where
    that height can fit.
    """
    knots, squares, widths = [], [], []
    coarse = np.linspace(-2 * _REACH, 2 * _REACH, 200_001)
    for gain, shape, height in zip(block.gains, block.shapes, measured, strict=True):
        misfit = (gain * shape(coarse) - height) ** 2
        near = np.flatnonzero(misfit < misfit.min() + (8 * scales.max()) ** 2)
        stride = max(1, len(near) // n_knots)
        knots.append(coarse[near[::stride]])
        squares.append(misfit[near[::stride]])
        widths.append(stride * (coarse[1] - coarse[0]))
    fits = [
        np.exp(-one / (2 * scales[:, None] ** 2)) * w
        for one, w in zip(squares, widths, strict=True)
    ]
    first = fits[0] * stats.norm.pdf(knots[0])
    if len(fits) == 2:
        given = stats.norm.pdf(knots[1][:, None], block.bend * (knots[0] ** 2 - 1))
        first = first * (fits[1] @ given)
    return np.log(first.sum(1))


def generate(seed: int, max_params: int = 10) -> RandomProblem:
    rng = np.random.default_rng([2026, seed])
    d, n_rows = int(rng.integers(2, max_params + 1)), int(rng.integers(30, 121))
    is_rotated = rng.random() < 0.5
    families = [
        lambda: stats.norm(rng.normal(), rng.uniform(0.5, 2)),
        lambda: stats.lognorm(rng.uniform(0.3, 1.5), scale=10 ** rng.uniform(-14, 2)),
        lambda: stats.uniform(rng.normal(), rng.uniform(0.5, 5)),
        lambda: stats.loguniform((low := 10 ** rng.uniform(-4, 1)), low * 10 ** rng.uniform(1, 3)),
    ]
    # Rotated, the ends of a bounded prior would be singular lines across all of a ridge.
    prior = {f"p{j}": families[rng.integers(2 if is_rotated else 4)]() for j in range(d)}
    rotation = stats.ortho_group.rvs(d, random_state=rng) if is_rotated else np.eye(d)
    folds = rng.permutation(d) < rng.integers(min(_MAX_FOLDS, d) + 1)
    blocks, first = [], 0
    while first < d:
        columns = tuple(range(first, first := min(first + int(rng.integers(1, 3)), d)))
        shapes = tuple(
            _fixed(_SHAPES[bool(folds[j])][rng.integers(4)], rng.uniform(0, 0.6)) for j in columns
        )
        # From a direction that the data hardly inform, to one 300 times narrower than the prior.
        gains = tuple(_NOISE * 10 ** rng.uniform(1 if folds[j] else -0.5, 2.5) for j in columns)
        blocks.append(Block(columns, shapes, gains, rng.uniform(-0.5, 0.5)))
    curves = np.linalg.qr(rng.standard_normal((n_rows, d)).cumsum(0))[0].T
    noise = _NOISE if rng.random() < 0.5 else stats.loguniform(*_NOISE_RANGE)
    truth = rng.standard_normal(d)
    heights = [h for block in blocks for h in block.heights(truth[list(block.columns)])]
    y = heights @ curves + rng.normal(0, _NOISE, n_rows)
    X = np.arange(n_rows, dtype=float)[:, None]
    return RandomProblem(
        prior, noise, X, y, blocks, rotation, curves, Coordinates(prior), int(folds.sum())
    )


def _fixed(shape: Callable[[Any, float], Any], constant: float) -> Callable[[Any], Any]:
    return lambda u: shape(u, constant)


class Outcome(NamedTuple):
    error: float
    std: float
    converged: bool
    simulations: int


def fit(problem: RandomProblem, seed: int, direct: bool = False, **settings: Any) -> Outcome:
    kind = skbattery.DirectCalibrator if direct else skbattery.SoberCalibrator
    calibrator = kind(
        problem.simulator, problem.prior, problem.noise, random_state=seed, **settings
    )
    with warnings.catch_warnings(action="ignore"):
        calibrator.set_params(verbose=False).fit(problem.X, problem.y)
    error = calibrator.log_evidence_ - problem.log_evidence()
    return Outcome(error, calibrator.log_evidence_std_, calibrator.converged_, calibrator.n_evals_)


def summarise(outcomes: Sequence[Outcome]) -> dict[str, float]:
    """The share that converged, and figures of those."""
    error, std, _, simulations = np.array([one for one in outcomes if one.converged], float).T
    return {
        "converged": len(error) / len(outcomes),
        "within two deviations": np.mean(np.abs(error) <= 2 * std),
        "worst error": np.abs(error).max(),
        "RMS error": np.sqrt(np.mean(error**2)),
        "median bar": np.median(std),
        "median simulations": np.median(simulations),
        "simulations of all fits": sum(one.simulations for one in outcomes),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.random_problems", description=__doc__
    )
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--direct", action="store_true", help="fit with DirectCalibrator")
    options = parser.parse_args()
    print(hardware(), "seed  params  folds   error    bar  converged  simulations", sep="\n")
    outcomes = []
    for seed in range(options.first_seed, options.first_seed + options.problems):
        problem = generate(seed)
        outcomes.append(one := fit(problem, seed, options.direct))
        print(
            f"{seed:4} {len(problem.prior):7} {problem.n_folds:6} {one.error:+7.3f} {one.std:6.3f} "
            f"{one.converged!s:>10} {one.simulations:12}",
            flush=True,
        )
    print(*(f"{name}: {value:.6g}" for name, value in summarise(outcomes).items()), sep="\n")


if __name__ == "__main__":
    main()
