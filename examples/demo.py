"""Calibrate an SPM and an SPMe on one discharge curve, and rank them by their evidence.

Without --data, the curve is a DFN discharge of an LG M50 cell at 1C, with 2 mV of noise.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import trapezoid
from scipy.stats import loguniform, uniform
from sklearn.exceptions import ConvergenceWarning

import skbattery
from skbattery.datasets import make_discharge
from skbattery.exceptions import FailedSimulationWarning, NoiseModelWarning
from skbattery.io import read_cycling
from skbattery.models import PybammSimulator
from skbattery.plots import EvidenceDisplay, PredictiveDisplay

MODELS = ("SPM", "SPMe")
MIN_ROWS = 10
N_STRETCHES = 500
# A current below this share of the peak counts as rest.
REST = 0.01
# Misfits in volts: one that shows in the figure, and one that suggests another cell's parameters.
VISIBLE_MISS, POOR_FIT = 0.02, 0.1
CAPACITY = "Nominal cell capacity [A.h]"
FRACTION = "Negative electrode active material volume fraction"


def parse_arguments(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", metavar="FILE", help="your own table of time, current and voltage")
    add("--discharge", choices=["positive", "negative"], help="the sign of discharge in that file")
    add("--parameters", metavar="SET", default="Chen2020", help="PyBaMM's name or a BPX file")
    add("--capacity", metavar="AH", type=float, help="scale the set's electrodes to this capacity")
    add("--initial-soc", metavar="SOC", type=float, help="0 to 1; default: from the rest voltage")
    add("--output", metavar="FILE", type=Path, default="skbattery-demo.png", help="the figure")
    add("--rows", metavar="N", type=int, default=50, help="most voltages to fit")
    add("--min-voltage", metavar="V", type=float, help="lowest to fit; default: cut-off + 0.5 V")
    add("--max-evals", metavar="N", type=int, default=1000, help="most simulations per model")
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
    if args.data is None:
        print("Data: a simulated DFN discharge at 1C, with 2 mV of noise. Try --data FILE.")
        return make_discharge(50, random_state=0)
    data = read_cycling(args.data, discharge=args.discharge)
    print(f"Data: {len(data.time)} rows over {np.ptp(data.time):.0f} s from {args.data}.")
    if not data.current.any():
        raise ValueError("The current is zero throughout, so there is nothing to fit.")
    return data


def is_resting(data):
    return np.abs(data.current) < REST * np.abs(data.current).max()


def rows_to_fit(data, max_rows, min_voltage):
    """Leave out the opening rest, each row at a switch and the final drop, and thin the others."""
    resting = is_resting(data)
    # Cyclers log the new current there with the old voltage, or with one on its way.
    switched = np.append(False, resting[1:] != resting[:-1])
    rows = np.flatnonzero(~switched & (np.cumsum(~resting) > 0))
    # The drop is so steep that it outweighs the whole curve, and the fits then fail to converge.
    if (low := data.voltage[rows] < min_voltage).any():
        print(f"Left out {low.sum()} rows below {min_voltage:g} V (--min-voltage).")
        rows = rows[~low]
    if (n_rows := min(len(rows), max_rows)) < MIN_ROWS:
        raise ValueError(f"That leaves {n_rows} rows to fit; at least {MIN_ROWS} are needed.")
    # A model's error is smooth, so closer rows add more false certainty than information.
    if len(rows) > max_rows:
        print(f"Thinned to {max_rows} voltages (--rows).")
        rows = rows[np.linspace(0, len(rows) - 1, max_rows).round().astype(int)]
    return rows


def protocol(data):
    """Time and current, with the steady stretches of a long file averaged: the solver is faster."""
    time, current = data.time, data.current
    if len(time) <= 2 * N_STRETCHES:
        return time, current
    steady, parts = REST * np.abs(current).max(), []
    for rows in np.array_split(np.arange(len(time)), N_STRETCHES):
        t, i = time[rows], current[rows]
        if np.ptp(i) < steady:
            # Both ends stay, and so does the charge between them.
            t, i = t[[0, -1]], np.full(2, trapezoid(i, t) / np.ptp(t))
        parts.append([t, i])
    time, current = np.hstack(parts)
    if len(time) < len(data.time):
        print(f"Thinned the current to {len(time)} rows, keeping its steps and its charge.")
    return time, current


def initial_state(data, soc):
    first_load = np.argmin(is_resting(data))
    if soc is not None:
        print(f"Start: a state of charge of {soc:g}.")
        return {"initial_soc": soc}
    if first_load > 0:
        print(f"Start: the rest voltage of {data.voltage[first_load - 1]:.3f} V.")
        return {"initial_voltage": data.voltage[first_load - 1]}
    if data.current[0] < 0:
        raise ValueError("The data begin on charge, with no rest voltage: give --initial-soc.")
    print("Start: a full cell, since the data do not begin at rest. See --initial-soc.")
    return {"initial_soc": 1.0}


def describe_cell(data, args):
    """The simulators' settings, a prior that suits the cell's size, and its lower cut-off."""
    cell = {"parameter_values": args.parameters, "protocol": protocol(data)}
    values = PybammSimulator("SPM", **cell).to_parameter_values({})
    capacity = values[CAPACITY] if args.capacity is None else args.capacity
    if not 0 < capacity < np.inf:
        raise ValueError(f"--capacity must be a positive number of A·h; got {capacity}.")
    width = values["Electrode width [m]"] * capacity / values[CAPACITY]
    cell["overrides"] = {CAPACITY: capacity, "Electrode width [m]": width}
    peak = np.abs(data.current).max() / capacity
    print(f"Cell: {args.parameters} with {capacity:g} A·h, at up to {peak:.2g}C.")
    prior = {
        "Negative particle diffusivity [m2.s-1]": loguniform(1e-15, 1e-12),
        "Positive particle diffusivity [m2.s-1]": loguniform(1e-15, 1e-12),
        # A drop of 1 to 300 mV at 1C.
        "Contact resistance [Ohm]": loguniform(0.001 / capacity, 0.3 / capacity),
        # From 85 to 110 % of the set's value. It moves the cell's capacity.
        FRACTION: uniform(0.85 * values[FRACTION], 0.25 * values[FRACTION]),
    }
    return cell | initial_state(data, args.initial_soc), prior, values["Lower voltage cut-off [V]"]


def compare(cell, prior, X, y, args):
    # A model misses a measured curve smoothly. Independent noise would count each row as fresh
    # support, and claim absurd certainty.
    noise = skbattery.noise.Correlated()
    # A tenth of a nat is all the precision that a ranking needs.
    settings = {"tol": 0.1, "max_evals": args.max_evals, "n_jobs": args.jobs, "random_state": 0}
    candidates = []
    for name in MODELS:
        simulator = PybammSimulator(name, **cell)
        candidates.append((name, skbattery.SoberCalibrator(simulator, prior, noise, **settings)))
    print(f"\nCalibrating {' and '.join(MODELS)} ...", flush=True)
    with warnings.catch_warnings():
        # The summaries repeat these word for word.
        for category in (ConvergenceWarning, FailedSimulationWarning, NoiseModelWarning):
            warnings.simplefilter("ignore", category)
        return skbattery.BasqModelSelector(candidates).fit(X, y)


def report(selector, X, y):
    for name, fit in zip(selector.names_, selector.estimators_, strict=True):
        print(f"\n== {name} ==\n{fit.summary()}")
    verdict, table, *_repeated_cautions = selector.summary().split("\n\n")
    print(f"\n== Ranking ==\n{verdict}\n\n{table}")
    misfit = np.sqrt(np.mean((selector.predict(X, average=False) - y) ** 2))
    if misfit > POOR_FIT:
        print(
            f"Caution: even {selector.best_name_} misses the data by {1000 * misfit:.0f} mV, so "
            "the ranking means little. Check --parameters, --capacity and --initial-soc."
        )
    elif misfit > VISIBLE_MISS:
        print(
            f"{selector.best_name_} misses the data by {1000 * misfit:.0f} mV. Correlated noise "
            "judges mostly a curve's shape, so it allows an offset that least squares would not."
        )


def draw(selector, X, y):
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    fits, ranking = figure.subfigures(2, height_ratios=[3, 1])
    panels = fits.subplots(2, len(MODELS), sharey="row", height_ratios=[5, 2])
    for name, fit, axes in zip(selector.names_, selector.estimators_, panels.T, strict=True):
        options = {"xlabel": "Time [s]", "ylabel": "Voltage [V]", "colorbar": name == MODELS[-1]}
        PredictiveDisplay.from_estimator(fit, X, y, ax=axes, **options).ax_.set_title(name)
    verdict = selector.summary().splitlines()[0]
    EvidenceDisplay.from_estimator(selector, ax=ranking.subplots()).ax_.set_title(verdict)
    return figure


def run(args):
    check_output(args.output)
    data = load(args)
    cell, prior, cut_off = describe_cell(data, args)
    min_voltage = cut_off + 0.5 if args.min_voltage is None else args.min_voltage
    rows = rows_to_fit(data, args.rows, min_voltage)
    X, y = data.X[rows], data.y[rows]
    # One trial run, so that a state which the cell cannot reach is refused at once.
    PybammSimulator(MODELS[0], **cell)(X, {name: one.median() for name, one in prior.items()})
    selector = compare(cell, prior, X, y, args)
    report(selector, X, y)
    draw(selector, X, y).savefig(args.output, dpi=130)
    print(f"\nSaved {args.output}")


def main(argv=None):
    args = parse_arguments(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
        try:
            run(args)
        except (ImportError, OSError, ValueError) as error:
            sys.exit(f"Error: {' '.join(str(error).split())}")


if __name__ == "__main__":
    main()
