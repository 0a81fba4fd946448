"""Five circuits on six spectra, beside impedance.py's fits."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skbattery import BasqModelSelector, DirectCalibrator, datasets, noise
from skbattery.models import EquivalentCircuit

from ..problems._measurements import measurements

CIRCUITS = [
    "L0-R0-p(R1,C1)-W1",
    "L0-R0-p(R1,CPE1)-W1",
    "L0-R0-p(R1,C1)-p(R2-Wo1,C2)",
    "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1",
    "L0-R0-p(R1,CPE1)-p(R2-Wo1,CPE2)",
]
# Under the second, the posterior's peak minimises what impedance.py does with its weights.
NOISES = {"ModelError": noise.ModelError(), "1 %": noise.Relative(0.01, modulus=True)}
# With its default of 100,000, impedance.py can crawl along a valley for many minutes.
_MAX_STEPS = 2000


def against_impedance_py(seed: int) -> None:
    """Print each fit's root mean square of |ΔZ| / |Z|, in per cent."""
    X, y = measurements(True, kind="spectrum", inductive=True)
    spectra = {"exampleData": Bunch(X=X[: len(X) // 2, :1], y=y.reshape(2, -1).T)}
    spectra |= {f"{t} °C": datasets.fetch_panasonic_spectrum(t) for t in (25, 10, 0, -10, -20)}
    for title, data in spectra.items():
        rankings, began = {}, time.process_time()
        for name, errors in NOISES.items():
            fits = []
            for circuit in map(EquivalentCircuit, CIRCUITS):
                prior = circuit.default_prior(data.X, data.y)
                fit = DirectCalibrator(circuit, prior, errors, random_state=seed)
                fits.append((circuit.circuit, fit))
            rankings[name] = ranking = BasqModelSelector(fits).fit(data.X, data.y)
            print(
                f"{title}, {name}: {ranking.results_.converged.sum()} converged after "
                f"{time.process_time() - began:.0f} s. {ranking.summary().splitlines()[0]}"
            )
        print(f"  {'':32} ModelError, 1 %; impedance.py unweighted, weighted, weighted from ours")
        for fits in zip(*(ranking.estimators_ for ranking in rankings.values()), strict=True):
            circuit, prior, best = fits[1].simulator, fits[1].prior, fits[1].map_params_
            middle = {name: one.median() for name, one in prior.items()}
            starts = [(middle, False), (middle, True), (best, True)]
            found = [fit.map_params_ for fit in fits]
            found += [_their_fit(circuit, data, *start) for start in starts]
            misfits = " ".join(f"{_misfit(circuit, data, params):7.3f}" for params in found)
            print(f"  {circuit.circuit:32} {misfits}", flush=True)


def _their_fit(circuit: Any, data: Any, start: dict[str, float], weighted: bool) -> Any:
    from impedance.models.circuits import CustomCircuit

    names = circuit.parameter_names
    theirs = CustomCircuit(circuit.circuit, initial_guess=[float(start[name]) for name in names])
    try:
        theirs.fit(data.X[:, 0], data.y @ [1, 1j], weight_by_modulus=weighted, maxfev=_MAX_STEPS)
    except RuntimeError:
        return None
    return dict(zip(names, theirs.parameters_, strict=True))


def _misfit(circuit: Any, data: Any, params: dict[str, float] | None) -> float:
    if params is None:
        return np.nan
    squares = np.square(circuit(data.X, params) - data.y).sum(1) / np.square(data.y).sum(1)
    return 100 * float(np.sqrt(squares.mean()))
