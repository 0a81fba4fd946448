"""The posteriors of several curves under one emulator."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from ..._core.emulators.feasibility import Feasibility
from ..._core.least_squares import Linearised, gauss_newton
from ..._statistics.latent import LatentSpace
from ..._statistics.mixture import log_sum
from ..._statistics.tensors import identity_like
from ..emulator import Predictor


def stretch(space: LatentSpace, z: Tensor) -> Tensor:
    """The derivative of each emulator input by its latent variable."""
    flat = z.flatten(0, -2)
    slopes = (space.inputs(flat + 1e-2) - space.inputs(flat - 1e-2)) / 2e-2
    return slopes.scatter(1, space.symmetry.folding(flat), slopes).view(z.shape)


@dataclass(frozen=True, eq=False)
class Forward:
    """From latent points, (n_curves, n_points, d), to the components of a curve."""

    space: LatentSpace
    predictor: Predictor
    feasibility: Feasibility | None

    def inputs(self, z: Tensor) -> Tensor:
        return self.space.inputs(z.flatten(0, 1)).view(z.shape)

    def mean(self, z: Tensor, without: Tensor | None = None) -> Tensor:
        return self.predictor.mean(self.inputs(z), without)

    def linearised(self, z: Tensor, without: Tensor | None) -> tuple[Tensor, Tensor]:
        """The mean, and its slopes of shape (n_curves, n_points, d, r)."""
        inputs, chain = self.space.linearised_inputs(z.flatten(0, 1))
        mean, slopes = self.predictor.linearised(inputs.view(z.shape), without)
        return mean, chain.view(*z.shape, -1) @ slopes

    def log_prior(self, z: Tensor) -> Tensor:
        flat = z.flatten(0, -2)
        value = self.space.log_prior(flat)
        if self.feasibility is not None:
            value = value + self.feasibility.log_probability(self.space.inputs(flat))
        return value.view(z.shape[:-1])


@dataclass(frozen=True, eq=False)
class Targets:
    """One normal likelihood per curve, in coordinates where all errors are independent.

    A coordinate has the variance ``level**2 + errors``: measurement noise and emulator error. The
    last one of each part stands for all residuals that no component moves, and so has a
    ``multiplicity``. An unknown level is summed over a grid. Points ``z`` have the shape
    (n_curves, n_points, d).
    """

    forward: Forward
    without: Tensor | None  # (n_curves,), a training run that the emulator must not use
    maps: Tensor  # (n_curves, r, n_parts * k), from the emulator's outputs to the coordinates
    values: Tensor  # (n_curves, n_parts, k)
    errors: Tensor  # (n_curves, n_parts, k)
    multiplicity: Tensor  # (n_curves, n_parts, k)
    counts: Tensor  # (n_curves, n_parts)
    constant: Tensor  # (n_curves,)
    level: Tensor  # (n_curves, n_parts), the likeliest
    log_levels: Tensor  # (n_curves, n_parts, n_levels)
    log_masses: Tensor  # (n_curves, n_parts, n_levels), of their prior

    def __getitem__(self, index: Any) -> Targets:
        own = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        return replace(self, **{name: v[index] for name, v in own.items() if v is not None})

    def __len__(self) -> int:
        return len(self.values)

    def residuals(self, outputs: Tensor) -> Tensor:
        """Of emulated outputs, as (n_curves, n_points, n_parts, k)."""
        return (outputs @ self.maps).unflatten(2, self.values.shape[1:]) - self.values[:, None]

    def _weights(self) -> Tensor:
        return (self.level[..., None] ** 2 + self.errors).rsqrt()[:, None]

    def misfit(self, outputs: Tensor) -> Tensor:
        """Each part's χ² at the likeliest level, (n_curves, n_points, n_parts)."""
        return (self.residuals(outputs) * self._weights()).square().sum(3)

    def by_level(self, squares: Tensor, errors: Tensor, log_levels: Tensor) -> Tensor:
        """Log-likelihoods, (n_curves, n_parts, n_points, n_levels), from squared residuals."""
        noise = (2 * log_levels).exp()[:, :, None]
        volume = self.multiplicity[:, :, None] @ (errors[..., None] / noise).log1p_()
        volume += 2 * (self.counts[..., None] * log_levels)[:, :, None]
        return -0.5 * (squares.transpose(1, 2) @ (noise + errors[..., None]).reciprocal_() + volume)

    def log_joint(self, z: Tensor) -> Tensor:
        """Log of prior times likelihood, of shape (n_curves, n_points)."""
        squares = self.residuals(self.forward.mean(z, self.without)).square_()
        terms = self.by_level(squares, self.errors, self.log_levels) + self.log_masses[:, :, None]
        return log_sum(terms).sum(1) + self.constant[:, None] + self.forward.log_prior(z)

    def whitened(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Residuals, (..., n_parts * k), and their slopes, (..., d, n_parts * k)."""
        weights = self._weights().flatten(2)
        mean, slopes = self.forward.linearised(z, self.without)
        slopes = (slopes.flatten(1, 2) @ self.maps * weights).view(*z.shape, -1)
        return self.residuals(mean).flatten(2) * weights, slopes

    def softened(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        """Each part's χ², (..., n_parts), once an unknown level has risen to meet it.

        Also returns the factor by which its variance rises.
        """
        is_unknown = self.log_levels[..., -1] > self.log_levels[..., 0]
        rise = (squares / self.counts[:, None].clamp(min=1) * is_unknown[:, None]).clamp(min=1)
        return squares / rise * (1 + rise.log()), rise

    def linearise(self, z: Tensor) -> Linearised:
        """Of the softened χ², with the prior's penalty."""
        residuals, slopes = self.whitened(z)
        squares = residuals.unflatten(2, self.values.shape[1:]).square().sum(3)
        softened, rise = self.softened(squares)
        weights = rise.rsqrt().repeat_interleave(self.values.shape[2], 2)
        cost, gradient, information = gauss_newton(
            self.forward.space, z, residuals * weights, slopes * weights[:, :, None]
        )
        cost += (softened - squares / rise).sum(2)
        # Rounding must not make a sum of very unequal curvatures indefinite.
        return cost, gradient, information * (1 + 1e-12 * identity_like(information))
