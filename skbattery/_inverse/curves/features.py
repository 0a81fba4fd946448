"""A user's ``features``, as one function from rows of curves to rows of numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone


@dataclass(frozen=True, eq=False)
class Features:
    """A fitted transformer, a callable or None, and how to call it."""

    source: Any
    shape: tuple[int, ...]
    one_by_one: bool = False

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        if self.source is None:
            return flat
        curves = np.array(flat)  # The function may work in place.
        with np.errstate(all="ignore"):
            if hasattr(self.source, "transform"):
                values = self.source.transform(curves)
            elif self.one_by_one:
                values = [self.source(curve) for curve in curves.reshape(-1, *self.shape)]
            else:
                values = self.source(curves.reshape(-1, *self.shape))
        values = values.toarray() if sparse.issparse(values) else values
        if np.iscomplexobj(values):
            raise ValueError("features gave complex numbers: give real and imaginary part.")
        values = np.asarray(values, dtype=float)
        if values.shape[:1] != (len(flat),):
            raise ValueError(f"features gave shape {values.shape} for {len(flat)} curves.")
        return values.reshape(len(flat), -1)


def check_features(features: Any) -> None:
    is_transformer = hasattr(features, "fit") and hasattr(features, "transform")
    if isinstance(features, type) or not (features is None or is_transformer or callable(features)):
        raise TypeError(
            "features must be None, a callable or an instance of a scikit-learn transformer; "
            f"got {features!r}."
        )


def fit_features(
    features: Any, curves: np.ndarray, params: np.ndarray, shape: tuple[int, ...]
) -> Features:
    """Fit a copy of a transformer, or find out whether a callable takes one curve or many."""
    if features is None:
        return Features(None, shape)
    if hasattr(features, "transform"):
        fitted = clone(features, safe=False)
        fitted.fit(curves.copy(), params.copy())
        return _checked(Features(fitted, shape), curves)
    try:
        return _checked(Features(features, shape), curves)
    except Exception as for_many:  # A function of one curve can fail in any way on many.
        try:
            return _checked(Features(features, shape, one_by_one=True), curves)
        except Exception as for_one:
            raise ValueError(
                f"features fails on an array of curves ({for_many!r}) and on a single curve of "
                f"shape {shape} ({for_one!r})."
            ) from for_many


def _checked(features: Features, curves: np.ndarray) -> Features:
    together, apart = features(curves[:5]), features(curves[1:3])
    size = np.abs(np.nan_to_num(together, posinf=0, neginf=0)).max(axis=0)
    if apart.shape[1] != together.shape[1] or not np.allclose(
        apart, together[1:3], rtol=0, atol=1e-6 * size + 1e-12 * size.max(), equal_nan=True
    ):
        raise ValueError("The features of a curve must not be random or depend on other curves.")
    return features
