"""Real tests to fit, and others to predict from them.

The list was fixed before the rules of ``predict`` were tuned. Only the fits in ``TUNING`` may be
looked at while tuning, and those in ``SET_ASIDE`` are reported apart. The folder that
``SKBATTERY_DATA`` names must hold the public measurements.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.stats import loguniform, uniform

from skbattery import datasets
from skbattery.io import CyclingData, read_cycling
from skbattery.models import JointSimulator, KneeModel, PybammSimulator, TheveninCircuit
from skbattery.priors import normal_from_bounds

from .jobs import ageing

RATES = ("C/20", "C/2", "1C", "2C")
RESISTANCE = "Contact resistance [Ohm]"
Problem = tuple[Any, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Split:
    """A simulator with its rows and prior, and the same for each unseen test.

    An unseen test has the cause by which it lies beyond the fitted range, or None.
    """

    fitted: Problem
    prior: Any
    unseen: dict[str, tuple[Problem, str | None]]


def _file(name: str) -> Path:
    return Path(os.environ["SKBATTERY_DATA"], name)


def m50(c_rate: float, temperature: int = 25, every: int = 1) -> CyclingData:
    data = datasets.fetch_lgm50_discharge(c_rate, temperature=temperature, max_points=None)
    columns = (data[name][::every] for name in ("time", "current", "voltage"))
    return CyclingData(*columns, temperature=data.temperature[::every])


def m50_charge() -> CyclingData:
    """The charge after the 1C discharge at 25 °C, with the end of the rest before it."""
    tests = loadmat(_file("lgm50/LGM50_5Ah_RateTest.mat"), simplify_cells=True)
    log = tests["LGM50_5Ah_RateTest"]["T25"]["cRate_1C"]
    rows = np.unique(log["timeVec"], return_index=True)[1]
    charging = np.flatnonzero(log["currVec"] > 0)
    rows = rows[(rows > charging[0] - 10) & (rows <= charging[-1])]
    columns = log["timeVec"], -log["currVec"], log["volVec"]
    return CyclingData(*(one[rows] for one in columns), temperature=log["cellTemp_mid"][rows])


def panasonic(pattern: str) -> CyclingData:
    log = loadmat(next(_file("panasonic_18650pf").glob(pattern)), simplify_cells=True)["meas"]
    rows = np.unique(log["Time"], return_index=True)[1]
    return CyclingData(
        log["Time"][rows],
        -log["Current"][rows],
        log["Voltage"][rows],
        temperature=log["Battery_Temp_degC"][rows],
        charge=log["Ah"][0] - log["Ah"][rows],
    )


def a123(name: str, celsius: float) -> CyclingData:
    data = read_cycling(_file(f"a123_temperatures/A123_{name}.csv"))
    return replace(data, temperature=np.full(len(data.time), celsius))


def gitt(pulse: int) -> CyclingData:
    return read_cycling(_file(f"gitt_three_electrode/pulse_{pulse}.csv"), discharge="negative")


def spme(chemistry: str) -> tuple[PybammSimulator, dict[str, Any]]:
    """An SPMe of the "M50", "NMC" or "LFP" cell, and a prior with nine or ten parameters."""
    if chemistry == "M50":
        cell = PybammSimulator("SPMe", "Chen2020", options={"thermal": "lumped"})
        capacity, fraction = 5.0, loguniform(0.9, 1)
    else:
        cell = PybammSimulator("SPMe", datasets.fetch_about_energy(chemistry).parameter_values)
        capacity, fraction = {"NMC": 12.5, "LFP": 2.0}[chemistry], loguniform(0.93, 1.07)
    sides = ("Negative", "Positive")
    factors = {
        **{f"{side} particle diffusivity [m2.s-1]": loguniform(0.1, 10) for side in sides},
        **{f"{s} electrode exchange-current density [A.m-2]": loguniform(0.2, 5) for s in sides},
        "Electrolyte diffusivity [m2.s-1]": loguniform(0.3, 3),
        "Electrolyte conductivity [S.m-1]": loguniform(0.3, 3),
        **{f"{side} electrode active material volume fraction": fraction for side in sides},
    }
    prior = {f"{entry} (factor)": one for entry, one in factors.items()}
    prior[RESISTANCE] = loguniform(0.001 / capacity, 0.1 / capacity)
    if chemistry == "M50":
        prior["Total heat transfer coefficient [W.m-2.K-1]"] = loguniform(5, 50)
    return cell, prior


def circuit(slow: Any, n_rc: int = 2, **settings: Any) -> tuple[TheveninCircuit, None]:
    return TheveninCircuit(n_rc, ocv=slow, capacity="capacity", **settings), None


def _replayed(model: tuple[Any, Any], fitted: Any, unseen: dict[str, Any]) -> Split:
    cell, prior = model
    simulator, X, y = cell.replay(fitted)
    others = {name: (cell.replay(test), cause) for name, (test, cause) in unseen.items()}
    return Split((simulator, X, y), prior or simulator.default_prior(X, y), others)


def _about_energy(chemistry: str, kind: str, fitted: Any, unseen: dict[str, Any]) -> Split:
    test = partial(datasets.fetch_about_energy, chemistry)
    model = spme(chemistry) if kind == "SPMe" else circuit(test("C/20"), 1, initial_soc=1.0)
    others = {name: (test(name), cause) for name, cause in unseen.items()}
    return _replayed(model, {name: test(name) for name in fitted}, others)


def _m50(kind: str, celsius: int, rates: Any, unseen: dict[Any, Any]) -> Split:
    model = spme("M50") if kind == "SPMe" else circuit(m50(0.1, celsius), 1)
    others = {}
    for test, cause in unseen.items():
        if test == "charge":
            others[test] = m50_charge(), cause
        else:
            others["{}C at {} °C".format(*test)] = m50(*test), cause
    return _replayed(model, {f"{rate}C": m50(rate, celsius) for rate in rates}, others)


def _panasonic(fitted: str, knots: int | None, unseen: dict[str, Any]) -> Split:
    def test(name: str) -> Any:
        if name in ("pulses", "US06", "HWFET"):
            return datasets.fetch_panasonic_test(name)
        files = {"pulses at 0 °C": "0degC/*HPPC*", "US06 at 0 °C": "0degC/*US06*"}
        return panasonic(files.get(name, "25degC/*Dis1C*"))

    model = circuit(datasets.fetch_panasonic_test("C/20"), soc_knots=knots)
    return _replayed(model, test(fitted), {k: (test(k), cause) for k, cause in unseen.items()})


A123_TESTS = {
    "profile at -15 °C": ("DYN_10_N15_s1", -15),
    "profile at 5 °C": ("DYN_45_P05_s1", 5),
    "profile at 25 °C": ("DYN_50_P25_s1", 25),
    "profile at 45 °C": ("DYN_50_P45_s1", 45),
    "slow charge": ("OCV_P25_S3", 25),
}


def _a123(fitted: str, unseen: dict[str, Any]) -> Split:
    others = {name: (a123(*A123_TESTS[name]), cause) for name, cause in unseen.items()}
    return _replayed(circuit(a123("OCV_P25_S1", 25)), a123(*A123_TESTS[fitted]), others)


def _gitt(fitted: int, unseen: dict[int, Any]) -> Split:
    others = {f"pulse {pulse}": (gitt(pulse), cause) for pulse, cause in unseen.items()}
    return _replayed((TheveninCircuit(2), None), gitt(fitted), others)


def _m50_pulse(celsius: int, level: int) -> Split:
    fitted, other = (datasets.fetch_lgm50_pulse(n, temperature=celsius) for n in (level, level + 1))
    twin = datasets.fetch_lgm50_pulse(level, temperature=celsius, cell=1)
    unseen = {"another cell": (twin, None), "a fuller cell": (other, "state of charge")}
    return _replayed((TheveninCircuit(1), None), fitted, unseen)


def _sei_growth() -> Split:
    law = "solvent-diffusion limited"
    data = {f"{celsius} °C": datasets.fetch_lgm50t_ageing(celsius) for celsius in (25, 40, 10)}
    cells = {name: ageing.cell(law, temperature=one.temperature) for name, one in data.items()}
    cold, unseen = cells.pop("10 °C"), data.pop("10 °C")
    joint = JointSimulator(list(cells.items()))
    rows = joint.stack({name: (one.X, one.y) for name, one in data.items()})
    prior = {
        ageing.LAWS[law][0]: ageing.FACTORS,
        "SEI growth activation energy [J.mol-1]": uniform(0, 1e5),
    }
    return Split((joint, *rows), prior, {"10 °C": ((cold, unseen.X, unseen.y), "temperature")})


def _knee() -> Split:
    model, (X, y) = KneeModel(1), datasets.fetch_baumhofer2014(0, return_X_y=True)
    bounds = {"rate0": (1e-5, 1e-3), "knee1": (200, 2000), "rate1": (1e-5, 1e-2)}
    early = X[:, 0] < 0.6 * X.max()
    unseen = {"later life": ((model, X[~early], y[~early]), "age")}
    return Split((model, X[early], y[early]), normal_from_bounds(bounds, log=True), unseen)


WARMER, COLDER = {(1, 45): "temperature"}, {"US06 at 0 °C": "temperature"}
TUNING: dict[str, Callable[[], Split]] = {
    "NMC, SPMe, four rates": partial(_about_energy, "NMC", "SPMe", RATES, {"drive cycle": None}),
    "NMC, circuit, C/2 and 2C": partial(
        _about_energy, "NMC", "circuit", ["C/2", "2C"], {"1C": None, "drive cycle": None}
    ),
    "M50 at 25 °C, SPMe, three rates": partial(
        _m50, "SPMe", 25, [0.1, 1, 2], {(0.5, 25): None, **WARMER, "charge": "sign"}
    ),
    "M50 at 10 °C, circuit, 0.5C and 1C": partial(
        _m50, "circuit", 10, [0.5, 1], {(2, 10): "current"}
    ),
    "M50 at 0 °C, circuit, three rates": partial(_m50, "circuit", 0, [0.1, 0.5, 2], {(1, 0): None}),
    "M50 at 25 °C, circuit, one pulse": partial(_m50_pulse, 25, 5),
    "Panasonic, circuit, pulses": partial(
        _panasonic, "pulses", 3, {"US06": None, "HWFET": None, **COLDER}
    ),
    "A123, circuit, profile at 25 °C": partial(
        _a123, "profile at 25 °C", {"slow charge": "sign", "profile at 5 °C": "temperature"}
    ),
    "GITT, circuit, pulse 10": partial(_gitt, 10, {11: None}),
    "M50T, SEI growth at 25 and 40 °C": _sei_growth,
}
SET_ASIDE: dict[str, Callable[[], Split]] = {
    "LFP, SPMe, four rates": partial(_about_energy, "LFP", "SPMe", RATES, {"drive cycle": None}),
    "LFP, circuit, C/2 and 2C": partial(
        _about_energy, "LFP", "circuit", ["C/2", "2C"], {"1C": None}
    ),
    "NMC, SPMe, C/20 and C/2": partial(_about_energy, "NMC", "SPMe", RATES[:2], {"2C": "current"}),
    "M50 at 10 °C, SPMe, three rates": partial(_m50, "SPMe", 10, [0.1, 1, 2], {(0.5, 10): None}),
    "M50 at 0 °C, SPMe, three rates": partial(
        _m50, "SPMe", 0, [0.1, 0.5, 2], {(1, 0): None, (1, 25): "temperature"}
    ),
    "M50 at 45 °C, circuit, 0.1C and 1C": partial(_m50, "circuit", 45, [0.1, 1], {(0.5, 45): None}),
    "M50 at 10 °C, circuit, one pulse": partial(_m50_pulse, 10, 7),
    "Panasonic, circuit, pulses at 0 °C": partial(
        _panasonic, "pulses at 0 °C", None, {"US06 at 0 °C": None, "HWFET": "temperature"}
    ),
    "Panasonic, circuit, US06": partial(_panasonic, "US06", None, {"HWFET": None, "1C": None}),
    "A123, circuit, profile at 45 °C": partial(
        _a123, "profile at 45 °C", {"profile at -15 °C": "temperature"}
    ),
    "GITT, circuit, pulse 25": partial(_gitt, 25, {26: None, 38: "state of charge"}),
    "Baumhöfer, one knee, early life": _knee,
}
