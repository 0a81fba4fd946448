"""The square-root law of early voltage relaxation."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._storable import Storable


class SquareRootFit(TransformerMixin, Storable):
    r"""Reduce each curve to the least-squares offset and slope of :math:`a + b \sqrt{t - t_0}`.

    Rows are curves: shape ``(n_curves, n_times)`` becomes ``(n_curves, 2)``.

    Parameters
    ----------
    times : array-like of shape (n_times,) or (n_times, 1), default=None
        The time of each column, in any order. None stands for 0, 1, 2 and so on.
    start : float, default=0.0
        The time :math:`t_0` at which the relaxation begins. Earlier columns are ignored.
    stop : float, default=None
        Later columns are ignored. The law holds only early in a relaxation.

    Attributes
    ----------
    components_ : ndarray of shape (2, n_times)
        The linear map from a curve to :math:`(a, b)`.
    n_features_in_ : int
        The number of times.

    See Also
    --------
    skbattery.ActiveInverseSurrogate : Turns many curves into parameters.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Examples
    --------
    >>> from skbattery.features import SquareRootFit
    >>> SquareRootFit(times=[0, 1, 4, 9]).fit_transform([[3.7, 3.71, 3.72, 3.73]])
    array([[3.7 , 0.01]])
    """

    def __init__(
        self, times: ArrayLike | None = None, *, start: float = 0.0, stop: float | None = None
    ) -> None:
        self.times = times
        self.start = start
        self.stop = stop

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Check the times against curves of shape (n_curves, n_times); nothing is learnt."""
        n_times = validate_data(self, X, ensure_min_features=2).shape[1]
        times = np.asarray(np.arange(n_times) if self.times is None else self.times, dtype=float)
        if times.shape not in ((n_times,), (n_times, 1)) or not np.isfinite(times).all():
            raise ValueError(
                f"times must hold one finite value for each of the curves' {n_times} columns, "
                f"but has shape {times.shape} or is not finite. Each row must be one curve."
            )
        times = times.ravel()
        used = (times >= self.start) & (times <= (np.inf if self.stop is None else self.stop))
        if len(np.unique(times[used])) < 2 or not np.isfinite(self.start):
            raise ValueError(
                f"At least two different times must lie between start={self.start} and "
                f"stop={self.stop}. The times run from {times.min():g} to {times.max():g}."
            )
        root = np.sqrt(times[used] - self.start)
        self.components_ = np.zeros((2, n_times))
        self.components_[:, used] = np.linalg.pinv(np.column_stack([np.ones_like(root), root]))
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return :math:`(a, b)` of each curve, of shape (n_curves, 2)."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.components_.T

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the names of the two outputs."""
        check_is_fitted(self)
        return np.array(["offset", "slope"], dtype=object)
