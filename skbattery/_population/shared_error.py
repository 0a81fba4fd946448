"""How much of their residuals like cells have in common."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._statistics.likelihood import ResidualLikelihood
from .._statistics.noise_rules import Series

# Cells that repeat each other exactly would otherwise have no error of their own.
_MAX_SHARE = 0.99
_MAX_KNOTS = 2000


def shared_error(
    cells: Sequence[tuple[Sequence[Series], np.ndarray]], dim: int
) -> tuple[float, float]:
    """The share of the errors' variance that is common, and the nats gained by counting it once.

    Each cell is its series and its flat residuals. Their curves are matched by order, and each is
    predicted by the mean of the other cells'. The gain is that of errors which correlate by this
    share between cells, in the directions that the ``dim`` parameters leave.
    """
    alike = defaultdict(list)
    for series, residuals in cells:
        for order, one in enumerate(series):
            alike[order].append((one, residuals[one.entries]))
    found = np.array([pair for curves in alike.values() for pair in _own_shares(curves)])
    if not len(found):
        return 0.0, 0.0
    n = len(cells)
    shared = float(np.clip(1 - np.average(found[:, 0], weights=found[:, 1]), 0, _MAX_SHARE))
    n_free = max(found[:, 1].sum() / n - dim, 0)
    gain = -n_free / 2 * ((n - 1) * math.log1p(-shared) + math.log1p((n - 1) * shared))
    gain -= math.log1p(n * n_free) / 2  # Schwarz's price of one more unknown.
    return (shared, gain) if gain > 0 else (0.0, 0.0)


def _own_shares(curves: Sequence[tuple[Series, np.ndarray]]) -> list[tuple[float, int]]:
    """Of each curve's whitened squares, what the others do not predict, and its observations."""
    knots = np.unique(np.concatenate([one.position for one, _ in curves]))
    knots = knots[np.linspace(0, len(knots) - 1, min(len(knots), _MAX_KNOTS)).round().astype(int)]
    table = np.array([np.interp(knots, one.position, r, np.nan, np.nan) for one, r in curves])
    sums, counts, found = np.nansum(table, axis=0), np.isfinite(table).sum(axis=0), []
    for (series, residuals), own in zip(curves, table, strict=True):
        n_others = counts - np.isfinite(own)
        if not n_others[np.isfinite(own)].any():
            continue
        others = (sums - np.nan_to_num(own)) / np.maximum(n_others, 1)
        entries, priors = np.arange(len(residuals)), replace(series.priors, scale=1.0)
        if not isinstance(priors.length, float) or not isinstance(priors.white, float):
            priors = replace(priors, length=None, white=1.0)
        likelihood = ResidualLikelihood([replace(series, entries=entries, priors=priors)])
        left = residuals - np.interp(series.position, knots, others)
        before, after = np.square(likelihood.whiten(np.array([residuals, left]))).sum(axis=1)
        # The mean of the others adds their own errors.
        excess = 1 + 1 / np.median(n_others[np.isfinite(own) & (n_others > 0)])
        found.append((after / (before * excess + 1e-300), likelihood.n_observations))
    return found
