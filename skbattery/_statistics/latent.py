"""A prior's latent space on a device: what the samplers and emulators see of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from .marginals import Marginal
from .mixture import Mixture
from .prior import JointPrior, latent_map
from .symmetry import Group, Symmetry
from .tensors import identity_like, interpolate, to_numpy, to_tensor

_TABLE_LIMIT = 7.0
_KNOTS = np.linspace(-_TABLE_LIMIT, _TABLE_LIMIT, 141)
_STEP = 1e-5
_FINE = np.linspace(-_TABLE_LIMIT, _TABLE_LIMIT, 28_001)


class LatentSpace:
    """Latent points ``z`` of shape (n, d), roughly standard normal under the prior.

    Attributes
    ----------
    map : LatentMap
        The same in arrays, with the way to physical units.
    gaussian : Mixture
        The one normal distribution that is closest to the prior.
    symmetry : Symmetry
        Relabellings that change neither prior nor output. Samplers keep to one labelling.
    block_order : callable or None
        From a block's names and columns of values, what a posterior's blocks are sorted by.
    """

    def __init__(self, prior: JointPrior, device: torch.device) -> None:
        self.prior, self.device, self.dim = prior, device, len(prior.names)
        self.map = latent_map(prior)
        self.symmetry = self._output_symmetry = Symmetry(self.dim)
        self.block_order: Callable[[list[str], dict[str, Any]], Any] | None = None
        self._table = self._own_table = self.tensor(
            np.column_stack([_own_scale_table(m) for m in self.map.marginals])
        )
        mean, covariance = self.tensor(np.zeros(self.dim)), identity_like(self._table)
        if self.map.dependences:
            draws = self.tensor(self.map.sample(8192, np.random.default_rng(0)))
            mean, covariance = draws.mean(0), draws.T.cov().view_as(covariance)
        self.gaussian = Mixture.from_covariances(self.tensor([1.0]), mean[None], covariance[None])

    @cached_property
    def precision(self) -> Tensor:
        """Of ``gaussian``."""
        return torch.cholesky_inverse(self.gaussian.factors[0])

    def tensor(self, values: np.ndarray | list[float]) -> Tensor:
        return to_tensor(values, self.device)

    def params(self, z: Tensor) -> dict[str, float]:
        """One point, (d,), as a simulator gets it."""
        return self.map.as_dict(self.map.to_physical(to_numpy(z[None]))[0])

    def reported_columns(self, z: Tensor) -> Tensor:
        """For each point, the order of its columns in which a posterior reports it."""
        if self.block_order is None or not self.symmetry.groups:
            return torch.arange(self.dim, device=z.device).repeat(len(z), 1)
        names, keys = self.prior.names, z.clone()
        params = dict(zip(names, self.map.to_physical(to_numpy(z)).T, strict=True))
        for block in (block for group in self.symmetry.groups for block in group):
            keys[:, block[0]] = self.tensor(self.block_order([names[j] for j in block], params))
        return self.symmetry.folding(keys)

    def reported(self, z: Tensor) -> Tensor:
        """Points, (..., d), with their exchangeable blocks in the order that users see."""
        if not self.symmetry.groups:
            return z
        flat = self.symmetry.fold(z.flatten(0, -2))
        return flat.gather(1, self.reported_columns(flat)).view(z.shape)

    def log_prior(self, z: Tensor) -> Tensor:
        if self.map.dependences:
            return self.tensor(self.map.log_density(to_numpy(z)))
        return -0.5 * (z.square().sum(1) + self.dim * math.log(2 * math.pi))

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self.tensor(self.map.sample(n, rng))

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        """Space-filling draws from the prior."""
        return self.tensor(self.map.design(n, rng))

    def inputs(self, z: Tensor) -> Tensor:
        """Emulator inputs: each parameter in its prior's own scale, with a spread near one."""
        folded = self.symmetry.fold(z)
        return self._output_symmetry.fold(interpolate(self._table, folded, _TABLE_LIMIT))

    def linearised_inputs(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs, and the slope of each by each latent variable: (n, d latent, d inputs)."""
        first = self.symmetry.folding(z)
        folded = z.gather(1, first)
        values, ahead = interpolate(
            self._table, torch.cat([folded, folded + _STEP]), _TABLE_LIMIT
        ).chunk(2)
        slopes = (ahead - values) / _STEP
        second = self._output_symmetry.folding(values)
        chain = z.new_zeros((len(z), self.dim, self.dim))
        chain.scatter_(1, first.gather(1, second)[:, None], slopes.gather(1, second)[:, None])
        return values.gather(1, second), chain

    def bend(self, z: Tensor) -> Tensor:
        """The second derivative of each parameter's own scale by ``z``, over the first."""
        return interpolate(self._bends, z, _TABLE_LIMIT)

    @cached_property
    def _bends(self) -> Tensor:
        with np.errstate(all="ignore"):
            slopes = np.diff([_own_scale_values(marginal) for marginal in self.map.marginals])
            bends = np.nan_to_num(np.diff(np.log(slopes)) / (_KNOTS[1] - _KNOTS[0]))
        return self.tensor(
            np.pad(bends.clip(-_TABLE_LIMIT, _TABLE_LIMIT), [(0, 0), (1, 1)], "edge").T
        )

    def mirror_images(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Other points that should give the same output, and the row of ``z`` that each mirrors.

        Under unequal priors, a relabelled point may lie outside the prior, and is then left out.
        """
        orders = [*self.symmetry.permutations[1:], *self._output_symmetry.permutations[1:]]
        theta = self.map.to_physical(to_numpy(z))[
            :, np.array(orders, dtype=int).reshape(-1, self.dim)
        ]
        images = self.tensor(self.map.to_latent(theta.reshape(-1, self.dim)))
        inside = (images.abs() < _TABLE_LIMIT).all(1).nonzero()[:, 0]
        return images[inside], inside // max(len(orders), 1)

    @property
    def shares_inputs(self) -> bool:
        return bool(self._output_symmetry.groups)

    def share_inputs(self, groups: Sequence[Group]) -> None:
        """Give the same input to relabellings that keep the output but change the prior."""
        self._output_symmetry = Symmetry(self.dim, tuple(groups))
        marginals, self._table = self.map.marginals, self._own_table.clone()
        for columns in (columns for group in groups for columns in zip(*group, strict=True)):
            values = np.column_stack([_own_scale_values(marginals[j]) for j in columns])
            middle = values[np.abs(_KNOTS) <= 1.7]
            common = CubicSpline(_KNOTS, (values - middle.mean()) / middle.std())
            self._table[:, columns] = self.tensor(common(_FINE))


def _own_scale_values(marginal: Marginal) -> np.ndarray:
    return marginal.own_scale(marginal.to_physical(_KNOTS))


def _own_scale_table(marginal: Marginal) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = _own_scale_values(marginal)
        below, centre, above = np.interp([-1, 0, 1], _KNOTS, values)
        values = (values - centre) * 2 / (above - below)
    # With heavy tails, a few far draws would set the length scale for all the others.
    if not np.isfinite(values).all() or np.abs(values[np.abs(_KNOTS) <= 3]).max() > 8:
        return _FINE
    return CubicSpline(_KNOTS, values)(_FINE)
