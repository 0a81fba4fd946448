"""Voltage over charge, from a slow test of a cell or of one electrode."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import isotonic_regression

from skbattery._stored import stored
from skbattery.models._cautions import warn_caller
from skbattery.models._recording import checked_columns

# Stretches of equal length along a curve, in each of which its rows are averaged.
_N_STRETCHES = 300
# Below this share of the peak current the cell rests, and below that of a step's typical one, a
# constant voltage is held.
_RESTING, _FADED = 0.001, 0.5
_MIN_ROWS = 10
# Loads belong to one step if their currents differ by less than this share, and less than the
# second share of all charge flows back between them.
_ALIKE, _FLOWS_BACK = 0.2, 0.03
# A step with less than this share of the charge of the loads around it is only part of a curve.
_NEARLY_ALL = 0.9


@stored
@dataclass(frozen=True, eq=False)
class Curve:
    """Volts over a share of the capacity, prepared once. ``capacity`` is in A·h, if known."""

    share: np.ndarray = field(repr=False)
    volts: np.ndarray = field(repr=False)
    capacity: float | None = None

    def __call__(self, share: np.ndarray) -> np.ndarray:
        return np.interp(share, self.share, self.volts)


def is_measurement(value: Any) -> bool:
    return hasattr(value, "current") and hasattr(value, "voltage")


def slow_step(measurement: Any, sign: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the charge and the voltage of :func:`slow_rows`."""
    return slow_rows(measurement, sign)[1:]


def slow_rows(measurement: Any, sign: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows of the slowest deep step, the A·h charged since its start, and the voltage.

    That has the largest product of charge and duration. It goes on across pauses, and one that
    mostly rests, such as a GITT, gives the voltages at the ends of its rests.
    ``sign`` is 1 to look only at discharges, and -1 at charges. A discharge's A·h are negative.
    """
    time, current, voltage = checked_columns(measurement)
    charged = -cumulative_trapezoid(current, time, initial=0) / 3600
    flow = np.abs(np.gradient(charged))
    size = np.abs(current)
    direction = np.sign(current) * (size > _RESTING * size.max())
    # Each step is judged by its own current, or a slow one would pass for a rest beside a fast one.
    step = np.append(0, np.cumsum(np.diff(direction) != 0))
    typical = np.bincount(step, flow * size) / np.bincount(step, flow).clip(np.finfo(float).tiny)
    is_resting = direction == 0
    direction *= size > _FADED * typical[step]
    steps = np.split(np.arange(len(time)), np.flatnonzero(np.diff(direction)) + 1)
    pieces = [rows for rows in steps if direction[rows[0]]]
    runs = [
        run
        for way in ((sign,) if sign else (1, -1))
        for run in _runs(pieces, direction, charged, way)
    ]
    candidates = [(rows, run) for run in runs for rows in _curves(run, time, size, is_resting)]
    rows, run = max(
        candidates,
        key=lambda pair: np.ptp(charged[pair[0]]) * np.ptp(time[pair[0]]),
        default=(np.arange(0), []),
    )
    if len(rows) < _MIN_ROWS:
        kind = {1: "discharge", -1: "charge", None: "charge or discharge"}[sign]
        raise ValueError(
            f"The measurement has no slow {kind} of {_MIN_ROWS} rows or more. The current must be "
            "positive on discharge."
        )
    if (whole := np.ptp(charged[np.concatenate(run)])) * _NEARLY_ALL > np.ptp(charged[rows]):
        warn_caller(
            f"The slow step moves only {np.ptp(charged[rows]):.3g} of {whole:.3g} A·h, since the "
            "rest flows at other currents. The curve ends where that step does."
        )
    # After a short pulse the other way, the curve goes on where it had got to.
    depth = np.abs(charged[rows] - charged[rows[0]])
    rows = rows[depth >= np.maximum.accumulate(depth)]
    charged, voltage = charged[rows] - charged[rows[0]], voltage[rows]
    if (voltage[-1] - voltage[0]) * charged[-1] <= 0:
        raise ValueError(
            "The voltage does not fall during the slow discharge, or rise during the charge. "
            "Discharge must be positive: read the file with the other discharge=, or negate the "
            "current."
        )
    return rows, charged, voltage


def _runs(
    pieces: list[np.ndarray], direction: np.ndarray, charged: np.ndarray, way: int
) -> Iterator[list[np.ndarray]]:
    """Yield the rows of consecutive loads in one direction, between which little flows back."""
    run: list[np.ndarray] = []
    for rows in (rows for rows in pieces if direction[rows[0]] == way):
        if run and way * (charged[rows[0]] - charged[run[-1][-1]]) > _FLOWS_BACK * np.ptp(charged):
            yield run
            run = []
        run.append(rows)
    if run:
        yield run


def _curves(
    run: list[np.ndarray], time: np.ndarray, size: np.ndarray, is_resting: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the rows of a run's rests, or else those of each series of loads of like current."""
    rest_ends = np.flatnonzero(is_resting & ~np.append(is_resting[1:], False))
    rest_ends = rest_ends[rest_ends >= run[0][0] - 1]
    rest_ends = rest_ends[: np.searchsorted(rest_ends, run[-1][-1]) + 1]
    loaded = sum(np.ptp(time[rows]) for rows in run)
    if len(rest_ends) >= _MIN_ROWS and 2 * loaded <= time[run[-1][-1]] - time[run[0][0]]:
        # A test that does not begin or end at rest has only a loaded row to show there.
        yield np.unique([min(rest_ends[0], run[0][0]), *rest_ends, max(rest_ends[-1], run[-1][-1])])
        return
    amps = np.log([np.median(size[rows]) for rows in run])
    for alike in np.split(np.arange(len(run)), np.flatnonzero(np.abs(np.diff(amps)) > _ALIKE) + 1):
        yield np.concatenate([run[i] for i in alike])


def smoothed(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a monotone curve without the sensor's scatter, for ``x`` that does not fall.

    Scatter would make the misfit jagged in any parameter that shifts the curve. The stretches are
    equal along the curve, so its steep ends keep their shape. Rows that lie further apart than a
    stretch stay as they are.
    """
    y = isotonic_regression(y, increasing=bool(y[-1] > y[0])).x
    length = np.append(0, np.hypot(np.diff(x) / np.ptp(x), np.diff(y) / np.ptp(y)).cumsum())
    stretch = np.unique(np.floor(length * _N_STRETCHES / length[-1]), return_inverse=True)[1]
    mean_x, mean_y = (np.bincount(stretch, values) / np.bincount(stretch) for values in (x, y))
    x, first = np.unique(np.r_[x[0], mean_x, x[-1]], return_index=True)
    return x, np.r_[y[0], mean_y, y[-1]][first]
