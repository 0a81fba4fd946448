"""The simulator of a Thevenin circuit."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from string import digits
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery._stored import stored
from skbattery.models._base import (
    VOLTAGE,
    ClosedFormModel,
    Params,
    check_count,
    check_positive,
    finite_values,
    first_column,
    is_column,
    measured_values,
)
from skbattery.models._protocols import Drive, Stretch, described_current
from skbattery.models._recording import Recording
from skbattery.models._replay import replay
from skbattery.models._slow_curves import Curve, is_measurement
from skbattery.models._thevenin.knots import Knots
from skbattery.models._thevenin.ranges import priors_by_role
from skbattery.models._thevenin.source import (
    as_curve,
    is_curve,
    measured_capacity,
    open_circuit,
    soc_at_start,
)
from skbattery.models._thevenin.stepping import Steps

if TYPE_CHECKING:
    import pandas as pd

# Seconds over which a current builds up the concentration gradients that models get wrong.
_RECENT = 100.0
# Runs times samples of the current that are simulated at once, which bounds the memory.
_MAX_ENTRIES = 2_000_000
# Elements that vary are followed, and exported, in steps of this share of the capacity.
_SOC_STEP = 0.001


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
    With constant elements, the solution is exact for a current that is linear between its samples.
    For a whole pulse test, see :doc:`/howto/pulses`.

    Parameters
    ----------
    n_rc : int, default=1
        Number of RC pairs.
    protocol : tuple of arrays, float or Pulse
        A measured ``(time, current)``, a constant current or a :class:`Pulse`, as in
        :class:`PybammSimulator`.
    ocv : float, str, dict, callable or measurement, default="ocv"
        Open-circuit voltage: a constant or the name of a parameter that supplies it; or, over the
        state of charge from 0 to 1, a function or a table ``{"x": ..., "y": ...}``. A table is
        linear between its points and constant beyond its ends. A measurement gives the table of
        its longest discharge, which should be slow and go from full to empty.
    capacity : float or str, default=None
        In A·h, or a parameter's name. Needed if ``ocv`` depends on the state of charge, unless
        it is a measurement, whose capacity None stands for.
    initial_soc : float or str, default=1.0
        State of charge at the start, or a parameter's name. Unless it is given, :meth:`replay`
        takes it from the measurement.
    soc_knots : int or array-like, default=None
        States of charge between which the logarithm of each resistance and time constant is
        linear; beyond them it is constant. A number spreads so many from 0 to 1, more closely
        towards empty: 4 gives 0, 0.11, 0.44 and 1. ``R1`` is then the value at the knot nearest to
        half charge, and optional parameters such as ``"R1 (factor at 0.11)"`` multiply it at the
        others. None keeps all elements constant.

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
        soc_knots: Any = None,
    ) -> None:
        self.n_rc = n_rc
        self.protocol = protocol
        self.ocv = ocv
        self.capacity = capacity
        self.initial_soc = initial_soc
        self.soc_knots = soc_knots

    def replay(
        self, measurements: Any, max_rows: int | None = None
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Make a circuit that repeats measured tests, and the rows to fit it to.

        As :meth:`PybammSimulator.replay`. The voltage of the opening rest sets ``initial_soc`` on
        an open-circuit curve. Where ``ocv`` is a parameter's name, that voltage is its value
        unless the prior has one.

        Parameters
        ----------
        measurements : measurement, or dict of str to measurement
        max_rows : int, default=None
            Keep at most so many rows of each, closest where the voltage changes fastest. The
            whole current is still simulated. A fit under ``ModelError`` has no need of this, as it
            chooses its own rows.

        Returns
        -------
        simulator : TheveninCircuit, or JointSimulator for a dict
        X : ndarray of shape (n, 1), or (n, 3) for a dict
        y : ndarray of shape (n,)
        """
        if max_rows is not None and not (isinstance(max_rows, Integral) and max_rows >= 10):
            raise ValueError(f"max_rows must be None or an int of at least 10, not {max_rows!r}.")
        ocv = as_curve(self.ocv) if is_measurement(self.ocv) else self.ocv

        def adapt(recording: Recording) -> tuple[dict[str, Any], np.ndarray]:
            settings = {"ocv": ocv}
            if is_curve(ocv) and isinstance(self.initial_soc, _Unstated):
                settings["initial_soc"] = soc_at_start(ocv, recording)
            return settings, recording.voltage

        return replay(self, measurements, adapt, max_rows)

    def default_prior(self, X: ArrayLike, y: ArrayLike) -> dict[str, Any]:
        """Return a prior for all of the circuit's parameters, scaled to a measured test.

        :doc:`/howto/pulses` has the ranges.

        Parameters
        ----------
        X, y : array-like
            As :meth:`replay` returned them with this circuit.

        Returns
        -------
        dict of str to distribution
        """
        if (test := None if self.protocol is None else Drive(self.protocol).measured) is None:
            raise ValueError(
                "A default prior is scaled to a measured current. Call default_prior on the "
                "circuit that replay returns."
            )
        time = self._conditions(X)
        capacity = measured_capacity(self.ocv) if is_curve(self.ocv) else None
        roles = priors_by_role(test, time, measured_values(y, time.shape), capacity)
        prior = {name: roles[name.rstrip(digits)] for name in self._elements()}
        prior |= dict.fromkeys(self._factors(), roles["factor"])
        for role in ("ocv", "initial_soc", "capacity"):
            if isinstance(name := getattr(self, role), str) and name in self.parameter_names:
                prior[name] = roles[role]
        return prior

    def to_table(self, params: Params) -> pd.DataFrame:
        """Return the open-circuit voltage and the elements over the state of charge.

        Parameters
        ----------
        params : dict of str to float
            For instance a calibrator's ``map_params_``.

        Returns
        -------
        DataFrame
            With PyBaMM's names: ``SoC``, ``Open-circuit voltage [V]``, ``R0 [Ohm]``, ``R1 [Ohm]``,
            ``C1 [F]`` and so on. Its rows are close enough to be interpolated linearly.
        """
        import pandas as pd

        if not is_curve(self.ocv):
            raise ValueError("A table over the state of charge needs an ocv that depends on it.")
        self._check_names(params.keys())
        params, knots = {**self._defaults(), **finite_values(params)}, Knots(self.soc_knots)
        corners = (
            curve.share.clip(0, 1) if isinstance(curve := as_curve(self.ocv), Curve) else knots.soc
        )
        even = np.linspace(0, 1, round(1 / _SOC_STEP) + 1)
        soc = np.unique(np.r_[even, knots.soc, corners].round(9))
        element = knots.at(soc, params)
        table = {"SoC": soc, "Open-circuit voltage [V]": open_circuit(self.ocv, soc)}
        table["R0 [Ohm]"] = element("R0")
        for i, (tau, resistance) in enumerate(self._pairs(), 1):
            for name in (tau, resistance):
                check_positive(name, params[name])
            table[f"R{i} [Ohm]"] = element(resistance)
            table[f"C{i} [F]"] = element(tau) / element(resistance)
        return pd.DataFrame(table)

    def to_parameter_values(self, params: Params) -> Any:
        """Return :meth:`to_table` as the parameters of ``pybamm.equivalent_circuit.Thevenin``.

        That model needs the option ``{"number of rc elements": n_rc}``.

        Parameters
        ----------
        params : dict of str to float

        Returns
        -------
        pybamm.ParameterValues
            With this circuit's capacity and initial state. The protocol is not part of it, the
            temperature has no effect, and the voltage cut-offs lie far out.
        """
        from skbattery.models._pybamm.ecm import ecm_values

        return ecm_values(self.to_table(params), *self._state(finite_values(params)), self.n_rc)

    def operating_point(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return the charge removed from the full cell in A·h, the recent current and 0, (n, 3).

        As :meth:`PybammSimulator.operating_point`. With a constant ``ocv``, the charge counts
        from the start. A circuit has no temperature.
        """
        missing = 0.0
        if is_curve(self.ocv):
            capacity, soc = self._state(params)
            missing = capacity * (1 - soc)
        return operating_points(self.protocol, X, params, missing, 0.0)

    def _description(self, params: Params | None) -> dict[str, Any]:
        known = {
            "quantities": (VOLTAGE,),
            "current": described_current(self.protocol, params),
            "temperature": getattr(self.protocol, "temperature", None),
            "rest_voltage": getattr(self.protocol, "rest_voltage", None),
        }
        if params is None or not is_curve(self.ocv):
            return known
        capacity, soc = self._state(params)
        return known | {"capacity": capacity, "initial_charge": capacity * (1 - soc)}

    def _defaults(self) -> Params:
        rest = getattr(self.protocol, "rest_voltage", None)
        source = {self.ocv: rest} if isinstance(self.ocv, str) and rest is not None else {}
        return source | dict.fromkeys(self._factors(), 1.0)

    def _pairs(self) -> list[tuple[str, ...]]:
        check_count("n_rc", self.n_rc)
        return [(f"tau{i}", f"R{i}") for i in range(1, self.n_rc + 1)]

    def _elements(self) -> list[str]:
        return ["R0", *(name for pair in self._pairs() for name in pair)]

    def _factors(self, elements: Iterable[str] | None = None) -> list[str]:
        knots = Knots(self.soc_knots)
        if knots and not is_curve(self.ocv):
            raise ValueError("soc_knots needs an ocv that depends on the state of charge.")
        return [name for element in elements or self._elements() for name in knots.factors(element)]

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        source = [self.capacity, self.initial_soc] if is_curve(self.ocv) else [self.ocv]
        named = [value for value in source if isinstance(value, str)]
        named += [] if self.protocol is None else Drive(self.protocol).names
        named = [name for name in named if name not in self._defaults()]
        return list(dict.fromkeys([*self._elements(), *named]))

    @property
    def exchangeable(self) -> list[list[tuple[str, ...]]]:
        """The RC pairs, whose parameters can be swapped without effect."""
        pairs = [(*pair, *self._factors(pair)) for pair in self._pairs()]
        return [pairs] if len(pairs) > 1 else []

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        time = first_column(X)
        Drive(self.protocol).check_times(time)
        if is_curve(self.ocv):
            soc = self._state(dict.fromkeys(self.parameter_names, 0.5))[1]
            open_circuit(self.ocv, np.array([float(soc)]))
        elif np.ndim(self.ocv) or self.ocv is None:
            raise ValueError(
                "ocv must be a number, a name, a function, a {'x', 'y'} table or a measurement."
            )
        return time

    def _state(self, params: Params) -> tuple[Any, Any]:
        """Return the capacity and the initial state of charge."""
        capacity: Any = measured_capacity(self.ocv) if self.capacity is None else self.capacity
        capacity, soc = (
            params[v] if isinstance(v, str) else v for v in (capacity, self.initial_soc)
        )
        check_positive("With an open-circuit curve, capacity", capacity)
        if not np.all((soc >= 0) & (soc <= 1)):
            raise ValueError(f"initial_soc must lie between 0 and 1, got {soc!r}.")
        return capacity, soc

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        drive, knots = Drive(self.protocol), Knots(self.soc_knots)
        drive.check_times(conditions, params)
        stretches = drive.stretches(params)
        owner = drive.assign(conditions, stretches)
        columns = {name: value for name, value in params.items() if is_column(value)}
        runs = np.broadcast_shapes(*map(np.shape, columns.values()))[:1]
        n_samples = sum(len(one.time) for one in stretches) + bool(knots) / _SOC_STEP
        if runs > (1,) and runs[0] * n_samples > _MAX_ENTRIES:
            halves = [{k: np.array_split(v, 2)[i] for k, v in columns.items()} for i in (0, 1)]
            return np.vstack([self._evaluate(conditions, {**params, **half}) for half in halves])

        voltage = np.empty((*runs, len(conditions)))
        charge, polarisation = 0.0, [0.0] * len(self._pairs())
        for index, stretch in enumerate(stretches[: owner.max(initial=-1) + 1]):
            rows = owner == index
            wanted = np.clip(conditions[rows], stretch.time[0], stretch.time[-1])
            # The next stretch starts where this one ends.
            end = stretch.time[-1:] if index < owner.max() else wanted.max(keepdims=True)
            volts, charge, polarisation = self._follow(
                stretch, np.append(wanted, end), charge, polarisation, params
            )
            voltage[..., rows] = volts[..., :-1]
        return voltage

    def _follow(
        self, stretch: Stretch, wanted: np.ndarray, charge: float, starts: list[Any], params: Params
    ) -> tuple[np.ndarray, float, list[Any]]:
        """Return the voltage at these times, and the charge and polarisations at the last."""
        knots, has_curve = Knots(self.soc_knots), is_curve(self.ocv)
        capacity, initial_soc = self._state(params) if has_curve else (1.0, 1.0)
        steps = Steps(stretch, wanted, 3600 * _SOC_STEP * np.min(capacity) if knots else np.inf)
        soc = initial_soc - (charge + steps.drawn) / (3600 * capacity)
        element, ends = knots.at(soc, params), []
        source = params[self.ocv] if isinstance(self.ocv, str) else self.ocv
        volts = open_circuit(source, soc[..., steps.wanted]) if has_curve else source
        volts = volts - (element("R0") * steps.current)[..., steps.wanted]
        for (tau, resistance), start in zip(self._pairs(), starts, strict=True):
            check_positive(tau, params[tau])
            response = steps.polarisation(element(tau), element(resistance), start)
            volts = volts - response
            ends.append(response[..., -1])
        return volts, charge + float(steps.drawn[-1]), ends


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
