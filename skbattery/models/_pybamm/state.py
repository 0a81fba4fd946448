"""A resting cell: its concentrations at a state of charge or a voltage, and its capacity."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from skbattery.models._base import Params
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.parameters.tables import AMBIENT
from skbattery.models._pybamm.parameters.values import Compiled, bind, input_names

_STATE_ENTRY = re.compile(r"Initial (concentration|voltage) in (negative|positive) electrode")
# Where the open-circuit curve is read within an interval: densely at the ends, where it is steep.
_GRID = (1 - np.cos(np.linspace(0, np.pi, 200))) / 2
# Each reading narrows a root's interval a hundredfold or more; a straight line does the rest.
_REFINEMENTS = 3
# Volts. A measured curve may rise by this much against its trend; more ends its physical branch.
_WIGGLE = 0.02
# A branch that spans less of the range of stoichiometry is an artefact of a fitted formula.
_NARROW = 0.1
# Volts across the last interval that tell a pole or a jump from a root.
_JUMP = 1e-3


def start_temperature(model: Any) -> Any:
    """Return the cell's first temperature. An isothermal model ignores the initial one."""
    if model.options["thermal"] == "isothermal":
        return model.param.T_amb(model.param.L_y / 2, model.param.L_z / 2, pybamm.t)
    return model.param.T_init


