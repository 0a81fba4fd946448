r"""The posterior of a population's mean and covariance, in the latent space of the cells' prior.

Cell :math:`i` has the parameters :math:`\mu + \delta_i`, with :math:`\mu \sim N(0, I)` and
:math:`\delta_i \sim N(0, \Sigma)`. Its fit sees them shifted by an error :math:`b` that all cells
share. With normal likelihoods, all but :math:`\Sigma` are integrated in closed form. Draws are then
reweighted to the likelihoods that the fits found.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from scipy.optimize import minimize
from torch import Tensor

from .._core.sampling import Cloud, Sampler, largest_rise
from .._statistics.latent import LatentSpace
from .._statistics.mixture import Mixture, adapt_mixture, safe_cholesky, shares
from .._statistics.prior import as_prior
from .._statistics.tensors import (
    choose,
    effective_size,
    identity_like,
    interpolate,
    normal_like,
    resample,
    to_numpy,
)
from .cells import Cells
from .sites import Sites

# The scale of the half-normal prior of each spread, in deviations of the cells' prior.
SPREAD_SCALE = 0.5
N_DRAWS = 2000
# Reweighting must leave so many draws effective. If not, the weights are flattened until it does.
FEWEST_DRAWS = 50
_N_REFITS, _PRECISION = 4, 0.03
# Matrix entries per block of a batch.
_BLOCK_ENTRIES = 200_000
_STEP, _TABLE_LIMIT = 1e-2, 6.0
# Draws of the covariance for each adaptation, of which flattened weights keep this share effective.
_N_ADAPTING, _N_ADAPTING_PER_DIM, _FAIR = 1000, 100, 0.15
_MAX_ADAPTATIONS, _MAX_GROWTH = 5, 8


class Covariances:
    """The prior of the covariance: half-normal spreads, and any correlations.

    All correlation matrices are equally likely. They are built from independent partial
    correlations (Lewandowski et al. 2009).
    """

    def __init__(self, dim: int, device: torch.device) -> None:
        self._dim, self._pairs = dim, np.tril_indices(dim, -1)
        prior = {f"spread {j}": stats.halfnorm(0, SPREAD_SCALE) for j in range(dim)}
        for i, j in zip(*self._pairs, strict=True):
            prior[f"correlation {i} {j}"] = stats.beta((dim - j) / 2, (dim - j) / 2, -1, 2)
        self.space = LatentSpace(as_prior(prior), device)
        knots = np.linspace(-_TABLE_LIMIT, _TABLE_LIMIT, 2401)
        self._table = self.space.tensor(
            self.space.map.to_physical(np.tile(knots[:, None], len(prior)))
        )

    def roots(self, u: Tensor) -> Tensor:
        """Cholesky factors, (n, d, d), at standard normal points."""
        values = interpolate(self._table, u.clamp(-_TABLE_LIMIT, _TABLE_LIMIT), _TABLE_LIMIT)
        spreads = values[:, : self._dim]
        partial = torch.diag_embed(torch.ones_like(spreads))
        partial[:, self._pairs[0].tolist(), self._pairs[1].tolist()] = values[:, self._dim :]
        left = (1 - partial.square()).sqrt().cumprod(2)
        partial[..., 1:] *= left[..., :-1]
        return spreads[..., None] * partial


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally weighted draws, and the log of the evidence over that of the cells taken apart.

    ``seen`` is the mean as the fits see it, and ``mean`` the same without the shared error.
    """

    roots: Tensor
    seen: Tensor
    mean: Tensor
    log_gain: float
    log_gain_std: float
    n_effective: float


