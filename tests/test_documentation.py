"""The code that a new user copies must run as it stands."""

import doctest
import re
import runpy
import shutil
import textwrap
from functools import partial
from operator import attrgetter
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import skbattery
from skbattery.datasets import make_discharge
from skbattery.io import CyclingData

ROOT = Path(__file__).parents[1]
HOW_TOS = sorted(set(ROOT.glob("doc/howto/*.rst")) - {ROOT / "doc/howto/index.rst"})
HEADINGS = {"gitt": "Diffusivity", "any_cell": "in_band", "next_test": "information_per_hour"}


def blocks(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    fenced = re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)
    indented = re.findall(r"code-block:: python\n((?:\n| {4}.*\n)+)", text)
    return fenced + list(map(textwrap.dedent, indented))


def run(page):
    names = {}
    exec("\n".join(blocks(page)), names)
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


@pytest.mark.filterwarnings("error::UserWarning")
def test_inverse_surrogates():
    table = run("doc/inverse.rst")["table"]
    assert table["tau"].tolist() == pytest.approx([3, 3], rel=0.02)


def test_own_simulator():
    names = run("doc/simulators.rst")
    assert names["cal"].map_params_["tau"] == pytest.approx(8.0, rel=0.1)
    assert names["direct"].log_evidence_ == pytest.approx(names["cal"].log_evidence_, abs=0.1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", HOW_TOS, ids=lambda page: page.stem)
def test_a_how_to_is_short_and_runs(page, data_dir, tmp_path, monkeypatch, capsys):
    """But for the one that needs converged fits, they run on budgets that only show that."""
    assert len([line for line in blocks(page)[0].splitlines() if line.strip()]) <= 15
    if page.stem != "prior_sensitivity":
        for name, budget in [("SoberCalibrator", 12), ("DirectCalibrator", 20_000)]:
            kind = getattr(skbattery, name)
            monkeypatch.setattr(
                skbattery, name, partial(with_max_evals, kind, budget), raising=False
            )
    if page.stem == "many_cells":  # Five cells stand for the 48.
        fetch = skbattery.datasets.fetch_baumhofer2014
        monkeypatch.setattr(skbattery.datasets, "fetch_baumhofer2014", lambda i: fetch(min(i, 5)))
    if page.stem == "gitt":  # And the first three pulses for the 40.
        data = skbattery.datasets.fetch_gitt_three_electrode("positive")
        starts = np.flatnonzero(np.diff(1 * (data.current > 5e-4)) > 0)
        first = CyclingData(*(data[key][: starts[3]] for key in ("time", "current", "voltage")))
        monkeypatch.setattr(skbattery.datasets, "fetch_gitt_three_electrode", lambda _: first)
    monkeypatch.chdir(tmp_path)
    run(page)
    heading = HEADINGS.get(page.stem, "log Bayes factor")
    assert heading in capsys.readouterr().out


def with_max_evals(kind, budget, *arguments, **settings):
    return kind(*arguments, **settings | {"max_evals": budget})


def test_every_budget_fits_its_example():
    budgets = runpy.run_path(str(ROOT / "doc" / "budgets.py"))
    examples = {path.stem: path for path in ROOT.glob("examples/*/plot_*.py")}
    for budget, changes in budgets["BUDGETS"].items():
        for stem, values in changes.items():
            text = budgets["with_budget"](examples[stem], budget)
            compile(text, stem, "exec")
            assert all(f"\n{name} = {value!r}\n" in text for name, value in values.items())
