"""Adaptive importance sampling of many posteriors at once.

The proposal of each is a mixture of local Gauss-Newton approximations, laid along its ridges.
All curves use the same quasi-random numbers, so none depends on its neighbours in a call.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from .._statistics.tensors import to_tensor
from .inverse_target import Targets

# Draws per round. A curve leaves after the second, or later, once its sample is large enough.
_ROUNDS = (128, 512, 1024, 2048, 4096)
ENOUGH_DRAWS = 100
_N_ANCHORS = 18
# Prior precisions added to a component's own: the larger, the shorter it is along a ridge.
_SHORTENINGS = (0.0, 4.0, 30.0)
_DEGREES = 8
_MAX_ENTRIES = 2_000_000


def descend(targets: Targets, z: Tensor, n_steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Levenberg-Marquardt from (n_curves, n_starts, d): the optima, their costs and Hessians."""
    shape = z.shape
    owner = torch.arange(shape[0], device=z.device).repeat_interleave(shape[1])
    cost, gradient, hessian = (part.flatten(0, 1) for part in targets.linearise(z))
    z, precision = z.flatten(0, 1).clone(), targets.precision
    damping, i = torch.ones_like(cost), torch.arange(len(z), device=z.device)
    for _ in range(n_steps):
        step = -torch.linalg.solve(hessian[i] + damping[i, None, None] * precision, gradient[i])
        step /= step.norm(dim=1, keepdim=True).clamp(min=1.0)
        promised = -(step * gradient[i]).sum(1)
        going = promised > 0.02
        i, step, promised = i[going], step[going], promised[going]
        if not len(i):
            break
        moved = (z[i] + step).clamp(-7, 7)
        new = [part[:, 0] for part in targets[owner[i]].linearise(moved[:, None])]
        better = new[0] < cost[i]
        raised = 4 * damping[i] + promised / step.square().sum(1)
        damping[i] = torch.where(better, damping[i] / 5, raised)
        for kept, value in zip((z, cost, gradient, hessian), (moved, *new), strict=True):
            kept[i[better]] = value[better]
    return z.view(shape), cost.view(shape[:2]), hessian.view(*shape, -1)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of Student distributions for each curve."""

    means: Tensor  # (n_curves, n_components, d)
    roots: Tensor  # (n_curves, n_components, d, d), Cholesky factors of the precisions
    weights: Tensor  # (n_curves, n_components)

    def __getitem__(self, index: Any) -> Proposal:
        return Proposal(self.means[index], self.roots[index], self.weights[index])

    def place(self, picks: Tensor, standard: Tensor) -> Tensor:
        """Turn uniform numbers, (n,), and standard points, (n, d), into draws."""
        chosen = _choose(self.weights, picks)
        rows = torch.arange(len(chosen), device=chosen.device)[:, None]
        eye = torch.diag_embed(torch.ones_like(self.means))
        inverses = torch.linalg.solve_triangular(self.roots, eye, upper=False)
        return self.means[rows, chosen] + (standard[..., None] * inverses[rows, chosen]).sum(2)

    def densities(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Components' densities, (n_curves, n, n_components), and the log of their unit."""
        d, origin = z.shape[2], self.means[:, :1]
        shifts = ((self.means - origin)[..., None] * self.roots).sum(2)
        white = torch.baddbmm(
            -shifts.mT.flatten(1)[:, None], z - origin, self.roots.permute(0, 2, 3, 1).flatten(2)
        )
        squares = white.square_().view(*z.shape, -1).sum(2)
        heights = self.roots.diagonal(0, 2, 3).log().sum(2)
        top = heights.amax(1, True)
        logs = squares.add_(_DEGREES).div_(_DEGREES).log_().mul_(-(_DEGREES + d) / 2)
        constant = math.lgamma((_DEGREES + d) / 2) - math.lgamma(_DEGREES / 2)
        constant -= d / 2 * math.log(_DEGREES * math.pi)
        return logs.add_((heights - top)[:, None]).clamp_(min=-600).exp_(), top + constant

    def log_density(self, z: Tensor) -> Tensor:
        densities, unit = self.densities(z)
        return (densities @ self.weights[..., None])[..., 0].log() + unit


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
        return 1 / self.weights.square().sum(1)

    def draw(self, curve: int, n: int, rng: np.random.Generator) -> Tensor:
        """Equally weighted draws, resampled from a fresh cloud with about twice their worth."""
        target, proposal = self.targets[curve : curve + 1], self.proposal[curve : curve + 1]
        cost = min(self.z.shape[1] / float(self.effective_size[curve]), 30)
        size, points, log_weights = math.ceil(2 * max(n, 200) * cost), [], []
        for first in range(0, size, 4096):
            uniform = rng.random((min(4096, size - first), self.z.shape[2] + 2))
            z = proposal.place(*(to_tensor(u, self.z.device) for u in _standard(uniform)))
            points.append(z[0])
            log_weights.append(target.log_joint(z) - proposal.log_density(z))
        picks = to_tensor(rng.permutation(np.arange(n) + rng.random()) / n, self.z.device)
        return torch.cat(points)[_choose(torch.cat(log_weights, 1).softmax(1), picks)[0]]


