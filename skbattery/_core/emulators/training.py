"""When the emulator's Gaussian process is tuned, and on which runs."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from .. import tuning
from ..gp import SharedKernelGP
from ..kernels.tilted_sum import TiltedSum
from ..kernels.wrapped import Wrapped


class Trainer:
    """A Gaussian process on at most ``capacity`` runs, retuned as their number grows."""

    gp: SharedKernelGP

    def __init__(self, dim: int, device: torch.device, kernel: Any) -> None:
        self._dim, self._device, self._kernel = dim, device, kernel
        low, high = tuning.CAPACITY_RANGE
        self.capacity = min(max(tuning.CAPACITY_PER_DIM * dim, low), high)
        self._n_tuned = tuning.TUNED_RUNS + tuning.TUNED_RUNS_PER_DIM * dim
        self._pace, self._tuned_at, self._restarted_at = tuning.pace(dim), 0, 0

    def fit(self, inputs: Tensor, targets: Tensor, clock: int, nuggets: Tensor) -> Tensor:
        """Train on runs in the order of merit; return a mask, (n,), of those worth keeping.

        ``inputs`` is (n, d) and ``targets`` (n, k). ``clock`` counts the simulations so far.
        ``nuggets``, (n,), bounds the variance by which each run may be missed.
        """
        largest = max(float(nuggets.max()), 1.0)
        nuggets = nuggets / largest
        if clock >= self._pace.retune_growth * self._tuned_at:
            n_tuned = min(len(inputs), self._n_tuned)
            some = torch.linspace(0, len(inputs) - 1, n_tuned, device=inputs.device).long()
            self._tune(inputs[some], targets[some], nuggets[some], largest, clock)
        kept = torch.ones_like(inputs[:, 0], dtype=torch.bool)
        if len(inputs) > self.capacity:
            self.gp.condition(inputs, targets, nuggets)
            kept = self.gp.most_informative(self.capacity)
            kept[0] = True
        self.gp.condition(inputs[kept], targets[kept], nuggets[kept])
        return kept

    def _tune(self, x: Tensor, y: Tensor, nuggets: Tensor, largest: float, clock: int) -> None:
        def merit(gp: SharedKernelGP, n_steps: int) -> float:
            return gp.tune(x, y, nuggets, tuning.MAX_NUGGET_FACTOR, n_steps, largest)

        if not self._tuned_at:
            self.gp, self._restarted_at = self._untuned(), clock
            merit(self.gp, tuning.RESTART_STEPS)
        elif clock < tuning.RESTART_GROWTH * self._restarted_at:
            merit(self.gp, tuning.RETUNE_STEPS)
        else:
            # Warm starts get stuck with terms that suited the first few runs.
            rivals = [(self.gp, tuning.RETUNE_STEPS)]
            if self._restarted_at < self._n_tuned * tuning.RESTART_SHARE:
                rivals.append((self._untuned(), tuning.RESTART_STEPS))
            if isinstance(self.gp.kernel, TiltedSum):
                # What passes for noise may be fine structure, to which no slope leads from here.
                if self._pace.tries_fine_rate and self.gp.noise_variance > tuning.SUSPECT_NOISE:
                    rivals.append((self._untuned(tuning.FINE_RATE), tuning.RESTART_STEPS))
                other = copy.deepcopy(self.gp)
                other.kernel.rough = not self.gp.kernel.rough  # type: ignore[attr-defined]
                rivals.append((other, tuning.RETUNE_STEPS))
            self.gp, self._restarted_at = max(rivals, key=lambda rival: merit(*rival))[0], clock
        self._tuned_at = clock

    def _untuned(self, own_rate: float = tuning.FIRST_RATE) -> SharedKernelGP:
        if self._kernel is None:
            return SharedKernelGP(TiltedSum(self._dim, self._device, own_rate), tuning.FIRST_NUGGET)
        return SharedKernelGP(Wrapped(self._kernel, self._device))
