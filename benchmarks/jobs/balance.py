"""Degradation modes of a real cell, and their intervals on synthetic ones."""

from __future__ import annotations

import time

import numpy as np

from skbattery import DirectCalibrator, datasets, noise
from skbattery.io import CyclingData
from skbattery.models import ElectrodeBalance
from skbattery.models._slow_curves import slow_step

MODES = ["LLI [%]", "LAM negative [%]", "LAM positive [%]"]
NOISES = {"ModelError": noise.ModelError(), "None": None}
N_CELLS = 40


def check_ups(seed: int) -> None:
    """Print each aged check-up's modes against the new cell, and the errors in mV."""
    p45b = datasets.fetch_p45b_ageing()
    cell = ElectrodeBalance(p45b.negative, p45b.positive)
    for title, errors in NOISES.items():
        for aged in ("400 cycles", "800 cycles"):
            tests = {name: p45b.check_ups[name] for name in ("new", aged)}
            simulator, X, y = cell.replay(tests)
            prior = simulator.default_prior(X, y)
            fit = DirectCalibrator(simulator, prior, errors, random_state=seed).fit(X, y)
            logged = {name: slow_step(test) for name, test in tests.items()}
            X_all, y_all = simulator.stack({k: (q[:, None], v) for k, (q, v) in logged.items()})
            print(f"noise={title}, {aged}: converged {fit.converged_}")
            for rows, X_of, y_of in [("fitted", X, y), ("logged", X_all, y_all)]:
                squares = (simulator(X_of, fit.map_params_) - y_of) ** 2
                rmse = [1000 * np.sqrt(squares[X_of[:, -1] == i].mean()) for i in (0, 1)]
                print(f"  RMSE on the {rows} rows: {rmse[0]:.1f} new, {rmse[1]:.1f} aged")
            intervals = dict(zip(prior, fit.posterior_.interval(0.9), strict=True))
            for name in (f"{aged}__{mode}" for mode in MODES):
                print(f"  {name}: {fit.map_params_[name]:.2f}, 90 % in {intervals[name].round(1)}")


def coverage(seed: int) -> None:
    """Print the share of the 90 % intervals that hold the true modes.

    The cells have the P45B's electrodes and 1 mV of noise. The imperfect ones also have electrode
    potentials that are off by smooth random curves of 3 mV, anew at each check-up.
    """
    p45b, rng = datasets.fetch_p45b_ageing(), np.random.default_rng(seed)
    cell = ElectrodeBalance(p45b.negative, p45b.positive)
    for title, volts in [("None", 0.0), ("ModelError", 0.003)]:
        inside, n_converged = [], 0
        for _ in range(N_CELLS):
            losses = dict(zip(MODES, rng.uniform([5, 1, 1], [20, 12, 12]), strict=True))
            ranges = [(4.9, 5.3), (5.0, 5.4), (4.4, 4.6), (0.002, 0.02)]
            new = dict(zip(cell.parameter_names, rng.uniform(*np.transpose(ranges)), strict=True))
            states = {"new": new, "aged": new | losses}
            tests = {name: _charge(p45b, params, volts, rng) for name, params in states.items()}
            simulator, X, y = cell.replay(tests)
            prior = simulator.default_prior(X, y)
            fit = DirectCalibrator(simulator, prior, NOISES[title], tol=0.1, random_state=rng)
            ends = dict(zip(prior, fit.fit(X, y).posterior_.interval(0.9), strict=True))
            inside.append(
                [ends[f"aged__{m}"][0] < losses[m] < ends[f"aged__{m}"][1] for m in MODES]
            )
            n_converged += fit.converged_
        shares = ", ".join(f"{m} {s:.0%}" for m, s in zip(MODES, np.mean(inside, 0), strict=True))
        print(
            f"noise={title}, error {1000 * volts:g} mV: {np.mean(inside):.0%} ({shares}); "
            f"{n_converged} of {N_CELLS} converged",
            flush=True,
        )


def many_check_ups(seed: int) -> None:
    """Print the CPU time for two and for nine synthetic check-ups, and for the three real ones."""
    p45b, rng = datasets.fetch_p45b_ageing(), np.random.default_rng(seed)
    cell = ElectrodeBalance(p45b.negative, p45b.positive)
    new = dict(zip(cell.parameter_names, [5.1, 5.2, 4.5, 0.01], strict=True))
    series = {"P45B": p45b.check_ups}
    for n in (2, 9):
        states = [
            new | dict(zip(MODES, lost, strict=True)) for lost in np.linspace(0, [18, 11, 3], n)
        ]
        series[f"{n} check-ups"] = {
            f"{i}": _charge(p45b, one, 0.003, rng) for i, one in enumerate(states)
        }
    for title, tests in series.items():
        simulator, X, y = cell.replay(tests)
        prior, began = simulator.default_prior(X, y), time.process_time()
        fit = DirectCalibrator(simulator, prior, noise.ModelError(), random_state=seed).fit(X, y)
        print(
            f"{title}: {time.process_time() - began:.1f} s, converged {fit.converged_}", flush=True
        )


def _charge(p45b, params: dict[str, float], volts: float, rng: np.random.Generator) -> CyclingData:
    """A charge at 0.15 A up to 4.2 V, from the model with its electrodes' curves disturbed."""

    def disturbed(table):
        waves = np.arange(1, 9)[:, None]
        error = rng.normal(size=8) @ np.sin(np.pi * waves * table["x"] + rng.uniform(0, 7, (8, 1)))
        return {"x": table["x"], "y": table["y"] + volts * error / 2}

    charged = np.linspace(0, 5, 2000)
    cell = ElectrodeBalance(disturbed(p45b.negative), disturbed(p45b.positive))
    voltage = cell(charged[:, None], params)
    n = int(np.argmax(voltage > 4.2))
    measured = voltage[:n] + rng.normal(0, 1e-3, n)
    return CyclingData(charged[:n] * 3600 / 0.15, np.full(n, -0.15), measured)
