"""Importance sampling along the thin, bent ridges of a least-squares posterior.

Data fix a few *stiff* combinations of the parameters a hundred times more tightly than the others,
and those combinations bend. No affordable mixture of normal distributions follows that. So a draw
takes only its *sloppy* coordinates from the mixture. Gauss-Newton steps then find the ridge, and
the stiff coordinates are drawn across it. The steps depend on the sloppy coordinates alone, so the
draw's density is known, and its weight is exact whether or not they converge.

The mixture is adapted by population Monte Carlo (Cappé et al., 2008).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.mixture import (
    Mixture,
    adapt_mixture,
    log_falloff,
    log_normaliser,
    safe_cholesky,
    shares,
)
from .._statistics.tensors import identity_like, normal_like, resample, to_tensor
from .least_squares import Linearised, damped_step
from .sampling import Cloud, LogDensity, Sampler, largest_rise

# A ridge of length l strays from a straight line by about l², so a direction is stiff if it is
# thinner than that, and than this share of l, all in prior deviations. The stiffest directions
# bend even within the width of the less stiff ones, so they are drawn in so many levels.
_STIFF_SHARE, _N_LEVELS = 0.2, 2
# The steps end once the next promises less than this χ², which is then taken unseen.
_MAX_STEPS, _LEAST_GAIN = 6, 6.0
# Draws that stay where the mixture put them, in case the steps miss part of the ridge.
_UNMOVED_SHARE = 0.05
# A likelihood so far above the evidence fills too little of the prior for its draws to find.
_PEAK_NATS = 5.0
# Degrees of freedom across the ridge.
_ACROSS_DOF = 10.0
# Draws that show how far a Laplace approximation's ridge bends away from it.
_N_PILOTS = 8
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
_MAX_WEIGHT = 0.01
# If they stay this inefficient for so many sets, Metropolis moves refit the mixture.
_POOR, _REPAIR_AFTER, _REPAIR_MOVES = 0.02, 2, 6
# Below this efficiency, so many draws stay unmoved if the mixture alone does better, as it may
# where the likelihood is far from normal.
_STRUGGLING, _MOSTLY_UNMOVED = 0.1, 0.7
# A wider copy of the mixture covers tails that the fit has missed.
_WIDE_SHARE, _WIDENING = 0.12, 1.7


class RidgeSampler(Sampler):
    """A sampler that also knows the target's Gauss-Newton form, from ``linearise``."""

    def __init__(
        self,
        space: LatentSpace,
        log_target: LogDensity,
        linearise: Callable[[Tensor], Linearised],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(space, log_target, rng)
        self._linearise = linearise

    def _frames(self, mixture: Mixture) -> tuple[Tensor, Tensor, Tensor]:
        """Each component's axes, sloppiest first; its factor in them; and their levels, (k, d).

        Level 0 is sloppy. Each further level is stiff beside the widest axis of the one before.
        """
        information = self._linearise(mixture.means)[2] + self._space.precision
        curvatures, axes = torch.linalg.eigh(information.nan_to_num(0.0, 0.0, 0.0))
        widths, rotated = curvatures.clamp(min=1e-30).rsqrt(), axes.mT @ mixture.covariances @ axes
        length = rotated.diagonal(0, 1, 2).amax(1, True).sqrt().clamp(max=1.0)
        levels = torch.zeros_like(widths, dtype=torch.long)
        for _ in range(_N_LEVELS):
            stiff = widths < length * length.clamp(max=_STIFF_SHARE)
            stiff[:, 0] = False
            levels, length = levels + stiff, (widths * stiff).amax(1, True)
        return axes, safe_cholesky(rotated), levels

    def _descend(self, start: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
        """The ridge's offset from ``start``, (n, d), along the columns of ``across``, (n, d, d).

        Also returns the lower triangle ``R`` for which ``R'R`` is the curvature there, so that it
        whitens each coordinate given the sloppier ones. Unused columns of ``across`` are zero.
        """
        unused = torch.diag_embed((across == 0).all(1).to(start.dtype))
        offset, step = torch.zeros_like(start), torch.zeros_like(start)
        hessian, cost = identity_like(start) + 0 * unused, torch.full_like(start[:, 0], math.inf)
        i = torch.arange(len(start), device=start.device)
        for _ in range(_MAX_STEPS):
            axes, trial = across[i], offset[i] + step[i]
            reached, gradient, information = self._linearise(start[i] + _times(axes, trial))
            better = reached < cost[i]
            step[i] /= 3
            j, axes, gradient = i[better], axes[better], gradient[better]
            offset[j], cost[j] = trial[better], reached[better]
            curvature = axes.mT @ (information[better] + self._space.precision) @ axes + unused[j]
            gradient = _times(axes.mT, gradient)
            hessian[j], step[j] = curvature, damped_step(curvature, gradient)
            goes_on = ~better & cost[i].isfinite()
            goes_on[better] = -(step[j] * gradient).sum(1) > _LEAST_GAIN
            if not len(i := i[goes_on]):
                break
        return offset + step, safe_cholesky(hessian.flip(1, 2)).flip(1, 2).mT

    def along_ridges(self, proposal: Mixture, n: int, unmoved: float = _UNMOVED_SHARE) -> Cloud:
        """Like :meth:`importance`, but all draws but the share ``unmoved`` move onto ridges."""
        rng, dof = self._rng, proposal.dof
        assert dof is not None
        axes, factors, levels = self._frames(proposal)
        levels[-1] = 0  # This is the prior.
        component = resample(proposal.weights, n, rng)
        noise = _student_like(proposal.means[component], dof, rng)
        z = proposal.means[component] + _times((axes @ factors)[component], noise)
        log_gain = torch.zeros_like(z[:, 0])
        if len(moved := levels[component].any(1).nonzero()[:, 0]):
            own = component[moved]
            frames = proposal.means[own], axes[own], factors[own], levels[own]
            z[moved], log_gain[moved] = self._across(frames, noise[moved], dof, unmoved)
        z = self._space.symmetry.fold(z)
        log_target = self._evaluate(z)
        log_own = self._log_proposal(proposal.subset(slice(-1)), z)
        log_all = log_own.logaddexp(self._log_proposal(proposal.subset(slice(-1, None)), z))
        plain = Cloud(z, log_target, log_target - log_all - log_gain)
        is_last = component == len(proposal.weights) - 1
        peaked = (log_target - log_own - log_gain).masked_fill(is_last, -1e300)
        return replace(plain, log_weights=peaked.where(self._is_peak(plain), plain.log_weights))

    def _is_peak(self, cloud: Cloud) -> Tensor:
        """A mask of the draws that the prior's part of a proposal must leave to the others.

        Where a ridge bends away from them, it would take the credit for mass that it never hits.
        """
        return cloud.log_target - self._space.log_prior(cloud.z) > cloud.log_integral + _PEAK_NATS

    def _across(
        self, frames: tuple[Tensor, ...], noise: Tensor, dof: float, unmoved: float
    ) -> tuple[Tensor, Tensor]:
        """Draw the stiff coordinates anew, given the whitened Student-t draws ``noise``, (n, d).

        ``frames`` holds the mean, axes, factor and levels of each draw's component. Returns the
        points, and the log of their new conditional density over the component's.
        """
        rng, (n, d), (means, axes, factors, levels) = self._rng, noise.shape, frames
        stiff, sloppy = levels > 0, noise * (levels == 0)
        start = means + _times(axes, _times(factors, sloppy))
        stays = to_tensor(rng.random((n, 1)), noise.device) < unmoved
        offset, as_drawn = torch.zeros_like(start), _times(factors, noise * stiff)
        log_new = torch.full_like(start[:, 0], math.log1p(-unmoved))
        for level in range(1, int(levels.max()) + 1):
            i = (levels == level).any(1).nonzero()[:, 0]
            now, across = levels[i] == level, axes[i] * (levels[i, None] >= level)
            ridge, root = self._descend(start[i] + _times(axes[i], offset[i]), across)
            ridge += offset[i]
            fresh = _student_like(ridge, _ACROSS_DOF, rng)
            fresh = _times(root, as_drawn[i] - ridge).where(stays[i], fresh) * now
            offset[i] = ridge + _solve(root, fresh)
            log_new[i] += _log_student(fresh.square().sum(1), now.sum(1), _ACROSS_DOF)
            log_new[i] += (root.diagonal(0, 1, 2).log() * now).sum(1)

        sloppy_squares = sloppy.square().sum(1)
        squares = sloppy_squares + _solve(factors, offset).square().sum(1)
        log_old = log_normaliser(d, dof) + log_falloff(squares, d, dof)
        log_old -= _log_student(sloppy_squares, (~stiff).sum(1), dof)
        log_old -= (factors.diagonal(0, 1, 2).log() * stiff).sum(1)
        log_gain = (log_new - log_old).logaddexp(torch.full_like(log_old, math.log(unmoved)))
        return start + _times(axes, offset), log_gain

    def thickened(self, local: Mixture) -> Mixture:
        """Local approximations, widened by the bend of their ridges so as to count along them."""
        axes, factors, levels = self._frames(local)
        stiff, covariances = levels > 0, local.covariances
        if len(bent := stiff.any(1).nonzero()[:, 0]):
            own = bent.repeat_interleave(_N_PILOTS)
            sloppy = normal_like(local.means[own], self._rng) * ~stiff[own]
            start = local.means[own] + _times(axes[own], _times(factors[own], sloppy))
            offsets = self._descend(start, axes[own] * stiff[own, None])[0]
            spread = offsets.square().view(len(bent), _N_PILOTS, -1).mean(1)
            covariances[bent] += (axes[bent] * spread[:, None]) @ axes[bent].mT
        return replace(local, factors=safe_cholesky(covariances))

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
        distance = _solve(parent.factors, z - parent.means).square().mean(1).sqrt()
        widening = (distance / _PARENT_WIDTH).clamp(min=_PARENT_WIDTH)[:, None, None]
        precisions = (information * slope.clamp(max=1)[:, None, None]).nan_to_num(0.0, 0.0, 0.0)
        precisions += self._space.precision + torch.cholesky_inverse(widening * parent.factors)
        share = (_OUTLIER_WEIGHT * cloud.weights[index]).clamp(max=_MAX_OUTLIER_SHARE)
        local = Mixture(share, z, safe_cholesky(torch.cholesky_inverse(safe_cholesky(precisions))))
        return Mixture.blend([(1.0, adapted), (1.0, self.thickened(local))])

    def integrate_ridges(self, mixture: Mixture, precision: float) -> tuple[Cloud, Mixture]:
        """Adapt the mixture with ever more draws, until the integral has this relative error.

        Each set of draws is unbiased, whatever came before. The integral takes the last two, so
        that an early weight which adaptation has since mended does not spoil it.
        """
        n, most = _N_DRAWS + _N_DRAWS_PER_DIM * self._space.dim, _N_COMPONENTS
        n_first, unmoved = n, _UNMOVED_SHARE
        clouds: list[Cloud] = []
        for attempt in range(_N_ATTEMPTS):
            wide = mixture.widened(_WIDENING)
            proposal = self.proposal((1 - _WIDE_SHARE, mixture), (_WIDE_SHARE, wide))
            if clouds and (efficiency := clouds[-1].efficiency) < _STRUGGLING:
                is_misled = self.importance(proposal, n_first).efficiency > efficiency
                unmoved = _MOSTLY_UNMOVED if is_misled else unmoved
            clouds.append(self.along_ridges(proposal, n, unmoved))
            cloud = Cloud.joined(clouds[-2:])
            allowed = precision * (n / n_first) ** _RELENTING
            is_even = cloud.relative_error <= allowed and cloud.weights.max() <= _MAX_WEIGHT
            if attempt == _N_ATTEMPTS - 1 or (attempt and is_even):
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


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _solve(triangles: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(triangles, vectors[:, :, None], upper=False)[:, :, 0]


def _student_like(values: Tensor, dof: float, rng: np.random.Generator) -> Tensor:
    scales = to_tensor(np.sqrt(dof / rng.chisquare(dof, (len(values), 1))), values.device)
    return normal_like(values, rng) * scales


def _log_student(squares: Tensor, dims: Tensor, dof: float) -> Tensor:
    """The standard Student-t's log density, where each point has a dimension of its own."""
    half = (dof + dims.to(squares.dtype)) / 2
    log_peak = half.lgamma() - math.lgamma(dof / 2) - (half - dof / 2) * math.log(dof * math.pi)
    return log_peak - half * (squares / dof).log1p()
