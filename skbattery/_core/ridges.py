"""Importance sampling along the thin, bent ridges of a least-squares posterior.

Data fix a few *stiff* combinations of the parameters a hundred times more tightly than the others,
and those combinations bend. No affordable mixture of normal distributions follows that. So a draw
takes only its *sloppy* coordinates from the mixture. Gauss-Newton steps then find the ridge, and
the stiff coordinates are drawn across it. The steps depend on the sloppy coordinates alone, so the
draw's density is known, and its weight is exact whether or not they converge.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.mixture import (
    Mixture,
    log_falloff,
    log_normaliser,
    safe_cholesky,
)
from .._statistics.tensors import identity_like, normal_like, resample, to_tensor
from .least_squares import Linearised, damped_step
from .sampling import Cloud, LogDensity, Sampler
from .tangents import TangentModel, Tangents

# A ridge of length l strays from a straight line by about l², so a direction is stiff if it is
# thinner than that, and than this share of l, all in prior deviations. The stiffest directions
# bend even within the width of the less stiff ones, so they are drawn in so many levels.
_STIFF_SHARE, _N_LEVELS = 0.2, 2
# The steps end once the next promises less than this χ², which is then taken unseen.
_MAX_STEPS, _LEAST_GAIN = 6, 6.0
# Draws that stay where the mixture put them, in case the steps miss part of the ridge.
UNMOVED_SHARE = 0.05
# A likelihood so far above the evidence fills too little of the prior for its draws to find.
_PEAK_NATS = 5.0
# Degrees of freedom across the ridge.
_ACROSS_DOF = 10.0
# Draws that show how far a Laplace approximation's ridge bends away from it.
_N_PILOTS = 8
# For each level, the steps that take new slopes where the earlier ones may be reused.
_FRESH_STEPS = ((1, 3, 5), (2, 4))
# Draws that are moved at a time, whose matrices then stay in the processor's cache.
_BLOCK_DRAWS = 1024

# Linearises points on some of the paths, by their indices, after so many steps.
_OnPaths = Callable[[Tensor, Tensor, int], Linearised]


class RidgeSampler(Sampler):
    """A sampler that also knows the target's Gauss-Newton form, from ``linearise``.

    Given the ``model`` behind that, most steps towards a ridge reuse earlier slopes.
    """

    def __init__(
        self,
        space: LatentSpace,
        log_target: LogDensity,
        linearise: Callable[[Tensor], Linearised],
        rng: np.random.Generator,
        model: TangentModel | None = None,
    ) -> None:
        super().__init__(space, log_target, rng)
        self._linearise, self._model = linearise, model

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

    def _descend(
        self, start: Tensor, across: Tensor, linearise: _OnPaths | None = None
    ) -> tuple[Tensor, Tensor]:
        """The ridge's offset from ``start``, (n, d), along the columns of ``across``, (n, d, d).

        Also returns the lower triangle ``R`` for which ``R'R`` is the curvature there, so that it
        whitens each coordinate given the sloppier ones. Unused columns of ``across`` are zero.
        """
        is_unused, root = (across == 0).all(1), identity_like(start).repeat(len(start), 1, 1)
        first = int(is_unused.all(0).sum())
        across, unused = (
            across[:, :, first:],
            torch.diag_embed(is_unused[:, first:].to(start.dtype)),
        )
        offset, step = torch.zeros_like(start[:, first:]), torch.zeros_like(start[:, first:])
        hessian, cost = root[:, first:, first:].clone(), torch.full_like(start[:, 0], math.inf)
        i = torch.arange(len(start), device=start.device)
        for n_done in range(_MAX_STEPS):
            axes, trial = across[i], offset[i] + step[i]
            z = start[i] + _times(axes, trial)
            reached, gradient, information = (
                self._linearise(z) if linearise is None else linearise(z, i, n_done)
            )
            better = reached < cost[i]
            curvature = axes.mT @ (information + self._space.precision) @ axes + unused[i]
            gradient = _times(axes.mT, gradient)
            newton = damped_step(curvature, gradient)
            offset[i], cost[i] = trial.where(better[:, None], offset[i]), reached.fmin(cost[i])
            hessian[i] = curvature.where(better[:, None, None], hessian[i])
            step[i] = newton.where(better[:, None], step[i] / 3)
            goes_on = (-(newton * gradient).sum(1) > _LEAST_GAIN).where(better, cost[i].isfinite())
            if not len(i := i[goes_on]):
                break
        root[:, first:, first:] = safe_cholesky(hessian.flip(1, 2)).flip(1, 2).mT
        return torch.nn.functional.pad(offset + step, (first, 0)), root

    def along_ridges(self, proposal: Mixture, n: int, unmoved: float = UNMOVED_SHARE) -> Cloud:
        """Like :meth:`importance`, but all draws but the share ``unmoved`` move onto ridges."""
        rng, dof = self._rng, proposal.dof
        assert dof is not None
        axes, factors, levels = self._frames(proposal)
        levels[-1] = 0  # This is the prior.
        component = resample(proposal.weights, n, rng)
        noise = _student_like(proposal.means[component], dof, rng)
        z = proposal.means[component] + _times((axes @ factors)[component], noise)
        log_gain = torch.zeros_like(z[:, 0])
        at_means = None if self._model is None else Tangents.at(self._model, proposal.means)
        for moved in filter(len, levels[component].any(1).nonzero()[:, 0].split(_BLOCK_DRAWS)):
            own = component[moved]
            frames = proposal.means[own], axes[own], factors[own], levels[own]
            tangents = None if at_means is None else at_means.branch(own)
            z[moved], log_gain[moved] = self._across(frames, noise[moved], dof, unmoved, tangents)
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
        self,
        frames: tuple[Tensor, ...],
        noise: Tensor,
        dof: float,
        unmoved: float,
        tangents: Tangents | None,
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
            on_paths = None if tangents is None else partial(_step, tangents, i, level)
            ridge, root = self._descend(start[i] + _times(axes[i], offset[i]), across, on_paths)
            ridge += offset[i]
            fresh = _student_like(ridge, _ACROSS_DOF, rng)
            fresh = _times(root, as_drawn[i] - ridge).where(stays[i], fresh) * now
            offset[i] = ridge + whiten(root, fresh)
            log_new[i] += _log_student(fresh.square().sum(1), now.sum(1), _ACROSS_DOF)
            log_new[i] += (root.diagonal(0, 1, 2).log() * now).sum(1)

        sloppy_squares = sloppy.square().sum(1)
        squares = sloppy_squares + whiten(factors, offset).square().sum(1)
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


def _step(
    tangents: Tangents, paths: Tensor, level: int, z: Tensor, i: Tensor, n_done: int
) -> Linearised:
    return tangents.linearise(z, paths[i], n_done in _FRESH_STEPS[level - 1])


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def whiten(triangles: Tensor, vectors: Tensor) -> Tensor:
    """Solve lower triangular systems, (n, d, d), for one vector each."""
    return torch.linalg.solve_triangular(triangles, vectors[:, :, None], upper=False)[:, :, 0]


def _student_like(values: Tensor, dof: float, rng: np.random.Generator) -> Tensor:
    scales = to_tensor(np.sqrt(dof / rng.chisquare(dof, (len(values), 1))), values.device)
    return normal_like(values, rng) * scales


def _log_student(squares: Tensor, dims: Tensor, dof: float) -> Tensor:
    """The standard Student-t's log density, where each point has a dimension of its own."""
    half = (dof + dims.to(squares.dtype)) / 2
    log_peak = half.lgamma() - math.lgamma(dof / 2) - (half - dof / 2) * math.log(dof * math.pi)
    return log_peak - half * (squares / dof).log1p()
