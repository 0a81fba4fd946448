"""What the emulator says of the posterior after a round, and what it leaves open."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._core import tuning
from .._core.adaptation import AdaptiveSampler
from .._core.emulators.residual import ResidualEmulator, misfit_variance, predicted_error
from .._core.sampling import Cloud
from .._statistics.mixture import Mixture, shares
from .candidate_modes import CandidateModes, find_candidate_modes, non_implausible_points


@dataclass(frozen=True)
class Sample:
    """Draws from the emulated posterior, and how far the emulator can be trusted at them.

    Attributes
    ----------
    cloud : Cloud
    mixture : Mixture
        Adapted to the draws.
    log_forgiven : Tensor of shape (n,)
        The log weights if misfit is forgiven as far as the emulator is unsure of it. Its errors
        cut a thin ridge off where the runs end, and no check within the rest can see that.
    error, std : Tensor of shape (n,)
        The predicted error of the residuals, in noise deviations, and of the log-likelihood.
    mismatch : float
        The root mean square nats by which a check would find the emulator off.
    """

    cloud: Cloud
    mixture: Mixture
    log_forgiven: Tensor
    error: Tensor
    std: Tensor
    mismatch: float

    @classmethod
    def of(cls, emulator: ResidualEmulator, cloud: Cloud, mixture: Mixture) -> Sample:
        weights = cloud.weights
        # The other draws are too light to matter, even if forgiven, and are taken for guesswork.
        matters = weights > tuning.LIGHTEST_DRAW / len(weights)
        z, best = cloud.z[matters], emulator.best_coordinates
        coordinates, variance = emulator.moments(z)
        forgiven = best + (coordinates - best) / (1 + tuning.ERROR_INFLATION**2 * variance).sqrt()
        gain = emulator.log_likelihood_of(forgiven) - emulator.log_likelihood_of(coordinates)
        odds = emulator.failure_odds(z)
        slope = emulator.log_likelihood_slope(coordinates)
        coordinates, variance = coordinates * slope.sqrt(), variance * slope
        noise = slope * emulator.gp.nugget * emulator.gp.amplitudes
        squares = emulator.overconfidence() * misfit_variance(coordinates, variance + noise)
        squares = squares.nan_to_num(math.inf).clamp(max=tuning.MAX_STRAY_NATS**2)

        def spread_out(values: Tensor, default: float) -> Tensor:
            return torch.full_like(weights, default).masked_scatter_(matters, values)

        return cls(
            cloud,
            mixture,
            cloud.log_weights + spread_out(gain.clamp(0, tuning.MAX_FORGIVEN), 0.0),
            spread_out(predicted_error(coordinates, variance), math.inf),
            spread_out((misfit_variance(coordinates, variance) + odds).sqrt(), 0.0),
            math.sqrt(weights[matters] @ squares + math.log1p(weights[matters] @ odds)),
        )

    @property
    def unknown(self) -> Tensor:
        return self.error > tuning.EXPLORED_ERROR

    @property
    def hidden_share(self) -> float:
        """Of the forgiven posterior, that which lies where the emulator errs beyond the noise."""
        return float(shares(self.log_forgiven)[self.unknown].sum())

    def most_hidden(self, n: int) -> Tensor:
        """The indices of the draws that add the most to the hidden share."""
        index = self.unknown.nonzero()[:, 0]
        return index[self.log_forgiven[index].topk(min(n, len(index))).indices]

    def knowing(self, index: Tensor, log_ratio: Tensor | float) -> Sample:
        """With these draws' true over emulated likelihood, in place of what they were forgiven."""
        true = self.cloud.log_weights[index] + log_ratio
        return replace(self, log_forgiven=self.log_forgiven.index_copy(0, index, true))

    @property
    def log_known(self) -> float:
        """The log-evidence of the part where the emulator is sure."""
        known = float(self.cloud.weights[~self.unknown].sum())
        return self.cloud.log_integral + math.log(max(known, 1e-300))


@dataclass(frozen=True)
class Survey:
    """What a round leaves to do.

    Attributes
    ----------
    modes : CandidateModes
    unexplored : Tensor of shape (m,)
        The indices of those modes that need runs.
    non_implausible : Tensor of shape (p, d)
    sample : Sample or None
        None while the emulator is too vague to be worth sampling.
    missing_nats : float
        What modes that are not confirmed yet could add to the log-evidence.
    searched : bool
        Whether the search for further modes has ended.
    doubts : tuple of str
        Why a check must wait.
    """

    modes: CandidateModes
    unexplored: Tensor
    non_implausible: Tensor
    sample: Sample | None
    missing_nats: float
    searched: bool
    doubts: tuple[str, ...]


