"""A GITT's log, cut into pulses with the rest after each."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._experiments import charge_drawn
from ..io._cycler.voltage_sign import sign_by_voltage
from ..models._cautions import warn_caller
from ..models._protocols import Drive, Stretch
from ..models._recording import Recording, checked_columns

# Below this share of the pulses' current, the cell rests.
_RESTING = 0.05
# A load that moves this multiple of the usual charge sets the cell up, and is no pulse.
_NO_PULSE = 5.0
# The rows of a load, and those of a rest, are averaged in so many bins, and must fill the second.
_N_BINS, _FEWEST_BINS = 12, 3
# So many earlier loads are simulated before a pulse, since short rests leave their gradients.
_N_EARLIER = 5
# No negative electrode stays above so many volts against lithium.
_HIGHEST_ANODE = 2.2


class Rest(NamedTuple):
    """The time in s, the A·h drawn and the voltage at the end of a rest."""

    time: float
    charge: float
    voltage: float


@dataclass(frozen=True, eq=False)
class PulseRecord:
    """One load with the rest after it.

    Attributes
    ----------
    current : Stretch
        From some loads earlier.
    begins, ends : float
        The load's times.
    time, voltage : ndarray
        The means of its bins.
    before, after : Rest
    curve : pair of ndarrays
        The A·h and the voltages of the rests of all adjoining loads in its direction.
    """

    current: Stretch
    begins: float
    ends: float
    time: np.ndarray
    voltage: np.ndarray
    before: Rest
    after: Rest
    curve: tuple[np.ndarray, np.ndarray]

    @property
    def charge(self) -> float:
        """The A·h that it draws."""
        return self.after.charge - self.before.charge

    @property
    def span(self) -> float:
        """The range of its voltage."""
        return float(np.ptp(np.append(self.voltage, self.before.voltage)))

    @property
    def amperes(self) -> float:
        return 3600 * self.charge / (self.ends - self.begins)


def polarity(measurement: Any) -> int:
    """Return -1 for the potential of a negative electrode, which rises on discharge, or else 1."""
    time, current, voltage = checked_columns(measurement)
    is_reversed = sign_by_voltage(time, current, voltage)[0] < 0
    if is_reversed and np.median(voltage) > _HIGHEST_ANODE:
        raise ValueError(
            f"The voltage rises on discharge, but at {np.median(voltage):.2f} V it is no negative "
            "electrode's. Discharge must be positive: read the file with the other discharge=."
        )
    return -1 if is_reversed else 1


def pulses_of(measurement: Any, sign: int) -> tuple[dict[int, PulseRecord], np.ndarray]:
    """Return the pulses by their number among the loads, and the range of the A·h drawn.

    Their voltages are multiplied by ``sign``.
    """
    time, current, voltage = checked_columns(measurement)
    extras = {name: getattr(measurement, name, None) for name in ("step", "charge", "inserted")}
    log = SimpleNamespace(time=time, current=current, voltage=sign * voltage, **extras)
    recording = Recording.of(log)
    logged = Drive(recording.protocol).measured
    assert logged is not None
    corners = logged.corners()
    drive = corners, np.interp(corners, logged.time, logged.current)
    begins, ends = _loads(logged)
    opening = time < recording.time[0]
    rows = np.r_[time[opening], recording.time], np.r_[log.voltage[opening], recording.voltage]
    is_idle = np.abs(np.interp(rows[0], time, current)) <= _resting(logged)

    loads = [_binned(*rows, ~is_idle, *span) for span in zip(begins, ends, strict=True)]
    spans = zip([time[0] - 1e-9, *ends], [*begins, time[-1]], strict=True)
    idle = [_binned(*rows, is_idle, *span) for span in spans]
    rests = [
        Rest(t[-1], float(charge_drawn(drive, t[-1:])[0]), v[-1]) if len(t) else None
        for t, v in idle
    ]
    moved = charge_drawn(drive, ends) - charge_drawn(drive, begins)
    is_usual = np.abs(moved) < _NO_PULSE * np.median(np.abs(moved))

    def direction(i: int) -> float:
        return np.sign(moved[i]) if rests[i] and rests[i + 1] else 0.0

    found = {}
    for way, group in groupby(range(len(loads)), direction):
        run = list(group)
        if not way:
            continue
        points = np.array(sorted(rest[1:] for rest in rests[run[0] : run[-1] + 2] if rest))
        for i in run:
            before, after = rests[i : i + 2]
            if before and after and is_usual[i]:
                if min(len(loads[i][0]), len(idle[i + 1][0])) < _FEWEST_BINS:
                    continue
                history = _between(drive, begins[max(i - _N_EARLIER, 0)], before.time, after.time)
                seconds, volts = np.hstack([loads[i], idle[i + 1]])
                curve = points[:, 0], points[:, 1]
                found[i + 1] = PulseRecord(
                    history, begins[i], ends[i], seconds, volts, before, after, curve
                )
    _report_skipped(
        [i for i in (np.flatnonzero(is_usual) + 1).tolist() if i not in found], bool(found)
    )
    drawn = charge_drawn(drive, drive[0])
    return found, np.array([drawn.min(), drawn.max()])


def _resting(current: Stretch) -> float:
    """Amperes. The pulses' current is the median over the loads, whatever steps precede them."""
    size = np.abs(current.current)
    starts = np.flatnonzero(np.diff(size > _RESTING**2 * size.max(), prepend=False))[::2]
    peaks = np.maximum.reduceat(size, starts)
    charges = np.add.reduceat(size * np.gradient(current.time), starts)
    # A sensor's jitter at rest makes loads too, which move next to no charge.
    return _RESTING * float(np.median(peaks[charges > _RESTING**2 * charges.max() / 10]))


def _loads(current: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """The times at which each load begins and ends."""
    is_loaded = np.abs(current.current) > _resting(current)
    edges = np.flatnonzero(np.diff(np.r_[False, is_loaded, False]))
    return current.time[(edges[::2] - 1).clip(min=0)], current.time[edges[1::2] - 1]


def _binned(
    time: np.ndarray, voltage: np.ndarray, is_usable: np.ndarray, start: float, end: float
) -> np.ndarray:
    """Times and voltages, (2, n). The bins are even in the root of the time, as diffusion is."""
    rows = slice(*np.searchsorted(time, [start, end], side="right"))
    root, volts = np.sqrt(time[rows] - start)[is_usable[rows]], voltage[rows][is_usable[rows]]
    if not len(root):
        return np.empty((2, 0))
    index = np.unique(np.ceil(root / root[-1] * _N_BINS), return_inverse=True)[1]
    root, volts = (np.bincount(index, values) / np.bincount(index) for values in (root, volts))
    return np.array([start + root**2, volts])


def _between(drive: tuple[np.ndarray, np.ndarray], first: float, *times: float) -> Stretch:
    start, end = min(first, *times), max(times)
    time = np.r_[start, drive[0][(drive[0] > start) & (drive[0] < end)], end]
    return Stretch(time, np.interp(time, *drive))


def _report_skipped(numbers: list[int], has_others: bool) -> None:
    need = (
        f"A pulse needs a rest before it, and {_FEWEST_BINS} rows or more both under load and in "
        "the rest after it."
    )
    if not has_others:
        raise ValueError(f"The measurement has no pulse to fit. {need}")
    if numbers:
        warn_caller(f"Pulse(s) {', '.join(map(str, numbers))} are left out. {need}")
