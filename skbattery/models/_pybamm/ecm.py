"""A circuit's table as PyBaMM's own Thevenin model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from skbattery._stored import stored
from skbattery.models._arrhenius import REFERENCE, coldness
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.parameters.tables import interpolate
from skbattery.models._recording import ZERO_CELSIUS
from skbattery.models._thevenin.dynamics import MODE_RATES, MODE_SHARES, STEADY_LEAD, State
from skbattery.models._thevenin.table import (
    CONSTANT_PART,
    DIFFUSION,
    HALF_GAP,
    OCV,
    RATE,
    TEMPERATURE,
    energy_column,
)

# PyBaMM looks an element up by temperature in °C, current in A and state of charge.
_CELSIUS, _AMPERES = np.array([-273.0, 1e4]), np.array([-1e6, 1e6])
# It refuses to start a cell that is exactly full or empty.
_SOC_MARGIN = 1e-9
# The heat capacity in J/K and the cooling in W/K of a cell that keeps its first temperature, and
# of one that takes on the ambient one within a millisecond.
_INERT, _ISOTHERMAL = (1e9, 1.0), (1e3, 1e6)


def ecm_values(table: Any, capacity: float, start: State) -> Any:
    """Return the values of the elements that the model has. ``table`` is from ``to_table``."""
    soc, voltage = table["SoC"].to_numpy(), table[OCV].to_numpy()
    elements = [name for name in table.columns if name.endswith(("[Ohm]", "[F]"))]
    follows = TEMPERATURE in table
    kelvin = table[TEMPERATURE].iloc[0] + ZERO_CELSIUS if follows else REFERENCE
    heat_capacity, cooling = _ISOTHERMAL if follows else _INERT
    return pybamm.ParameterValues(
        {
            **{name: _element(table, name) for name in elements},
            OCV: (OCV, ([soc], voltage)),
            **{f"Element-{i + 1} initial overpotential [V]": 0.0 for i in range(_n_rc(table))},
            "Cell capacity [A.h]": capacity,
            "Nominal cell capacity [A.h]": capacity,
            "Initial SoC": float(np.clip(start.soc, _SOC_MARGIN, 1 - _SOC_MARGIN)),
            "Current function [A]": capacity,
            # The circuit has no cut-offs, so these lie beyond any voltage that it is meant for.
            "Lower voltage cut-off [V]": 0.0,
            "Upper voltage cut-off [V]": 2 * float(voltage.max()),
            "Initial temperature [K]": kelvin,
            "Ambient temperature [K]": kelvin,
            "Cell thermal mass [J/K]": heat_capacity,
            "Jig thermal mass [J/K]": heat_capacity,
            "Cell-jig heat transfer coefficient [W/K]": cooling,
            "Jig-air heat transfer coefficient [W/K]": cooling,
            "Entropic change [V/K]": 0.0,
        }
    )


def ecm_simulation(table: Any, capacity: float, start: State, arguments: Mapping[str, Any]) -> Any:
    """Return a simulation of the model, with further states for diffusion and hysteresis."""
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": _n_rc(table)})
    values, variables = ecm_values(table, capacity, start), model.variables
    current, surface, hysteresis = variables["Current [A]"], variables["SoC"], None
    per_second = current / (3600 * pybamm.Parameter("Cell capacity [A.h]"))

    def add(state: Any, slope: Any, initial: float) -> None:
        model.rhs[state], model.initial_conditions[state] = slope, pybamm.Scalar(initial)
        variables[state.name] = state

    if DIFFUSION in table:
        values.update({DIFFUSION: _element(table, DIFFUSION)})
        celsius = variables["Cell temperature [degC]"]
        tau = model.param.rcr_element(DIFFUSION, celsius, current, variables["SoC"])
        for i, (rate, share) in enumerate(zip(MODE_RATES, MODE_SHARES, strict=True), 1):
            mode = pybamm.Variable(f"Diffusion mode {i}")
            add(mode, rate * (STEADY_LEAD * per_second - mode / tau), 0.0)
            surface = surface - share * mode
        variables["Surface SoC"] = surface
    if RATE in table:
        values.update({RATE: float(table[RATE].iloc[0])})
        hysteresis = pybamm.Variable("Hysteresis state")
        slope = -pybamm.Parameter(RATE) * (per_second + abs(per_second) * hysteresis)
        add(hysteresis, slope, start.hysteresis)
    if DIFFUSION in table or RATE in table:
        values[OCV] = _read(table, OCV, surface)
        if hysteresis is not None:
            values[OCV] += hysteresis * _read(table, HALF_GAP, surface)
    return pybamm.Simulation(model, **{"parameter_values": values, **arguments})


def _n_rc(table: Any) -> int:
    return sum(name.endswith("[F]") for name in table.columns)


def _read(table: Any, column: str, soc: Any) -> Any:
    return interpolate(table["SoC"].to_numpy(), table[column].to_numpy(), soc, kind="linear")


def _element(table: Any, name: str) -> Any:
    soc, values = table["SoC"].to_numpy(), table[name].to_numpy()
    if energy_column(name) not in table:
        return name, ([_CELSIUS, _AMPERES, soc], np.tile(values, (2, 2, 1)))
    energy, celsius = table[[energy_column(name), TEMPERATURE]].iloc[0]
    constant = table[CONSTANT_PART].to_numpy() * (name == "R0 [Ohm]")
    activated = (values - constant) / np.exp(energy * coldness(celsius + ZERO_CELSIUS))
    return ActivatedElement(soc, constant, activated, energy)


@stored
class ActivatedElement:
    """A constant part, and one with an activation energy, as at the reference temperature."""

    def __init__(
        self, soc: np.ndarray, constant: np.ndarray, activated: np.ndarray, energy: float
    ) -> None:
        self.soc, self.parts, self.energy = soc, (constant, activated), energy
        self.__name__ = "element"

    def __call__(self, celsius: Any, current: Any, soc: Any) -> Any:
        constant, activated = (interpolate(self.soc, y, soc, kind="linear") for y in self.parts)
        return constant + activated * pybamm.exp(self.energy * coldness(celsius + ZERO_CELSIUS))
