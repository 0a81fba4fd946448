"""A multi-output Gaussian process with Kronecker structure."""

from __future__ import annotations

import math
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

_MAX_TUNING_POINTS = 512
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
    surprise: Any  # (n,), squared leave-one-out errors in units of their predicted variance
    trend: Any  # (n, 1), the coefficients of a smooth fit to the log of the squared errors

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

    def mean_and_trend(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and at no further cost the log size of its error, up to a constant: (m,)."""
        both = torch.cat([self.coefficients, self.trend], 1)
        values = torch.cat([matern(s, self.order) @ both for s in self._distances(x)])
        return values[:, :-1] + self.centre, values[:, -1]

    def slope(self, x: Tensor) -> Tensor:
        """Derivative of the mean, of shape (m, d, k)."""
        # In the scaled distance s, the derivative of order p is -s / (2p - 1) times order p - 1.
        padded = torch.cat([torch.ones_like(self.inputs[:, :1]), self.inputs], 1)
        products = (padded[:, :, None] * self.coefficients[:, None]).flatten(1)
        sums = torch.cat([matern(s, self.order - 1) @ products for s in self._distances(x)])
        sums = sums.view(len(x), padded.shape[1], -1)
        factor = (2 * self.order + 1) / (2 * self.order - 1) / self.lengths[:, None] ** 2
        return factor * (sums[:, 1:] - x[:, :, None] * sums[:, :1])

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

    def local_scale(self, x: Tensor, n_neighbours: int = 12) -> Tensor:
        """The factor by which the variance was too small at training points near each of ``x``."""
        distances = torch.cat(list(self._distances(x)))
        nearest = distances.topk(min(n_neighbours, len(self.inputs)), largest=False).indices
        return (self.surprise[nearest].sum(1) + 1) / (nearest.shape[1] + 1)


class KroneckerTrainer:
    """Fits a :class:`KroneckerGP` to growing data, each time from the last length scales.

    Length scales and order maximise the marginal likelihood of a ``SharedKernelGP``, whose noise
    is proportional to the signal. Both task matrices are then set free.
    """

    def __init__(self, orders: tuple[int, ...], robust: bool) -> None:
        self._orders, self._robust, self._n_tuned = orders, robust, 0
        self._models: dict[int, SharedKernelGP] = {}
        self._dim, self._order = 0, orders[0]

    @property
    def shared(self) -> SharedKernelGP:
        return self._models[self._order]

    def _tune(self, x: Tensor, y: Tensor) -> None:
        if x.shape[1] != self._dim:
            self._dim = x.shape[1]
            self._models = {
                p: SharedKernelGP(Stationary(self._dim, x.device, p)) for p in self._orders
            }
        step = math.ceil(len(x) / _MAX_TUNING_POINTS)
        x, y = x[::step], y[::step]
        merits = {p: model.tune(x, y) for p, model in self._models.items()}
        self._order = max(merits, key=merits.__getitem__)
        # Started without noise, a kernel can settle on interpolating it with short length scales.
        noisy = SharedKernelGP(Stationary(self._dim, x.device, self._order), nugget=1e-2)
        if noisy.tune(x, y) > merits[self._order]:
            self._models[self._order] = noisy

    def fit(self, x: Tensor, y: Tensor, final: bool) -> KroneckerGP:
        if final or len(x) > 1.6 * self._n_tuned or x.shape[1] != self._dim:
            self._tune(x, y)
            self._n_tuned = len(x)
        assert isinstance(kernel := self.shared.kernel, Stationary)
        return condition(x, y, kernel.lengths, self._order, self._robust)


def condition(x: Tensor, y: Tensor, lengths: Tensor, order: int, robust: bool) -> KroneckerGP:
    """Learn the task matrices for this kernel, and take ``x``, (n, d), and ``y``, (n, k), as data.

    The marginal likelihood takes a few sharp bends for noise everywhere. With ``robust``, the
    typical leave-one-out error sets the noise instead, and the components are the principal ones.
    """
    gram = torch.cat([matern(s, order) for s in distance_blocks(x, x, lengths, order)])
    eigenvalues, vectors = torch.linalg.eigh(gram)
    eigenvalues, centre = eigenvalues.clamp(min=0), y.mean(0)
    centred = y - centre

    def solve(components: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rotated = vectors.T @ components
        ratios = (
            _best_predicting_ratios(eigenvalues, vectors, rotated)
            if robust
            else _likeliest_ratios(eigenvalues, rotated)
        )
        inverse = 1 / (eigenvalues[:, None] + ratios)
        return ratios, vectors @ (rotated * inverse), vectors.square() @ inverse

    padded = torch.cat([centred, centred.new_zeros(max(y.shape[1] - len(y), 0), y.shape[1])])
    _, spreads, axes = torch.linalg.svd(padded, full_matrices=False)
    spreads = spreads.clamp(min=1e-9 * float(spreads[0]) + 1e-100)
    white, mixing = centred @ axes.T / spreads, spreads[:, None] * axes
    ratios, alpha, precisions = solve(white)
    if not robust:
        # Turn the components until their leave-one-out errors are uncorrelated too.
        errors, variances = leave_one_out(alpha, precisions)
        errors /= (variances * precisions.mean(0)).sqrt()
        rotation = torch.linalg.eigh(errors.T @ errors).eigenvectors
        mixing, (ratios, alpha, precisions) = rotation.T @ mixing, solve(white @ rotation)
    errors, variances = leave_one_out(alpha, precisions)
    squares = errors.square() / variances
    amplitudes = squares.mean(0).clamp(min=1e-30)
    # Components count by their share of the outputs' error.
    shares = amplitudes * variances.mean(0) * mixing.square().sum(1) + 1e-300
    surprise = (squares / amplitudes) @ (shares / shares.sum())
    sizes = ((errors @ mixing).square().sum(1, True) + 1e-200).log()
    rotated = vectors.T @ (sizes - sizes.mean())
    trend = vectors @ (rotated / (eigenvalues[:, None] + _likeliest_ratios(eigenvalues, rotated)))
    return KroneckerGP(
        *(order, lengths, x, centre, mixing, amplitudes, ratios),
        *(eigenvalues, vectors, alpha @ mixing, surprise, trend),
    )


def _likeliest_ratios(eigenvalues: Tensor, rotated: Tensor) -> Tensor:
    """Each column's ratio of noise to amplitude, with the amplitude profiled out."""
    ratios = to_tensor(_RATIOS, rotated.device)
    spectrum = eigenvalues + ratios[:, None]
    misfit = spectrum.reciprocal() @ rotated.square() + 1e-300
    return ratios[(misfit.log() + spectrum.log().mean(1, True)).argmin(0)]


def _best_predicting_ratios(eigenvalues: Tensor, vectors: Tensor, rotated: Tensor) -> Tensor:
    """Each column's ratio with the least geometric mean of the leave-one-out errors."""
    ratios = to_tensor(_RATIOS[::2], rotated.device)
    inverses = 1 / (eigenvalues + ratios[:, None])
    sizes = []
    for inverse, precisions in zip(inverses, inverses @ vectors.square().T, strict=True):
        errors = leave_one_out(vectors @ (rotated * inverse[:, None]), precisions[:, None])[0]
        sizes.append(errors.abs_().clamp_(min=1e-300).log_().sum(0))
    return ratios[torch.stack(sizes).argmin(0)]