def laplace_weights(cost: Tensor, hessian: Tensor) -> Tensor:
    """Shares of the optima, flattened because Laplace's estimate of them is rough."""
    return (-0.25 * (cost + torch.linalg.slogdet(hessian).logabsdet)).softmax(1)


def sample(targets: Targets, optima: Tensor, cost: Tensor, hessian: Tensor) -> Iterator[Clouds]:
    """The posteriors, in groups of curves that took the same number of rounds."""
    peaks = Proposal(optima, torch.linalg.cholesky(hessian), laplace_weights(cost, hessian))
    anchors = peaks.place(*_quasi_random(_N_ANCHORS, optima))
    index = torch.arange(len(targets), device=optima.device)
    return _rounds(targets, _extended(peaks, targets, anchors, n_steps=2), index, 0)


def _rounds(targets: Targets, proposal: Proposal, index: Tensor, stage: int) -> Iterator[Clouds]:
    size = _ROUNDS[stage]
    if len(index) > 1 and size * proposal.means.numel() > _MAX_ENTRIES:
        for half in torch.arange(len(index), device=index.device).chunk(2):
            yield from _rounds(targets[half], proposal[half], index[half], stage)
        return
    z = proposal.place(*_quasi_random(size, proposal.means))
    log_weights = targets.log_joint(z) - proposal.log_density(z)
    weights, log_evidence = log_weights.softmax(1), log_weights.logsumexp(1) - math.log(size)
    enough = (weights.square().sum(1) * ENOUGH_DRAWS < 1) & (stage > 0)
    done = enough | (stage == len(_ROUNDS) - 1)
    if done.any():
        parts = (index, z, weights, log_evidence, targets, proposal)
        yield Clouds(*(part[done] for part in parts))  # type: ignore[arg-type]
    if not done.all():
        targets, z, weights = targets[~done], z[~done], weights[~done]
        proposal = _adapted(proposal[~done], targets, z, weights)
        yield from _rounds(targets, proposal, index[~done], stage + 1)


def _adapted(proposal: Proposal, targets: Targets, z: Tensor, weights: Tensor) -> Proposal:
    """Add components where the weight lies, and share the weight out anew, by EM."""
    picks = (torch.arange(_N_ANCHORS, device=z.device, dtype=z.dtype) + 0.5) / _N_ANCHORS
    anchors = z.take_along_dim(_choose(weights, picks)[..., None], 1)
    proposal = _extended(proposal, targets, anchors, n_steps=1)
    densities, shares = proposal.densities(z)[0], proposal.weights
    for _ in range(3):
        mixed = (densities @ shares[..., None])[..., 0]
        shares = shares * ((weights / mixed)[:, None] @ densities)[:, 0]
    return Proposal(proposal.means, proposal.roots, 0.7 * shares + 0.3 * proposal.weights)


def _extended(proposal: Proposal, targets: Targets, anchors: Tensor, n_steps: int) -> Proposal:
    """Add a component for each anchor, after moving it onto the ridge but hardly along it."""
    precision = targets.precision
    for _ in range(n_steps):
        _, gradient, hessian = targets.linearise(anchors)
        step = torch.linalg.solve(hessian + _SHORTENINGS[-1] * precision, gradient)
        anchors = anchors - step / step.norm(dim=2, keepdim=True).clamp(min=1.0)
    shortening = anchors.new_tensor(_SHORTENINGS).repeat(_N_ANCHORS // len(_SHORTENINGS))
    roots = torch.linalg.cholesky(hessian + shortening[:, None, None] * precision)
    weights = torch.full_like(anchors[..., 0], 0.6 / _N_ANCHORS)
    return Proposal(
        torch.cat([proposal.means, anchors], 1),
        torch.cat([proposal.roots, roots], 1),
        torch.cat([0.4 * proposal.weights, weights], 1),
    )


def _choose(weights: Tensor, picks: Tensor) -> Tensor:
    cumulative = weights.cumsum(1)
    positions = picks * cumulative[:, -1:]
    return torch.searchsorted(cumulative, positions).clamp_(max=weights.shape[1] - 1)


def _standard(uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    uniform = uniform.clip(1e-12, 1 - 1e-12)
    radius = np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform[:, -1:]))
    return uniform[:, 0], special.ndtri(uniform[:, 1:-1]) * radius


def even_points(n: int, dim: int) -> np.ndarray:
    """The same low-discrepancy points of the unit cube, (n, dim), on every call."""
    return stats.qmc.Sobol(dim, seed=n).random_base2((n - 1).bit_length())[:n]


@lru_cache(maxsize=32)
def _even_standard(n: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    return _standard(even_points(n, dim + 2))


def _quasi_random(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    picks, points = _even_standard(n, like.shape[-1])
    return to_tensor(picks, like.device), to_tensor(points, like.device)
