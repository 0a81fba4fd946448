"""Every field of a BPX file is used, or named in a warning."""

import json
import warnings

import pytest

from skbattery.models import PybammAgeing, PybammSimulator
from skbattery.models._pybamm.library import pybamm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def voltage(bpx_cell, tmp_path):
    def of(encoding="utf-8", **settings):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.json"
        path.write_text(json.dumps(bpx_cell), encoding=encoding)
        return PybammSimulator("SPM", path, protocol=2.0, **settings)([[900.0]], {})[0]

    return of


def test_what_changes_nothing_is_read_in_silence(bpx_cell, voltage):
    plain, parts = voltage(), bpx_cell["Parameterisation"]
    parts["User-defined"] = {"description": "From our lab"}
    bpx_cell["State"]["Degradation"] = {
        "LLI": 0,
        "LAM: Positive electrode": 0,
        "LAM: Negative electrode": 0,
    }
    del (
        parts["Cell"]["Volume [m3]"],
        parts["Negative electrode"]["Entropic change coefficient [V.K-1]"],
    )
    assert voltage("utf-8-sig") == voltage("utf-16") == pytest.approx(plain, abs=1e-9)
    with pytest.raises(ValueError, match="lacks an entry"):
        voltage(options={"thermal": "lumped"})


@pytest.mark.parametrize("place", ["own", "User-defined"])
@pytest.mark.parametrize("lower", ["0.54 - 0.5 * x", {"x": [1, 0], "y": [0.04, 0.54]}])
def test_a_placeholder_gives_way_to_the_mean_of_its_branches(place, lower, bpx_cell, voltage):
    plain, anode = voltage(), bpx_cell["Parameterisation"]["Negative electrode"]
    anode["OCP [V]"], branches = 0, {"lithiation": lower, "delithiation": "0.56 - 0.5 * x"}
    if place == "own":
        anode |= {f"OCP ({name}) [V]": one for name, one in branches.items()}
    else:
        named = {f"Negative electrode {name} OCP [V]": one for name, one in branches.items()}
        bpx_cell["Parameterisation"][place] = named
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert voltage() == pytest.approx(plain, abs=1e-5)
        hysteresis = voltage(options={"open-circuit potential": ("current sigmoid", "single")})
    said = " ".join(str(one.message) for one in caught)
    assert (said.count("mean of its lithiation"), said.count("are not used")) == (2, 1)
    assert hysteresis == pytest.approx(plain - 0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("section", "fields", "named"),
    [
        (
            "Degradation",
            {"LLI": 0.1, "LAM: Positive electrode": 0, "LAM: Negative electrode": 0},
            "LLI",
        ),
        ("User-defined", {"Contact resistence [Ohm]": 0.01}, "resistence"),
        ("User-defined", {"Tabs": {"Width [m]": 0.01}}, "Tabs"),
    ],
)
def test_what_is_not_used_is_named(section, fields, named, bpx_cell, voltage):
    plain = voltage()
    bpx_cell["State" if section == "Degradation" else "Parameterisation"][section] = fields
    with pytest.warns(UserWarning, match=named):
        assert voltage() == pytest.approx(plain, abs=1e-9)


def test_an_activation_energy_that_acts_is_not_called_ignored(bpx_cell, bpx_path):
    bpx_cell["Parameterisation"]["User-defined"] = {
        name: value
        for name, value in pybamm.ParameterValues("Chen2020").items()
        if ("SEI" in name or "solvent" in name) and isinstance(value, int | float)
    }
    bpx_path.write_text(json.dumps(bpx_cell))
    cycle, options = (
        ["Discharge at 1C for 20 minutes", "Charge at 0.5C until 4.1 V"],
        {"SEI": "solvent-diffusion limited"},
    )
    cell = PybammAgeing("SPM", bpx_path, cycle=cycle, n_cycles=3, temperature=45, options=options)
    low, high = (cell([[3]], {"SEI growth activation energy [J.mol-1]": one}) for one in (2e4, 6e4))
    assert high > 2 * low


def test_broken_json_is_named(bpx_path):
    bpx_path.write_text("{")
    with pytest.raises(ValueError, match="cell.json' is not valid JSON"):
        PybammSimulator("SPM", bpx_path, protocol=1.0)([[1.0]], {})
