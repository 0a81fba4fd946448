"""Adaptive importance sampling of many posteriors at once.

The proposal of each is a mixture of local Gauss-Newton approximations, laid along its ridges.
All curves use the same quasi-random numbers, so none depends on its neighbours in a call.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._core.least_squares import Descent, Linearised, damped_step
from ..._statistics.mixture import log_sum, shares
from ..._statistics.tensors import choose, effective_sizes, resample, to_tensor
from .proposal import OwnScale, Proposal, quasi_random, standard_draws
from .target import Targets

# Draws per round. A curve leaves after the second, or later, once its sample is large enough.
_ROUNDS = (128, 384, 1024, 2048, 4096)
ENOUGH_DRAWS = 100
# A heavier draw lies where the proposal has too few, and would decide the mean by itself.
_MAX_WEIGHT = 0.04
_N_ANCHORS = 18
# Anchors spread wider than the draws so far, to find the ends of a ridge.
_OUTREACH = 1.5
# Whether a component lives in the prior's own scale, and the prior precisions added to its own:
# the more, the shorter it is along a ridge.
_KINDS = ((0, 0.0), (1, 0.0), (1, 4.0), (0, 4.0), (1, 0.0), (1, 20.0))
# The damping, in prior precisions, that keeps an anchor from sliding along its ridge.
_HOLD = 30.0
_MAX_ENTRIES = 2_000_000


def descend(targets: Targets, z: Tensor, n_steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Levenberg-Marquardt from (n_curves, n_starts, d): the optima, their costs and Hessians."""
    space, shape = targets.forward.space, z.shape

    def linearise(points: Tensor, i: Tensor) -> Linearised:
        cost, gradient, information = targets[i // shape[1]].linearise(points[:, None])
        return cost[:, 0], gradient[:, 0], information[:, 0]

    def confined(points: Tensor) -> Tensor:
        return space.symmetry.fold(points.clamp(-7, 7))

    # These starts are good, and a damping that follows the curvature slows them along a ridge.
    descent = Descent(linearise, space, z.flatten(0, 1), confined, damping=1.0)
    cost = descent.cost.view(shape[:2])
    for _ in range(n_steps):
        if descent.active.any():
            descent.step((cost - cost.amin(1, True)).flatten())
    return descent.z.view(shape), cost, descent.information.view(*shape, -1) + space.precision


@dataclass(frozen=True, eq=False)
class Clouds:
    """Weighted latent draws, (n_curves, n, d), of the curves at ``index``."""

    index: Tensor
    z: Tensor
    weights: Tensor
    log_evidence: Tensor
    targets: Targets
    proposal: Proposal

    @property
    def effective_size(self) -> Tensor:
        return effective_sizes(self.weights)

    def draw(
        self, curve: int, n: int, rng: np.random.Generator, log_factor: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Equally weighted draws, resampled from a fresh cloud with about twice their worth."""
        target, proposal = self.targets[curve : curve + 1], self.proposal[curve : curve + 1]
        cost = min(self.z.shape[1] / float(self.effective_size[curve]), 30)
        size, points, log_weights = math.ceil(2 * max(n, 200) * cost), [], []
        for first in range(0, size, 4096):
            uniform = rng.random((min(4096, size - first), self.z.shape[2] + 2))
            z = proposal.place(*(to_tensor(u, self.z.device) for u in standard_draws(uniform)))
            points.append(z[0])
            log_weights.append(target.log_joint(z) + log_factor(z) - proposal.log_density(z))
        chosen = resample(shares(torch.cat(log_weights, 1)[0]), n, rng)
        return torch.cat(points)[chosen[rng.permutation(n).tolist()]]


def laplace_weights(cost: Tensor, hessian: Tensor) -> Tensor:
    """Shares of the optima, flattened because Laplace's estimate of them is rough."""
    return (-0.25 * (cost + torch.linalg.slogdet(hessian).logabsdet)).softmax(1)


def sample(
    targets: Targets, optima: Tensor, cost: Tensor, hessian: Tensor, n_rounds: int | None = None
) -> Iterator[Clouds]:
    """The posteriors, in groups of curves that took the same number of at most ``n_rounds``."""
    own = torch.arange(2 * optima.shape[1], device=optima.device) % 2 == 1
    twice = (
        p.repeat_interleave(2, 1) for p in (optima, hessian, laplace_weights(cost, hessian) / 2)
    )
    peaks = Proposal.around(OwnScale(targets.forward.space), own, *twice)
    picks, standard = quasi_random(_N_ANCHORS, optima)
    anchors = peaks.place(picks, _OUTREACH * standard)
    index = torch.arange(len(targets), device=optima.device)
    return _rounds(targets, _extended(peaks, targets, anchors), index, _ROUNDS[:n_rounds])


def _rounds(
    targets: Targets, proposal: Proposal, index: Tensor, sizes: tuple[int, ...]
) -> Iterator[Clouds]:
    size = sizes[0]
    if len(index) > 1 and size * proposal.means.numel() > _MAX_ENTRIES:
        for half in torch.arange(len(index), device=index.device).chunk(2):
            yield from _rounds(targets[half], proposal[half], index[half], sizes)
        return
    z = proposal.place(*quasi_random(size, proposal.means))
    log_weights = targets.log_joint(z) - proposal.log_density(z)
    weights, log_evidence = shares(log_weights), log_sum(log_weights) - math.log(size)
    enough = (effective_sizes(weights) > ENOUGH_DRAWS) & (size > _ROUNDS[0])
    enough &= weights.amax(1) < _MAX_WEIGHT
    done = enough | (len(sizes) == 1)
    if done.any():
        parts = (index, z, weights, log_evidence, targets, proposal)
        yield Clouds(*(part[done] for part in parts))  # type: ignore[arg-type]
    if not done.all():
        targets, z, weights = targets[~done], z[~done], weights[~done]
        proposal = _adapted(proposal[~done], targets, z, weights)
        yield from _rounds(targets, proposal, index[~done], sizes[1:])


def _adapted(proposal: Proposal, targets: Targets, z: Tensor, weights: Tensor) -> Proposal:
    """Add components where the weight lies, and share the weight out anew, by EM."""
    picks = (torch.arange(_N_ANCHORS, device=z.device, dtype=z.dtype) + 0.5) / _N_ANCHORS
    anchors = z.take_along_dim(choose(weights, picks)[..., None], 1)
    centre = weights[:, None] @ z
    proposal = _extended(proposal, targets, centre + _OUTREACH * (anchors - centre))
    densities, fitted = proposal.densities(z)[0], proposal.weights
    for _ in range(3):
        mixed = (densities @ fitted[..., None])[..., 0]
        fitted = fitted * ((weights / mixed)[:, None] @ densities)[:, 0]
    return replace(proposal, weights=0.6 * fitted + 0.4 * proposal.weights)


def _extended(proposal: Proposal, targets: Targets, anchors: Tensor) -> Proposal:
    """Add a component for each anchor, after moving it onto the ridge but hardly along it."""
    precision, anchors = targets.forward.space.precision, anchors.clamp(-3.5, 3.5)
    for _ in range(2):
        _, gradient, information = targets.linearise(anchors)
        anchors = anchors + damped_step(information + (1 + _HOLD) * precision, gradient)
    own, shortening = anchors.new_tensor(_KINDS).repeat(_N_ANCHORS // len(_KINDS), 1).T
    precisions = information + (1 + shortening[:, None, None]) * precision
    weights = torch.full_like(anchors[..., 0], 1 / _N_ANCHORS)
    added = Proposal.around(proposal.scale, own.bool(), anchors, precisions, weights)
    return proposal.joined(added, 0.6)
