"""Mixtures of Student distributions, one for each curve, to draw latent points from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ..._statistics.latent import LatentSpace
from ..._statistics.mixture import log_falloff, log_normaliser
from ..._statistics.tensors import choose, to_tensor
from .target import stretch

_DEGREES = 8
_KNOTS = np.linspace(-5, 5, 2001)


class OwnScale:
    """A piecewise linear bijection from latent points to nearly the prior's own scale.

    The latent space of a bounded prior bends every straight ridge, most of all near the bounds.
    Points beyond the bounds map to latent ones that the prior all but excludes.
    """

    def __init__(self, space: LatentSpace) -> None:
        latent = space.tensor(np.tile(_KNOTS[:, None], space.dim))
        steps = space.inputs(latent).diff(dim=0).clamp(min=1e-9)
        own = torch.cat([torch.zeros_like(steps[:1]), steps.cumsum(0)])
        self.space = space
        self._latent, self._own = latent.T.contiguous(), own.T.contiguous()

    def from_latent(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and the slope of each coordinate."""
        return _piecewise(z, self._latent, self._own)

    def to_latent(self, x: Tensor) -> Tensor:
        return _piecewise(x, self._own, self._latent)[0]


def _piecewise(points: Tensor, knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    columns = points.flatten(0, -2).T.contiguous()
    index = torch.searchsorted(knots, columns).sub_(1).clamp_(0, knots.shape[1] - 2)
    slopes = (values.diff() / knots.diff()).gather(1, index)
    mapped = values.gather(1, index) + slopes * (columns - knots.gather(1, index))
    return mapped.T.reshape(points.shape), slopes.T.reshape(points.shape)


@dataclass(frozen=True, eq=False)
class Proposal:
    """Each component is straight either in the latent space or in the prior's ``own`` scale.

    The first suits parameters that the curve leaves open, the second thin ridges.
    """

    scale: OwnScale
    own: Tensor  # (n_components,), bool
    means: Tensor  # (n_curves, n_components, d)
    roots: Tensor  # (n_curves, n_components, d, d), Cholesky factors of the precisions
    weights: Tensor  # (n_curves, n_components)

    @classmethod
    def around(
        cls, scale: OwnScale, own: Tensor, z: Tensor, precisions: Tensor, weights: Tensor
    ) -> Proposal:
        """From means and precisions in the latent space."""
        # The slope of one linear piece would turn a thin ridge off its course.
        x, slopes = scale.from_latent(z)[0], stretch(scale.space, z).clamp(min=1e-7)
        roots = torch.linalg.cholesky(precisions) / slopes.where(own[:, None], 1.0)[..., None]
        return cls(scale, own, x.where(own[:, None], z), roots, weights)

    def __getitem__(self, index: Any) -> Proposal:
        return replace(
            self, means=self.means[index], roots=self.roots[index], weights=self.weights[index]
        )

    def joined(self, other: Proposal, share: float) -> Proposal:
        return Proposal(
            self.scale,
            torch.cat([self.own, other.own]),
            torch.cat([self.means, other.means], 1),
            torch.cat([self.roots, other.roots], 1),
            torch.cat([(1 - share) * self.weights, share * other.weights], 1),
        )

    def place(self, picks: Tensor, standard: Tensor) -> Tensor:
        """Turn uniform numbers, (n,), and standard points, (n, d), into latent draws."""
        chosen = choose(self.weights, picks)
        rows = torch.arange(len(chosen), device=chosen.device)[:, None]
        eye = torch.diag_embed(torch.ones_like(self.means))
        inverses = torch.linalg.solve_triangular(self.roots, eye, upper=False)
        points = self.means[rows, chosen] + (standard[..., None] * inverses[rows, chosen]).sum(2)
        return self.scale.to_latent(points).where(self.own[chosen][..., None], points)

    def densities(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Components' densities, (n_curves, n, n_components), and the log of their unit.

        Each is the mean over all labellings of a point, which the posterior cannot tell apart.
        """
        symmetry, n_curves = self.scale.space.symmetry, len(z)
        if symmetry.groups:
            z = symmetry.images(z.flatten(0, 1)).view(n_curves, -1, z.shape[2])
        d, (x, slopes) = z.shape[2], self.scale.from_latent(z)
        logs = z.new_empty(*z.shape[:2], len(self.own))
        for part, points, log_slope in (
            (~self.own, z, 0.0),
            (self.own, x, slopes.prod(2, True).log()),
        ):
            logs[..., part] = _log_student(points, self.means[:, part], self.roots[:, part]).add_(
                log_slope
            )
        logs = logs.view(n_curves, -1, symmetry.order, len(self.own))
        top = logs.amax((2, 3), True)
        densities = logs.sub_(top).clamp_(min=-600).exp_()
        densities = densities.mean(2) if symmetry.groups else densities[:, :, 0]
        return densities, top[..., 0, 0] + log_normaliser(d, _DEGREES)

    def log_density(self, z: Tensor) -> Tensor:
        densities, unit = self.densities(z)
        return (densities @ self.weights[..., None])[..., 0].log() + unit


def _log_student(points: Tensor, means: Tensor, roots: Tensor) -> Tensor:
    """Up to a constant, of shape (n_curves, n, n_components)."""
    origin = means[:, :1]
    shifts = ((means - origin)[..., None] * roots).sum(2)
    white = torch.baddbmm(
        -shifts.mT.flatten(1)[:, None], points - origin, roots.permute(0, 2, 3, 1).flatten(2)
    )
    squares = white.square_().view(*points.shape, -1).sum(2)
    logs = log_falloff(squares, points.shape[2], _DEGREES)
    return logs.add_(roots.diagonal(0, 2, 3).log().sum(2)[:, None])


def standard_draws(uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    uniform = uniform.clip(1e-12, 1 - 1e-12)
    radius = np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform[:, -1:]))
    return uniform[:, 0], special.ndtri(uniform[:, 1:-1]) * radius


def even_points(n: int, dim: int) -> np.ndarray:
    """The same low-discrepancy points of the unit cube, (n, dim), on every call."""
    return stats.qmc.Sobol(dim, seed=n).random_base2((n - 1).bit_length())[:n]


@lru_cache(maxsize=32)
def _even_standard(n: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    return standard_draws(even_points(n, dim + 2))


def quasi_random(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    picks, points = _even_standard(n, like.shape[-1])
    return to_tensor(picks, like.device), to_tensor(points, like.device)
