"""A circuit as a table over the state of charge."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from skbattery.models._arrhenius import REFERENCE
from skbattery.models._base import check_positive
from skbattery.models._recording import ZERO_CELSIUS
from skbattery.models._thevenin.dynamics import DIFFUSION_TIME, HYSTERESIS_RATE, SOC_STEP, Dynamics
from skbattery.models._thevenin.source import Source

if TYPE_CHECKING:
    import pandas as pd

OCV, TEMPERATURE = "Open-circuit voltage [V]", "Temperature [degC]"
DIFFUSION, HALF_GAP, RATE = "Diffusion time [s]", "Hysteresis voltage [V]", "Hysteresis rate"
CONSTANT_PART = "R0 constant part [Ohm]"


def energy_column(column: str) -> str:
    return f"{column.partition(' [')[0]} activation energy [J.mol-1]"


def circuit_table(dynamics: Dynamics, source: Source, kelvin: float) -> pd.DataFrame:
    import pandas as pd

    params = dynamics.params
    has_diffusion = DIFFUSION_TIME in params
    # A particle's surface goes beyond empty and full before its mean gets there.
    corners = source.corners if has_diffusion else source.corners.clip(0, 1)
    even = np.linspace(0, 1, round(1 / SOC_STEP) + 1)
    soc = np.unique(np.r_[even, dynamics.knots.soc, corners].round(9))
    element, (mean, half_gap) = dynamics.elements(soc, kelvin), source.parts(soc)
    table = {"SoC": soc, OCV: mean, "R0 [Ohm]": element("R0")}
    activated = {"R0 [Ohm]": "R0"}
    for i, (tau, resistance) in enumerate(dynamics.pairs, 1):
        check_positive(resistance, params[resistance])
        table[f"R{i} [Ohm]"], activated[f"R{i} [Ohm]"] = element(resistance), resistance
        table[f"C{i} [F]"] = element(tau) / element(resistance)
    if has_diffusion:
        table[DIFFUSION], activated[DIFFUSION] = element(DIFFUSION_TIME), DIFFUSION_TIME
    if HYSTERESIS_RATE in params:
        table |= {HALF_GAP: half_gap, RATE: params[HYSTERESIS_RATE]}
    if dynamics.energy("R0") is not None:
        table[TEMPERATURE] = kelvin - ZERO_CELSIUS
        table[CONSTANT_PART] = dynamics.constant_share * dynamics.elements(soc, REFERENCE)("R0")
        table |= {energy_column(key): dynamics.energy(name) for key, name in activated.items()}
    return pd.DataFrame(table)
