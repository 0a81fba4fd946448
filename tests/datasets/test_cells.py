import json
import shutil

import numpy as np
import pytest

from skbattery.datasets import DatasetUnavailableError, fetch_gunther2025, load_cell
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
    with pytest.raises(DatasetUnavailableError, match="set SKBATTERY_DATA"):
        load_cell("porous_80_microns", data_home=tmp_path, download_if_missing=False)
    with pytest.raises(ValueError, match="Choose from"):
        load_cell("porous")
    with pytest.raises(ValueError, match="between 0 and 1"):
        load_cell("lg_mj1_anode", stoichiometry=45, data_home=tmp_path)
    cell_file.write_text("{}")
    with pytest.raises(ValueError, match="not a cell description"):
        load_cell("lg_mj1_anode", data_home=tmp_path)


@pytest.fixture(scope="module")
def public_files(data_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("public")
    for name in ("gunther2025", "p45b_ageing_ocv"):
        left_out = shutil.ignore_patterns("*_cell.json", "*.parquet", "FR23*")
        shutil.copytree(data_dir / name, folder / name, ignore=left_out)
    return folder


@pytest.mark.parametrize("as_published", [False, True])
@pytest.mark.parametrize(
    "name", ["monolayer_17_microns", "porous_42_microns", "porous_80_microns", "lg_mj1_anode"]
)
def test_public_files_give_the_authors_cell(data_dir, public_files, name, as_published):
    if not any(data_dir.glob(f"*/{name}_cell.json")):
        pytest.skip("needs the description that was read from the authors' scripts")
    ours, theirs = (
        load_cell(name, as_published=as_published, data_home=home)
        for home in (public_files, data_dir)
    )
    assert ours["parameter_values"].keys() == theirs["parameter_values"].keys()
    numbers = {k: v for k, v in theirs["parameter_values"].items() if not isinstance(v, dict)}
    assert {k: ours["parameter_values"][k] for k in numbers} == pytest.approx(numbers, rel=1e-5)
    if not as_published:
        # From 10 Hz on, the open-circuit curves hardly show.
        X, sei = np.c_[[10, 1e3]], name == "lg_mj1_anode"
        found, expected = (PybammImpedance("SPMe", **one, sei=sei)(X, {}) for one in (ours, theirs))
        assert found @ [1, 1j] == pytest.approx(expected @ [1, 1j], rel=0.01)


def test_the_derived_potential_passes_through_the_rest_voltages(data_dir, public_files):
    table = load_cell("porous_80_microns", data_home=public_files)["parameter_values"]
    curve = table["Positive electrode OCP [V]"]
    for index in (1, 8, 20):
        spectrum = fetch_gunther2025(80, index)
        found = np.interp(spectrum.stoichiometry, curve["x"], curve["y"])
        assert found == pytest.approx(spectrum.ocv, abs=0.003)
