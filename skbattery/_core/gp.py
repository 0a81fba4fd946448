"""A Gaussian process whose outputs share one kernel, and so one Cholesky factor.

Equation numbers are those of Rasmussen and Williams (2006), *Gaussian Processes for Machine
Learning*. The algebra is done here, because a search asks for thousands of small predictions, on
which the overhead of gpytorch's ``ExactGP`` would dominate.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._statistics.tensors import identity_like, to_numpy
from .kernels.covariance import Covariance, blocks
from .least_squares import with_jacobian

# From the rounding error of a Cholesky factor to pure noise, relative to the amplitude.
_LOG_NUGGET_RANGE = (math.log(1e-13), math.log(10.0))
# Most simulators are deterministic, so tuning starts from interpolation.
_FIRST_NUGGET = 1e-8
# Nuggets span decades, and the likelihood is far flatter in them than in the length scales.
_NUGGET_STEP = 4.0
# The weighted nugget starts within so many nats of its limit. Further down, the likelihood is too
# flat to pull it up.
_NUGGET_REACH = 3
# Shares of the diagonal that are added to it: always, and in turn if it is still indefinite. A
# kernel's size may change by decades between points, and its rounding errors with it.
_ROUNDING = 1e-13
_JITTERS = [10.0**exponent for exponent in range(-12, 0)]


def leave_one_out(alpha: Tensor, precisions: Tensor) -> tuple[Tensor, Tensor]:
    """Each target minus its prediction from all the others, and the variance of that (eq. 5.12).

    ``alpha``, (n, k), is ``K⁻¹ y``, and ``precisions``, (n, k) or (n, 1), the diagonal of ``K⁻¹``.
    """
    return alpha / precisions, precisions.reciprocal()


class SharedKernelGP:
    """Output ``k`` has covariance ``amplitudes[k] * (kernel + diag(nuggets))``.

    A point's nugget is a constant plus a multiple of its entry in ``nugget_weights``; both factors
    are learned. The weights let points of little interest be missed, instead of spoiling the fit
    elsewhere. Amplitudes have a closed form, and the mean is constant.

    Variances and covariances leave out the amplitude, and those of new points the nugget too.
    """

    def __init__(self, kernel: Covariance, nugget: float = _FIRST_NUGGET) -> None:
        self.kernel = kernel
        self._log_nuggets = np.log([nugget, _FIRST_NUGGET])

    @property
    def nugget(self) -> float:
        """The noise variance of a point of zero weight, relative to the amplitude."""
        return math.exp(self._log_nuggets[0])

    @property
    def noise_variance(self) -> float:
        """The same in the outputs' units, summed over them, as last conditioned."""
        return self.nugget * float(self.amplitudes.sum())

    def nuggets_at(self, x: Tensor, nugget_weights: Tensor | None) -> Tensor:
        constant = torch.full_like(x[:, 0], self.nugget)
        if nugget_weights is None:
            return constant
        return constant + math.exp(self._log_nuggets[1]) * nugget_weights

    def tune(
        self,
        x: Tensor,
        y: Tensor,
        nugget_weights: Tensor | None = None,
        max_nugget: float = 1.0,
        n_steps: int = 30,
        max_noise: float = math.inf,
    ) -> float:
        """Maximise the marginal likelihood from the present hyperparameters; return its value.

        The outputs ``y``, (n, k), share one amplitude here, so that the larger ones count more.
        A weight of one may add ``max_nugget`` to the nugget, and ``max_noise`` to the summed noise
        variance of the outputs.
        """
        y = y - y.mean(0)
        size = max(float(y.norm()), 1e-150)
        y, log_limit = y / size, math.log(max_noise) - 2 * math.log(size)
        hyperparameters, limits = self.kernel.hyperparameters()

        def load(vector: np.ndarray) -> None:
            self._log_nuggets = vector[:2] * _NUGGET_STEP
            self.kernel.load(vector[2:])

        losses: list[float] = []

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            load(vector)
            try:
                value, gradient = self._loss_and_gradient(x, y, nugget_weights, log_limit)
            except ValueError:
                if not losses:
                    raise
                # A trial step can overflow a user's kernel or leave its prior's support. A loss
                # above all others makes the line search step back.
                return max(losses) + 1, np.zeros_like(vector)
            losses.append(value)
            return value, gradient

        lowest = _LOG_NUGGET_RANGE[0] / _NUGGET_STEP
        top = max(lowest, math.log(max_nugget) / _NUGGET_STEP)
        if math.isfinite(log_limit):
            alpha = torch.cholesky_solve(y, self._factor_for(x, nugget_weights))
            amplitude = float((alpha * y).sum()) / len(x)
            highest = log_limit - math.log(amplitude + 1e-30)
            self._log_nuggets[1] = np.clip(self._log_nuggets[1], highest - _NUGGET_REACH, highest)
        bounds = [(lowest, _LOG_NUGGET_RANGE[1] / _NUGGET_STEP), (lowest, top), *limits]
        start = np.concatenate([self._log_nuggets / _NUGGET_STEP, hyperparameters])
        least, best = self.kernel.minimise(
            loss, np.clip(start, *np.array(bounds).T), bounds, n_steps
        )
        load(best)
        return -least * len(x)

    @torch.no_grad()
    def _factor_for(self, x: Tensor, nugget_weights: Tensor | None) -> Tensor:
        return factorise(self.kernel(x, x), self.nuggets_at(x, nugget_weights))

    def _loss_and_gradient(
        self, x: Tensor, y: Tensor, nugget_weights: Tensor | None, log_limit: float
    ) -> tuple[float, np.ndarray]:
        """Negative log marginal likelihood per point (eq. 5.8), with the amplitude profiled out.

        Its derivative by the kernel matrix has a closed form (eq. 5.9), which the kernel carries
        on to its hyperparameters. Noise beyond ``log_limit`` costs a quadratic penalty.
        """
        n, nuggets = len(x), self.nuggets_at(x, nugget_weights)
        gram = self.kernel.gram(x)

        def evaluate(factor: Tensor, failed: Tensor) -> np.ndarray:
            alpha = torch.cholesky_solve(y, factor)
            misfit = (alpha * y).sum() + 1e-30
            excess = (self._log_nuggets[1] - log_limit + (misfit / n).log()).clamp(min=0)
            value = (
                n * (misfit.log() + excess**2) / 2 + factor.diagonal().log().sum() + gram.penalty
            )
            pull = alpha * (-n * (0.5 + excess) / misfit)
            slope = torch.addmm(torch.cholesky_inverse(factor), pull, alpha.T, beta=0.5)
            diagonal = slope.diagonal() * _NUGGET_STEP
            by_weight = diagonal @ (nuggets - self.nugget) + n * excess * _NUGGET_STEP
            first = torch.stack(
                [failed.to(value.dtype), value, diagonal.sum() * self.nugget, by_weight]
            )
            # All in one copy, since another device stops for each.
            return to_numpy(torch.cat([first, gram.gradient(slope)]))

        factor, failed = _cholesky(gram.matrix, nuggets)
        found = evaluate(factor.where(failed == 0, identity_like(factor)), failed)
        if found[0]:
            gram = self.kernel.gram(x)  # Its gradient can be taken only once.
            found = evaluate(factorise(gram.matrix, nuggets), 0 * failed)
        return float(found[1]) / n, found[2:] / n

    @torch.no_grad()
    def condition(self, x: Tensor, y: Tensor, nugget_weights: Tensor | None = None) -> None:
        """Take ``x``, (n, d), and ``y``, (n, k), as training data (algorithm 2.1)."""
        self.centre = y.mean(0)
        centred = y - self.centre
        self.nuggets = self.nuggets_at(x, nugget_weights)
        self._factor = self._factor_for(x, nugget_weights)
        self._alpha = torch.cholesky_solve(centred, self._factor)
        self._basis = self.kernel.centred_at(x)
        self.amplitudes = (self._alpha * centred).mean(0).clamp(min=1e-300)

    def _blockwise(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return torch.cat([function(block) for block in blocks(x, len(self._factor))])

    def _whitened(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.T, cross, upper=True, left=False)

    @torch.no_grad()
    def mean_at(self, x: Tensor) -> Tensor:
        """Posterior mean (eq. 2.25), of shape (n, k)."""
        return self._blockwise(lambda block: self._basis.at(block) @ self._alpha, x) + self.centre

    @torch.no_grad()
    def linearised_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and its slopes of shape (n, d, k)."""
        weights, (n, d) = self._alpha.T.contiguous(), x.shape
        means, slopes = x.new_empty((n, len(weights))), x.new_empty((n, d, len(weights)))
        first = 0
        for k, dk in self._basis.with_slopes(x):
            rows = slice(first, first := first + len(k))
            means[rows] = k @ self._alpha
            # With the few outputs in front, BLAS takes a third less time.
            slopes[rows] = (weights @ dk.flatten(0, 1).T).view(-1, d, len(k)).permute(2, 1, 0)
        return means + self.centre, slopes

    @torch.no_grad()
    def linearised_with_variance(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The same, and then the variance, (n, 1), with its slopes, (n, d, 1)."""
        blockwise = zip(*self._basis.with_slopes(x), strict=True)
        k, dk = (torch.cat(parts, -2) for parts in blockwise)
        weights = torch.cholesky_solve(k.T, self._factor).T
        prior, rise = with_jacobian(lambda rows: self.kernel.diagonal(rows)[:, None], x)
        # A forward difference would swamp a small variance, so a backward one joins it.
        rise = (rise - with_jacobian(lambda rows: self.kernel.diagonal(-rows)[:, None], -x)[1]) / 2
        return (
            k @ self._alpha + self.centre,
            (dk @ self._alpha).transpose(0, 1),
            _unexplained(prior, (weights * k).sum(1, True)),
            rise - 2 * (dk * weights).sum(2).T[:, :, None],
        )

    @torch.no_grad()
    def moments_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior mean, (n, k), and variance (eq. 2.26), (n,), from one pass over the kernel."""

        def both(block: Tensor) -> Tensor:
            cross = self._basis.at(block)
            return torch.cat([cross @ self._alpha, self._whitened(cross).square_().sum(1, True)], 1)

        values = self._blockwise(both, x)
        return values[:, :-1] + self.centre, _unexplained(self.kernel.diagonal(x), values[:, -1])

    def variance_at(self, x: Tensor) -> Tensor:
        return self.moments_at(x)[1]

    @torch.no_grad()
    def covariance_among(self, x: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """Posterior covariance between rows of ``x``, as a function of two index tensors."""
        explained = self._blockwise(lambda block: self._whitened(self._basis.at(block)), x)

        @torch.no_grad()
        def covariance(i: Tensor, j: Tensor) -> Tensor:
            return torch.addmm(self.kernel(x[i], x[j]), explained[i], explained[j].T, alpha=-1)

        return covariance

    def held_out(self) -> tuple[Tensor, Tensor]:
        """:func:`leave_one_out` of the training data: errors, (n, k), and variances, (n, 1)."""
        return leave_one_out(self._alpha, torch.cholesky_inverse(self._factor).diagonal()[:, None])

    def most_informative(self, n_kept: int) -> Tensor:
        """A mask of training points, after dropping those that the others predict best."""
        precision = torch.cholesky_inverse(self._factor)
        kept = torch.ones_like(self.nuggets, dtype=torch.bool)
        for _ in range(len(kept) - n_kept):
            dropped = (precision.diagonal() * self.nuggets).where(kept, -1.0).argmax(0, True)
            # The Schur complement is the precision of the remaining points.
            column = precision[dropped][0]
            precision.addr_(column, -column / column[dropped])
            kept.index_fill_(0, dropped, False)
        return kept


def _unexplained(prior: Tensor, explained: Tensor) -> Tensor:
    """What is left within rounding is no uncertainty, since no further run could lower it."""
    return (prior * (1 - _ROUNDING) - explained).clamp_(min=1e-20)


def _cholesky(gram: Tensor, nuggets: Tensor, jitter: float = 0.0) -> tuple[Tensor, Tensor]:
    matrix = gram.clone()
    matrix.diagonal().mul_(1 + _ROUNDING).add_(nuggets).mul_(1 + jitter)
    return torch.linalg.cholesky_ex(matrix)


def factorise(gram: Tensor, nuggets: Tensor) -> Tensor:
    for jitter in [0.0, *_JITTERS]:
        factor, failed = _cholesky(gram, nuggets, jitter)
        if not failed:
            return factor
    raise ValueError("The kernel matrix is not positive definite; check the kernel given.")
