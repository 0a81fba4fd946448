"""The open-circuit voltage over the state of charge."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from skbattery.models._base import table_columns
from skbattery.models._recording import Recording
from skbattery.models._replay import assume_full, check_start
from skbattery.models._slow_curves import Curve, is_measurement, slow_step, smoothed

# Volts by which a rest may lie beyond the ends of the open-circuit curve.
_OCV_SLACK = 0.05


def is_curve(ocv: Any) -> bool:
    return callable(ocv) or isinstance(ocv, Mapping) or is_measurement(ocv)


def as_curve(ocv: Any) -> Callable[[np.ndarray], Any]:
    """Return a function as it is, and a table or a slow discharge as a ``Curve``."""
    if callable(ocv):
        return ocv
    if is_measurement(ocv):
        charged, voltage = slow_step(ocv, 1)
        soc = 1 - charged / charged[-1]
        return Curve(*smoothed(soc[::-1], voltage[::-1]), float(-charged[-1]))
    soc, voltage = table_columns("ocv", ocv)
    if soc[-1] > 2:
        raise ValueError("The ocv table's x must be a fraction. Divide percentages by 100.")
    return Curve(soc, voltage)


def open_circuit(ocv: Any, soc: np.ndarray) -> np.ndarray:
    return np.asarray(as_curve(ocv)(soc), dtype=float)


def measured_capacity(ocv: Any) -> float | None:
    return curve.capacity if isinstance(curve := as_curve(ocv), Curve) else None


def soc_at_start(ocv: Any, recording: Recording) -> float:
    soc = np.linspace(0, 1, 2001)
    curve, rest = open_circuit(ocv, soc), recording.protocol.rest_voltage
    soc, curve = soc[np.isfinite(curve)], curve[np.isfinite(curve)]
    if rest is None:
        return assume_full(recording, curve[0], curve[-1])
    if not curve.min() - _OCV_SLACK <= rest <= curve.max() + _OCV_SLACK:
        raise ValueError(
            f"The measurement rests at {rest:.4g} V, but ocv spans {curve.min():.4g} to "
            f"{curve.max():.4g} V. Check that curve, or give initial_soc."
        )
    # A measured curve may dip, and a table is flat beyond its ends.
    rising = np.maximum.accumulate(curve)
    kept = np.append(np.diff(rising) > 0, False) | np.append(False, np.diff(rising) > 0)
    if not kept.any() or curve[-1] < curve[0]:
        raise ValueError("ocv must rise with the state of charge, or initial_soc be given.")

    def soc_at(volts: float) -> float:
        return float(np.interp(volts, rising[kept], soc[kept]))

    check_start(soc_at, rest)
    return soc_at(rest)
