"""What follows from a test's current, given as times and amperes."""

from __future__ import annotations

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

Current = tuple[np.ndarray, np.ndarray]

# Below this share of the peak current, the cell rests.
_RESTING = 0.01
# A shorter pause than this share of the record is part of a load, as in a drive cycle.
_SHORTEST_REST = 1 / 200


def charge_drawn(current: Current, at: np.ndarray) -> np.ndarray:
    """The A·h drawn since the start. No current flows before the first time or after the last."""
    time, amps = current
    at = at.clip(time[0], time[-1])
    last = np.searchsorted(time, at, side="right") - 1
    since = (at - time[last]) * (amps[last] + np.interp(at, time, amps)) / 2
    return (cumulative_trapezoid(amps, time, initial=0)[last] + since) / 3600


def typical_current(current: Current) -> float:
    """The mean size of the current, weighted by the charge that it moves. NaN if there is none."""
    if not (moved := trapezoid(np.abs(current[1]), current[0])):
        return np.nan
    return float(trapezoid(current[1] ** 2, current[0]) / moved)


def step_starts(current: Current | None, position: np.ndarray) -> np.ndarray:
    """The times among these rows at which a step begins, which is a load with the rest after it."""
    if current is None:
        return np.empty(0)
    time, amps = current
    loaded = np.flatnonzero(np.abs(amps) > _RESTING * np.abs(amps).max())
    rest_begins, rest_ends = time[loaded[:-1] + 1], time[loaded[1:] - 1]
    is_long = rest_ends - rest_begins > _SHORTEST_REST * np.ptp(position)
    starts = (rest_ends + time[loaded[1:]])[is_long] / 2
    # A step without rows of its own is no step of the record.
    n_before, first = np.unique(np.searchsorted(np.sort(position), starts), return_index=True)
    return starts[first[(n_before > 0) & (n_before < len(position))]]
