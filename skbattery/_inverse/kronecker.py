"""A multi-output Gaussian process with Kronecker structure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.gp import SharedKernelGP, leave_one_out
from .._core.kernels.matern import distance_blocks, matern
from .._core.kernels.wrapped import Stationary
from .._statistics.tensors import to_numpy, to_tensor
from .._stored import stored
from .emulator import some_rows

_ORDER, _MAX_TUNING_POINTS = 2, 512
_RATIOS = np.logspace(-11, 4, 61)


@stored
@dataclass(frozen=True, eq=False)
class KroneckerGP:
    r"""Outputs with covariance :math:`K \otimes B + I \otimes \Sigma`, for a Matérn :math:`K`.

    One matrix :math:`M` diagonalises both task matrices, :math:`B = M^T a M` and
    :math:`\Sigma = M^T a r M`. The outputs are then mixed from independent components, which
    share the eigenvectors of :math:`K` and differ in amplitude :math:`a` and noise ratio :math:`r`.

    The fields are arrays when stored, and tensors after :meth:`on`.
    """

    order: int
    lengths: Any  # (d,)
    inputs: Any  # (n, d)
    centre: Any  # (k,)
    mixing: Any  # (k, k)
    amplitudes: Any  # (k,)
    ratios: Any  # (k,)
    eigenvalues: Any  # (n,)
    eigenvectors: Any  # (n, n)
    coefficients: Any  # (n, k), of the kernel functions in the mean

    def _converted(self, convert: Any) -> KroneckerGP:
        return replace(self, **{f.name: convert(getattr(self, f.name)) for f in fields(self)[1:]})

    def on(self, device: torch.device) -> KroneckerGP:
        return self._converted(lambda values: to_tensor(values, device))

    def stored(self) -> KroneckerGP:
        return self._converted(to_numpy)

    def _distances(self, x: Tensor) -> Iterator[Tensor]:
        return distance_blocks(x, self.inputs, self.lengths, self.order)

    def mean(self, x: Tensor) -> Tensor:
        """Posterior mean, of shape (m, k)."""
        blocks = [matern(s, self.order) @ self.coefficients for s in self._distances(x)]
        return torch.cat(blocks) + self.centre

    def variances(self, x: Tensor) -> Tensor:
        """Each component's variance without its noise, of shape (m, k)."""
        inverse = 1 / (self.eigenvalues[:, None] + self.ratios)
        cross = torch.cat([matern(s, self.order) for s in self._distances(x)])
        return (1 - (cross @ self.eigenvectors).square_() @ inverse).clamp_(min=0) * self.amplitudes

    @property
    def noises(self) -> Tensor:
        return self.amplitudes * self.ratios

    def mixed(self, variances: Tensor) -> Tensor:
        """The outputs' covariance, (..., k, k), for these variances of the components."""
        return (self.mixing.T * variances[..., None, :]) @ self.mixing

    def held_out(self) -> tuple[Tensor, Tensor]:
        """The training outputs' leave-one-out errors and their variances, each (n, k)."""
        precisions = self.eigenvectors.square() @ (1 / (self.eigenvalues[:, None] + self.ratios))
        alpha = torch.linalg.solve(self.mixing, self.coefficients, left=False)
        errors, variances = leave_one_out(alpha, precisions)
        return errors @ self.mixing, (variances * self.amplitudes) @ self.mixing.square()


class KroneckerTrainer:
    """Fits a :class:`KroneckerGP` to growing data, each time from the last length scales.

    They maximise the marginal likelihood of ``shared``, whose noise is proportional to the signal.
    Both task matrices are then set free.
    """

    shared: SharedKernelGP

    def __init__(self) -> None:
        self._dim = self._n_tuned = 0

    def _tune(self, x: Tensor, y: Tensor) -> None:
        if x.shape[1] != self._dim:
            self._dim = x.shape[1]
            self.shared = SharedKernelGP(Stationary(self._dim, x.device, _ORDER))
        some = some_rows(len(x), _MAX_TUNING_POINTS)
        # Started without noise, a kernel can settle on interpolating it with short length scales.
        noisy = SharedKernelGP(Stationary(self._dim, x.device, _ORDER), nugget=1e-2)
        self.shared = max([self.shared, noisy], key=lambda gp: gp.tune(x[some], y[some]))

    def fit(self, x: Tensor, y: Tensor, final: bool) -> KroneckerGP:
        if final or len(x) > 1.6 * self._n_tuned or x.shape[1] != self._dim:
            self._tune(x, y)
            self._n_tuned = len(x)
        assert isinstance(kernel := self.shared.kernel, Stationary)
        return condition(x, y, kernel.lengths, _ORDER)


def condition(x: Tensor, y: Tensor, lengths: Tensor, order: int) -> KroneckerGP:
    """Learn the task matrices for this kernel, from ``x``, (n, d), and ``y``, (n, k)."""
    gram = torch.cat([matern(s, order) for s in distance_blocks(x, x, lengths, order)])
    eigenvalues, vectors = torch.linalg.eigh(gram)
    eigenvalues, centre = eigenvalues.clamp(min=0), y.mean(0)
    centred = y - centre

    def solve(components: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rotated = vectors.T @ components
        ratios = _likeliest_ratios(eigenvalues, rotated)
        inverse = 1 / (eigenvalues[:, None] + ratios)
        return ratios, vectors @ (rotated * inverse), vectors.square() @ inverse

    padded = torch.cat([centred, centred.new_zeros(max(y.shape[1] - len(y), 0), y.shape[1])])
    _, spreads, axes = torch.linalg.svd(padded, full_matrices=False)
    spreads = spreads.clamp(min=1e-9 * float(spreads[0]) + 1e-100)
    white, mixing = centred @ axes.T / spreads, spreads[:, None] * axes
    ratios, alpha, precisions = solve(white)
    # Turn the components until their leave-one-out errors are uncorrelated too.
    errors, variances = leave_one_out(alpha, precisions)
    errors /= (variances * precisions.mean(0)).sqrt()
    rotation = torch.linalg.eigh(errors.T @ errors).eigenvectors
    mixing, (ratios, alpha, precisions) = rotation.T @ mixing, solve(white @ rotation)
    errors, variances = leave_one_out(alpha, precisions)
    amplitudes = (errors.square() / variances).mean(0).clamp(min=1e-30)
    return KroneckerGP(
        order, lengths, x, centre, mixing, amplitudes, ratios, eigenvalues, vectors, alpha @ mixing
    )


def _likeliest_ratios(eigenvalues: Tensor, rotated: Tensor) -> Tensor:
    """Each column's ratio of noise to amplitude, with the amplitude profiled out."""
    ratios = to_tensor(_RATIOS, rotated.device)
    spectrum = eigenvalues + ratios[:, None]
    misfit = spectrum.reciprocal() @ rotated.square() + 1e-300
    return ratios[(misfit.log() + spectrum.log().mean(1, True)).argmin(0)]
