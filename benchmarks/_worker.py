"""One metered run of one method. ``benchmarks.compare`` starts this as a process of its own."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import resource
import signal
import sys
import time
import traceback
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from . import problems
from .peers import METHODS, Estimate

# CPU seconds past the cap after which a run stuck in compiled code is killed.
_GRACE = 60


class Meter:
    """Count a problem's simulations, and split CPU time into the simulator's and the rest."""

    _running_since: float | None

    def __init__(self, problem: problems.Problem) -> None:
        # A function, because estimators deep-copy callable objects, and their counts with them.
        def simulator(X: np.ndarray, params: Any) -> np.ndarray:
            self.simulations += getattr(next(iter(params.values())), "size", 1)
            self._running_since = since = time.process_time()
            try:
                return problem.simulator(X, params)
            finally:
                self._running_since = None
                self._simulator_seconds += time.process_time() - since

        self.problem = dataclasses.replace(problem, simulator=simulator, vectorized=False)
        self.reset()

    def reset(self) -> None:
        self.simulations, self._simulator_seconds = 0, 0.0
        self._running_since = None
        self._cpu_start, self._wall_start = time.process_time(), time.perf_counter()

    def read(self) -> dict[str, float]:
        now = time.process_time()
        unfinished = 0.0 if self._running_since is None else now - self._running_since
        simulator_seconds = self._simulator_seconds + unfinished
        return {
            "simulations": self.simulations,
            "simulator_seconds": simulator_seconds,
            "own_seconds": now - self._cpu_start - simulator_seconds,
            "wall_seconds": time.perf_counter() - self._wall_start,
        }


def judge(estimate: Estimate, truth: problems.Truth) -> dict[str, Any]:
    """Compare with the truth; it is covered if within two joint standard deviations."""
    if not math.isfinite(estimate.log_evidence):
        return {"status": "failed", "detail": f"The log-evidence is {estimate.log_evidence}."}
    error, std = estimate.log_evidence - truth.log_evidence, estimate.log_evidence_std
    covered = None if std is None else abs(error) <= 2 * math.hypot(std, truth.log_evidence_std)
    return {"status": "ok", **estimate._asdict(), "error": error, "covered": covered}


def main(case: str, method: str, seed: int, cap: float, output: Path) -> NoReturn:
    """Write the outcome of the run to `output` as JSON, and end the process."""

    def finish(**outcome: Any) -> NoReturn:
        signal.setitimer(signal.ITIMER_PROF, 0)
        output.write_text(json.dumps(outcome), encoding="utf-8")
        os._exit(0)  # an exception could be caught by the method that it is meant to stop

    try:
        version = metadata.version(METHODS[method].distribution)
    except metadata.PackageNotFoundError:
        finish(status="not installed", detail=f"pip install {METHODS[method].distribution}")
    try:
        problem = problems.load(case)
    except problems.MissingMeasurements as error:
        finish(status="no data", detail=str(error))
    # The first simulation imports PyBaMM and builds the model.
    problem.simulator(problem.X, {name: p.median() for name, p in problem.prior.items()})
    meter = Meter(problem)

    def start_clock() -> None:
        signal.signal(
            signal.SIGPROF, lambda *_: finish(status="capped", version=version, **meter.read())
        )
        if resource.getrlimit(resource.RLIMIT_CPU)[1] == resource.RLIM_INFINITY:
            limit = math.ceil(time.process_time() + cap + _GRACE)
            resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
        meter.reset()
        signal.setitimer(signal.ITIMER_PROF, cap)

    try:
        outcome = judge(METHODS[method].run(meter.problem, seed, start_clock), problem.truth)
    except Exception as error:
        outcome = {"status": "failed", "detail": repr(error), "traceback": traceback.format_exc()}
    finish(version=version, **outcome, **meter.read())


if __name__ == "__main__":
    case, method, seed, cap, output = sys.argv[1:]
    main(case, method, int(seed), float(cap), Path(output))
