"""BASQ: check and correct the emulator's integral with fresh simulations.

The integral is the evidence (Kuhn et al., Eq. 11). BASQ (Adachi et al. 2022, arXiv:2206.04734)
picks nodes by kernel recombination, and sums its surrogate over them. Here importance sampling
integrates the emulator, and the nodes are simulated to estimate the factor by which that is off.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._statistics.tensors import effective_size, resample
from . import tuning
from .emulators.residual import ResidualEmulator
from .recombination import select_batch
from .sampling import Cloud


@dataclass(frozen=True)
class Verdict:
    """The corrected evidence.

    ``std`` is the error of the correction alone. ``mismatch`` is the posterior's root mean square
    of log(true / emulated likelihood). ``heavy_tailed`` says that a few nodes or draws carry the
    result, so ``std`` is unsure. ``shares`` are the nodes' weights, and ``ratios`` the true over
    the emulated likelihood at them.
    """

    log_evidence: float
    std: float
    mismatch: float
    heavy_tailed: bool
    shares: Tensor
    ratios: Tensor


def without_guesswork(cloud: Cloud, error: Tensor) -> tuple[Cloud, float]:
    """Drop the draws at which the emulator's ``error``, (n,), is gross; also return their share.

    An invented peak that is too light for the check to visit would still ruin the moments.
    """
    guessed = error > tuning.GUESSWORK
    share = float(cloud.weights[guessed].sum())
    if share > tuning.MAX_GUESSED_SHARE:
        return cloud, share
    return replace(cloud, log_weights=cloud.log_weights.masked_fill(guessed, -1e300)), share


class Check:
    """Quadrature nodes for the difference between the true and the emulated integrand.

    The nodes' measure is the emulated posterior, tilted to where the emulator is least sure,
    since mass that it underrates would otherwise never be visited. ``std``, (n,), is the predicted
    error of the log-likelihood at the cloud's draws. Further nodes may be asked for at any time.
    """

    def __init__(
        self, emulator: ResidualEmulator, cloud: Cloud, std: Tensor, rng: np.random.Generator
    ) -> None:
        self._emulator, self._cloud, self._rng = emulator, cloud, rng
        tilt = std.clamp(1e-12, tuning.MAX_TILT_NATS).expm1()
        self._tilt = tuning.UNTILTED_SHARE + tuning.TILTED_SHARE * tilt / (cloud.weights @ tilt)
        self.z, self._weights = cloud.z[:0], std[:0]

    def extend(self, size: int) -> Tensor:
        """At most ``size`` further nodes, (m, d). ``z`` holds all of them."""
        n_earlier, n_sets = len(self.z), math.ceil(size / tuning.MAX_RECOMBINED)
        for i in range(n_sets):
            self._recombine((size + i) // n_sets)
        return self.z[n_earlier:]

    def _recombine(self, size: int) -> None:
        emulator, rng = self._emulator, self._rng
        # Systematic draws could alias with any order that the cloud has.
        order = torch.tensor(rng.permutation(len(self._tilt)), device=self.z.device)
        chosen = order[
            resample((self._cloud.weights * self._tilt)[order], tuning.CHECK_CANDIDATES, rng)
        ]
        z, tilt = self._cloud.z[chosen], self._tilt[chosen]
        # To first order, the log-likelihood's error is -coordinates · (their error).
        sensitivity = emulator.coordinates(z) * emulator.gp.amplitudes.sqrt() / tilt[:, None]
        shared = emulator.gp.covariance_among(emulator.space.inputs(z))
        nodes, weights = select_batch(
            lambda i, j: shared(i, j) * (sensitivity[i] @ sensitivity[j].T),
            torch.full_like(tilt, size / len(z)),
            size,
            rng,
        )
        self.z = torch.cat([self.z, z[nodes]])
        self._weights = torch.cat([self._weights, weights / tilt[nodes]])

    def conclude(self, log_likelihood: Tensor) -> Verdict:
        """Weigh the true log-likelihood at all nodes, (m,), minus infinity for a failed run.

        The correction is the posterior mean of true over emulated likelihood. Its weights are
        normalised, so it is exact for a constant ratio, and otherwise not quite unbiased.
        """
        emulator, cloud = self._emulator, self._cloud
        share = self._weights / self._weights.sum()
        if not (succeeded := log_likelihood.isfinite()).any():
            return Verdict(cloud.log_integral, math.inf, math.inf, True, share, 0 * share)
        log_ratio = emulator.log_ratio(self.z, log_likelihood)
        ratio = log_ratio.exp()
        correction = float(share @ ratio)
        bessel = 1 / max(1 - float(share @ share), 1e-3)
        spread = bessel * float((share * (ratio / correction - 1)).square().sum())
        # Where runs may fail, a lucky draw of nodes shows too little scatter.
        spread = max(spread, float(share.square() @ emulator.failure_odds(self.z)))
        errors, among = log_ratio[succeeded], share[succeeded] / share[succeeded].sum()
        # A stray node far below the emulator costs only its own share, unless most are like it.
        mean_square = float(among @ errors.clamp(min=-tuning.MAX_STRAY_NATS).square())
        if mean_square > tuning.GROSS_MISMATCH**2:
            mean_square = float(among @ errors.square())
        # A node that is far underrated marks the edge of mass which the draws hardly reach.
        surprising = max(tuning.MAX_LOG_RATIO, tuning.MAX_RATIO_DEVIATIONS * math.sqrt(mean_square))
        heavy_tailed = (
            effective_size(share * ratio) < tuning.MIN_EFFECTIVE_SHARE * effective_size(share)
            or float(log_ratio.max()) - math.log(correction) > surprising
            or float(cloud.weights.max()) > tuning.MAX_DRAW_WEIGHT
        )
        return Verdict(
            cloud.log_integral + math.log(correction),
            math.sqrt(spread),
            math.sqrt(mean_square),
            heavy_tailed,
            share,
            ratio,
        )
