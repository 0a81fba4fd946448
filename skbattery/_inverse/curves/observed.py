"""What the likelihood needs of each measured curve, in a size that is free of its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Observed:
    """Curves in *parts*, each of which has one noise level. All fields start with these two axes.

    At level one, the whitened residuals of a part are ``components @ maps - values``, and further
    ones that no component moves.

    Attributes
    ----------
    maps, values : ndarray of shape (n_curves, n_parts, r, r) and (n_curves, n_parts, r)
    outside, n_outside : ndarray of shape (n_curves, n_parts)
        The sum of squares of those further residuals, and their number.
    gain : ndarray
        The variance that a residual gets from a unit of white error in the emulated curve.
    counts : ndarray
        The number of observations, which under ``ModelError`` is that of the readings.
    constants : ndarray
        The log-likelihood of a perfect fit at level one.
    poor : ndarray
        The level at which the model does not describe the curve.
    """

    maps: np.ndarray
    values: np.ndarray
    outside: np.ndarray
    n_outside: np.ndarray
    gain: np.ndarray
    counts: np.ndarray
    constants: np.ndarray
    poor: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Observed:
        return Observed(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def of(cls, curves: Sequence[Sequence[tuple[Any, ...]]]) -> Observed:
        """From the fields of each part of each curve."""
        columns = range(len(fields(cls)))
        return cls(
            *(np.array([[part[i] for part in one] for one in curves], float) for i in columns)
        )


class Projection:
    """Onto the span of a whitened basis, (r, n_values). There may be fewer values than rows."""

    def __init__(self, basis: np.ndarray) -> None:
        self._axes, triangle = np.linalg.qr(basis.T)
        self._n_lacking = len(basis) - len(triangle)
        self._maps = np.pad(triangle.T, [(0, 0), (0, self._n_lacking)])

    def __call__(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, int]:
        """The first four fields of :class:`Observed`, for one whitened curve."""
        values, n_outside = white @ self._axes, len(white) - self._axes.shape[1]
        outside = float(np.square(white - self._axes @ values).sum()) if n_outside else 0.0
        return self._maps, np.pad(values, (0, self._n_lacking)), outside, n_outside
