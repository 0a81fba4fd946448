"""Regret of SoberOptimizer beside BoTorch's batch expected improvement, at equal budget.

python -m benchmarks.optimizer --problem hartmann6 --methods sober botorch random --seeds 5
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc, uniform

from skbattery import SoberOptimizer


def branin(x: np.ndarray) -> float:
    a, b = 15 * x[0] - 5, 15 * x[1]
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_CURVATURES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann6(x: np.ndarray) -> float:
    return -_DEPTHS @ np.exp(-(_CURVATURES * (x - _CENTRES) ** 2).sum(axis=1))


class Problem(NamedTuple):
    """A function to minimise on the unit cube."""

    function: Callable[[np.ndarray], float]
    dim: int
    minimum: float


PROBLEMS = {
    "branin": Problem(branin, 2, 5 / (4 * np.pi)),
    "hartmann6": Problem(hartmann6, 6, -3.32236801141551),
}


def sober(problem: Problem, budget: int, batch_size: int, seed: int) -> float:
    optimizer = SoberOptimizer(
        lambda params: problem.function(np.array(list(params.values()))),
        {f"x{i}": uniform() for i in range(problem.dim)},
        maximize=False,
        max_evals=budget,
        batch_size=batch_size,
        random_state=seed,
    )
    return optimizer.fit().best_value_


def _sobol(dim: int, n: int, seed: int) -> np.ndarray:
    return qmc.Sobol(dim, seed=seed).random_base2((n - 1).bit_length())[:n]


def random(problem: Problem, budget: int, batch_size: int, seed: int) -> float:
    return min(map(problem.function, _sobol(problem.dim, budget, seed)))


def botorch(problem: Problem, budget: int, batch_size: int, seed: int) -> float:
    """qLogExpectedImprovement on the default SingleTaskGP, from as large a first design."""
    import torch
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def gains(points: torch.Tensor) -> torch.Tensor:
        return torch.tensor([[-problem.function(point)] for point in points.numpy()])

    torch.manual_seed(seed)
    n_first = -(-max(16, 4 * problem.dim) // batch_size) * batch_size
    x = torch.tensor(_sobol(problem.dim, n_first, seed))
    y, cube = gains(x), torch.tensor([[0.0], [1.0]]).expand(2, problem.dim).to(x)
    while len(x) < budget:
        model = SingleTaskGP(x, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        batch, _ = optimize_acqf(
            qLogExpectedImprovement(model, best_f=y.max()),
            cube,
            q=min(batch_size, budget - len(x)),
            num_restarts=4,
            raw_samples=256,
            options={"maxiter": 100},
        )
        x, y = torch.cat([x, batch]), torch.cat([y, gains(batch)])
    return -float(y.max())


METHODS = {"sober": sober, "botorch": botorch, "random": random}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=PROBLEMS, default="branin")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["sober", "random"])
    parser.add_argument("--budget", type=int, default=96)
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    problem = PROBLEMS[options.problem]
    for name in options.methods:
        start = time.process_time()
        regrets = [
            METHODS[name](problem, options.budget, options.batch_size, seed) - problem.minimum
            for seed in range(options.seeds)
        ]
        seconds = (time.process_time() - start) / options.seeds
        each = " ".join(f"{regret:.2g}" for regret in regrets)
        print(f"{name}: median regret {np.median(regrets):.2g}, {seconds:.1f} s CPU a run ({each})")


if __name__ == "__main__":
    main()
