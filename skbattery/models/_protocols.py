"""Currents that drive a cell, as stretches of piecewise linear current."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from skbattery._storable import Storable
from skbattery.models._base import Params

# A constant current ends at a cut-off long before this many seconds (three years).
_OPEN_ENDED = 1e8
# Seconds over which a jump in a measured current is spread.
_JUMP_TIME = 1e-6
_LONGEST_JUMP = 10 * _JUMP_TIME
# A solver that stops at a corner starts afresh, which costs about as much as this many steps.
_STEPS_PER_STOP = 10
# A piece of current is sure to be seen if it lasts this share of the longest step: a spike of two
# such pieces is met at a third of its height or more. Below 1, to allow for a cycler's jitter.
_VISIBLE = 0.75


class Pulse(Storable):
    """A constant current followed by a rest.

    Each of ``current``, ``duration`` and ``rest`` is a number, or the name of a parameter that
    supplies it in every call.

    Parameters
    ----------
    current : float or str
        In A, positive on discharge.
    duration : float or str
        Length of the pulse in s.
    rest : float or str, default=0.0
        Length of the rest in s.
    origin : {"start", "end"}, default="start"
        Whether ``X`` counts from the start or the end of the pulse. The instant of switching
        belongs to the pulse with ``"start"``, and to the rest with ``"end"``.

    See Also
    --------
    skbattery.models.PybammSimulator : A physical model over time.
    skbattery.models.TheveninCircuit : A circuit over time, which needs no parameter set.

    Examples
    --------
    >>> from skbattery.models import Pulse
    >>> Pulse("current", "duration", rest=30, origin="end")
    Pulse(current='current', duration='duration', origin='end', rest=30)
    """

    def __init__(
        self,
        current: float | str,
        duration: float | str,
        rest: float | str = 0.0,
        *,
        origin: str = "start",
    ) -> None:
        self.current = current
        self.duration = duration
        self.rest = rest
        self.origin = origin


@dataclass(frozen=True)
class Stretch:
    """A current that is linear between its samples. It may jump from one stretch to the next."""

    time: np.ndarray
    current: np.ndarray

    @classmethod
    def constant(cls, current: float, start: float, end: float) -> Stretch:
        return cls(np.array([start, end], float), np.full(2, float(current)))

    def corners(self) -> np.ndarray:
        """Return the times that a solver must heed in order to miss no pulse.

        Straight lines between them follow the current within 0.1 % of its peak (the
        Ramer-Douglas-Peucker rule), so the jitter of a constant current causes no stops.
        """
        time, current = self.time, self.current
        tolerance = 1e-3 * np.abs(current).max()
        keep, pending = [0, len(time) - 1], [(0, len(time) - 1)]
        while pending:
            first, last = pending.pop()
            if last - first < 2:
                continue
            ends, inner = [first, last], slice(first + 1, last)
            error = np.abs(current[inner] - np.interp(time[inner], time[ends], current[ends]))
            if error.max() > tolerance:
                worst = first + 1 + int(error.argmax())
                keep.append(worst)
                pending += [(first, worst), (worst, last)]
        return time[np.sort(keep)]

    def between_jumps(self) -> list[Stretch]:
        """Return the pieces between the jumps of a measured current."""
        cuts = np.flatnonzero(np.diff(self.time) < _LONGEST_JUMP) + 1
        pieces = zip(np.split(self.time, cuts), np.split(self.current, cuts), strict=True)
        return [Stretch(time, current) for time, current in pieces if len(time) > 1]

    def next_relief(self, start: float, drop: float) -> float:
        """Return when the current has next fallen by the fraction ``drop``, else the end."""
        load = np.interp(start, self.time, self.current)
        if load == 0:
            return self.time[-1]
        later = self.time > start
        time = np.append(start, self.time[later])
        excess = np.append(drop, self.current[later] / load - (1 - drop))
        if (excess > 0).all():
            return self.time[-1]
        i = int(np.argmax(excess <= 0))
        return time[i - 1] + (time[i] - time[i - 1]) * excess[i - 1] / (excess[i - 1] - excess[i])


class Drive:
    """A checked protocol of prescribed current: measured, constant, or a pulse."""

    def __init__(self, protocol: Any) -> None:
        self.measured: Stretch | None = None
        self.names: list[str] = []
        self.counts_from_end = False
        if isinstance(protocol, Real):
            protocol = Pulse(float(protocol), _OPEN_ENDED)
        if isinstance(protocol, Pulse):
            if protocol.origin not in ("start", "end"):
                raise ValueError(f"origin must be 'start' or 'end', got {protocol.origin!r}.")
            self.counts_from_end = protocol.origin == "end"
            self._pulse = (protocol.current, protocol.duration, protocol.rest)
            self.names = [value for value in self._pulse if isinstance(value, str)]
            self.stretches(dict.fromkeys(self.names, 1.0))
        else:
            self.measured = _measured_current(protocol)

    @property
    def lead(self) -> float | str:
        """Seconds from the start to the zero of the clock, or the parameter that holds them."""
        if self.measured is not None:
            return -self.measured.time[0]
        return self._pulse[1] if self.counts_from_end else 0.0

    def stretches(self, params: Params) -> list[Stretch]:
        """Return the current, on the clock of ``X``."""
        if self.measured is not None:
            return [self.measured]
        current, duration, rest = (params[v] if isinstance(v, str) else v for v in self._pulse)
        is_numeric = all(isinstance(value, Real) for value in (current, duration, rest))
        if not (is_numeric and math.isfinite(current + duration + rest) and duration > 0 <= rest):
            raise ValueError(
                "A pulse needs a finite current, a positive duration and a rest of 0 or more, "
                f"got {current!r} A, {duration!r} s and {rest!r} s."
            )
        end = 0.0 if self.counts_from_end else duration
        pulse = Stretch.constant(current, end - duration, end)
        return [pulse, Stretch.constant(0, end, end + rest)] if rest else [pulse]

    def check_times(self, time: np.ndarray, params: Params | None = None) -> None:
        """Raise for times outside the protocol; without ``params``, outside any it can become."""
        stretches = self.stretches(params or dict.fromkeys(self.names, _OPEN_ENDED))
        check_span(time, stretches[0].time[0], stretches[-1].time[-1])

    def assign(self, time: np.ndarray, stretches: Sequence[Stretch]) -> np.ndarray:
        """Return the index of the stretch that each time belongs to."""
        switches = [stretch.time[0] for stretch in stretches[1:]]
        return np.searchsorted(switches, time, side="right" if self.counts_from_end else "left")


def described_current(protocol: Any, params: Params | None) -> tuple[np.ndarray, ...] | None:
    """Return the times and currents of a protocol that prescribes them, and otherwise None."""
    try:
        drive = Drive(protocol)
    except ValueError:  # An experiment's steps, or a fault that a run will name.
        return None
    if not set(drive.names) <= set(params or ()):
        return None
    stretches = drive.stretches(params or {})
    return tuple(np.hstack([[one.time, one.current] for one in stretches]))


def plan_steps(corners: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a solver's longest step, 0 for no limit, and the corners at which it must stop.

    A pulse cannot be stepped over if the solver stops at its corners, or takes no step that is
    longer. Of the mixes of the two, this is the cheapest: few stops for a drive cycle, and no
    limit for a pulse in a long rest.
    """
    if corners.size < 3:
        return 0.0, corners
    pieces = np.diff(corners)
    shorter = np.minimum(np.append(pieces, np.inf), np.append(np.inf, pieces))
    steps = np.sort(shorter)
    cost = np.ptp(corners) / steps + _STEPS_PER_STOP * np.searchsorted(steps, _VISIBLE * steps)
    # A limit must save half of the cost, since stops are the more accurate.
    if 2 * cost.min() > _STEPS_PER_STOP * (corners.size - 2):
        return 0.0, corners
    step = float(steps[cost.argmin()])
    return step, corners[shorter < _VISIBLE * step]