class InitialState:
    """Turn parameter values into the entries that put a resting cell at the wanted state.

    The definitions are PyBaMM's: the set's own initial concentrations give the cyclable lithium,
    and its open-circuit voltages at 0 and 100 % give the ends of the scale.

    Parameters
    ----------
    model : pybamm.lithium_ion.BaseModel
    values : dict
        The entries, as ``bind`` takes them.
    symbolic : pybamm.ParameterValues
        The same, with inputs for the fitted parameters.
    target : float or str
        The state, or the parameter that holds it.
    is_voltage : bool
        Whether that is a rest voltage, and not a state of charge.
    temperature : pybamm.Symbol
        At which a rest voltage holds.

    Attributes
    ----------
    entries : list of str
        The entries of the parameter set that make the state.
    depends_on : set of str
        The parameters that move them. If empty, the state is computed once.
    """

    def __init__(
        self,
        model: Any,
        values: Mapping[str, Any],
        symbolic: Any,
        target: float | str,
        is_voltage: bool,
        temperature: Any,
    ) -> None:
        self._model, self._values = model, values
        self._target, self._is_voltage = target, is_voltage
        self._is_half_cell = model.options["working electrode"] == "positive"
        self._last: tuple[Any, dict[str, float]] = (None, {})
        self._is_plain = _is_plain(model)
        temperature = temperature if is_voltage else model.param.T_ref
        if self._is_plain:
            sides = ["positive"] if self._is_half_cell else ["positive", "negative"]
            self.entries = [f"Initial concentration in {s} electrode [mol.m-3]" for s in sides]
            self.depends_on = self._compile(symbolic, temperature)
        else:
            self.entries = [name for name in values if _STATE_ENTRY.search(name)]
            self._temperature = Compiled([symbolic.process_symbol(temperature)])
            self.depends_on = self._thermodynamic_names(symbolic, temperature)
        if isinstance(target, str):
            self.depends_on.add(target)

    def __call__(self, params: Params) -> dict[str, float]:
        key = [params[name] for name in sorted(self.depends_on)]
        last_key, state = self._last
        if key != last_key:
            target = params[self._target] if isinstance(self._target, str) else self._target
            if not self._is_voltage and not 0 <= target <= 1:
                raise ValueError(f"initial_soc must lie between 0 and 1, got {target!r}.")
            solve = self._solve_balance if self._is_plain else self._ask_pybamm
            state = solve(float(target), params)
            self._last = key, state
        return state

    def _thermodynamic_names(self, values: Any, temperature: Any) -> set[str]:
        """Return the inputs that move a capacity, the lithium or an open-circuit potential."""
        param, state = self._model.param, pybamm.StateVector(slice(0, 1))
        symbols = [temperature, param.ocp_soc_0, param.ocp_soc_100]
        for side in ["positive"] if self._is_half_cell else ["positive", "negative"]:
            electrode = param.domain_params[side]
            for name in self._model.options.phases[side]:
                phase = electrode.phase_params[name]
                symbols += [phase.Q_init, phase.Q_Li_init, phase.U_init]
                symbols += [
                    phase.U(state, temperature, branch)
                    for branch in (None, "lithiation", "delithiation")
                ]
        names: set[str] = set()
        for symbol in symbols:
            with suppress(KeyError):  # A set has only the branches that its model needs.
                names |= input_names([values.process_symbol(symbol)])
        return names

    def _ask_pybamm(self, target: float, params: Params) -> dict[str, float]:
        """Cover composite electrodes and hysteresis, at the price of a new model per state."""
        values = bind(self._values, params)
        if self._is_voltage:
            kelvin = float(self._temperature(params)[0])
            values.update({"Initial temperature [K]": kelvin, AMBIENT: kelvin})
        with warnings.catch_warnings():
            # A cell may rest beyond its cut-offs.
            warnings.filterwarnings("ignore", "Initial (voltage|SoC)")
            try:
                values.set_initial_state(
                    f"{target} V" if self._is_voltage else target,
                    param=self._model.param,
                    options=self._model.options,
                )
            except pybamm.SolverError as error:
                raise ValueError(
                    f"PyBaMM finds no initial state at {target:g} for these electrodes: {error}"
                ) from None
        return {name: float(values[name]) for name in self.entries}

    def _compile(self, values: Any, temperature: Any) -> set[str]:
        """Write the open-circuit voltage as a function of the positive stoichiometry."""
        param = self._model.param
        positive, negative = param.p.prim, param.n.prim
        y, grid = pybamm.StateVector(slice(0, 1)), pybamm.StateVector(slice(0, _GRID.size))
        voltage, concentrations = positive.U(grid, temperature), [y * positive.c_max]
        bounds = [pybamm.Scalar(0), pybamm.Scalar(1)]
        if not self._is_half_cell:
            lithium, q_n, q_p = param.Q_Li_particles_init, param.n.Q_init, param.p.Q_init
            voltage -= negative.U((lithium - grid * q_p) / q_n, temperature)
            concentrations.append((lithium - y * q_p) / q_n * negative.c_max)
            bounds = [pybamm.maximum((lithium - q_n) / q_p, 0), pybamm.minimum(lithium / q_p, 1)]
        ends = [] if self._is_voltage else [param.ocp_soc_0, param.ocp_soc_100]

        def compiled(symbols: list[Any], size: int = 1) -> Compiled:
            return Compiled([values.process_symbol(symbol) for symbol in symbols], size)

        self._voltage = compiled([voltage], _GRID.size)
        self._concentrations, self._limits = compiled(concentrations), compiled(bounds + ends)
        # This only picks a branch, so it does not count as a dependence.
        self._own = compiled([positive.sto_init_av])
        return {*self._voltage.names, *self._concentrations.names, *self._limits.names}

    def _solve_balance(self, target: float, params: Params) -> dict[str, float]:
        low, high, *ends = self._limits(params)
        curve = partial(self._voltage, params)
        y = low + (high - low) * _GRID
        voltage = curve(y)
        branch = _physical_branch(y, voltage, self._own(params)[0]) if low < high else slice(0)
        if self._is_voltage:
            root = _root(curve, y[branch], voltage[branch], target)
        else:
            shares = zip((1 - target, target), ends, strict=True)
            root = sum(w * _root(curve, y[branch], voltage[branch], end) for w, end in shares if w)
        return dict(zip(self.entries, self._concentrations(params, root).tolist(), strict=True))


