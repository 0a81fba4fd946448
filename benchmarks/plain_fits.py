"""An SPMe fitted on plain PyBaMM, by least squares or by PyBOP. Nothing of skbattery is used.

``benchmarks.speed`` runs this file as a script, so that PyBOP can have an environment of its own.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pybamm
from scipy.optimize import least_squares

_FACTOR = " (factor)"


class Cell:
    """One simulation for each test, built once, whose inputs are the fitted parameters.

    If it ``is_tuned``, it uses PyBaMM's Rust backend, and reads a discharge at every 40th row.
    """

    def __init__(self, bpx: str, bounds: dict[str, list[float]], is_tuned: bool) -> None:
        self._is_tuned = is_tuned
        self.names, (self._low, self._high) = list(bounds), np.log(list(bounds.values())).T
        self._values = pybamm.ParameterValues.create_from_bpx(bpx)
        self._values.set_initial_state(1.0)
        for name in bounds:
            entry, value = name.removesuffix(_FACTOR), pybamm.InputParameter(name)
            self._values[entry] = value if entry == name else _times(value, self._values[entry])
        # A trial must not end before the measurement does.
        self._values["Lower voltage cut-off [V]"], self._values["Upper voltage cut-off [V]"] = 2, 5

    def test(self, path: str) -> Any:
        """A function from the unit cube to the errors of the voltage."""
        seconds, charging, measured = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
        values, is_steady = self._values.copy(), charging[1:].std() < 0.01 * abs(charging.mean())
        current = pybamm.Interpolant(seconds, -charging, pybamm.t)
        values["Current function [A]"] = -charging[1:].mean() if is_steady else current
        model = pybamm.lithium_ion.SPMe({"contact resistance": "true"})
        if self._is_tuned:
            model.convert_to_format, every = "rust", 40 if is_steady else 1
            rows = np.union1d(np.arange(0, len(seconds), every), len(seconds) - 1)
            seconds, measured = seconds[rows], measured[rows]
        simulation = pybamm.Simulation(
            model,
            parameter_values=values,
            solver=pybamm.IDAKLUSolver(output_variables=["Voltage [V]"]),
        )

        def errors(cube: np.ndarray) -> np.ndarray:
            inputs = np.exp(self._low + cube * (self._high - self._low))
            solution = simulation.solve(
                seconds[[0, -1]] if is_steady else seconds,
                t_interp=seconds,
                inputs=dict(zip(self.names, inputs, strict=True)),
            )
            return np.interp(seconds, solution.t, solution["Voltage [V]"].entries) - measured

        return errors


def _times(factor: Any, entry: Any) -> Any:
    return (lambda *state: factor * entry(*state)) if callable(entry) else factor * entry


def by_least_squares(errors: Any, n_params: int) -> np.ndarray:
    # Shifted by one, so that the relative steps of the differences never vanish.
    start, options = np.full(n_params, 1.5), {"diff_step": 1e-3, "ftol": 1e-4}
    return least_squares(lambda x: errors(x - 1), start, bounds=(1, 2), **options).x - 1


def by_pybop(errors: Any, n_params: int, optimiser: str) -> np.ndarray:
    """It stops after 30 iterations that gain nothing, twice its default."""
    import pybop

    names = [f"x{i}" for i in range(n_params)]

    class Simulator(pybop.BaseSimulator):
        def solve_batch(self, inputs: Any, calculate_sensitivities: bool = False) -> list[Any]:
            solutions = [pybop.Solution(one) for one in inputs]
            for solution, one in zip(solutions, inputs, strict=True):
                cube = np.clip([float(one[name]) for name in names], 0, 1)
                solution.set_solution_variable("error", errors(cube))
            return solutions

    np.random.seed(0)  # noqa: NPY002  PyBOP draws from the global generator.
    parameters = {name: pybop.Parameter(bounds=(0, 1), initial_value=0.5) for name in names}
    zeros = 0 * errors(np.full(n_params, 0.5))
    rows = pybop.Dataset({"row": np.arange(float(len(zeros))), "error": zeros}, "row", ["row"])
    problem = pybop.Problem(Simulator(parameters), pybop.RootMeanSquaredError(rows, target="error"))
    options = pybop.PintsOptions(max_iterations=1000, max_unchanged_iterations=30)
    return np.asarray(getattr(pybop, optimiser)(problem, options=options).run().x)


def job(spec: dict[str, Any], optimiser: str | None = None) -> dict[str, float]:
    began, n_runs = time.process_time(), 0
    cell = Cell(spec["bpx"], spec["bounds"], spec["is_tuned"])
    tests = [cell.test(path) for path in spec["fitted"]]

    def errors(cube: np.ndarray) -> np.ndarray:
        nonlocal n_runs
        n_runs += 1
        return np.concatenate([test(cube) for test in tests])

    n_params = len(cell.names)
    best = (
        by_pybop(errors, n_params, optimiser) if optimiser else by_least_squares(errors, n_params)
    )
    fitted = time.process_time()
    unseen = cell.test(spec["unseen"])(best)
    return {
        "seconds": time.process_time() - began,
        "of which fit": fitted - began,
        "runs": n_runs,
        "fitted mV": 1000 * np.sqrt(np.mean(errors(best) ** 2)),
        "unseen mV": 1000 * np.sqrt(np.mean(unseen**2)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(job(json.loads(sys.argv[1]), *sys.argv[2:])))
