"""Would PyBaMM's sensitivities save time on the SPMe with 20 parameters?

A run with its Jacobian costs as much as several plain ones. For the same simulator time, this
trains the emulator on plain runs, or on fewer runs with their Jacobians, and compares the errors on
other runs. A Jacobian enters as one near neighbour for each parameter, which a smooth kernel reads
as a slope. All runs lie around the posterior, where a search spends most of its own.
"""

from __future__ import annotations

import argparse
import time

import numpy as np
import torch

from skbattery._core.gp import SharedKernelGP
from skbattery._core.kernels.tilted_sum import TiltedSum

from . import problems
from .compare import hardware
from .problems._simulators import pulse_train_simulation

_NEIGHBOUR = 0.01  # in the prior's deviations
_N_TESTED, _N_TIMED, _N_TUNING_STEPS = 40, 3, 60


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gradients", description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="plain runs, which set the time")
    n_runs = parser.parse_args().runs
    problem, rng = problems.load("spme20"), np.random.default_rng(0)
    coordinates, d = problems.Coordinates(problem.prior), len(problem.prior)

    def params(z: np.ndarray) -> dict[str, float]:
        return dict(sorted(zip(problem.prior, coordinates.from_normal(z), strict=True)))

    def outputs(points: np.ndarray) -> torch.Tensor:
        runs = [problem.simulator(problem.X, params(z)) for z in points]
        return torch.tensor(np.array(runs) / problem.noise)

    def seconds(**options: bool) -> float:
        def solve(z: np.ndarray) -> None:
            simulation.solve([0, 1800], inputs=params(z), t_interp=problem.X[:, 0], **options)

        simulation = pulse_train_simulation.__wrapped__()
        solve(np.zeros(d))
        start = time.process_time()
        for z in rng.normal(0, 0.5, (_N_TIMED, d)):
            solve(z)
        return (time.process_time() - start) / _N_TIMED

    cost = seconds(calculate_sensitivities=True) / seconds()
    print(hardware(), f"A run with sensitivities costs {cost:.1f} plain runs.", sep="\n")

    stencil = _NEIGHBOUR * np.eye(d + 1, d, k=-1)
    centre = coordinates.to_normal(np.array([*problems.recipe("spme20")["params"].values()]))
    slopes = (values := outputs(centre + stencil).numpy())[1:] - values[0]
    covariance = np.linalg.inv(np.eye(d) + slopes @ slopes.T / _NEIGHBOUR**2)
    tested, plain, with_slopes = (
        rng.multivariate_normal(centre, covariance, n)
        for n in (_N_TESTED, n_runs, round(n_runs / cost))
    )
    expected, neighbours = outputs(tested), (with_slopes[:, None] + stencil).reshape(-1, d)
    # The emulator's own time and capacity go by its rows, so plain runs also match those.
    more = rng.multivariate_normal(centre, covariance, max(len(neighbours) - n_runs, 0))
    for label, points in [
        (f"{n_runs} plain", plain),
        (f"{len(with_slopes)} with slopes", neighbours),
        (f"{n_runs + len(more)} plain", np.vstack([plain, more])),
    ]:
        gp = SharedKernelGP(TiltedSum(d, torch.device("cpu")))
        x, y = torch.tensor(points), outputs(points)
        gp.tune(x, y, n_steps=_N_TUNING_STEPS)
        gp.condition(x, y)
        errors = (gp.mean_at(torch.tensor(tested)) - expected).norm(dim=1)
        print(f"{label}: median error of {errors.median():.1f} noise deviations", flush=True)


if __name__ == "__main__":
    main()