class Hierarchy:
    """``shared`` is the share of each fit's error variance that all cells have in common."""

    def __init__(self, cells: Cells, shared: float, rng: np.random.Generator) -> None:
        self._cells, self._shared, self._rng = cells, shared, rng
        self._zero = torch.zeros_like(cells.mixture.means[0])
        self._eye = identity_like(cells.mixture.factors)
        self._prior = Covariances(len(self._zero), self._zero.device)
        self._peak = self._zero.new_zeros(self._prior.space.dim)
        mean, covariance = self._zero, self._eye
        for _ in range(_N_REFITS):
            self._approximate(mean, covariance)
            self._climb()
            root = self._prior.roots(self._peak[None])
            centre, spread = self._of_mean(root).posterior(self._zero, self._seen_root)
            # Where the cells hardly differ, a fit's mixture is too coarse for so narrow a prior.
            mean, covariance = centre[0], 2 * (root @ root.mT + spread @ spread.mT)[0]
        self.usual = mean, covariance

    def _approximate(self, mean: Tensor, covariance: Tensor) -> None:
        sites = self._cells.normal_sites(mean, covariance)
        factors, errors = sites.sharpening(self._shared)
        self._sites, self._error = sites * factors, errors.mean(0)
        self._components = self._cells.components * factors[self._cells.owner]
        self._seen_root = torch.linalg.cholesky(self._eye + self._error)

    def _of_mean(self, roots: Tensor) -> Sites:
        """For each covariance, the likelihood of the mean that the fits see."""
        size = max(1, _BLOCK_ENTRIES // self._sites.precision.numel())
        parts = [self._sites[None].averaged(some[:, None]).product(1) for some in roots.split(size)]
        return Sites(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def _log_target(self, u: Tensor) -> Tensor:
        evidence = self._of_mean(self._prior.roots(u)).averaged(self._seen_root).constant
        return evidence.nan_to_num(-1e300, -1e300, -1e300) + self._prior.space.log_prior(u)

    def _slopes(self, u: Tensor) -> Tensor:
        """Of the log target at points, (n, D), by central differences."""
        steps = _STEP * identity_like(u)
        values = self._log_target((u[:, None] + torch.cat([steps, -steps])).flatten(0, 1))
        ahead, behind = values.view(len(u), 2, -1).unbind(1)
        return (ahead - behind) / (2 * _STEP)

    def _climb(self) -> None:
        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            u = self._prior.space.tensor(values)[None]
            return -float(self._log_target(u)), -to_numpy(self._slopes(u))[0]

        bounds, options = [(-6, 6)] * len(self._peak), {"maxfun": 60}
        found = minimize(loss, to_numpy(self._peak), jac=True, bounds=bounds, options=options)
        self._peak = self._prior.space.tensor(found.x)

    def sample(self) -> Draws:
        """Laplace's approximation starts the importance sampling of the covariance."""
        peak, steps = self._peak, _STEP * identity_like(self._peak)
        curvature = (self._slopes(peak - steps) - self._slopes(peak + steps)) / (2 * _STEP)
        precisions, axes = torch.linalg.eigh((curvature + curvature.T) / 2)
        covariance = (axes / precisions.clamp(min=1)) @ axes.T
        laplace = Mixture.from_covariances(peak.new_ones(1), peak[None], covariance[None])
        sampler = Sampler(self._prior.space, self._log_target, self._rng)
        mixture, n = laplace, _N_ADAPTING + _N_ADAPTING_PER_DIM * len(peak)
        for _ in range(_MAX_ADAPTATIONS):
            cloud = sampler.importance(sampler.proposal((1.0, mixture)), n)
            weights = shares(largest_rise(cloud.log_weights, 1.0, _FAIR) * cloud.log_weights)
            mixture = adapt_mixture(mixture, cloud.z, weights[:, None], 1)
            if cloud.efficiency > 2 * _FAIR:
                break
        proposal = sampler.proposal((1.0, mixture))
        cloud = sampler.importance(proposal, n)
        while cloud.relative_error > _PRECISION and len(cloud.z) < _MAX_GROWTH * n:
            cloud = Cloud.joined([cloud, sampler.importance(proposal, n)])
        roots = self._prior.roots(cloud.z[resample(cloud.weights, N_DRAWS, self._rng)])
        draws = self._reweighted(roots, cloud.log_integral, cloud.relative_error)
        return replace(draws, n_effective=min(draws.n_effective, effective_size(cloud.weights)))

    def sample_identical(self) -> Draws:
        """The same for cells that do not differ at all."""
        roots = torch.zeros_like(self._eye).expand(N_DRAWS, -1, -1)
        log_gain = float(self._of_mean(roots[:1]).averaged(self._seen_root).constant)
        return self._reweighted(roots, log_gain, 0.0)

    def _reweighted(self, roots: Tensor, log_gain: float, error: float) -> Draws:
        of_mean = self._of_mean(roots)
        seen = self._drawn(*of_mean.posterior(self._zero, self._seen_root))
        size = max(1, _BLOCK_ENTRIES // self._components.precision.numel())
        true = [
            self._cells.log_sums(self._components[:, None].averaged(some).log_at(means)).sum(0)
            for some, means in zip(roots.split(size), seen.split(size), strict=True)
        ]
        ratios = (torch.cat(true) - of_mean.log_at(seen)).nan_to_num(-1e300)
        n_effective = effective_size(shares(ratios))
        weights = shares(largest_rise(ratios, 1.0, FEWEST_DRAWS / N_DRAWS) * ratios)
        kept = resample(weights, N_DRAWS, self._rng)[self._rng.permutation(N_DRAWS).tolist()]
        gain = torch.linalg.solve(self._eye + self._error, self._error)
        bias = self._drawn(seen[kept] @ gain, safe_cholesky(gain[None]))
        return Draws(
            *(roots[kept], seen[kept], seen[kept] - bias),
            log_gain + float(ratios.logsumexp(0)) - math.log(N_DRAWS),
            math.hypot(error, math.sqrt(max(1 / n_effective - 1 / N_DRAWS, 0))),
            n_effective,
        )

    def _drawn(self, means: Tensor, roots: Tensor) -> Tensor:
        return means + (roots @ normal_like(means, self._rng)[..., None])[..., 0]

    def new_cells(self, means: Tensor, draws: Draws, n_each: int) -> Tensor:
        """Latent parameters of further cells around these means, (n_each * n_draws, d)."""
        return torch.cat([self._drawn(means, draws.roots) for _ in range(n_each)])

    def shrunk(self, cell: int, draws: Draws) -> Tensor:
        """Latent parameters of one cell, given all cells: (n_draws, d)."""
        own = self._components[self._cells.owner == cell]
        logs = own[:, None].averaged(draws.roots).log_at(draws.seen)
        uniform = logs.new_tensor(self._rng.random((len(draws.seen), 1)))
        chosen = own[choose(logs.T.softmax(1).contiguous(), uniform)[:, 0]]
        return self._drawn(*chosen.posterior(draws.seen, draws.roots)) + draws.mean - draws.seen
