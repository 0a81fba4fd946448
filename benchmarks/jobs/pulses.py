"""Thevenin circuits fitted to a pulse test, on two drive cycles that they have not seen."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from skbattery import BasqModelSelector, SoberCalibrator, datasets, noise
from skbattery.models import TheveninCircuit

CANDIDATES = {
    "1 RC": (1, None),
    "2 RC": (2, None),
    "1 RC, 3 knots": (1, 3),
    "2 RC, 3 knots": (2, 3),
}


def unseen_drive_cycles(seed: int) -> None:
    """Print errors in mV, and the share of the rows within the 95 % band."""
    slow, pulses, *drives = map(datasets.fetch_panasonic_test, ["C/20", "pulses", "US06", "HWFET"])
    cells, fits, began = {}, [], time.process_time()
    for name, (n_rc, knots) in CANDIDATES.items():
        cells[name] = TheveninCircuit(n_rc, ocv=slow, capacity="capacity", soc_knots=knots)
        circuit, X, y = cells[name].replay(pulses)
        prior = circuit.default_prior(X, y)
        fits.append((name, SoberCalibrator(circuit, prior, noise.ModelError(), random_state=seed)))
    ranking = BasqModelSelector(fits).fit(X, y)
    print(ranking.summary(), f"{time.process_time() - began:.0f} s", sep="\n")
    print("Simulations:", [fit.n_evals_ for fit in ranking.estimators_])

    for (name, cell), fit in zip(cells.items(), ranking.estimators_, strict=True):
        plain = _least_squares(*cell.replay(pulses), fit.prior, fit.map_params_)
        for title, data in zip(["US06", "HWFET"], drives, strict=True):
            drive, X, y = cell.replay(data)
            figures = [
                f"least squares {_rms(drive(X, plain) - y):.1f}",
                f"peak {_rms(drive(X, fit.map_params_) - y):.1f}",
            ]
            for corrected in (False, "auto"):
                mean, std = fit.predict(X, True, simulator=drive, corrected=corrected)
                inside = np.mean(np.abs(mean - y) < 1.96 * std)
                figures.append(f"corrected={corrected} {_rms(mean - y):.1f} ({inside:.0%})")
            if name == ranking.best_name_:
                gap = in_plain_pybamm(drive, fit.map_params_, X[:, 0]) - drive(X, fit.map_params_)
                figures.append(f"at most {1000 * np.abs(gap).max():.3f} from PyBaMM")
            print(f"{name}, {title}: {', '.join(figures)}", flush=True)


def in_plain_pybamm(circuit: Any, params: dict[str, float], times: np.ndarray) -> np.ndarray:
    """The voltage of PyBaMM's Thevenin model with the exported tables, under a measured current."""
    from skbattery.models._protocols import Drive
    from skbattery.models._pybamm.library import pybamm

    measured = Drive(circuit.protocol).measured
    clock = measured.time - measured.time[0]
    values = circuit.to_parameter_values(params)
    values["Current function [A]"] = pybamm.Interpolant(clock, measured.current, pybamm.t)
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": circuit.n_rc})
    solver = pybamm.IDAKLUSolver(rtol=1e-7, atol=1e-7)
    simulation = pybamm.Simulation(model, parameter_values=values, solver=solver)
    return simulation.solve(clock)["Voltage [V]"](times - measured.time[0])


def _least_squares(
    circuit: Any, X: np.ndarray, y: np.ndarray, prior: dict[str, Any], start: dict[str, float]
) -> dict[str, float]:
    """On all rows, within the prior's range, from the posterior's peak."""
    low, high = (np.log([one.ppf(level) for one in prior.values()]) for level in (1e-9, 1 - 1e-9))

    def params(logs: np.ndarray) -> dict[str, float]:
        return dict(zip(prior, np.exp(logs), strict=True))

    first = np.log([start[name] for name in prior]).clip(low, high)
    found = least_squares(lambda x: circuit(X, params(x)) - y, first, bounds=(low, high), ftol=1e-5)
    return params(found.x)


def _rms(volts: np.ndarray) -> float:
    return 1000 * float(np.sqrt(np.mean(volts**2)))
