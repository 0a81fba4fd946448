"""How the cost of a fit grows with rows and budget, and falls with workers and batch size."""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections import Counter
from typing import Any

import numpy as np
from torch.overrides import TorchFunctionMode

import skbattery

from . import problems
from .compare import hardware


def _fit(problem: Any, simulator: Any = None, data: Any = None, **settings: Any) -> Any:
    settings = {"noise": problem.noise, "random_state": 0, "verbose": False} | settings
    calibrator = skbattery.SoberCalibrator(
        simulator or problem.simulator, problem.prior, **settings
    )
    with warnings.catch_warnings(action="ignore"):
        return calibrator.fit(*(data or (problem.X, problem.y)))


def _megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def _fit_rows(n_rows: int, correlated: bool) -> str:
    from scipy.signal import lfilter

    problem = problems.load("relaxation")
    X = np.linspace(problem.X.min(), problem.X.max(), n_rows)[:, None]
    rng = np.random.default_rng(0)
    errors = rng.standard_normal(n_rows)
    if correlated:
        decay = np.exp(-100 / n_rows)
        errors = 0.3 * errors + lfilter(
            [np.sqrt(1 - decay**2)], [1, -decay], rng.standard_normal(n_rows)
        )
    y = problem.simulator(X, {"dU": 0.06, "slope": 0.02, "tau": 2e5}) + problem.noise * errors
    noise = skbattery.noise.Correlated() if correlated else None
    _fit(problem, max_evals=8)  # Loads the libraries.
    start = time.process_time()
    fit = _fit(problem, data=(X, y), noise=noise)
    return (
        f"{n_rows:>7} rows, {'correlated' if correlated else 'independent'} noise: "
        f"{time.process_time() - start:.1f} CPU s, peak {_megabytes():.0f} MB, "
        f"{fit.n_evals_} simulations, converged {fit.converged_}"
    )


def rows() -> None:
    """Each fit has a process of its own, whose peak memory includes the libraries."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for correlated in (False, True):
            for n_rows in (10_000, 100_000):
                print(pool.apply(_fit_rows, (n_rows, correlated)), flush=True)


def budget() -> None:
    """A tolerance that cannot be met makes the fit spend everything."""
    problem = problems.load("rc2")
    for max_evals in (400, 4000):
        start = time.process_time()
        fit = _fit(problem, max_evals=max_evals, tol=1e-4)
        print(f"{fit.n_evals_:>5} simulations: {time.process_time() - start:.1f} CPU s", flush=True)


def workers() -> None:
    """A simulator that computes for one CPU second. Needs two idle cores."""
    problem = problems.load("linear")
    simulator = problem.simulator

    def busy(X: np.ndarray, params: dict[str, float]) -> np.ndarray:
        end = time.process_time() + 1
        while time.process_time() < end:
            sum(range(1000))
        return simulator(X, params)

    seconds = []
    for n_jobs in (1, 2):
        start = time.perf_counter()
        fit = _fit(problem, busy, n_jobs=n_jobs)
        seconds.append(time.perf_counter() - start)
        print(f"{n_jobs} worker(s): {seconds[-1]:.1f} s, {fit.n_evals_} simulations", flush=True)
    print(f"speed-up {seconds[0] / seconds[1]:.2f}")


def rounds() -> None:
    """A round is one sleep, in which a whole batch is simulated side by side."""
    for case in ("relaxation", "rc2"):
        problem = problems.load(case)
        for batch_size in (16, 48, 128):
            calibrator = skbattery.SoberCalibrator(
                None,
                problem.prior,
                problem.noise,
                batch_size=batch_size,
                max_evals=2000,
                random_state=0,
            )
            start, n_rounds = time.perf_counter(), 0
            batch = calibrator.ask(problem.X, problem.y)
            while batch:
                time.sleep(1)
                calibrator.tell(batch, [problem.simulator(problem.X, params) for params in batch])
                batch, n_rounds = calibrator.ask(), n_rounds + 1
            print(
                f"{case}, batches of {batch_size}: {n_rounds} rounds, {calibrator.n_evals_} "
                f"simulations, {time.perf_counter() - start:.1f} s, error "
                f"{calibrator.log_evidence_ - problem.truth['log_evidence']:+.2f}",
                flush=True,
            )


class _Stalls(TorchFunctionMode):
    """Counts the calls for which a device must finish its work and send a result to the host."""

    KINDS = {
        **dict.fromkeys(["item", "__float__", "__int__", "__bool__", "__index__"], "scalars"),
        **dict.fromkeys(["numpy", "tolist"], "copies"),
        **dict.fromkeys(["nonzero", "unique"], "results of unknown size"),
    }

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kind := self.KINDS.get(func.__name__):
            self.counts[kind] += 1
        return func(*args, **kwargs or {})


def devices() -> None:
    """What would stall a GPU, counted on the processor."""
    for case in ("relaxation", "rc2"):
        with _Stalls() as stalls:
            fit = _fit(problems.load(case))
        print(f"{case}, {fit.n_evals_} simulations: {dict(stalls.counts)}", flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (rows, budget, workers, rounds, devices)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    print(hardware())
    for name in parser.parse_args().studies:
        studies[name]()


if __name__ == "__main__":
    main()
