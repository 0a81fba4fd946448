"""Checks of constructor arguments, and the limits of a fit."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from .._core.kernels.library import gpytorch
from .._statistics.prior import JointPrior

MAX_PARAMS = 50
MAX_VALUES = 2_000_000
MIN_EVALS = 8
MAX_EVALS = 100_000
MAX_BATCH = 1024
# Every simulated value is kept; this many take 16 GB.
MAX_STORED_VALUES = 4_000_000_000
# The relative gap between a parameter and its copy to six digits.
ROUNDED = 1e-5


def check_integer(name: str, value: Any, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must lie between {low} and the limit of {high:,}; got {value}.")


def check_positive(name: str, value: Any) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be a finite, positive number; got {value!r}.")


def check_switches(warm_start: Any, verbose: Any) -> None:
    if not isinstance(warm_start, numbers.Integral | np.bool_):
        raise TypeError(f"warm_start must be True or False; got {warm_start!r}.")
    check_auto_switch("verbose", verbose)


def check_auto_switch(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral | np.bool_) and value != "auto":
        raise ValueError(f"{name} must be True, False or 'auto'; got {value!r}.")


def check_kernel(kernel: Any) -> None:
    if kernel is not None and not isinstance(kernel, gpytorch.kernels.Kernel):
        raise TypeError(f"kernel must be None or a gpytorch kernel object; got {kernel!r}.")


def check_unmasked(*arrays: Any) -> None:
    """scikit-learn's validation would drop a mask, and use the values under it."""
    if any(isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array) for array in arrays):
        raise ValueError("The data hold masked values. Leave those rows out.")


def check_size(n_params: int, n_values: int, max_evals: int) -> None:
    if n_params > MAX_PARAMS:
        raise ValueError(
            f"The prior has {n_params} parameters, and the limit is {MAX_PARAMS}. "
            "Fix those that the data say little about."
        )
    if n_values > MAX_VALUES:
        raise ValueError(
            f"A simulation would give {n_values:,} values, and the limit is {MAX_VALUES:,}. "
            "Thin or bin the data."
        )
    if n_values * max_evals > MAX_STORED_VALUES:
        raise ValueError(
            f"max_evals={max_evals:,} simulations of {n_values:,} values exceed the limit of "
            f"{MAX_STORED_VALUES:,} stored values. Thin the data or lower max_evals."
        )


def check_device(device: Any) -> torch.device:
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"device={device!r} is no torch device, such as 'cpu' or 'cuda'."
        ) from error
    try:
        float(torch.ones(1, dtype=torch.float64, device=resolved).sum())
    except Exception as error:  # Each back end has its own way to say no.
        reason = str(error).partition("\n")[0][:120]
        raise ValueError(
            f"device={device!r} is not available here or cannot compute in float64 "
            f"({reason}). Use device='cpu'."
        ) from error
    return resolved


def check_simulator(simulator: Any, X: np.ndarray, prior: JointPrior) -> None:
    """Let a simulator refuse names or conditions before any budget is spent."""
    check_names(simulator, X, (*prior.names, *prior.fixed))


def check_names(simulator: Any, X: np.ndarray, names: Iterable[str]) -> None:
    if hasattr(simulator, "check_parameters"):
        simulator.check_parameters(X, tuple(names))


def is_rounding_of(value: float, given: Any) -> bool:
    """Whether all that is given agrees with the value to six digits."""
    try:
        return np.allclose(np.asarray(given, dtype=float), value, rtol=ROUNDED, atol=0)
    except (TypeError, ValueError):
        return False


def draw_seed(random_state: Any) -> int:
    """A seed that never comes from numpy's global generator."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    try:
        return int(np.random.default_rng(random_state).integers(2**62))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state must be None, a non-negative integer or a numpy generator; "
            f"got {random_state!r}."
        ) from error
