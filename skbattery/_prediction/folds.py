"""The parts of the data that are left out in turn."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._experiments import ExperimentDescription, step_starts
from .._statistics.thinning import is_logarithmic

# With more, each block would hardly differ from its neighbours.
_N_BLOCKS = 5


def folds_by_test(experiments: Sequence[ExperimentDescription]) -> dict[str, np.ndarray]:
    """The rows of each test that has some, by its name. Empty unless there are several."""
    names = [one.name for one in experiments]
    found = {
        one.name if names.count(one.name) == 1 and one.name else f"experiment {index}": one.rows
        for index, one in enumerate(experiments)
        if one.rows is not None and len(one.rows)
    }
    return found if len(found) > 1 else {}


def folds_by_block(
    experiments: Sequence[ExperimentDescription], X: np.ndarray
) -> dict[str, np.ndarray]:
    """Consecutive blocks of every test, cut where steps begin if it has several."""
    block = np.zeros(len(X), dtype=int)
    for one in experiments:
        if not len(rows := np.arange(len(X)) if one.rows is None else one.rows):
            continue
        position = X[rows, 0]
        spaced = np.geomspace if is_logarithmic(position) else np.linspace
        cuts = spaced(position.min(), position.max(), _N_BLOCKS + 1)[1:-1]
        if len(starts := step_starts(one.current, position)):
            cuts = np.unique(starts[np.abs(starts - cuts[:, None]).argmin(axis=1)])
        block[rows] = np.searchsorted(cuts, position, side="right")
    each = [np.flatnonzero(block == index) for index in np.unique(block)]
    ends = [(X[rows, 0].min(), X[rows, 0].max()) for rows in each]
    found = {
        f"block {i}, {low:.6g} to {high:.6g}": rows
        for i, (rows, (low, high)) in enumerate(zip(each, ends, strict=True), 1)
    }
    return found if len(found) > 1 else {}