def check_span(time: np.ndarray, start: float, end: float) -> None:
    rounding = 1e-12 * max(abs(start), abs(end))
    if time.size and (time.min() < start - rounding or time.max() > end + rounding):
        raise ValueError(
            f"X runs from {time.min():.10g} to {time.max():.10g} s, but the protocol only from "
            f"{start:.10g} to {end:.10g} s. Give X in seconds on the protocol's clock, or extend "
            "the protocol."
        )


def _measured_current(protocol: Any) -> Stretch:
    try:
        time, current = (np.array(column, dtype=float) for column in protocol)
    except (TypeError, ValueError):
        raise ValueError(
            "protocol must be a pair of arrays (time in s, current in A), a constant current or "
            f"a Pulse, got {protocol!r:.80}."
        ) from None
    if time.ndim != 1 or time.shape != current.shape or time.size < 2:
        raise ValueError(
            "The protocol's time and current must be 1-D, equally long and have two samples or "
            f"more, got shapes {time.shape} and {current.shape}."
        )
    if (rows := np.flatnonzero(~np.isfinite(time + current))).size:
        raise ValueError(f"The protocol is not finite in rows {rows[:5].tolist()}. Remove them.")
    if (rows := np.flatnonzero(np.diff(time) < 0) + 1).size:
        raise ValueError(f"The protocol's time runs backwards in rows {rows[:5].tolist()}.")
    if time[0] == time[-1]:
        raise ValueError("The protocol has no duration: all of its times are equal.")
    # A repeated time marks a jump of the current.
    for row in np.flatnonzero(np.diff(time) == 0) + 1:
        while row < time.size and time[row] <= time[row - 1]:
            time[row] = time[row - 1] + max(_JUMP_TIME, 4 * np.spacing(abs(time[row - 1])))
            row += 1
    return Stretch(time, current)
