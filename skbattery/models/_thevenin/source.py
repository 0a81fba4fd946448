"""The open-circuit voltage over the state of charge."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbattery._stored import stored
from skbattery.models._arrhenius import REFERENCE
from skbattery.models._base import table_columns
from skbattery.models._protocols import Stretch
from skbattery.models._recording import Recording, logged_temperature
from skbattery.models._replay import assume_full, check_start
from skbattery.models._slow_curves import Curve, is_measurement, slow_rows, smoothed
from skbattery.models._thevenin.dynamics import Dynamics, State

Branch = Callable[[np.ndarray], Any]

# A rest may lie beyond the open-circuit curve by so many volts. Above it, it may also lie by the
# curve's rise over this share of the charge, as a slow test falls through a steep top at once.
_OCV_SLACK, _TOP = 0.05, 0.02
# Where a curve is searched for a rest voltage.
_SOC = np.linspace(0, 1, 2001)


@stored
@dataclass(frozen=True, eq=False)
class LoadedCurve(Curve):
    """A slow test's curve, with the current in A and the temperature in K that it was taken at."""

    amperes: float = 0.0
    kelvin: float | None = None

    def unloaded(self, dynamics: Dynamics, kelvin: float) -> Branch:
        """Return the curve with which this circuit would give the slow test's voltage."""
        if not self.amperes:
            return self
        assert self.capacity is not None
        order = slice(None, None, -1 if self.amperes > 0 else 1)
        soc = self.share[order]
        time = (soc[0] - soc) * 3600 * self.capacity / self.amperes
        load = Stretch.constant(self.amperes, 0.0, time[-1])
        found = dynamics.follow(load, time, self.kelvin or kelvin, self.capacity, State(soc[0]))
        # A diffusion time that changes fast can turn the surface back.
        surface = np.maximum.accumulate(found.surface[..., order], axis=-1)
        return _Runs(*np.broadcast_arrays(surface, self.volts + found.overpotential[..., order]))


@dataclass(frozen=True)
class _Runs:
    """A curve, or one for each run."""

    share: np.ndarray
    volts: np.ndarray

    def __call__(self, soc: np.ndarray) -> np.ndarray:
        if self.share.ndim == 1:
            return np.interp(soc, self.share, self.volts)
        each = np.broadcast_to(soc, (len(self.share), soc.shape[-1]))
        return np.array([*map(np.interp, each, self.share, self.volts)])


