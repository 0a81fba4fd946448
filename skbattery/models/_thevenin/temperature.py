"""The temperature that a circuit's elements follow."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from skbattery.models._arrhenius import REFERENCE
from skbattery.models._recording import HOTTEST_CELL, ZERO_CELSIUS, Recording
from skbattery.models._thevenin.dynamics import Temperature

_UNKNOWN = (
    "arrhenius=True needs the cell's temperature, and this test has none. State it in °C, with "
    "read_cycling(..., temperature=25) for one file, or with TheveninCircuit(..., temperature=25) "
    "for all tests that log none."
)


def keep_log(recording: Recording, stated: Any) -> None:
    """Give the recording's protocol the log, without the rows that repeat their neighbours."""
    if recording.temperature is None:
        if stated is None:
            raise ValueError(_UNKNOWN)
        return
    time, kelvin = recording.temperature
    changes = np.diff(kelvin) != 0
    kept = np.append(True, changes) | np.append(changes, True)
    recording.protocol.kelvin = time[kept], kelvin[kept]


def temperature_of(protocol: Any, stated: Any, is_followed: bool) -> Temperature:
    """Return the log of a replayed test, or else what the user has stated."""
    own = None if stated is None else _in_kelvin(stated)
    if not is_followed:
        return REFERENCE
    if (log := getattr(protocol, "kelvin", None)) is not None:
        return log if np.ptp(log[1]) else float(log[1][0])
    if getattr(protocol, "temperature", None) is not None:
        raise ValueError(
            "This circuit was replayed without arrhenius, and has not kept the logged "
            "temperature. Set arrhenius=True before you call replay."
        )
    if own is None:
        raise ValueError(_UNKNOWN)
    return own


def stated_kelvin(stated: Any) -> float:
    """Return the one temperature that the user has stated, or else the reference."""
    kelvin = REFERENCE if stated is None else _in_kelvin(stated)
    return REFERENCE if isinstance(kelvin, tuple) else kelvin


def _in_kelvin(stated: Any) -> Temperature:
    try:
        time, celsius = (0.0, stated) if isinstance(stated, Real) else stated
        time, celsius = np.array([time, celsius], dtype=float)
        is_valid = np.isfinite(time).all() and (np.abs(celsius) <= HOTTEST_CELL).all()
        if is_valid and isinstance(stated, Real):
            return float(celsius) + ZERO_CELSIUS
        if is_valid and time.ndim == 1 and len(time) > 1 and (np.diff(time) > 0).all():
            return time, celsius + ZERO_CELSIUS
    except (TypeError, ValueError):
        pass
    raise ValueError(
        "temperature must be in °C: a number, or a pair of rising times and the values at them. "
        f"Got {stated!r:.80}."
    )
