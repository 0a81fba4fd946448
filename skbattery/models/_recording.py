"""From a cycler's log to the current that drives a model, and the rows to compare it with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from skbattery._experiments import telling_rows
from skbattery._stored import stored
from skbattery.io._cycler.current_sign import find_steps
from skbattery.io._cycler.voltage_sign import LARGE_DRIFT, sign_by_voltage
from skbattery.models._cautions import warn_caller

# Below this share of the peak, a current may be a sensor's offset or jitter.
_SMALL_CURRENT = 0.05
# A change of current below this share of the peak is no event.
_NEGLIGIBLE_CURRENT = 0.001
# Opening rows that carry more than this share of all charge are a slow step, not a rest.
_RESTING_CHARGE = 0.005
# A row this many seconds after a switch shows the cycler's response, not the cell's.
_SWITCH_TIME = 0.01
# Up to this many seconds between rows, it matters little when the current switched.
_DENSE_LOGGING = 2.0
# Fewer rows cannot tell jitter from a protocol, and jitter stays within so many deviations.
_MIN_PIECE_ROWS, _OUTLIER = 16, 5.0
# Smoothing may shift this share of all charge in time.
_CHARGE_TOLERANCE = 1e-4
# Sensor noise in the temperature would slow the solver, so it is averaged to so many knots.
_N_TEMPERATURE_KNOTS = 50
# A charge counter may differ from the current's integral by this share of all charge.
_CHARGE_MISMATCH = 0.05
# An omitted step moves at least this share of all charge, within this share of its gap.
_LEAST_OMITTED, _LONGEST_OMITTED = 0.001, 0.999
_MIN_ROWS = 3
HOTTEST_CELL = 200.0
ZERO_CELSIUS = 273.15


@stored
class ReplayedCurrent(tuple[np.ndarray, np.ndarray]):
    """A ``(time, current)`` protocol from a measurement, with its opening rest voltage.

    ``temperature`` holds times and the smoothed log in °C, if there is one. ``kelvin`` holds the
    log itself, for a simulator that follows it. ``imposed`` holds what the simulator's settings or
    ``overrides`` have from the measurement.
    """

    imposed: dict[str, Any] | None = None
    kelvin: tuple[np.ndarray, np.ndarray] | None = None
    rest_voltage: float | None = None
    temperature: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Recording:
    """A measurement, ready to be simulated.

    Attributes
    ----------
    protocol : ReplayedCurrent
        From the end of the opening rest.
    time, voltage : ndarray of shape (n,)
        The rows to fit.
    temperature : pair of ndarrays, or None
        The times at which one was logged, and its values in kelvin.
    """

    protocol: ReplayedCurrent
    time: np.ndarray
    voltage: np.ndarray
    temperature: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def of(cls, measurement: Any) -> Recording:
        time, current, voltage = checked_columns(measurement)
        sign, is_proven = sign_by_voltage(time, current, voltage)
        # A small drift against the current may be the relaxation from an earlier one.
        if sign < 0 and (is_proven or np.ptp(voltage) > LARGE_DRIFT):
            raise ValueError(
                "The sign of the current contradicts the voltage, which rises where the current "
                "is positive. Discharge must be positive: read the file with the other "
                "discharge=, or negate the current."
            )
        step, charge = (_optional_column(measurement, name, time) for name in ("step", "charge"))
        n_resting = _opening_rest(time, current)
        fitted = (np.arange(len(time)) >= n_resting) & ~_at_switch(time, current, voltage)
        if (inserted := _optional_column(measurement, "inserted", time)) is not None:
            fitted &= inserted == 0  # The reader made these up, to place a switch.
        if fitted.sum() < _MIN_ROWS:
            raise ValueError(f"Only {fitted.sum()} rows follow the opening rest: too few to fit.")

        switched = _with_sharp_switches(time, current, step, charge)
        if charge is not None:
            switched = _with_omitted_steps(switched, time, charge)
        start = time[max(n_resting - 1, 0)]
        protocol = ReplayedCurrent(_without_jitter(*switched[:, switched[0] >= start]))
        protocol.rest_voltage = float(voltage[n_resting - 1]) if n_resting else None
        temperature = logged_temperature(measurement, start)
        recording = cls(protocol, time[fitted], voltage[fitted], temperature)
        if temperature is not None:
            knots, kelvin = recording.smooth_temperature()
            protocol.temperature = knots, kelvin - ZERO_CELSIUS
        return recording

    def thinned(self, max_rows: int | None) -> Recording:
        """With rows spread evenly over the time and the voltage's changes, taken together."""
        if max_rows is None or len(self.time) <= max_rows:
            return self
        kept = telling_rows(self.time, self.voltage, max_rows)
        return replace(self, time=self.time[kept], voltage=self.voltage[kept])

    def smooth_temperature(self) -> tuple[np.ndarray, np.ndarray]:
        """Knots that span the protocol, and the mean temperature around each."""
        assert self.temperature is not None
        time, kelvin = self.temperature
        knots = np.linspace(self.protocol[0][0], self.protocol[0][-1], _N_TEMPERATURE_KNOTS)
        around = np.linspace(-0.5, 0.5, 33) * (knots[1] - knots[0])
        return knots, np.interp(knots[:, None] + around, time, kelvin).mean(axis=1)


