"""Thevenin circuits in the time domain."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from skbattery._stored import stored
from skbattery.models._base import (
    ClosedFormModel,
    Params,
    check_count,
    check_positive,
    first_column,
    is_column,
    table_columns,
)
from skbattery.models._protocols import Drive
from skbattery.models._recording import Recording
from skbattery.models._replay import assume_full, replay

# Volts by which a rest may lie beyond the ends of the open-circuit curve.
_OCV_SLACK = 0.05
# Seconds over which a current builds up the concentration gradients that models get wrong.
_RECENT = 100.0
# Runs times samples of the current that are simulated at once, which bounds the memory.
_MAX_ENTRIES = 2_000_000


@stored
class _Unstated(np.float64):
    """A default that equals its number everywhere, but that ``replay`` may replace."""

    __repr__ = float.__repr__

    def __reduce__(self) -> str:
        return "UNSTATED_SOC"

    def __deepcopy__(self, memo: Any) -> _Unstated:
        return self


UNSTATED_SOC = _Unstated(1.0)


class TheveninCircuit(ClosedFormModel):
    """Voltage of an open-circuit source, a resistor and RC pairs in series, starting from rest.

    ``X`` holds times in s, and the output, in V, has shape ``(n,)``. The parameters are ``R0``,
    ``tau1``, ``R1``, ``tau2``, ``R2`` and so on, in ohm and s, and those that the arguments name.
    The solution is exact for a current that is linear between its samples.

    Parameters
    ----------
    n_rc : int, default=1
        Number of RC pairs.
    protocol : tuple of arrays, float or Pulse
        A measured ``(time, current)``, a constant current or a :class:`Pulse`, as in
        :class:`PybammSimulator`.
    ocv : float, str, dict or callable, default="ocv"
        Open-circuit voltage: a constant or the name of a parameter that supplies it; or, over the
        state of charge from 0 to 1, a function or a table ``{"x": ..., "y": ...}``. A table is
        linear between its points and constant beyond its ends.
    capacity : float or str, default=None
        In A·h, or a parameter's name. Needed if ``ocv`` depends on the state of charge.
    initial_soc : float or str, default=1.0
        State of charge at the start, or a parameter's name. Unless it is given, :meth:`replay`
        takes it from the measurement.

    Examples
    --------
    >>> from skbattery.models import Pulse, TheveninCircuit
    >>> circuit = TheveninCircuit(1, protocol=Pulse(2.0, 100, rest=100), ocv=3.7)
    >>> circuit([[0], [100], [200]], {"R0": 0.01, "R1": 0.02, "tau1": 5}).round(3)
    array([3.68, 3.64, 3.7 ])
    """

    def __init__(
        self,
        n_rc: int = 1,
        *,
        protocol: Any = None,
        ocv: Any = "ocv",
        capacity: float | str | None = None,
        initial_soc: float | str = UNSTATED_SOC,
    ) -> None:
        self.n_rc = n_rc
        self.protocol = protocol
        self.ocv = ocv
        self.capacity = capacity
        self.initial_soc = initial_soc

    def replay(self, measurements: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """Make a circuit that repeats measured tests, and the rows to fit it to.

        As :meth:`PybammSimulator.replay`. The voltage of the opening rest sets ``initial_soc`` on
        an open-circuit curve. Where ``ocv`` is a parameter's name, that voltage is its value
        unless the prior has one.

        Parameters
        ----------
        measurements : measurement, or dict of str to measurement

        Returns
        -------
        simulator : TheveninCircuit, or JointSimulator for a dict
        X : ndarray of shape (n, 1), or (n, 3) for a dict
        y : ndarray of shape (n,)
        """
        return replay(self, measurements, lambda one: (self._initial_state(one), one.voltage))

    def operating_point(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return the charge removed from the full cell in A·h, the recent current and 0, (n, 3).

        As :meth:`PybammSimulator.operating_point`. With a constant ``ocv``, the charge counts
        from the start. A circuit has no temperature.
        """
        missing = 0.0
        if self._has_curve():
            settings: list[Any] = [self.capacity, self.initial_soc]
            capacity, soc = (params[s] if isinstance(s, str) else s for s in settings)
            missing = capacity * (1 - soc)
        return operating_points(self.protocol, X, params, missing, 0.0)

    def _initial_state(self, recording: Recording) -> dict[str, float]:
        if not (self._has_curve() and isinstance(self.initial_soc, _Unstated)):
            return {}
        soc = np.linspace(0, 1, 2001)
        curve, rest = self._curve(soc), recording.protocol.rest_voltage
        soc, curve = soc[np.isfinite(curve)], curve[np.isfinite(curve)]
        if rest is None:
            return {"initial_soc": assume_full(recording, curve[0], curve[-1])}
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
        return {"initial_soc": float(np.interp(rest, rising[kept], soc[kept]))}

    def _defaults(self) -> Params:
        rest = getattr(self.protocol, "rest_voltage", None)
        return {self.ocv: rest} if isinstance(self.ocv, str) and rest is not None else {}

    def _pairs(self) -> list[tuple[str, ...]]:
        check_count("n_rc", self.n_rc)
        return [(f"tau{i}", f"R{i}") for i in range(1, self.n_rc + 1)]

    def _has_curve(self) -> bool:
        return callable(self.ocv) or isinstance(self.ocv, Mapping)

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        source = [self.capacity, self.initial_soc] if self._has_curve() else [self.ocv]
        named = [value for value in source if isinstance(value, str)] + Drive(self.protocol).names
        named = [name for name in named if name not in self._defaults()]
        return list(dict.fromkeys(["R0", *(n for pair in self._pairs() for n in pair), *named]))

    @property
    def exchangeable(self) -> list[list[tuple[str, ...]]]:
        """The RC pairs, whose parameters can be swapped without effect."""
        pairs = self._pairs()
        return [pairs] if len(pairs) > 1 else []

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        time = first_column(X)
        Drive(self.protocol).check_times(time)
        self._open_circuit(
            np.zeros(1), dict.fromkeys([*self.parameter_names, *self._defaults()], 0.5)
        )
        return time

    def _open_circuit(self, charge: np.ndarray, params: Params) -> np.ndarray:
        def resolve(value: Any) -> Any:
            return params[value] if isinstance(value, str) else value

        if not self._has_curve():
            if np.ndim(self.ocv) or self.ocv is None:
                raise ValueError("ocv must be a number, a name, a function or a {'x', 'y'} table.")
            return resolve(self.ocv) + 0 * charge
        capacity, initial_soc = resolve(self.capacity), resolve(self.initial_soc)
        check_positive("With an open-circuit curve, capacity", capacity)
        if not np.all((initial_soc >= 0) & (initial_soc <= 1)):
            raise ValueError(f"initial_soc must lie between 0 and 1, got {initial_soc!r}.")
        return self._curve(initial_soc - charge / (3600 * capacity))

    def _curve(self, soc: np.ndarray) -> np.ndarray:
        if callable(self.ocv):
            return np.asarray(self.ocv(soc), dtype=float)
        known_soc, voltage = table_columns("ocv", self.ocv)
        if known_soc[-1] > 2:
            raise ValueError("The ocv table's x must be a fraction. Divide percentages by 100.")
        return np.interp(soc, known_soc, voltage)

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        drive = Drive(self.protocol)
        drive.check_times(conditions, params)
        stretches = drive.stretches(params)
        owner = drive.assign(conditions, stretches)
        columns = {name: value for name, value in params.items() if is_column(value)}
        runs = np.broadcast_shapes(*map(np.shape, columns.values()))[:1]
        if runs > (1,) and runs[0] * sum(len(one.time) for one in stretches) > _MAX_ENTRIES:
            halves = [{k: np.array_split(v, 2)[i] for k, v in columns.items()} for i in (0, 1)]
            return np.vstack([self._evaluate(conditions, {**params, **half}) for half in halves])
        voltage = np.empty((*runs, len(conditions)))
        charge = np.zeros(1)
        polarisation: dict[tuple[str, ...], Any] = dict.fromkeys(self._pairs(), 0.0)
        for index, stretch in enumerate(stretches):
            rows = owner == index
            wanted = np.clip(conditions[rows], stretch.time[0], stretch.time[-1])
            time = np.union1d(stretch.time, wanted)
            current = np.interp(time, stretch.time, stretch.current)
            charge = charge[-1] + cumulative_trapezoid(current, time, initial=0)
            drop = params["R0"] * current
            for pair, start in polarisation.items():
                tau, resistance = (params[name] for name in pair)
                check_positive(pair[0], tau)
                response = _lag(time / tau, resistance * current, start)
                drop, polarisation[pair] = drop + response, response[..., -1]
            at = np.searchsorted(time, wanted)
            voltage[..., rows] = self._open_circuit(charge[at], params) - drop[..., at]
        return voltage


