"""The law by which circuits and PyBaMM's entries follow the temperature."""

from __future__ import annotations

from typing import Any

from scipy.constants import R as GAS_CONSTANT

ENERGY = " (activation energy)"
# Kelvin at which a value is as it is stated.
REFERENCE = 298.15


def coldness(kelvin: Any) -> Any:
    """Return what multiplies an activation energy in the logarithm of a resistance or a time."""
    return (1 / kelvin - 1 / REFERENCE) / GAS_CONSTANT
