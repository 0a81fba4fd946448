"""Many Levenberg-Marquardt searches at once, for the local optima of an emulator.

The method is that of Levenberg (1944) and Marquardt (1963), with the prior's Gaussian penalty as
further residuals. A cost is a χ², so a difference of one is a standard deviation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.tensors import identity_like

# Costs, (m,), half their gradients, (m, d), and the residuals' ``J'J``, (m, d, d).
Linearised = tuple[Tensor, Tensor, Tensor]

# Lengths are in prior deviations. A finer difference would see the emulator's rounding errors.
_DIFFERENCE_STEP = 1e-4
# Beyond this, a linearisation says nothing.
_MAX_STEP = 1.0
# The first damping, relative to the mean curvature, and its factors after a good and a bad step.
_FIRST_DAMPING, _RELAXING, _TIGHTENING = 1e-3, 5, 4
# A search ends once a step promises less than this cost, plus this share of its lag behind the
# best search: poor optima need not be exact.
_LEAST_GAIN, _GAIN_PER_LAG = 0.01, 1e-3
# A point belongs to a better one whose bowl rises by less than this on the way to it, plus this
# share of that one's lag, or which is this near.
_BOWL_HEIGHT, _HEIGHT_PER_LAG, _SAME_PLACE = 2.0, 0.02, 0.05
# The data's pull towards a bound counts up to this multiple of the prior's, which it balances.
_MAX_PRESSURE = 1.5
# Merging compares all pairs, so it is done only once in so many steps.
_MERGE_EVERY = 3


@dataclass(frozen=True)
class Optima:
    """Points, (m, d), best first, with ``J'J`` of their residuals, (m, d, d)."""

    z: Tensor
    information: Tensor


