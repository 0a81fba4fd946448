"""The mode search and the importance sampling of the evidence search, on real runs alone."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import relabelling, tuning
from ..._core.adaptation import AdaptiveSampler
from ..._core.least_squares import local_optima
from ..._core.results import mode_labels
from ..._core.sampling import Cloud
from ..._core.search import Outputs, Steps
from ..._execution import ArrayRunner
from ..._statistics.likelihood import ResidualLikelihood
from ..._statistics.mixture import Mixture
from ..._statistics.symmetry import Symmetry, alike_columns, traded_values
from ..._statistics.tensors import resample, to_numpy
from ..candidate_modes import laplace_approximations, relevant_modes
from ..description import CalibrationSearch, Evidence
from .target import BudgetSpentError, DirectTarget


class DirectSearch(CalibrationSearch):
    """Finds modes in independent waves of local searches, and then integrates over them.

    Only the first design and the peak go through the loop. ``runner`` makes all other runs.
    ``vectorized`` is True, False or "auto".
    """

    def __init__(
        self, *common: Any, runner: ArrayRunner, vectorized: bool | str, **shared: Any
    ) -> None:
        super().__init__(*common, **shared)
        self.runner, self._vectorized = runner, vectorized
        target = DirectTarget(self.space, self.likelihood, self._observed, runner, self._spend)
        self._target = target
        self._sampler = AdaptiveSampler(
            self.space, target.log_posterior, target.linearise, self.rng
        )
        self._n_reserved, self._mixture = 0, self.space.gaussian

    def _spend(self, n: int) -> None:
        if n > self.remaining - self._n_reserved:
            raise BudgetSpentError
        self.count_own_runs(n)

    def steps(self, z: Tensor, outputs: Outputs) -> Steps:
        self._budget = self.remaining + len(z)
        yield from relabelling.find_symmetry(self.space, self._declared, self.remaining, self.rng)
        z, outputs = yield from self.explore(tuning.MIN_FIRST_DESIGN, 0, self._start)
        if not (good := [i for i, output in enumerate(outputs) if output is not None]):
            return
        simulated = np.array([output.ravel() for output in outputs if output is not None])
        with self.runner.runner:
            if self._vectorized:
                self._compare(z[good], simulated)
            self._target.adapt(self._target.residuals_of(simulated))
            self._integrate(z[good])
            self._note(self._target, self.result.log_evidence)
            if not self._describes:
                return
            self._n_reserved = 1
            self._describe(self._target, self._target.log_height)
        yield from self._simulate_peak()

    def _sampler_under(self, likelihood: ResidualLikelihood) -> AdaptiveSampler:
        self._n_reserved, self._target.likelihood = 0, likelihood
        self._target.adapt(self._target.best_residuals[None])
        return self._sampler

    def log_evidence_under(self, likelihood: ResidualLikelihood) -> float:
        with suppress(BudgetSpentError), self.runner.runner:
            return super().log_evidence_under(likelihood)
        return math.nan

    def _compare(self, z: Tensor, simulated: np.ndarray) -> None:
        n_before = self.runner.n_runs
        fault = self.runner.compare(self.space.map.to_physical(to_numpy(z)), simulated)
        self.count_own_runs(self.runner.n_runs - n_before)
        if fault and self._vectorized != "auto":
            raise ValueError(
                "vectorized=True, but the simulator fails on columns of parameter values, of "
                f"shape (n_runs, 1): {fault}. Mend it, or pass vectorized=False."
            )

    def _integrate(self, design: Tensor) -> None:
        """Set ``result``. Should the budget end first, a reserve gives a rough one."""
        n_describing = self._describes * tuning.DESCRIBING_RUNS
        self._n_reserved = n_describing + tuning.RESERVED_DRAWS + tuning.FAILURE_DRAWS
        cloud, missing, doubts = None, math.log(2), ["too little of the prior has been searched"]
        with suppress(BudgetSpentError):
            missing = self._find_modes(design)
            if not self._is_symmetric():
                self.space.symmetry = Symmetry(self.space.dim)
                missing = self._find_modes(design)
            doubts = ["further searches keep finding further modes"] * (missing > self._tol)
            precision = tuning.SAMPLING_TOL * self._tol
            cloud, self._mixture = self._sampler.integrate_ridges(self._mixture, precision)
        self._n_reserved = n_describing
        if cloud is None:
            proposal = self._sampler.proposal((1.0, self._mixture))
            cloud = self._sampler.importance(proposal, tuning.RESERVED_DRAWS)
            room = self.likelihood.room(self._target.best_residuals) if doubts else 0.0
            missing = math.hypot(missing, room, math.log(cloud.efficiency))
            doubts.append("too few simulations were left for the integral")
        elif float(cloud.weights.max()) > tuning.MAX_DRAW_WEIGHT:
            doubts.append("a few points carry most of the integral's weight")
        std = math.hypot(cloud.relative_error, missing)
        if not doubts and std > self._tol:
            doubts.append(f"its error of {std:.2g} exceeds tol")
        self.result = Evidence(
            cloud,
            self._mixture,
            cloud.log_integral,
            std,
            tuple(doubts),
            self._failed_share(),
            missing,
        )

    def _find_modes(self, design: Tensor) -> float:
        """Adapt the mixture to all modes; return the share that modes not found may hold.

        After Good and Turing, that is the share of the modes which only one wave has found, and of
        the stretches of ridges which only the last waves have.
        """
        sampler, waves, gains = self._sampler, [], []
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
                self._mixture = mixture = sampler.covering(earlier, found, tuning.NEW_MODES_SHARE)
                if earlier is None or len(mixture.weights) > len(earlier.weights):
                    cloud, mixture = self._adapt(mixture)
                    gains[-1] = (
                        float(cloud.weights[earlier.is_beyond(cloud.z)].sum()) if earlier else 1.0
                    )
                    self._note(self._target, cloud.log_integral)
            if mixture is not None:
                self._mixture = mixture
                missing = _share_found_once(mixture, waves, self.rng) + float(np.mean(gains[-2:]))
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
        space, target = self.space, self._target
        n_each = tuning.WAVE_STARTS + tuning.WAVE_STARTS_PER_DIM * space.dim
        draws = space.design(tuning.DRAWS_PER_START * n_each, self.rng)
        fitting = target.log_likelihood(draws[n_each:]).topk(n_each).indices
        z = torch.cat([draws[:n_each], draws[n_each:][fitting], extra])
        for _ in range(tuning.NOISE_REFITS):
            optima = local_optima(target.linearise, space, z, tuning.WAVE_STEPS)
            earlier = target.best_residuals[None]
            before = np.linalg.norm(self.likelihood.whiten(earlier))
            z = optima.z[: tuning.MAX_MODES]
            rivals = torch.cat([best, z[: len(tuning.NOISE_RANKS)]])
            target.adapt(np.vstack([earlier, target.residuals(rivals)]))
            if np.linalg.norm(self.likelihood.whiten(earlier)) <= tuning.NOISE_SETTLED * before:
                break
        if alike := alike_columns(space.prior):
            traded = traded_values(z[0], alike, tuning.TRADES_PER_DIM * space.dim, self.rng)
            optima = local_optima(
                target.linearise, space, torch.cat([z, traded]), tuning.WAVE_STEPS
            )
        z, information = optima.z[: tuning.MAX_MODES], optima.information[: tuning.MAX_MODES]
        log_peak = target.log_posterior(z).clamp(min=-1e300)
        return laplace_approximations(z, information, log_peak)[:2]

    def _adapt(self, mixture: Mixture) -> tuple[Cloud, Mixture]:
        n = tuning.DRAWS + tuning.DRAWS_PER_DIM * self.space.dim
        for _ in range(tuning.DRAWING_ATTEMPTS):
            cloud, mixture = self._sampler.step(mixture, n, tuning.MAX_MIXTURE)
        return cloud, mixture

    def _is_symmetric(self) -> bool:
        """Whether a symmetry that was found elsewhere holds at the posterior too."""
        symmetry = self.space.symmetry
        if self.ordered or not symmetry.groups:
            return True
        z = self._mixture.means[resample(self._mixture.weights, symmetry.order, self.rng)]
        own, mirrored = (
            self._target.whitened(z),
            self._target.whitened(symmetry.shuffle(z, self.rng)),
        )
        agree = (own - mirrored).norm(dim=1) < tuning.TRUNCATION
        return bool((agree | (own[:, 0].isnan() & mirrored[:, 0].isnan())).all())

    def _failed_share(self) -> float:
        """Of draws from the posterior's mixture, which reaches a little beyond any border."""
        if not self.runner.n_failed:
            return 0.0
        z = self._mixture.sample(tuning.FAILURE_DRAWS, self.rng)
        return float(self._target.log_likelihood(z).isinf().double().mean())


def _share_found_once(mixture: Mixture, waves: list[Tensor], rng: np.random.Generator) -> float:
    labels = mode_labels(mixture, rng).long()
    mass = torch.zeros_like(mixture.weights).index_add(0, labels, mixture.weights)
    n_finds = torch.zeros_like(mass)
    for optima in waves:
        n_finds[labels[mixture.log_joint(optima).argmax(1)].unique()] += 1
    return float(mass[n_finds == 1].sum())
