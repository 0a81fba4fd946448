"""One Gaussian process on warped values, with a noise that may vary with the parameters."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..gp import SharedKernelGP
from ..kernels.wrapped import Stationary
from .input_warping import InputWarping

_MIN_RUNS_FOR_NOISE_SHAPE = 60
# So large that tuning starts from a noise it can feel, and may go either way.
_NUGGET_WEIGHT = 1e5


@dataclass(frozen=True)
class Warp:
    """``log(1 + excess / scale)``, continued as a straight line below the least value, ``low``.

    The excess is ``value - low``. If ``squared``, it is ``(value² - low²) / 2 low``, which turns
    the sharp valley of a root mean square into a parabola.
    """

    low: float
    scale: float
    squared: bool = False

    def _excess(self, values: Tensor) -> Tensor:
        excess = values - self.low
        return excess + excess.clamp(min=0).square() / (2 * self.low) if self.squared else excess

    def __call__(self, values: Tensor) -> Tensor:
        excess = self._excess(values) / self.scale
        return excess.clamp(min=0).log1p() + excess.clamp(max=0)

    def inverse(self, height: float) -> float:
        if height <= 0:
            return self.low + self.scale * height
        excess = self.scale * math.expm1(min(height, 700))
        return math.sqrt(self.low * (self.low + 2 * excess)) if self.squared else self.low + excess

    def log_slope(self, values: Tensor) -> Tensor:
        slope = -self(values).clamp(min=0) - math.log(self.scale)
        return slope + (values / self.low).clamp(min=1).log() if self.squared else slope


class ScalarModel:
    """Predicts the *height* of a run, its value under ``warp``, from the emulator inputs.

    Attributes
    ----------
    held_out : tuple of Tensor
        For each training run, the mean and deviation of its height as the others predict it.
    """

    def __init__(self, gp: SharedKernelGP, input_warping: InputWarping, warp: Warp) -> None:
        self.gp, self.input_warping, self.warp = copy.deepcopy(gp), input_warping, warp
        self._noise_gp: SharedKernelGP | None = None

    def tune(self, inputs: Tensor, values: Tensor, n_steps: int) -> float:
        """Fit the hyperparameters; return the log marginal likelihood of the unwarped values."""
        x, heights = self.input_warping(inputs), self.warp(values)
        spread = float((heights - heights.mean()).norm())
        if not 0 < spread < math.inf:
            return -math.inf
        fit = self.gp.tune(x, heights[:, None], self._nugget_weights(x), n_steps=n_steps)
        return fit + float(self.warp.log_slope(values).sum()) - len(x) * math.log(spread)

    def condition(self, inputs: Tensor, values: Tensor) -> None:
        gp, x, heights = self.gp, self.input_warping(inputs), self.warp(values)
        gp.condition(x, heights[:, None], self._nugget_weights(x))
        self._amplitude = max(float(gp.amplitudes[0]), 1e-24)
        errors, variances = (column[:, 0] for column in gp.held_out())
        self.held_out = heights - errors, (self._amplitude * variances).sqrt()
        self._errors = errors / self.held_out[1]
        self._noise_share = float((gp.nuggets / variances).median())
        log_densities = self.warp.log_slope(values) - self.held_out[1].log()
        self.score = float((log_densities - 0.5 * self._errors.square()).nan_to_num(-1e300).sum())

    @property
    def is_noisy(self) -> bool:
        return self._noise_share > 0.3

    def with_noise_shape(self, inputs: Tensor, values: Tensor, tuning: Tensor) -> ScalarModel:
        """After a scoring step for a second GP, on the log variance, if that predicts better."""
        if len(values) < _MIN_RUNS_FOR_NOISE_SHAPE or not self.is_noisy:
            return self
        x = self.input_warping(inputs)
        # Absolute errors are nearly as telling as squared ones, and outliers sway them less.
        errors = self._errors.abs().clamp(max=4) * math.sqrt(math.pi / 2)
        log_variance = (self.gp.nuggets.log() + 2 * (errors - 1))[:, None]
        model = ScalarModel(self.gp, self.input_warping, self.warp)
        model._noise_gp = copy.deepcopy(self._noise_gp) or SharedKernelGP(
            Stationary(x.shape[1], x.device)
        )
        weights = torch.full_like(values, 1e8)
        model._noise_gp.tune(x[tuning], log_variance[tuning], weights[tuning], n_steps=15)
        model._noise_gp.condition(x, log_variance, weights)
        model.tune(inputs[tuning], values[tuning], 15)
        model.condition(inputs, values)
        return model if model.score > self.score + 2 else self

    def _nugget_weights(self, x: Tensor) -> Tensor:
        if self._noise_gp is None:
            return torch.full_like(x[:, 0], _NUGGET_WEIGHT)
        log_variance = self._noise_gp.mean_at(x) - self._noise_gp.centre
        return _NUGGET_WEIGHT * log_variance[:, 0].clamp(-6, 6).exp()

    def mean(self, inputs: Tensor) -> Tensor:
        return self.gp.mean_at(self.input_warping(inputs))[:, 0]

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean height, the variance of that mean, and the variance of a run around it."""
        gp, x = self.gp, self.input_warping(inputs)
        noise = gp.nuggets_at(x, self._nugget_weights(x))
        return gp.mean_at(x)[:, 0], self._amplitude * gp.variance_at(x), self._amplitude * noise

    def covariance(self, inputs: Tensor) -> Tensor:
        """Of the mean heights, of shape (n, n)."""
        everyone = torch.arange(len(inputs), device=inputs.device)
        covariance = self.gp.covariance_among(self.input_warping(inputs))
        return self._amplitude * covariance(everyone, everyone)
