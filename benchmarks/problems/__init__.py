"""Calibration problems whose log-evidence and posterior quantiles are known.

Each is one JSON file in ``benchmarks/cases``. The likelihood is independent Gaussian with one
standard deviation, and the evidence includes every normalising constant. The *field cases* fit
imperfect models to real measurements, and infer that deviation.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

from ._coordinates import Coordinates
from ._measurements import MissingMeasurements, measurements
from ._simulators import SIMULATORS, Params

__all__ = [
    "CASES",
    "Coordinates",
    "MissingMeasurements",
    "Problem",
    "Truth",
    "load",
    "names",
    "recipe",
]

CASES = Path(__file__).parent.parent / "cases"


class Truth(dict[str, Any]):
    """The known answer, with its entries as keys and as attributes.

    Attributes
    ----------
    log_evidence, log_evidence_std : float
        In nats; the second is the standard error of the first.
    levels : list of float
        Probabilities at which the marginal posteriors are tabulated.
    quantiles : dict of str to list of float
        For each parameter, its quantiles at `levels`, in physical units. A truth from few draws
        has neither of these two.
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
    X : ndarray of shape (n_rows, n_conditions)
    y : ndarray of shape (n_rows,) or (n_rows, n_outputs)
    noise : float or log-uniform distribution
        Standard deviation of the error of each entry of `y`, or its prior.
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
    noise: Any
    truth: Truth
    vectorized: bool

    @property
    def knows_noise(self) -> bool:
        return isinstance(self.noise, float)

    def log_likelihood_of(self, squares: Any) -> Any:
        """``log p(y | params)`` from the sum of squared residuals; unknown noise is summed out."""
        n = self.y.size
        if self.knows_noise:
            return -0.5 * (n * np.log(2 * np.pi * self.noise**2) + squares / self.noise**2)
        low, high = self._noise_range
        # Under a log-uniform prior, the integral is a difference of incomplete gamma functions.
        near, far = (squares / (2 * scale**2) for scale in (high, low))
        within = np.maximum(special.gammaincc(n / 2, near) - special.gammaincc(n / 2, far), 1e-300)
        constant = special.gammaln(n / 2) - np.log(2 * np.log(high / low))
        return constant + np.log(within) - n / 2 * np.log(np.pi * squares)

    @cached_property
    def _noise_range(self) -> tuple[float, float]:
        return self.noise.support()

    def log_likelihood(self, params: Params) -> float:
        """Run the simulator once and return ``log p(y | params)``."""
        residual = self.simulator(self.X, params) - self.y
        return float(self.log_likelihood_of(np.vdot(residual, residual)))


def names() -> list[str]:
    """List the problems that `load` knows."""
    return sorted(path.stem for path in CASES.glob("*.json"))


def recipe(name: str) -> dict[str, Any]:
    """The ``params`` and the noise's ``seed`` behind a problem's synthetic data."""
    return _case(name)["generated_from"]


def _case(name: str) -> dict[str, Any]:
    if name not in names():
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(names())}.")
    return json.loads((CASES / f"{name}.json").read_text(encoding="utf-8"))


def load(name: str, *, download_if_missing: bool = False) -> Problem:
    """Load a problem.

    Parameters
    ----------
    name : str
        One of `names`.
    download_if_missing : bool, default=False
        Whether to download the public measurements that a problem rests on.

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
    case = _case(name)
    if "measurements" in case:
        X, y = measurements(download_if_missing, **case["measurements"])
    else:
        X, y = np.array(case["X"], dtype=float), np.array(case["y"], dtype=float)
    simulator, vectorized = SIMULATORS[case["model"]]
    return Problem(
        name=name,
        description=case["description"],
        simulator=simulator,
        prior={key: _distribution(entry) for key, entry in case["prior"].items()},
        X=X,
        y=y,
        noise=noise if isinstance(noise := case["noise"], float) else _distribution(noise),
        truth=Truth(case["truth"]),
        vectorized=vectorized,
    )


def _distribution(entry: dict[str, Any]) -> Any:
    return getattr(stats, entry["dist"])(**entry["args"])
