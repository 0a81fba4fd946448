"""An inverse surrogate that real curves steer, beside a full fit of each curve.

Run ``python -m benchmarks.real_curves``. The spectra need the Panasonic data's ``EIS`` folders
under ``SKBATTERY_DATA``. The search was tuned on the cases marked so, and on no others.
"""

from __future__ import annotations

import argparse
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import skbattery
from skbattery import datasets, features, io, models, noise, priors

FADE_BOUNDS = {
    "rate0": (1e-5, 1e-3),
    "knee1": (200, 2000),
    "rate1": (1e-5, 1e-2),
    "knee2": (700, 2500),
    "rate2": (1e-5, 1e-2),
}


@dataclass(frozen=True)
class Cells:
    simulator: Any
    prior: Any
    design: np.ndarray
    measurements: list[tuple[np.ndarray, np.ndarray]]


def fade(n_knees: int, cells: range) -> Cells:
    model = models.KneeModel(n_knees)
    prior = priors.normal_from_bounds({n: FADE_BOUNDS[n] for n in model.parameter_names}, log=True)
    measurements = [datasets.fetch_baumhofer2014(i, return_X_y=True) for i in cells]
    return Cells(
        model, prior, np.unique(np.vstack([X for X, _ in measurements]), axis=0), measurements
    )


def spectra(celsius: int) -> Cells:
    folder = Path(os.environ["SKBATTERY_DATA"], "panasonic_18650pf", f"{celsius}degC", "EIS")
    how = {"units": {"frequency": "Hz", "impedance": "mOhm"}, "sweep": "all", "invalid": "drop"}
    with warnings.catch_warnings(action="ignore"):
        read = [io.read_impedance(path, **how) for path in sorted(folder.glob("*.csv"))]
    model, usual = models.EquivalentCircuit("L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1"), read[6]
    return Cells(model, model.default_prior(usual.X, usual.y), usual.X, [(s.X, s.y) for s in read])


def check_ups() -> Cells:
    p45b = datasets.fetch_p45b_ageing()
    cell = models.ElectrodeBalance(p45b.negative, p45b.positive)
    replayed = [cell.replay(test) for test in p45b.check_ups.values()]
    model, X, y = replayed[0]
    return Cells(model, model.default_prior(*replayed[1][1:]), X, [one[1:] for one in replayed])


CASES: dict[str, Callable[[], Cells]] = {
    "one knee, even cells (tuned)": lambda: fade(1, range(0, 48, 2)),
    "two knees, even cells (tuned)": lambda: fade(2, range(0, 48, 2)),
    "spectra at 10 °C (tuned)": lambda: spectra(10),
    "P45B (tuned)": check_ups,
    "one knee, odd cells": lambda: fade(1, range(1, 48, 2)),
    "two knees, odd cells": lambda: fade(2, range(1, 48, 2)),
    "spectra at 25 °C": lambda: spectra(25),
    "spectra at 0 °C": lambda: spectra(0),
    "one knee, all cells": lambda: fade(1, range(48)),
    "two knees, all cells": lambda: fade(2, range(48)),
}


def full_fits(cells: Cells, kind: Any, seed: int) -> list[Any]:
    fit = kind(cells.simulator, cells.prior, noise.ModelError(), random_state=seed, verbose=False)
    with warnings.catch_warnings(action="ignore"):
        return [fit.__sklearn_clone__().fit(X, y) for X, y in cells.measurements]


def compare(cells: Cells, posteriors: list[Any], seed: int, **settings: Any) -> str:
    curves = features.CurveAligner(cells.design).fit_transform(cells.measurements)
    inverse = skbattery.ActiveInverseSurrogate(
        cells.simulator, cells.prior, cells.design, noise=noise.ModelError(), random_state=seed
    ).set_params(verbose=False, **settings)
    with warnings.catch_warnings(record=True) as caught:
        start = time.process_time()
        inverse.fit(curves)
        trained = time.process_time()
        mean = inverse.predict(curves)
        each = 1e3 * (time.process_time() - trained) / len(curves)
        widths = np.ptp(inverse.predict_interval(curves, 0.9), axis=2)
    gaps = np.abs(mean - [one.mean for one in posteriors]) / [one.std for one in posteriors]
    ratios = widths / [np.ptp(one.interval(0.9), axis=1) for one in posteriors]
    return (
        f"{np.mean(gaps <= 0.5):.0%} of the means within half a deviation "
        f"(worst {gaps.max():.2f}); "
        f"{np.mean((ratios >= 0.7) & (ratios <= 1.5)):.0%} of the widths within 0.7 to 1.5 "
        f"({ratios.min():.2f} to {ratios.max():.2f}); {inverse.n_evals_} runs, "
        f"{trained - start:.0f} s, {each:.0f} ms per curve, {len(caught)} warnings"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", action="store_true", help="also run SoberCalibrator on each")
    options = parser.parse_args()
    for title in options.cases:
        cells = CASES[title]()
        exact = full_fits(cells, skbattery.DirectCalibrator, options.seed)
        print(f"{title}: {compare(cells, [fit.posterior_ for fit in exact], options.seed)}")
        if options.count:
            fits = full_fits(cells, skbattery.SoberCalibrator, options.seed)
            print(f"  SoberCalibrator takes {sum(fit.n_evals_ for fit in fits)} runs", flush=True)


if __name__ == "__main__":
    main()
