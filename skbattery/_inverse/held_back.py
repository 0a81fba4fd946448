"""How often the intervals hold the truth on runs that the emulator leaves out, and the remedy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats

from .._statistics.tensors import to_numpy
from .._stored import stored
from .curves.observed import Observed
from .kronecker import KroneckerGP
from .model import Inverter

LEVEL = 0.9
MAX_HELD_BACK = 256
_BOUND = float(special.ndtri((1 + LEVEL) / 2))
_MAX_PASSES, _WIDENING_RANGE, _SETTLED = 3, (1.0, 12.0), 0.15
# Noise and prior also set an interval, so the error must widen by a power of its shortfall.
_POWER = 1.6
# With so few runs, the shortfall counts half.
_FEW_RUNS = 16
# An emulator that errs by less, in noises, is not what makes an interval miss.
_HARMLESS = 0.3
# Chances of a shortfall below which it counts, and the most by which it may widen a posterior.
_SUSPECT, _UNMISTAKABLE, _MAX_TAIL_FACTOR = 0.02, 1e-4, 2.0
_CHUNK = 128


@stored
@dataclass(frozen=True, eq=False)
class HeldBack:
    """The share of ``n_runs`` truths, (d,), that lie in their intervals.

    ``error`` is the emulator's median one at these runs, in deviations of the noise.
    """

    n_runs: int
    coverage: np.ndarray
    error: float

    @classmethod
    def of(cls, scores: np.ndarray, errors: np.ndarray) -> HeldBack:
        return cls(len(scores), (np.abs(scores) <= _BOUND).mean(axis=0), float(np.median(errors)))


def of_emulator(
    inverter: Inverter, observed: Observed, runs: np.ndarray, z: torch.Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """Infer the latent points ``z`` of training ``runs`` from their noisy curves, each without it.

    The inverter's ``widening`` is changed until the intervals hold as many as they claim. Returns
    each truth's rank in its posterior as a normal quantile, (n, d), and the emulator's errors.
    """
    scores, errors = _scores(inverter, observed, runs, z)
    rows = np.flatnonzero(errors > _HARMLESS)
    power = _POWER * len(rows) / (len(rows) + _FEW_RUNS)
    for _ in range(_MAX_PASSES - 1 if len(rows) else 0):
        widening = inverter.widening * _shortfall(scores[rows]) ** power
        widening = float(np.clip(widening, *_WIDENING_RANGE))
        if abs(np.log(widening / inverter.widening)) < _SETTLED:
            break
        inverter.widening = widening
        scores[rows] = _scores(inverter, observed[rows], runs[rows], z[rows.tolist()])[0]
    return scores, errors


def of_kronecker(gp: KroneckerGP, runs: np.ndarray) -> np.ndarray:
    """The same quantiles, which have a closed form."""
    errors, variances = gp.held_out()
    return to_numpy(errors / variances.sqrt())[runs]


def tail_factors(scores: np.ndarray, error: float) -> np.ndarray:
    """For each parameter whose intervals miss more often than chance explains; else one.

    ``error`` is the emulator's. Where that is harmless, a shortfall is most likely chance.
    """
    hits = (np.abs(scores) <= _BOUND).sum(axis=0)
    significance = _SUSPECT if error > _HARMLESS else _UNMISTAKABLE
    is_short = stats.binom.cdf(hits, len(scores), LEVEL) < significance
    return np.where(is_short, np.minimum([*map(_shortfall, scores.T)], _MAX_TAIL_FACTOR), 1.0)


def _scores(
    inverter: Inverter, observed: Observed, runs: np.ndarray, z: torch.Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """Each truth's rank in its posterior as a normal quantile, (n, d), and the emulator's error."""
    ranks, errors, space = torch.empty_like(z), np.empty(len(z)), inverter.space
    truths = space.reported(z)
    for rows in np.array_split(np.arange(len(z)), -(-len(z) // _CHUNK)):
        located = inverter.locate(observed[rows], torch.tensor(runs[rows], device=z.device))
        errors[rows] = located.error
        for clouds in located.clouds():
            own = clouds.index + rows[0]
            below = space.reported(clouds.z) < truths[own, None]
            ranks[own] = (clouds.weights[..., None] * below).sum(1)
    return special.ndtri(to_numpy(ranks).clip(1e-6, 1 - 1e-6)), errors


def _shortfall(scores: np.ndarray) -> float:
    """The factor by which these intervals together are too narrow."""
    return float(np.quantile(np.abs(scores), LEVEL) / _BOUND)
