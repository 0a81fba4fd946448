"""The voltage of an RC pair, for a current that is linear between its samples."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from skbattery.models._protocols import Stretch


class Steps:
    """Nodes along a stretch of current, followed by the wanted times, the last of which is latest.

    Each wanted time is one step from a node, so no result depends on which others are wanted. No
    step between nodes moves more than ``coulombs``.

    Attributes
    ----------
    current, drawn : ndarray of shape (n_nodes + n_wanted,)
        In A, and in C since the start of the stretch.
    wanted : slice
        The part of such arrays that belongs to the wanted times.
    """

    def __init__(self, stretch: Stretch, wanted: np.ndarray, coulombs: float) -> None:
        nodes = _nodes(stretch, wanted[-1], coulombs)
        n, time = len(nodes), np.append(nodes, wanted)
        self.wanted, self._between_nodes = slice(n, None), slice(1, n)
        self._origin = origin = np.r_[0, : n - 1, np.searchsorted(nodes, wanted, side="right") - 1]
        self._seconds = time - time[origin]
        self.current = np.interp(time, stretch.time, stretch.current)
        moved = self._seconds * (self.current + self.current[origin]) / 2
        self.drawn = moved[:n].cumsum()[origin] + moved

    def polarisation(self, tau: Any, resistance: Any, start: Any) -> np.ndarray:
        """Solve ``tau dv/dt = resistance * current - v``, and return ``v`` at the wanted times.

        Each step is exact for a constant ``tau`` and a right side that is linear in time.
        """
        origin, between, wanted = self._origin, self._between_nodes, self.wanted
        rate, target = np.ones_like(self.current) / tau, resistance * self.current
        step = np.maximum(self._seconds * (rate + rate[..., origin]) / 2, np.finfo(float).tiny)
        settled, first = -np.expm1(-step), target[..., origin]
        kept, gain = 1 - settled, first * settled + (target - first) * (1 - settled / step)
        at_nodes = _chain(kept[..., between], gain[..., between], start)
        return at_nodes[..., origin[wanted]] * kept[..., wanted] + gain[..., wanted]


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
