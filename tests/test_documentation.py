"""The code that a new user copies must run as it stands."""

import doctest
import re
import shutil
import textwrap
from operator import attrgetter
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import skbattery
from skbattery.datasets import make_discharge

ROOT = Path(__file__).parents[1]


def run(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    fenced = re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)
    indented = re.findall(r"code-block:: python\n((?:\n| {4}.*\n)+)", text)
    names = {}
    exec("\n".join(fenced + list(map(textwrap.dedent, indented))), names)
    return names


@pytest.fixture
def beside_a_discharge_file(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    data = make_discharge(50, random_state=0)
    table = np.column_stack([data.time, data.current, data.voltage])
    table[0, 1:] = 0.0, 4.2  # The last moment of the rest before it.
    header = "Time [s],Current [A],Voltage [V]"
    np.savetxt(tmp_path / "discharge.csv", table, delimiter=",", header=header, comments="")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", ["README.md", "doc/getting_started.rst"])
def test_from_a_file_to_a_ranking(page, beside_a_discharge_file):
    selector = run(page)["selector"]
    assert selector.decided_
    assert selector.best_name_ == "SPMe"  # The curve is a DFN's, at 1C.


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_readme_on_a_whole_measured_discharge(data_dir, tmp_path, monkeypatch):
    shutil.copy(data_dir / "lgm50" / "discharge_1c_25degc.csv", tmp_path / "discharge.csv")
    monkeypatch.chdir(tmp_path)
    selector = run("README.md")["selector"]
    assert selector.decided_ and selector.best_name_ == "SPMe"


@pytest.mark.parametrize("name", [*skbattery.__all__, "models.PybammSimulator"])
def test_docstrings_that_pytest_does_not_find(name):
    """It looks for a class in the module that the class names, and for its methods nowhere else."""
    names = {name: getattr(skbattery, name) for name in skbattery.__all__} | vars(skbattery.models)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(attrgetter(name)(skbattery), name, False, names):
        runner.run(example)
    assert runner.failures == 0


def test_own_simulator():
    names = run("doc/simulators.rst")
    assert names["cal"].map_params_["tau"] == pytest.approx(8.0, rel=0.1)
    assert names["direct"].log_evidence_ == pytest.approx(names["cal"].log_evidence_, abs=0.1)
