"""The moments of a simulator's output over a posterior, from few runs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._execution import Run
from .._experiments import curves
from .._prediction.band import outline_rows
from .._prediction.fitted_outputs import FittedOutputs
from .._prediction.interpolation import Expansion, Interpolation
from .._statistics.noise_rules import Experiments
from .._statistics.prior import JointPrior
from ..exceptions import FailedSimulationWarning
from .loop import all_failed

# Maps rows of X, and points of shape (m, d) in physical units, to the runs.
Simulate = Callable[[np.ndarray, np.ndarray], list[Run]]


@dataclass(frozen=True, eq=False)
class Spread:
    """A simulator's output at some rows, over the posterior.

    Attributes
    ----------
    mean, variance : ndarray
    expansions : list of (ndarray, Expansion)
        Entries of the flat output, each with their interpolation. Empty if that has failed.
    at_peak : dict
        The peak's outputs at further rows, by the bytes of those.
    lost : bool
        Whether any run has failed.
    """

    mean: np.ndarray
    variance: np.ndarray
    expansions: Sequence[tuple[np.ndarray, Expansion]] = ()
    at_peak: dict[bytes, np.ndarray | None] = field(default_factory=dict)
    lost: bool = False

    @classmethod
    def of(
        cls,
        interpolation: Interpolation,
        expansions: Sequence[tuple[np.ndarray, Expansion]],
        shape: tuple[int, ...],
    ) -> Spread:
        mean, variance = np.empty(shape), np.empty(shape)
        for entries, expansion in expansions:
            mean.flat[entries], variance.flat[entries] = interpolation.moments(expansion)
        return cls(mean, variance, expansions)

    def reshaped(self, shape: tuple[int, ...]) -> Spread:
        return replace(self, mean=self.mean.reshape(shape), variance=self.variance.reshape(shape))

    def joined(self, other: Spread, is_own: np.ndarray) -> Spread:
        """For all rows, of which the mask marks this one's, and the other has the rest."""
        shape = (len(is_own), *other.mean.shape[1:])
        mean, variance, expansions = np.empty(shape), np.empty(shape), []
        for part, rows in ((self, is_own), (other, ~is_own)):
            places = np.arange(mean.size).reshape(shape)[rows].ravel()
            mean.flat[places], variance.flat[places] = part.mean.ravel(), part.variance.ravel()
            expansions += [(places[entries], one) for entries, one in part.expansions]
        return replace(
            other, mean=mean, variance=variance, expansions=other.expansions and expansions
        )


class _NodeFailedError(Exception):
    """The interpolation needs every node."""


def interpolated_spread(
    interpolation: Interpolation,
    simulate: Simulate,
    X: np.ndarray,
    describe: Callable[[np.ndarray], Experiments],
) -> Spread | None:
    """None if a run fails, or if the output is too rough for it.

    A test whose whole course is known is judged by that, and not by the rows that are asked for.
    """
    outlines = [
        rows
        for one in describe(X)
        for first in _first_rows(one.rows, one.outputs)
        if (rows := outline_rows(one, X[first])) is not None
    ]
    extended = np.vstack([X, *outlines])
    outputs: list[Any] = []

    def outputs_at(n_nodes: int) -> np.ndarray:
        if n_nodes > len(outputs):
            runs = simulate(extended, interpolation.nodes[len(outputs) : n_nodes])
            outputs.extend(run.output for run in runs)
        shapes = {np.shape(output) for output in outputs}
        if len(shapes) > 1 or shapes.pop()[:1] != (len(extended),) or np.ndim(outputs[0]) > 2:
            raise _NodeFailedError
        return np.array(outputs[:n_nodes])

    expansions = []
    try:
        at_peak = outputs_at(min(len(interpolation.nodes), 2))[0]
        for curve in curves(describe(extended), at_peak):
            is_asked = curve.rows < len(X)
            found = interpolation.expand(
                lambda k, own=curve.entries: outputs_at(k).reshape(k, -1)[:, own],  # type: ignore[misc]
                slice(None) if is_asked.all() else ~is_asked,
            )
            if not found.is_usable:
                return None
            expansions.append((curve.entries[is_asked], found.subset(is_asked)))
    except _NodeFailedError:
        return None
    ends = np.cumsum([len(X), *map(len, outlines)])
    parts = np.split(at_peak, ends)[1:-1]
    known: dict[bytes, Any] = {
        rows.tobytes(): part for rows, part in zip(outlines, parts, strict=True)
    }
    return replace(Spread.of(interpolation, expansions, at_peak[: len(X)].shape), at_peak=known)


def _first_rows(rows: np.ndarray | None, outputs: np.ndarray | None) -> list[int]:
    """Of each curve that has rows of its own."""
    if rows is None or outputs is None:
        return [0] if rows is None else rows[:1].tolist()
    return rows[np.unique(outputs, return_index=True)[1]].tolist()


def stored_spread(
    interpolation: Interpolation,
    outputs: FittedOutputs,
    X_train: np.ndarray,
    entries: np.ndarray,
    experiments: Experiments,
) -> Spread:
    """Of these ``entries`` of the training data, (n, n_outputs), from the fit's own runs."""
    stored = interpolation.with_nodes(len(outputs.departures))
    expansions = [
        (curve.entries, stored.expand(partial(outputs.at, entries.flat[curve.entries], X_train)))
        for curve in curves(experiments, entries)
    ]
    return Spread.of(stored, expansions, entries.shape if entries[0].size > 1 else (len(entries),))


def weighted_spread(runs: Sequence[Run], weights: np.ndarray, posterior: JointPrior) -> Spread:
    lost = any(run.output is None for run in runs)
    return Spread(*predictive_moments(runs, weights, posterior), lost=lost)


def predictive_moments(
    runs: Sequence[Run], weights: np.ndarray, posterior: JointPrior
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and variance of the outputs."""
    succeeded = np.array([run.output is not None for run in runs])
    if not succeeded.any():
        raise all_failed(runs, posterior)
    if (lost := weights[~succeeded].sum()) > 0.01:
        warnings.warn(
            f"The simulator fails at these rows for {lost:.0%} of the posterior, which the "
            f"prediction leaves out: {runs[int(succeeded.argmin())].reason}",
            FailedSimulationWarning,
            stacklevel=7,
        )
    outputs = np.array([run.output for run in runs if run.output is not None])
    mean = np.average(outputs, axis=0, weights=weights[succeeded])
    return mean, np.average((outputs - mean) ** 2, axis=0, weights=weights[succeeded])
