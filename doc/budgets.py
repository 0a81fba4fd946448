"""Run the gallery's examples with other budgets than those that they are written with.

    python doc/budgets.py paper examples/paper/plot_3_knee_points.py

"paper" is the number of simulations of Kuhn et al. "small" only shows that a script runs, and its
fits need not converge. ``SKBATTERY_BUDGET=small make doc`` applies one to the whole gallery.
"""

import argparse
import ast
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# For each example, new values of the names that it assigns at its top level.
BUDGETS = {
    "small": {
        "plot_1_circuits": {"strings": ["L0-R0-p(R1,C1)-W1", "L0-R0-p(R1,CPE1)-W1"]},
        "plot_2_pulses": {
            "shapes": {"1 RC": (1, None), "1 RC over SOC": (1, 2)},
            "settings": {"max_evals": 64, "random_state": 0},
        },
        "plot_3_degradation_modes": {
            "ages": ["800 cycles"],
            "settings": {"max_evals": 20_000, "random_state": 0},
        },
        "plot_4_ageing": {"n_simulated": 3, "settings": {"max_evals": 12, "random_state": 0}},
        "plot_5_real_cell": {
            "rates": {"1C": 1.0, "2C": 2.0},
            "duration": 300,
            "settings": {"max_evals": 24, "random_state": 0},
        },
        "plot_7_many_cells": {"n_cells": 6},
        "plot_8_any_cell": {"seconds": 4000, "settings": {"max_evals": 48, "random_state": 0}},
        "plot_9_gitt": {"n_pulses": 3},
        "plot_4_next_test": {"n_runs": 24, "settings": {"max_evals": 48, "random_state": 0}},
        "plot_1_battery_sizing": {"settings": {"max_evals": 16}},
        "plot_2_voltage_relaxation": {"settings": {"max_evals": 200, "random_state": 0}},
        "plot_3_knee_points": {"settings": {"max_evals": 160}, "other_cells": [], "counts": [3, 9]},
        "plot_4_inverse_pulse": {"settings": {"max_evals": 32}, "n_checks": 12, "n_draws": 4},
        "plot_5_electrolyte_identifiability": {"settings": {"max_evals": 40}, "n_checks": 12},
        "plot_6_impedance_models": {
            "models": ["SPM", "DFN"],
            "settings": {"max_evals": 48, "batch_size": 16, "random_state": 0},
        },
        "plot_1_pipelines": {"n_folds": 2},
        "plot_2_reuse_surrogate": {"max_evals": 96, "n_cells": 100},
        "plot_3_long_fit": {"model": "SPM", "n_workers": 1},
    },
    "paper": {
        "plot_1_battery_sizing": {"settings": {"max_evals": 16 + 7 * 16, "batch_size": 16}},
        "plot_2_voltage_relaxation": {
            "settings": {"max_evals": 128 + 2 * 2 * 4 * 64, "batch_size": 64, "random_state": 0}
        },
        "plot_3_knee_points": {
            "settings": {"max_evals": 256 + 12 * 64 + 256, "batch_size": 64},
            "other_cells": list(range(6, 48, 6)),
        },
        "plot_4_inverse_pulse": {
            "settings": {"max_evals": 512, "n_initial": 128, "batch_size": 128},
            "n_checks": 400,
            "n_draws": 64,
        },
        "plot_5_electrolyte_identifiability": {
            "settings": {"max_evals": 16 + 15 * 32, "n_initial": 16, "batch_size": 32},
            "n_checks": 400,
        },
        "plot_6_impedance_models": {"thicknesses": [17, 42, 80], "lithiations": [89, 45]},
    },
}


def with_budget(example: Path, budget: str) -> str:
    """The example's text, with the first assignment of each of the budget's names replaced."""
    text, values = example.read_text(encoding="utf-8"), dict(BUDGETS[budget].get(example.stem, {}))
    lines = text.splitlines(keepends=True)
    for node in ast.parse(text).body:
        if isinstance(node, ast.Assign) and (name := ast.unparse(node.targets[0])) in values:
            blank = [""] * (node.end_lineno - node.lineno)
            lines[node.lineno - 1 : node.end_lineno] = [f"{name} = {values.pop(name)!r}\n", *blank]
    if values:
        raise ValueError(f"{example} does not assign {list(values)}.")
    return "".join(lines)


def copy_gallery(source: Path, target: Path, budget: str) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target)
    for example in target.glob("*/plot_*.py"):
        example.write_text(with_budget(example, budget), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("budget", choices=BUDGETS)
    parser.add_argument("example", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, args.example.name)
        script.write_text(with_budget(args.example, args.budget), encoding="utf-8")
        sys.exit(subprocess.call([sys.executable, script]))
