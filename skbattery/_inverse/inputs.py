"""Checks of the curves and parameters that an inverse surrogate is given."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._base import validation
from .._statistics.prior import JointPrior

Shape = tuple[int, ...] | None


def checked_curves(estimator: Any, X: Any, **options: Any) -> tuple[np.ndarray, Shape]:
    """The curves as rows, and the shape that each had if it came with several outputs."""
    shape = None
    if isinstance(X, list | tuple) and any(hasattr(one, "X") for one in X):
        raise TypeError(
            "X must be an array of curves. skbattery.features.CurveAligner makes one of a list of "
            "measurements."
        )
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    if getattr(X, "ndim", None) == 3 or (isinstance(X, list | tuple) and np.ndim(X[:1]) == 3):
        X = np.asarray(X)
        X, shape = X.reshape(len(X), X.shape[1] * X.shape[2]), X.shape[1:]
    curves = validate_data(
        estimator, X, dtype=np.float64, order="C", ensure_all_finite="allow-nan", **options
    )
    if (empty := np.isnan(curves).all(axis=1)).any():
        raise ValueError(f"The curves in {row_list(empty)} hold nothing but NaN. Drop them.")
    # Far beyond this size, squares overflow.
    if (huge := (np.abs(curves) > 1e60).any(axis=1)).any():
        raise ValueError(f"The curves in {row_list(huge)} are absurdly large. Mend or drop them.")
    return curves, shape


def require_all_rows(curves: np.ndarray) -> None:
    if (lacking := np.isnan(curves).any(axis=1)).any():
        raise ValueError(
            f"The curves in {row_list(lacking)} hold NaN. Missing rows need features=None and "
            "method='refined', and a surrogate that an earlier release stored must be fitted again."
        )


def checked_design(design: Any, shape: Shape, simulate: bool) -> np.ndarray:
    if design is None:
        if simulate or shape is None:
            raise ValueError(
                "design is needed to simulate: the conditions at which every curve is read "
                "out, such as times[:, None]."
            )
        return np.arange(shape[0], dtype=float)[:, None]
    design = check_array(design, dtype=np.float64, copy=True, input_name="design")
    if shape is not None and shape[0] != len(design) and (shape[1:] or shape[0] % len(design)):
        raise ValueError(
            f"design has {len(design)} rows, but each curve in X has shape {shape}. If earlier "
            "steps of a Pipeline changed the curves, move those steps into features=, or set "
            "simulator=None and design=None to train on the given curves alone."
        )
    return design


def row_list(mask: np.ndarray) -> str:
    rows = np.flatnonzero(mask)
    return "rows " + ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")


def checked_params(y: Any, prior: JointPrior, n_curves: int) -> np.ndarray:
    columns = list(getattr(y, "columns", ()))
    for name, value in prior.fixed.items():
        if name in columns and not validation.is_rounding_of(value, y[name]):
            raise ValueError(
                f"y has other values of {name!r} than {value}, at which the prior holds it fixed. "
                "Drop those curves, or give that parameter a distribution."
            )
    if set(prior.names) <= set(columns):
        y = y[list(prior.names)]
    elif set(prior.names) & set(columns):
        raise ValueError(f"y has the columns {columns}, but the prior has {list(prior.names)}.")
    params = check_array(y, dtype=np.float64, ensure_2d=False, copy=True, input_name="y")
    params = params.reshape(len(params), -1)
    if params.shape != (n_curves, len(prior.names)):
        raise ValueError(
            f"y must have one row for each of the {n_curves} curves and one column for each of "
            f"{list(prior.names)}; got inconsistent shape {params.shape}."
        )
    return params
