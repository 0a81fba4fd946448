"""Mixtures of multivariate normal or Student-t distributions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._stored import stored
from .tensors import (
    effective_size,
    effective_sizes,
    identity_like,
    normal_like,
    resample,
    to_numpy,
    to_tensor,
)

# Entries of the largest intermediate tensor; small enough to stay in the processor's cache.
_CHUNK_ENTRIES = 250_000
# A point is beyond a component if its χ² is so many deviations above the mean.
_BEYOND = 6
# In adapting, a component's old shape counts as so many points, and it is split at this multiple
# of them, into halves that lie this many deviations from its centre.
_POINTS, _POINTS_PER_ENTRY, _SPLIT_POINTS, _SPLIT_GAP = 6, 1 / 3, 5, 0.6
# A weight fades over a few steps, and its component is dropped below this share of the heaviest.
_MEMORY, _LIGHTEST = 0.15, 5e-4
# Separate modes may exceed the number of components that splitting stops at, by this factor.
_MAX_KEPT = 4


@dataclass(frozen=True)
class Mixture:
    """Components with weights (k,), means (k, d) and lower Cholesky factors (k, d, d).

    ``dof`` makes them Student-t, whose tails keep importance weights bounded.
    """

    weights: Tensor
    means: Tensor
    factors: Tensor
    dof: float | None = None

    @classmethod
    def from_covariances(cls, weights: Tensor, means: Tensor, covariances: Tensor) -> Mixture:
        return cls(weights / weights.sum(), means, safe_cholesky(covariances))

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, Mixture]], dof: float | None = None) -> Mixture:
        weights = torch.cat([share * part.weights for share, part in parts])
        means = torch.cat([part.means for _, part in parts])
        return cls(weights / weights.sum(), means, torch.cat([p.factors for _, p in parts]), dof)

    @property
    def covariances(self) -> Tensor:
        return self.factors @ self.factors.mT

    def subset(self, chosen: Tensor | slice) -> Mixture:
        """Some components, whose weights are left as they are."""
        return Mixture(self.weights[chosen], self.means[chosen], self.factors[chosen], self.dof)

    def widened(self, factor: float) -> Mixture:
        return replace(self, factors=self.factors * factor)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draws, stratified over the components and grouped by them."""
        component = resample(self.weights, n, rng)
        steps = self.steps(component, rng)
        if self.dof:
            steps *= to_tensor(np.sqrt(self.dof / rng.chisquare(self.dof, (n, 1))), steps.device)
        return self.means[component] + steps

    def steps(self, component: Tensor, rng: np.random.Generator) -> Tensor:
        """One centred normal draw with the covariance of each component named."""
        noise = normal_like(self.means[component], rng)
        return (self.factors[component] @ noise[:, :, None])[:, :, 0]

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor, Tensor]:
        n_components, d = self.means.shape
        inverse = torch.linalg.solve_triangular(
            self.factors, identity_like(self.factors), upper=False
        )
        constant = log_normaliser(d, self.dof)
        log_peaks = self.weights.log() + constant - self.factors.diagonal(0, 1, 2).log().sum(1)
        # Dimension-major order makes the sum of squares a sum of contiguous rows.
        offsets = -(inverse @ self.means[:, :, None])[:, :, 0].T.reshape(-1)
        return inverse.permute(2, 1, 0).reshape(d, d * n_components), offsets, log_peaks

    def log_joint(self, x: Tensor) -> Tensor:
        """Log of weight times density, of shape (n, k)."""
        matrix, offsets, log_peaks = self._whitening
        n_components, d = self.means.shape
        squares = torch.cat(
            [
                torch.addmm(offsets, chunk, matrix).square_().view(-1, d, n_components).sum(1)
                for chunk in x.split(max(64, _CHUNK_ENTRIES // len(offsets)))
            ]
        )
        return log_falloff(squares, d, self.dof).add_(log_peaks)

    def log_density(self, x: Tensor) -> Tensor:
        return log_sum(self.log_joint(x))

    def is_beyond(self, x: Tensor) -> Tensor:
        """A mask of the points that lie outside the tails of all these normal components."""
        d = self.means.shape[1]
        squares = 2 * (self._whitening[2] - self.log_joint(x))
        return (squares > d + _BEYOND * math.sqrt(2 * d)).all(1)


def log_normaliser(d: int, dof: float | None) -> float:
    """Log density at the centre of a standard Student-t, or normal, in ``d`` dimensions."""
    if not dof:
        return -d / 2 * math.log(2 * math.pi)
    return math.lgamma((dof + d) / 2) - math.lgamma(dof / 2) - d / 2 * math.log(dof * math.pi)


def log_falloff(squares: Tensor, d: int, dof: float | None) -> Tensor:
    """Log density relative to the centre, at squared Mahalanobis distances, which it overwrites."""
    return squares.div_(dof).log1p_().mul_(-(dof + d) / 2) if dof else squares.mul_(-0.5)


def log_sum(log_terms: Tensor) -> Tensor:
    """``logsumexp`` over the last axis, without the slow underflows of far-off terms."""
    peak = log_terms.amax(-1, keepdim=True).clamp_(min=-1e300)
    return (log_terms - peak).clamp_(min=-60.0).exp_().sum(-1).log_().add_(peak[..., 0])


def shares(log_terms: Tensor) -> Tensor:
    """``softmax`` over the last axis; far-off terms get a negligible floor, not an underflow."""
    terms = (log_terms - log_terms.amax(-1, keepdim=True)).clamp_(min=-60.0).exp_()
    return terms.div_(terms.sum(-1, keepdim=True))


def fit_mixture(
    x: Tensor, weights: Tensor, max_components: int, start: Mixture | None = None, n_steps: int = 3
) -> Mixture:
    """Fit a normal mixture to weighted points by splitting and expectation maximisation.

    The points' effective number limits the components. Those of ``start`` that hold enough
    points are kept, which preserves narrow modes that lie far apart.
    """
    relevant = weights > 1e-9 * weights.max()
    x, weights = x[relevant], weights[relevant] / weights[relevant].sum()
    d = x.shape[1]
    fewest = 4 * d + 8
    wanted = int(min(max_components, max(1, effective_size(weights) // (3 * fewest))))
    membership = weights[:, None]
    if start is not None:
        membership = _populated(membership * shares(start.log_joint(x)), fewest, max_components)
        membership = weights[:, None] * shares(_maximise(x, membership).log_joint(x))
    mixture = _maximise(x, membership)
    for _ in range(max_components.bit_length()):
        missing = wanted - len(mixture.weights)
        if missing <= 0:
            break
        mixture = _maximise(x, _populated(_split(x, membership, mixture, missing), fewest))
        membership = weights[:, None] * shares(mixture.log_joint(x))
    for _ in range(n_steps):
        membership = weights[:, None] * shares(mixture.log_joint(x))
        mixture = _maximise(x, _populated(membership, fewest))
    return mixture


def adapt_mixture(
    mixture: Mixture, x: Tensor, membership: Tensor, max_components: int, memory: float = _MEMORY
) -> Mixture:
    """Move each component towards its points, and split those that hold many.

    ``membership``, (n, k), holds the weight that each point gives to each component. One with few
    points mostly keeps its shape, so a light mode is neither lost nor merged with another. The
    weights keep the share ``memory`` of what they were.
    """
    d, membership = x.shape[1], membership + 1e-300
    found, size = _maximise(x, membership), effective_sizes((membership / membership.amax(0)).T)
    trust = (size / (size + (n_prior := _POINTS + _POINTS_PER_ENTRY * d**2)))[:, None, None]
    shift = (found.means - mixture.means)[:, :, None]
    earlier = mixture.covariances + trust * shift * shift.mT
    covariances = earlier.lerp(found.covariances, trust)
    means = mixture.means + (trust * shift)[:, :, 0]
    weights = found.weights.lerp(mixture.weights, memory)
    n_kept = min(int((weights > _LIGHTEST * weights.max()).sum()), _MAX_KEPT * max_components)
    kept = weights.topk(n_kept).indices
    weights, means, covariances, size = weights[kept], means[kept], covariances[kept], size[kept]
    crowded = (size > _SPLIT_POINTS * n_prior).nonzero()[:, 0]
    crowded = crowded[: max(max_components - n_kept, 0)]
    # The halves lie along the longest axis, and together keep the mean and the covariance.
    variances, axes = torch.linalg.eigh(covariances[crowded])
    gap = _SPLIT_GAP * variances[:, -1:].sqrt() * axes[:, :, -1]
    weights[crowded] /= 2
    means[crowded] += gap
    covariances[crowded] -= gap[:, :, None] * gap[:, None]
    return Mixture.from_covariances(
        torch.cat([weights, weights[crowded]]),
        torch.cat([means, means[crowded] - 2 * gap]),
        torch.cat([covariances, covariances[crowded]]),
    )


def _populated(membership: Tensor, fewest: int, most: int | None = None) -> Tensor:
    """Drop the components that hold too few points for a covariance."""
    mass = membership.sum(0)
    size = mass.square() / membership.square().sum(0).clamp(min=1e-300)
    usable = (size >= fewest) & (mass > 1e-4)
    if not usable.any():
        return membership.sum(1, keepdim=True)
    return membership[:, (mass * usable).topk(min(int(usable.sum()), most or len(mass))).indices]


def _split(x: Tensor, membership: Tensor, mixture: Mixture, most: int) -> Tensor:
    """Halve the heaviest components across their longest axis."""
    n_heavy = int((mixture.weights > 0.4 * mixture.weights.max()).sum())
    chosen = mixture.weights.topk(min(most, n_heavy)).indices
    axes = torch.linalg.eigh(mixture.covariances[chosen]).eigenvectors[:, :, -1]
    beyond = x @ axes.T > (mixture.means[chosen] * axes).sum(1)
    halves = membership[:, chosen] * beyond
    remainder = membership.clone()
    remainder[:, chosen] -= halves
    return torch.cat([remainder, halves], dim=1)


def _maximise(x: Tensor, membership: Tensor) -> Mixture:
    mass = membership.sum(0)
    origin = x.mean(0)
    x = x - origin
    normalised = (membership / mass).T
    means = normalised @ x
    products = (normalised @ (x[:, :, None] * x[:, None, :]).flatten(1)).view(*means.shape, -1)
    covariances = products - means[:, :, None] * means[:, None, :]
    # The ridge outweighs the rounding of this difference.
    ridge = 1e-14 * products.diagonal(0, 1, 2).sum(1)[:, None, None] + 1e-24
    return Mixture.from_covariances(mass, means + origin, covariances + ridge * identity_like(x))


def safe_cholesky(covariances: Tensor) -> Tensor:
    factors, failed = torch.linalg.cholesky_ex(covariances)
    if not failed.any():
        return factors
    values, vectors = torch.linalg.eigh(covariances)
    values = values.maximum(1e-13 * values[:, -1:]).clamp(min=1e-24)
    return torch.linalg.cholesky((vectors * values[:, None]) @ vectors.mT)


@stored
@dataclass(frozen=True, eq=False)
class StoredMixture:
    """A normal mixture as plain arrays, for results that are pickled."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture) -> StoredMixture:
        return cls(*map(to_numpy, (mixture.weights, mixture.means, mixture.covariances)))

    def on(self, device: torch.device) -> Mixture:
        arrays = (self.weights, self.means, self.covariances)
        return Mixture.from_covariances(*(to_tensor(array, device) for array in arrays))
