"""The simulator of a Thevenin circuit."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from string import digits
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery._readable import readable
from skbattery._stored import stored
from skbattery.models._arrhenius import ENERGY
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
from skbattery.models._cautions import warn_caller
from skbattery.models._protocols import Drive, described_current
from skbattery.models._recording import Recording
from skbattery.models._replay import replay
from skbattery.models._thevenin.dynamics import (
    CONSTANT_SHARE,
    DIFFUSION_TIME,
    HYSTERESIS_RATE,
    MODE_RATES,
    SOC_STEP,
    Dynamics,
    State,
)
from skbattery.models._thevenin.knots import Knots
from skbattery.models._thevenin.ranges import priors_by_role
from skbattery.models._thevenin.source import (
    Source,
    as_curves,
    has_slow_test,
    is_curve,
    measured_capacity,
    soc_at_start,
    source_currents,
)
from skbattery.models._thevenin.table import circuit_table
from skbattery.models._thevenin.temperature import keep_log, stated_kelvin, temperature_of

if TYPE_CHECKING:
    import pandas as pd

# Seconds over which a current builds up the concentration gradients that models get wrong.
_RECENT = 100.0
# Runs times samples of the current that are simulated at once, which bounds the memory.
_MAX_ENTRIES = 2_000_000
# A cell within this share of full or empty has just been charged or discharged.
_NEAR_AN_END = 0.1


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
    See :doc:`/howto/any_cell` for the terms, and :doc:`/howto/pulses` for a whole pulse test.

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
        its longest discharge, which should be slow and go from full to empty. A pair of such
        curves is a slow discharge and a slow charge, whose mean is the open-circuit voltage.
        The circuit's own overpotential is taken out of a pair of measurements.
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
    diffusion : bool, default=False
        Read ``ocv`` at the surface of a spherical particle. Its squared radius over its
        diffusivity is the parameter ``tau_diffusion``, in s. The circuit's own overpotential is
        taken out of a measured ``ocv``.
    arrhenius : bool, default=False
        Let the elements follow the temperature. Their plain values hold at 25 °C. Each resistance
        and ``tau_diffusion`` gets a parameter such as ``"R0 (activation energy)"``, in J/mol,
        which is positive if the element grows in the cold. Capacitances stay constant, and so does
        the share of ``R0`` in the optional parameter ``"R0 (constant share)"``.
    hysteresis : bool, default=False
        Move between the two curves of ``ocv`` as charge flows. The distance to the curve ahead
        falls by a factor of e within the capacity over the parameter ``hysteresis_rate``.
    temperature : float or tuple of arrays, default=None
        In °C, or as ``(time, °C)``, for tests that log none.
    initial_hysteresis : float or str, default=None
        From -1 after a discharge to 1 after a charge, or a parameter's name. None is 1 for a full
        cell, -1 for an empty one, and linear between them.

    See Also
    --------
    skbattery.models.PybammSimulator : A physical model over time.
    skbattery.models.EquivalentCircuit : Any circuit, over the frequency.
    skbattery.fit_gitt : Analyses a whole GITT.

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
        diffusion: bool = False,
        arrhenius: bool = False,
        hysteresis: bool = False,
        temperature: Any = None,
        initial_hysteresis: float | str | None = None,
    ) -> None:
        self.n_rc = n_rc
        self.protocol = protocol
        self.ocv = ocv
        self.capacity = capacity
        self.initial_soc = initial_soc
        self.soc_knots = soc_knots
        self.diffusion = diffusion
        self.arrhenius = arrhenius
        self.hysteresis = hysteresis
        self.temperature = temperature
        self.initial_hysteresis = initial_hysteresis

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
        self._check_terms()
        ocv = self._curves() if has_slow_test(self.ocv) else self.ocv

        def adapt(recording: Recording) -> tuple[dict[str, Any], np.ndarray]:
            settings, soc = {"ocv": ocv}, self.initial_soc
            if self.arrhenius:
                keep_log(recording, self.temperature)
            if is_curve(ocv) and isinstance(soc, _Unstated):
                source = Source.of(as_curves(ocv, self.diffusion, self.hysteresis))
                settings["initial_soc"] = soc = soc_at_start(source, self._history, recording)
                if source.is_loaded and recording.protocol.rest_voltage is not None:
                    recording.protocol.imposed = {"initial_soc": soc}
            is_midway = not isinstance(soc, str) and _NEAR_AN_END < soc < 1 - _NEAR_AN_END
            if self.hysteresis and self.initial_hysteresis is None and is_midway:
                warn_caller(
                    f"The test starts at {soc:.0%} charge, so its state of hysteresis is unknown. "
                    "Give initial_hysteresis: 1 after a charge, -1 after a discharge, or the name "
                    "of a parameter to fit."
                )
            return settings, recording.voltage

        return replay(self, measurements, adapt, max_rows)

    def default_prior(self, X: ArrayLike, y: ArrayLike) -> dict[str, Any]:
        """Return a prior for all of the circuit's parameters, scaled to a measured test.

        - A resistance is log-uniform from 0.001 to 10 times the voltage's range over the peak
          current.
        - A time constant is log-uniform from the rows' short intervals to the test's length. That
          of a single RC pair beside diffusion is at most 300 s.
        - A factor at a knot is log-normal, with 95 % within a factor of 7.
        - The capacity is log-uniform from 0.7 to 1.3 times the slow test's. With a table or a
          function as ``ocv``, it runs from 0.7 to 1,000 times the charge that the test moves.
        - ``tau_diffusion`` is log-uniform from 10 to 100,000 s, and ``hysteresis_rate`` from 3 to
          1,000.
        - An activation energy is normal, with a mean of 30 kJ/mol and a deviation of 20 kJ/mol.
        - The constant share of ``R0`` and a named initial state are uniform over their whole range.
          A named ``ocv`` is uniform over three times the voltage's range.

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
        capacity = measured_capacity(self._curves()) if is_curve(self.ocv) else None
        voltage, is_fast = measured_values(y, time.shape), self.diffusion and self.n_rc == 1
        roles = priors_by_role(test, time, voltage, capacity, is_fast)
        prior = {name: roles[name.rstrip(digits)] for name in self._elements()}
        prior |= dict.fromkeys(self._factors(), roles["factor"])
        prior |= dict.fromkeys(self._energies(), roles["energy"])
        if self.arrhenius:
            prior[CONSTANT_SHARE] = roles["share"]
        if self.hysteresis:
            prior[HYSTERESIS_RATE] = roles[HYSTERESIS_RATE]
        for role in ("ocv", "initial_soc", "capacity", "initial_hysteresis"):
            if isinstance(name := getattr(self, role), str) and name in self.parameter_names:
                prior[name] = roles[role]
        return readable(prior)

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
            ``C1 [F]`` and so on. Its rows are close enough to be interpolated linearly. Diffusion
            adds ``Diffusion time [s]``, and rows beyond 0 and 1 for the particle's surface.
            Hysteresis adds ``Hysteresis rate``, and ``Hysteresis voltage [V]``, which is half the
            gap. With ``arrhenius``, the elements hold at ``Temperature [degC]``, which is 25 unless
            ``temperature`` is a number. Further columns then give their activation energies, and
            the ``R0 constant part [Ohm]`` that does not follow them.
        """
        if not is_curve(self.ocv):
            raise ValueError("A table over the state of charge needs an ocv that depends on it.")
        dynamics = self._dynamics(self._complete(params))
        return circuit_table(dynamics, self._source(dynamics), stated_kelvin(self.temperature))

    def to_parameter_values(self, params: Params) -> Any:
        """Return :meth:`to_table` as the parameters of ``pybamm.equivalent_circuit.Thevenin``.

        That model needs the option ``{"number of rc elements": n_rc}``. It has no state for
        ``diffusion`` in a sphere or for ``hysteresis``, so those need :meth:`to_simulation`.

        Parameters
        ----------
        params : dict of str to float

        Returns
        -------
        pybamm.ParameterValues
            With this circuit's capacity and initial state. The protocol is not part of it, and the
            voltage cut-offs lie far out. With ``arrhenius``, the cell has the ambient temperature.
        """
        from skbattery.models._pybamm.ecm import ecm_values

        if lacking := [term for term in ("diffusion", "hysteresis") if getattr(self, term)]:
            raise ValueError(
                f"PyBaMM's Thevenin model cannot hold {' or '.join(lacking)} as parameter values: "
                "its diffusion element is a slab and not a sphere, and it has no hysteresis. Use "
                "to_simulation, which adds the states that it lacks."
            )
        return ecm_values(self.to_table(params), *self._exported_start(params))

    def to_simulation(self, params: Params, **arguments: Any) -> Any:
        """Return the circuit with all its terms as a simulation of PyBaMM's Thevenin model.

        Parameters
        ----------
        params : dict of str to float
        **arguments
            For ``pybamm.Simulation``, such as an ``experiment``.

        Returns
        -------
        pybamm.Simulation
            Its parameter values are as in :meth:`to_parameter_values`, and fit only its own model.
        """
        from skbattery.models._pybamm.ecm import ecm_simulation

        return ecm_simulation(self.to_table(params), *self._exported_start(params), arguments)

    def operating_point(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return the charge removed from the full cell in A·h, the recent current and 0, (n, 3).

        As :meth:`PybammSimulator.operating_point`. With a constant ``ocv``, the charge counts
        from the start. The temperature is left at 0.
        """
        missing = self._description(params).get("initial_charge", 0.0)
        return operating_points(self.protocol, X, params, missing, 0.0)

    def _description(self, params: Params | None) -> dict[str, Any]:
        logged = getattr(self.protocol, "temperature", None)
        known = {
            "quantities": (VOLTAGE,),
            "current": described_current(self.protocol, params),
            "temperature": self.temperature if logged is None else logged,
            "rest_voltage": getattr(self.protocol, "rest_voltage", None),
            "source_currents": source_currents(self.ocv),
        }
        if params is None or not is_curve(self.ocv):
            return known
        capacity, start = self._start({**self._defaults(), **params})
        return known | {"capacity": capacity, "initial_charge": capacity * (1 - start.soc)}

    def _defaults(self) -> Params:
        rest = getattr(self.protocol, "rest_voltage", None)
        source = {self.ocv: rest} if isinstance(self.ocv, str) and rest is not None else {}
        share = {CONSTANT_SHARE: 0.0} if self.arrhenius else {}
        return source | dict.fromkeys(self._factors(), 1.0) | share

    def _complete(self, params: Params) -> Params:
        self._check_names(params.keys())
        return {**self._defaults(), **finite_values(params)}

    def _pairs(self) -> list[tuple[str, ...]]:
        check_count("n_rc", self.n_rc)
        return [(f"tau{i}", f"R{i}") for i in range(1, self.n_rc + 1)]

    def _elements(self) -> list[str]:
        of_pairs = [name for pair in self._pairs() for name in pair]
        return ["R0", *of_pairs, *([DIFFUSION_TIME] if self.diffusion else [])]

    def _energies(self, elements: Iterable[str] | None = None) -> list[str]:
        activated = [one for one in elements or self._elements() if one.rstrip(digits) != "tau"]
        return [name + ENERGY for name in activated] if self.arrhenius else []

    def _factors(self, elements: Iterable[str] | None = None) -> list[str]:
        knots = Knots(self.soc_knots)
        if knots and not is_curve(self.ocv):
            raise ValueError("soc_knots needs an ocv that depends on the state of charge.")
        return [name for element in elements or self._elements() for name in knots.factors(element)]

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        self._check_terms()
        source = [self.capacity, self.initial_soc] if is_curve(self.ocv) else [self.ocv]
        source += [HYSTERESIS_RATE, self.initial_hysteresis] if self.hysteresis else []
        named = [value for value in source if isinstance(value, str)]
        named += [] if self.protocol is None else Drive(self.protocol).names
        named = [name for name in named if name not in self._defaults()]
        return list(dict.fromkeys([*self._elements(), *self._energies(), *named]))

    @property
    def exchangeable(self) -> list[list[tuple[str, ...]]]:
        """The RC pairs, whose parameters can be swapped without effect."""
        pairs = [(*pair, *self._factors(pair), *self._energies(pair)) for pair in self._pairs()]
        return [pairs] if len(pairs) > 1 else []

    def _check_terms(self) -> None:
        for term in ("diffusion", "arrhenius", "hysteresis"):
            if not isinstance(is_on := getattr(self, term), bool | np.bool_):
                raise ValueError(f"{term} must be True or False, got {is_on!r:.80}.")
            if is_on and term != "arrhenius" and not is_curve(self.ocv):
                raise ValueError(f"{term}=True needs an ocv that depends on the state of charge.")

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        time = first_column(X)
        Drive(self.protocol).check_times(time)
        if not is_curve(self.ocv) and (
            self.ocv is None or isinstance(self.ocv, tuple | list) or np.ndim(self.ocv)
        ):
            raise ValueError(
                "ocv must be a number, a name, a function, a {'x', 'y'} table or a measurement, or "
                "a pair of the last three."
            )
        return time

    def check_parameters(self, X: ArrayLike, names: Iterable[str]) -> None:
        """Raise ``ValueError`` if no call with these rows and parameter names can work.

        Parameters
        ----------
        X : array-like of shape (n, 1)
            Where the output is wanted.
        names : iterable of str
            Names of the fitted parameters.
        """
        super().check_parameters(X, names)
        temperature_of(self.protocol, self.temperature, self.arrhenius)
        if is_curve(self.ocv):
            start = self._start({**self._defaults(), **dict.fromkeys(self.parameter_names, 0.5)})[1]
            Source.of(self._curves())(np.array([float(start.soc)]))

    def _curves(self) -> Any:
        return as_curves(self.ocv, self.diffusion, self.hysteresis)

    def _dynamics(self, params: Params) -> Dynamics:
        return Dynamics(self._pairs(), Knots(self.soc_knots), params)

    def _source(self, dynamics: Dynamics) -> Source:
        curves = self._curves()
        unloads = self.diffusion or isinstance(curves, tuple)
        return Source.of(curves, dynamics if unloads else None, stated_kelvin(self.temperature))

    def _history(self, soc: Any, params: Params | None = None) -> Any:
        """Return the state of hysteresis of a cell that starts at this state of charge."""
        given = self.initial_hysteresis
        if not self.hysteresis or (isinstance(given, str) and params is None):
            return 0.0
        if given is None:
            return 2 * soc - 1
        state = params[given] if params and isinstance(given, str) else given
        if not np.all(np.abs(state) <= 1):
            raise ValueError(f"initial_hysteresis must lie between -1 and 1, got {state!r}.")
        return state

    def _start(self, params: Params, source: Source | None = None) -> tuple[Any, State]:
        """Return the capacity and the initial state."""
        stated = measured_capacity(self._curves()) if self.capacity is None else self.capacity
        given: tuple[Any, Any] = stated, self.initial_soc
        capacity, soc = (params[v] if isinstance(v, str) else v for v in given)
        check_positive("With an open-circuit curve, capacity", capacity)
        if not np.all((soc >= 0) & (soc <= 1)):
            raise ValueError(f"initial_soc must lie between 0 and 1, got {soc!r}.")
        # The curve without its overpotential depends on the parameters, and so does a rest on it.
        imposed = getattr(self.protocol, "imposed", None) or {}
        is_replayed = not isinstance(self.initial_soc, _Unstated)
        if is_replayed and imposed.get("initial_soc") == self.initial_soc:
            source = source or self._source(self._dynamics(params))
            soc = source.soc_at_rest(self.protocol.rest_voltage, lambda z: self._history(z, params))
        hysteresis = self._history(soc, params)
        return capacity, State(soc, hysteresis[:, 0] if is_column(hysteresis) else hysteresis)

    def _exported_start(self, params: Params) -> tuple[float, State]:
        return self._start(self._complete(params))

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        drive, dynamics = Drive(self.protocol), self._dynamics(params)
        drive.check_times(conditions, params)
        stretches = drive.stretches(params)
        owner = drive.assign(conditions, stretches)
        temperature = temperature_of(self.protocol, self.temperature, self.arrhenius)
        columns = {name: value for name, value in params.items() if is_column(value)}
        runs = np.broadcast_shapes(*map(np.shape, columns.values()))[:1]
        n_samples = sum(len(one.time) for one in stretches) + bool(dynamics.knots) / SOC_STEP
        n_samples += np.size(temperature) + self.diffusion * len(MODE_RATES) * len(conditions)
        if runs > (1,) and runs[0] * n_samples > _MAX_ENTRIES:
            halves = [{k: np.array_split(v, 2)[i] for k, v in columns.items()} for i in (0, 1)]
            return np.vstack([self._evaluate(conditions, {**params, **half}) for half in halves])

        source = self._source(dynamics) if is_curve(self.ocv) else None
        capacity, state = self._start(params, source) if source else (1.0, State(1.0))
        constant = params[self.ocv] if isinstance(self.ocv, str) else self.ocv
        voltage = np.empty((*runs, len(conditions)))
        for index, stretch in enumerate(stretches[: owner.max(initial=-1) + 1]):
            rows = owner == index
            wanted = np.clip(conditions[rows], stretch.time[0], stretch.time[-1])
            # The next stretch starts where this one ends.
            end = stretch.time[-1:] if index < owner.max() else wanted.max(keepdims=True)
            found = dynamics.follow(stretch, np.append(wanted, end), temperature, capacity, state)
            volts = source(found.surface, found.hysteresis) if source else constant
            voltage[..., rows], state = (volts - found.overpotential)[..., :-1], found.end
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
