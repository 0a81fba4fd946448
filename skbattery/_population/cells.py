"""The likelihoods of all cells, as their fits give them, and normal ones that stand in for them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._statistics.mixture import Mixture, safe_cholesky
from .._statistics.tensors import identity_like
from .sites import Sites


class Cells:
    """Each cell's posterior over its prior, which is its likelihood over its evidence.

    Attributes
    ----------
    components : Sites
        Of all cells in one row. ``owner`` says whose each is.
    """

    def __init__(self, mixtures: Sequence[Mixture]) -> None:
        self.n = len(mixtures)
        sizes = mixtures[0].weights.new_tensor([len(one.weights) for one in mixtures]).long()
        self.owner = torch.arange(self.n, device=sizes.device).repeat_interleave(sizes)
        parts = zip(*((one.weights, one.means, one.factors) for one in mixtures), strict=True)
        weights, means, factors = map(torch.cat, parts)
        self.mixture = Mixture(weights, means, factors)
        self.components = Sites.of_posterior(self.mixture)

    def log_sums(self, logs: Tensor) -> Tensor:
        """Over each cell's components, along the first axis."""
        top = logs.new_full((self.n, *logs.shape[1:]), -torch.inf)
        top.scatter_reduce_(
            0, self.owner.view(-1, *[1] * (logs.ndim - 1)).expand_as(logs), logs, "amax"
        )
        return self._sums((logs - top[self.owner]).exp()).log() + top

    def _sums(self, values: Tensor) -> Tensor:
        return values.new_zeros((self.n, *values.shape[1:])).index_add_(0, self.owner, values)

    def reweighted(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each cell's posterior mean, covariance and log-evidence under this normal prior."""
        root = safe_cholesky(covariance[None])[0]
        logs = self.components.averaged(root).log_at(mean)
        totals = self.log_sums(logs)
        shares = (logs - totals[self.owner]).exp()
        means, roots = self.components.posterior(mean, root)
        centres = self._sums(shares[:, None] * means)
        gaps = (means - centres[self.owner])[..., None]
        return (
            centres,
            self._sums(shares[:, None, None] * (roots @ roots.mT + gaps * gaps.mT)),
            totals,
        )

    def normal_sites(self, mean: Tensor, covariance: Tensor) -> Sites:
        """Those that give each cell the same moments and evidence under this normal prior.

        This is the step of expectation propagation (Minka 2001), with one cavity for all cells.
        """
        centres, covariances, totals = self.reweighted(mean, covariance)
        root = safe_cholesky(covariance[None])[0]
        inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        variances, axes = torch.linalg.eigh(inverse @ covariances @ inverse.T)
        axes = inverse.T @ axes
        # A likelihood with two peaks can widen the prior, which no normal one does.
        precision = (axes * (1 / variances.clamp(1e-18, 1) - 1)[:, None]) @ axes.mT
        shift = (precision @ centres[..., None])[..., 0] + (centres - mean) @ inverse.T @ inverse
        sites = Sites(precision, shift, torch.zeros_like(totals))
        return Sites(precision, shift, totals - sites.averaged(root).log_at(mean))

    def remoteness(self, z: Tensor) -> Tensor:
        """The χ² of each cell's point, (n, d), under the nearest part of its own posterior."""
        gaps = (z[self.owner] - self.mixture.means)[..., None]
        squares = (
            torch.linalg.solve_triangular(self.mixture.factors, gaps, upper=False)
            .square()
            .sum((1, 2))
        )
        return -2 * self.log_sums(-squares / 2)
