"""The kernel for a simulator's outputs: a sum of terms whose size changes over the prior.

A model's output is mostly a sum of parts, such as electrodes, circuit elements or peaks, that each
depend on a few parameters. And a part grows by decades with a resistance or a capacity whose prior
is logarithmic. One stationary kernel can use neither fact, and needs several times as many runs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._statistics.tensors import to_tensor
from .covariance import Basis, Covariance, Gram
from .matern import distance_factors
from .optimisers import Bounds, Loss, ResilientDescent

# Terms beside the one over all inputs: one for each input, but fewer where there are many.
_FEW_TERMS, _TERMS_PER_DIM, _MOST_TERMS = 2, 1 / 2, 9
# Inputs have a spread near one. A term starts with this inverse length for those that are not its
# own, from which tuning can still raise it.
_OTHER_RATE = 0.1
# The term over all inputs starts with this log deviation, so that the others get first choice.
_JOINT_LOG_SIZE = -2.0
# Deviations of the normal priors on a term's log size and tilts. An inverse length has a Cauchy
# prior, which allows for needles and fast oscillations.
_LOG_SIZE_STD, _TILT_STD = 4.0, 1.0
_LOG_SIZE_RANGE, _LOG_RATE_RANGE, _TILT_RANGE = (-14.0, 6.0), (-9.0, math.log(100.0)), (-4.0, 4.0)
# The optimiser's unit for a tilt, to which the likelihood is more sensitive than to the others.
_TILT_UNIT = 0.5
# Values per block, to stay in the processor's cache, and the fewest rows of one term.
_BLOCK_ENTRIES, _FEWEST_ROWS = 40_000, 64
# Far outside the prior, a tilt must not overflow.
_MAX_LOG_SIZE = 40.0
# Rounding can make a square negative, and far beyond the top the exponential underflows, slowly.
_SQUARES_RANGE = (1e-30, 1e4)


class TiltedSum(Covariance):
    r"""A constant plus :math:`\sum_m h_m(x)\, h_m(x')\, \kappa(|w_m \circ (x - x')|^2)`.

    Each term has inverse lengths :math:`w_m` of its own, and the size
    :math:`h_m(x) = \exp(a_m + b_m \cdot x)`, which is *tilted* by :math:`b_m`. The profile
    :math:`\kappa` is Matérn's of order 5/2 if ``rough``, and else the rational quadratic of order
    one (Rasmussen and Williams 2006, equations 4.17 and 4.19). Tuning finds which inputs share a
    term. It starts from neighbours, since priors tend to list a part's parameters together,
    and from the inverse length ``own_rate`` for them.
    """

    def __init__(self, dim: int, device: torch.device, own_rate: float = 0.5) -> None:
        self.rough, self._device, self._descent = False, device, ResilientDescent()
        n_own = min(dim, _FEW_TERMS + int(_TERMS_PER_DIM * dim), _MOST_TERMS)
        rates = np.full((n_own + 1, dim), _OTHER_RATE)
        rates[np.arange(dim) * n_own // dim, np.arange(dim)] = own_rate
        rates[-1] = own_rate * math.sqrt(2 / dim)
        log_sizes = np.append(np.zeros(n_own), _JOINT_LOG_SIZE)
        self._set(np.column_stack([log_sizes, np.log(rates), np.zeros_like(rates)]))

    def _set(self, table: np.ndarray) -> None:
        """One row per term: the log size, the log inverse lengths, and the tilts."""
        self._table, dim = table, table.shape[1] // 2
        tensor = to_tensor(table, self._device)
        self._log_sizes, self.rates = tensor[:, :1], tensor[:, 1 : dim + 1].exp()
        self.tilts = _TILT_UNIT * tensor[:, dim + 1 :]

    def hyperparameters(self) -> tuple[np.ndarray, Bounds]:
        n_terms, dim = self.rates.shape
        tilt_range = (_TILT_RANGE[0] / _TILT_UNIT, _TILT_RANGE[1] / _TILT_UNIT)
        limits = [_LOG_SIZE_RANGE, *[_LOG_RATE_RANGE] * dim, *[tilt_range] * dim]
        return self._table.ravel(), limits * n_terms

    def load(self, hyperparameters: np.ndarray) -> None:
        self._set(hyperparameters.reshape(self._table.shape).copy())

    def minimise(
        self, loss: Loss, start: np.ndarray, bounds: Bounds, n_steps: int
    ) -> tuple[float, np.ndarray]:
        return self._descent(loss, start, bounds, n_steps)

    def sizes(self, x: Tensor) -> Tensor:
        """Each term's deviation, of shape (n_terms, n)."""
        return torch.addmm(self._log_sizes, self.tilts, x.T).clamp_(max=_MAX_LOG_SIZE).exp_()

    def sides(self, x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        """For each term, a left and a right factor of the argument of :meth:`profile`."""
        # Both profiles then have the same curvature at zero.
        scaled = (x - origin) * (math.sqrt(3 if self.rough else 0.5) * self.rates)[:, None]
        left, right = distance_factors(scaled, scaled)
        if not self.rough:
            left[..., -2] += 1
        return left, right

    def profile(self, argument: Tensor, with_decay: bool = False) -> tuple[Tensor, Tensor]:
        """Its values, and if asked for, -2 times their slope by the squared distance."""
        if not self.rough:
            values = argument.reciprocal_()
            return values, values.square() if with_decay else values
        # On many processors, rsqrt and exp2 take a third of the time of sqrt and exp.
        squares = argument.clamp_(*_SQUARES_RANGE)
        distance = squares.rsqrt().mul_(squares)
        falloff = (distance * -math.log2(math.e)).exp2_()
        decay = torch.addcmul(falloff, distance, falloff)
        return torch.addcmul(decay, squares, falloff, value=1 / 3), decay

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.centred_at(b).at(a)

    def diagonal(self, x: Tensor) -> Tensor:
        return 1 + self.sizes(x).square().sum(0)

    def gram(self, x: Tensor) -> Gram:
        sizes = self.sizes(x)
        values, decay = self.profile(torch.bmm(*self.sides(x, x.mean(0))), with_decay=True)
        matrix = x.new_ones((len(x), len(x)))
        for term, size in zip(values, sizes, strict=True):
            matrix.addcmul_(term.mul_(size), size[:, None])
        normal = torch.cat([self._log_sizes / _LOG_SIZE_STD, self.tilts / _TILT_STD], 1)
        squares = self.rates.square()
        penalty = normal.square().sum() / 2 + squares.log1p().sum()

        def gradient(slope: Tensor) -> Tensor:
            centred = torch.nn.functional.pad(x - x.mean(0), (0, 1), value=1.0)
            weighted = sizes[:, :, None] * centred
            shares = values.mul_(slope).sum(2) * sizes
            pulls = decay.mul_(slope) @ weighted
            # Half the sum over all pairs of slope times decay times their squared gap.
            gaps = (weighted * (centred * pulls[..., -1:] - pulls)).sum(1)[:, :-1]
            by_size = 2 * shares.sum(1, True) + self._log_sizes / _LOG_SIZE_STD**2
            by_rate = 2 * squares * (1 / (1 + squares) - gaps)
            by_tilt = _TILT_UNIT * (2 * shares @ x + self.tilts / _TILT_STD**2)
            return torch.cat([by_size, by_rate, by_tilt], 1).flatten()

        return Gram(matrix, penalty, gradient)

    def centred_at(self, centres: Tensor) -> Basis:
        return _TermwiseBasis(self, centres)


class _TermwiseBasis(Basis):
    """Prepares the centres' side of each term once, and takes slopes in closed form."""

    _kernel: TiltedSum

    def __init__(self, kernel: TiltedSum, centres: Tensor) -> None:
        super().__init__(kernel, centres)
        self._origin = centres.mean(0)
        self._right = kernel.sides(centres, self._origin)[1].contiguous()
        self._sizes = kernel.sizes(centres)[:, None]

    def at(self, x: Tensor) -> Tensor:
        """One term at a time for many rows, which uses each side the most while it is in cache."""
        kernel, total = self._kernel, x.new_ones((len(x), len(self._centres)))
        lefts, sizes = kernel.sides(x, self._origin)[0], kernel.sizes(x)[:, :, None]
        rows = max(_FEWEST_ROWS, _BLOCK_ENTRIES // len(self._centres))
        if not kernel.rough:  # A reciprocal, so the sizes can divide its argument instead.
            lefts /= sizes
        for part, left, size in zip(
            total.split(rows), lefts.split(rows, 1), sizes.split(rows, 1), strict=True
        ):
            if kernel.rough:
                for term, right in enumerate(self._right):
                    values = kernel.profile(left[term] @ right)[0]
                    part.addcmul_(values.mul_(self._sizes[term]), size[term])
            else:
                for own, right, theirs in zip(left, self._right, self._sizes, strict=True):
                    part.addcdiv_(theirs, own @ right)
        return total

    def with_slopes(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        kernel, rows = self._kernel, max(8, _BLOCK_ENTRIES // self._sizes.numel())
        (n, d), centres = self._centres.shape, self._centres.T.contiguous()[:, None]
        squares, tilts = kernel.rates.square().T, kernel.tilts.T
        lefts, sizes = kernel.sides(x, self._origin)[0].split(rows, 1), kernel.sizes(x)[:, :, None]
        for block, left, size in zip(x.split(rows), lefts, sizes.split(rows, 1), strict=True):
            values, decay = kernel.profile(left @ self._right, with_decay=True)
            values.mul_(both := size * self._sizes)
            slopes = (squares @ decay.mul_(both).flatten(1)).view(d, -1, n)
            slopes *= centres - block.T[:, :, None]
            slopes.view(d, -1).addmm_(tilts, values.flatten(1))
            yield values.sum(0).add_(1), slopes