@dataclass(frozen=True)
class Source:
    """One curve, or that of a discharge and that of a charge."""

    branches: Sequence[Branch]

    @classmethod
    def of(cls, ocv: Any, dynamics: Dynamics | None = None, kelvin: float = REFERENCE) -> Source:
        """Given ``dynamics``, slow tests lose their overpotential.

        ``kelvin`` is the temperature of those that logged none.
        """
        return cls(
            [
                one.unloaded(dynamics, kelvin) if dynamics and isinstance(one, LoadedCurve) else one
                for one in (ocv if is_pair(ocv) else [ocv])
            ]
        )

    @property
    def is_loaded(self) -> bool:
        return any(isinstance(one, LoadedCurve) and one.amperes for one in self.branches)

    @property
    def corners(self) -> np.ndarray:
        """The states of charge at which a table bends."""
        return np.concatenate([getattr(one, "share", []) for one in self.branches])

    def parts(self, soc: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the mean of the branches, and how far hysteresis leads to either side of it."""
        volts = [np.asarray(branch(soc), dtype=float) for branch in self.branches]
        if len(volts) == 1:
            return volts[0], 0.0
        # A cell cannot gain energy in a cycle.
        return (volts[0] + volts[1]) / 2, np.maximum(volts[1] - volts[0], 0) / 2

    def __call__(self, soc: np.ndarray, hysteresis: Any = 0.0) -> np.ndarray:
        mean, half_gap = self.parts(soc)
        return mean + hysteresis * half_gap if len(self.branches) > 1 else mean

    def soc_at_rest(self, volts: float, hysteresis: Callable[[np.ndarray], Any]) -> Any:
        """Return a number, or a column of one for each run."""
        rising = np.maximum.accumulate(self(_SOC, hysteresis(_SOC)), axis=-1)
        found = [np.interp(volts, curve, _SOC) for curve in np.atleast_2d(rising)]
        return np.array(found)[:, None] if rising.ndim > 1 else float(found[0])


def is_pair(ocv: Any) -> bool:
    return isinstance(ocv, tuple | list) and len(ocv) == 2 and all(map(_is_branch, ocv))


def is_curve(ocv: Any) -> bool:
    return _is_branch(ocv) or is_pair(ocv)


def has_slow_test(ocv: Any) -> bool:
    return any(map(is_measurement, ocv if is_pair(ocv) else [ocv]))


def _is_branch(ocv: Any) -> bool:
    return callable(ocv) or isinstance(ocv, Mapping) or is_measurement(ocv)


def as_curves(ocv: Any, unloads: bool, has_hysteresis: bool) -> Any:
    """Return functions as they are, and tables and slow tests as a ``Curve`` each.

    If the circuit ``unloads`` them, slow tests keep what that needs.
    """
    if has_hysteresis and not is_pair(ocv):
        if callable(ocv) or not is_measurement(ocv):
            raise ValueError(
                "hysteresis=True needs ocv=(slow discharge, slow charge), or one measurement that "
                "holds both. Set it before you call replay."
            )
        ocv = ocv, ocv
    if is_pair(ocv):
        return _as_curve(ocv[0], 1, True), _as_curve(ocv[1], -1, True)
    return _as_curve(ocv, 1, unloads)


def _as_curve(ocv: Any, sign: int, unloads: bool) -> Branch:
    if unloads and type(ocv) is Curve and ocv.capacity:
        raise ValueError(
            "This circuit was replayed without diffusion, and has not kept the slow test's "
            "current. Set diffusion=True before you call replay."
        )
    if callable(ocv):
        return ocv
    if not is_measurement(ocv):
        soc, voltage = table_columns("ocv", ocv)
        if soc[-1] > 2:
            raise ValueError("The ocv table's x must be a fraction. Divide percentages by 100.")
        return Curve(soc, voltage)
    rows, charged, voltage = slow_rows(ocv, sign)
    soc = (sign > 0) + charged / abs(charged[-1])
    curve = *smoothed(soc[::-sign], voltage[::-sign]), float(abs(charged[-1]))
    if not unloads:
        return Curve(*curve)
    time, current = (np.asarray(column, dtype=float)[rows] for column in (ocv.time, ocv.current))
    log = logged_temperature(ocv)
    kelvin = None if log is None else float(np.interp(time, *log).mean())
    # The rows of a GITT are those at rest, whose current is zero or a sensor's offset.
    return LoadedCurve(*curve, sign * max(sign * float(np.median(current)), 0.0), kelvin)


def measured_capacity(curves: Any) -> float | None:
    curve = curves[0] if is_pair(curves) else curves
    return curve.capacity if isinstance(curve, Curve) else None


def source_currents(curves: Any) -> tuple[float, ...]:
    """Those of the slow tests whose overpotential a replayed circuit takes out."""
    branches = curves if is_pair(curves) else [curves]
    return tuple(one.amperes for one in branches if isinstance(one, LoadedCurve))


def soc_at_start(
    source: Source, hysteresis: Callable[[np.ndarray], Any], recording: Recording
) -> float:
    curve, rest = source(_SOC, hysteresis(_SOC)), recording.protocol.rest_voltage
    soc, curve = _SOC[np.isfinite(curve)], curve[np.isfinite(curve)]
    if rest is None:
        return assume_full(recording, curve[0], curve[-1])
    top = curve.max() + np.ptp(curve[soc >= soc[-1] - _TOP])
    if not curve.min() - _OCV_SLACK <= rest <= top + _OCV_SLACK:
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
