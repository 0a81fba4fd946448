"""The mode search and the importance sampling of the evidence search, on real runs alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..._core import relabelling, tuning
from ..._core.adaptation import AdaptiveSampler
from ..._core.sampling import Cloud
from ..._core.search import Outputs, Steps
from ..._execution import ArrayRunner
from ..._statistics.likelihood import ResidualLikelihood
from ..._statistics.mixture import Mixture
from ..._statistics.symmetry import Symmetry
from ..._statistics.tensors import resample, to_numpy
from ..description import CalibrationSearch, Evidence
from .blocks import Block, BlockwiseIntegral
from .modes import ModeFinder
from .target import BudgetSpentError, DirectTarget


class DirectSearch(CalibrationSearch):
    """Finds modes in independent waves of local searches, and then integrates over them.

    Only the first design and the peak go through the loop. ``runner`` makes all other runs.
    ``vectorized`` is True, False or "auto". ``blocks`` are the experiments, if they are to be
    integrated one by one.
    """

    def __init__(
        self,
        *common: Any,
        runner: ArrayRunner,
        vectorized: bool | str,
        blocks: Sequence[Block],
        **shared: Any,
    ) -> None:
        super().__init__(*common, **shared)
        self.runner, self._vectorized, self._blocks = runner, vectorized, blocks
        target = DirectTarget(self.space, self.likelihood, self._observed, runner.run, self._spend)
        self._target, self._n_reserved = target, 0
        self._modes = ModeFinder(target, self._negligible, self.rng, partial(self._note, target))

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
            self._describe_with_runs()
        yield from self._simulate_peak()

    def _describe_with_runs(self) -> None:
        """It keeps no runs, so it makes a few for the prediction of its training rows."""
        cloud = self.result.cloud
        z = cloud.z[resample(cloud.weights, tuning.KEPT_RUNS, self.rng).unique()]
        outputs = self._target.residuals(z) + self._observed
        is_good = np.isfinite(outputs).all(axis=1)
        runs = z[is_good.nonzero()[0].tolist()], list(outputs[is_good])
        self._describe(self._target, self._log_height, *runs)

    def _log_height(self, z: Tensor) -> Tensor:
        """The log posterior. Minus infinity ends a climb that would take the nodes' runs."""
        if len(z) > self.remaining - tuning.NODE_RUNS:
            return z.new_full((len(z),), -math.inf)
        return self._target.log_posterior(z)

    def _sampler_under(self, likelihood: ResidualLikelihood) -> AdaptiveSampler:
        self._n_reserved, self._target.likelihood = 0, likelihood
        self._target.adapt(self._target.best_residuals[None])
        return self._modes.sampler

    def log_evidence_under(self, likelihood: ResidualLikelihood) -> float:
        if self._blocks:  # As one integral, it would take far longer than the fit.
            return math.nan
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
            if found := self._by_blocks():
                (cloud, self._modes.mixture, missing), doubts = found, []
            else:
                missing = self._modes.find(design)
                if not self._is_symmetric():
                    self.space.symmetry = Symmetry(self.space.dim)
                    missing = self._modes.find(design)
                doubts = ["further searches keep finding further modes"] * (missing > self._tol)
                cloud, self._modes.mixture = self._modes.sampler.integrate_ridges(
                    self._modes.mixture, tuning.SAMPLING_TOL * self._tol
                )
        self._n_reserved = n_describing
        if cloud is None:
            proposal = self._modes.sampler.proposal((1.0, self._modes.mixture))
            cloud = self._modes.sampler.importance(proposal, tuning.RESERVED_DRAWS)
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
            self._modes.mixture,
            cloud.log_integral,
            std,
            tuple(doubts),
            self._failed_share(),
            missing,
        )

    def _by_blocks(self) -> tuple[Cloud, Mixture, float] | None:
        """The draws, their mixture and the share that may be missing, if that way succeeds."""
        found = None
        if self._blocks and self.runner.in_arrays and not self.space.symmetry.groups:
            integral = BlockwiseIntegral(self._target, self._blocks, self._spend, self.rng)
            found = integral.run(self._tol, self._negligible)
            for block in self._blocks:
                self.runner.note_failures(block.runner.failures, block.runner.n_failed)
        self._blocks = self._blocks if found else ()
        return found

    def _is_symmetric(self) -> bool:
        """Whether a symmetry that was found elsewhere holds at the posterior too."""
        symmetry = self.space.symmetry
        if self.ordered or not symmetry.groups:
            return True
        z = self._modes.mixture.means[
            resample(self._modes.mixture.weights, symmetry.order, self.rng)
        ]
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
        z = self._modes.mixture.sample(tuning.FAILURE_DRAWS, self.rng)
        return float(self._target.log_likelihood(z).isinf().double().mean())
