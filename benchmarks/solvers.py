"""Other ways to call PyBaMM's solvers, on the solves that a replay of a real test makes.

Times are by the clock, so that threads can show, and need two idle cores. Needs the public
measurements; see skbattery.datasets.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from skbattery import datasets
from skbattery.models import PybammSimulator
from skbattery.models._pybamm.library import pybamm

from .compare import hardware
from .timed_jobs import NMC_BOUNDS

OUTPUT = "Voltage [V]"
N_ROWS = 160
# How many parameter sets are solved, for each test.
TESTS = {"1C": 16, "drive cycle": 2}


def recorded_solves(test: str, n_runs: int) -> list[Any]:
    """The calls of IDAKLU by an SPMe of the NMC cell, near its published parameters."""
    data = datasets.fetch_about_energy("NMC", test)
    simulator, X, _ = PybammSimulator("SPMe", data.parameter_values).replay(data)
    rng, solve = np.random.default_rng(0), pybamm.IDAKLUSolver.solve
    middle = {name: np.sqrt(low * high) for name, (low, high) in NMC_BOUNDS.items()}
    with mock.patch.object(pybamm.IDAKLUSolver, "solve", autospec=True, side_effect=solve) as spy:
        for _ in range(n_runs):
            params = {name: value * rng.uniform(1, 1.01) for name, value in middle.items()}
            simulator(X[:: len(X) // N_ROWS], params)
    return spy.call_args_list


def compare(test: str, n_runs: int) -> None:
    calls = recorded_solves(test, n_runs)
    (own, model, stops), times = calls[0].args, calls[0].kwargs["t_interp"]
    inputs = [call.kwargs["inputs"] for call in calls]

    def solving(kind: Any, looser: float = 1, as_list: bool = False, **options: Any) -> Any:
        if kind is pybamm.IDAKLUSolver:
            options["dt_max"] = own.options["dt_max"]
        tolerance = looser * own.rtol
        solver = kind(rtol=tolerance, atol=tolerance, output_variables=[OUTPUT], options=options)

        def voltages(sets: list[Any]) -> np.ndarray:
            groups = [sets] if as_list else sets
            found = [solver.solve(model, stops, inputs=one, t_interp=times) for one in groups]
            solutions = found[0] if as_list else found
            return np.array([np.interp(times, one.t, one[OUTPUT].entries) for one in solutions])

        return voltages

    idaklu = pybamm.IDAKLUSolver
    ways: dict[str, Callable[[list[Any]], np.ndarray]] = {
        "IDAKLU, as skbattery calls it": solving(idaklu),
        "a list of inputs": solving(idaklu, as_list=True),
        "a list on two threads": solving(idaklu, as_list=True, num_threads=2),
        "ten times the tolerance": solving(idaklu, 10),
        "a hundred times the tolerance": solving(idaklu, 100),
        "DiffsolSolver": solving(pybamm.DiffsolSolver),
    }
    exact, seconds = solving(idaklu, 0.01)(inputs), []
    for name, voltages in ways.items():
        try:
            voltages(inputs[:2])  # Sets the solver up.
            began = time.perf_counter()
            errors = 1000 * np.abs(voltages(inputs) - exact)
        except pybamm.SolverError as error:
            print(f"{test}, {name}: fails with {error}")
            continue
        seconds.append((time.perf_counter() - began) / len(inputs))
        print(
            f"{test}, {name}: {1000 * seconds[-1]:.1f} ms a run, {seconds[-1] / seconds[0]:.2f} "
            f"times the first. It errs by {np.sqrt(np.mean(errors**2)):.3f} mV RMS, and by "
            f"{errors.max():.3f} at most.",
            flush=True,
        )


def main() -> None:
    print(hardware())
    warnings.simplefilter("ignore")
    for test, n_runs in TESTS.items():
        compare(test, n_runs)


if __name__ == "__main__":
    main()
