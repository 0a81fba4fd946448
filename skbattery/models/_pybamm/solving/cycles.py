"""Solve a few cycles, each of which ages the cell as much as many would."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from skbattery._numerics import calling_process, numerics
from skbattery.models._base import Params, elapsed
from skbattery.models._pybamm.cell import INITIAL_TEMPERATURE, Cell
from skbattery.models._pybamm.library import pybamm, quiet_logger
from skbattery.models._pybamm.parameters.tables import AMBIENT
from skbattery.models._pybamm.solving import short_cut
from skbattery.models._pybamm.solving.experiment import Log, as_experiment, controls
from skbattery.models._pybamm.solving.runner import Runner, make_solver, use_fastest_backend
from skbattery.models._pybamm.state import EquilibriumCapacity
from skbattery.models._recording import HOTTEST_CELL, ZERO_CELSIUS

_CAPACITY, _MEASURED = "Capacity [A.h]", "Measured capacity [A.h]"
_DRAWN = "Discharge capacity [A.h]"
# After this loss in per cent, a cycle that fails shows a cell that is worn out, and not a fault.
_LITHIUM_LOSS, _SPENT = "Loss of lithium inventory [%]", 25.0
_WORN_OUT = (
    "With some parameters the cell wears out before the last cycle. The outputs then keep the "
    "values of the last cycle that could be solved."
)
# So many times in a run, a cycle that fails is tried again for half as many real ones.
_MOST_HALVINGS = 8
# Below this porosity anywhere in the anode, its pores are likely to be why a cycle fails.
_POROSITY, _CLOGGED = "Negative electrode porosity", 0.1
# The share of the capacity by which the cycles that are skipped may move the state of charge.
_MOST_DRIFT = 0.02
# The short cut is checked again once the lithium loss is this multiple of the largest so far.
_RECHECK = 1.5
# The acceleration of a check-up. Some laws divide by their rate, so it cannot be zero.
_NO_AGEING = 1e-6


class CycleRunner(Runner):
    def __init__(self, settings: Mapping[str, Any], names: Collection[str]) -> None:
        self._experiment = _repeated("cycle", settings["cycle"], 1)
        # Repeating the cycle brings the cell into its own window first.
        self._check_up = _repeated("cycle", settings["cycle"], 2)
        if settings["check_up"] is not None:
            self._check_up = _repeated("check_up", settings["check_up"], 1)
        counts = settings["n_cycles"], settings["n_simulated"]
        self._ends = short_cut.cycle_ends(*counts, 2 if numerics.get() == "finer" else 1)
        self._finer_ends, self._checked_loss = short_cut.cycle_ends(*counts, 2), -np.inf
        overrides = _temperatures(settings["temperature"]) | dict(settings["overrides"] or {})
        cell = Cell({**settings, "overrides": overrides, "initial_voltage": None}, names)
        self._skips = len(self._ends) <= settings["n_cycles"]
        if self._skips:
            short_cut.check_accelerable(cell.model.options)

        output, variables = settings["output"], cell.model.variables
        wanted = list(output) if isinstance(output, list | tuple) else [output]
        wanted = [one for one in wanted if isinstance(one, str)]
        # These stand in for the two capacities wherever the runner asks for a variable.
        if _CAPACITY in wanted:
            variables[_CAPACITY] = sum(variables[name] for name in EquilibriumCapacity.AMOUNTS)
        if _MEASURED in wanted:
            variables[_MEASURED] = variables[_DRAWN] + variables["Voltage [V]"]
        super().__init__(cell, settings, controls(self._experiment.steps, variables))
        self._capacity = None
        if _CAPACITY in wanted:
            self._capacity = EquilibriumCapacity(cell.model, cell.symbolic_values({}))
        if self._skips and cell.depends_on_time:
            cell.cautions.of_settings.append(short_cut.READS_CLOCK)

    def conditions(self, X: ArrayLike) -> np.ndarray:
        cycle = elapsed(X)
        if cycle.size and cycle.max() > self._ends[-1]:
            raise ValueError(
                f"X reaches cycle {cycle.max():g}, but n_cycles is {self._ends[-1]:g}. Raise that."
            )
        return cycle

    def _build(self, model: Any, parameter_values: Any, **arguments: Any) -> list[Any]:
        """Return the simulations of a cycle and of a check-up, which are built on first use."""
        short_cut.accelerate(parameter_values)
        use_fastest_backend(model)
        return [
            pybamm.Simulation(
                model,
                experiment=experiment,
                parameter_values=parameter_values,
                solver=make_solver(self._tolerance, {}),
                **arguments,
            )
            for experiment in (self._experiment, self._check_up)
        ]

    def _fill(self, values: np.ndarray, time: np.ndarray, params: Params) -> None:
        curve, loss = self._campaign(self._ends, time[-1], params)
        values[:] = curve(np.sqrt(time))
        # An estimator checks its best parameters instead, since most others do not matter.
        is_alone = calling_process.get() is None and numerics.get() == "own"
        if is_alone and self._skips and loss > _RECHECK * self._checked_loss:
            self._checked_loss = max(loss, 0.0)
            try:
                finer = self._campaign(self._finer_ends, time[-1], params)[0](np.sqrt(time))
            except (pybamm.SolverError, RuntimeError) as error:
                found = [f"With twice as many simulated cycles, a run fails. {error}"]
            else:
                found = short_cut.coarseness(self._outputs, curve(0.0), values, finer)
            for text in found:
                self.cell.cautions.add(text)

    def _campaign(self, ends: np.ndarray, last: float, params: Params) -> tuple[Any, float]:
        """Return the outputs over the root of the cycle number, and the final loss of lithium."""
        inputs, cautions = self.cell.inputs(params), self.cell.cautions
        cycling, check_up = self.cell.simulation(params, self._build)
        # One more than the rows need, since it sets the slope with which the curve reaches them.
        pending, reached = list(ends[1 : np.searchsorted(ends, last) + 2]), [0.0]
        results: list[list[float]] = []
        state, drift, n_halvings = None, 0.0, 0
        while pending:
            n_real = pending[0] - reached[-1]
            try:
                solution, log = _solve(cycling, inputs, n_real, state)
                states = [solution.first_state] * (state is None) + [solution.last_state]
                results += [self._read(one, inputs, check_up) for one in states]
            except (pybamm.SolverError, RuntimeError) as error:
                if state is not None and _value(state, _LITHIUM_LOSS) >= _SPENT:
                    cautions.add(_WORN_OUT)
                    reached, results = reached + pending, results + results[-1:] * len(pending)
                elif state is None or reached[-1] < last:
                    if n_real < 2 or (n_halvings := n_halvings + 1) > _MOST_HALVINGS:
                        raise RuntimeError(_failure(error, reached[-1], state)) from error
                    pending.insert(0, reached[-1] + n_real / 2)
                    continue
                break
            state = solution.last_state
            reached.append(pending.pop(0))
            if not any(reason != "final time" for reason in log.reasons):
                drift += (n_real - 1) * (
                    _value(state, _DRAWN) - _value(solution.first_state, _DRAWN)
                )
        if drift and abs(drift) > _MOST_DRIFT * _value(state, "Positive electrode capacity [A.h]"):
            cautions.add(short_cut.DRIFTS)
        # Over the root of the cycle, both square-root and linear fade are polynomials.
        return PchipInterpolator(np.sqrt(reached), results), _value(state, _LITHIUM_LOSS)

    def _read(self, state: Any, inputs: dict[str, float], check_up: Any) -> list[float]:
        found = {name: _value(state, name) for name in self._outputs}
        if self._capacity is not None:
            amounts = [_value(state, name) for name in self._capacity.AMOUNTS]
            found[_CAPACITY] = self._capacity(amounts, inputs)
        if _MEASURED in found:
            drawn = _solve(check_up, inputs, _NO_AGEING, state)[0].cycles[-1][_DRAWN].entries
            found[_MEASURED] = float(np.max(drawn - np.minimum.accumulate(drawn)))
        return [found[name] for name in self._outputs]


def _solve(simulation: Any, inputs: Params, acceleration: float, state: Any) -> tuple[Any, Log]:
    log, inputs = Log(), {**inputs, short_cut.ACCELERATION: float(acceleration)}
    with quiet_logger():
        solution = simulation.solve(
            inputs=inputs, starting_solution=state, calc_esoh=False, callbacks=[log]
        )
    if log.abandoned:
        raise RuntimeError(f"PyBaMM abandoned a cycle: {log.abandoned}.")
    if solution is None or isinstance(solution, pybamm.EmptySolution):
        raise RuntimeError("Every step of the cycle met its end condition at the start.")
    return solution, log


def _failure(error: Exception, cycle: float, state: Any) -> str:
    if state is None:
        return str(error)
    has_pores = _POROSITY in state.all_models[0].variables
    is_clogged = has_pores and (porosity := state[_POROSITY].entries.min()) < _CLOGGED
    cause = f", when the anode's pores have clogged to {porosity:.2g}" if is_clogged else ""
    return f"The cell cannot be cycled beyond cycle {cycle:.0f}{cause}: {error}"


def _value(state: Any, name: str) -> float:
    return float(np.ravel(state[name].entries)[0])


def _repeated(argument: str, steps: Any, n_times: int) -> Any:
    experiment = as_experiment(steps)
    if experiment is None or experiment.initial_start_time is not None:
        raise ValueError(
            f"{argument} must be a list of steps without start times, such as ['Discharge at 1C "
            f"until 3 V', 'Charge at 0.5C until 4.2 V']; got {steps!r:.80}."
        )
    return pybamm.Experiment([tuple(experiment.steps)] * n_times)


def _temperatures(celsius: Any) -> dict[str, float]:
    if celsius is None:
        return {}
    if not (isinstance(celsius, Real) and abs(float(celsius)) < HOTTEST_CELL):
        raise ValueError(f"temperature must be a number in °C, got {celsius!r}.")
    return dict.fromkeys([AMBIENT, INITIAL_TEMPERATURE], float(celsius) + ZERO_CELSIUS)
