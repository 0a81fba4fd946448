"""Each layer imports only from those below it, and heavy libraries load only when needed."""

import ast
import subprocess
import sys
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skbattery

ROOT = Path(skbattery.__file__).parent
STATISTICS = {"_statistics", "priors", "noise"}
BATTERY = {"models", "features", "io", "datasets"}
METHODS = {
    *("_calibration", "_likelihood_free", "_selection"),
    *("_inverse", "_optimisation", "_population", "_propagation", "_design"),
}
EVERYWHERE = {
    "exceptions",
    "_experiments",
    "_fingerprint",
    "_numerics",
    "_readable",
    "_storable",
    "_stored",
    "__version__",
}
# What each part may import, besides itself and those.
ALLOWED = {
    **dict.fromkeys([*EVERYWHERE, "_execution"], set()),
    **dict.fromkeys(STATISTICS, STATISTICS),
    **dict.fromkeys(BATTERY, BATTERY),
    "_core": STATISTICS,
    "_prediction": {"metrics", *STATISTICS},
    "metrics": set(),
    "_base": {"_core", "_execution", "_prediction", *STATISTICS},
    **dict.fromkeys(
        METHODS, {"_base", "_core", "_execution", "_prediction", *STATISTICS, *METHODS}
    ),
    "inspection": {"_design"},
    "_gitt": {"_base", "_calibration", "_population", *STATISTICS, *BATTERY},
    # Plots of predictions run the simulator, under the same guards as a fit.
    "plots": {*skbattery.__all__, "features", "_base", "_execution"},
}
PARTS = sorted(
    path.stem
    for path in [*ROOT.glob("*.py"), *(p.parent for p in ROOT.glob("*/__init__.py"))]
    if path.stem != "__init__"
)


def imports(part):
    """The file and the dotted name of everything that a part imports, at any depth of its code."""
    for path in [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]:
        package = ".".join(path.parent.relative_to(ROOT.parent).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("part", PARTS)
def test_a_layer_imports_only_from_below(part):
    allowed = {part, *EVERYWHERE, *ALLOWED[part]}
    own = [(file, name) for file, name in imports(part) if name.startswith("skbattery.")]
    assert [(file, name) for file, name in own if name.split(".")[1] not in allowed] == []


@pytest.mark.parametrize("part", PARTS)
def test_libraries_stay_in_their_layers(part):
    homes = {
        "pybamm": {"models"},
        "matplotlib": {"plots"},
        "torch": {"_statistics", "_core", "_base", *METHODS},
        "gpytorch": {"_core"},
        "benchmarks": set(),
    }
    assert [
        pair for pair in imports(part) if part not in homes.get(pair[1].split(".")[0], {part})
    ] == []


@pytest.mark.parametrize("method", sorted({*METHODS, "_gitt"}))
def test_a_method_builds_on_another_only_through_what_that_exports(method):
    for file, name in imports(method):
        package, *inner = name.removeprefix("skbattery.").split(".")
        if package in METHODS - {method}:
            exported = getattr(import_module(f"skbattery.{package}"), "__all__", ())
            assert len(inner) == 1 and inner[0] in exported, (file, name)


def test_no_folder_is_a_long_flat_list():
    folders = [path.parent for path in ROOT.glob("**/__init__.py")]
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 16] == []


def test_workers_and_readers_start_without_heavy_libraries():
    script = (
        "import sys, skbattery._execution, skbattery.models, skbattery.io, skbattery.datasets, "
        "skbattery.features; print(sorted({'torch', 'pybamm', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
