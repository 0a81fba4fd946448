"""The evidence of experiments that share a few parameters, and each have others of their own.

Given the shared ones, the experiments are independent. So each draw of those gets a small integral
of its own for every experiment, whose product estimates its likelihood without bias. That is the
importance sampling squared of Tran et al. (2013, arXiv:1309.3339).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import tuning
from ..._core.sampling import Cloud, largest_rise
from ..._execution import ArrayRunner
from ..._statistics.latent import LatentSpace
from ..._statistics.likelihood import ResidualLikelihood
from ..._statistics.mixture import (
    Mixture,
    adapt_mixture,
    fit_mixture,
    log_falloff,
    log_normaliser,
    log_sum,
    shares,
)
from ..._statistics.noise_rules import Experiments, Series, within
from ..._statistics.prior import JointPrior, latent_map
from ..._statistics.tensors import choose, normal_like, to_numpy, to_tensor
from .modes import ModeFinder
from .target import DirectTarget

# With fewer experiments or parameters, one integral is as fast.
_FEWEST_BLOCKS, FEWEST_PARAMS = 3, 10
# The first experiment must fix each shared parameter to this share of its prior's deviation, and
# the others may move it by so many of its own. Otherwise they could have modes that were not seen.
_FIXED, _MAX_SHIFT = 0.25, 4.0
# Draws of the shared parameters, and of each experiment's own for each of those.
_N_ADAPTING, _N_DRAWS, _N_INNER = 400, 1000, 12
_MAX_ADAPTATIONS, _MAX_SETS, _N_COMPONENTS = 8, 12, 6
# The effective shares of the draws that flattened weights keep, and that end the adapting.
_ADAPTING_SHARE, _GOOD = 0.2, 0.3
_DEGREES, _WIDE_SHARE, _WIDENING = 8.0, 0.1, 2.0
# A looser tol would leave too few draws for the posterior.
_LOOSEST = 0.1
# Up to so many parameters, one integral may still succeed where this way has not.
_WHOLE_PARAMS = 16


@dataclass(frozen=True, eq=False)
class Block:
    """One experiment: its entries of the flat data, its own parameters' columns, and its runs."""

    entries: np.ndarray
    own: list[int]
    runner: ArrayRunner


def blocks_of(
    experiments: Experiments,
    prior: JointPrior,
    y: np.ndarray,
    runner_of: Callable[[Any], ArrayRunner],
) -> list[Block]:
    """Those with the fewest parameters come first. There are none where this way would not pay."""
    measured = [one for one in experiments if one.rows is not None and len(one.rows)]
    routed = [name for one in measured for name in one.own_parameters.values()]
    blocks, width = [], y[0].size
    for one in measured:
        rows = np.sort(np.asarray(one.rows))
        own = {name for name in one.own_parameters.values() if routed.count(name) == 1}
        columns = [j for j, name in enumerate(prior.names) if name in own]
        blocks.append(
            Block((rows[:, None] * width + np.arange(width)).ravel(), columns, runner_of(rows))
        )
    blocks.sort(key=lambda block: len(block.own))
    n_own = sum(len(block.own) for block in blocks)
    pays = len(blocks) >= _FEWEST_BLOCKS and len(prior.names) / 2 <= n_own < len(prior.names)
    return blocks if pays and blocks[1].own and not latent_map(prior).dependences else []


