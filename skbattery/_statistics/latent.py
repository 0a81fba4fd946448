"""A prior's latent space on a device: what the samplers and emulators see of it."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from .marginals import Marginal
from .mixture import Mixture
from .prior import JointPrior
from .symmetry import Symmetry
from .tensors import identity_like, interpolate, to_numpy, to_tensor

_TABLE_LIMIT = 7.0


class LatentSpace:
    """Latent points ``z`` of shape (n, d), roughly standard normal under the prior.

    Attributes
    ----------
    gaussian : Mixture
        The one normal distribution that is closest to the prior.
    symmetry : Symmetry
        Relabellings that change neither prior nor output. Samplers keep to one labelling.
    """

    def __init__(self, prior: JointPrior, device: torch.device) -> None:
        self.prior, self.device, self.dim = prior, device, len(prior.names)
        self.symmetry = Symmetry(self.dim)
        self._table = self.tensor(np.column_stack([_own_scale_table(m) for m in prior._marginals]))
        mean, covariance = self.tensor(np.zeros(self.dim)), identity_like(self._table)
        if prior._dependences:
            draws = self.sample(8192, np.random.default_rng(0))
            mean, covariance = draws.mean(0), draws.T.cov().view_as(covariance)
        self.gaussian = Mixture.from_covariances(self.tensor([1.0]), mean[None], covariance[None])

    def tensor(self, values: np.ndarray | list[float]) -> Tensor:
        return to_tensor(values, self.device)

    def log_prior(self, z: Tensor) -> Tensor:
        if self.prior._dependences:
            return self.tensor(self.prior._log_density(to_numpy(z)))
        return -0.5 * (z.square().sum(1) + self.dim * math.log(2 * math.pi))

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self.tensor(self.prior._sample_latent(n, rng))

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        """Space-filling draws from the prior."""
        return self.tensor(self.prior._design_latent(n, rng))

    def inputs(self, z: Tensor) -> Tensor:
        """Emulator inputs: each parameter in its prior's own scale, with a spread near one."""
        return interpolate(self._table, self.symmetry.fold(z), _TABLE_LIMIT)


def _own_scale_table(marginal: Marginal) -> np.ndarray:
    knots, fine = (np.linspace(-_TABLE_LIMIT, _TABLE_LIMIT, n) for n in (141, 28_001))
    with np.errstate(all="ignore"):
        values = marginal.own_scale(marginal.to_physical(knots))
        below, centre, above = np.interp([-1, 0, 1], knots, values)
        values = (values - centre) * 2 / (above - below)
    # With heavy tails, a few far draws would set the length scale for all the others.
    if not np.isfinite(values).all() or np.abs(values[np.abs(knots) <= 3]).max() > 8:
        return fine
    return CubicSpline(knots, values)(fine)
