"""Inverse surrogates of the ``relaxation`` model against its exact posterior and sbi's NPE.

Run ``python -m benchmarks.inverse``. The NPE row needs sbi, and is left out without it.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import io
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from . import problems

N_SIMULATIONS = 512
LEVEL = 0.9
TIMES = np.geomspace(10, 86400, 15)[:, None]
PROBLEM = problems.load("relaxation")
# All three priors are log-normal.
_CENTRE = np.log([d.kwds["scale"] for d in PROBLEM.prior.values()])
_SPREAD = np.array([d.kwds["s"] for d in PROBLEM.prior.values()])
_ENDS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]

# Maps curves to posterior means, (n, 3), and intervals, (n, 3, 2).
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def physical(z: np.ndarray) -> np.ndarray:
    return np.exp(_CENTRE + _SPREAD * z)


def simulate(z: np.ndarray) -> np.ndarray:
    columns = np.moveaxis(physical(z), -1, 0)[..., None]
    return PROBLEM.simulator(TIMES, dict(zip(PROBLEM.prior, columns, strict=True)))


def fresh_curves(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    z = rng.standard_normal((n, 3))
    return simulate(z) + rng.normal(0, PROBLEM.noise, (n, len(TIMES))), z


def _described(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(axis=1), np.quantile(samples, _ENDS, axis=1).transpose(1, 2, 0)


def exact_samples(curves: np.ndarray, n_samples: int = 1000) -> np.ndarray:
    """Draws by tempered SMC on the simulator itself, independent of the package."""
    rng = np.random.default_rng(0)
    library = special.ndtri(stats.qmc.Sobol(3, seed=0).random_base2(15).clip(min=1e-12))
    outputs = simulate(library)
    return physical(np.array([_temper(c, library, outputs, n_samples, rng) for c in curves]))


def _temper(
    curve: np.ndarray, z: np.ndarray, outputs: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    def misfit(outputs: np.ndarray) -> np.ndarray:
        return 0.5 * np.square((outputs - curve) / PROBLEM.noise).sum(axis=1)

    values, power = misfit(outputs), 0.0
    while power < 1:
        step = 1 - power
        while 1 / np.square(weights := special.softmax(-step * values)).sum() < 0.6 * n:
            step /= 1.5
        power = 1.0 if step == 1 - power else power + step
        kept = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(n) + rng.random()) / n)
        z, values = z[kept], values[kept]
        for _ in range(8 if power < 1 else 24):
            # Differential evolution, with short steps too, which can follow a curved ridge.
            a, b = rng.integers(n, size=(2, n))
            moved = z + np.exp(rng.uniform(np.log(0.05), 0, (n, 1))) * (z[a] - z[b])
            new = misfit(simulate(moved))
            gain = power * (values - new) + 0.5 * (np.square(z) - np.square(moved)).sum(axis=1)
            accepted = np.log(rng.random(n)) < gain
            z[accepted], values[accepted] = moved[accepted], new[accepted]
    return z


def surrogate(seed: int, random_points: bool = False, method: str = "refined") -> Predictor:
    from skbattery import ActiveInverseSurrogate

    model = ActiveInverseSurrogate(
        None if random_points else PROBLEM.simulator,
        PROBLEM.prior,
        TIMES,
        noise=PROBLEM.noise,
        method=method,
        max_evals=N_SIMULATIONS,
        random_state=seed,
        verbose=False,
    )
    z = np.random.default_rng(seed).standard_normal((N_SIMULATIONS, 3))
    model.fit(*([simulate(z), physical(z)] if random_points else []))

    def predict(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One pass gives means and intervals. The parameters only serve the check's ranks.
        result = model.check_coverage(curves, physical(np.zeros((len(curves), 3))), level=LEVEL)
        return result.mean, result.intervals

    return predict


def npe(seed: int) -> Predictor:
    """sbi's defaults, on standardised logarithms of the parameters."""
    import torch
    from sbi.inference import NPE

    torch.manual_seed(seed)
    curves, z = fresh_curves(N_SIMULATIONS, np.random.default_rng(seed))
    prior = torch.distributions.MultivariateNormal(torch.zeros(3), torch.eye(3))
    with (
        tempfile.TemporaryDirectory() as logs,
        contextlib.chdir(logs),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        trainer = NPE(prior, show_progress_bars=False)
        flow = trainer.append_simulations(*(torch.tensor(a).float() for a in (z, curves))).train()

    @torch.no_grad()
    def predict(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draws = [flow.sample((1000,), torch.tensor(curve[None]).float())[:, 0] for curve in curves]
        return _described(physical(torch.stack(draws).double().numpy()))

    return predict


METHODS: dict[str, Callable[[int], Predictor]] = {
    "default": surrogate,
    "random points": lambda seed: surrogate(seed, random_points=True),
    "kronecker": lambda seed: surrogate(seed, method="kronecker"),
    "npe": npe,
}


def figures(
    mean: np.ndarray, intervals: np.ndarray, truth: np.ndarray, exact: np.ndarray
) -> np.ndarray:
    """Per parameter: median relative error, coverage, and two measures of width against exact."""
    widths, exact_widths = np.diff(intervals)[..., 0], np.diff(exact)[..., 0]
    return np.array(
        [
            100 * np.median(np.abs(mean / truth - 1), axis=0),
            100 * ((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])).mean(axis=0),
            np.median(widths, axis=0) / np.median(exact_widths, axis=0),
            np.quantile(widths / exact_widths, 0.95, axis=0),
        ]
    )


def _row(name: str, values: np.ndarray, *times: str) -> str:
    formats = (".1f", ".1f", ".2f", ".2f")
    cells = [" / ".join(format(v, f) for v in row) for row, f in zip(values, formats, strict=True)]
    return "| " + " | ".join([name, *cells, *times]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=3, help="training runs, of which the median")
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    options = parser.parse_args()
    curves, z = fresh_curves(options.curves, np.random.default_rng(2024))
    mean, exact = _described(exact_samples(curves))
    print(f"Each cell: {' / '.join(PROBLEM.prior)}. Times are CPU times.")
    print("| method | error % | coverage % | median width | 95th pct. width | train s | ms/curve |")
    print("|---" * 7 + "|")
    print(_row("exact", figures(mean, exact, physical(z), exact), "", ""))
    for name in options.methods:
        if name == "npe" and importlib.util.find_spec("sbi") is None:
            continue
        results, times = [], []
        for seed in range(options.seeds):
            with warnings.catch_warnings(record=True) as caught:
                start = time.process_time()
                predict = METHODS[name](seed)
                trained = time.process_time()
                answer = predict(curves)
                times.append([trained - start, 1e3 * (time.process_time() - trained) / len(curves)])
            results.append(figures(*answer, physical(z), exact))
            for warning in caught:
                print(f"  {name}, seed {seed}: {str(warning.message)[:110]}")
        print(_row(name, np.median(results, 0), *(f"{t:.1f}" for t in np.median(times, 0))))
        coverages = np.array(results)[:, 1]
        print(f"  coverage over all seeds: {coverages.min():.1f} to {coverages.max():.1f} %")


if __name__ == "__main__":
    main()
