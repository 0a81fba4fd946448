import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from benchmarks.export import bpx_gap
from benchmarks.plain_pybamm import finite_volumes
from skbattery.io import CyclingData
from skbattery.models import JointSimulator, KneeModel, PybammSimulator, TheveninCircuit
from skbattery.models._pybamm.library import pybamm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DN, DP = (f"{side} particle diffusivity [m2.s-1]" for side in ("Negative", "Positive"))
CONTACT, AMBIENT = "Contact resistance [Ohm]", "Ambient temperature [K]"
LOWER, UPPER = "Lower voltage cut-off [V]", "Upper voltage cut-off [V]"
OWN_STATE = "Initial concentration in negative electrode [mol.m-3]"


def discharge(amps=5.0, rest=4.1):
    time = np.arange(0, 3601.0, 60)
    volts = np.r_[rest, np.linspace(4.0, 2.5, 60)]
    return CyclingData(time, amps * (time > 0), volts, temperature=10 + time / 360)


def test_the_export_is_the_cell_and_not_the_test():
    simulator = PybammSimulator("SPM", "Chen2020", overrides={UPPER: 4.25}).replay(discharge())[0]
    values = pickle.loads(pickle.dumps(simulator)).to_parameter_values({DN: 1e-14})
    assert [values[name] for name in (LOWER, UPPER, AMBIENT, DN)] == [2.5, 4.25, 298.15, 1e-14]
    at_rest = values.evaluate(pybamm.LithiumIonParameters().ocv_init)
    assert at_rest == pytest.approx(4.1, abs=1e-4)
    simulator.set_params(overrides=simulator.overrides | {LOWER: 3.0})
    assert simulator.to_parameter_values({})[LOWER] == 3.0
    del simulator.protocol.imposed  # As an earlier release stored it.
    assert simulator.to_parameter_values({})[AMBIENT] == 298.15


def test_several_tests_export_one_cell_in_any_order():
    cell, tests = PybammSimulator("SPM", "Chen2020"), {"a": discharge(), "b": discharge(2.0, 4.15)}
    for source in (cell, cell.replay(tests)[0], cell.replay(dict(reversed(tests.items())))[0]):
        values = source.to_parameter_values({DN: 1e-14})
        assert [values[name] for name in (LOWER, AMBIENT, DN, OWN_STATE)] == [
            2.5,
            298.15,
            1e-14,
            29866,
        ]
    with pytest.warns(UserWarning, match="a__Contact.* are left out"):
        assert source.to_parameter_values({f"a__{CONTACT}": 0.01})[CONTACT] == 0
    with pytest.raises(ValueError, match="'a' and 'b' differ in parameter_values"):
        source.set_params(b__parameter_values="Ecker2015").to_parameter_values({})
    assert not hasattr(JointSimulator([("fade", KneeModel())]), "to_bpx")


def test_and_so_do_circuits():
    cell = TheveninCircuit(0, ocv={"x": [0, 1], "y": [2.5, 4.2]}, capacity=6.0)
    joint = cell.replay({"a": discharge(), "b": discharge(2.0, 4.15)})[0]
    assert joint.to_table({"R0": 0.01}).equals(cell.to_table({"R0": 0.01}))
    assert joint.to_parameter_values({"R0": 0.01})["Cell capacity [A.h]"] == 6.0


def test_plain_pybamm_gives_our_curve_and_our_heat():
    outputs, time = (
        ["Voltage [V]", "Volume-averaged cell temperature [K]"],
        np.linspace(50, 1500, 30),
    )
    options = {"thermal": "lumped"}
    cell = PybammSimulator("SPMe", "Chen2020", protocol=10.0, options=options, output=outputs)
    values = cell.to_parameter_values({})
    model = pybamm.lithium_ion.SPMe(options)
    fine = finite_volumes(model, 200, pybamm.Uniform1DSubMesh)  # Its default is coarse in 26.10.
    plain = pybamm.Simulation(model, parameter_values=values, C_rate=2, **fine)
    volts, kelvin = (plain.solve([0, 1500])[name](time) for name in outputs)
    own = cell(time[:, None], {})
    assert own[:, 0] == pytest.approx(volts, abs=2e-3) and own[:, 1] == pytest.approx(
        kelvin, abs=0.3
    )
    params = {CONTACT: 0.01, DP: 2e-15}
    handed_over = cell.to_simulation(params, C_rate=2).solve([0, 1000])["Voltage [V]"](time[:15])
    assert cell(time[:15, None], params)[:, 0] == pytest.approx(handed_over, abs=2e-4)


