"""GITT: against the known diffusivity of PyBaMM's SPM, and on a real three-electrode cell."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import numpy as np

from skbattery import datasets, fit_gitt
from skbattery.io import CyclingData
from skbattery.models._pybamm.library import pybamm

DIFFUSIVITY = "Diffusivity [m2.s-1]"


class Titration(NamedTuple):
    """Of one electrode of the Chen2020 cell. Times are in s, and the sensor's noise is in V."""

    side: str
    c_rate: float
    pulse: float
    rest: float
    n_pulses: int
    noise: float
    diffusivities: tuple[float, float]


TUNING = {
    "positive, C/10, 15 min + 1 h": Titration("Positive", 0.1, 900, 3600, 36, 1e-4, (2e-15, 2e-14)),
    "positive, short rests, no noise": Titration("Positive", 0.1, 900, 600, 36, 0, (2e-14, 2e-15)),
    "negative, C/10, 15 min + 1 h": Titration("Negative", 0.1, 900, 3600, 36, 1e-4, (3e-15, 3e-14)),
    "positive, C/5, 10 min + 2 h": Titration("Positive", 0.2, 600, 7200, 27, 2e-4, (1e-14, 1e-15)),
    "positive, C/20, 30 min + 30 min": Titration(
        "Positive", 0.05, 1800, 1800, 36, 5e-4, (5e-15, 5e-14)
    ),
    "positive, C/2, 150 s + 20 min": Titration(
        "Positive", 0.5, 150, 1200, 42, 5e-5, (3e-14, 3e-15)
    ),
    "negative, C/5, 10 min + 30 min": Titration(
        "Negative", 0.2, 600, 1800, 27, 1e-4, (5e-14, 5e-15)
    ),
    "positive, C/10, 10 min + 1 h": Titration("Positive", 0.1, 600, 3600, 40, 5e-4, (1e-15, 1e-14)),
    "positive, C/4, 6 min + 40 min": Titration(
        "Positive", 0.25, 360, 2400, 36, 1e-3, (4e-14, 4e-15)
    ),
    "positive, C/8, 20 min + 20 min": Titration(
        "Positive", 0.125, 1200, 1200, 21, 1e-4, (2e-15, 2e-14)
    ),
    "negative, C/10, 20 min + 1 h": Titration(
        "Negative", 0.1, 1200, 3600, 27, 5e-5, (1e-15, 1e-14)
    ),
}
SET_ASIDE = {
    "positive, C/15, 20 min + 90 min": Titration(
        "Positive", 1 / 15, 1200, 5400, 40, 2e-4, (3e-14, 3e-15)
    ),
    "positive, C/3, 5 min + 30 min": Titration(
        "Positive", 1 / 3, 300, 1800, 32, 1e-4, (1.5e-15, 1.5e-14)
    ),
    "positive, C/6, 12 min + 45 min": Titration(
        "Positive", 1 / 6, 720, 2700, 27, 5e-4, (4e-15, 4e-14)
    ),
    "negative, C/8, 10 min + 40 min": Titration(
        "Negative", 0.125, 600, 2400, 40, 1e-4, (2e-15, 2e-14)
    ),
    "negative, C/20, 30 min + 2 h": Titration(
        "Negative", 0.05, 1800, 7200, 36, 5e-5, (2e-14, 2e-15)
    ),
    "negative, C/5, 8 min + 1 h": Titration("Negative", 0.2, 480, 3600, 32, 2e-4, (4e-15, 4e-14)),
}


