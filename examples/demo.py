"""Calibrate an SPM and an SPMe on whole tests of a cell, and rank them by their evidence.

Several files are fitted together, and each is then predicted by a fit that leaves it out.
Without --data, the curve is a DFN discharge of an LG M50 cell at 1C, with 2 mV of noise.
"""

import argparse
import math
import re
import sys
import warnings
from pathlib import Path

from matplotlib.figure import Figure
from scipy.stats import loguniform, uniform
from sklearn.exceptions import ConvergenceWarning

import skbattery
from skbattery.datasets import make_discharge
from skbattery.exceptions import FailedSimulationWarning
from skbattery.io import CyclingData, read_cycling
from skbattery.models import PybammSimulator
from skbattery.plots import EvidenceDisplay, PredictiveDisplay, ValidationDisplay

MODELS = ("SPM", "SPMe")
CAPACITY = "Nominal cell capacity [A.h]"


def parse_arguments(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", metavar="FILE", nargs="+", help="your own tables of time, current and voltage")
    add("--discharge", choices=["positive", "negative"], help="the sign of discharge in the files")
    add("--parameters", metavar="SET", default="Chen2020", help="PyBaMM's name or a BPX file")
    add("--capacity", metavar="AH", type=float, help="scale the set's electrodes to this capacity")
    add("--initial-soc", metavar="SOC", type=float, help="0 to 1; default: from the rest voltage")
    add("--output", metavar="FILE", type=Path, default="skbattery-demo.png", help="the figure")
    add("--max-evals", metavar="N", type=int, default=2000, help="most simulations per model")
    add("--jobs", metavar="N", type=int, default=1, help="parallel workers; -1 is all cores")
    return parser.parse_args(argv)


def check_output(path):
    """Refuse now what could not be saved after the fits."""
    formats = Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--output must end in .png, .pdf, .svg or the like; got {path}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--output must name a file in an existing folder; got {path}.")


def load(args):
    """The measurements by name, and the state of charge at their start if that is known."""
    if args.data is None:
        print("Data: a simulated DFN discharge at 1C, with 2 mV of noise. Try --data FILE.")
        data = make_discharge(400, depth=1.0, random_state=0)
        rows = data.y_true > 2.501  # Until the cut-off.
        return {"1C": CyclingData(data.time[rows], data.current[rows], data.voltage[rows])}, 1.0
    if len({Path(file).resolve() for file in args.data}) < len(args.data):
        raise ValueError("--data names a file twice. It would be predicted by its own copy.")
    tests = {}
    for name, file in zip(names_of(args.data), args.data, strict=True):
        tests[name] = data = read_cycling(file, discharge=args.discharge)
        print(f"Data: {len(data.time)} rows over {data.time[-1] - data.time[0]:.0f} s from {file}.")
    return tests, args.initial_soc


def names_of(files):
    """Each file's stem, without the signs that have a meaning in the names of parameters."""
    names = [re.sub(r"_*\+_*|__+", " ", Path(file).stem).rstrip("_") for file in files]
    if len(set(names)) < len(names) or "experiments" in names or not all(names):
        return [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return names


def describe_cell(args):
    """The simulators' settings, and a prior that suits the cell's size."""
    values = PybammSimulator("SPM", args.parameters, protocol=1.0).to_parameter_values({})
    capacity = values[CAPACITY] if args.capacity is None else args.capacity
    if not 0 < capacity < math.inf:
        raise ValueError(f"--capacity must be a positive number of A·h; got {capacity}.")
    print(f"Cell: {args.parameters} with {capacity:g} A·h.")
    overrides = {CAPACITY: capacity, "Electrode width [m] (factor)": capacity / values[CAPACITY]}
    prior = {
        "Negative particle diffusivity [m2.s-1] (factor)": loguniform(0.1, 10),
        "Positive particle diffusivity [m2.s-1] (factor)": loguniform(0.1, 10),
        # A drop of 1 to 300 mV at 1C.
        "Contact resistance [Ohm]": loguniform(0.001 / capacity, 0.3 / capacity),
        # From 85 to 110 % of the set's value. It moves the cell's capacity.
        "Negative electrode thickness [m] (factor)": uniform(0.85, 0.25),
    }
    return {"parameter_values": args.parameters, "overrides": overrides}, prior


def compare(cell, prior, tests, args):
    settings = {"max_evals": args.max_evals, "n_jobs": args.jobs, "random_state": 0}
    noise, candidates = skbattery.noise.ModelError(), []
    for name in MODELS:
        simulator, X, y = PybammSimulator(name, **cell).replay(tests)
        candidates.append((name, skbattery.SoberCalibrator(simulator, prior, noise, **settings)))
    for name, test in simulator.experiments:
        if test.initial_voltage is not None:
            print(f"Start of {name}: the rest voltage of {test.initial_voltage:.3f} V.")
    # One trial run, so that a state which the cell cannot reach is refused at once.
    simulator(X, {name: one.median() for name, one in prior.items()})
    print(f"\nCalibrating {' and '.join(MODELS)} on {len(y)} rows ...", flush=True)
    return skbattery.BasqModelSelector(candidates).fit(X, y), X, y


def report(selector):
    for name, fit in zip(selector.names_, selector.estimators_, strict=True):
        print(f"\n== {name} ==\n{fit.summary()}")
    verdict, table, *_repeated_cautions = selector.summary().split("\n\n")
    print(f"\n== Ranking ==\n{verdict}\n\n{table}")


def validate(selector):
    print("\n== Each test, predicted by a fit to the others ==", flush=True)
    table = selector.validate()
    in_millivolts = dict.fromkeys(["rmse", "crps", "half_width"], lambda v: f"{1000 * v:.1f} mV")
    shown = table.drop(columns="disagrees_on")  # A warning names these parameters.
    print(shown.to_string(formatters=in_millivolts | {"in_band": "{:.0%}".format}))
    return table


def draw(selector, X, y, names, held_out):
    heights = [4.9] * len(names) + [1.6 if held_out is None else 3.5]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    *rows, bottom = figure.subfigures(len(heights), height_ratios=heights)
    for test, row in zip(names, rows, strict=True):
        panels = row.subplots(2, len(MODELS), sharey="row", height_ratios=[5, 2])
        for name, fit, axes in zip(selector.names_, selector.estimators_, panels.T, strict=True):
            options = {"test": test, "ax": axes, "colorbar": name == MODELS[-1]}
            display = PredictiveDisplay.from_estimator(fit, X, y, **options)
            display.ax_.set_title(f"{name} on {test}", parse_math=False)
    ranking, *errors = bottom.subplots(1, 1 if held_out is None else 2, squeeze=False)[0]
    verdict = selector.summary().splitlines()[0]
    EvidenceDisplay.from_estimator(selector, ax=ranking).ax_.set_title(verdict, wrap=True)
    if held_out is not None:
        ValidationDisplay(held_out).plot(errors[0], unit="V")
    return figure


def run(args):
    check_output(args.output)
    tests, initial_soc = load(args)
    cell, prior = describe_cell(args)
    selector, X, y = compare(cell | {"initial_soc": initial_soc}, prior, tests, args)
    report(selector)
    held_out = validate(selector) if len(tests) > 1 else None
    draw(selector, X, y, list(tests), held_out).savefig(args.output, dpi=130)
    print(f"\nSaved {args.output}")


def main(argv=None):
    args = parse_arguments(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
        # The summaries repeat these word for word.
        for category in (ConvergenceWarning, FailedSimulationWarning):
            warnings.simplefilter("ignore", category)
        try:
            run(args)
        except (ImportError, OSError, ValueError) as error:
            sys.exit(f"Error: {' '.join(str(error).split())}")


if __name__ == "__main__":
    main()
