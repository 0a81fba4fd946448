"""How well a fit ends each whole discharge, which decides the capacity that it predicts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._experiments import Curve, charge_drawn
from .._stored import stored

# A discharge is whole if it draws this share of the capacity. The second share will do if it ends
# in the final drop, where its last tenth holds the third share of its voltage range.
_DEEP, _SHALLOW, _DROP = 0.7, 0.3, 0.15
# It began where the current last stood below this share of that at its end.
_STEADY = 0.5
# A fit gives up the end if it stays above it by this share of the voltage range, or if its charge
# is off by the second share.
_HIGH_END, _WRONG_CHARGE = 0.15, 0.03


@stored
class DischargeEnd(NamedTuple):
    """``error`` is the fit's excess of charge, as a share, down to the higher of the two ends."""

    name: str
    error: float
    measured_volts: float
    fitted_volts: float
    is_given_up: bool

    @classmethod
    def of(
        cls, curve: Curve, name: str, time: np.ndarray, measured: np.ndarray, fitted: np.ndarray
    ) -> DischargeEnd | None:
        """From a curve's sorted rows. None unless they hold a whole discharge."""
        current, capacity = curve.experiment.current, curve.experiment.capacity
        if curve.quantity != "Voltage [V]" or current is None or capacity is None:
            return None
        end, amps = int(measured.argmin()), np.interp(time, *current)
        start = 1 + int(np.flatnonzero(amps[: end + 1] <= _STEADY * amps[end]).max(initial=-1))
        if amps[end] <= 0 or end <= start:
            return None
        rows = slice(start, end + 1)
        drawn = charge_drawn(current, time[rows])
        drawn -= drawn[0]
        measured, fitted = (np.minimum.accumulate(volts[rows]) for volts in (measured, fitted))
        span = np.ptp(measured)
        has_drop = np.interp(0.9 * drawn[-1], drawn, measured) - measured[-1] > _DROP * span
        if drawn[-1] < (_SHALLOW if has_drop else _DEEP) * capacity:
            return None
        level = max(measured[-1], fitted[-1])
        own, true = (_charge_until(level, volts, drawn) for volts in (fitted, measured))
        error = float((own - true) / drawn[-1])
        is_given_up = level - measured[-1] > _HIGH_END * span or abs(error) > _WRONG_CHARGE
        return cls(name, error, float(measured[-1]), float(fitted[-1]), bool(is_given_up))

    def describe(self) -> str:
        level = max(self.measured_volts, self.fitted_volts)
        return f"{100 * self.error:+.1f} % down to {level:.2f} V{self.name and ' in '}{self.name}"

    def caution(self) -> str:
        return (
            f"The fit gives up the end of {self.name or 'the discharge'}: it is at "
            f"{self.fitted_volts:.2f} V where the cell ends at {self.measured_volts:.2f} V. Do not "
            "take a capacity or a cut-off time from it. Fit a parameter that moves the capacity at "
            "this rate, such as a diffusivity or an amount of active material."
        )


def _charge_until(level: float, falling: np.ndarray, drawn: np.ndarray) -> float:
    reached = int(np.argmax(falling <= level))
    around = [reached, max(reached - 1, 0)]
    return float(np.interp(level, falling[around], drawn[around]))