def checked_columns(measurement: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    names = ("time", "current", "voltage")
    if not all(hasattr(measurement, name) for name in names):
        raise TypeError(
            "A measurement needs time, current and voltage, as skbattery.io.read_cycling returns "
            f"them; got {measurement!r:.80}."
        )
    time, current, voltage = (np.array(getattr(measurement, name), dtype=float) for name in names)
    if time.ndim != 1 or not time.shape == current.shape == voltage.shape:
        raise ValueError(
            "Time, current and voltage must be 1-D and equally long, got shapes "
            f"{time.shape}, {current.shape} and {voltage.shape}."
        )
    if (rows := np.flatnonzero(~np.isfinite(time + current + voltage))).size:
        raise ValueError(f"The measurement is not finite in rows {rows[:5].tolist()}.")
    if (rows := np.flatnonzero(np.diff(time) < 0) + 1).size:
        raise ValueError(f"The measurement's time runs backwards in rows {rows[:5].tolist()}.")
    if len(time) < _MIN_ROWS or time[0] == time[-1]:
        raise ValueError(f"The measurement has {len(np.unique(time))} times: too few to fit.")
    if not current.any():
        raise ValueError(
            "The current is zero throughout, so there is nothing to replay. Include the load "
            "that comes before this rest."
        )
    return time, current, voltage


def _optional_column(measurement: Any, name: str, time: np.ndarray) -> np.ndarray | None:
    if (column := getattr(measurement, name, None)) is None:
        return None
    values = np.array(column, dtype=float)
    if values.shape not in ((), time.shape):
        raise ValueError(f"The {name} has shape {values.shape}, but the time {time.shape}.")
    return np.broadcast_to(values, time.shape) if np.isfinite(values).any() else None


def _opening_rest(time: np.ndarray, current: np.ndarray) -> int:
    """The number of rows before the first load."""
    size = np.abs(current)
    if size[0] > _SMALL_CURRENT * size.max():
        return 0
    n_rows = int(np.argmax(size > max(2 * size[0], _NEGLIGIBLE_CURRENT * size.max())))
    throughput = cumulative_trapezoid(size, time, initial=0)
    return n_rows if throughput[n_rows - 1] <= _RESTING_CHARGE * throughput[-1] else 0


def _switches(current: np.ndarray) -> np.ndarray:
    """The last row before each step to a current that then stays, unlike a drive cycle's."""
    steps = find_steps(current)
    return np.flatnonzero(steps[:-1] & ~steps[1:])


def _at_switch(time: np.ndarray, current: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    """Rows that have the new current, and the old voltage or one on its way."""
    unsettled = np.append(False, find_steps(current) & (np.diff(time) < _SWITCH_TIME))
    before = _switches(current)
    first, second = (np.abs(voltage[before + i] - voltage[before]) for i in (1, 2))
    unsettled[before[first < second / 2] + 1] = True
    return unsettled


def _with_sharp_switches(
    time: np.ndarray, current: np.ndarray, step: np.ndarray | None, charge: np.ndarray | None
) -> np.ndarray:
    """Time and current, (2, n), with a jump where a line between two rows would add charge.

    A cycler logs the end of each step, so the new current holds from the last row of the old one,
    unless the charge counter shows otherwise.
    """
    before = _switches(current)
    gap = time[before + 1] - time[before]
    is_new_step = False if step is None else step[before] != step[before + 1]
    chosen = (gap > _DENSE_LOGGING) | (is_new_step & (gap > _SWITCH_TIME))
    before, gap = before[chosen], gap[chosen]
    old, new = current[before], current[before + 1]
    share_of_old = np.zeros(len(before))
    if charge is not None:
        mean = 3600 * (charge[before + 1] - charge[before]) / gap
        share_of_old = np.nan_to_num((mean - new) / (old - new)).clip(0, 0.999)
    instant = time[before] + share_of_old * gap
    jumps = [np.repeat(instant, 2), np.column_stack([old, new]).ravel()]
    return np.insert([time, current], np.repeat(before + 1, 2), jumps, axis=1)


def _with_omitted_steps(logged: np.ndarray, times: np.ndarray, charge: np.ndarray) -> np.ndarray:
    """Time and current, (2, n), with the steps that only the counter at ``times`` shows.

    A pulse test's log often leaves out the discharges between its sets of pulses. Each is put at
    the start of its gap, since the test lets the cell rest before it goes on.
    """
    time, current = logged
    throughput = trapezoid(np.abs(current), time) / 3600
    counted = np.isfinite(charge)
    times, charge = times[counted], charge[counted]
    excess = charge - np.interp(times, time, cumulative_trapezoid(current, time, initial=0)) / 3600
    if np.ptp(excess) <= _CHARGE_MISMATCH * throughput:
        return logged
    size, jump, gap = np.abs(current), np.diff(excess), np.diff(times)
    resting = np.interp(times, time, size) <= _NEGLIGIBLE_CURRENT * size.max()
    omitted = resting[:-1] & resting[1:] & (np.abs(jump) > _LEAST_OMITTED * throughput)
    omitted &= 3600 * np.abs(jump) < size.max() * gap
    if np.ptp(excess - np.append(0, np.cumsum(jump * omitted))) > _CHARGE_MISMATCH * throughput:
        warn_caller(
            f"The logged charge departs from the current's integral by {np.ptp(excess):.3g} A·h, "
            f"of {throughput:.3g} A·h in all. If the log omits steps, the simulated cell is at "
            "the wrong state of charge: select the parts between them, and replay those as a dict."
        )
        return logged
    start, coulombs = times[:-1][omitted], 3600 * jump[omitted]
    load = np.median(size[size > _SMALL_CURRENT * size.max()])
    duration = np.minimum(np.abs(coulombs) / load, _LONGEST_OMITTED * gap[omitted])
    warn_caller(
        f"The log omits {len(start)} step(s) with {np.abs(jump[omitted]).sum():.3g} A·h, which its "
        "charge counter shows. Each is simulated at the start of its gap in the log."
    )
    corners = start[:, None] + duration[:, None] * [0, 1, 1]
    added = [corners.ravel(), np.outer(coulombs / duration, [1, 1, 0]).ravel()]
    return np.insert(logged, np.repeat(np.searchsorted(time, start, "right"), 3), added, axis=1)


def _without_jitter(time: np.ndarray, current: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace pieces that only jitter about a line by that line, which carries the same charge.

    The pieces begin as those between jumps, and are halved until they pass.
    """
    peak = np.abs(current).max()
    charge_limit = _CHARGE_TOLERANCE * trapezoid(np.abs(current), time)
    jumps = np.flatnonzero(np.abs(np.diff(current)) > _SMALL_CURRENT * peak) + 1
    pending = list(pairwise([0, *jumps, len(time)]))
    current, kept = current.copy(), np.ones(len(time), dtype=bool)
    while pending:
        first, end = pending.pop()
        t, i = time[first:end] - time[first], current[first:end]
        if len(t) < _MIN_PIECE_ROWS or t[-1] == 0:
            continue
        line = np.polyfit(t, i, 1)[0] * (t - t[-1] / 2) + trapezoid(i, t) / t[-1]
        drift = np.abs(cumulative_trapezoid(i - line, t)).max()
        if drift < charge_limit and _is_jitter((i - line) / peak):
            current[first:end], kept[first + 1 : end - 1] = line, False
        else:
            pending += [(first, (first + end) // 2), ((first + end) // 2, end)]
    return time[kept], current[kept]


def _is_jitter(deviation: np.ndarray) -> bool:
    """Negligible, or small and white. A weak pulse has outliers, or repeats from row to row."""
    largest, spread = np.abs(deviation).max(), deviation.std()
    is_white = largest < _OUTLIER * spread and np.diff(deviation).std() > spread
    return largest < (_SMALL_CURRENT if is_white else _NEGLIGIBLE_CURRENT)


def logged_temperature(
    measurement: Any, start: float = -np.inf
) -> tuple[np.ndarray, np.ndarray] | None:
    """The times from ``start`` on at which one was logged, and its values in kelvin."""
    time = np.asarray(measurement.time, dtype=float)
    if (celsius := _optional_column(measurement, "temperature", time)) is None:
        return None
    logged = np.isfinite(celsius) & (time >= start)
    if not logged.any():
        return None
    if (extreme := np.abs(celsius[logged]).max()) > HOTTEST_CELL:
        raise ValueError(
            f"The temperature must be in °C, but its size reaches {extreme:g}. Convert it, or "
            "leave it out with dataclasses.replace(measurement, temperature=None)."
        )
    return time[logged], celsius[logged] + ZERO_CELSIUS