def with_jacobian(function: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    """Values, (n, k), and forward differences, (n, d, k), from one call."""
    steps = torch.nn.functional.pad(_DIFFERENCE_STEP * identity_like(z), (0, 0, 1, 0))
    values = function((z[:, None] + steps).flatten(0, 1)).view(len(z), len(steps), -1)
    return values[:, 0], (values[:, 1:] - values[:, :1]) / _DIFFERENCE_STEP


def gauss_newton(space: LatentSpace, z: Tensor, residuals: Tensor, jacobian: Tensor) -> Linearised:
    """Of whitened residuals, (..., k), with slopes (..., d, k), and the prior's penalty at z."""
    offset = z - space.gaussian.means[0]
    pull = offset @ space.precision
    cost = residuals.square().sum(-1) + (pull * offset).sum(-1)
    return cost, (jacobian @ residuals[..., None])[..., 0] + pull, jacobian @ jacobian.mT


def with_bounds(space: LatentSpace, z: Tensor, linearised: Linearised) -> Linearised:
    """Add the curvature that arises where the data press a parameter against its prior's bound.

    The latent variable then moves the parameter ever less, which Gauss-Newton does not see. Off
    the optimum the data pull far harder than the prior, and counting all of it would stall steps.
    """
    cost, gradient, information = linearised
    pull, bend = (z - space.gaussian.means[0]) @ space.precision, space.bend(z)
    curvature = ((gradient - pull) * bend).clamp(min=0).minimum(_MAX_PRESSURE * (pull * bend).abs())
    return cost, gradient, information + torch.diag_embed(curvature)


def damped_step(hessian: Tensor, gradient: Tensor) -> Tensor:
    """Newton's step for a Hessian that includes any damping, cut to a trusted length."""
    step = torch.linalg.solve_ex(hessian, -gradient).result.nan_to_num(0.0, 0.0, 0.0)
    return step * (_MAX_STEP / step.norm(dim=-1, keepdim=True)).clamp(max=1.0)


class Descent:
    """One search from each of the points ``z``, (m, d).

    ``linearise(points, i)`` gives :func:`gauss_newton` for the searches with the indices ``i``, so
    each may solve a problem of its own. ``confine`` maps points to where they are allowed. The
    first ``damping`` follows the curvature, unless it is given.
    """

    def __init__(
        self,
        linearise: Callable[[Tensor, Tensor], Linearised],
        space: LatentSpace,
        z: Tensor,
        confine: Callable[[Tensor], Tensor],
        damping: float | None = None,
    ) -> None:
        self._linearise, self._precision, self._confine = linearise, space.precision, confine
        self.z = confine(z)
        everyone = torch.arange(len(z), device=z.device)
        self.cost, self._gradient, self.information = linearise(self.z, everyone)
        curvature = self.information.diagonal(0, 1, 2).mean(1)
        self._damping = _FIRST_DAMPING * curvature + _FIRST_DAMPING
        if damping is not None:
            self._damping.fill_(damping)
        self.active = torch.ones_like(self.cost, dtype=torch.bool)

    def step(self, lag: Tensor) -> bool:
        """Move the active searches, if any are left.

        ``lag``, (m,), is each one's cost above its best rival's.
        """
        if not len(i := self.active.nonzero()[:, 0]):
            return False
        damping, gradient, information = self._damping[i], self._gradient[i], self.information[i]
        ridge = damping[:, None, None] * identity_like(self._precision)
        step = damped_step(information + self._precision + ridge, gradient)
        moved = self._confine(self.z[i] + step)
        cost, moved_gradient, moved_information = self._linearise(moved, i)
        better, promised = cost < self.cost[i], -(step * gradient).sum(1)
        self.active[i] = promised > _LEAST_GAIN + _GAIN_PER_LAG * lag[i]
        # Adding the curvature along a bad step shortens the next, however small the damping.
        curvature = promised / step.square().sum(1).clamp(min=1e-30)
        self._damping[i] = (damping / _RELAXING).where(better, _TIGHTENING * damping + curvature)
        self.z = self.z.index_copy(0, i, moved.where(better[:, None], self.z[i]))
        self.cost[i] = cost.where(better, self.cost[i])
        self._gradient[i] = moved_gradient.where(better[:, None], gradient)
        self.information[i] = moved_information.where(better[:, None, None], information)
        return True

    def merge(self) -> None:
        """Keep only the best of searches that have met, and sort them, best first."""
        keep = _distinct(self.z, self.cost, self.information + self._precision)
        self.z, self.cost, self._gradient = self.z[keep], self.cost[keep], self._gradient[keep]
        self.information = self.information[keep]
        self._damping, self.active = self._damping[keep], self.active[keep]


def local_optima(
    linearise: Callable[[Tensor], Linearised], space: LatentSpace, starts: Tensor, n_steps: int = 30
) -> Optima:
    """Minimise the squared whitened residuals plus the prior's Gaussian penalty from each start.

    Searches that meet are merged as they go, so the cost follows the number of optima.
    """
    descent = Descent(lambda z, _: linearise(z), space, starts, space.symmetry.fold)
    for n_done in range(1, n_steps + 1):
        has_moved = descent.step(descent.cost - descent.cost.min())
        if n_done == n_steps or n_done % _MERGE_EVERY == 0 or not has_moved:
            descent.merge()
        if not has_moved:
            break
    return Optima(descent.z, descent.information)


def _distinct(z: Tensor, cost: Tensor, hessian: Tensor) -> Tensor:
    """Indices, best first, of the points that do not lie in the bowl of a better one."""
    order = cost.argsort(stable=True)
    z, cost, hessian = z[order], cost[order], hessian[order]
    gaps = z[None] - z[:, None]
    height = ((gaps @ hessian) * gaps).sum(2)
    reach = _BOWL_HEIGHT + _HEIGHT_PER_LAG * (cost - cost[0])
    close = (height < reach[:, None]) | (gaps.square().sum(2) < _SAME_PLACE**2)
    return order[~close.triu(1).any(0)]
