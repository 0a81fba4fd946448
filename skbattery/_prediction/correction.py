"""The part of a model's error that recurs in other tests of the same cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from .._experiments import Curve
from .._stored import stored
from .conditions import Conditions

# Residuals that the correction learns from.
_N_ANCHORS = 400
# Length scales, as shares of the fitted range of charge and of the highest current. Fitted by
# likelihood, they follow the few rows at which a current starts, and then overshoot between rates.
_LENGTHS = (0.05, 1.0)
# That of the temperature, over which kinetics and diffusion change by about a factor of two.
_KELVIN = 10.0
# The share of the residuals' variance that the conditions do not explain.
_NUGGET = 0.03
# Tests whose typical currents differ by less than this factor run at the same rate.
_DISTINCT = 1.1


@stored
@dataclass(frozen=True)
class Transfer:
    """Some fitted rows, spread evenly along each curve, with the data minus the predictive mean."""

    X: np.ndarray
    outputs: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, residuals: np.ndarray, curves: Sequence[Curve]) -> Transfer:
        rows, outputs, entries = anchors(X, curves)
        return cls(X[rows], outputs, residuals.flat[entries])


def anchors(X: np.ndarray, curves: Sequence[Curve]) -> np.ndarray:
    """The rows, outputs and entries, (3, m), from which a correction learns."""
    chosen = []
    for curve in curves:
        order, output = np.argsort(X[curve.rows, 0], kind="stable"), curve.key[1]
        position = X[curve.rows[order], 0]
        n_even = max(_N_ANCHORS // sum(other.key[1] == output for other in curves), 2)
        even = np.searchsorted(position, np.linspace(position[0], position[-1], n_even))
        own = order[np.unique(even)]
        chosen.append([curve.rows[own], np.full(len(own), output), curve.entries[own]])
    return np.hstack(chosen)


def is_located(conditions: Conditions) -> np.ndarray:
    """The rows for which a correction can be learnt or made."""
    return np.isfinite(conditions.charge + conditions.sustained)


def is_between(fitted: Conditions, wanted: Conditions) -> bool:
    """Whether one of the fitted tests is slower than the wanted one, and another is faster."""
    known, amps = np.append(fitted.typical, fitted.source_discharge), wanted.typical[0]
    return bool((_DISTINCT * known < amps).any() and (_DISTINCT * amps < known).any())


def correction(known: Conditions, residuals: np.ndarray, wanted: Conditions) -> np.ndarray:
    """What to add to the prediction of the wanted rows. Far from the known ones it fades to 0."""
    added, usable, rows = np.zeros(len(wanted.charge)), is_located(known), is_located(wanted)
    if not (usable.any() and rows.any()):
        return added
    x, new = (
        np.c_[one.charge, one.sustained, one.start_temperature]
        for one in (known[usable], wanted[rows])
    )
    if np.isnan(x).any() or np.isnan(new).any():  # Temperatures count only if all are known.
        x[:, 2] = new[:, 2] = 0.0
    # Where the model is right by construction, there is nothing to correct.
    currents = known.source_discharge[usable], known.source_charge[usable]
    exact = np.vstack([np.c_[x[:, 0], amps, x[:, 2]][np.isfinite(amps)][::2] for amps in currents])
    x, residuals = np.vstack([x, exact]), np.append(residuals[usable], np.zeros(len(exact)))
    units = np.array([np.ptp(x[:, 0]) or 1.0, np.abs(x[:, 1]).max() or 1.0, _KELVIN])
    kernel = Matern([*_LENGTHS, 1.0], nu=1.5)
    process = GaussianProcessRegressor(kernel, alpha=_NUGGET, optimizer=None)
    process.fit(x / units, residuals)
    blocks = np.array_split(new / units, 1 + len(new) // 200)
    added[rows] = np.concatenate([process.predict(block) for block in blocks])
    return added
