"""The search for a posterior and its evidence: explore, follow leads, refine, check."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.mixture import Mixture, shares
from .._statistics.prior import JointPrior
from .._statistics.symmetry import Group, within_limit
from .._statistics.tensors import resample, to_numpy
from . import relabelling
from .acquisition import choose_batch
from .emulator import ResidualEmulator
from .leads import Leads, find_leads, hopeful_log_posterior
from .quadrature import Check, Verdict
from .sampling import Cloud, Sampler
from .search import Outputs, Search, Steps

import os

DEBUG = os.environ.get("DEBUG")

_CHECK_SIZE = 32
# Root mean square error of the log-likelihood over the posterior that still passes the check.
_MAX_MISMATCH = 0.5
# Below this budget, probes for symmetry would cost more than they could save.
_MIN_BUDGET_TO_PROBE = 100


@dataclass(frozen=True)
class Evidence:
    """A search's result. It has converged if there are no ``doubts``.

    ``failed_share`` is the share of the emulated posterior that lies where simulations fail.
    """

    cloud: Cloud
    mixture: Mixture
    log_evidence: float
    std: float
    doubts: tuple[str, ...]
    failed_share: float


class EvidenceSearch(Search):
    """Trains an emulator where the posterior may be, until BASQ's check confirms its integral.

    ``declared`` holds the exchangeable groups; if it is empty they are looked for, and if it is
    None they are not. ``result`` exists once the search has ended with a successful run.
    """

    result: Evidence

    def __init__(
        self,
        space: LatentSpace,
        batch_size: int,
        rng: np.random.Generator,
        *,
        observed: np.ndarray,
        likelihood: ResidualLikelihood,
        tol: float,
        declared: Sequence[Group] | None,
        start: JointPrior | None,
        acquisition: Any,
        kernel: Any,
    ) -> None:
        super().__init__(space, batch_size, rng)
        self._tol, self._declared, self._start = tol, declared, start
        self._acquisition = acquisition
        self.emulator = ResidualEmulator(space, likelihood, observed, kernel)
        self.ordered = bool(declared)
        self.history: list[dict[str, float]] = []
        self._sampler = Sampler(space, self.emulator.log_posterior, rng)
        self._leads: Leads | None = None
        self._mixture: Mixture | None = None

    def steps(self, z: Tensor, outputs: Outputs) -> Steps:
        self._budget = self.remaining + len(z)
        yield from self._find_symmetry()
        self.emulator.add(self.space.symmetry.fold(z), outputs)
        check_size = min(self._rounded(_CHECK_SIZE), max(self._budget // 4, 2))
        yield from self._begin(check_size)
        if not len(self.emulator.z):
            return
        promising = False
        while True:
            leads = self._update()
            last = self.remaining < check_size + min(self.batch_size, 8)
            if last or (promising and not self._open_questions(leads)):
                yield from self._check(leads, self.remaining if last else check_size)
                if not self.result.doubts or self.remaining < check_size // 2:
                    return
                promising = False
            else:
                size = self._rounded(max(8, self.emulator.n_runs // 25))
                promising = yield from self._refine(leads, min(size, self.remaining - check_size))

    def _rounded(self, size: int) -> int:
        """Whole batches, which keep all workers busy."""
        return math.ceil(size / self.batch_size) * self.batch_size

    def _find_symmetry(self) -> Steps:
        groups = list(self._declared or ())
        if groups and self.remaining >= _MIN_BUDGET_TO_PROBE:
            if wrong := (yield from relabelling.refuted(self.space, groups, self.rng)):
                blocks = [tuple(self.space.prior.names[j] for j in block) for block in wrong[0]]
                raise ValueError(
                    f"The blocks {blocks} are declared exchangeable, but swapping them changes "
                    "the simulator's output. Mend the declaration, or pass exchangeable=None."
                )
        elif self._declared is not None and not groups:
            if self.remaining >= _MIN_BUDGET_TO_PROBE + self.space.dim:
                groups = yield from relabelling.discover(self.space, self.rng)
        self.space.symmetry = within_limit(self.space.dim, groups)

    def _begin(self, reserve: int) -> Steps:
        space, prior = self.space, self.space.prior
        size = self._rounded(max(32, 8 * space.dim)) - self.emulator.n_runs
        size = min(size, (self.remaining - reserve + 1) // 2)
        if self._start is not None and (n_started := min(max(size // 2, 8), self.remaining // 4)):
            columns = [self._start.names.index(name) for name in prior.names]
            z = prior._to_latent(self._start.sample(n_started, self.rng)[:, columns])
            yield from self._simulate(space.symmetry.fold(space.tensor(z)))
        z, outputs = yield from self.explore(size, len(self.emulator.z))
        self.emulator.add(space.symmetry.fold(z), outputs)

    def _simulate(self, z: Tensor) -> Generator[Tensor, Outputs, Outputs]:
        # Under a random labelling, a symmetry that holds only in places fails the check.
        outputs = yield self.space.symmetry.shuffle(z, self.rng)
        self.emulator.add(z, outputs)
        return outputs

    def _update(self) -> Leads:
        self.emulator.update()
        self._leads = leads = find_leads(
            self.emulator, self._leads, 48 + 4 * self.space.dim, self.rng
        )
        rough = float(leads.log_mass.max()) + math.log(self.space.symmetry.order)
        self._note(rough)
        if DEBUG:
            gp = self.emulator.gp
            print(
                self.emulator.n_runs,
                "K",
                len(self.emulator.basis),
                "ls",
                gp.kernel.lengthscale.detach().numpy().round(1),
                gp._log_nuggets.round(0),
                "best %.0f" % self.emulator.misfit[0],
                "n",
                len(leads.error),
                "open",
                len(leads.open),
                "mass",
                leads.log_mass[:5].numpy().round(1),
                "err",
                leads.error[:5].numpy().round(2),
            )
        return leads

    def _note(self, log_evidence: float) -> None:
        rmse = self.emulator.best_rmse
        self.history.append(
            {"n_evals": self._budget - self.remaining, "rmse": rmse, "log_evidence": log_evidence}
        )
        self.status = {"best RMSE": f"{rmse:.3g}", "log-evidence": f"{log_evidence:.2f}"}

    def _open_questions(self, leads: Leads) -> list[str]:
        questions = []
        if n_open := len(leads.open):
            questions.append(f"{n_open} possible mode(s) remain unexplored")
        if self.emulator.n_runs < 12 * self.space.dim:
            questions.append("too little of the prior has been searched")
        return questions

    def _particles(self, leads: Leads) -> tuple[Tensor, Mixture]:
        start = self._sampler.proposal((0.7, self._mixture), (0.28, leads.laplace))
        particles, self._mixture = self._sampler.temper(start, 400 + 100 * self.space.dim, 3)
        return particles, self._mixture

    def _choose(self, candidates: Tensor, size: int, by_doubt: bool = False) -> Tensor:
        if size <= 0:
            return candidates[:0]
        emulator = self.emulator
        doubt = emulator.log_likelihood_std(candidates)
        weights = (
            doubt.clamp(max=float(doubt.quantile(0.97))) if by_doubt else torch.ones_like(doubt)
        )
        mean, inputs = emulator.log_posterior(candidates), self.space.inputs(candidates)
        return candidates[
            choose_batch(
                emulator.gp, inputs, weights, size, self.rng, self._acquisition, mean, doubt
            )
        ]

    def _refine(self, leads: Leads, size: int) -> Generator[Tensor, Outputs, bool]:
        """Simulate one batch; return whether its posterior points were predicted well."""
        space, rng, emulator = self.space, self.rng, self.emulator
        settled = float(leads.error[0]) < 3.0
        wide = 1.15 * space.design(max(512, 4 * size), rng)
        wide = wide[hopeful_log_posterior(emulator, wide).topk(len(wide) // 8).indices]
        parts = [self._choose(wide, size // 8)]
        if len(leads.open) or not settled:
            followed = leads.open if len(leads.open) else leads.open.new_zeros(1)
            n_points = min(3 * len(followed), size // 2) if settled else size - len(parts[0])
            followed = followed[: max(1, n_points // 2)]
            around = leads.around(followed, max(16, 4 * n_points // len(followed)), rng)
            parts += [
                leads.laplace.means[followed],
                self._choose(space.symmetry.fold(around), n_points - len(followed)),
            ]
        n_refining = size - sum(map(len, parts)) if settled else 0
        if n_refining > 0:
            particles, mixture = self._particles(leads)
            n_candidates = max(400, 4 * size)
            hot = self._sampler.importance(
                self._sampler.proposal((1.0, mixture.widened(1.5))), 1024
            )
            hotter = hot.z[
                resample(shares(hot.log_weights - hot.log_target * (2 / 3)), n_candidates, rng)
            ]
            candidates = torch.cat([particles[:: max(1, len(particles) // n_candidates)], hotter])
            parts.insert(0, self._choose(candidates.unique(dim=0), n_refining, by_doubt=True))
        batch = torch.cat(parts)
        predicted = emulator.log_likelihood_of(emulator.coordinates(batch))
        true = emulator.true_log_likelihood((yield from self._simulate(batch)))
        if n_refining <= 0:
            return False
        gap = (true - predicted)[: len(parts[0])]
        near = torch.maximum(true, predicted)[: len(gap)] > predicted.max() - space.dim - 4
        gap = gap[near & gap.isfinite()]
        if DEBUG:
            print("   gap", gap.numpy().round(2))
        return len(gap) > 0 and float(gap.square().mean().sqrt()) < 2 * _MAX_MISMATCH

    def _check(self, leads: Leads, size: int) -> Steps:
        cloud, mixture = self._sampler.integrate(
            self._particles(leads)[1], leads.laplace, self._tol / 4
        )
        self._mixture = mixture
        check = Check(self.emulator, cloud, min(size, self.remaining), self.rng)
        failed_share = self.emulator.failed_share(cloud)
        outputs = (yield from self._simulate(check.z)) if len(check.z) else []
        verdict = check.conclude(self.emulator.true_log_likelihood(outputs))
        doubts = [*self._open_questions(leads), *self._faults(verdict, len(outputs))]
        std = math.hypot(verdict.std, leads.unexplored_log_share)
        if verdict.heavy_tailed or verdict.mismatch > _MAX_MISMATCH:
            std = math.hypot(std, verdict.mismatch / 2)
        self.result = Evidence(
            cloud, mixture, verdict.log_evidence, std, tuple(doubts), failed_share
        )
        self._note(verdict.log_evidence)
        if DEBUG:
            print(verdict, len(cloud.z), cloud.relative_error, len(mixture.weights))

    def _faults(self, verdict: Verdict, n_nodes: int) -> list[str]:
        if n_nodes < _CHECK_SIZE // 4:
            return ["too few simulations were left for the check"]
        if verdict.mismatch > _MAX_MISMATCH:
            return [f"fresh simulations differ from the emulator by {verdict.mismatch:.2g} nats"]
        if verdict.heavy_tailed:
            return ["a few points carry most of the check's weight"]
        if verdict.std > self._tol:
            return [f"its error of {verdict.std:.2g} exceeds tol"]
        return []
