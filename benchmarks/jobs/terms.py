"""Whether the evidence finds a circuit's terms, and what an activation energy gains in PyBaMM."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import norm

from skbattery import BasqModelSelector, SoberCalibrator, noise
from skbattery.io import CyclingData
from skbattery.models import TheveninCircuit

from ..splits import m50, spme
from .any_cell import calibrator

CAPACITY, NOISE, N_CELLS = 2.0, 1e-3, 5


def ocv(soc: np.ndarray) -> np.ndarray:
    return 3.4 + 0.6 * soc + 0.15 * np.tanh(8 * (soc - 0.6)) - 0.4 * np.exp(-15 * soc)


class SyntheticCell:
    """A circuit with one RC pair and random values, with one term or none."""

    def __init__(self, term: str | None, rng: np.random.Generator) -> None:
        def between(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        self._rng, self._settings = rng, {"ocv": ocv, "capacity": CAPACITY}
        self.params = {"R0": between(0.02, 0.05), "R1": between(0.01, 0.03), "tau1": between(5, 60)}
        if term == "diffusion":
            self.params["tau_diffusion"] = between(500, 5000)
        elif term == "arrhenius":
            self.params |= {f"R{i} (activation energy)": between(1.5e4, 5e4) for i in (0, 1)}
        elif term == "hysteresis":
            self.params["hysteresis_rate"], gap = between(10, 100), between(0.005, 0.02)
            self._settings["ocv"] = (lambda soc: ocv(soc) - gap, lambda soc: ocv(soc) + gap)
        self._settings |= {term: True} if term else {}

    def _measured(self, time: Any, current: Any, soc: float, celsius: float = 25) -> CyclingData:
        settings = self._settings | {"initial_soc": soc, "temperature": celsius}
        voltage = TheveninCircuit(1, protocol=(time, current), **settings)(
            time[:, None], self.params
        )
        voltage += self._rng.normal(0, NOISE, len(time))
        return CyclingData(time, current, voltage, temperature=np.full(len(time), float(celsius)))

    def slow(self, sign: int = 1) -> CyclingData:
        time = np.linspace(0, 20 * 3600, 5000)
        return self._measured(time, np.full(len(time), sign * CAPACITY / 20), float(sign > 0))

    def pulses(self, celsius: float = 25) -> CyclingData:
        """Twelve times a discharge, a rest, a shorter charge and a rest."""
        time = np.arange(0, 12 * 1500.0, 2)
        phase = time % 1500
        current = 2.0 * ((phase > 60) & (phase < 460)) - 2.0 * ((phase > 900) & (phase < 1050))
        return self._measured(
            time, current, 0.95 + 0.05 * ("hysteresis" in self._settings), celsius
        )


def ranked(cell: SyntheticCell, term: str, curve: Any, seed: int) -> BasqModelSelector:
    """The circuit with the term, and without it."""
    tests = {"25 °C": cell.pulses()} | ({"5 °C": cell.pulses(5)} if term == "arrhenius" else {})
    fits = {
        name: calibrator(TheveninCircuit(1, ocv=curve, capacity="capacity", **terms), tests, seed)
        for name, terms in [("with", {term: True}), ("without", {})]
    }
    candidates = [(name, fit[0]) for name, fit in fits.items()]
    return BasqModelSelector(candidates).fit(*fits["with"][1:])


def evidence_for_terms(seed: int) -> None:
    """Print the term's log Bayes factors. The open-circuit curve is known, or else measured."""
    for term in ("diffusion", "arrhenius", "hysteresis"):
        for is_present in (True, False):
            rng = np.random.default_rng(seed)
            cells = [SyntheticCell(term if is_present else None, rng) for _ in range(N_CELLS)]
            curves = {"slow discharge and charge": [(one.slow(), one.slow(-1)) for one in cells]}
            if term != "hysteresis":
                curves["slow discharge"] = [one.slow() for one in cells]
                curves["known curve"] = [ocv] * N_CELLS
            for kind, each in curves.items():
                pairs = zip(cells, each, strict=True)
                found = [ranked(cell, term, one, seed) for cell, one in pairs]
                leads = [-np.diff(one.log_evidence_)[0] for one in found]
                n_wins = sum(one.decided_ and one.best_name_ == "with" for one in found)
                print(
                    f"{term} {'present' if is_present else 'absent'}, {kind}: leads by "
                    f"{np.round(leads, 1)}, and is named the winner in {n_wins}",
                    flush=True,
                )


def cold_spme(seed: int) -> None:
    """An SPMe of the LG M50 at 0 and 25 °C, with and without activation energies."""
    cell, prior = spme("M50")
    tests = {f"{rate}C at {t} °C": m50(rate, t) for t in (0, 25) for rate in (0.5, 1)}
    entries = [
        *(f"{side} particle diffusivity [m2.s-1]" for side in ("Negative", "Positive")),
        *("Electrolyte diffusivity [m2.s-1]", "Contact resistance [Ohm]"),
    ]
    energies = {f"{entry} (activation energy)": norm(3e4, 2.5e4) for entry in entries}
    simulator, X, y = cell.replay(tests)
    for name, added in [("without", {}), ("with", energies)]:
        fit = SoberCalibrator(simulator, prior | added, noise.ModelError(), random_state=seed)
        print(f"== {name} ==", fit.fit(X, y).summary(), sep="\n", flush=True)
