import json

import numpy as np
import pytest

from skbattery.datasets import DatasetUnavailableError, load_cell
from skbattery.models import PybammImpedance

INITIAL = "Initial concentration in negative electrode [mol.m-3]"


@pytest.fixture
def cell_file(tmp_path):
    path = tmp_path / "kuhn2026" / "lg_mj1_anode_cell.json"
    path.parent.mkdir()
    cell = {
        "options": {"surface form": "differential"},
        "working_electrode": "negative",
        "reference_electrode_fraction_of_separator": 0.25,
        "parameters": {INITIAL: 10, INITIAL.replace("Initial", "Maximum"): 100},
        "as_published": {INITIAL: 50},
        "sei_impedance": {"SEI porosity": 0.5},
    }
    path.write_text(json.dumps(cell))
    return path


@pytest.mark.parametrize(
    "choices, expected",
    [({}, 10), ({"as_published": True}, 50), ({"as_published": True, "stoichiometry": 0.2}, 20)],
)
def test_choices(cell_file, tmp_path, monkeypatch, choices, expected):
    monkeypatch.setenv("SKBATTERY_DATA", str(tmp_path))
    simulator = PybammImpedance(**load_cell("lg_mj1_anode", **choices))
    assert simulator.parameter_values[INITIAL] == expected
    assert simulator.parameter_values["SEI porosity"] == 0.5
    assert (simulator.electrode, simulator.reference_position) == ("negative", 0.25)


def test_errors_name_the_remedy(cell_file, tmp_path, monkeypatch):
    monkeypatch.delenv("SKBATTERY_DATA", raising=False)
    for home in (None, tmp_path):
        with pytest.raises(DatasetUnavailableError, match="Set SKBATTERY_DATA"):
            load_cell("porous_80_microns", data_home=home)
    with pytest.raises(ValueError, match="Choose from"):
        load_cell("porous")
    with pytest.raises(ValueError, match="between 0 and 1"):
        load_cell("lg_mj1_anode", stoichiometry=45, data_home=tmp_path)
    cell_file.write_text("{}")
    with pytest.raises(ValueError, match="not a cell description"):
        load_cell("lg_mj1_anode", data_home=tmp_path)


@pytest.mark.parametrize("name", ["monolayer_17_microns", "porous_42_microns", "lg_mj1_anode"])
def test_real_cells_simulate(data_dir, name):
    cell = load_cell(name, data_home=data_dir)
    spectrum = PybammImpedance("SPMe", **cell, sei=name == "lg_mj1_anode")(np.c_[[0.01, 100]], {})
    assert (spectrum[:, 0] > 0).all() and (spectrum[:, 1] < 0).all()
