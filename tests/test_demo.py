import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from skbattery.models import PybammSimulator

SCRIPT = Path(__file__).parents[1] / "examples" / "demo.py"
HEADER = "Time [s],Current [A],Voltage [V]\n"


@pytest.fixture(scope="module")
def demo():
    spec = importlib.util.spec_from_file_location("demo", SCRIPT)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def table(first_current=0.0, current=5.0, voltage=3.9, n_rows=30):
    rows = [f"{t},{current},{voltage - 0.1 - t / 1000}\n" for t in range(1, n_rows)]
    return HEADER + f"0,{first_current},{voltage}\n" + "".join(rows)


def test_ranks_a_users_file_from_another_folder(tmp_path):
    # A 50 mAh cell, which rests at 3.9 V and is then pulsed at 2C.
    time = np.concatenate([[0, 10], np.linspace(10.02, 130, 61), np.linspace(130.02, 250, 61)])
    current = np.repeat([0, 10.0, 0], [2, 61, 61])
    cell = PybammSimulator("SPMe", "Chen2020", protocol=(time, current), initial_voltage=3.9)
    voltage = cell(time[:, None], {"Contact resistance [Ohm]": 0.005})
    voltage[2:] += np.random.default_rng(0).normal(0, 1e-3, 122)
    rows = zip(time, -10 * current, 1000 * voltage, strict=True)
    lines = ["Zeit (s);Strom (mA);Spannung (mV)", *(f"{t:.2f};{i:.1f};{u:.1f}" for t, i, u in rows)]
    (tmp_path / "zelle.csv").write_text("\n".join(lines).replace(".", ","))

    result = subprocess.run(
        [sys.executable, SCRIPT, "--data", "zelle.csv", "--capacity", "0.05"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        capture_output=True,
        encoding="utf-8",
    )

    assert result.returncode == 0, result.stderr
    assert "rest voltage of 3.900 V" in result.stdout
    assert "on 122 rows" in result.stdout
    assert "SPMe is very strongly favoured over SPM" in result.stdout
    # A hundredth of the area has a hundred times the resistance.
    _, spme = re.findall(r"^Contact resistance \[Ohm\] +(\S+)", result.stdout, re.MULTILINE)
    assert float(spme) == pytest.approx(0.5, rel=0.1)
    assert [line[:8] for line in result.stderr.splitlines()] == ["Warning:"]
    assert "negative" in result.stderr
    assert imread(tmp_path / "skbattery-demo.png").std() > 0


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # As Python does outside pytest.
def test_default_curve_says_when_the_budget_is_too_small(demo, tmp_path, capsys):
    demo.main(["--max-evals", "40", "--output", str(tmp_path / "figure.svg")])
    printed = capsys.readouterr()
    assert "simulated DFN discharge" in printed.out
    assert "Undecided" in printed.out and "Raise max_evals" in printed.out
    assert not printed.err
    assert (tmp_path / "figure.svg").read_text().startswith("<?xml")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, [], "cell.csv"),
        ("", [], "empty"),
        ("Time [s],Current [A]\n0,1\n1,1\n", [], "voltage"),
        (table(n_rows=3), [], "too few"),
        (table(current=0), [], "zero throughout"),
        (table(voltage=12.0), [], "cannot rest at 12 V"),
        (table(voltage=3.5, first_current=5), ["--discharge", "positive"], "initial_soc"),
        (table(current=-5), ["--discharge", "positive"], "sign of the current"),
        (table(), ["--initial-soc", "80"], "between 0 and 1"),
        (table(), ["--parameters", "Chen2002"], "Chen2020"),
        (table(), ["--capacity", "0"], "--capacity"),
        (table(), ["./cell.csv"], "a file twice"),
        (table(), ["--max-evals", "0"], "max_evals"),
        (table(), ["--jobs", "0"], "n_jobs"),
        (table(), ["--output", "absent/figure.png"], "existing folder"),
        (table(), ["--output", "figure.txt"], ".png"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_input_ends_in_one_line(demo, tmp_path, monkeypatch, content, options, cause):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        Path("cell.csv").write_text(content)
    with pytest.raises(SystemExit) as stop:
        demo.main(["--data", "cell.csv", *options])
    message = stop.value.code
    assert message.startswith("Error: ") and "\n" not in message
    assert cause in message


def test_several_files_are_fitted_together_and_left_out_in_turn(demo, tmp_path, capsys):
    files = [tmp_path / name for name in ("slow_.csv", "1C+rest.csv", "$fast__x$.csv")]
    time = np.concatenate([[0], np.linspace(0.02, 200, 40)])
    for file, amps in zip(files, (2.0, 5.0, 10.0), strict=True):
        current = amps * (time > 0)
        cell = PybammSimulator("SPMe", "Chen2020", protocol=(time, current), initial_voltage=3.9)
        voltage = cell(time[:, None], {"Contact resistance [Ohm]": 0.005})
        voltage[1:] += np.random.default_rng(0).normal(0, 1e-3, 40)
        file.write_text(HEADER + "".join(map("{},{},{}\n".format, time, current, voltage)))

    output = tmp_path / "figure.png"
    demo.main(["--data", *map(str, files), "--max-evals", "100", "--output", str(output)])

    printed = capsys.readouterr().out
    assert "on 120 rows" in printed and imread(output).std() > 0
    spme = printed.partition("predicted by a fit to the others")[2].partition("SPMe")[2]
    errors = dict(re.findall(r"^ +(\S.*?) +([\d.]+) mV", spme, re.MULTILINE))
    assert list(errors) == ["slow", "1C rest", "$fast x$"]
    assert all(0.5 < float(millivolts) < 4 for millivolts in errors.values())


def test_files_of_one_name_are_told_apart(demo):
    assert demo.names_of(["cold/1C.csv", "warm/1C.csv"]) == ["1C (1)", "1C (2)"]