@pytest.mark.parametrize("factor", [0.1, 1.0, 10.0])
def test_the_default_mesh_gives_the_closed_form_of_diffusion_in_a_sphere(factor):
    roots = [
        brentq(lambda x: x * np.cos(x) - np.sin(x), k * np.pi, (k + 0.5) * np.pi)
        for k in range(1, 3000)
    ]
    roots, time = np.array(roots), np.geomspace(2, 1200, 12)[:, None]
    names = [
        "X-averaged positive particle surface concentration [mol.m-3]",
        "Average positive particle concentration [mol.m-3]",
    ]
    cell = PybammSimulator("SPM", "Chen2020", protocol=2.5, output=names)
    scaled = 4e-15 * factor * time / 5.22e-6**2
    lead = 0.2 - 2 * np.sum(np.exp(-(roots**2) * scaled) / roots**2, axis=1)
    for radius in ({}, {"Positive particle radius [m]": 5.22e-6}):
        surface, mean = cell(time, {f"{DP} (factor)": factor} | radius).T
        errors = np.abs((surface - 17038) / (mean - 17038) / (1 + lead / (3 * scaled[:, 0])) - 1)
        # Until diffusion reaches a hundredth of the radius, it spans only three shells.
        assert errors[scaled[:, 0] >= 1e-4].max() < 5e-3 and errors.max() < 0.02


def test_the_mesh_conserves_lithium_where_the_diffusivity_varies():
    cell = PybammSimulator("SPM", "Ecker2015", protocol=0.3, output="Total lithium [mol]")
    start, end = cell([[0], [1500]], {})
    assert end == pytest.approx(start, rel=1e-8)


@pytest.mark.parametrize("source", ["Chen2020", "Ecker2015", "bpx_path"])
def test_a_bpx_file_gives_the_voltage_of_the_values(source, request):
    pytest.importorskip("bpx")
    source = request.getfixturevalue(source) if source == "bpx_path" else source
    params = {
        f"{DN} (factor)": 0.5,
        "Positive electrode active material volume fraction (factor)": 0.97,
    }
    cell = PybammSimulator("SPMe", source, initial_soc=0.8)
    for kelvin in (283.15, 313.15):
        with pytest.warns(UserWarning, match="not found in BPX file"):  # PyBaMM says so of any.
            assert bpx_gap(cell, params | {CONTACT: 0.005}, kelvin)[1] < 1e-3


def test_a_replayed_cell_is_written_with_its_heat_capacity_and_read_back(tmp_path):
    bpx, path = pytest.importorskip("bpx"), tmp_path / "cell.json"
    tests = {"a": discharge(), "b": replace(discharge(2.0), temperature=None)}
    PybammSimulator("SPMe", "Chen2020").replay(tests)[0].to_bpx({}, path)
    assert bpx.parse_bpx_file(path).parameterisation.cell.lower_voltage_cutoff == 2.5
    settings = {"protocol": 5.0, "initial_soc": 1.0, "options": {"thermal": "lumped"}}
    settings["output"] = ["Voltage [V]", "Volume-averaged cell temperature [K]"]
    written, own = (
        PybammSimulator("SPM", one, **settings)([[2000]], {})[0] for one in (path, "Chen2020")
    )
    assert written[0] == pytest.approx(own[0], abs=1e-3) and written[1] == pytest.approx(
        own[1], abs=0.3
    )
    assert "User-defined" not in json.loads(path.read_text())["Parameterisation"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (
            {"overrides": {"Negative electrode exchange-current density [A.m-2]": 1.0}},
            "exchange-current",
        ),
        ({"overrides": {"Thermodynamic factor": 2.0}}, "'Thermodynamic factor' is not 1"),
        ({"overrides": {"Cation transference number": lambda c, T: 0.2 + c / 1e4}}, "transference"),
        ({"overrides": {DN: lambda x, T: 1e-14 * (1 + x * T / 10) ** (T / 300)}}, "Arrhenius"),
        ({"options": {"SEI": "reaction limited"}}, r"SEI=\(?'reaction limited'"),
        ({"parameter_values": "Prada2013"}, "cooling surface area.*overrides"),
    ],
)
def test_what_the_format_cannot_hold_is_named(settings, cause, tmp_path):
    (path := tmp_path / "cell.json").write_text("kept")
    with pytest.raises(ValueError, match=cause):
        PybammSimulator("SPM", **{"parameter_values": "Chen2020"} | settings).to_bpx({}, path)
    assert path.read_text() == "kept"
