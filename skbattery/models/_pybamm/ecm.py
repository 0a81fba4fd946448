"""Parameter values of PyBaMM's own Thevenin model."""

from __future__ import annotations

from typing import Any

import numpy as np

from skbattery.models._pybamm.library import pybamm

# PyBaMM looks an element up by temperature in °C, current in A and state of charge.
_CELSIUS, _AMPERES = np.array([-273.0, 1e4]), np.array([-1e6, 1e6])
# It refuses to start a cell that is exactly full or empty.
_SOC_MARGIN = 1e-9
# Its model has a temperature, on which no exported element depends.
_THERMAL = {
    "Initial temperature [K]": 298.15,
    "Ambient temperature [K]": 298.15,
    "Cell thermal mass [J/K]": 1e9,
    "Jig thermal mass [J/K]": 1e9,
    "Cell-jig heat transfer coefficient [W/K]": 1.0,
    "Jig-air heat transfer coefficient [W/K]": 1.0,
    "Entropic change [V/K]": 0.0,
}


def ecm_values(table: Any, capacity: float, initial_soc: float, n_rc: int) -> Any:
    """``table`` has the column ``SoC``, then the open-circuit voltage, and then the elements."""
    soc, voltage = (table[name].to_numpy() for name in table.columns[:2])
    values = {
        name: (name, ([_CELSIUS, _AMPERES, soc], np.tile(table[name].to_numpy(), (2, 2, 1))))
        for name in table.columns[2:]
    }
    return pybamm.ParameterValues(
        {
            **values,
            table.columns[1]: (table.columns[1], ([soc], voltage)),
            **{f"Element-{i + 1} initial overpotential [V]": 0.0 for i in range(n_rc)},
            "Cell capacity [A.h]": capacity,
            "Nominal cell capacity [A.h]": capacity,
            "Initial SoC": float(np.clip(initial_soc, _SOC_MARGIN, 1 - _SOC_MARGIN)),
            "Current function [A]": capacity,
            # The circuit has no cut-offs, so these lie beyond any voltage that it is meant for.
            "Lower voltage cut-off [V]": 0.0,
            "Upper voltage cut-off [V]": 2 * float(voltage.max()),
            **_THERMAL,
        }
    )
