"""The moments of a simulator's output, from runs at weighted nodes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from .._execution import Run
from .._statistics.prior import JointPrior
from ..exceptions import FailedSimulationWarning
from .loop import all_failed


def predictive_moments(
    runs: Sequence[Run], weights: np.ndarray, posterior: JointPrior
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and variance of the outputs."""
    succeeded = np.array([run.output is not None for run in runs])
    if not succeeded.any():
        raise all_failed(runs, posterior)
    if (lost := weights[~succeeded].sum()) > 0.01:
        warnings.warn(
            f"The simulator fails at these rows for {lost:.0%} of the posterior, which the "
            f"prediction leaves out: {runs[int(succeeded.argmin())].reason}",
            FailedSimulationWarning,
            stacklevel=5,
        )
    outputs = np.array([run.output for run in runs if run.output is not None])
    mean = np.average(outputs, axis=0, weights=weights[succeeded])
    return mean, np.average((outputs - mean) ** 2, axis=0, weights=weights[succeeded])
