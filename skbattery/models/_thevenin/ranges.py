"""The default priors of a Thevenin circuit, scaled to a measured test."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.stats import lognorm, loguniform, norm, uniform

from skbattery.models._protocols import Stretch

# Multiples of the voltage's range over the peak current.
_RESISTANCES = (1e-3, 10.0)
# Multiples of a slow test's capacity or, without one, of the charge that this test moves.
_CAPACITIES, _UNMEASURED_CAPACITIES = (0.7, 1.3), (0.7, 1000.0)
# The fastest time constant is this quantile of the intervals between rows.
_SHORT_INTERVALS = 0.1
# A lone RC pair beside diffusion is for the fast processes. With more seconds, it would stand in
# for a resistance that grows with the depth of a discharge, and mislead for any other current.
_SLOWEST_BESIDE_DIFFUSION = 300.0
# The deviation of the logarithm of a factor at a knot.
_FACTOR_SPREAD = 1.0
# Seconds of r² / D, from a power cell's fine particles to coarse ones in the cold.
_DIFFUSION_TIMES = (10.0, 1e5)
# The mean and deviation in J/mol. Metals have none, and charge transfer has up to 70,000.
_ACTIVATION_ENERGY = (30e3, 20e3)
# The cell changes branch within a third of its capacity, or within a thousandth.
_HYSTERESIS_RATES = (3.0, 1000.0)


def priors_by_role(
    test: Stretch, time: np.ndarray, voltage: np.ndarray, capacity: float | None, is_fast: bool
) -> dict[str, Any]:
    """``is_fast`` says that the circuit has one RC pair, and diffusion for all that is slower."""
    intervals, span = np.diff(np.unique(time)), np.ptp(voltage)
    moved = np.ptp(cumulative_trapezoid(test.current, test.time, initial=0)) / 3600
    if not (span and moved and len(intervals) > 1):
        raise ValueError("A default prior needs a current, and a voltage that changes with it.")
    amp_hours = np.multiply(capacity or moved, _CAPACITIES if capacity else _UNMEASURED_CAPACITIES)
    fastest, slowest = np.quantile(intervals, _SHORT_INTERVALS), np.ptp(time)
    if is_fast:
        slowest = min(slowest, _SLOWEST_BESIDE_DIFFUSION)
        fastest = min(fastest, slowest / 10)
    return {
        "R": loguniform(*np.multiply(span / np.abs(test.current).max(), _RESISTANCES)),
        "tau": loguniform(fastest, slowest),
        "factor": lognorm(_FACTOR_SPREAD),
        "tau_diffusion": loguniform(*_DIFFUSION_TIMES),
        "energy": norm(*_ACTIVATION_ENERGY),
        "share": uniform(0, 1),
        "hysteresis_rate": loguniform(*_HYSTERESIS_RATES),
        "initial_hysteresis": uniform(-1, 2),
        "ocv": uniform(voltage.min() - span, 3 * span),
        "initial_soc": uniform(0, 1),
        "capacity": loguniform(*amp_hours),
    }
