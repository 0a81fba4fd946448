"""The elements of a circuit: their impedances, and the values that a spectrum could show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import loguniform, uniform


class Quantity(Enum):
    """What a parameter measures. Those that tell best how slow a process is come first."""

    TIME = auto()
    CAPACITANCE = auto()
    PSEUDO_CAPACITANCE = auto()
    INDUCTANCE = auto()
    PSEUDO_INDUCTANCE = auto()
    WARBURG = auto()
    RESISTANCE = auto()
    EXPONENT = auto()
    INDUCTIVE_EXPONENT = auto()
    RATIO = auto()


class Kind(NamedTuple):
    """``impedance`` takes the angular frequencies, and then a value for each of ``quantities``."""

    quantities: tuple[Quantity, ...]
    impedance: Callable[..., np.ndarray]


def _power(x: np.ndarray, exponent: Any) -> np.ndarray:
    """(ix) to that power. Real arithmetic is several times as fast."""
    return x**exponent * np.exp(0.5j * np.pi * exponent)


def _reflecting(root: np.ndarray) -> np.ndarray:
    return 1 / (root * np.tanh(root))


def _transmitting(root: np.ndarray) -> np.ndarray:
    return np.tanh(root) / root


def _finite_gerischer(w: np.ndarray, R: Any, tau: Any, phi: Any) -> np.ndarray:
    return R * phi * _reflecting(phi * np.sqrt(1 + 1j * w * tau))


def _porous_electrode(w: np.ndarray, A: Any, B: Any, a: Any, b: Any) -> np.ndarray:
    beta = np.sqrt(a + 1j * w * b)
    over_sinh = -2 * np.exp(-beta) / np.expm1(-2 * beta)  # This form cannot overflow.
    return A * _reflecting(beta) + B * over_sinh / beta


_R, _TAU, _ALPHA = Quantity.RESISTANCE, Quantity.TIME, Quantity.EXPONENT
_Q = Quantity.PSEUDO_CAPACITANCE
KINDS = {
    "R": Kind((_R,), lambda w, R: R + 0j * w),
    "C": Kind((Quantity.CAPACITANCE,), lambda w, C: -1j * (1 / (w * C))),
    "L": Kind((Quantity.INDUCTANCE,), lambda w, L: 1j * (w * L)),
    "La": Kind(
        (Quantity.PSEUDO_INDUCTANCE, Quantity.INDUCTIVE_EXPONENT),
        lambda w, L, alpha: _power(w * L, alpha),
    ),
    "CPE": Kind((_Q, _ALPHA), lambda w, Q, alpha: _power(w, -alpha) / Q),
    "K": Kind((_R, _TAU), lambda w, R, tau: R / (1 + 1j * (w * tau))),
    "Zarc": Kind((_R, _TAU, _ALPHA), lambda w, R, tau, alpha: R / (1 + _power(w * tau, alpha))),
    "W": Kind((Quantity.WARBURG,), lambda w, sigma: sigma * ((1 - 1j) / np.sqrt(w))),
    "Wo": Kind((_R, _TAU), lambda w, R, tau: R * _reflecting(_power(w * tau, 0.5))),
    "Ws": Kind((_R, _TAU), lambda w, R, tau: R * _transmitting(_power(w * tau, 0.5))),
    "G": Kind((_R, _TAU), lambda w, R, tau: R / np.sqrt(1 + 1j * (w * tau))),
    "Gs": Kind((_R, _TAU, Quantity.RATIO), _finite_gerischer),
    "TLMQ": Kind(
        (_R, _Q, _ALPHA), lambda w, R, Q, alpha: R * _reflecting(np.sqrt(R * Q * _power(w, alpha)))
    ),
    "T": Kind((_R, _R, Quantity.RATIO, _TAU), _porous_electrode),
}

# An element may be this far below the spectrum's smallest modulus, or above its largest.
_SMALLER, _LARGER = 100.0, 100.0
# A process this much faster or slower than the window still shows its flank in it.
_BEYOND_WINDOW = 100.0
_EXPONENTS = {Quantity.EXPONENT: (0.2, 1.0), Quantity.INDUCTIVE_EXPONENT: (0.5, 1.0)}
_RATIOS = (1e-2, 1e2)
# The value at which an element has the modulus z, at the angular frequency w.
_VALUE_FOR: dict[Quantity, Callable[[float, float, float], float]] = {
    Quantity.RESISTANCE: lambda z, w, alpha: z,
    Quantity.CAPACITANCE: lambda z, w, alpha: 1 / (z * w),
    Quantity.PSEUDO_CAPACITANCE: lambda z, w, alpha: 1 / (z * w**alpha),
    Quantity.INDUCTANCE: lambda z, w, alpha: z / w,
    Quantity.PSEUDO_INDUCTANCE: lambda z, w, alpha: z ** (1 / alpha) / w,
    Quantity.WARBURG: lambda z, w, alpha: z * np.sqrt(w / 2),
}


def log_time_constant(parameters: Sequence[tuple[Quantity, Any]]) -> Any:
    """Of the first parameter with the first resistance, or else that parameter's logarithm."""
    first = dict(reversed(parameters))
    quantity, value = parameters[0][0], np.log(parameters[0][1])
    if _R not in first:
        return value
    resistance = np.log(first[_R])
    if quantity in (Quantity.CAPACITANCE, _Q):
        return (value + resistance) / (first[_ALPHA] if quantity is _Q else 1)
    if quantity is Quantity.INDUCTANCE:
        return value - resistance
    if quantity is Quantity.PSEUDO_INDUCTANCE:
        return value - resistance / first[Quantity.INDUCTIVE_EXPONENT]
    return 2 * (resistance - value) if quantity is Quantity.WARBURG else value


def prior_for(quantity: Quantity, w: np.ndarray, modulus: np.ndarray) -> Any:
    """A distribution over all values at which an element could show in this spectrum."""
    if quantity in _EXPONENTS:
        low, high = _EXPONENTS[quantity]
        return uniform(low, high - low)
    if quantity is Quantity.RATIO:
        return loguniform(*_RATIOS)
    if quantity is Quantity.TIME:
        return loguniform(1 / (_BEYOND_WINDOW * w.max()), _BEYOND_WINDOW / w.min())
    is_inductive = quantity is Quantity.PSEUDO_INDUCTANCE
    corners = product(
        (modulus.min() / _SMALLER, modulus.max() * _LARGER),
        (w.min(), w.max()),
        _EXPONENTS[Quantity.INDUCTIVE_EXPONENT if is_inductive else Quantity.EXPONENT],
    )
    values = [_VALUE_FOR[quantity](*corner) for corner in corners]
    return loguniform(min(values), max(values))
