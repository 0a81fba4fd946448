"""How near the runs are to measured curves, and what the emulator may do with the far ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.metrics.pairwise import nan_euclidean_distances

from .._core import tuning

# A run is near a measured curve within this multiple of the best run's squared distance.
_NEAR = 6.0
# Runs beyond so many times that distance would cost the near ones too many digits.
_MAX_RANGE = 300.0


@dataclass(frozen=True, eq=False)
class Vicinity:
    """Distances are in the units of the noise.

    Attributes
    ----------
    slack : ndarray of shape (n_runs,)
        The variance by which the emulator may miss each run. It is zero for near ones.
    weights : ndarray of shape (n_runs,)
        One for near runs, and less for the others.
    reach : float
        The distance from the centre up to which the emulator follows the runs.
    """

    slack: np.ndarray
    weights: np.ndarray
    reach: float

    @classmethod
    def of(cls, runs: np.ndarray, measured: np.ndarray) -> Vicinity:
        """From whitened curves, of which the measured ones may hold NaN."""
        origin = np.median(runs, axis=0)
        squares = nan_euclidean_distances(measured - origin, runs - origin, squared=True)
        near = _NEAR * squares.min(axis=1, keepdims=True).clip(min=1e-6 * runs.shape[1])
        excess = (squares - near).clip(min=0)
        weights = 1 / (1 + np.sqrt((excess / near).min(axis=0)))
        distances = np.linalg.norm(runs - np.average(runs, axis=0, weights=weights**2), axis=1)
        ordinary = np.quantile(distances[: tuning.N_FIRST_RUNS], tuning.TYPICAL_QUANTILE)
        reach = min(tuning.DIVERGED * ordinary, _MAX_RANGE * np.sqrt(np.median(near)))
        reach = (
            float(max(reach, tuning.DIVERGED * distances[squares.argmin(axis=1)].max())) or np.inf
        )
        slack = tuning.NUGGET_SHARE**2 * excess.min(axis=0).clip(max=(2 * reach) ** 2)
        return cls(slack, weights, reach)

    def of_runs(self, kept: np.ndarray) -> Vicinity:
        return replace(self, slack=self.slack[kept], weights=self.weights[kept])

    def drawn_in(self, components: np.ndarray) -> np.ndarray:
        """Runs beyond the reach move to within twice that, or they would drown the rest."""
        far = (np.linalg.norm(components, axis=1, keepdims=True) / self.reach).clip(min=1)
        return components * (2 - 1 / far) / far

    def nearest(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Up to ``n`` runs, at random among the near ones."""
        return np.lexsort((rng.random(len(self.weights)), -self.weights))[:n]
