"""Circuits with diffusion, temperature and hysteresis, on cells that have no parameter set.

Errors are RMSE in mV, and bands are the default 95 % ones.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skbattery import BasqModelSelector, SoberCalibrator, datasets, noise
from skbattery.io import CyclingData
from skbattery.models import TheveninCircuit

from ..splits import m50

# The slow test, the tests to fit, and the unseen one.
Job = tuple[CyclingData, Any, CyclingData]


def _about_energy(chemistry: str) -> Job:
    test = partial(datasets.fetch_about_energy, chemistry)
    return test("C/20"), {name: test(name) for name in ("C/2", "1C", "2C")}, test("drive cycle")


def _m50(celsius: int, unseen: float) -> Job:
    rates = 0.5, 1, 1.5 if celsius == 45 else 2
    fitted = {f"{rate}C": m50(rate, celsius) for rate in rates if rate != unseen}
    return m50(0.1, celsius), fitted, m50(unseen, celsius)


def _panasonic(fitted: str, unseen: str) -> Job:
    slow, fitted_test, unseen_test = map(datasets.fetch_panasonic_test, ["C/20", fitted, unseen])
    return slow, fitted_test, unseen_test


TUNING: dict[str, Callable[[], Job]] = {
    "NMC, three rates to a drive cycle": partial(_about_energy, "NMC"),
    "M50 at 25 °C, 1C and 2C to 0.5C": partial(_m50, 25, 0.5),
    "M50 at 25 °C, 0.5C and 2C to 1C": partial(_m50, 25, 1),
    "M50 at 10 °C, 1C and 2C to 0.5C": partial(_m50, 10, 0.5),
    "M50 at 10 °C, 0.5C and 2C to 1C": partial(_m50, 10, 1),
}
SET_ASIDE: dict[str, Callable[[], Job]] = {
    "LFP, three rates to a drive cycle": partial(_about_energy, "LFP"),
    "M50 at 0 °C, 1C and 2C to 0.5C": partial(_m50, 0, 0.5),
    "M50 at 45 °C, 1C and 1.5C to 0.5C": partial(_m50, 45, 0.5),
    "M50 at 45 °C, 0.5C and 1.5C to 1C": partial(_m50, 45, 1),
    "Panasonic, US06 to HWFET": partial(_panasonic, "US06", "HWFET"),
}


def calibrator(cell: TheveninCircuit, tests: Any, seed: int) -> tuple[SoberCalibrator, Any, Any]:
    circuit, X, y = cell.replay(tests)
    prior = circuit.default_prior(X, y)
    return SoberCalibrator(circuit, prior, noise.ModelError(), random_state=seed), X, y


def _fitted(cell: TheveninCircuit, tests: Any, seed: int) -> SoberCalibrator:
    unfitted, X, y = calibrator(cell, tests, seed)
    return unfitted.fit(X, y)


def _rms(volts: np.ndarray) -> float:
    return 1000 * float(np.sqrt(np.mean(volts**2)))


def _prediction(fit: SoberCalibrator, cell: TheveninCircuit, test: CyclingData) -> str:
    """On an even grid in time, since a cycler logs more rows where the voltage moves."""
    circuit, X, y = cell.replay(test)
    even = np.searchsorted(X[:, 0], np.linspace(X[0, 0], X[-1, 0], 5000))
    mean, std = fit.predict(X, True, simulator=circuit)
    plain, error = fit.predict(X, simulator=circuit, corrected=False) - y, mean - y
    return (
        f"{_rms(error[even]):.1f} (plain {_rms(plain[even]):.1f}, by rows {_rms(error):.1f}), "
        f"{np.mean((np.abs(error) <= 1.96 * std)[even]):.0%} in a band of "
        f"{1960 * np.median(std[even]):.0f}"
    )


def unseen_tests(seed: int) -> None:
    """One RC pair and diffusion."""
    for half, jobs in [("tuned on", TUNING), ("set aside", SET_ASIDE)]:
        for name, make in jobs.items():
            (slow, tests, unseen), began = make(), time.process_time()
            cell = TheveninCircuit(1, ocv=slow, capacity="capacity", diffusion=True)
            fit = _fitted(cell, tests, seed)
            figures = _prediction(fit, cell, unseen)
            seconds = time.process_time() - began
            print(f"{name} ({half}): {figures}; {seconds:.0f} s, {fit.converged_=}", flush=True)


def _start(test: CyclingData, seconds: float = 30_000) -> CyclingData:
    rows = test.time <= test.time[0] + seconds
    columns = (one[rows] for one in (test.time, test.current, test.voltage))
    return CyclingData(*columns, temperature=test.temperature[rows])


def temperatures(seed: int) -> None:
    """The A123's four profiles together, and then each from the other three."""
    slow = datasets.fetch_a123("slow discharge")
    tests = {f"{t} °C": _start(datasets.fetch_a123("profile", t)) for t in (-15, 5, 25, 45)}
    cell = TheveninCircuit(2, ocv=slow, capacity="capacity", diffusion=True, arrhenius=True)
    began, fit = time.process_time(), _fitted(cell, tests, seed)
    print(fit.summary(), f"{time.process_time() - began:.0f} s", sep="\n")
    for name, test in tests.items():
        others = _fitted(cell, {key: one for key, one in tests.items() if key != name}, seed)
        print(f"{name}, fitted: {_prediction(fit, cell, test)}")
        print(f"{name}, left out: {_prediction(others, cell, test)}, {others.converged_=}")


def hysteresis(seed: int) -> None:
    """The A123's slow charge and its profile at 25 °C, with and without the term."""
    slow = datasets.fetch_a123("slow discharge"), datasets.fetch_a123("slow charge")
    tests = {"slow charge": slow[1], "profile": datasets.fetch_a123("profile")}
    cell = TheveninCircuit(2, ocv=slow, capacity="capacity", diffusion=True)
    cells = {"without": cell, "with": TheveninCircuit(**cell.get_params() | {"hysteresis": True})}
    fits = {name: calibrator(one, tests, seed) for name, one in cells.items()}
    ranking = BasqModelSelector([(name, fit[0]) for name, fit in fits.items()])
    print(ranking.fit(*fits["with"][1:]).summary())
    for (name, one), fit in zip(cells.items(), ranking.estimators_, strict=True):
        print(fit.summary())
        for title, test in tests.items():
            circuit, X, y = one.replay(test)
            lacking = circuit.operating_point(X, fit.map_params_)[:, 0]
            middle = np.abs(lacking / fit.map_params_["capacity"] - 0.5) <= 0.4
            error = fit.predict(X, simulator=circuit, corrected=False) - y
            print(f"{name} hysteresis, {title}: {_rms(error[middle]):.1f} from 10 to 90 %")
