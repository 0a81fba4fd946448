"""Many independent fits, side by side."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from .._calibration import Candidate, SoberCalibrator
from .._execution import shared_workers
from .._fingerprint import fingerprint

Job = tuple[SoberCalibrator, np.ndarray, np.ndarray]


def fit_each(
    jobs: Mapping[Any, Job], seed: int, n_jobs: int | None, kind: str
) -> dict[Any, SoberCalibrator]:
    """Check all, and then fit a clone of each calibrator to its rows. The fits give no warnings.

    ``kind`` is what the jobs are called in an error, such as "cell".
    """
    seeded = {name: (_seeded(*job, seed), *job[1:]) for name, job in jobs.items()}
    for name, job in seeded.items():
        _calibrate(kind, name, job, only_check=True)
    with shared_workers():
        done = Parallel(n_jobs)(delayed(_calibrate)(kind, *item) for item in seeded.items())
    return dict(zip(jobs, done, strict=True))


def _seeded(calibrator: SoberCalibrator, X: np.ndarray, y: np.ndarray, seed: int) -> Any:
    """Its seed and its checkpoint follow from the rows, and so not from the jobs' order."""
    digest = fingerprint((X, y.ravel()))[:12]
    calibrator = clone(calibrator).set_params(random_state=seed ^ int(digest, 16))
    if calibrator.checkpoint is not None:
        calibrator.set_params(checkpoint=f"{os.fspath(calibrator.checkpoint)}.{digest}")
    return calibrator


def _calibrate(kind: str, name: Hashable, job: Job, only_check: bool = False) -> Any:
    try:
        candidate = Candidate(*job, has_rivals=False)
        return None if only_check else candidate.fit(None)
    except Exception as error:
        error.add_note(f"This happened with the {kind} {name!r}.")
        raise
