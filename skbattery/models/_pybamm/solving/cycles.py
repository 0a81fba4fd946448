"""Solve a few cycles, each of which ages the cell as much as many would."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from skbattery.models._base import Params, elapsed
from skbattery.models._pybamm.cell import INITIAL_TEMPERATURE, Cell
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.parameters.tables import AMBIENT
from skbattery.models._pybamm.parameters.values import times
from skbattery.models._pybamm.solving.experiment import Log, as_experiment, controls, quiet_logger
from skbattery.models._pybamm.solving.runner import Runner, make_solver, use_fastest_backend
from skbattery.models._pybamm.state import EquilibriumCapacity
from skbattery.models._recording import HOTTEST_CELL, ZERO_CELSIUS

_CAPACITY = "Capacity [A.h]"
_ACCELERATION = "skbattery acceleration"
# If all of these are multiplied by one number, so is the rate of each of PyBaMM's laws.
_RATES = re.compile(
    r"SEI (reaction exchange current density|solvent diffusivity|electron conductivity"
    r"|lithium interstitial diffusivity|kinetic rate constant) \["
    r"|EC diffusivity \[|electrode cracking rate$|LAM constant proportional term"
)
# Simulated cycle j ends at the real cycle n_cycles (j / n_simulated) to this power. Each then loses
# the same under linear fade with a power of 1, and under square-root fade with 2.
_SPACING = 1.5
# Laws whose rate has no such constant, or that act within a cycle and reverse.
_NOT_ACCELERATED = {"lithium plating": "", "loss of active material": "current-driven"}
# After this loss in per cent, a cycle that fails shows a cell that is worn out, and not a fault.
_LITHIUM_LOSS, _SPENT = "Loss of lithium inventory [%]", 25.0
_WORN_OUT = (
    "With some parameters the cell wears out before the last cycle. The outputs then keep the "
    "values of the last cycle that could be solved."
)


class CycleRunner(Runner):
    def __init__(self, settings: Mapping[str, Any], names: Collection[str]) -> None:
        self._experiment = _one_cycle(settings["cycle"])
        self._ends = _cycle_ends(settings["n_cycles"], settings["n_simulated"])
        overrides = _temperatures(settings["temperature"]) | dict(settings["overrides"] or {})
        cell = Cell({**settings, "overrides": overrides, "initial_voltage": None}, names)
        if len(self._ends) <= settings["n_cycles"]:
            _check_accelerable(cell.model.options)

        output = settings["output"]
        wanted = list(output) if isinstance(output, list | tuple) else [output]
        self._is_capacity = [isinstance(one, str) and one == _CAPACITY for one in wanted]
        amounts = EquilibriumCapacity.AMOUNTS if any(self._is_capacity) else ()
        if amounts:  # It stands in for the capacity wherever the runner asks for a variable.
            cell.model.variables[_CAPACITY] = sum(cell.model.variables[name] for name in amounts)
        super().__init__(cell, settings, controls(self._experiment.steps, cell.model.variables))
        self._capacity = (
            EquilibriumCapacity(cell.model, cell.symbolic_values({})) if amounts else None
        )

    def conditions(self, X: ArrayLike) -> np.ndarray:
        cycle = elapsed(X)
        if cycle.size and cycle.max() > self._ends[-1]:
            raise ValueError(
                f"X reaches cycle {cycle.max():g}, but n_cycles is {self._ends[-1]:g}. Raise that."
            )
        return cycle

    def _build(self, model: Any, parameter_values: Any, **arguments: Any) -> Any:
        acceleration = pybamm.InputParameter(_ACCELERATION)
        rates = [(name, value) for name, value in parameter_values.items() if _RATES.search(name)]
        parameter_values.update({name: times(value, acceleration) for name, value in rates})
        use_fastest_backend(model)
        return pybamm.Simulation(
            model,
            experiment=self._experiment,
            parameter_values=parameter_values,
            solver=make_solver(self._tolerance, {}),
            **arguments,
        )

    def _fill(self, values: np.ndarray, time: np.ndarray, params: Params) -> None:
        inputs, simulation = self.cell.inputs(params), self.cell.simulation(params, self._build)
        # One more than the rows need, since it sets the slope with which the curve reaches them.
        ends, state = self._ends[: np.searchsorted(self._ends, time[-1]) + 2], None
        results: list[list[float]] = []
        for n_real in np.diff(ends):
            try:
                solution = self._cycle(simulation, inputs | {_ACCELERATION: float(n_real)}, state)
                states = (
                    [solution.last_state]
                    if results
                    else [solution.first_state, solution.last_state]
                )
                results += [self._read(one, inputs) for one in states]
            except (pybamm.SolverError, RuntimeError):
                if state is None or _value(state, _LITHIUM_LOSS) < _SPENT:
                    raise
                self.cell.cautions.add(_WORN_OUT)
                results += results[-1:] * (len(ends) - len(results))
                break
            state = solution.last_state
        # Over the root of the cycle, both square-root and linear fade are polynomials.
        values[:] = PchipInterpolator(np.sqrt(ends), results)(np.sqrt(time))

    def _cycle(self, simulation: Any, inputs: dict[str, float], state: Any) -> Any:
        log = Log()
        with quiet_logger():
            solution = simulation.solve(
                inputs=inputs, starting_solution=state, calc_esoh=False, callbacks=[log]
            )
        if log.abandoned:
            raise RuntimeError(f"PyBaMM abandoned a cycle: {log.abandoned}.")
        if solution is None or isinstance(solution, pybamm.EmptySolution):
            raise RuntimeError("Every step of the cycle met its end condition at the start.")
        return solution

    def _read(self, state: Any, inputs: dict[str, float]) -> list[float]:
        found = [_value(state, name) for name in self._outputs]
        if self._capacity is not None:
            capacity = self._capacity(
                [_value(state, name) for name in self._capacity.AMOUNTS], inputs
            )
            found = np.where(self._is_capacity, capacity, found).tolist()
        return found


def _value(state: Any, name: str) -> float:
    return float(np.ravel(state[name].entries)[0])


def _one_cycle(steps: Any) -> Any:
    experiment = as_experiment(steps)
    if experiment is None or experiment.initial_start_time is not None:
        raise ValueError(
            "cycle must be a list of steps without start times, such as ['Discharge at 1C until "
            f"3 V', 'Charge at 0.5C until 4.2 V']; got {steps!r:.80}."
        )
    return pybamm.Experiment([tuple(experiment.steps)])


def _cycle_ends(n_cycles: Any, n_simulated: Any) -> np.ndarray:
    """Return 0, and the real cycle at which each simulated one ends."""
    if not isinstance(n_cycles, Integral) or n_cycles < 1:
        raise ValueError(f"n_cycles must be a whole number, 1 or more, got {n_cycles!r}.")
    if n_simulated is not None and (not isinstance(n_simulated, Integral) or n_simulated < 2):
        raise ValueError(f"n_simulated must be None or a whole number from 2, got {n_simulated!r}.")
    if n_simulated is None or n_simulated >= n_cycles:
        return np.arange(int(n_cycles) + 1.0)
    return int(n_cycles) * np.linspace(0, 1, int(n_simulated) + 1) ** _SPACING


def _temperatures(celsius: Any) -> dict[str, float]:
    if celsius is None:
        return {}
    if not (isinstance(celsius, Real) and abs(float(celsius)) < HOTTEST_CELL):
        raise ValueError(f"temperature must be a number in °C, got {celsius!r}.")
    return dict.fromkeys([AMBIENT, INITIAL_TEMPERATURE], float(celsius) + ZERO_CELSIUS)


def _check_accelerable(options: Any) -> None:
    for option, word in _NOT_ACCELERATED.items():
        chosen = re.findall(r"\w[\w -]*", str(options[option]))
        if any(word in one and one != "none" for one in chosen):
            raise ValueError(
                f"With {option!r}: {options[option]!r}, one cycle cannot stand for many. Pass "
                "n_simulated=None to solve them all."
            )
