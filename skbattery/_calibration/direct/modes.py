"""The modes of a posterior that is cheap to evaluate."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._core import tuning
from ..._core.adaptation import AdaptiveSampler
from ..._core.least_squares import local_optima
from ..._core.results import mode_labels
from ..._core.sampling import Cloud
from ..._statistics.mixture import Mixture
from ..._statistics.symmetry import alike_columns, traded_values
from ..candidate_modes import laplace_approximations, relevant_modes
from .target import DirectTarget


class ModeFinder:
    """Runs independent waves of local searches, until they miss only a ``negligible`` share.

    ``note`` is told of each rough log-evidence on the way.

    Attributes
    ----------
    mixture : Mixture
        It covers the modes found so far.
    """

    def __init__(
        self,
        target: DirectTarget,
        negligible: float,
        rng: np.random.Generator,
        note: Callable[[float], object] = float,
    ) -> None:
        self._target, self._negligible, self._rng, self._note = target, negligible, rng, note
        self.sampler = AdaptiveSampler(target.space, target.log_posterior, target.linearise, rng)
        self.mixture = target.space.gaussian

    def find(self, design: Tensor) -> float:
        """Adapt the mixture to all modes; return the share that modes not found may hold.

        After Good and Turing, that is the share of the modes which only one wave has found, and of
        the stretches of ridges which only the last waves have.
        """
        sampler, waves, gains = self.sampler, [], []
        mixture: Mixture | None = None
        best, log_top, missing = design[:0], -math.inf, 1.0
        for n_waves in range(1, tuning.MAX_WAVES + 1):
            laplace, log_mass = self._wave(design if n_waves == 1 else design[:0], best)
            if float(log_mass.max()) > log_top:
                best, log_top = laplace.means[log_mass.argmax()][None], float(log_mass.max())
            gains.append(0.0)
            if len((found := relevant_modes(laplace, log_mass, log_top)).weights):
                waves.append(found.means)
                earlier, found = mixture, sampler.thickened(found)
                self.mixture = mixture = sampler.covering(earlier, found, tuning.NEW_MODES_SHARE)
                if earlier is None or len(mixture.weights) > len(earlier.weights):
                    cloud, mixture = self._adapt(mixture)
                    gains[-1] = (
                        float(cloud.weights[earlier.is_beyond(cloud.z)].sum()) if earlier else 1.0
                    )
                    self._note(cloud.log_integral)
            if mixture is not None:
                self.mixture = mixture
                missing = _share_found_once(mixture, waves, self._rng) + float(np.mean(gains[-2:]))
            if (
                n_waves >= tuning.MIN_WAVES
                and missing <= self._negligible / tuning.NEGLIGIBLE_PARTS
            ):
                break
        return missing

    def _wave(self, extra: Tensor, best: Tensor) -> tuple[Mixture, Tensor]:
        """Laplace approximations and log masses from new starts: random ones, and some that fit.

        The noise is refitted to the optima and the ``best`` earlier one, until it has settled.
        Parts of a model that are only similar can trade roles, and few random starts may reach the
        better way round. So the wave's own best optimum is also tried with such trades.
        """
        space, target = self._target.space, self._target
        n_each = tuning.WAVE_STARTS + tuning.WAVE_STARTS_PER_DIM * space.dim
        draws = space.design(tuning.DRAWS_PER_START * n_each, self._rng)
        fitting = target.log_likelihood(draws[n_each:]).topk(n_each).indices
        z = torch.cat([draws[:n_each], draws[n_each:][fitting], extra])
        for _ in range(tuning.NOISE_REFITS):
            optima = local_optima(target.linearise, space, z, tuning.WAVE_STEPS)
            earlier = target.best_residuals[None]
            before = np.linalg.norm(target.likelihood.whiten(earlier))
            z = optima.z[: tuning.MAX_MODES]
            rivals = torch.cat([best, z[: len(tuning.NOISE_RANKS)]])
            target.adapt(np.vstack([earlier, target.residuals(rivals)]))
            if np.linalg.norm(target.likelihood.whiten(earlier)) <= tuning.NOISE_SETTLED * before:
                break
        if alike := alike_columns(space.prior):
            traded = traded_values(z[0], alike, tuning.TRADES_PER_DIM * space.dim, self._rng)
            optima = local_optima(
                target.linearise, space, torch.cat([z, traded]), tuning.WAVE_STEPS
            )
        z, information = optima.z[: tuning.MAX_MODES], optima.information[: tuning.MAX_MODES]
        log_peak = target.log_posterior(z).clamp(min=-1e300)
        return laplace_approximations(z, information, log_peak)[:2]

    def _adapt(self, mixture: Mixture) -> tuple[Cloud, Mixture]:
        n = tuning.DRAWS + tuning.DRAWS_PER_DIM * self._target.space.dim
        for _ in range(tuning.DRAWING_ATTEMPTS):
            cloud, mixture = self.sampler.step(mixture, n, tuning.MAX_MIXTURE)
        return cloud, mixture


def _share_found_once(mixture: Mixture, waves: list[Tensor], rng: np.random.Generator) -> float:
    labels = mode_labels(mixture, rng).long()
    mass = torch.zeros_like(mixture.weights).index_add(0, labels, mixture.weights)
    n_finds = torch.zeros_like(mass)
    for optima in waves:
        n_finds[labels[mixture.log_joint(optima).argmax(1)].unique()] += 1
    return float(mass[n_finds == 1].sum())
