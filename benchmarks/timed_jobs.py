"""One timed job, for ``benchmarks.speed``. It may use only what every release has."""

from __future__ import annotations

import importlib
import json
import pickle
import sys
import time
import warnings
from typing import Any

import numpy as np
from scipy.stats import loguniform

from skbattery import BasqModelSelector, SoberCalibrator, datasets, noise
from skbattery.io import CyclingData
from skbattery.models import PybammSimulator, TheveninCircuit

from . import problems
from ._worker import Meter

RATES = ("C/20", "C/2", "1C", "2C")
SIDES = ("Negative", "Positive")
_FACTORS = {
    **{f"{side} particle diffusivity [m2.s-1]": (0.1, 10) for side in SIDES},
    **{f"{side} electrode exchange-current density [A.m-2]": (0.2, 5) for side in SIDES},
    "Electrolyte diffusivity [m2.s-1]": (0.3, 3),
    "Electrolyte conductivity [S.m-1]": (0.3, 3),
    **{f"{side} electrode active material volume fraction": (0.93, 1.07) for side in SIDES},
}
NMC_BOUNDS = {f"{entry} (factor)": bounds for entry, bounds in _FACTORS.items()}
NMC_BOUNDS["Contact resistance [Ohm]"] = (0.001 / 12.5, 0.1 / 12.5)


def _millivolts(errors: np.ndarray) -> float:
    return 1000 * float(np.sqrt(np.mean(errors**2)))


def _nmc_test(name: str, density: float = 1) -> CyclingData:
    """With ``density`` times the rows, by interpolation and with the logger's own scatter."""
    test = datasets.fetch_about_energy("NMC", name)
    if density == 1:
        return CyclingData(test.time, test.current, test.voltage)
    rows = np.arange(len(test.time))
    # The current is switched on between the first two rows, which no line can stand for.
    places = np.append(0, np.linspace(1, rows[-1], round(density * (rows[-1] - 1)) + 1))
    seconds, voltage = (np.interp(places, rows, one) for one in (test.time, test.voltage))
    scatter = np.median(np.abs(np.diff(test.voltage, 2))) / 1.65
    voltage += np.random.default_rng(0).normal(0, scatter, len(places))
    return CyclingData(seconds, test.current[np.ceil(places).astype(int)], voltage)


def _nmc_fit(model: str, seed: int, density: float = 1, **settings: Any) -> tuple[Any, ...]:
    cell = PybammSimulator(model, datasets.fetch_about_energy("NMC").parameter_values)
    simulator, X, y = cell.replay({name: _nmc_test(name, density) for name in RATES})
    prior = {name: loguniform(*bounds) for name, bounds in NMC_BOUNDS.items()}
    fit = SoberCalibrator(simulator, prior, noise.ModelError(), random_state=seed, **settings)
    return cell, fit, X, y


def _result(fit: Any) -> dict[str, float]:
    return {
        "runs": fit.n_evals_,
        "converged": fit.converged_,
        "log-evidence": fit.log_evidence_,
        "±": fit.log_evidence_std_,
    }


def nmc(seed: int, density: float = 1) -> dict[str, float]:
    """From the files of four discharges to the band of a drive cycle."""
    began = time.process_time()
    cell, fit, X, y = _nmc_fit("SPMe", seed, density)
    fit.fit(X, y)
    fitted = time.process_time()
    drive, times, measured = cell.replay(_nmc_test("drive cycle"))
    mean, std = fit.predict(times, True, simulator=drive)
    return {
        "seconds": time.process_time() - began,
        "of which fit": fitted - began,
        "rows": len(y),
        **_result(fit),
        "fitted mV": _millivolts(fit.residuals_),
        "unseen mV": _millivolts(mean - measured),
        "in band": np.mean(np.abs(mean - measured) < 1.96 * std),
        "pickle MB": len(pickle.dumps(fit)) / 1e6,
    }


def pulses(seed: int, is_tuned: bool = False) -> dict[str, float]:
    """A circuit with 16 parameters on the Panasonic cell's pulses.

    Release cd8f271 converges only if it is tuned with the settings of its how-to.
    """
    slow, test = map(datasets.fetch_panasonic_test, ["C/20", "pulses"])
    began = time.process_time()
    cell = TheveninCircuit(2, ocv=slow, capacity="capacity", soc_knots=3)
    circuit, X, y = cell.replay(test, max_rows=8000) if is_tuned else cell.replay(test)
    settings = {"noise": noise.ModelError()}
    if is_tuned:
        settings = {"noise": noise.ModelError(n_readings=67), "tol": 0.1, "max_evals": 2000}
    fit = SoberCalibrator(circuit, circuit.default_prior(X, y), random_state=seed, **settings)
    fit.fit(X, y)
    return {"seconds": time.process_time() - began, "rows": len(y), **_result(fit)}


def spme20(seed: int) -> dict[str, float]:
    """The method's own time, without the simulator's."""
    meter = Meter(problem := problems.load("spme20"))
    fit = SoberCalibrator(meter.problem.simulator, problem.prior, problem.noise, random_state=seed)
    fit.fit(problem.X, problem.y)
    used, truth = meter.read(), problem.truth
    figures = {"seconds": used["own_seconds"], **_result(fit)}
    draws = np.asarray(fit.posterior_.sample(20_000, random_state=0))
    quantiles = np.array([truth.quantiles[name] for name in problem.prior])
    gaps = (draws[:, :, None] < quantiles).mean(axis=0) - truth.levels
    error = fit.log_evidence_ - truth.log_evidence
    return figures | {"error": error, "worst quantile, in %": 100 * np.abs(gaps).max()}


def ranking(seed: int, n_jobs: int) -> dict[str, float]:
    """An SPMe against a DFN on the NMC tests, by the clock."""
    began, fits = time.perf_counter(), []
    for model in ("SPMe", "DFN"):
        _, fit, X, y = _nmc_fit(model, seed, n_jobs=n_jobs)
        fits.append((model, fit))
    found = BasqModelSelector(fits).fit(X, y)
    return {
        "seconds": time.perf_counter() - began,
        "runs": sum(fit.n_evals_ for fit in found.estimators_),
        "converged": found.converged_,
        "log Bayes factor": np.diff(found.log_evidence_)[0],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    importlib.import_module("skbattery.models._pybamm.library")  # No contender's imports count.
    figures = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    print(json.dumps({name: float(value) for name, value in figures.items()}))
