"""The simulator of an equivalent circuit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery._readable import readable
from skbattery.models._base import (
    IMPEDANCE,
    ClosedFormModel,
    Params,
    frequencies,
    is_column,
    measured_values,
    real_and_imaginary,
)
from skbattery.models._circuit.elements import log_time_constant, prior_for
from skbattery.models._circuit.notation import Circuit, read_circuit

# Stands for a value of zero, which shorts or opens a branch, so that nothing divides by it.
_NEARLY_ZERO = 1e-100


class EquivalentCircuit(ClosedFormModel):
    r"""Impedance of circuit elements in series and in parallel.

    ``X`` holds frequencies in Hz. The output has shape ``(n, 2)``: the real and imaginary part in
    ohm.

    The notation is that of impedance.py: numbered elements, ``-`` for series, and ``p(a,b,...)``
    for parallel branches. An element with one parameter gives it its name, such as ``R0``. Those of
    any other are counted from 0 in the order below, such as ``CPE1_0`` and ``CPE1_1``. With
    :math:`s = 2 \pi i f`:

    ======= ========================= ==============================================================
    Element Parameters                Impedance
    ======= ========================= ==============================================================
    R       :math:`R`                 :math:`R`
    C       :math:`C`                 :math:`1 / (s C)`
    L       :math:`L`                 :math:`s L`
    La      :math:`L, \alpha`         :math:`(s L)^\alpha`
    CPE     :math:`Q, \alpha`         :math:`1 / (Q s^\alpha)`
    K       :math:`R, \tau`           :math:`R / (1 + s \tau)`
    Zarc    :math:`R, \tau, \alpha`   :math:`R / (1 + (s \tau)^\alpha)`
    W       :math:`\sigma`            :math:`\sigma \sqrt{2 / s}`, semi-infinite Warburg
    Wo      :math:`R, \tau`           :math:`R \coth \sqrt{s \tau} / \sqrt{s \tau}`, open
    Ws      :math:`R, \tau`           :math:`R \tanh \sqrt{s \tau} / \sqrt{s \tau}`, short
    G       :math:`R, \tau`           :math:`R / u`, with :math:`u = \sqrt{1 + s \tau}`; Gerischer
    Gs      :math:`R, \tau, \phi`     :math:`R \coth(\phi u) / u`
    TLMQ    :math:`R, Q, \alpha`      :math:`R \coth v / v`, with :math:`v = \sqrt{R Q s^\alpha}`
    T       :math:`A, B, a, b`        :math:`(A \coth \beta + B / \sinh \beta) / \beta`, with
                                      :math:`\beta = \sqrt{a + s b}`
    ======= ========================= ==============================================================

    A circuit in series alone has a short form without numbers, such as ``"R-RC-W"``. Its elements
    are R, C, L, CPE, W, Wo and Ws, with RC for K and RQ for Zarc. A parameter's name is then its
    symbol (``R``, ``C``, ``L``, ``Q``, ``alpha``, ``sigma`` or ``tau``) and its element's position,
    counted from 0.

    Parameters
    ----------
    circuit : str, default="R-RC"

    See Also
    --------
    skbattery.models.PybammImpedance : A physical model over the frequency.
    skbattery.models.TheveninCircuit : A circuit over time, which needs no parameter set.
    skbattery.io.read_impedance : Reads a spectrum.

    Examples
    --------
    >>> from skbattery.models import EquivalentCircuit
    >>> EquivalentCircuit("R0-p(R1,C1)-p(R2-Wo1,C2)").parameter_names
    ['R0', 'R1', 'C1', 'R2', 'Wo1_0', 'Wo1_1', 'C2']
    >>> circuit = EquivalentCircuit("R-RC")
    >>> circuit.parameter_names
    ['R0', 'tau1', 'R1']
    >>> circuit([[1.0]], {"R0": 0.01, "R1": 0.02, "tau1": 0.159155}).round(4)
    array([[ 0.02, -0.01]])
    """

    def __init__(self, circuit: str = "R-RC") -> None:
        self.circuit = circuit

    def _read(self) -> Circuit:
        if not isinstance(self.circuit, str):
            raise ValueError(
                f"circuit must be a string such as 'R0-p(R1,C1)', got {self.circuit!r:.80}."
            )
        return read_circuit(self.circuit)

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        return list(self._read().names)

    @property
    def exchangeable(self) -> list[list[tuple[str, ...]]]:
        """Groups of like elements or branches, whose parameters can be swapped without effect."""
        return [list(group) for group in self._read().exchangeable]

    def block_order(self, block: Sequence[str], params: Mapping[str, Any]) -> Any:
        """Return what exchangeable blocks are sorted by: the logarithm of their time constant."""
        quantities = dict(self._read().network.parameters())
        # A block lists first the parameter that tells best how slow it is.
        return log_time_constant([(quantities[name], params[name]) for name in block])

    def default_prior(self, X: ArrayLike, y: ArrayLike) -> dict[str, Any]:
        """Return a prior over all values at which each element could show in a spectrum.

        It depends on the range of the frequencies and of the modulus alone, and gives like
        parameters of all circuits the same distribution. With the angular frequencies ω:

        - A resistance is log-uniform from a hundredth of the least modulus to 100 times the most.
        - A capacitance, an inductance and the size of a CPE or a Warburg element are log-uniform
          over the values that give such a modulus at some measured frequency.
        - A time constant is log-uniform from 0.01 over the highest ω to 100 over the lowest.
        - An exponent is uniform from 0.2 to 1, and that of ``La`` from 0.5.
        - The φ of ``Gs`` and the a of ``T`` are log-uniform from 0.01 to 100.

        Parameters
        ----------
        X : array-like of shape (n, 1)
            Frequencies in Hz.
        y : array-like of shape (n, 2)
            The real and imaginary parts in ohm.

        Returns
        -------
        dict of str to distribution
        """
        w = 2 * np.pi * frequencies(X)
        modulus = np.linalg.norm(measured_values(y, (len(w), 2)), axis=1)
        if not modulus.any():
            raise ValueError(
                "y is zero throughout, so it gives no size for the circuit's elements."
            )
        quantities = dict(self._read().network.parameters())
        return {
            name: readable(prior_for(quantities[name], w, modulus[modulus > 0]))
            for name in self.parameter_names
        }

    def _description(self, params: Params | None) -> dict[str, Any]:
        return {"quantities": IMPEDANCE}

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        return frequencies(X)

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        values = {k: v if is_column(v) else v or _NEARLY_ZERO for k, v in params.items()}
        return real_and_imaginary(self._read().network.impedance(2 * np.pi * conditions, values))
