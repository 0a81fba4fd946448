"""An emulator of one number per run, whose small values matter."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._statistics.latent import LatentSpace
from ..gp import SharedKernelGP
from ..kernels.wrapped import Stationary, Wrapped
from .feasibility import Feasibility
from .input_warping import InputWarping
from .scalar_model import ScalarModel, Warp

_MAX_TRAINING = 800
_MAX_TUNING = 240
# Where a warp turns from linear to logarithmic, in units of the good runs' range.
_BENDS = (1.0, 10.0, 1e4)
_SQUARED_BENDS = (30.0, 1e3, 1e5)


class ScalarEmulator:
    """The runs so far, and the :class:`ScalarModel` that predicts them best.

    Attributes
    ----------
    z, values : Tensor
        The successful runs, in order.
    held_out : tuple of Tensor
        For each of these, the mean and deviation of its height as the others predict it.
    n_fewest : int
        So many runs outline a region.
    """

    model: ScalarModel

    def __init__(self, space: LatentSpace, kernel: Any) -> None:
        self.space, self._kernel = space, kernel
        self.z = self.failed = space.tensor(np.empty((0, space.dim)))
        self.values = space.tensor([])
        self.n_fewest = 10 + 2 * space.dim

    def add(self, z: Tensor, values: Sequence[float | None]) -> None:
        succeeded = self.space.tensor([value is not None for value in values]).bool()
        new = self.space.tensor([value for value in values if value is not None])
        self.z, self.values = torch.cat([self.z, z[succeeded]]), torch.cat([self.values, new])
        self.failed = torch.cat([self.failed, z[~succeeded]])

    @property
    def n_runs(self) -> int:
        return len(self.z) + len(self.failed)

    @property
    def warp(self) -> Warp:
        return self.model.warp

    def elite_level(self, values: Tensor) -> float:
        """The level below which just enough of the values lie to outline a region."""
        return float(values.kthvalue(min(self.n_fewest, (len(values) + 1) // 2)).values)

    def update(self, level: float, rng: np.random.Generator) -> None:
        """Fit anew, with most care for the runs whose values are at most ``level``."""
        order = self.values.argsort(stable=True)
        trained = self._training_set(order)
        inputs, values = self.space.inputs(self.z[trained]), self.values[trained]
        # The first runs are the only ones that span the prior.
        luck = rng.random(len(values)) - (np.arange(len(values)) < _MAX_TUNING // 5)
        tuning = torch.tensor(luck.argsort()[:_MAX_TUNING], device=order.device)
        input_warping = self._input_warping(order, level)
        model = self._tuned(input_warping, inputs[tuning], values[tuning], level)
        model.condition(inputs, values)
        model = model.with_noise_shape(inputs, values, tuning)
        if hasattr(self, "model"):
            # Tuning can go astray, so the last round's hyperparameters stay in the running.
            last = copy.deepcopy(self.model)
            last.condition(inputs, values)
            model = max(model, last, key=lambda one: one.score)
        self.model = model.with_noise_shape(inputs, values, tuning)
        mean, variance, noise = self.predict(self.z)
        self.held_out = mean, (variance + noise).sqrt()
        self.held_out[0][trained], self.held_out[1][trained] = self.model.held_out
        self._feasibility = Feasibility(self.features(self.z), self.features(self.failed))

    def _input_warping(self, order: Tensor, level: float) -> InputWarping:
        if self._kernel is not None:
            return InputWarping([])
        ranked, n_good = self.space.inputs(self.z[order]), int((self.values <= level).sum())
        if not hasattr(self, "model"):
            return InputWarping.on(ranked, n_good, self.n_fewest, None, 0.0)
        noise = self.model.predict(ranked[: self.n_fewest])[2].median()
        depth = self.warp(self.space.tensor([float(self.values.min()), level])).diff()
        slack = float(0.5 * noise.sqrt() + 0.05 * depth[0])
        return InputWarping.on(ranked, n_good, self.n_fewest, self.model.mean, slack)

    def _training_set(self, order: Tensor) -> Tensor:
        """The first runs, the latest and the best; a choice by value alone would bias the noise."""
        kept = torch.zeros_like(order, dtype=torch.bool)
        kept[: _MAX_TRAINING // 4] = kept[-3 * _MAX_TRAINING // 4 :] = True
        kept[order[:3]] = True
        return kept.nonzero()[:, 0]

    def _unit(self, level: float) -> float:
        excess = self.values - self.values.min()
        if not (excess > 0).any():
            return 1.0
        unit = min(level - float(self.values.min()), float(excess.max()))
        return max(unit, float(excess[excess > 0].min()), 1e-12 * float(excess.median()))

    def _tuned(
        self, input_warping: InputWarping, inputs: Tensor, values: Tensor, level: float
    ) -> ScalarModel:
        """The warp of highest marginal likelihood; each starts from the one before."""
        low, unit = float(self.values.min()), self._unit(level)
        warps = [Warp(low, bend * unit) for bend in _BENDS]
        if low > 1e-3 * unit and not (hasattr(self, "model") and self.model.is_noisy):
            warps += [Warp(low, bend * unit, squared=True) for bend in _SQUARED_BENDS]
        dim, device = input_warping(inputs).shape[1], inputs.device
        own = self._kernel is None
        gp = SharedKernelGP(Stationary(dim, device) if own else Wrapped(self._kernel, device))
        trials: list[tuple[float, ScalarModel]] = []
        for warp in warps:
            model = ScalarModel(gp, input_warping, warp)
            trials.append((model.tune(inputs, values, 15 if trials else 30), model))
            gp = model.gp
        return max(trials, key=lambda trial: trial[0])[1]

    def features(self, z: Tensor) -> Tensor:
        return self.model.input_warping(self.space.inputs(z))

    def mean(self, z: Tensor) -> Tensor:
        return self.model.mean(self.space.inputs(z))

    def predict(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.model.predict(self.space.inputs(z))

    def log_feasible(self, z: Tensor) -> Tensor:
        """Steeper than the classifier, whose wide tail would outweigh a sharp peak."""
        soft = self._feasibility.log_probability(self.features(z))
        return soft - 10 * (soft + 1).clamp(max=0).square()
