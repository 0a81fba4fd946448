"""Tempered sequential Monte Carlo and importance sampling over a latent space.

The first is the sampler of Del Moral, Doucet and Jasra (2006), with stages chosen by the effective
sample size. The second draws from a defensive mixture (Hesterberg, 1995), which expectation
maximisation adapts to the weighted draws (Cappé et al., 2008).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.mixture import Mixture, fit_mixture, log_sum, shares
from .._statistics.tensors import effective_size, resample, to_tensor

# Maps latent points, (n, d), to log values, (n,).
LogDensity = Callable[[Tensor], Tensor]

# Student-t tails, and a share of the prior in every proposal, keep the weights bounded. In
# many dimensions the tails are lighter, or few draws would have the right distance.
_TAIL_DOF, _PRIOR_SHARE = 6.0, 0.02
# Relabelled points per call of a density, which bounds the memory.
_MAX_IMAGES = 8192

# Each stage of tempering keeps this share of the particles effective. The last takes what is left.
_EFFECTIVE_SHARE, _MAX_STAGES = 0.4, 60
# The shares of the remaining rise in beta that are tried, down to 1e-14 for the sharpest targets.
_RISES = 0.7 ** np.arange(90)
# The best Metropolis step for a normal target is about 2.4 / √d deviations (Roberts, Gelman and
# Gilks, 1997). It is varied over this range of logs, mostly downwards, as targets are bent.
_STEP, _LOG_STEP_RANGE = 2.4, (-1.2, 0.4)

# Draws and components that a proposal is adapted with at first: enough for each covariance.
_N_DRAWS, _N_DRAWS_PER_DIM, _N_COMPONENTS = 3000, 500, 32
# Many modes and bent ridges need more of both, so these attempts double them if they fail.
_N_ATTEMPTS, _DOUBLING_ATTEMPTS, _MAX_COMPONENTS = 8, (1, 3), 160
# Efficiency is the effective share of the draws. From the first value, they can refit the
# proposal; below it, particles must, with more moves than usual. The second value is enough.
_FAIR, _GOOD, _REPAIR_MOVES = 0.25, 0.6, 6
# Adaptation also ends on a gain below this factor, or after the doublings at this efficiency.
_LEAST_GAIN, _TOLERABLE = 1.15, 0.08
# Shares of the fitted mixture and the guard while adapting. For the integral, a copy of twice
# the width stands between them, to cover tails that the fit has missed.
_ADAPTING_SHARES, _FINAL_SHARES = (0.8, 0.18), (0.72, 0.11, 0.15)
# The integral's draws stop doubling at this multiple of those for adapting, or at this number.
_MAX_GROWTH, _MAX_DRAWS = 16, 100_000


@dataclass(frozen=True)
class Cloud:
    """Weighted draws from an unnormalised target, all in the symmetry's one labelling.

    The mean of ``exp(log_weights)`` estimates the target's integral over all labellings.
    """

    z: Tensor
    log_target: Tensor
    log_weights: Tensor

    @classmethod
    def joined(cls, clouds: Sequence[Cloud]) -> Cloud:
        return cls(*map(torch.cat, zip(*(vars(cloud).values() for cloud in clouds), strict=True)))

    @property
    def weights(self) -> Tensor:
        return shares(self.log_weights)

    @property
    def log_integral(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(len(self.z))

    @property
    def efficiency(self) -> float:
        """The effective share of the draws."""
        return effective_size(self.weights) / len(self.z)

    @property
    def relative_error(self) -> float:
        """Standard error of the integral over its value."""
        return math.sqrt(max(1 / effective_size(self.weights) - 1 / len(self.z), 0.0))


class Sampler:
    """Samples ``exp(log_target)``, a density over the latent space that includes the prior."""

    def __init__(self, space: LatentSpace, log_target: LogDensity, rng: np.random.Generator):
        self._space, self._log_target, self._rng = space, log_target, rng

    def proposal(self, *parts: tuple[float, Mixture | None]) -> Mixture:
        """Blend mixtures with heavy tails, and with the prior so that no weight is unbounded."""
        given = [(share, part) for share, part in parts if part is not None]
        dof = max(_TAIL_DOF, self._space.dim)
        return Mixture.blend([*given, (_PRIOR_SHARE, self._space.gaussian)], dof)

    def _log_proposal(self, proposal: Mixture, z: Tensor) -> Tensor:
        symmetry = self._space.symmetry
        if not symmetry.groups:
            return proposal.log_density(z)
        parts = [
            log_sum(proposal.log_density(symmetry.images(part).flatten(0, 1)).view(len(part), -1))
            for part in z.split(max(1, _MAX_IMAGES // symmetry.order))
        ]
        return torch.cat(parts) - math.log(symmetry.order)

    def _evaluate(self, z: Tensor) -> Tensor:
        return self._log_target(z).nan_to_num(nan=-1e300, neginf=-1e300)

    def importance(self, proposal: Mixture, n: int) -> Cloud:
        z = self._space.symmetry.fold(proposal.sample(n, self._rng))
        log_target = self._evaluate(z)
        return Cloud(z, log_target, log_target - self._log_proposal(proposal, z))

    def temper(
        self, start: Mixture, n: int, n_moves: int = 4, max_components: int = 16
    ) -> tuple[Tensor, Mixture]:
        """Carry ``n`` particles from ``start`` to the target, and fit a mixture to them.

        The stages are ``start ** (1 - beta) * target ** beta``. From the prior they are many;
        from last round's mixture there is usually one.
        """
        cloud = self.importance(start, n)
        z, log_ratio, beta, mixture = cloud.z, cloud.log_weights, 0.0, start
        for stage in range(_MAX_STAGES):
            step = 1 - beta if stage == _MAX_STAGES - 1 else largest_rise(log_ratio, 1 - beta)
            weights = shares(step * log_ratio)
            beta = 1.0 if step >= 1 - beta else beta + step
            mixture = fit_mixture(z, weights, max_components, mixture, n_steps=1)
            chosen = resample(weights, n, self._rng)
            z, log_ratio = self._move(z[chosen], log_ratio[chosen], start, beta, mixture, n_moves)
            if beta == 1:
                break
        return z, fit_mixture(z, torch.ones_like(log_ratio), max_components, mixture, n_steps=2)

    def _move(
        self,
        z: Tensor,
        log_ratio: Tensor,
        start: Mixture,
        beta: float,
        guide: Mixture,
        n_moves: int,
    ) -> tuple[Tensor, Tensor]:
        """Metropolis steps, each shaped like a component of ``guide`` that holds the particle."""
        rng, device, (n, d) = self._rng, z.device, z.shape
        log_stage = self._log_proposal(start, z) + beta * log_ratio
        membership = shares(guide.log_joint(z))
        for _ in range(n_moves):
            draw = to_tensor(rng.random((n, 1)), device)
            component = (membership.cumsum(1)[:, :-1] < draw).sum(1, keepdim=True)
            size = np.exp(rng.uniform(*_LOG_STEP_RANGE, (n, 1))) * _STEP / math.sqrt(d)
            moved = z + to_tensor(size, device) * guide.steps(component[:, 0], rng)
            log_start, moved_membership = (
                self._log_proposal(start, moved),
                shares(guide.log_joint(moved)),
            )
            moved_ratio = self._evaluate(moved) - log_start
            moved_stage = log_start + beta * moved_ratio
            reverse = moved_membership.gather(1, component) / membership.gather(1, component)
            threshold = to_tensor(-rng.standard_exponential(n), device)
            accept = moved_stage - log_stage + reverse[:, 0].log() > threshold
            accept &= (self._space.symmetry.fold(moved) == moved).all(1)
            z = moved.where(accept[:, None], z)
            membership = moved_membership.where(accept[:, None], membership)
            log_ratio, log_stage = (
                moved_ratio.where(accept, log_ratio),
                moved_stage.where(accept, log_stage),
            )
        return z, log_ratio

    def integrate(
        self, fitted: Mixture, guard: Mixture | None, precision: float
    ) -> tuple[Cloud, Mixture]:
        """Adapt the proposal, then draw until the integral has the relative error ``precision``.

        ``guard`` stays in every proposal, for modes too small to hold particles. The draws that
        adapt the proposal do not enter the integral, which would bias it.
        """
        n = max(_N_DRAWS, _N_DRAWS_PER_DIM * self._space.dim)
        n_components, efficiency = max(_N_COMPONENTS, len(fitted.weights)), 0.0
        for attempt in range(_N_ATTEMPTS):
            proposal = self.proposal(*zip(_ADAPTING_SHARES, (fitted, guard), strict=True))
            cloud = self.importance(proposal, n)
            previous, efficiency = efficiency, cloud.efficiency
            if efficiency >= _FAIR:
                fitted = fit_mixture(cloud.z, cloud.weights, n_components, fitted, n_steps=5)
                if efficiency > _GOOD or efficiency < _LEAST_GAIN * previous:
                    break
            elif attempt >= _DOUBLING_ATTEMPTS[-1] and efficiency > _TOLERABLE:
                break
            else:
                if attempt in _DOUBLING_ATTEMPTS:
                    n, n_components = 2 * n, min(2 * n_components, _MAX_COMPONENTS)
                fitted = self.temper(proposal, n, _REPAIR_MOVES, n_components)[1]
        parts = fitted, fitted.widened(2.0), guard
        proposal = self.proposal(*zip(_FINAL_SHARES, parts, strict=True))
        cloud = self.importance(proposal, 2 * n)
        while cloud.relative_error > precision and len(cloud.z) < min(_MAX_GROWTH * n, _MAX_DRAWS):
            cloud = Cloud.joined([cloud, self.importance(proposal, len(cloud.z))])
        return cloud, fitted


def largest_rise(log_ratio: Tensor, remaining: float, share: float = _EFFECTIVE_SHARE) -> float:
    """The largest rise in beta that keeps this share of the possible particles effective."""
    centred = (log_ratio - log_ratio.max()).clamp(min=-1e200)
    wanted = share * max(int((centred > -1e200).sum()), 1)
    steps = to_tensor(remaining * _RISES, log_ratio.device)
    weights = (steps[:, None] * centred).clamp_(min=-60).exp_()
    enough = weights.sum(1).square() >= wanted * weights.square().sum(1)
    return float(steps[enough][0] if enough.any() else steps[-1])
