"""What a candidate's curves show: how long it takes, a cut-off, or that it repeats another test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._experiments import Curve
from .._statistics.noise_rules import Experiments, Series

# Two curves are the same test if their lengths agree within the first share, and their values
# within the second share of the model's error.
_SAME_LENGTH, _SAME_VALUES = 0.1, 0.25
# A curve moves if a step exceeds this share of its range.
_MOVING = 1e-6


class Outline(NamedTuple):
    """A simulated curve. Its ``error`` is the model's, and zero under any other noise."""

    position: np.ndarray
    values: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, series: Series, output: np.ndarray) -> Outline:
        scale = series.priors.scale if isinstance(series.priors.scale, float) else 0.0
        error = scale * series.weight * (series.stretch is not None)
        return cls(series.position, output.flat[series.entries], error)

    def is_like(self, other: Outline) -> bool:
        lengths = np.ptp(self.position), np.ptp(other.position)
        if not self.error.all() or abs(lengths[0] - lengths[1]) > _SAME_LENGTH * max(lengths):
            return False
        sparse, dense = sorted((self, other), key=lambda one: len(one.position))
        # The two may run on one clock, or each start on its own.
        for shift in (0.0, dense.position[0] - sparse.position[0]):
            gap = np.interp(sparse.position + shift, dense.position, dense.values) - sparse.values
            error = np.interp(sparse.position + shift * (dense is self), self.position, self.error)
            if np.mean((gap / error) ** 2) < _SAME_VALUES**2:
                return True
        return False


def is_repeat(outlines: Sequence[Outline], earlier: Sequence[Outline]) -> bool:
    return all(any(map(one.is_like, earlier)) for one in outlines)


def hours(experiments: Experiments, X: np.ndarray) -> float:
    """From the start of each test to its last row. NaN unless all say that they run over time."""
    total = 0.0
    for one in experiments:
        if one.is_ageing or (one.current is None and not hasattr(one.simulator, "protocol")):
            return np.nan
        if len(time := X[slice(None) if one.rows is None else one.rows, 0]):
            total += time.max() - (0.0 if one.current is None else one.current[0][0])
    return total / 3600 or np.nan


def is_cut_off(curve: Curve, X: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """For each run, whether the curve moves to its lowest or highest value and freezes there."""
    order = np.unique(X[curve.rows, 0], return_index=True)[1]
    values = outputs.reshape(len(outputs), -1)[:, curve.entries[order]]
    low, high, steps = values.min(1)[:, None], values.max(1)[:, None], np.diff(values)
    is_moving = np.abs(steps) > _MOVING * (high - low)
    is_extreme = np.minimum(values - low, high - values)[:, 2:-1] == 0
    return (is_moving[:, :-2] & is_moving[:, 1:-1] & (steps[:, 2:] == 0) & is_extreme).any(axis=1)
