"""How near the best fit do PyBOP's optimisers come, beside a calibration, and at what cost?

They get the sum of squared errors over the unit cube, which the prior's quantiles map to the
parameters, and a start drawn from it. Their options are the defaults.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np

from skbattery import SoberCalibrator

from . import problems
from .compare import hardware

_OPTIMISERS = ("XNES", "CMAES", "PSO", "NelderMead")
_FIELD = ("balance", "balance_1c", "knees", "randles", "rest3", "peaks3")
_NEAR = 1.05  # times the least RMSE that any run reached


def _pybop(name: str, problem: problems.Problem, seed: int) -> tuple[float, int]:
    """The least RMSE, and the number of simulations."""
    import pybop

    coordinates, errors = problems.Coordinates(problem.prior), []

    class Simulator(pybop.BaseSimulator):
        def solve_batch(self, inputs: Any, calculate_sensitivities: bool = False) -> list[Any]:
            solutions = [pybop.Solution(one) for one in inputs]
            for solution, one in zip(solutions, inputs, strict=True):
                cube = np.clip([float(one[key]) for key in problem.prior], 1e-9, 1 - 1e-9)
                params = dict(zip(problem.prior, coordinates.from_uniform(cube), strict=True))
                output = np.ravel(problem.simulator(problem.X, params))
                errors.append(_rmse(output - problem.y.ravel()))
                solution.set_solution_variable("y", output)
            return solutions

    np.random.seed(seed)  # noqa: NPY002  PyBOP draws from the global generator.
    start = np.random.default_rng(seed).uniform(0.05, 0.95, len(problem.prior))
    parameters = {
        key: pybop.Parameter(bounds=(0, 1), initial_value=value)
        for key, value in zip(problem.prior, start, strict=True)
    }
    rows = {"row": np.arange(problem.y.size, dtype=float), "y": problem.y.ravel()}
    cost = pybop.SumSquaredError(pybop.Dataset(rows, "row", ["row"]), target="y")
    getattr(pybop, name)(pybop.Problem(Simulator(parameters), cost)).run()
    return min(errors), len(errors)


def _skbattery(problem: problems.Problem, seed: int) -> tuple[float, int]:
    fit = SoberCalibrator(problem.simulator, problem.prior, problem.noise, random_state=seed)
    return _rmse(fit.fit(problem.X, problem.y).residuals_), fit.n_evals_


def _rmse(residuals: np.ndarray) -> float:
    return float(np.sqrt(np.mean(residuals**2)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.best_fit", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=problems.names(), default=_FIELD)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print(hardware(), "case        method      near the best  median ratio  simulations", sep="\n")
    for case in options.cases:
        problem, seeds = problems.load(case), range(options.seeds)
        with warnings.catch_warnings(action="ignore"):
            results = {"skbattery": [_skbattery(problem, seed) for seed in seeds]}
            results |= {name: [_pybop(name, problem, s) for s in seeds] for name in _OPTIMISERS}
        least = min(rmse for runs in results.values() for rmse, _ in runs)
        for method, runs in results.items():
            ratios, simulations = np.transpose(runs) / [[least], [1]]
            print(
                f"{case:<11} {method:<11} {(ratios < _NEAR).sum():11}/{len(runs)} "
                f"{np.median(ratios):13.2f} {np.median(simulations):12.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
