"""The code that a new user copies must run as it stands, and print what its page says."""

import doctest
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import skbattery

ROOT = Path(__file__).parents[1]
PAGES = runpy.run_path(str(ROOT / "doc" / "pages.py"))
HOW_TOS = sorted(set(ROOT.glob("doc/howto/*.rst")) - {ROOT / "doc/howto/index.rst"})
WITH_OUTPUT = [ROOT / "README.md", ROOT / "doc/tutorial.rst", *HOW_TOS]
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e([-+]\d+))?")


def agree(stated, printed, header):
    """Whether a page's line begins a printed one. Other hardware moves a fit a little."""
    ours, theirs = (re.sub(r" ± \S+", "", line).split() for line in (stated, printed))
    if len(theirs) < len(ours) or (stated != header and ours[0] != theirs[0]):  # A row's label.
        return False
    if "median" in header and stated != header:
        # The peak of a flat posterior may lie anywhere, and its quantiles move by a share of it.
        name, (_, *quantiles) = ours[:-4], map(float, ours[-4:])
        found, margin = theirs[len(name) + 1 : len(ours)], 0.2 * (quantiles[2] - quantiles[1])
        return theirs[: len(name)] == name and all(
            NUMBER.fullmatch(b) and abs(a - float(b)) <= margin
            for a, b in zip(quantiles, found, strict=True)
        )
    for a, b in zip(ours, theirs, strict=False):
        if not ((number := NUMBER.fullmatch(a)) and NUMBER.fullmatch(b)):
            if a != b:
                return False
            continue
        last_digit = 10.0 ** (int(number[2] or 0) - len(number[1] or ""))
        is_evidence = re.search("log-evidence|log_bayes", (header + stated).lower())
        if abs(float(a) - float(b)) > (0.5 if is_evidence else 0.15 * abs(float(a)) + last_digit):
            return False
    return True


def missing_lines(page, printed):
    missing = []
    for paragraph in "\n\n".join(PAGES["blocks"](page, "text")).split("\n\n"):
        for line in (lines := paragraph.strip("\n").splitlines()):
            if not any(agree(line, one, lines[0]) for one in printed.splitlines()):
                missing.append(line)
    return missing


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("page", WITH_OUTPUT, ids=lambda page: page.stem)
def test_a_page_prints_what_it_says(page, data_dir, tmp_path, monkeypatch, capsys):
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    PAGES["run"](page)
    n_figures = len(plt.get_fignums())
    plt.close("all")
    assert PAGES["blocks"](page, "text") and missing_lines(page, capsys.readouterr().out) == []
    assert n_figures >= page.read_text(encoding="utf-8").count(".. image::")


@pytest.mark.parametrize(
    "name, right, wrong",
    [
        ("ageing", "-20.88", "-21.88"),
        ("balance", "17.83", "18.83"),
        ("any_cell", "0.044", "0.064"),
        ("gitt", "2.1e-15        True", "2.1e-15        False"),
    ],
)
def test_that_a_wrong_result_would_be_noticed(name, right, wrong):
    stated = "\n".join(PAGES["blocks"](page := ROOT / f"doc/howto/{name}.rst", "text"))
    assert missing_lines(page, stated) == []
    assert len(missing_lines(page, stated.replace(right, wrong))) == 1


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *sorted(ROOT.glob("doc/*.rst")), *HOW_TOS],
    ids=lambda page: page.stem,
)
def test_code_is_python_within_80_columns(page):
    for block in PAGES["blocks"](page):
        compile(block, page.name, "exec")
        assert max(map(len, block.splitlines())) <= 80


@pytest.mark.parametrize("name", sorted(set(skbattery.__all__) - {"Posterior"}))
def test_each_docstring_has_an_example(name):
    """pytest runs them, and would be content with none."""
    assert doctest.DocTestParser().get_examples(getattr(skbattery, name).__doc__)


@pytest.mark.filterwarnings("error::UserWarning")
def test_inverse_surrogates():
    table = PAGES["run"](ROOT / "doc/inverse.rst")["table"]
    assert table["tau"].tolist() == pytest.approx([3, 3], rel=0.02)


def test_own_simulator():
    names = PAGES["run"](ROOT / "doc/simulators.rst")
    assert names["fit"].map_params_["tau"] == pytest.approx(8.0, rel=0.1)
    assert names["direct"].log_evidence_ == pytest.approx(names["fit"].log_evidence_, abs=0.1)


def test_the_citation_has_this_version():
    assert f"\nversion: {skbattery.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_links_of_the_readme_lead_somewhere():
    text = "".join((ROOT / name).read_text("utf-8") for name in ("README.md", "CONTRIBUTING.md"))
    targets = re.findall(r"\]\((?!https)(.*?)\)", text)
    assert targets and [one for one in targets if not (ROOT / one).exists()] == []


def test_every_budget_fits_its_example():
    budgets = runpy.run_path(str(ROOT / "doc" / "budgets.py"))
    examples = {path.stem: path for path in ROOT.glob("examples/*/plot_*.py")}
    for budget, changes in budgets["BUDGETS"].items():
        for stem, values in changes.items():
            text = budgets["with_budget"](examples[stem], budget)
            compile(text, stem, "exec")
            assert all(f"\n{name} = {value!r}\n" in text for name, value in values.items())
