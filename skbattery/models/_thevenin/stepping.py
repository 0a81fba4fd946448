"""The states of a circuit over time, for a current that is linear between its samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from skbattery.models._protocols import Stretch


class Steps:
    """Nodes along a stretch of current, followed by the wanted times, the last of which is latest.

    Each wanted time is one step from a node, so no result depends on which others are wanted. No
    step between nodes moves more than ``coulombs``, or passes one of the times in ``stops``.

    Attributes
    ----------
    time, current, drawn : ndarray of shape (n_nodes + n_wanted,)
        In s, in A, and in C since the start of the stretch.
    wanted : slice
        The part of such arrays that belongs to the wanted times.
    """

    def __init__(
        self, stretch: Stretch, wanted: np.ndarray, coulombs: float, stops: Sequence[np.ndarray]
    ) -> None:
        nodes = _nodes(stretch, wanted[-1], coulombs)
        for times in stops:
            nodes = np.union1d(nodes, times[(times > nodes[0]) & (times < wanted[-1])])
        n, self.time = len(nodes), np.append(nodes, wanted)
        self.wanted, self._between_nodes = slice(n, None), slice(1, n)
        self._origin = origin = np.r_[0, : n - 1, np.searchsorted(nodes, wanted, side="right") - 1]
        self._seconds = self.time - self.time[origin]
        self.current = np.interp(self.time, stretch.time, stretch.current)
        self._moved = self._seconds * (self.current + self.current[origin]) / 2
        self.drawn = self._moved[:n].cumsum()[origin] + self._moved

    def lags(
        self, tau: Any, resistance: Any, starts: Sequence[Any], rates: Sequence[float]
    ) -> list[np.ndarray]:
        """Solve ``tau dv/dt = rate (resistance * current - v)`` for each rate, at the wanted times.

        Each step is exact for a constant ``tau`` and a right side that is linear in time.
        """
        pace, target = np.ones_like(self.current) / tau, resistance * self.current
        elapsed = self._seconds * (pace + pace[..., self._origin]) / 2
        elapsed, first = np.maximum(elapsed, np.finfo(float).tiny), target[..., self._origin]
        rise, found = target - first, []
        for rate, start in zip(rates, starts, strict=True):
            step = rate * elapsed
            settled = -np.expm1(-step)
            gain = first * settled + rise * (1 - settled / step)
            found.append(self._accumulated(1 - settled, gain, start))
        return found

    def hysteresis(self, per_coulomb: Any, start: Any) -> np.ndarray:
        """Solve ``dh/dt = -per_coulomb (current + |current| h)``, at the wanted times.

        It is exact if the steps stop at the current's ``reversals``.
        """
        settled = -np.expm1(-per_coulomb * np.abs(self._moved))
        return self._accumulated(1 - settled, -np.sign(self._moved) * settled, start)

    def _accumulated(self, kept: np.ndarray, gain: np.ndarray, start: Any) -> np.ndarray:
        between, wanted = self._between_nodes, self.wanted
        at_nodes = _chain(kept[..., between], gain[..., between], start)
        return at_nodes[..., self._origin[wanted]] * kept[..., wanted] + gain[..., wanted]


def reversals(stretch: Stretch) -> np.ndarray:
    """Return the times between samples at which the current passes through zero."""
    time, current = stretch.time, stretch.current
    i = np.flatnonzero(current[:-1] * current[1:] < 0)
    return time[i] + (time[i + 1] - time[i]) * current[i] / (current[i] - current[i + 1])


def _nodes(stretch: Stretch, end: float, coulombs: float) -> np.ndarray:
    n = max(int(np.searchsorted(stretch.time, end)), 1)
    starts, current = stretch.time[:n], np.abs(stretch.current[: n + 1])
    rate = np.maximum(current[:-1], current[1:]) / coulombs
    counts = np.ceil((np.minimum(stretch.time[1 : n + 1], end) - starts) * rate).clip(min=1)
    piece = np.repeat(np.arange(n), counts.astype(int))
    within = np.arange(len(piece)) - np.searchsorted(piece, piece)
    return starts[piece] + within / np.where(rate > 0, rate, 1.0)[piece]


def _chain(factor: np.ndarray, gain: np.ndarray, start: Any) -> np.ndarray:
    """Return ``start``, and each ``factor * previous + gain`` along the last axis.

    The steps of all runs form one bidiagonal system, which LAPACK solves without a Python loop.
    """
    shape = (*np.broadcast_shapes(gain.shape[:-1], np.shape(start)), gain.shape[-1] + 1)
    band, known = np.zeros((2, *shape)), np.empty(shape)
    band[1, ..., :-1], known[..., 0], known[..., 1:] = -factor, start, gain
    return dtbtrs(band.reshape(2, -1), known.reshape(-1, 1), "L", diag="U")[0].reshape(shape)
