"""What plain PyBaMM makes of an exported cell, and how accurate the default mesh is."""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from skbattery import SoberCalibrator, datasets, noise
from skbattery.models import Pulse, PybammSimulator
from skbattery.models._pybamm.library import pybamm

from . import splits
from .compare import hardware
from .pybamm_agreement import SETS, options_for

FACTORS = [f"{side} particle diffusivity [m2.s-1] (factor)" for side in ("Negative", "Positive")]


def bpx_gap(simulator: Any, params: dict[str, float], kelvin: float) -> tuple[float, float]:
    """The RMS and the largest difference in V between the DFNs of the file and of the values.

    Each discharges at 1C from its own initial state, for 95 % of the shorter time to the cut-off.
    """
    with tempfile.TemporaryDirectory() as folder:
        simulator.to_bpx(params, path := Path(folder, "cell.json"))
        both = pybamm.ParameterValues.create_from_bpx(path), simulator.to_parameter_values(params)
    options = {"contact resistance": str(bool(params.get(splits.RESISTANCE))).lower()}
    solutions = []
    for values in both:
        values.update({"Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin})
        model = pybamm.lithium_ion.DFN(options)
        solutions.append(
            pybamm.Simulation(model, parameter_values=values, C_rate=1).solve([0, 4000])
        )
    times = np.linspace(0, 0.95 * min(one.t[-1] for one in solutions), 300)
    gap = np.subtract(*(one["Voltage [V]"](times) for one in solutions))
    return float(np.sqrt(np.mean(gap**2))), float(np.abs(gap).max())


def _report(title: str, simulator: Any, params: dict[str, float]) -> None:
    try:
        largest = [1000 * bpx_gap(simulator, params, kelvin)[1] for kelvin in (283.15, 313.15)]
        print(f"{title}: at most {largest[0]:.2f} mV at 10 °C and {largest[1]:.2f} mV at 40 °C")
    except ValueError as error:
        print(f"{title}: {error}", flush=True)


def sets() -> None:
    """Is each of PyBaMM's lithium-ion sets written faithfully, or refused?"""
    for name in SETS:
        options = options_for(name, pybamm.ParameterValues(name))
        cell = PybammSimulator("DFN", name, options=options, initial_soc=0.9)
        _report(name, cell, {"Electrolyte diffusivity [m2.s-1] (factor)": 0.7})


def fitted() -> None:
    """And so for SPMe models that are fitted to two rates of a real cell?"""
    for chemistry in ("M50", "NMC", "LFP"):
        cell, prior = splits.spme(chemistry)
        if chemistry == "M50":
            tests = {f"{rate}C": splits.m50(rate) for rate in (0.5, 1)}
        else:
            tests = {rate: datasets.fetch_about_energy(chemistry, rate) for rate in ("C/2", "1C")}
        joint, X, y = cell.replay(tests)
        fit = SoberCalibrator(joint, prior, noise.ModelError(), random_state=0).fit(X, y)
        _report(chemistry, joint, fit.map_params_)


def mesh() -> None:
    """Against 400 shells, for a tenth to ten times Chen2020's diffusivities; and at what cost?"""
    tests = {
        "1C discharge": (5.0, np.arange(1.0, 3700), 1.0),
        "10 s pulse": (Pulse(5.0, 10, rest=40), np.linspace(0.25, 49.75, 100), 0.6),
    }
    grid = [dict(zip(FACTORS, pair, strict=True)) for pair in product([0.1, 0.3, 1, 10], repeat=2)]
    kinds = {
        "converged": {"mesh": {"r_n": 400, "r_p": 400}},
        "default": {},
        "legacy": {"legacy": True},
    }
    for model, (title, (protocol, times, soc)) in product(("SPM", "SPMe", "DFN"), tests.items()):
        curves, seconds = {}, {}
        for kind, settings in kinds.items():
            cell = PybammSimulator(
                model, "Chen2020", protocol=protocol, initial_soc=soc, **settings
            )
            cell(times[:, None], grid[0])
            laps = []
            for _ in range(1 if kind == "converged" else 3):
                began = time.process_time()
                curves[kind] = np.array([cell(times[:, None], params) for params in grid])
                laps.append(time.process_time() - began)
            seconds[kind] = min(laps)
        default, legacy = (
            1000 * np.sqrt(np.mean((curves[kind] - curves["converged"]) ** 2, axis=1)).max()
            for kind in ("default", "legacy")
        )
        print(
            f"{model}, {title}: at most {default:.2f} mV RMS, where the uniform mesh has "
            f"{legacy:.1f}; {seconds['default'] / seconds['legacy']:.2f} times its cost",
            flush=True,
        )


def main(argv: Sequence[str] | None = None) -> None:
    studies = {study.__name__: study for study in (sets, fitted, mesh)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    study = studies[parser.parse_args(argv).study]
    print(hardware())
    with warnings.catch_warnings(action="ignore"):
        study()


if __name__ == "__main__":
    main()
