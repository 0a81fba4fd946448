"""Scores of a prediction together with its band."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

__all__ = ["crps", "neg_crps"]


def crps(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """The continuous ranked probability score of normal predictions, averaged over all values.

    It is in the units of ``y``, and lower is better. It is the mean absolute error if ``std`` is
    zero, and is least for a band that is as wide as the errors.

    Parameters
    ----------
    y, mean : array-like of shape (n,) or (n, n_outputs)
        The measurements, and their predictions.
    std : float, or array-like of the same shape

    Returns
    -------
    float

    See Also
    --------
    skbattery.metrics.neg_crps : The same as a scorer for scikit-learn.

    References
    ----------
    T. Gneiting and A. E. Raftery, Strictly Proper Scoring Rules, Prediction, and Estimation,
    Journal of the American Statistical Association 102, 359 (2007).

    Examples
    --------
    >>> round(crps([3.70, 3.60], [3.71, 3.57], 0.0), 3)
    0.02
    """
    y, mean, std = (np.atleast_1d(np.asarray(one, dtype=float).squeeze()) for one in (y, mean, std))
    if not y.size or y.shape != mean.shape or std.shape not in (y.shape, (1,)):
        raise ValueError(
            f"y, mean and std must have one shape and some rows; got {y.shape}, {mean.shape} and "
            f"{std.shape}."
        )
    if not np.isfinite(y + mean + std).all() or (std < 0).any():
        raise ValueError("y, mean and std must be finite, and std must not be negative.")
    error = np.abs(y - mean)
    z = np.minimum(error, 40 * std) / np.where(std > 0, std, 1.0)
    # The excess over the absolute error, which vanishes with std.
    excess = 2 * norm.pdf(z) - 2 * z * norm.sf(z) - 1 / np.sqrt(np.pi)
    return float(np.mean(error + std * excess))


def neg_crps(estimator: Any, X: Any, y: ArrayLike) -> float:
    """Minus the :func:`crps` of an estimator's prediction, for scikit-learn's ``scoring``.

    Use it to choose between noise models. ``score`` cannot: their evidences count different numbers
    of values, so its winner changes with the unit of ``y``.

    Parameters
    ----------
    estimator : fitted calibrator or selector, or a Pipeline that ends in one
    X : array-like of shape (n, n_conditions)
    y : array-like of shape (n,) or (n, n_outputs)

    Returns
    -------
    float

    See Also
    --------
    skbattery.metrics.crps : Scores a prediction with its band.

    Examples
    --------
    >>> grid = {"noise": [None, ModelError()]}  # doctest: +SKIP
    >>> search = GridSearchCV(cal, grid, scoring=neg_crps)  # doctest: +SKIP
    """
    return -crps(y, *estimator.predict(X, return_std=True))
