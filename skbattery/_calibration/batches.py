"""SOBER batches for a calibration (Kuhn et al., Section 2.2; Adachi et al. 2024).

SOBER recombines one measure, its belief about the optimum. A batch here has up to three: the
posterior, the surroundings of candidate modes, and the prior.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import tuning
from .._core.acquisition import choose_batch
from .._core.emulators.residual import ResidualEmulator
from .._statistics.mixture import shares
from .._statistics.tensors import resample
from .candidate_modes import CandidateModes, optimistic_log_posterior
from .survey import Sample, Survey, Surveyor


class Planner:
    """Divides a batch among refining the posterior, searching for modes and exploring the prior."""

    def __init__(
        self,
        emulator: ResidualEmulator,
        surveyor: Surveyor,
        acquisition: Any,
        rng: np.random.Generator,
    ) -> None:
        self._emulator, self._surveyor = emulator, surveyor
        self._acquisition, self._rng = acquisition, rng

    def plan(self, survey: Survey, size: int, refined: bool) -> Tensor:
        """At most ``size`` points, (m, d). A ``refined`` posterior leaves most to the search."""
        modes, unexplored = survey.modes, survey.unexplored
        if survey.sample is None:
            exploring = self._explore(int(tuning.EARLY_EXPLORATION_SHARE * size))
            chosen = unexplored if len(unexplored) else unexplored.new_zeros(1)
            return torch.cat([self._follow(modes, chosen, size - len(exploring))[0], exploring])
        exploring = self._explore(int(tuning.EXPLORATION_SHARE * size))
        n_searching = int((tuning.REFINED_SEARCH_SHARE if refined else tuning.SEARCH_SHARE) * size)
        n_reserved = min(len(survey.non_implausible), int(tuning.POINT_SHARE * size))
        n_following = min(tuning.RUNS_PER_MODE * len(unexplored), n_searching - n_reserved)
        following, n_modes = self._follow(modes, unexplored, n_following)
        points = survey.non_implausible[: n_searching - len(following)]
        self._surveyor.record_trials(n_modes + len(points))
        refining = self._refine(survey.sample, size - len(exploring) - len(following) - len(points))
        return torch.cat([refining, following, points, exploring])

    def _recombine(self, z: Tensor, size: int, by_std: bool = False) -> Tensor:
        """At most ``size`` of ``z``, (n, d), weighted evenly or by the log-likelihood's error."""
        if size <= 0:
            return z[:0]
        emulator = self._emulator
        mean, std = emulator.log_posterior(z), emulator.log_likelihood_std(z).clamp(min=1e-100)
        weights, max_odds = torch.ones_like(mean), tuning.MAX_ODDS
        if by_std:
            weights = std.clamp(max=float(std.quantile(tuning.MAX_STD_QUANTILE)))
            max_odds = tuning.MAX_REFINING_ODDS
        # The acquisition would seek out failing regions, however small their weight.
        odds = emulator.failure_odds(z)
        weights = weights * (odds <= max(float(odds.median()), max_odds)) / (1 + odds)
        inputs = emulator.space.inputs(z)
        return z[
            choose_batch(
                emulator.gp, inputs, weights, size, self._rng, self._acquisition, mean, std
            )
        ]

    def _explore(self, size: int) -> Tensor:
        """Exploration points, from the part of the prior that is hardest to rule out."""
        emulator, space = self._emulator, self._emulator.space
        n = max(tuning.MIN_DESIGN, tuning.DESIGN_PER_RUN * size)
        z = space.symmetry.fold(space.design(n, self._rng))
        fails = emulator.failure_odds(z) > tuning.MAX_ODDS
        bound = optimistic_log_posterior(emulator, z) - tuning.FAILURE_PENALTY * fails
        best = bound.topk(int(tuning.OPTIMISTIC_SHARE * n)).indices
        return self._recombine(z[best], size)

    def _follow(self, modes: CandidateModes, chosen: Tensor, size: int) -> tuple[Tensor, int]:
        """The optima of the first ``chosen`` modes and points around them; and how many modes."""
        optima = modes.laplace.means
        if size <= 0:
            return optima[:0], 0
        chosen = chosen[: max(1, size // tuning.MIN_RUNS_PER_MODE)]
        n_each = max(tuning.MIN_AROUND, tuning.AROUND_PER_RUN * size // len(chosen))
        around = self._emulator.space.symmetry.fold(modes.around(chosen, n_each, self._rng))
        around = self._recombine(around, size - len(chosen))
        return torch.cat([optima[chosen], around]), len(chosen)

    def _refine(self, sample: Sample, size: int) -> Tensor:
        """Points from among the draws, weighted to favour the posterior's edge."""
        n, cloud = max(tuning.MIN_REFINING, tuning.REFINING_PER_RUN * size), sample.cloud
        heated = cloud.log_weights - cloud.log_target * (1 - 1 / tuning.HOT_TEMPERATURE)
        chosen = [resample(shares(log), n, self._rng) for log in (sample.log_forgiven, heated)]
        return self._recombine(cloud.z[torch.cat(chosen).unique()], size, by_std=True)
