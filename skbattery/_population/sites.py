"""Normal likelihoods of a cell's latent parameters, and their integrals over a population."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._statistics.mixture import Mixture
from .._statistics.tensors import identity_like

# A posterior that keeps this share of the prior's variance has learnt nothing but sampling noise,
# which many cells would add up.
_UNINFORMED = 0.95
# A precision this far above the prior's counts half as measured. A far lower one may only describe
# the edge of a plateau, which a smaller error would not narrow.
_MEASURED = 20.0


@dataclass(frozen=True, eq=False)
class Sites:
    """Functions ``exp(constant + shift @ z - z @ precision @ z / 2)``, with any leading axes."""

    precision: Tensor
    shift: Tensor
    constant: Tensor

    @classmethod
    def of_posterior(cls, mixture: Mixture) -> Sites:
        """Each weighted component over the standard normal prior."""
        variances, axes = torch.linalg.eigh(mixture.covariances)
        variances = variances.clamp(min=1e-18).where(variances < _UNINFORMED, 1.0)
        means = (mixture.means[:, None] @ axes)[:, 0]
        return cls(
            (axes * (1 / variances - 1)[:, None]) @ axes.mT,
            (axes @ (means / variances)[..., None])[..., 0],
            mixture.weights.log() - (variances.log() + means.square() / variances).sum(1) / 2,
        )

    def __getitem__(self, index: Any) -> Sites:
        return Sites(self.precision[index], self.shift[index], self.constant[index])

    def __mul__(self, other: Sites) -> Sites:
        return Sites(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def product(self, axis: int) -> Sites:
        """Over one of the leading axes, counted from the first."""
        return Sites(*(part.sum(axis) for part in vars(self).values()))

    def log_at(self, z: Tensor) -> Tensor:
        return self.constant + ((self.shift - (self.precision @ z[..., None])[..., 0] / 2) * z).sum(
            -1
        )

    def averaged(self, root: Tensor) -> Sites:
        """Their means over ``z + root @ e`` for standard normal ``e``, as functions of ``z``."""
        factor, pulled = self._factorised(root)
        both = torch.cat(
            [pulled, root.mT @ self.shift[..., None].expand(*pulled.shape[:-1], 1)], -1
        )
        both = torch.linalg.solve_triangular(factor, both, upper=False)
        products = both.mT @ both
        return Sites(
            self.precision - products[..., :-1, :-1],
            self.shift - products[..., :-1, -1],
            self.constant + products[..., -1, -1] / 2 - factor.diagonal(0, -2, -1).log().sum(-1),
        )

    def posterior(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and a root of the covariance of ``z``, under the prior with these two."""
        factor, _ = self._factorised(root)
        spread = torch.linalg.solve_triangular(factor, root.mT.expand_as(factor), upper=False).mT
        pull = self.shift[..., None] - self.precision @ mean[..., None]
        return mean + (spread @ (spread.mT @ pull))[..., 0], spread

    def _factorised(self, root: Tensor) -> tuple[Tensor, Tensor]:
        pulled = root.mT @ self.precision
        inner = pulled @ root
        return torch.linalg.cholesky_ex(inner + identity_like(inner)).L, pulled

    def sharpening(self, shared: float) -> tuple[Sites, Tensor]:
        """The factors that take this share of the error's variance away, and that covariance."""
        precisions, axes = torch.linalg.eigh(self.precision)
        precisions = precisions.clamp(min=0)
        shifts = (self.shift[..., None, :] @ axes)[..., 0, :]
        # The precision rises by the share ``rise * precisions``, and its peak stays in place.
        rise = shared / (1 - shared) * precisions / (precisions.square() + _MEASURED**2)
        factors = Sites(
            (axes * (rise * precisions.square())[..., None, :]) @ axes.mT,
            (axes @ (rise * precisions * shifts)[..., None])[..., 0],
            ((rise * precisions).log1p() - rise * shifts.square()).sum(-1) / 2,
        )
        return factors, (axes * (rise / (1 + rise * precisions))[..., None, :]) @ axes.mT
