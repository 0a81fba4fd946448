"""From parameters to the components of a curve, with the error that left-out runs show."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core import tuning
from .._core.gp import SharedKernelGP, factorise, leave_one_out
from .._core.kernels.covariance import blocks
from .._core.kernels.tilted_sum import TiltedSum
from .._statistics.tensors import to_numpy, to_tensor
from .._stored import stored

_MAX_TUNED = 256
_FIRST_STEPS, _FURTHER_STEPS = 50, 15
# Tuning starts from these profiles, inverse lengths and nuggets: for smooth curves, kinked ones,
# very smooth ones and noisy ones.
_STARTS = ((False, 0.5, 1e-6), (True, 0.5, 1e-6), (False, 0.15, 1e-10), (False, 0.15, 1e-3))
# Slack that follows the errors flatters them, so it must gain this much in their mean logarithm.
_CLEAR_GAIN = 0.15
# The error at a point is as large as at so many runs around it. Its shape comes from all runs,
# with weights that fall by this power of their rank in distance.
_N_NEIGHBOURS, _FALLOFF = 12, 2.0
# Errors whose weakest component has this share of the mean variance are scatter, not a misfit.
_EVEN = 0.3


@stored
@dataclass(frozen=True, eq=False)
class Emulator:
    """A Gaussian process with the kernel ``TiltedSum``, as plain data.

    Attributes
    ----------
    nugget : float
        The noise variance of any run, relative to the kernel's amplitude.
    nuggets : ndarray of shape (n,)
        That of each training run, which is more where the run may be missed.
    inputs, components : ndarray of shape (n, d) and (n, r)
    remainders : ndarray of shape (n,)
        Each run's mean square along the directions that the components leave out.
    is_noisy : ndarray of shape (n,) or bool
        Whether a curve may hold the measurement noise already, whose variance is one.
    """

    hyperparameters: np.ndarray
    rough: bool
    nugget: float
    nuggets: np.ndarray
    inputs: np.ndarray
    components: np.ndarray
    remainders: np.ndarray
    is_noisy: np.ndarray | bool = False


class EmulatorTrainer:
    """Tunes the emulator to growing data, each time from the last hyperparameters."""

    gp: SharedKernelGP  # As last conditioned.

    def __init__(self, dim: int, device: torch.device) -> None:
        self._dim, self._device, self._restarted_at = dim, device, 0

    def fit(
        self,
        x: Tensor,
        y: Tensor,
        remainders: np.ndarray,
        typical: np.ndarray,
        slack: Tensor | None,
        final: bool,
    ) -> Emulator:
        """Tune on the ``typical`` rows, and condition on all.

        ``slack``, (n,), bounds the variance by which each run may be missed. Without it, runs that
        the others predict poorly, as at a cliff, may get some.
        """
        self._tuned = typical[some_rows(len(typical), _MAX_TUNED)].tolist()
        rivals = [(self.gp, _FURTHER_STEPS)] if self._restarted_at else []
        if final or len(typical) > tuning.RESTART_GROWTH * self._restarted_at:
            rivals += [(self._untuned(*start), _FIRST_STEPS) for start in _STARTS]
            self._restarted_at = len(typical)
        self.gp = max(rivals, key=lambda rival: self._tune(rival[0], x, y, slack, rival[1]))[0]
        self.gp.condition(x, y, _shares(slack))
        gp = self._tolerant(x, y, typical) if slack is None and final else self.gp
        assert isinstance(gp.kernel, TiltedSum)
        return Emulator(
            *(gp.kernel.hyperparameters()[0], gp.kernel.rough, gp.nugget),
            *(to_numpy(gp.nuggets), to_numpy(x), to_numpy(y), remainders),
        )

    def _tune(
        self, gp: SharedKernelGP, x: Tensor, y: Tensor, slack: Tensor | None, n_steps: int
    ) -> float:
        x, y = x[self._tuned], y[self._tuned]
        if (shares := _shares(slack)) is None or slack is None:
            return gp.tune(x, y, n_steps=n_steps)
        largest = max(float(slack.max()), 1e-100)
        return gp.tune(x, y, shares[self._tuned], tuning.MAX_NUGGET_FACTOR, n_steps, largest)

    def _untuned(self, rough: bool, rate: float, nugget: float) -> SharedKernelGP:
        kernel = TiltedSum(self._dim, self._device, rate)
        kernel.rough = rough
        return SharedKernelGP(kernel, nugget)

    def _tolerant(self, x: Tensor, y: Tensor, typical: np.ndarray) -> SharedKernelGP:
        """A copy that need not pass through the hardest runs, if it then predicts better."""
        gp = copy.deepcopy(self.gp)
        for _ in range(2):
            slack = gp.held_out()[0].square().sum(1)
            self._tune(gp, x, y, slack, _FURTHER_STEPS)
            gp.condition(x, y, _shares(slack))
        plain, tolerant = (
            float(one.held_out()[0][typical.tolist()].square().sum(1).log1p().mean())
            for one in (self.gp, gp)
        )
        return gp if tolerant < plain - _CLEAR_GAIN else self.gp


def some_rows(n: int, most: int) -> list[int]:
    """Always the same ones. Every second point of a Sobol design would lie in one half of it."""
    return np.sort(np.random.default_rng(0).permutation(n)[:most]).tolist()


def _shares(slack: Tensor | None) -> Tensor | None:
    return None if slack is None else slack / max(float(slack.max()), 1e-100)


class Predictor:
    """An :class:`Emulator` on a device. Points ``x`` have the shape (n_curves, n_points, d).

    ``without``, (n_curves,), names a training run for each curve, and gives what the emulator would
    predict had it never seen that run. It follows from the inverse of the kernel matrix.

    Attributes
    ----------
    standardised : Tensor of shape (n, r)
        Each run's error when it is left out, over the deviation that the process predicts.
    own_noise : Tensor of shape (n,)
        The share of the measurement noise's variance that each training curve has already.
    """

    def __init__(self, emulator: Emulator, device: torch.device) -> None:
        self.inputs = to_tensor(emulator.inputs, device)
        self.components = to_tensor(emulator.components, device)
        self._remainders = to_tensor(emulator.remainders, device)
        nuggets = to_tensor(emulator.nuggets, device)
        self.kernel = TiltedSum(self.inputs.shape[1], device)
        self.kernel.rough = emulator.rough
        self.kernel.load(emulator.hyperparameters)
        self._basis = self.kernel.centred_at(self.inputs)
        self._factor = factorise(self._basis.at(self.inputs), nuggets)
        self._precision = torch.cholesky_inverse(self._factor)
        self._centre = self.components.mean(0)
        self._alpha = torch.cholesky_solve(self.components - self._centre, self._factor)
        self._errors, variances = leave_one_out(self._alpha, self._precision.diagonal()[:, None])
        is_noisy = to_tensor(np.broadcast_to(emulator.is_noisy, len(nuggets)), device)
        # A new point gets no slack, so a run's error counts in full unless its noise explains it.
        variances = (variances[:, 0] - nuggets).clamp(min=1e-12 * self.kernel.diagonal(self.inputs))
        variances += emulator.nugget + is_noisy * (nuggets - emulator.nugget)
        self.standardised = self._errors / variances.sqrt()[:, None]
        self._sizes = self.standardised.square().sum(1) + 1e-100
        spread = self.standardised.square().mean(0)
        self._nugget = emulator.nugget
        is_even = bool(spread.min() > _EVEN * spread.mean())
        self._is_scatter = is_even and len(spread) > self.inputs.shape[1]
        self.own_noise = (nuggets * spread.mean()).clamp(max=1) * is_noisy
        self._remainders = (self._remainders - is_noisy).clamp(min=0)
        if np.all(emulator.is_noisy):
            self._nugget = max(self._nugget - 1 / float(spread.mean() + 1e-100), 0.0)

    def _values(self, kernel: Tensor, without: Tensor | None) -> Tensor:
        """From kernel values or their slopes, (..., m, n), with one run left out for each row."""
        values = kernel @ self._alpha
        if without is None:
            return values
        return values - (kernel * self._precision[without]).sum(-1, True) * self._errors[without]

    def mean(self, x: Tensor, without: Tensor | None = None) -> Tensor:
        """Of shape (n_curves, n_points, r)."""
        flat, runs = x.flatten(0, 1), _per_point(without, x)
        parts, first = [], 0
        for block in blocks(flat, len(self.inputs)):
            own = None if runs is None else runs[first : (first := first + len(block))]
            parts.append(self._values(self._basis.at(block), own))
        return (torch.cat(parts) + self._centre).view(*x.shape[:2], -1)

    def linearised(self, x: Tensor, without: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean, and its slopes of shape (n_curves, n_points, d, r)."""
        means, slopes, first, runs = [], [], 0, _per_point(without, x)
        for values, rises in self._basis.with_slopes(x.flatten(0, 1)):
            own = None if runs is None else runs[first : (first := first + len(values))]
            means.append(self._values(values, own))
            slopes.append(self._values(rises, own))
        mean = (torch.cat(means) + self._centre).view(*x.shape[:2], -1)
        return mean, torch.cat(slopes, 1).transpose(0, 1).reshape(*x.shape, -1)

    def errors(self, x: Tensor, without: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The error at each point, as a mix of the training runs' ``standardised`` ones.

        Returns the weights of their outer products, (n_curves, n_points, n), the mean square
        outside the components, and the share of the error that more runs could remove.
        """
        flat, runs = x.flatten(0, 1), _per_point(without, x)
        kernel, prior = self._basis.at(flat), self.kernel.diagonal(flat)
        explained = torch.linalg.solve_triangular(self._factor.T, kernel, upper=True, left=False)
        variance = (prior - explained.square().sum(1)).clamp(min=1e-12 * prior)
        distances = torch.cdist(kernel @ self._alpha + self._centre, self.components)
        if runs is not None:
            row = self._precision[runs]
            variance += (kernel * row).sum(1).square() / self._precision.diagonal()[runs]
            distances.scatter_(1, runs[:, None], math.inf)
        order = distances.argsort(1)
        nearest = order[:, : min(_N_NEIGHBOURS, len(self.inputs) - 1)]
        size = self._sizes[nearest].mean(1, True)
        weights = (order.argsort(1).to(x.dtype) + _N_NEIGHBOURS) ** -_FALLOFF * distances.isfinite()
        # A far run gives its direction, but its size only up to that of the runs nearby.
        weights *= (size / self._sizes).clamp(max=1).scatter_(1, nearest, 1.0)
        weights *= (variance + self._nugget)[:, None] * size / (weights @ self._sizes)[:, None]
        removable = variance / (variance + self._nugget * self._is_scatter)
        shape = x.shape[:2]
        remainders = self._remainders[nearest].mean(1)
        return weights.view(*shape, -1), remainders.view(shape), removable.view(shape)


def _per_point(without: Tensor | None, x: Tensor) -> Tensor | None:
    return None if without is None else without.repeat_interleave(x.shape[1])
