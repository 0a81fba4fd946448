"""Elements that vary with the state of charge."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from skbattery.models._base import Params, check_positive

# Elements are followed in steps of a thousandth of the capacity.
_MAX_KNOTS = 1001


class Knots:
    """The states of charge between which the logarithm of each element is linear.

    An element has its plain value at the knot nearest to half charge, and a factor at each other.
    """

    def __init__(self, soc_knots: Any) -> None:
        self.soc = _positions(soc_knots)
        middle = np.abs(self.soc - 0.5).argmin()
        self._others = [i for i in range(len(self.soc)) if i != middle]

    def __bool__(self) -> bool:
        return bool(self._others)

    def factors(self, element: str) -> list[str]:
        return [f"{element} (factor at {self.soc[i]:g})" for i in self._others]

    def at(self, soc: np.ndarray, params: Params) -> Callable[[str], Any]:
        """Return a function that gives an element's values at these states of charge."""
        shares = [np.interp(soc, self.soc, row) for row in np.eye(len(self.soc))[self._others]]

        def values(element: str) -> Any:
            exponent = 0.0
            for name, share in zip(self.factors(element), shares, strict=True):
                check_positive(name, params[name])
                exponent = exponent + np.log(params[name]) * share
            return params[element] * np.exp(exponent)

        return values


def _positions(soc_knots: Any) -> np.ndarray:
    if soc_knots is None:
        return np.array([0.5])
    if isinstance(soc_knots, Integral) and not isinstance(soc_knots, bool):
        return _crowded(int(soc_knots))
    try:
        soc = np.array(soc_knots, dtype=float)
    except (TypeError, ValueError):
        soc = np.empty(0)
    return _checked(soc, soc_knots)


@cache
def _crowded(n_knots: int) -> np.ndarray:
    """Knots that crowd towards empty, where a cell's resistance changes fastest."""
    _check_count(n_knots)
    exact = np.linspace(0, 1, max(n_knots, 0)) ** 2
    rounded = (np.array([float(f"{value:.{n}g}") for value in exact]) for n in range(2, 7))
    return _checked(next(one for one in rounded if (np.diff(one) > 0).all()), n_knots)


def _checked(soc: np.ndarray, soc_knots: Any) -> np.ndarray:
    _check_count(soc.size)
    is_valid = soc.ndim == 1 and soc.size and ((soc >= 0) & (soc <= 1)).all()
    if not is_valid or (np.diff([float(f"{value:g}") for value in soc]) <= 0).any():
        raise ValueError(
            "soc_knots must be None, a number of knots, or rising states of charge from 0 to 1; "
            f"got {soc_knots!r:.80}."
        )
    return soc


def _check_count(n_knots: int) -> None:
    if n_knots > _MAX_KNOTS:
        raise ValueError(f"soc_knots may be {_MAX_KNOTS} knots at most; got {n_knots}.")
