"""An activation energy on any entry of a parameter set."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import gas_constant

from skbattery.models import PybammSimulator
from skbattery.models._pybamm.library import pybamm

CONTACT = "Contact resistance [Ohm]"
RATES = [
    "Positive particle diffusivity [m2.s-1]",
    "Negative electrode exchange-current density [A.m-2]",
    "Electrolyte diffusivity [m2.s-1]",
]
X = np.linspace(0, 900, 10)[:, None]
ENERGIES = {f"{entry} (activation energy)": 2e4 for entry in [*RATES, CONTACT]}


def cell(celsius, **options):
    overrides = {f"{name} temperature [K]": celsius + 273.15 for name in ("Ambient", "Initial")}
    return PybammSimulator(
        "SPMe", "Chen2020", protocol=4.0, overrides=overrides | {CONTACT: 0.01}, options=options
    )


@pytest.mark.parametrize("celsius", [5, 25, 45])
def test_it_is_a_factor_that_slows_the_cell_in_the_cold(celsius):
    slowing = np.exp(2e4 / gas_constant * (1 / (celsius + 273.15) - 1 / 298.15))
    factors = {f"{entry} (factor)": 1 / slowing for entry in RATES} | {CONTACT: 0.01 * slowing}
    assert_allclose(cell(celsius)(X, ENERGIES), cell(celsius)(X, factors), atol=1e-4)


def test_the_export_keeps_the_law_for_a_cell_that_heats_up():
    simulator = cell(5, thermal="lumped")
    values = pickle.loads(pickle.dumps(simulator.to_parameter_values(ENERGIES)))
    values.update({"Current function [A]": 4.0})
    values.update({f"{name} temperature [K]": 278.15 for name in ("Ambient", "Initial")})
    model = pybamm.lithium_ion.SPMe({"thermal": "lumped", "contact resistance": "true"})
    solution = pybamm.Simulation(model, parameter_values=values).solve([0, 900])
    assert_allclose(solution["Voltage [V]"](X[:, 0]), simulator(X, ENERGIES), atol=2e-3)
    assert np.abs(simulator(X, {}) - simulator(X, ENERGIES)).max() > 0.02


def test_geometry_is_refused():
    with pytest.raises(ValueError, match="geometry"):
        cell(5)(X, {"Positive particle radius [m] (activation energy)": 2e4})
