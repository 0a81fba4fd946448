"""A circuit as a table over the state of charge."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from skbattery.models._arrhenius import ENERGY
from skbattery.models._base import check_positive
from skbattery.models._recording import ZERO_CELSIUS
from skbattery.models._thevenin.dynamics import DIFFUSION_TIME, HYSTERESIS_RATE, SOC_STEP, Dynamics
from skbattery.models._thevenin.source import Source

if TYPE_CHECKING:
    import pandas as pd

OCV, TEMPERATURE = "Open-circuit voltage [V]", "Temperature [degC]"
DIFFUSION, HALF_GAP, RATE = "Diffusion time [s]", "Hysteresis voltage [V]", "Hysteresis rate"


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

    def energy(name: str) -> float:
        return params.get(name + ENERGY, 0.0)

    columns = {"R0 [Ohm]": (element("R0"), energy("R0"))}
    for i, (tau, resistance) in enumerate(dynamics.pairs, 1):
        check_positive(resistance, params[resistance])
        columns[f"R{i} [Ohm]"] = element(resistance), energy(resistance)
        columns[f"C{i} [F]"] = element(tau) / element(resistance), energy(tau) - energy(resistance)
    if has_diffusion:
        columns[DIFFUSION] = element(DIFFUSION_TIME), energy(DIFFUSION_TIME)
    table = {"SoC": soc, OCV: mean} | {name: values for name, (values, _) in columns.items()}
    if HYSTERESIS_RATE in params:
        table |= {HALF_GAP: half_gap, RATE: params[HYSTERESIS_RATE]}
    if "R0" + ENERGY in params:
        table[TEMPERATURE] = kelvin - ZERO_CELSIUS
        table |= {energy_column(name): joules for name, (_, joules) in columns.items()}
    return pd.DataFrame(table)
