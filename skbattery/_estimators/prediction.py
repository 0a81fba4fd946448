"""A calibrator's predictive moments, from simulations at weighted nodes and from its noise."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._execution import Run
from .._statistics.noise_rules import Key, NoisePriors, is_per_row, split_into_series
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
            stacklevel=3,
        )
    outputs = np.array([run.output for run in runs if run.output is not None])
    mean = np.average(outputs, axis=0, weights=weights[succeeded])
    return mean, np.average((outputs - mean) ** 2, axis=0, weights=weights[succeeded])


def noise_variance(
    noise: Any,
    X: np.ndarray,
    mean: np.ndarray,
    training: np.ndarray,
    priors: Mapping[Key, NoisePriors],
    estimates: Sequence[Mapping[str, float]],
) -> np.ndarray:
    """The variance of new measurements at ``X``, in the shape of ``mean``."""
    columns = mean.reshape(len(X), -1)
    if is_per_row(noise, len(training), columns.shape[1]):
        same = np.array_equal(X, training)
        nearest = np.arange(len(X)) if same else KDTree(training).query(X)[1]
        noise = np.asarray(noise)[nearest].reshape(len(X), -1)
    scales = dict(zip(priors, estimates, strict=True))
    variance = np.empty(mean.shape)
    for one in split_into_series(noise, X, columns, priors, strict=False):
        scale = scales[one.key]["scale"] if one.key in scales else one.priors.scale
        if not isinstance(scale, float):
            raise ValueError(
                f"The noise of experiment {one.key[0]} is unknown, as it was not among the "
                "training rows. Pass include_noise=False."
            )
        variance.flat[one.entries] = (scale * one.weight) ** 2
    return variance
