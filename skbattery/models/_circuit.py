"""Equivalent circuits in the frequency domain."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from skbattery.models._base import (
    ClosedFormModel,
    Params,
    frequencies,
    real_and_imaginary,
    reject_unknown,
)

# Each element's parameters, and its impedance as a function of s = iω and of them.
_ELEMENTS: dict[str, tuple[tuple[str, ...], Callable[..., np.ndarray]]] = {
    "R": (("R",), lambda s, R: R + 0 * s),
    "L": (("L",), lambda s, L: s * L),
    "C": (("C",), lambda s, C: 1 / (s * C)),
    "RC": (("tau", "R"), lambda s, tau, R: R / (1 + s * tau)),
    "CPE": (("alpha", "Q"), lambda s, alpha, Q: 1 / (Q * s**alpha)),
    "RQ": (("tau", "R", "alpha"), lambda s, tau, R, alpha: R / (1 + (s * tau) ** alpha)),
    "W": (("sigma",), lambda s, sigma: sigma * np.sqrt(2 / s)),
    "Ws": (("tau", "R"), lambda s, tau, R: R * np.tanh(np.sqrt(s * tau)) / np.sqrt(s * tau)),
    "Wo": (("tau", "R"), lambda s, tau, R: R / np.tanh(np.sqrt(s * tau)) / np.sqrt(s * tau)),
}


class EquivalentCircuit(ClosedFormModel):
    r"""Impedance of circuit elements in series.

    ``X`` holds frequencies in Hz. The output has shape ``(n, 2)``: the real and imaginary part in
    ohm. A parameter's name is its symbol and its element's position, counted from 0. With
    :math:`s = 2 \pi i f`:

    ======= ============================ ===================================================
    Element Parameters                   Impedance
    ======= ============================ ===================================================
    R       ``R``                        :math:`R`
    L       ``L``                        :math:`s L`
    C       ``C``                        :math:`1 / (s C)`
    RC      ``tau``, ``R``               :math:`R / (1 + s \tau)`
    CPE     ``alpha``, ``Q``             :math:`1 / (Q s^\alpha)`
    RQ      ``tau``, ``R``, ``alpha``    :math:`R / (1 + (s \tau)^\alpha)`, R parallel to CPE
    W       ``sigma``                    :math:`\sigma \sqrt{2 / s}`, semi-infinite Warburg
    Ws      ``tau``, ``R``               :math:`R \tanh \sqrt{s \tau} / \sqrt{s \tau}`, short
    Wo      ``tau``, ``R``               :math:`R \coth \sqrt{s \tau} / \sqrt{s \tau}`, open
    ======= ============================ ===================================================

    Parameters
    ----------
    circuit : str, default="R-RC"
        Elements joined by hyphens.

    Examples
    --------
    >>> from skbattery.models import EquivalentCircuit
    >>> circuit = EquivalentCircuit("R-RC")
    >>> circuit.parameter_names
    ['R0', 'tau1', 'R1']
    >>> circuit([[1.0]], {"R0": 0.01, "R1": 0.02, "tau1": 0.159155}).round(4)
    array([[ 0.02, -0.01]])
    """

    def __init__(self, circuit: str = "R-RC") -> None:
        self.circuit = circuit

    def _elements(self) -> list[tuple[str, tuple[str, ...]]]:
        if not isinstance(self.circuit, str):
            raise ValueError(f"circuit must be a string such as 'R-RC-W', got {self.circuit!r}.")
        kinds = [kind.strip() for kind in self.circuit.split("-")]
        reject_unknown(kinds, _ELEMENTS, "circuit element")
        return [
            (kind, tuple(f"{symbol}{i}" for symbol in _ELEMENTS[kind][0]))
            for i, kind in enumerate(kinds)
        ]

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        return [name for _, names in self._elements() for name in names]

    @property
    def exchangeable(self) -> list[list[tuple[str, ...]]]:
        """Groups of like elements, whose parameters can be swapped without effect."""
        groups: dict[str, list[tuple[str, ...]]] = {}
        for kind, names in self._elements():
            groups.setdefault(kind, []).append(names)
        return [group for group in groups.values() if len(group) > 1]

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        return frequencies(X)

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        s = 2j * np.pi * conditions
        impedance = np.zeros_like(s)
        for kind, names in self._elements():
            impedance = impedance + _ELEMENTS[kind][1](s, *(params[name] for name in names))
        return real_and_imaginary(impedance)