class Surveyor:
    """Surveys round after round, each time starting from what it found before.

    Mass below the share ``negligible`` is not pursued.
    """

    def __init__(self, emulator: ResidualEmulator, negligible: float, rng: np.random.Generator):
        self._emulator, self._negligible, self._rng = emulator, negligible, rng
        self._pace = tuning.pace(emulator.space.dim)
        model = emulator if self._pace.reuses_slopes else None
        self.sampler = AdaptiveSampler(
            emulator.space, emulator.log_posterior, emulator.linearise, rng, model
        )
        self._patience = max(
            1 / (tuning.MISSING_SHARE * negligible), tuning.TRIALS_PER_DIM * emulator.space.dim
        )
        self._n_fruitless = 0
        self._confirmed: Mixture | None = None
        self._modes: CandidateModes | None = None
        self._sample: Sample | None = None

    def record_trials(self, n_trials: int) -> None:
        """Count the candidate modes and non-implausible points that one batch simulates."""
        self._n_fruitless += n_trials

    def survey(self, must_sample: bool) -> Survey:
        emulator, dim = self._emulator, self._emulator.space.dim
        is_late = self._n_fruitless >= self._patience and not must_sample
        effort = self._pace.late_share if is_late else 1.0
        self._modes = modes = find_candidate_modes(emulator, self._modes, self._rng, effort)
        sample, log_total = None, modes.log_explored
        if must_sample or float(modes.error[: tuning.N_MODES_JUDGED].min()) <= tuning.VAGUE_ERROR:
            sample = self._draw(local := self.sampler.thickened(modes.relevant()))
            log_total = max(sample.log_known, log_total)
            self._notice_discovery(modes, local, log_total)
        least = log_total + math.log(self._negligible / tuning.NEGLIGIBLE_PARTS)
        has_persisted = self._n_fruitless >= self._patience
        # After so many trials in vain, a candidate must promise mass without any benefit of doubt.
        unexplored = modes.unexplored(least, optimistic=not has_persisted)
        points = modes.laplace.means[:0]
        if sample and not has_persisted:
            points = non_implausible_points(emulator, self._rng)
        promised = modes.promised_share(log_total)
        is_exhausted = not (has_persisted or len(points) or len(unexplored))
        searched = sample is not None and (has_persisted or is_exhausted)
        searched &= emulator.n_runs >= tuning.SEARCHED_RUNS_PER_DIM * dim
        # By Laplace's rule of succession, this is the chance that the next trial finds a mode.
        chance = 0.0 if is_exhausted else 1 / (self._n_fruitless + 2)
        doubts = []
        if promised > self._negligible:
            doubts.append(f"{len(unexplored)} possible mode(s) remain unexplored")
        if sample is None or sample.hidden_share > self._negligible:
            doubts.append("the posterior may reach beyond the simulations made")
        if not searched:
            doubts.append("too little of the prior has been searched")
        missing = math.log1p(promised + chance * modes.typical_share)
        return Survey(modes, unexplored, points, sample, missing, searched, tuple(doubts))

    def _notice_discovery(self, modes: CandidateModes, local: Mixture, log_total: float) -> None:
        """Trials count afresh whenever runs have confirmed a weighty mode in a new place."""
        n = len(local.weights)
        is_new = ~modes.is_open[:n] & (modes.log_mass[:n] > log_total - tuning.DISCOVERY_NATS)
        if self._confirmed is not None:
            is_new &= self._confirmed.is_beyond(local.means)
        if is_new.any():
            known = [one for one in (self._confirmed, local.subset(is_new)) if one is not None]
            self._n_fruitless, self._confirmed = 0, Mixture.blend([(1.0, one) for one in known])

    def _draw(self, local: Mixture) -> Sample:
        earlier = self._sample.mixture if self._sample else None
        n = tuning.DRAWS + tuning.DRAWS_PER_DIM * min(self._emulator.space.dim, tuning.FEW_PARAMS)
        mixture = self.sampler.covering(earlier, local, tuning.NEW_MODES_SHARE)
        n_attempts = tuning.DRAWING_ATTEMPTS
        if self._sample is None or self._sample.hidden_share > tuning.MOSTLY_HIDDEN:
            n, n_attempts = int(self._pace.early_share * n), self._pace.early_attempts
        for _ in range(n_attempts):
            cloud, mixture = self.sampler.step(mixture, n, tuning.MAX_MIXTURE)
            if cloud.efficiency > self._pace.fair_efficiency:
                break
        self._sample = Sample.of(self._emulator, cloud, mixture)
        return self._sample

    def integrate(self, tol: float, is_premature: Callable[[Sample], bool]) -> Sample:
        """The last survey's sample again, with enough draws for its share of ``tol``.

        It has fewer if the first ones already show that a check ``is_premature``.
        """
        assert self._sample is not None
        emulator, earlier = self._emulator, self._sample.mixture
        precision = self._pace.sampling_tol * tol
        cloud, mixture = self.sampler.integrate_ridges(
            earlier, precision, lambda first: is_premature(Sample.of(emulator, first, earlier))
        )
        self._sample = Sample.of(emulator, cloud, mixture)
        return self._sample
