"""Solve a PyBaMM model under a prescribed current."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery._numerics import is_rough
from skbattery.models._base import Params, first_column
from skbattery.models._protocols import Drive, Stretch, check_span, plan_steps
from skbattery.models._pybamm.cell import CURRENT, Cell
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.parameters.tables import AMBIENT
from skbattery.models._pybamm.solving.experiment import ExperimentRunner, as_experiment
from skbattery.models._pybamm.solving.runner import (
    CUT_OFF,
    STALL_TIME,
    Runner,
    make_solver,
    merge_cut_offs,
    use_fastest_backend,
)

_LEVEL, _RAMP_START = "skbattery current [A]", "skbattery ramp start [s]"
# A current that cannot be switched on at once is raised over this many seconds.
_RAMP_TIME = 1e-3
# The fall in current that ends the freeze after a cut-off; well above a cycler's jitter.
_RELIEF = 0.02
# Steps across corners err more than steps between them. This share of the tolerance makes up.
_ACROSS_CORNERS = 0.3
# A rough run takes this multiple of the tolerance, up to a limit. That halves a drive cycle's
# time, and any more loses count of the charge.
_ROUGHER, _ROUGHEST = 10, 1e-5


def make_runner(settings: Mapping[str, Any], names: Collection[str]) -> Runner:
    if (experiment := as_experiment(settings["protocol"])) is not None:
        return ExperimentRunner(settings, names, experiment)
    return _CurrentRunner(settings, names, Drive(settings["protocol"]))


class _CurrentRunner(Runner):
    def __init__(self, settings: Mapping[str, Any], names: Collection[str], drive: Drive) -> None:
        start = -(pybamm.InputParameter(drive.lead) if isinstance(drive.lead, str) else drive.lead)
        super().__init__(Cell(settings, names, required=drive.names, start=start), settings)
        if self.cell.model.options["operating mode"] != "current":
            raise ValueError("A current protocol needs the model's 'operating mode' 'current'.")
        self._drive = drive
        # Such a potential switches within nanoseconds of a jump, so the solver must start anew.
        self._follows_sign = "current sigmoid" in str(
            self.cell.model.options["open-circuit potential"]
        )
        corners = np.empty(0) if drive.measured is None else drive.measured.corners()
        # A quickly sampled current needs many steps without being stalled.
        self._stall_time = float(np.min(corners[20:] - corners[:-20], initial=STALL_TIME))
        self._longest_step, self._stops = plan_steps(corners)
        if (ambient := self.cell.tables.get(AMBIENT)) is not None:
            self._stops = np.union1d(self._stops, Stretch(ambient.x, ambient.y).corners())

    def conditions(self, X: ArrayLike) -> np.ndarray:
        time = first_column(X)
        self._drive.check_times(time)
        return time

    def _build(self, model: Any, parameter_values: Any, **mesh: Any) -> Any:
        current = pybamm.InputParameter(_LEVEL)
        if (measured := self._drive.measured) is not None:
            # The padding keeps the solver's last step inside the table.
            time = measured.time - measured.time[0]
            time = np.concatenate([[-1.0], time, [time[-1] + 1]])
            current = pybamm.Interpolant(time, np.pad(measured.current, 1, "edge"), pybamm.t)
        ramp = (pybamm.t - pybamm.InputParameter(_RAMP_START)) / _RAMP_TIME
        # Not pybamm.minimum, which a global setting can turn into a smooth approximation.
        parameter_values[CURRENT] = current * pybamm.Minimum(ramp, pybamm.Scalar(1))

        merge_cut_offs(model)
        use_fastest_backend(model)
        solver, self._rough_solver = self._solver(self._tolerance), None
        if self._longest_step and self._tolerance < _ROUGHEST:
            self._rough_solver = self._solver(min(_ROUGHER * self._tolerance, _ROUGHEST))
        simulation = pybamm.Simulation(
            model, parameter_values=parameter_values, solver=solver, **mesh
        )
        simulation.build()
        return simulation

    def _solver(self, tolerance: float) -> Any:
        options = {"t_no_progress": self._stall_time, "dt_max": self._longest_step}
        tolerance *= _ACROSS_CORNERS if self._longest_step else 1
        return make_solver(tolerance, options, output_variables=list(dict.fromkeys(self._outputs)))

    def _fill(self, values: np.ndarray, time: np.ndarray, params: Params) -> None:
        stretches = self._drive.stretches(params)
        check_span(time, stretches[0].time[0], stretches[-1].time[-1])
        origin, solution = stretches[0].time[0], None
        if self._follows_sign and self._drive.measured is not None:
            stretches = stretches[0].between_jumps()
        owner = self._drive.assign(time, stretches)
        inputs, simulation = self.cell.inputs(params), self.cell.simulation(params, self._build)
        solver = (is_rough.get() and self._rough_solver) or simulation.solver
        advance = partial(_advance, solver, simulation.built_model)
        for index, stretch in enumerate(stretches[: owner[-1] + 1]):
            # PyBaMM's clock starts at zero.
            shifted = Stretch(stretch.time - origin, stretch.current)
            ends, inner = shifted.time[[0, -1]], self._stops - origin
            corners = np.union1d(ends, inner[(ends[0] < inner) & (inner < ends[1])])
            rows = np.flatnonzero(owner == index)
            wanted = np.clip(time[rows] - origin, corners[0], corners[-1])
            inputs[_LEVEL] = stretch.current[0]
            start = corners[0]
            while True:
                stops = np.append(start, corners[corners > start])
                solution = advance(solution, stops, wanted[wanted >= start], inputs)
                later = slice(np.searchsorted(wanted, start), None)
                for column, name in enumerate(self._outputs):
                    # Past an event, interp repeats the last value.
                    entries = solution[name].entries.ravel()
                    values[rows[later], column] = np.interp(wanted[later], solution.t, entries)
                if solution.termination == "final time":
                    break
                if not solution.termination.endswith(CUT_OFF):
                    raise RuntimeError(f"The simulation ended early with {solution.termination}.")
                start = shifted.next_relief(solution.t[-1], _RELIEF)
                if start >= corners[-1] or (index == owner[-1] and start > wanted[-1]):
                    break


def _advance(
    solver: Any, model: Any, previous: Any, stops: np.ndarray, wanted: np.ndarray, inputs: Params
) -> Any:
    """Solve from the last state of ``previous``, taken to hold at ``stops[0]``, to the last stop.

    Stepping is essential: PyBaMM resets the state at a switch whose time is an input.
    """
    start = stops[0]
    if previous is not None and (previous.termination != "final time" or previous.t[-1] < start):
        # PyBaMM does not step on from an event, nor across a jump or a freeze.
        state = previous.last_state
        previous = pybamm.Solution(np.array([start]), state.all_ys[0], model, state.all_inputs[0])

    def step(ramp_start: float, stops: np.ndarray) -> Any:
        ramped, times = {**inputs, _RAMP_START: ramp_start}, np.union1d(wanted, stops[[0, -1]])
        if previous is None:
            return solver.solve(model, stops, inputs=ramped, t_interp=times)
        return solver.step(
            previous,
            model,
            stops[-1] - start,
            t_eval=stops - start,
            t_interp=times - start,
            inputs=ramped,
            save=False,
        )

    try:
        return step(-1.0, stops)
    except pybamm.SolverError:
        # The full current may put the cell beyond a cut-off at once. A ramp finds the crossing.
        return step(start, np.union1d(stops, min(start + _RAMP_TIME, stops[-1])))
