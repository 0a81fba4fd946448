"""The voltage of an RC pair, for a current that is linear between its samples."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from skbattery.models._protocols import Stretch


def advance(steps: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, ...]:
    """Solve ``dv/dt = target - v`` over steps in which the target goes from first to last.

    Returns the factor and the gain by which each step leads from one ``v`` to the next.
    """
    steps = np.maximum(steps, np.finfo(float).tiny)
    settled = -np.expm1(-steps)
    return 1 - settled, first * settled + (last - first) * (1 - settled / steps)


def chain(factor: np.ndarray, gain: np.ndarray, start: Any) -> np.ndarray:
    """Return ``start`` and the value after each step, along the last axis.

    The steps of all runs form one bidiagonal system, which LAPACK solves without a Python loop.
    """
    shape = (*np.broadcast_shapes(gain.shape[:-1], np.shape(start)), gain.shape[-1] + 1)
    band, known = np.zeros((2, *shape)), np.empty(shape)
    band[1, ..., :-1], known[..., 0], known[..., 1:] = -factor, start, gain
    return dtbtrs(band.reshape(2, -1), known.reshape(-1, 1), "L", diag="U")[0].reshape(shape)


def refined(stretch: Stretch, end: float, coulombs: float) -> np.ndarray:
    """Return its times up to ``end``, and more, so that no step moves more charge than this."""
    n = max(int(np.searchsorted(stretch.time, end)), 1)
    starts, current = stretch.time[:n], np.abs(stretch.current[: n + 1])
    rate = np.maximum(current[:-1], current[1:]) / coulombs
    counts = np.ceil((np.minimum(stretch.time[1 : n + 1], end) - starts) * rate).clip(min=1)
    piece = np.repeat(np.arange(n), counts.astype(int))
    within = np.arange(len(piece)) - np.searchsorted(piece, piece)
    return starts[piece] + within / np.where(rate > 0, rate, 1.0)[piece]
