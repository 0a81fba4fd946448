"""Initial states, impossible cells, unused parameters and odd BPX files."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbattery.models import JointSimulator, PybammImpedance, PybammSimulator
from skbattery.models._cautions import each_caution_once
from skbattery.models._pybamm.library import pybamm

DN = "Negative particle diffusivity [m2.s-1]"
POROSITY = "Positive electrode porosity"
ACTIVE = "Positive electrode active material volume fraction"
LITHIUM = "Initial concentration in negative electrode [mol.m-3]"
CATHODE = "Initial concentration in positive electrode [mol.m-3]"
X = np.array([[0.0], [600]])
# The bpx package warns of the limits of made-up cells.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:bpx")


def spm(values="Chen2020", **settings):
    return PybammSimulator("SPM", values, **{"protocol": 1.0, **settings})


@pytest.mark.parametrize(
    "name, setting, targets",
    [("Ramadass2004", "initial_voltage", [3.7, 3.86, 4.0]), ("Ai2020", "initial_soc", [0.5, 1.0])],
)
def test_state_lies_on_the_physical_branch(name, setting, targets):
    simulator = spm(name, **{setting: "target"})
    for target in targets:
        wanted = f"{target} V" if setting == "initial_voltage" else target
        expected = pybamm.ParameterValues(name).set_initial_state(wanted)[CATHODE]
        found = simulator.to_parameter_values({"target": target})[CATHODE]
        assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "artefact",
    [
        lambda y: 1e-3 / (y - 0.3) * (y < 0.35),
        lambda y: -20 * pybamm.maximum(0.35 - y, 0) * (y > 0.28),
        lambda y: -4.0 * (y < 0.4999),
        lambda y: 30 * pybamm.maximum(y - 0.8, 0),
    ],
    ids=["pole", "dip", "zero next to the root", "turns up"],
)
def test_false_roots_of_a_formula_are_passed_over(artefact):
    overrides = {
        "Positive electrode OCP [V]": lambda y: 4.6 - y + artefact(y),
        "Negative electrode OCP [V]": 0.1,
        LITHIUM: 15000,
        CATHODE: 35000,
    }
    values = spm(initial_voltage=4.0, overrides=overrides).to_parameter_values({})
    assert values[CATHODE] == pytest.approx(0.5 * 63104, rel=1e-7)


def test_state_of_a_noisy_table():
    x = np.linspace(0.2, 0.95, 300)
    ocp = {"x": x, "y": 4.6 - 1.1 * x + np.random.default_rng(0).normal(0, 2e-3, x.size)}
    simulator = spm(
        protocol=0.0, initial_voltage="V", overrides={"Positive electrode OCP [V]": ocp}
    )
    for rest in np.linspace(3, 4.2, 13):
        assert_allclose(simulator(X, {"V": rest}), rest, atol=1e-6)


@pytest.mark.parametrize(
    "overrides, params, message",
    [
        ({ACTIVE: lambda *, e: e}, {"e": 1.2}, r"fraction' must lie in \[0, 1\], got 1.2"),
        ({}, {f"{ACTIVE} (factor)": 2}, r"fraction' must lie in \[0, 1\], got 1.33"),
        ({POROSITY: 33.5}, {}, r"porosity' must lie in \[0, 1\]"),
        ({}, {LITHIUM: 34000}, "cannot exceed 1, got 1.026"),
        ({}, {"Maximum concentration in negative electrode [mol.m-3]": 2e4}, "cannot exceed 1"),
        ({DN: lambda x, T, *, d: d * (1 + x)}, {"d": -1e-14}, "cannot be negative"),
        ({DN: {"x": [0, 1], "y": [1e-14, -1e-15]}}, {}, "cannot be negative"),
        ({"Ambient temperature [K]": 25}, {}, "must be in kelvin"),
        ({"Ambient temperature [K]": {"x": [0, 600], "y": [20, 30]}}, {}, "must be in kelvin"),
        ({"Ambient temperature [K]": lambda y, z, t: 25 + t / 60}, {}, "must be in kelvin"),
        ({"Lower voltage cut-off [V]": 4.3}, {}, "less 'Lower voltage cut-off"),
    ],
)
def test_impossible_cell_is_refused(overrides, params, message):
    with pytest.raises(ValueError, match=message):
        spm(overrides=overrides)(X, params)


def test_overfull_electrode_runs_and_warns_once_a_fit():
    joint = JointSimulator([(name, spm(protocol=i)) for name, i in [("slow", 1.0), ("fast", 2.0)]])
    rows, _ = joint.stack(dict.fromkeys(["slow", "fast"], (X, X[:, 0])))
    check, call = map(each_caution_once(), (joint.check_parameters, joint.__call__))
    for _ in range(2):
        with warnings.catch_warnings(record=True, action="always") as caught:
            check(rows, [ACTIVE])
            call(rows, {ACTIVE: 0.665})
            assert not caught
            voltages = [call(rows, {ACTIVE: active})[1] for active in (0.7, 0.75, 0.8)]
        assert voltages == sorted(set(voltages))
        assert ["add up to more than 1" in str(w.message) for w in caught] == [True]


@pytest.mark.parametrize(
    "simulator, unused, used",
    [
        (
            spm(),
            ["Initial temperature [K]", "Separator thickness [m]"],
            ["Ambient temperature [K]"],
        ),
        (PybammSimulator("DFN", protocol=1.0), ["Nominal cell capacity [A.h]"], [POROSITY]),
        (spm(protocol="Discharge at 1C for 1 hour"), [POROSITY], ["Nominal cell capacity [A.h]"]),
        (spm(output="C-rate"), [POROSITY], ["Nominal cell capacity [A.h]"]),
        (PybammImpedance("SPM"), ["Lower voltage cut-off [V]"], [DN]),
        (
            spm("Chen2020_composite", options={"particle phases": ("2", "1")}, initial_soc=0.6),
            ["Separator density [kg.m-3]"],
            ["Open-circuit voltage at 0% SOC [V]"],
        ),
    ],
)
def test_warning_names_just_the_parameters_without_effect(simulator, unused, used):
    with pytest.warns(UserWarning, match="cannot change") as caught:
        simulator.check_parameters([[600]], unused + used)
    assert any(str(w.message).startswith(str(unused)) for w in caught)


def test_radius_of_a_size_distribution_counts_only_where_it_moves_the_sizes():
    radius, values = "Positive particle radius [m]", pybamm.ParameterValues("Marquis2019")
    values = pybamm.get_size_distribution_parameters(values, R_p_av=1e-5)
    with pytest.warns(UserWarning, match="radius.* cannot change"):
        PybammSimulator(pybamm.lithium_ion.MPM(), values, protocol=1.0).check_parameters(
            X, [radius]
        )


def test_bpx_file_of_the_spm_type(bpx_cell, bpx_path):
    expected = spm(bpx_path, initial_soc=0.7)(X, {})
    bpx_cell["Header"]["Model"] = "SPM"
    cell = bpx_cell["Parameterisation"]
    del cell["Electrolyte"], cell["Separator"]
    for side in ("Negative electrode", "Positive electrode"):
        for field in ("Porosity", "Transport efficiency", "Conductivity [S.m-1]"):
            del cell[side][field]
    path = bpx_path.with_name("spm.json")
    path.write_text(json.dumps(bpx_cell))
    assert_allclose(spm(path, initial_soc=0.7)(X, {}), expected, atol=1e-6)
    with pytest.raises(ValueError, match="lacks an entry .* choose a simpler model"):
        PybammSimulator("SPMe", path, protocol=1.0).check_parameters(X, [])


def test_bpx_file_that_lacks_a_field_and_a_field_that_pybamm_ignores(bpx_cell, bpx_path):
    overrides = {"Negative electrode reaction rate constant [mol.m-2.s-1] (factor)": 2}
    with pytest.warns(UserWarning, match="Use the exchange-current density"):
        spm(bpx_path, overrides=overrides).check_parameters(X, [])
    del bpx_cell["Parameterisation"]["Cell"]["Reference temperature [K]"]
    path = bpx_path.with_name("short.json")
    path.write_text(json.dumps(bpx_cell))
    with pytest.raises(ValueError, match="lacks a field .*Reference temperature"):
        spm(path).check_parameters(X, [])
