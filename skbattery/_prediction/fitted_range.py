"""Whether rows lie beyond the conditions that a fit has seen, why, and how far."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .conditions import Conditions

# How far a row may lie outside the fitted conditions, and still count as within their range.
# Kelvin at the start, and later on, when a cell may have warmed itself.
_KELVIN_AT_START, _KELVIN = 5.0, 10.0
# A share of the capacity or, where that is unknown, of the charge that the fitted tests span.
_OF_CAPACITY, _OF_SPAN = 0.05, 0.5
# Volts at rest, which are some per cent of most cells' capacity.
_REST_VOLTS = 0.05
# Shares of the highest fitted current. A short peak is mostly ohmic, and so extrapolates further.
_OF_PEAK, _OF_SUSTAINED = 0.75, 0.5
# A share of the greatest fitted age.
_OF_AGE = 0.1
# The band grows with the distance in tolerances, up to a size at which it says nothing anyway.
_MOST_WIDENING = 10.0


@dataclass(frozen=True)
class Reach:
    """``widening``, (n,), multiplies the band. It is 1 within the fitted range.

    ``causes`` has a clause for each way in which some row lies beyond, by its short name.
    """

    widening: np.ndarray
    causes: dict[str, str]


def reach(fitted: Conditions, wanted: Conditions) -> Reach:
    widening = np.ones(len(wanted.charge))
    causes: dict[str, str] = {}
    for cause, distance, clause in _distances(fitted, wanted):
        if (distance > 1).any():
            widening = np.fmax(widening, np.minimum(distance, _MOST_WIDENING))
            causes.setdefault(cause, clause)
    return Reach(widening, causes)


def _distances(fitted: Conditions, wanted: Conditions) -> Iterator[tuple[str, np.ndarray, str]]:
    """Each cause, each row's distance from the fitted values in tolerances, and the largest."""
    for name, tolerance in [("start_temperature", _KELVIN_AT_START), ("temperature", _KELVIN)]:
        gap = _outside(getattr(fitted, name), getattr(wanted, name))
        clause = f"lies {gap.max():.0f} K outside the fitted temperatures"
        yield "temperature", gap / tolerance, clause

    span = _largest(fitted.charge - _least(fitted.charge))
    amp_hours = _OF_CAPACITY * _largest(fitted.capacity) or _OF_SPAN * span or np.inf
    gap = _outside(fitted.charge, wanted.charge)
    side = "lower" if wanted.charge[gap.argmax()] > _least(fitted.charge) else "higher"
    clause = f"reaches a state of charge {gap.max():.2g} A·h {side} than any fitted"
    yield "state of charge", gap / amp_hours, clause
    gap = _outside(fitted.rest_voltage, wanted.rest_voltage)
    clause = f"starts at another state of charge, {1000 * gap.max():.0f} mV from any fitted rest"
    yield "state of charge", gap / _REST_VOLTS, clause

    for name, verb in [("recharged", "charges"), ("discharged", "discharges")]:
        known, depth = getattr(fitted, name), getattr(wanted, name)
        # Once the fitted tests go well in this direction, the state of charge judges the rest.
        if _largest(known) < 2 * amp_hours:
            clause = (
                f"{verb} the cell by {_largest(depth):.2g} A·h, a sign of the current that the "
                "fitted tests hardly have"
            )
            yield "sign", _outside(known, depth, from_zero=True) / amp_hours, clause

    for name, verb, share in [
        ("sustained", "sustains", _OF_SUSTAINED),
        ("current", "peaks at", _OF_PEAK),
    ]:
        known, amps = np.abs(getattr(fitted, name)), np.abs(getattr(wanted, name))
        highest = _largest(known) or np.inf
        clause = f"{verb} {_largest(amps) / highest:.1f} times the highest fitted current"
        yield "current", _outside(known, amps, from_zero=True) / (share * highest), clause

    oldest = _largest(fitted.age) or np.inf
    clause = f"reaches {_largest(wanted.age) / oldest:.1f} times the greatest fitted age"
    yield "age", _outside(fitted.age, wanted.age, from_zero=True) / (_OF_AGE * oldest), clause


def _outside(known: np.ndarray, values: np.ndarray, from_zero: bool = False) -> np.ndarray:
    """How far each value lies outside the known ones, or 0 where either is unknown."""
    if np.isnan(known).all():
        return np.zeros(len(values))
    low = 0.0 if from_zero else np.nanmin(known)
    return np.fmax(np.fmax(low - values, values - np.nanmax(known)), 0.0)


def _largest(values: np.ndarray) -> float:
    return float(np.nanmax(values, initial=0.0))


def _least(values: np.ndarray) -> float:
    return float(np.nanmin(values, initial=np.inf))