class EquilibriumCapacity:
    """The charge between the open-circuit voltages at 0 and 100 %, as a cell ages."""

    AMOUNTS = (
        "Negative electrode capacity [A.h]",
        "Positive electrode capacity [A.h]",
        "Total lithium capacity in particles [A.h]",
    )

    def __init__(self, model: Any, values: Any) -> None:
        if not _is_plain(model) or model.options["working electrode"] == "positive":
            raise ValueError(
                "The capacity needs a full cell whose electrodes have one phase and no hysteresis. "
                "Choose another output, such as 'Loss of lithium inventory [%]'."
            )
        param, grid = model.param, pybamm.StateVector(slice(0, _GRID.size))
        q_n, q_p, lithium = map(pybamm.InputParameter, self.AMOUNTS)
        voltage = param.p.prim.U(grid, param.T_ref)
        voltage -= param.n.prim.U((lithium - grid * q_p) / q_n, param.T_ref)
        limits = [param.p.prim.sto_init_av, param.ocp_soc_0, param.ocp_soc_100]
        self._voltage = Compiled([values.process_symbol(voltage)], _GRID.size)
        self._limits = Compiled([values.process_symbol(symbol) for symbol in limits])

    def __call__(self, amounts: Sequence[float], params: Params) -> float:
        (q_n, q_p, lithium), (own, *ends) = amounts, self._limits(params)
        curve = partial(self._voltage, {**params, **dict(zip(self.AMOUNTS, amounts, strict=True))})
        y = np.interp(_GRID, [0, 1], [max((lithium - q_n) / q_p, 0), min(lithium / q_p, 1)])
        branch = _physical_branch(y, voltage := curve(y), own)
        try:
            empty, full = (_root(curve, y[branch], voltage[branch], end) for end in ends)
        except ValueError as error:
            raise RuntimeError(str(error)) from None
        return q_p * (empty - full)


def _is_plain(model: Any) -> bool:
    return all(
        np.all(np.asarray(model.options[option]) == plain)
        for option, plain in [("particle phases", "1"), ("open-circuit potential", "single")]
    )


def _physical_branch(y: np.ndarray, voltage: np.ndarray, own: float) -> slice:
    """Return the falling part of an open-circuit curve, with the interval beyond either end.

    Outside their data, fitted formulas turn round or have poles, and fall again behind those. The
    branch is the one with the set's ``own`` stoichiometry, or the widest if that one is narrow.
    """
    rise = np.nan_to_num(np.diff(voltage), nan=np.inf)
    is_rising = rise > 0
    run = np.cumsum(~is_rising)
    is_break = is_rising & (np.bincount(run, np.where(is_rising, rise, 0))[run] > _WIGGLE)
    first = np.append(0, np.flatnonzero(is_break) + 1)
    last = np.append(np.flatnonzero(is_break), y.size - 1)
    width = (y[last] - y[first]) / (y[-1] - y[0])
    is_own = (y[first] <= own) & (own <= y[last]) & (width > _NARROW)
    best = np.argmax(width + is_own)
    return slice(max(first[best] - 1, 0), last[best] + 2)


def _root(
    curve: Callable[[np.ndarray], np.ndarray], y: np.ndarray, voltage: np.ndarray, target: float
) -> float:
    """Return where the curve, known as ``voltage`` at ``y``, falls through ``target``."""
    for refinement in range(_REFINEMENTS + 1 if y.size else 0):
        crossings = np.flatnonzero((voltage[:-1] >= target) & (voltage[1:] <= target))
        if crossings.size:
            ends = crossings[crossings.size // 2] + np.array([0, 1])
        else:  # The branch may go on between the points next to its extreme.
            nearest = np.argmin(np.nan_to_num(np.abs(voltage - target), nan=np.inf))
            ends = np.clip(nearest + np.array([-1, 1]), 0, y.size - 1)
        if refinement < _REFINEMENTS:
            y = np.interp(_GRID, [0, 1], y[ends])
            voltage = curve(y)
        elif crossings.size and np.ptp(voltage[ends]) < _JUMP:
            return float(np.interp(-target, -voltage[ends], y[ends]))
    raise ValueError(
        f"With these electrodes and this much lithium, the cell cannot rest at {target:g} V. "
        "Check the initial state, the electrode capacities and the initial concentrations."
    )
