"""From measurements with their own times to curves on one design."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._storable import Storable


class CurveAligner(TransformerMixin, Storable):
    """Put measurements that each have their own times on the design of an inverse surrogate.

    Each measured row counts for the nearest row of the design, whose value is interpolated. A row
    of the design that no measured row is nearest to is NaN, which the surrogate takes as missing.
    So a sparse measurement gains no rows, and a fine design serves all cells.

    The input is a list or a dict of measurements. Each is a pair ``(X, y)``, or has these two
    attributes, as the results of :mod:`skbattery.io` and :mod:`skbattery.datasets` do. The output
    has one row per measurement, in which the outputs of one time follow each other.

    Parameters
    ----------
    design : array-like of shape (n_rows, 1)
        Distinct times, cycles or frequencies, in any order.

    Attributes
    ----------
    n_outputs_ : int
        The columns of each measurement's ``y``.

    See Also
    --------
    skbattery.ActiveInverseSurrogate : Takes the output, also as the next step of a ``Pipeline``.

    Examples
    --------
    >>> from skbattery.features import CurveAligner
    >>> cells = [([[100], [300]], [0.98, 0.94]), ([[90], [210]], [0.982, 0.958])]
    >>> CurveAligner([[100], [200], [300]]).fit_transform(cells)
    array([[0.98,  nan, 0.94],
           [0.98, 0.96,  nan]])
    """

    def __init__(self, design: ArrayLike) -> None:
        self.design = design

    def fit(self, X: Any, y: None = None) -> Self:
        """Check the design, and count the outputs of the first measurement."""
        design = np.asarray(self.design, dtype=float)
        is_column = design.ndim in (1, 2) and design.size == len(design) > 1
        if not (is_column and np.isfinite(design).all() and len(np.unique(design)) == len(design)):
            raise ValueError(
                "design must be one column of two or more distinct, finite values; got shape "
                f"{design.shape}."
            )
        self._design, self.n_outputs_ = design.ravel().copy(), _measurements(X)[0][2].shape[1]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return the curves, of shape (n_measurements, n_rows * n_outputs)."""
        check_is_fitted(self)
        curves = []
        for name, position, values in _measurements(X):
            if values.shape[1] != self.n_outputs_:
                raise ValueError(
                    f"Measurement {name!r} has {values.shape[1]} outputs, and the first had "
                    f"{self.n_outputs_}."
                )
            curves.append(np.column_stack([self._aligned(position, one) for one in values.T]))
            if np.isnan(curves[-1]).all():
                raise ValueError(
                    f"Measurement {name!r} has no rows within the design, which runs from "
                    f"{self._design.min():g} to {self._design.max():g}. Check the units of its X."
                )
        return np.reshape(curves, (len(curves), -1))

    def _aligned(self, position: np.ndarray, values: np.ndarray) -> np.ndarray:
        result, order = np.full(len(self._design), np.nan), np.argsort(self._design)
        design, measured = self._design[order], ~np.isnan(values)
        position, row = np.unique(position[measured], return_inverse=True)
        means = np.bincount(row, values[measured]) / np.bincount(row)
        padded = np.pad(design, 1, "reflect", reflect_type="odd")
        nearest = np.searchsorted((padded[1:] + padded[:-1]) / 2, position) - 1
        hit = np.unique(nearest[(nearest >= 0) & (nearest < len(design))])
        if len(position) < 2:
            result[order[hit]] = means
            return result
        # A line through the last two rows holds for about as far as they lie apart.
        low, high = 1.5 * position[[0, -1]] - 0.5 * position[[1, -2]]
        hit = hit[(design[hit] >= low) & (design[hit] <= high)]
        result[order[hit]] = make_interp_spline(position, means, k=1)(design[hit])
        return result

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return each column's place in the design, and its output if there are several."""
        check_is_fitted(self)
        outputs = [f" [{j}]" for j in range(self.n_outputs_)] if self.n_outputs_ > 1 else [""]
        return np.array([f"{x}{j}" for x in self._design for j in outputs], dtype=object)


def _measurements(given: Any) -> list[tuple[Any, np.ndarray, np.ndarray]]:
    """The name, the first column of X, and the values, (n, n_outputs), of each."""
    if hasattr(given, "X") or not isinstance(given, Iterable):
        raise TypeError("Give a list or a dict of measurements, even if there is only one.")
    found = []
    for name, one in given.items() if isinstance(given, Mapping) else enumerate(given):
        try:
            pair = (one.X, one.y) if hasattr(one, "X") else one
            if np.iscomplexobj(pair[1]):
                raise ValueError("y is complex: give its real and imaginary part as two columns")
            X, y = (np.asarray(part, dtype=float) for part in pair)
            if not (X.ndim in (1, 2) and y.ndim in (1, 2) and len(X) == len(y) and X.size * y.size):
                raise ValueError(f"X has shape {X.shape}, and y has shape {y.shape}")
            if not np.isfinite(X).all() or np.isinf(y).any():
                raise ValueError("X is not finite, or y is infinite")
        except (TypeError, ValueError, LookupError) as error:
            raise ValueError(
                f"Measurement {name!r} must be a pair (X, y) with equally many rows, or have these "
                f"two attributes: {error}."
            ) from error
        found.append((name, X.reshape(len(X), -1)[:, 0], y.reshape(len(y), -1)))
    if not found:
        raise ValueError("There are no measurements.")
    return found
