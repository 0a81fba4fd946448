"""Letting one simulated cycle stand for many: which cycles, how, and where that goes wrong."""

from __future__ import annotations

import re
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.parameters.values import is_function, mentioned_names, times

ACCELERATION = "skbattery acceleration"
# If all of these are multiplied by one number, so is the rate of each of PyBaMM's laws.
_RATES = re.compile(
    r"SEI (reaction exchange current density|solvent diffusivity|electron conductivity"
    r"|lithium interstitial diffusivity|kinetic rate constant) \["
    r"|EC diffusivity \[|electrode cracking rate$|LAM constant proportional term"
)
# Simulated cycle j ends at the real cycle n_cycles (j / n_simulated) to this power. Each then loses
# the same under linear fade with a power of 1, and under square-root fade with 2.
_SPACING = 1.5
# Laws whose rate has no such constant, or that act within a cycle and reverse.
_NOT_ACCELERATED = {"lithium plating": "", "loss of active material": "current-driven"}
# The short cut is too coarse if twice the cycles move an output by this share of its change. Its
# error is then about twice that.
_MOVED = 0.025
# A change below this share of an output's size is the solver's own.
_ROUNDING = 1e-4

REMEDY = "Raise n_simulated, or pass None to solve every cycle"
READS_CLOCK = (
    "An entry or output depends on time, but the clock runs only during the simulated cycles. Pass "
    "n_simulated=None to solve them all."
)
DRIFTS = (
    "No step of the cycle ends at a voltage, and it does not return its charge. The cell's state "
    "of charge drifts in the simulated cycles only, so its ageing is wrong. End a step at a "
    "voltage, or pass n_simulated=None."
)


def cycle_ends(n_cycles: Any, n_simulated: Any, refinement: int = 1) -> np.ndarray:
    """Return 0, and the real cycle at which each simulated one ends."""
    if not isinstance(n_cycles, Integral) or n_cycles < 1:
        raise ValueError(f"n_cycles must be a whole number, 1 or more, got {n_cycles!r}.")
    if n_simulated is not None and (not isinstance(n_simulated, Integral) or n_simulated < 2):
        raise ValueError(f"n_simulated must be None or a whole number from 2, got {n_simulated!r}.")
    if n_simulated is None or refinement * n_simulated >= n_cycles:
        return np.arange(int(n_cycles) + 1.0)
    return int(n_cycles) * np.linspace(0, 1, refinement * int(n_simulated) + 1) ** _SPACING


def check_accelerable(options: Any) -> None:
    for option, word in _NOT_ACCELERATED.items():
        chosen = re.findall(r"\w[\w -]*", str(options[option]))
        if any(word in one and one != "none" for one in chosen):
            raise ValueError(
                f"With {option!r}: {options[option]!r}, one cycle cannot stand for many. Pass "
                "n_simulated=None to solve them all."
            )


def accelerate(values: Any) -> None:
    """Multiply each rate once. An entry that refers to a rate keeps the real one."""
    real, entries = values.copy(), dict(values.items())
    for name, value in entries.items():
        if any(map(_RATES.search, mentioned_names([value]))):
            value = partial(_in, real, value) if is_function(value) else real.process_symbol(value)
            values.update({name: value})
        if _RATES.search(name):
            values.update({name: times(value, pybamm.InputParameter(ACCELERATION))})


def _in(values: Any, function: Any, *arguments: Any) -> Any:
    return values.process_symbol(function(*arguments))


def coarseness(
    names: list[str], start: np.ndarray, own: np.ndarray, finer: np.ndarray
) -> list[str]:
    """Compare outputs, (n, n_outputs), with those of twice as many simulated cycles."""
    change = np.abs(finer - start).max(axis=0) + _ROUNDING / _MOVED * np.abs(start)
    moved = np.abs(own - finer).max(axis=0)
    return [
        f"With some parameters, {name!r} moves by over {_MOVED:.1%} of its change when twice as "
        f"many cycles are simulated, and so may err by a tenth or more. {REMEDY}."
        for name, is_coarse in zip(names, moved > _MOVED * change, strict=True)
        if is_coarse
    ]
