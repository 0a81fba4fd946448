"""The search for a posterior and its evidence: explore, follow candidate modes, refine, check.

The posterior and the evidence are those of Kuhn et al., Eqs. 10 and 11. As in their Section 2.3,
SOBER chooses the runs and BASQ says when to stop: there at a target evidence, here at an error bar.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import relabelling, tuning
from .._core.adaptation import AdaptiveSampler
from .._core.emulators.residual import ResidualEmulator
from .._core.quadrature import Check, Verdict, without_guesswork
from .._core.search import Outputs, Steps
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.symmetry import Symmetry
from .batches import Planner
from .description import CalibrationSearch, Evidence
from .survey import Sample, Survey, Surveyor


class EvidenceSearch(CalibrationSearch):
    """Trains an emulator where the posterior may be, until BASQ's check confirms its integral."""

    def __init__(self, *common: Any, acquisition: Any, kernel: Any, **shared: Any) -> None:
        super().__init__(*common, **shared)
        self._acquisition, self._kernel = acquisition, kernel
        self._failed_at = 0
        self._batches: list[tuple[Tensor, Outputs]] = []
        self._start_learning()

    def _start_learning(self) -> None:
        """Begin with a new emulator, from the runs so far."""
        self.emulator = ResidualEmulator(self.space, self.likelihood, self._observed, self._kernel)
        self._surveyor = Surveyor(self.emulator, self._negligible, self.rng)
        self._planner = Planner(self.emulator, self._surveyor, self._acquisition, self.rng)
        for z, outputs in self._batches:
            self.emulator.add(self.space.symmetry.fold(z), outputs)

    def _keep(self, z: Tensor, outputs: Outputs) -> None:
        self._batches.append((z, outputs))
        self.emulator.add(self.space.symmetry.fold(z), outputs)

    def steps(self, z: Tensor, outputs: Outputs) -> Steps:
        self._budget = self.remaining + len(z)
        yield from relabelling.find_symmetry(self.space, self._declared, self.remaining, self.rng)
        if self._declared is not None:
            yield from relabelling.find_shared_inputs(self.space, self.remaining, self.rng)
        self._keep(z, outputs)
        check_size = self._check_size()
        size = max(tuning.MIN_FIRST_DESIGN, tuning.FIRST_DESIGN_PER_DIM * self.space.dim)
        size = self.whole_batches(size) - self.emulator.n_runs
        # Half of what the check leaves is kept for runs that the emulator chooses.
        size = min(size, (self.remaining - check_size + 1) // 2)
        self._keep(*(yield from self.explore(size, len(self.emulator.z), self._start)))
        if not len(self.emulator.z):
            return
        yield from self._converge(check_size)
        if self._describes:
            # Only a passed check is sure to have left runs all over the posterior.
            n_runs = 0 if self.result.doubts or self.result.check is None else len(self.emulator.z)
            runs = self.emulator.z[:n_runs], [self.emulator.output_of(i) for i in range(n_runs)]
            self._describe(self.emulator, self.emulator.log_posterior, *runs)
            yield from self._simulate_peak()

    def _check_size(self) -> int:
        affordable = max(int(tuning.CHECK_BUDGET_SHARE * self._budget), 2)
        return min(self.whole_batches(tuning.CHECK_SIZE), affordable)

    def _sampler_under(self, likelihood: ResidualLikelihood) -> AdaptiveSampler:
        self.emulator.replace_likelihood(likelihood)
        return self._surveyor.sampler

    def _converge(self, check_size: int) -> Steps:
        while True:
            last = self.remaining < check_size + min(self.batch_size, tuning.MIN_BATCH)
            self.emulator.update(self.n_guided)
            survey = self._surveyor.survey(must_sample=last)
            self._note(
                self.emulator, float(survey.modes.log_mass[0]) + math.log(self.space.symmetry.order)
            )
            if last or self._is_check_due(survey, check_size):
                most_hidden = math.inf if last else tuning.HIDDEN_MARGIN * self._negligible
                sample = yield from self._integrate(most_hidden, self.remaining - check_size)
                survey = replace(survey, sample=sample)
                if last or sample.hidden_share <= most_hidden:
                    yield from self._check(survey, self._available if last else check_size)
                    if not self.result.doubts or self.remaining < tuning.MIN_RECHECK_BUDGET:
                        return
                    self._failed_at = self.emulator.n_runs
                    continue
            refined = self._nodes_needed(survey) <= check_size
            yield from self._refine(survey, refined, self.remaining - check_size)

    def _integrate(self, most_hidden: float, budget: int) -> Generator[Tensor, Outputs, Sample]:
        """The emulator's integral. Where a few draws hide too much, one batch shows their truth."""
        size = min(self.whole_batches(tuning.MIN_BATCH), max(budget - tuning.MIN_BATCH, 0))

        def is_premature(sample: Sample) -> bool:
            known = sample.most_hidden(min(size, len(sample.error) // tuning.DRAWS_PER_PROBE))
            return sample.knowing(known, 0.0).hidden_share > most_hidden

        sample = self._surveyor.integrate(self._tol, is_premature)
        if sample.hidden_share <= most_hidden or is_premature(sample):
            return sample
        z = sample.cloud.z[index := sample.most_hidden(size)]
        true = self.emulator.true_log_likelihood((yield from self._simulate(z)))
        return sample.knowing(index, self.emulator.log_ratio(z, true))

    @property
    def _available(self) -> int:
        """The last check leaves one run over for the peak."""
        return max(self.remaining - self._describes, 0)

    def _nodes_needed(self, survey: Survey) -> float:
        """For the check's share of ``tol``, if the log ratios are normal."""
        if survey.sample is None or survey.sample.mismatch > tuning.MAX_MISMATCH:
            return math.inf
        return math.expm1(survey.sample.mismatch**2) / (tuning.CHECK_TOL * self._tol) ** 2

    def _is_check_due(self, survey: Survey, check_size: int) -> bool:
        """Whether checking the emulator as it is would take fewer runs than improving it."""
        n_runs, needed = self.emulator.n_runs, self._nodes_needed(survey)
        if survey.doubts or n_runs < tuning.RECHECK_GROWTH * self._failed_at:
            return False
        is_last_chance = needed <= self._available <= tuning.LAST_CHANCE * needed
        return needed <= max(check_size, tuning.CHECK_SHARE * n_runs) or is_last_chance

    def _refine(self, survey: Survey, refined: bool, budget: int) -> Steps:
        """Simulate one planned batch, of at most ``budget`` runs."""
        size = max(tuning.MIN_BATCH, int(tuning.BATCH_GROWTH * self.emulator.n_runs))
        size = min(self.whole_batches(size), budget)
        is_assumed = self.space.shares_inputs or (self.space.symmetry.groups and not self.ordered)
        images, ranks = self.space.mirror_images(
            self.emulator.z[: tuning.N_MIRRORED * bool(is_assumed)]
        )
        if size < 2 or not len(images):
            yield from self._simulate(self._planner.plan(survey, size, refined))
            return
        # A symmetry that was found elsewhere must prove itself again at the best run that can.
        image = images[self.rng.integers(int((ranks == ranks[0]).sum()))]
        expected = self.emulator.output_of(int(ranks[0]))
        planned = self.space.symmetry.shuffle(
            self._planner.plan(survey, size - 1, refined), self.rng
        )
        outputs = yield (z := torch.cat([planned, image[None]]))
        self._keep(z, outputs)
        if not self.emulator.reproduces(outputs[-1], expected):
            self.space.share_inputs(())
            if not self.ordered:
                self.space.symmetry = Symmetry(self.space.dim)
            self._start_learning()

    def _simulate(self, z: Tensor) -> Generator[Tensor, Outputs, Outputs]:
        # Under a random labelling, a symmetry that holds only in places fails the check.
        z = self.space.symmetry.shuffle(z, self.rng)
        outputs = yield z
        self._keep(z, outputs)
        return outputs

    def _check(self, survey: Survey, size: int) -> Steps:
        """Simulate ``size`` nodes, and more while they are likely to pass; set ``result``."""
        emulator, sample = self.emulator, survey.sample
        assert sample is not None
        cloud, guessed = without_guesswork(sample.cloud, sample.error)
        hidden = math.log1p(-min(max(sample.hidden_share, guessed), tuning.MAX_HIDDEN_SHARE))
        unchecked = math.hypot(cloud.relative_error, survey.missing_nats, hidden)
        check = Check(emulator, cloud, sample.std, self.rng)
        outputs: Outputs = []
        patience = max(size, tuning.EXTENSION_SHARE * emulator.n_runs)
        while True:
            if len(nodes := check.extend(min(size, self._available))):
                outputs += yield from self._simulate(nodes)
            verdict = check.conclude(emulator.true_log_likelihood(outputs))
            doubts = (*survey.doubts, *self._doubts_of(verdict, len(outputs)))
            if doubts or not self._tol > unchecked:
                break
            shortfall = len(outputs) * (verdict.std**2 / (self._tol**2 - unchecked**2) - 1)
            if not 0 < shortfall <= min(patience, self._available):
                break
            size = self.whole_batches(math.ceil(shortfall))
        std = math.hypot(verdict.std, unchecked)
        if verdict.heavy_tailed or verdict.mismatch > tuning.MAX_MISMATCH:
            std = math.hypot(std, tuning.FAILED_CHECK_SHARE * verdict.mismatch)
        if not survey.searched:
            std = math.hypot(std, math.log(2))  # One more mode like the known ones.
        if not survey.searched or verdict.mismatch > tuning.GROSS_MISMATCH:
            # The best fit may not have been found at all.
            std = math.hypot(std, emulator.likelihood.room(emulator.best_residuals))
        if not doubts and std > self._tol:
            doubts = (f"its error of {std:.2g} exceeds tol",)
        failed_share = emulator.failed_share(cloud)
        self.result = Evidence(
            cloud,
            sample.mixture,
            verdict.log_evidence,
            std,
            doubts,
            failed_share,
            math.hypot(survey.missing_nats, hidden),
            (check.z, verdict.shares, verdict.ratios),
        )
        self._note(emulator, verdict.log_evidence)

    def _doubts_of(self, verdict: Verdict, n_nodes: int) -> list[str]:
        if n_nodes < tuning.MIN_CHECK_SIZE:
            return ["too few simulations were left for the check"]
        if verdict.mismatch > tuning.MAX_MISMATCH:
            return [f"fresh simulations differ from the emulator by {verdict.mismatch:.2g} nats"]
        if verdict.heavy_tailed:
            return ["a few points carry most of the check's weight"]
        return []