def operating_points(
    protocol: Any, X: ArrayLike, params: Params, charge: float, kelvin: float
) -> np.ndarray:
    """Return ``charge`` plus the A·h drawn, the current smoothed over ``_RECENT``, ``kelvin``."""
    own = {name: params[name] for name in Drive(protocol).names}
    # A source of 1 V per A·h counts the charge, and an RC pair of 1 ohm filters the current.
    counter = TheveninCircuit(0, protocol=protocol, ocv=lambda soc: 1 - soc, capacity=1.0)
    lag = TheveninCircuit(1, protocol=protocol, ocv=0.0)
    recent = -lag(X, own | {"R0": 0.0, "R1": 1.0, "tau1": _RECENT})
    drawn = counter(X, own | {"R0": 0.0})
    return np.column_stack([charge + drawn, recent, np.full_like(recent, kelvin)])


def _lag(time: np.ndarray, target: np.ndarray, start: Any) -> np.ndarray:
    """Solve ``dv/dt = target - v`` along the last axis, for a target that is piecewise linear."""
    step = np.maximum(np.diff(time), np.finfo(float).tiny)
    settled = -np.expm1(-step)
    gain = target[..., :-1] * settled + np.diff(target) * (1 - settled / step)
    if gain.ndim > 1:
        decay, first = np.broadcast_to(1 - settled, gain.shape), start + np.zeros(len(gain))
        rows = zip(decay.T, gain.T, strict=True)
        return np.array(list(accumulate(rows, lambda v, s: v * s[0] + s[1], initial=first))).T
    steps = zip((1 - settled).tolist(), gain.tolist(), strict=True)
    return np.fromiter(accumulate(steps, lambda v, s: v * s[0] + s[1], initial=start), float)
