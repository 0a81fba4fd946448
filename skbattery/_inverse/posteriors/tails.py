"""Gives a posterior's tails more weight, where held-back runs fell into them too often."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

# Further out, a sample holds too few draws to tell their rank.
_LEAST_RANK = 5e-4


def log_tail_weights(cloud: Tensor, weights: Tensor, points: Tensor, factors: np.ndarray) -> Tensor:
    """Log weights of ``points``, (n_curves, n_points, d), that keep the weighted ``cloud``'s mass.

    As normal quantiles, the ranks of a parameter then spread by its entry in ``factors``. Unlike
    moving the draws, this keeps them on the posterior's ridges.
    """
    both = torch.cat([cloud, points], 1)
    total = torch.zeros_like(both[..., 0])
    for j in np.flatnonzero(factors != 1):
        rising, order = cloud[..., j].sort(1)
        below = weights.gather(1, order).cumsum(1) - weights.gather(1, order) / 2
        places = torch.searchsorted(rising.contiguous(), both[..., j].contiguous())
        ranks = below.gather(1, places.clamp(max=rising.shape[1] - 1))
        scores = torch.special.ndtri(ranks.clamp(_LEAST_RANK, 1 - _LEAST_RANK))
        total += scores.square() * (1 - factors[j] ** -2) / 2
    of_cloud, of_points = total.split([cloud.shape[1], points.shape[1]], 1)
    return of_points - (weights * of_cloud.exp()).sum(1, True).log()
