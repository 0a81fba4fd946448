"""Solve a PyBaMM model under the steps of an experiment."""

from __future__ import annotations

import copy
import logging
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery.models._base import Params, first_column
from skbattery.models._protocols import check_span
from skbattery.models._pybamm.cell import INITIAL_TEMPERATURE, Cell
from skbattery.models._pybamm.library import pybamm, quiet_logger
from skbattery.models._pybamm.parameters.tables import AMBIENT
from skbattery.models._pybamm.solving.runner import CUT_OFF, Runner, make_solver, merge_cut_offs

# Volts by which PyBaMM lets a step pass the cut-offs before it abandons the experiment.
_OVERRUN = 1.0
# After an event with this tag it goes on to the next step instead.
_LIMIT = f"{CUT_OFF} [experiment]"
_FROZEN = (
    f"A step of the experiment ran {_OVERRUN:g} V past a voltage cut-off, since the cell was empty "
    "or full. The cell is frozen there until the step's time is up. If the real step had a limit, "
    "state it: 'Discharge at 5 A for 1 hour or until 2.5 V'."
)


def as_experiment(protocol: Any) -> Any:
    """Return the ``pybamm.Experiment`` that a protocol stands for, or None for a current."""

    def has_step(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return any(map(has_step, item))
        return isinstance(item, str | pybamm.step.BaseStep)

    if has_step(protocol):
        steps = protocol if isinstance(protocol, list | tuple) else [protocol]
        try:
            protocol = pybamm.Experiment(list(steps))
        except TypeError as error:
            raise ValueError(
                "The protocol's steps must be texts, pybamm.step objects or tuples of them. "
                f"PyBaMM says: {error}"
            ) from None
    if not isinstance(protocol, pybamm.Experiment):
        return None
    # With a period PyBaMM keeps only those samples, and X would be read between them.
    steps = copy.deepcopy(protocol.steps)
    for step in steps:
        step.period = None
    edges = np.cumsum([0, *protocol.cycle_lengths])
    cycles = [tuple(steps[first:last]) for first, last in zip(edges, edges[1:], strict=False)]
    return pybamm.Experiment(cycles, termination=protocol.termination_string)


class Log(pybamm.callbacks.LoggingCallback):
    """Keep when and why each step ended, and raise where PyBaMM would return half a solution."""

    def __init__(self) -> None:
        self.logfile = None
        self.logger = logging.Logger(__name__, logging.CRITICAL)
        self.ends: list[float] = []
        self.reasons: list[str] = []
        self.abandoned: str | None = None

    def on_step_end(self, logs: Mapping[str, Any]) -> None:
        self._note_reason(logs)
        self.ends.append(logs["experiment time"])

    def on_experiment_end(self, logs: Mapping[str, Any]) -> None:
        self._note_reason(logs)

    def _note_reason(self, logs: Mapping[str, Any]) -> None:
        # PyBaMM enters a step's reason only after it has announced the step's end.
        if len(self.reasons) < len(self.ends):
            self.reasons.append(logs["termination"])

    def on_experiment_error(self, logs: Mapping[str, Any]) -> None:
        raise logs["error"]

    def on_experiment_infeasible_event(self, logs: Mapping[str, Any]) -> None:
        self.abandoned = f"{logs['step operating conditions']!r} met the {logs['termination']}"

    def on_experiment_infeasible_time(self, logs: Mapping[str, Any]) -> None:
        self.abandoned = f"{logs['step operating conditions']!r} never met its end condition"


def controls(steps: Collection[Any], variables: Mapping[str, Any]) -> Iterator[Any]:
    """Yield the expressions that the steps drive the cell with, or end on."""
    for step in steps:
        is_explicit = isinstance(step, pybamm.step.BaseStepExplicit)
        value = step.current_value(variables) if is_explicit else step.value
        if isinstance(value, pybamm.Symbol):
            yield value
        events = (condition.get_event(variables, step) for condition in step.termination)
        yield from (event.expression for event in events if event is not None)


class ExperimentRunner(Runner):
    def __init__(
        self, settings: Mapping[str, Any], names: Collection[str], experiment: Any
    ) -> None:
        temperatures = [step.temperature for step in experiment.steps]
        imposed = {INITIAL_TEMPERATURE: temperatures[0]} if temperatures[0] else {}
        if all(temperatures):
            imposed[AMBIENT] = temperatures[0]
        cell = Cell(settings, names, imposed=imposed)
        super().__init__(cell, settings, controls(experiment.unique_steps, cell.model.variables))
        self._experiment = experiment
        is_scheduled = experiment.initial_start_time is not None
        # PyBaMM fills the gaps of a schedule with rests, which it hands this entry as a number.
        if is_scheduled and not cell.is_constant(AMBIENT):
            raise ValueError(
                f"With start times, PyBaMM needs one fixed number for {AMBIENT!r}. Write the "
                "pauses as steps of rest."
            )
        self._longest = 1e9 if is_scheduled else sum(step.duration for step in experiment.steps)
        # PyBaMM's clock stands still while the cell is frozen, so nothing else may read it.
        self._can_freeze = not (
            is_scheduled or "time" in experiment.termination or cell.depends_on_time
        )

    def conditions(self, X: ArrayLike) -> np.ndarray:
        time = first_column(X)
        check_span(time, 0, self._longest)
        return time

    def _build(self, model: Any, **arguments: Any) -> Any:
        if self._can_freeze:
            merge_cut_offs(model, _LIMIT, _OVERRUN)
        solver = make_solver(self._tolerance, {})
        return pybamm.Simulation(model, experiment=self._experiment, solver=solver, **arguments)

    def _fill(self, values: np.ndarray, time: np.ndarray, params: Params) -> None:
        inputs, simulation = self.cell.inputs(params), self.cell.simulation(params, self._build)
        log = Log()
        with quiet_logger():
            solution = simulation.solve(inputs=inputs, calc_esoh=False, callbacks=[log])
        if solution is None or isinstance(solution, pybamm.EmptySolution):
            raise RuntimeError("Every step of the experiment met its end condition at the start.")
        time = self._solver_time(time, log)
        if log.abandoned and time[-1] > solution.t[-1]:
            raise RuntimeError(
                f"PyBaMM abandoned the experiment after {solution.t[-1]:.6g} s: {log.abandoned}."
            )
        inside = np.clip(time, solution.t[0], solution.t[-1])
        for column, name in enumerate(self._outputs):
            values[:, column] = np.ravel(solution[name](inside))

    def _solver_time(self, time: np.ndarray, log: Log) -> np.ndarray:
        """Take the spells in which the cell is frozen out of rising times."""
        start, is_frozen = 0.0, False
        for step, end, reason in zip(self._experiment.steps, log.ends, log.reasons, strict=False):
            # A step without conditions of its own can be skipped only for the limit.
            is_refused = reason.startswith("Event exceeded") and not step.termination
            if is_refused and not is_frozen and time[-1] >= start:
                raise RuntimeError(
                    f"The step {str(step)!r} puts the cell {_OVERRUN:g} V past a cut-off at once."
                )
            is_frozen = is_refused or reason.endswith(_LIMIT) or (is_frozen and end == start)
            if (is_refused or reason.endswith(_LIMIT)) and time[-1] > end:
                self.cell.cautions.add(_FROZEN)
                left = 0.0 if step.uses_default_duration else start + step.duration - end
                time = np.where(time > end, np.maximum(time - left, end), time)
            start = end
        return time
