"""The table of held-out errors, and the parameters on which the tests disagree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._experiments import Curve
from .._statistics.posterior import Posterior, weighted_samples
from .._statistics.prior import latent_map
from ..metrics import crps
from .predictor import Prediction

# Deviations to either side that make a 95 % band.
_BAND = 1.96
# A test disagrees with the others if leaving it out moves a parameter by so many deviations.
_DISAGREEING = 3.0
# The least variance of such a move, as a share of the posterior's. Refits are not exact.
_LEAST_VARIANCE = 0.5


def scores(
    name: str, y: np.ndarray, prediction: Prediction, curves: Sequence[Curve]
) -> dict[str, dict[str, Any]]:
    """One row of the table, or one for each unit where a test has outputs of several."""
    groups: dict[str, list[Curve]] = {}
    for curve in curves:
        groups.setdefault(curve.unit or curve.quantity or f"output {curve.key[1]}", []).append(
            curve
        )
    causes = sorted({cause for found in prediction.beyond.values() for cause in found})
    rows = {}
    for label, group in groups.items():
        entries = np.concatenate([curve.entries for curve in group])
        measured, mean, std = (one.flat[entries] for one in (y, prediction.mean, prediction.std))
        has_band = np.isfinite(std).all()
        rows[name if len(groups) == 1 else f"{name} ({label})"] = {
            "rmse": float(np.sqrt(np.mean((measured - mean) ** 2))),
            "crps": crps(measured, mean, std) if has_band else np.nan,
            "half_width": _BAND * float(np.median(std)),
            "in_band": float(np.mean(np.abs(measured - mean) <= _BAND * std))
            if has_band
            else np.nan,
            "beyond": bool(causes),
            "cause": ", ".join(causes),
        }
    return rows


def disputed(whole: Posterior, without: Posterior) -> list[str]:
    """The parameters that move further, when a test is left out, than its share of the data allows.

    If all tests agree, the move's variance is the rise in the posterior's (Hausman, 1978).
    """
    (mean, variance), (moved, wider) = map(_latent_moments, (whole, without))
    expected = np.maximum(wider - variance, _LEAST_VARIANCE * np.maximum(wider, variance))
    is_far = (moved - mean) ** 2 > _DISAGREEING**2 * expected
    return [name for name, far in zip(whole.names, is_far, strict=True) if far]


def disagreement(whole: Posterior, refits: Mapping[str, Posterior], names: Sequence[str]) -> str:
    """In words, with each parameter's lowest and highest median among the refits."""
    medians = {test: posterior.quantile(0.5) for test, posterior in refits.items()}
    clauses = []
    for name in names:
        j = whole.names.index(name)
        ordered = sorted((float(values[j]), test) for test, values in medians.items())
        ends = (f"{value:.3g} without {test!r}" for value, test in (ordered[0], ordered[-1]))
        clauses.append(f"{name} is {' and '.join(ends)}")
    return (
        f"The data disagree about {len(names)} parameter(s): {'; '.join(clauses)}. Such a value "
        "stands in for something that the model lacks. It describes these tests, and not the cell."
    )


def _latent_moments(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    samples, weights = weighted_samples(posterior)
    z = latent_map(posterior.prior).to_latent(samples).clip(-8, 8)
    mean = weights @ z
    return mean, weights @ (z - mean) ** 2
