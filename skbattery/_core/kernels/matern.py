"""The stationary kernel: Rasmussen and Williams (2006), equation 4.16."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .library import gpytorch

# Kernel values per block, so that it stays in the processor's cache.
_BLOCK_ENTRIES = 50_000
# Rounding can make a square negative, and far beyond the top the exponential underflows, slowly.
_SQUARES_RANGE = (1e-30, 1e4)


class Matern(gpytorch.kernels.Kernel):
    r"""ARD Matérn kernel of order :math:`\nu = p + 1/2`, with :math:`s = \sqrt{2\nu}\,r`:

    .. math:: k = e^{-s} \frac{p!}{(2p)!} \sum_{i=0}^{p} \frac{(2p - i)!}{i!\,(p - i)!} (2s)^i

    gpytorch's own stops at 5/2, and makes several copies of the matrix where none is needed.
    Inputs have shapes (n, d) and (m, d); the result has shape (n, m).
    """

    has_lengthscale = True

    def __init__(self, dim: int, p: int = 2) -> None:
        logarithmic = gpytorch.constraints.Positive(torch.exp, torch.log)
        super().__init__(ard_num_dims=dim, lengthscale_constraint=logarithmic)
        self.p = p

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = _scaled(x1, x2, self.raw_lengthscale.exp(), self.p)
        squares = (a - b).square().sum(1) if diag else torch.mm(*distance_factors(a, b))
        return _Profile.apply(squares, self.p)


def distance_blocks(x1: Tensor, x2: Tensor, lengths: Tensor, p: int) -> Iterator[Tensor]:
    """The scaled distances ``s``, a few rows of ``x1`` at a time, for :func:`matern`."""
    left, right = distance_factors(*_scaled(x1, x2, lengths, p))
    right = right.contiguous()
    for block in left.split(max(32, _BLOCK_ENTRIES // len(x2))):
        yield (block @ right).clamp_(*_SQUARES_RANGE).sqrt_()


def matern(s: Tensor, p: int) -> Tensor:
    """The values of :class:`Matern` at scaled distances, which it overwrites."""
    return _horner(s, _polynomial(p)).mul_(s.neg_().exp_())


def _scaled(x1: Tensor, x2: Tensor, lengths: Tensor, p: int) -> tuple[Tensor, Tensor]:
    scale, origin = math.sqrt(2 * p + 1) / lengths, x2.mean(0)
    return (x1 - origin) * scale, (x2 - origin) * scale


def distance_factors(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product holds the squared distances between the rows of a and b."""
    a_squared, b_squared = a.square().sum(-1, True), b.square().sum(-1, True)
    left = torch.cat([-2 * a, a_squared, torch.ones_like(a_squared)], -1)
    return left, torch.cat([b, torch.ones_like(b_squared), b_squared], -1).mT


@cache
def _polynomial(p: int) -> list[float]:
    return [math.comb(p, i) * 2**i / math.perm(2 * p, i) for i in range(p, -1, -1)]


def _horner(s: Tensor, coefficients: list[float]) -> Tensor:
    if len(coefficients) == 1:
        return torch.full_like(s, coefficients[0])
    value = (s * coefficients[0]).add_(coefficients[1])
    for coefficient in coefficients[2:]:
        value.mul_(s).add_(coefficient)
    return value


class _Profile(torch.autograd.Function):
    """The kernel as a function of the squared distance, with a derivative that is exact at 0."""

    @staticmethod
    def forward(context: Any, squares: Tensor, p: int) -> Tensor:
        s = squares.clamp(*_SQUARES_RANGE).sqrt_()
        if context.needs_input_grad[0]:
            context.s, context.p = s.clone(), p
        return matern(s, p)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        polynomial, p = _polynomial(context.p), context.p
        # (P' - P) / 2s, which is a polynomial because P'(0) = P(0).
        slope = [((p - i + 1) * polynomial[i - 1] if i else 0) - polynomial[i] for i in range(p)]
        return 0.5 * upstream * _horner(context.s, slope) * (-context.s).exp(), None
