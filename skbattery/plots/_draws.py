"""Posterior draws, their densities, and the simulator's curves at them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.utils.validation import check_is_fitted

from .._base.predicting import PredictingEstimator, interpolated_curves
from .._execution import Runner
from ..exceptions import FailedSimulationWarning, SimulationError

# Enough to pass through all of a posterior's stored samples.
N_SAMPLES = 16_384


def fitted(estimator: Any, attribute: str, example: str = "SoberCalibrator") -> Any:
    """The estimator that has ``attribute``: this one, or the best one of a selector or search."""
    check_is_fitted(estimator)
    if hasattr(estimator, attribute):
        return estimator
    if hasattr(estimator, "best_estimator_"):
        return fitted(estimator.best_estimator_, attribute, example)
    raise TypeError(
        f"This plot needs an estimator with {attribute}, such as a {example}, and "
        f"{type(estimator).__name__} has none. Of a Pipeline, pass the last step."
    )


def posterior_of(source: Any) -> Any:
    """``source`` itself if it is a distribution, or else its ``posterior_``."""
    return source if hasattr(source, "log_scale") else fitted(source, "posterior_").posterior_


def columns_of(names: Sequence[str], wanted: Sequence[str] | str | None) -> list[int]:
    wanted = names if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not len(wanted):
        raise ValueError(f"Name at least one parameter of {list(names)}.")
    for name in wanted:
        if name not in names:
            hint = "".join(f" Did you mean {m!r}?" for m in get_close_matches(str(name), names, 1))
            raise ValueError(f"{name!r} is not among the parameters {list(names)}.{hint}")
    return [names.index(name) for name in wanted]


def to_plotted(values: np.ndarray, log: Any) -> np.ndarray:
    """The logarithm of the columns that are drawn on logarithmic axes."""
    return np.where(log, np.log(np.maximum(values, np.finfo(float).tiny)), values)


def from_plotted(values: Any, log: bool) -> np.ndarray:
    return np.exp(values) if log else np.asarray(values)


def outline(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions and heights of a smoothed histogram whose peak is 1.

    It is reflected at the ends of the draws, so it does not fade towards a prior's bound.
    """
    low, high = np.quantile(values, [0.0005, 0.9995])
    if low == high:
        return np.array([low, high]), np.ones(2)
    counts, _ = np.histogram(values, 200, (low, high))
    # The densest part sets the smoothing, which keeps narrow modes and heavy tails honest.
    narrowest = np.diff(np.quantile(values, np.linspace(0, 1, 6))).min()
    height = gaussian_filter(counts.astype(float), max(0.3 * narrowest / (high - low) * 200, 0.5))
    return np.linspace(low, high, 200), height / height.max()


def simulate_draws(
    estimator: Any,
    X: np.ndarray,
    shape: tuple[int, ...],
    n_draws: Any,
    random_state: Any,
    simulator: Any = None,
    n_auto: int = 50,
) -> tuple[np.ndarray, np.ndarray]:
    """Outputs at posterior draws, and their densities relative to the highest, which is last."""
    is_auto = isinstance(n_draws, str) and n_draws == "auto"
    if not (is_auto or isinstance(n_draws, Integral) and int(n_draws) > 0):
        raise ValueError(f"n_draws must be a positive integer or 'auto'; got {n_draws!r}.")
    n_draws = n_auto if is_auto else n_draws
    simulator = getattr(estimator, "simulator", None) if simulator is None else simulator
    if not callable(simulator):
        raise TypeError("This plot runs the simulator, and the estimator has none.")
    posterior = estimator.posterior_
    found = None
    if is_auto and isinstance(estimator, PredictingEstimator):
        found = interpolated_curves(estimator, X, simulator, n_draws, random_state)
    if found is None or found[1].shape[1:] != shape:
        found = _simulated(estimator, simulator, X, shape, posterior.sample(n_draws, random_state))
    draws, outputs = found
    log_density = posterior.logpdf(draws) + np.log(draws[:, posterior.log_scale]).sum(axis=1)
    order = np.argsort(log_density)
    return outputs[order], np.exp(log_density[order] - log_density.max())


def _simulated(
    estimator: Any, simulator: Any, X: np.ndarray, shape: tuple[int, ...], draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The draws at which the simulator succeeds, and its outputs there."""
    posterior, n_draws = estimator.posterior_, len(draws)
    conditions = np.array(X)
    conditions.flags.writeable = False
    function = partial(simulator, conditions)
    workers = estimator.n_jobs, estimator.timeout
    with Runner(function, posterior.names, shape, *workers, posterior.fixed) as runner:
        runs = runner.run(draws, range(n_draws))
    reasons = [run.reason for run in runs if run.output is None]
    if len(reasons) == n_draws:
        raise SimulationError(f"The simulator fails at all {n_draws} draws: {reasons[0]}")
    if reasons:
        warnings.warn(
            f"The simulator fails at {len(reasons)} of {n_draws} draws, which the plot leaves "
            f"out: {reasons[0]}",
            FailedSimulationWarning,
            stacklevel=4,
        )
    outputs = np.array([run.output for run in runs if run.output is not None])
    return draws[[run.output is not None for run in runs]], outputs
