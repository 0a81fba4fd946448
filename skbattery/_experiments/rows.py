"""The measured curves within the data, and the rows that tell most about each."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .description import ExperimentDescription

# (experiment, output). The experiment is None where the simulator has only one.
Key = tuple[int | None, int]


@dataclass(frozen=True, eq=False)
class Curve:
    """One output of one experiment, which has ``n_outputs``.

    ``rows`` are its rows of ``X``, and ``entries`` the places of its values in the flattened ``y``.
    """

    key: Key
    rows: np.ndarray
    entries: np.ndarray
    n_outputs: int
    experiment: ExperimentDescription

    @property
    def quantity(self) -> str | None:
        names = self.experiment.quantities
        return names[self.key[1]] if self.key[1] < len(names) else None

    @property
    def unit(self) -> str | None:
        found = re.search(r"\[(.*)\]$", self.quantity or "")
        return found[1] if found else None


def curves(experiments: Sequence[ExperimentDescription], y: np.ndarray) -> list[Curve]:
    """Those that have rows in ``y``, by output and then by experiment."""
    width, found = y[0].size, []
    for index, one in enumerate(experiments):
        rows, label = (np.arange(len(y)), None) if one.rows is None else (one.rows, index)
        if not len(rows):
            continue
        if one.outputs is None:
            found += [Curve((label, j), rows, rows * width + j, width, one) for j in range(width)]
            continue
        if width > 1:
            raise ValueError(f"Stacked rows hold one number each, but y has {width} columns.")
        n_outputs = int(one.outputs.max()) + 1
        for output in np.unique(one.outputs).tolist():
            own = rows[one.outputs == output]
            found.append(Curve((label, output), own, own, n_outputs, one))
    return sorted(found, key=lambda curve: curve.key[1])


def telling_rows(position: np.ndarray, values: np.ndarray, n_rows: int) -> np.ndarray:
    """At most so many of a sorted curve's rows, spread evenly over its length and its changes."""
    changes = np.abs(np.diff(values))
    steps = np.diff(position) / (np.ptp(position) or 1.0) + changes / (changes.sum() or 1.0)
    length = np.append(0, steps.cumsum())
    # The row nearest to each level, so that both sides of a jump or a gap are kept.
    nearest = np.interp(np.linspace(0, length[-1], n_rows), length, np.arange(len(length)))
    return np.unique(nearest.round().astype(int))
