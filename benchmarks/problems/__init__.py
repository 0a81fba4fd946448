"""Calibration problems whose log-evidence and posterior quantiles are known.

Each is one JSON file in ``benchmarks/cases``. The likelihood is independent Gaussian with a known
standard deviation, and the evidence includes every normalising constant.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ._coordinates import Coordinates
from ._simulators import SIMULATORS, Params

__all__ = ["CASES", "Coordinates", "MissingMeasurements", "Problem", "Truth", "load", "names"]

CASES = Path(__file__).parent.parent / "cases"


class MissingMeasurements(OSError):
    """A problem rests on public measurements that are not on this machine."""


class Truth(dict[str, Any]):
    """The known answer, with its entries as keys and as attributes.

    Attributes
    ----------
    log_evidence, log_evidence_std : float
        In nats; the second is the standard error of the first.
    levels : list of float
        Probabilities at which the marginal posteriors are tabulated.
    quantiles : dict of str to list of float
        For each parameter, its quantiles at `levels`, in physical units.
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


@dataclass(frozen=True, eq=False)
class Problem:
    """A simulator, a prior and data, in the form that the estimators take, and the answer.

    Attributes
    ----------
    name, description : str
    simulator : callable
        ``simulator(X, params)``, with the shape of `y`.
    prior : dict of str to frozen scipy.stats distribution
    X : ndarray of shape (n_rows, 1)
    y : ndarray of shape (n_rows,) or (n_rows, n_outputs)
    noise : float
        Standard deviation of the error of each entry of `y`.
    truth : Truth
    vectorized : bool
        Whether the simulator also takes parameter values of shape (n_runs, 1), and then puts
        an axis of runs in front of its output.
    """

    name: str
    description: str
    simulator: Callable[[np.ndarray, Params], np.ndarray]
    prior: dict[str, Any]
    X: np.ndarray
    y: np.ndarray
    noise: float
    truth: Truth
    vectorized: bool

    @property
    def log_normalizer(self) -> float:
        """The log-likelihood of a perfect fit."""
        return -0.5 * self.y.size * float(np.log(2 * np.pi * self.noise**2))

    def log_likelihood(self, params: Params) -> float:
        """Run the simulator once and return ``log p(y | params)``."""
        residual = (self.simulator(self.X, params) - self.y) / self.noise
        return self.log_normalizer - 0.5 * float(np.vdot(residual, residual))


def names() -> list[str]:
    """List the problems that `load` knows."""
    return sorted(path.stem for path in CASES.glob("*.json"))


def load(name: str, *, download_if_missing: bool = False) -> Problem:
    """Load a problem.

    Parameters
    ----------
    name : str
        One of `names`.
    download_if_missing : bool, default=False
        Whether to download the public measurements of ``knee1`` and ``knee2``.

    Returns
    -------
    Problem

    Raises
    ------
    MissingMeasurements
        If the problem needs measurements that are absent and could not be downloaded.

    Examples
    --------
    >>> problem = load("rc2")
    >>> list(problem.prior), problem.y.shape
    (['R0', 'R1', 'tau1', 'R2', 'tau2'], (60, 2))
    """
    if name not in names():
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(names())}.")
    case = json.loads((CASES / f"{name}.json").read_text(encoding="utf-8"))
    if "baumhofer_cell" in case:
        X, y = _capacity_fade(case["baumhofer_cell"], download_if_missing)
    else:
        X, y = np.array(case["X"], dtype=float), np.array(case["y"], dtype=float)
    simulator, vectorized = SIMULATORS[case["model"]]
    return Problem(
        name=name,
        description=case["description"],
        simulator=simulator,
        prior={key: getattr(stats, p["dist"])(**p["args"]) for key, p in case["prior"].items()},
        X=X,
        y=y,
        noise=case["noise"],
        truth=Truth(case["truth"]),
        vectorized=vectorized,
    )


def _capacity_fade(cell: str, download_if_missing: bool) -> tuple[np.ndarray, np.ndarray]:
    from skbattery.datasets import DatasetUnavailableError, fetch_baumhofer2014

    try:
        X, y = fetch_baumhofer2014(cell, download_if_missing=download_if_missing, return_X_y=True)
    except DatasetUnavailableError as error:
        raise MissingMeasurements(
            f"The measurements of Baumhöfer et al. (2014) are not available: {error}"
        ) from error
    return X, y
