"""Minimisers of a smooth loss within bounds, for hyperparameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

# Maps a vector to the loss and its gradient.
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
Bounds = list[tuple[float, float]]

# L-BFGS-B stops early: the next round goes on from here, and has more data.
_STOPPING = {"maxls": 5, "ftol": 1e-4, "gtol": 2e-3}
# A step's first length, its range, and its factors while its slope keeps or changes its sign.
_FIRST_STEP, _STEP_RANGE, _LONGER, _SHORTER = 0.25, (0.003, 0.5), 1.2, 0.5
# New data move the optimum, so a further call starts with steps of at least this length.
_RESUMED_STEP = 0.03


def quasi_newton(
    loss: Loss, start: np.ndarray, bounds: Bounds, n_steps: int
) -> tuple[float, np.ndarray]:
    """The least loss in about ``n_steps`` evaluations, and where it is."""
    options = {"maxfun": n_steps, **_STOPPING}
    result = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return float(result.fun), result.x


class ResilientDescent:
    """Rprop: each variable follows the sign of its slope, with a step length of its own.

    Among a hundred hyperparameters of very different curvature, it gets further in 30 evaluations
    than :func:`quasi_newton` in 80, and its lengths carry over from one call to the next.
    """

    _lengths: np.ndarray | None = None

    def __call__(
        self, loss: Loss, start: np.ndarray, bounds: Bounds, n_steps: int
    ) -> tuple[float, np.ndarray]:
        lengths = np.full_like(start, _FIRST_STEP)
        if self._lengths is not None:
            lengths = np.maximum(self._lengths, _RESUMED_STEP)
        point, signs, (low, high) = start, np.zeros_like(start), np.array(bounds).T
        best = (np.inf, start)
        for _ in range(n_steps):
            value, gradient = loss(point)
            best = min(best, (value, point), key=lambda pair: pair[0])
            agreement = np.sign(gradient) * signs
            factors = np.select([agreement > 0, agreement < 0], [_LONGER, _SHORTER], 1.0)
            lengths = np.clip(lengths * factors, *_STEP_RANGE)
            signs = np.where(agreement < 0, 0.0, np.sign(np.nan_to_num(gradient)))
            point = np.clip(point - signs * lengths, low, high)
        self._lengths = lengths
        return best