def synthetic(case: Titration, seed: int) -> tuple[CyclingData, float, np.ndarray]:
    """The electrode's potential, its radius, and its diffusivity at the end of each pulse.

    The logarithm of the diffusivity is linear in the lithium, from the first value to the second.
    """
    values, side = pybamm.ParameterValues("Chen2020"), case.side
    most = values[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]
    first = values[f"Initial concentration in {side.lower()} electrode [mol.m-3]"] / most
    model, amperes = pybamm.lithium_ion.SPM({"heat of mixing": "false"}), 5 * case.c_rate
    held = values.evaluate(model.param.domain_params[side.lower()].Q_init)
    step = amperes * case.pulse / 3600 / float(held) * (1 if side == "Positive" else -1)

    def diffusivity(stoichiometry: Any, temperature: Any = None) -> Any:
        start, end = case.diffusivities
        return start * (end / start) ** ((stoichiometry - first) / (case.n_pulses * step))

    values.update({f"{side} particle diffusivity [m2.s-1]": diffusivity})
    values.update({"Lower voltage cut-off [V]": 1.5, "Upper voltage cut-off [V]": 4.5})
    steps = [(0.0, 300.0), *[(amperes, case.pulse), (0.0, case.rest)] * case.n_pulses]
    experiment = pybamm.Experiment([pybamm.step.current(i, duration=t, period=2) for i, t in steps])
    particle = f"{side.lower()} particle"
    edges = 1 - np.linspace(1, 0, 101) ** 2
    mesh = pybamm.MeshGenerator(
        pybamm.UserSupplied1DSubMesh, {"edges": edges * values[f"{side} particle radius [m]"]}
    )
    solution = pybamm.Simulation(
        model,
        parameter_values=values,
        experiment=experiment,
        submesh_types=model.default_submesh_types | {particle: mesh},
        var_pts=model.default_var_pts | {f"r_{side[0].lower()}": 100},
        spatial_methods=model.default_spatial_methods | {particle: pybamm.FiniteVolume()},
        solver=pybamm.IDAKLUSolver(rtol=1e-8, atol=1e-8),
    ).solve(calc_esoh=False)
    parts = (
        f"X-averaged {side.lower()} electrode {one} [V]"
        for one in ("open-circuit potential", "reaction overpotential")
    )
    volts = sum(solution[name].entries for name in parts)
    volts += np.random.default_rng(seed).normal(0, case.noise, len(volts))
    data = CyclingData(solution.t, solution["Current [A]"].entries, volts)
    truth = diffusivity(first + step * np.arange(1, case.n_pulses + 1))
    return data, values[f"{side} particle radius [m]"], truth


def square_root_formula(data: CyclingData, radius: float) -> np.ndarray:
    """Weppner and Huggins's diffusivity of each pulse, from the voltage's two changes."""
    first, last = np.flatnonzero(np.diff(data.current > 0)).reshape(-1, 2).T
    rests = data.voltage[np.append(first, -1)]
    ratio = np.diff(rests) / (data.voltage[last] - data.voltage[first + 1])
    return 4 / (np.pi * (data.time[last] - data.time[first])) * (radius / 3 * ratio) ** 2


def known_diffusivity(seed: int) -> None:
    """Print the median errors, and how many of the 90 % intervals hold the truth."""
    for half, cases in [("tuned on", TUNING), ("set aside", SET_ASIDE)]:
        for name, case in cases.items():
            data, radius, truth = synthetic(case, seed)
            table = fit_gitt(data, radius=radius, level=0.9, random_state=seed)
            low, high = (table[f"{DIFFUSIVITY} {end}"] for end in ("low", "high"))
            error, known = np.abs(table[DIFFUSIVITY] / truth - 1), table["determined"]
            classic = np.abs(square_root_formula(data, radius) / truth - 1)
            is_held = (low <= truth) & (truth <= high)
            print(
                f"{name} ({half}): error {error.median():.1%}, and {np.median(classic):.0%} by the "
                f"formula; {is_held.mean():.0%} covered, by a median factor of "
                f"{np.median(high / low):.2f}; {known.sum()} of {len(table)} determined, "
                f"with a median error of {error[known].median():.1%}, at most "
                f"{error[known].max():.0%}, and {is_held[known].mean():.0%} covered; "
                f"{table['RC pairs'].max()} RC; "
                f"{table['converged'].sum()} converged",
                flush=True,
            )


def real_pulses(seed: int) -> None:
    for electrode in ("positive", "negative", "cell"):
        data, began = datasets.fetch_gitt_three_electrode(electrode), time.process_time()
        table = fit_gitt(data, random_state=seed)
        print(
            f"{electrode}: {time.process_time() - began:.0f} s for {len(table)} pulses, "
            f"{table['converged'].sum()} converged, {table['determined'].sum()} determined, "
            f"median RMSE {1000 * table['RMSE [V]'].median():.2f} mV",
            flush=True,
        )
