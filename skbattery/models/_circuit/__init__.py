"""Equivalent circuits in the frequency domain."""

from skbattery.models._circuit.model import EquivalentCircuit

__all__ = ["EquivalentCircuit"]
