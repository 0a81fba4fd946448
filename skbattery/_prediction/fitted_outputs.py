"""The fit's own runs at its first nodes, from which its training rows are predicted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._experiments import ExperimentDescription, experiments_of, is_joint
from .._statistics.condensing import Condensed
from .._stored import stored
from .fitted_tests import FittedTests
from .simulator_state import State, digest_of


@stored
@dataclass(frozen=True, eq=False)
class FittedOutputs:
    """Flat outputs at the posterior's peak, and how those at the next nodes differ from them.

    Attributes
    ----------
    at_peak : ndarray of shape (n_entries,)
    departures : ndarray of shape (n_nodes, n_read)
        At the entries that the fit has read. The first node is the peak.
    read : ndarray of shape (n_read,)
        Those entries.
    neighbours : ndarray of shape (2, n_entries), or None if all were read
        For each entry, two that were read. Its departures lie on the line through theirs.
    state : dict
        Of the simulator, as far as it stayed steady during the fit.
    """

    at_peak: np.ndarray
    departures: np.ndarray
    read: np.ndarray
    neighbours: np.ndarray | None
    state: State

    @classmethod
    def of(
        cls,
        at_peak: np.ndarray,
        at_nodes: Sequence[np.ndarray],
        condensed: Condensed | None,
        state: State,
    ) -> FittedOutputs:
        """``at_nodes`` are flat, and hold just the rows that the fit has read."""
        entries, peak = np.arange(at_peak.size).reshape(len(at_peak), -1), at_peak.ravel()
        read = (entries if condensed is None else entries[condensed.rows]).ravel()
        departures = np.array([peak[read], *at_nodes]) - peak[read]
        neighbours = None if condensed is None else condensed.neighbours
        return cls(peak, departures, read, neighbours, state)

    def at(self, entries: np.ndarray, X: np.ndarray, n_nodes: int) -> np.ndarray:
        """The outputs, (n_nodes, len(entries)), of the training rows ``X``."""
        departures = self.departures[:n_nodes]
        if self.neighbours is None:
            return self.at_peak[entries] + departures[:, entries]
        left, right = self.neighbours[:, entries]
        width = len(self.at_peak) // len(X)
        own, start, end = (X[i // width, 0] for i in (entries, self.read[left], self.read[right]))
        share = np.divide(own - start, end - start, out=np.zeros(len(own)), where=end != start)
        between = departures[:, left] * (1 - share) + departures[:, right] * share
        return self.at_peak[entries] + between


def training_entries(tests: FittedTests, simulator: Any, X: np.ndarray) -> np.ndarray:
    """Where each row's values lie in the flat training data, (n, n_outputs), or -1.

    Another simulator than the fit's own may repeat its tests.
    """
    unknown, width = np.full((len(X), 1), -1), tests.y[0].size
    if simulator is tests.simulator or digest_of(simulator) == digest_of(tests.simulator):
        rows = _places(X, tests.X)[:, None]
        return np.where(rows < 0, -1, rows * width + np.arange(width))
    # A user's own wrapper may describe a fitted test, and yet change its output.
    if not type(simulator).__module__.startswith("skbattery."):
        return unknown
    if not is_joint(experiments := experiments_of(simulator, X)):
        return _of_test(tests, experiments[0], X)
    for one in experiments if not any(e.own_parameters for e in tests.experiments) else ():
        if one.rows is not None and one.outputs is not None and len(one.rows):
            entries = _of_test(tests, one, X[one.rows, :-2])
            has_output = one.outputs < entries.shape[1]
            unknown[one.rows[has_output], 0] = entries[has_output, one.outputs[has_output]]
    return unknown


def _of_test(tests: FittedTests, experiment: ExperimentDescription, X: np.ndarray) -> np.ndarray:
    index = tests.recognise(experiment)
    own = [one for key, one in tests.curves.items() if index is not None and (key[0] or 0) == index]
    n_labels = 2 * any(one.experiment.outputs is not None for one in own)
    if not own or X.shape[1] != tests.X.shape[1] - n_labels:
        return np.full((len(X), 1), -1)
    if digest_of(experiment.simulator) != digest_of(own[0].experiment.simulator):
        return np.full((len(X), 1), -1)
    entries = np.full((len(X), max(own[0].n_outputs, len(experiment.quantities))), -1)
    for curve in own:
        places = _places(X, tests.X[curve.rows, : X.shape[1]])
        entries[:, curve.key[1]] = np.where(places < 0, -1, curve.entries[places])
    return entries


def _places(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The index of each row among the known ones, or -1."""
    if np.array_equal(rows, known):
        return np.arange(len(rows))
    index = {row.tobytes(): i for i, row in enumerate(known + 0.0)}
    return np.array([index.get(row.tobytes(), -1) for row in rows + 0.0], dtype=int)
