"""Fit a proposal to a least-squares posterior from its own weighted draws, and integrate.

This is population Monte Carlo (Cappé et al., 2008), started from Laplace approximations.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._statistics.mixture import (
    Mixture,
    adapt_mixture,
    safe_cholesky,
    shares,
)
from .ridges import UNMOVED_SHARE, RidgeSampler, whiten
from .sampling import Cloud, largest_rise

# A mode gets a component of its own if the mixture's density there is so many nats too low.
_UNCOVERED_NATS = 2.5
# Flattened weights keep this share of the draws effective, so that a poor proposal still improves.
_ADAPTING_SHARE = 0.1

# A draw stands out if its weight, times the root of their number, exceeds this. At most so many get
# a component, with this multiple of that weight up to a limit, and within their parent's width.
_OUTLIER, _MAX_OUTLIERS, _OUTLIER_WEIGHT, _MAX_OUTLIER_SHARE, _PARENT_WIDTH = 0.4, 4, 2, 0.08, 1.5
# For adapting, the mixture alone will do if this share of so many trial draws is effective. It
# never does for an integral: the ends of a light ridge would be missed unnoticed.
_FAIR, _N_TRIAL_DRAWS = 0.3, 200

# An integral's first draws, and the components up to which its mixture is split.
_N_DRAWS, _N_DRAWS_PER_DIM, _N_COMPONENTS = 800, 80, 24
# Its sets of draws grow by at most the first factor, up to the second.
_N_ATTEMPTS, _GROWTH, _MAX_GROWTH = 8, 2, 8
# Where draws are inefficient, the error allowed grows as this power of their number.
_RELENTING = 0.25
# With a heavier draw, the error is itself too unsure.
_MAX_WEIGHT = 0.015
# If they stay this inefficient for so many sets, Metropolis moves refit the mixture.
_POOR, _REPAIR_AFTER, _REPAIR_MOVES = 0.02, 2, 6
# Below this efficiency, so many draws stay unmoved if the mixture alone does better, as it may
# where the likelihood is far from normal.
_STRUGGLING, _MOSTLY_UNMOVED = 0.1, 0.7
# A wider copy of the mixture covers tails that the fit has missed.
_WIDE_SHARE, _WIDENING = 0.12, 1.7


class AdaptiveSampler(RidgeSampler):
    """Its mixtures are normal. :meth:`proposal` gives them their heavy tails."""

    def covering(self, mixture: Mixture | None, local: Mixture, share: float) -> Mixture:
        """The mixture, and at most a ``share`` for those :meth:`thickened` components it lacks."""
        if mixture is None:
            return local
        wanted = local.log_joint(local.means).diagonal()
        lacking = wanted - mixture.log_density(local.means) > _UNCOVERED_NATS
        return Mixture.blend([(1 - share, mixture), (share, local.subset(lacking))])

    def step(self, mixture: Mixture, n: int, max_components: int) -> tuple[Cloud, Mixture]:
        """Draw, along ridges if the mixture alone does poorly, and adapt it to the draws."""
        cloud = self.importance(proposal := self.proposal((1.0, mixture)), _N_TRIAL_DRAWS)
        cloud = (self.importance if cloud.efficiency > _FAIR else self.along_ridges)(proposal, n)
        return cloud, self._adapted(mixture, cloud, max_components)

    def _membership(self, mixture: Mixture, cloud: Cloud, weights: Tensor) -> Tensor:
        """What each component gets of the weights. The proposal's prior takes the strays."""
        log_joint = self.proposal((1.0, mixture)).log_joint(cloud.z)
        log_joint[self._is_peak(cloud), -1] = -math.inf
        return weights[:, None] * shares(log_joint)[:, :-1]

    def _adapted(self, mixture: Mixture, cloud: Cloud, max_components: int) -> Mixture:
        """Refit the components, and add some at the draws whose weights stand out.

        The latter is the incremental mixture of Raftery and Bao (2010).
        """
        weights = shares(largest_rise(cloud.log_weights, 1.0, _ADAPTING_SHARE) * cloud.log_weights)
        membership = self._membership(mixture, cloud, weights)
        adapted = adapt_mixture(mixture, cloud.z, membership, max_components)
        heaviest, index = cloud.weights.topk(_MAX_OUTLIERS)
        if not len(index := index[heaviest > _OUTLIER / math.sqrt(len(cloud.z))]):
            return adapted
        z, parent = cloud.z[index], mixture.subset(membership[index].argmax(1))
        cost, _, information = self._linearise(z)
        # Under unknown noise or a robust likelihood, the target falls slower than the cost rises.
        top = int(cloud.log_target.argmax())
        rise = (cost - self._linearise(cloud.z[top, None])[0]).clamp(min=1e-9)
        slope = (2 * (cloud.log_target[top] - cloud.log_target[index]) + self._space.dim) / rise
        distance = whiten(parent.factors, z - parent.means).square().mean(1).sqrt()
        widening = (distance / _PARENT_WIDTH).clamp(min=_PARENT_WIDTH)[:, None, None]
        precisions = (information * slope.clamp(max=1)[:, None, None]).nan_to_num(0.0, 0.0, 0.0)
        precisions += self._space.precision + torch.cholesky_inverse(widening * parent.factors)
        share = (_OUTLIER_WEIGHT * cloud.weights[index]).clamp(max=_MAX_OUTLIER_SHARE)
        local = Mixture(share, z, safe_cholesky(torch.cholesky_inverse(safe_cholesky(precisions))))
        return Mixture.blend([(1.0, adapted), (1.0, self.thickened(local))])

    def integrate_ridges(
        self,
        mixture: Mixture,
        precision: float,
        is_premature: Callable[[Cloud], bool] = lambda _: False,
    ) -> tuple[Cloud, Mixture]:
        """Adapt the mixture with ever more draws, until the integral has this relative error.

        Each set of draws is unbiased, whatever came before. The integral takes the last two or
        more, but no early set with a weight that adaptation has since mended. It ends with the
        first set if that shows that the integral ``is_premature``.
        """
        n, most = _N_DRAWS + _N_DRAWS_PER_DIM * self._space.dim, _N_COMPONENTS
        n_first, unmoved = n, UNMOVED_SHARE
        clouds: list[Cloud] = []
        for attempt in range(_N_ATTEMPTS):
            wide = mixture.widened(_WIDENING)
            proposal = self.proposal((1 - _WIDE_SHARE, mixture), (_WIDE_SHARE, wide))
            if clouds and (efficiency := clouds[-1].efficiency) < _STRUGGLING:
                is_misled = self.importance(proposal, n_first).efficiency > efficiency
                unmoved = _MOSTLY_UNMOVED if is_misled else unmoved
            clouds.append(self.along_ridges(proposal, n, unmoved))
            pooled = (Cloud.joined(clouds[first:]) for first in range(max(attempt, 1)))
            cloud = min(pooled, key=lambda one: one.relative_error)
            allowed = precision * (n / n_first) ** _RELENTING
            is_even = cloud.relative_error <= allowed and cloud.weights.max() <= _MAX_WEIGHT
            if attempt == _N_ATTEMPTS - 1 or (is_even if attempt else is_premature(cloud)):
                break
            if attempt >= _REPAIR_AFTER and max(one.efficiency for one in clouds) < _POOR:
                particles = self.temper(proposal, n_first, _REPAIR_MOVES, most)[1]
                mixture = Mixture.blend([(0.5, particles), (0.5, mixture)])
            else:
                mixture = self._adapted(mixture, clouds[-1], most)
            wanted = 1 / (clouds[-1].efficiency * allowed**2) - n
            n = int(min(max(wanted, n), _GROWTH * n, _MAX_GROWTH * n_first))
        membership = self._membership(mixture, cloud, cloud.weights)
        return cloud, adapt_mixture(mixture, cloud.z, membership, len(mixture.weights), memory=0.0)
