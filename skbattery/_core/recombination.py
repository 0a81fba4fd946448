"""Kernel recombination: a few weighted points that integrate like many.

It is the step that selects SOBER's batch (Adachi et al. 2024, arXiv:2404.12219) and BASQ's nodes
(Adachi et al. 2022, arXiv:2206.04734).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._statistics.tensors import resample, to_numpy, to_tensor
from . import tuning

# Maps two tensors of candidate indices to the covariance matrix between those candidates.
IndexedCovariance = Callable[[Tensor, Tensor], Tensor]


def nystrom_features(
    covariance: IndexedCovariance, weights: Tensor, n_features: int, rng: np.random.Generator
) -> Tensor:
    """SOBER's Nyström step: the kernel's leading eigenfunctions under ``weights``, (n,).

    Returns their values, (n, n_features), with fewer columns if few candidates have weight.
    """
    n_draws = max(tuning.MIN_LANDMARKS, tuning.LANDMARKS_PER_FEATURE * n_features)
    landmarks, counts = resample(weights, n_draws, rng).unique(return_counts=True)
    columns = covariance(torch.arange(len(weights), device=weights.device), landmarks)
    root = counts.to(weights.dtype).sqrt()
    vectors = torch.linalg.eigh(columns[landmarks] * root * root[:, None]).eigenvectors
    return columns @ (root[:, None] * vectors.flip(1)[:, :n_features])


def recombine(
    features: Tensor, weights: Tensor, rng: np.random.Generator, objective: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Reduce a measure to at most ``m + 1`` points with the same mass and means of ``m`` features.

    Each pass merges the points into ``2 (m + 1)`` groups, of which Carathéodory's construction
    removes half. With an ``objective``, no step lowers its mean. Without one, the steps form a
    martingale, so the result is an unbiased rule for every function, not only for the features.

    ``features`` is (n, m), and ``weights`` and ``objective`` are (n,). Returns the indices of the
    points and their positive weights.
    """
    moments = torch.cat([torch.ones_like(weights)[:, None], _standardised(features, weights)], 1)
    extra = [weights] if objective is None else [objective, weights]
    # Each step hangs on a number from the last, for which any other device would have to stop.
    table = to_numpy(torch.column_stack([moments, *extra]))
    index, mass = _reduced(table[:, :-1], table[:, -1], moments.shape[1], rng)
    return torch.tensor(index, device=weights.device), to_tensor(mass, weights.device)


def _standardised(features: Tensor, weights: Tensor) -> Tensor:
    share = weights / weights.sum()
    centred = features - share @ features
    return centred / (share @ centred.square()).sqrt().clamp(min=1e-150)


def _reduced(
    columns: np.ndarray, weights: np.ndarray, n_moments: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A column beyond the first ``n_moments`` is the objective."""
    index = rng.permutation(len(weights))
    index = index[weights[index] > 0]
    weights = weights[index]
    while len(index) > n_moments:
        n_groups = min(len(index), 2 * n_moments)
        group = np.arange(len(index)) % n_groups
        mass = np.bincount(group, weights)
        rows = np.pad(weights[:, None] * columns[index], [(0, -len(index) % n_groups), (0, 0)])
        centres = rows.reshape(-1, n_groups, rows.shape[1]).sum(axis=0) / mass[:, None]
        gain = centres[:, -1] if columns.shape[1] > n_moments else None
        kept = _caratheodory(centres[:, :n_moments], mass, gain, rng)
        weights = weights / mass[group] * kept[group]
        index, weights = index[weights > 0], weights[weights > 0]
    return index, weights


def _caratheodory(
    moments: np.ndarray, weights: np.ndarray, gain: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Move the weights along directions that keep the moments, until each zeroes one weight.

    ``moments`` is (n, m + 1), and ``weights`` and ``gain`` are (n,). A step goes up the ``gain``,
    or else either way, with the odds that make its mean zero.
    """
    free = np.linalg.qr(moments, mode="complete").Q[:, moments.shape[1] :]
    while free.shape[1]:
        uphill = None if gain is None else gain @ free
        guided = uphill is not None and np.abs(uphill).max() > 1e-100
        direction = free @ uphill if guided else free[:, 0]
        rates = direction / np.maximum(weights, 1e-250)
        falling, rising = rates.argmin(), rates.argmax()
        forward, backward = -1 / float(rates[falling]), 1 / float(rates[rising])
        go_forward = guided or rng.random() * (forward + backward) < backward
        removed = falling if go_forward else rising
        weights = np.maximum(weights + (forward if go_forward else -backward) * direction, 0)
        weights[removed] = 0
        free = _without_row(free, int(removed))
    return weights


def _without_row(basis: np.ndarray, row: int) -> np.ndarray:
    """An orthonormal basis of the vectors in the span that vanish at ``row``, by Householder."""
    mirror = basis[row] / np.linalg.norm(basis[row])
    mirror[0] += 1.0 if mirror[0] >= 0 else -1.0
    reflected = basis[:, 1:] - np.outer(basis @ mirror * (2 / (mirror @ mirror)), mirror[1:])
    reflected[row] = 0
    return reflected


def select_batch(
    covariance: IndexedCovariance,
    weights: Tensor,
    size: int,
    rng: np.random.Generator,
    acquisition: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """SOBER's batch, or BASQ's nodes: at most ``size`` candidates and their weights."""
    features = nystrom_features(covariance, weights, size - 1, rng)
    return recombine(features, weights, rng, acquisition)