class BlockwiseIntegral:
    """The first block's parameters are drawn with the shared ones, and the others' given those."""

    def __init__(
        self,
        whole: DirectTarget,
        blocks: Sequence[Block],
        spend: Callable[[int], None],
        rng: np.random.Generator,
    ) -> None:
        self._whole, self._blocks, self._spend, self._rng = whole, blocks, spend, rng
        owned = {j for block in blocks for j in block.own}
        self._shared = [j for j in range(whole.space.dim) if j not in owned]
        self._best = whole.space.tensor(np.zeros(whole.space.dim))

    def run(self, tol: float, negligible: float) -> tuple[Cloud, Mixture, float] | None:
        """Draws of all parameters, their mixture, and the share in modes not found; or None."""
        with ExitStack() as stack:
            for block in self._blocks:
                stack.enter_context(block.runner.runner)
                block.runner.in_arrays = True
            if (missing := self._find_modes(negligible)) > tol / 2:
                return None
            start, series = self._outer, self._separate_series()
            self._targets = [
                self._target(one, [*self._shared, *one.own], series) for one in self._blocks
            ]
            for target, block in zip(self._targets, self._blocks, strict=True):
                target.adapt(target.residuals(self._best[None, [*self._shared, *block.own]]))
            for _ in range(_MAX_ADAPTATIONS):
                if self._draw(_N_ADAPTING, is_exact=False).efficiency > _GOOD:
                    break
            cloud, is_even = self._integral(min(tol, _LOOSEST) / 2)
        mean, deviation = _moments(start, len(self._shared))
        shift = ((cloud.weights @ cloud.z)[self._shared] - mean) / deviation
        if shift.abs().max() > _MAX_SHIFT or (not is_even and len(self._best) <= _WHOLE_PARAMS):
            return None
        return cloud, fit_mixture(cloud.z, cloud.weights, _N_COMPONENTS), missing

    def _integral(self, precision: float) -> tuple[Cloud, bool]:
        """Each set of draws is unbiased, and adapts the next. The earlier half is left out."""
        sets: list[Cloud] = []
        for _ in range(_MAX_SETS):
            sets.append(self._draw(_N_DRAWS, is_exact=True))
            cloud = Cloud.joined(sets[len(sets) // 2 :])
            if cloud.relative_error <= precision and cloud.weights.max() <= tuning.MAX_DRAW_WEIGHT:
                return cloud, True
        return cloud, False

    def _target(self, block: Block, columns: list[int], series: Sequence[Series]) -> DirectTarget:
        """Over these columns, with all other parameters at their best so far."""
        whole = self._whole.space
        names = [whole.map.names[j] for j in columns]
        marginals = [whole.map.marginals[j] for j in columns]
        others = whole.map.to_physical(to_numpy(self._best[None]))

        def simulate(params: np.ndarray) -> np.ndarray:
            rows = others.repeat(len(params), axis=0)
            rows[:, columns] = params
            return block.runner.run(rows)

        space = LatentSpace(JointPrior(names, marginals), whole.device)
        likelihood = ResidualLikelihood(within(series, block.entries))
        return DirectTarget(
            space, likelihood, self._whole.observed[block.entries], simulate, self._spend
        )

    def _find_modes(self, negligible: float) -> float:
        """Fit each block once: the first with the shared parameters, and the others at its best."""
        missing, n_shared, self._inner = 0.0, len(self._shared), []
        for block in self._blocks:
            is_first = block is self._blocks[0]
            columns = [*self._shared, *block.own] if is_first else block.own
            target = self._target(block, columns, self._whole.likelihood.series)
            design = target.space.design(tuning.MIN_FIRST_DESIGN, self._rng)
            if np.isnan(residuals := target.residuals(design)).all():
                return math.inf
            target.adapt(residuals)
            finder = ModeFinder(target, negligible / len(self._blocks), self._rng)
            missing += finder.find(design)
            mixture = finder.mixture
            self._best[columns] = mixture.means[target.log_posterior(mixture.means).argmax()]
            if is_first:
                self._outer, (mean, deviation) = mixture, _moments(mixture, n_shared)
                if deviation.max() > _FIXED:
                    return math.inf
                continue
            # How the block's own parameters follow the shared ones is learnt from the draws.
            means = torch.cat([mean.expand(len(mixture.means), -1), mixture.means], 1)
            factors = torch.stack(
                [torch.block_diag(deviation.diag(), 2 * f) for f in mixture.factors]
            )
            self._inner.append(Mixture(mixture.weights, means, factors))
        return missing

    def _separate_series(self) -> list[Series]:
        """A noise that several blocks share is held at its best scale. The weights undo that."""
        whole = self._whole
        whole.adapt(whole.residuals(self._best[None]))
        scales = whole.likelihood.estimates(whole.best_residuals[None], np.ones(1))
        return [
            one
            if any(np.isin(one.entries, block.entries).all() for block in self._blocks)
            else replace(one, priors=replace(one.priors, scale=scales[one.key]["scale"]))
            for one in whole.likelihood.series
        ]

    def _draw(self, n: int, is_exact: bool) -> Cloud:
        """Draw and adapt. Unless ``is_exact``, the weights are those of the separate blocks."""
        first, n_shared = self._targets[0], len(self._shared)
        proposal = _guarded(self._outer)
        outer = proposal.sample(n, self._rng)
        shared, z = outer[:, :n_shared], self._best.repeat(n, 1)
        z[:, [*self._shared, *self._blocks[0].own]] = outer
        log_apart = first.log_posterior(outer).clamp(min=-1e300)
        log_first = log_apart - proposal.log_density(outer)
        log_weights = log_first.clone()
        for i, (block, target) in enumerate(zip(self._blocks[1:], self._targets[1:], strict=True)):
            points, log_proposal = _given(_guarded(self._inner[i]), shared, self._rng)
            log_joint = target.log_posterior(points.flatten(0, 1)).view(n, -1).clamp(min=-1e300)
            log_joint -= _log_normal(shared)[:, None]
            log_inner = log_joint - log_proposal
            chosen = choose(shares(log_inner), z.new_tensor(self._rng.random((n, 1))))
            z[:, block.own] = points.take_along_dim(chosen[..., None], 1)[:, 0, n_shared:]
            log_apart += log_joint.gather(1, chosen)[:, 0]
            log_weights += log_sum(log_inner) - math.log(_N_INNER)
            pair = (log_first[:, None] + log_inner).flatten()
            self._inner[i] = _adapted(self._inner[i], points.flatten(0, 1), pair)
        self._outer = _adapted(self._outer, outer, log_weights)
        if not is_exact:
            return Cloud(z, log_apart, log_weights)
        log_target = self._whole.log_posterior(z).clamp(min=-1e300)
        is_possible = (log_apart > -1e200) & (log_target > -1e200)
        return Cloud(
            z, log_target, (log_weights + log_target - log_apart).where(is_possible, -1e300)
        )


def _log_normal(z: Tensor) -> Tensor:
    return log_normaliser(z.shape[1], None) - z.square().sum(1) / 2


def _moments(mixture: Mixture, n_columns: int) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of its first columns."""
    mean = mixture.weights @ mixture.means
    variances = mixture.factors.square().sum(2) + (mixture.means - mean).square()
    return mean[:n_columns], (mixture.weights @ variances).sqrt()[:n_columns]


def _guarded(mixture: Mixture) -> Mixture:
    """With heavy tails and a wider copy, which keep the weights bounded."""
    parts = (1 - _WIDE_SHARE, mixture), (_WIDE_SHARE, mixture.widened(_WIDENING))
    return Mixture.blend(parts, _DEGREES)


def _adapted(mixture: Mixture, z: Tensor, log_weights: Tensor) -> Mixture:
    weights = shares(largest_rise(log_weights, 1.0, _ADAPTING_SHARE) * log_weights)
    return adapt_mixture(mixture, z, weights[:, None] * shares(mixture.log_joint(z)), _N_COMPONENTS)


def _given(mixture: Mixture, shared: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Points, (n, n_inner, d), that start with ``shared``, and the log density of their rest.

    That rest comes from the mixture's conditional distribution, with heavier tails.
    """
    (n, k), factors = shared.shape, mixture.factors
    marginal = Mixture(mixture.weights, mixture.means[:, :k], factors[:, :k, :k], _DEGREES)
    weights, roots = shares(marginal.log_joint(shared)), factors[:, k:, k:]
    gaps = (shared[:, None] - marginal.means)[..., None]
    white = torch.linalg.solve_triangular(marginal.factors, gaps, upper=False)
    centres = mixture.means[:, k:] + (factors[:, k:, :k] @ white)[..., 0]
    chosen = choose(weights, to_tensor(rng.random((n, _N_INNER)), shared.device))
    own = centres.take_along_dim(chosen[..., None], 1)
    radii = to_tensor(np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (n, _N_INNER, 1))), shared.device)
    own += radii * (roots[chosen] @ normal_like(own, rng)[..., None])[..., 0]
    gaps = (own[:, None] - centres[:, :, None]).mT
    squares = torch.linalg.solve_triangular(roots, gaps, upper=False).square().sum(2)
    peaks = (
        weights.log()
        + log_normaliser(own.shape[2], _DEGREES)
        - roots.diagonal(0, 1, 2).log().sum(1)
    )
    log_density = log_sum((log_falloff(squares, own.shape[2], _DEGREES) + peaks[..., None]).mT)
    return torch.cat([shared[:, None].expand(-1, _N_INNER, -1), own], 2), log_density
