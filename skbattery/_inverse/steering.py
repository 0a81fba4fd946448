"""Where to simulate so that one emulator becomes exact for many measured curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.gp import SharedKernelGP
from .._core.recombination import select_batch
from .._statistics.tensors import identity_like, normal_like, resample, to_numpy
from .curves.observed import Observed
from .emulator import some_rows
from .model import N_STARTS, InverseModel, Inverter, Located

# The emulator's error over a posterior, in deviations of the noise, at which a curve is resolved.
EXACT = 0.4
# A round looks at curves in groups of this size, until it has found as many that are unresolved.
_GROUP = 16
# Optima are remembered if they lie this far apart and within this χ² of the best, up to so many.
_SAME_MODE, _MODE_COST, _MAX_MODES = 0.2, 40.0, 1000
# Candidates from each posterior and around each doubtful optimum, and the precision that keeps the
# latter near it.
_N_DRAWS, _N_AROUND, _HOLD = 64, 4, 10.0
# A poorer optimum may be the best one where the emulator's error lies in this range. With more, it
# is no optimum of the simulator at all.
_DOUBTFUL = (2.0, 30.0)
# Such optima are tried until so many rounds have gone to them without a discovery.
_PATIENCE = 4


class Steering:
    """Keeps track of the emulator's error over each measured curve's posterior.

    Those posteriors are wide where the emulator is poor, and so narrow as the runs close in.

    Attributes
    ----------
    levels : ndarray of shape (n_curves, n_parts)
        Of the noise, as last estimated.
    """

    def __init__(self, n_curves: int, rng: np.random.Generator) -> None:
        self._rng, self._errors = rng, np.full(n_curves, np.inf)
        self._levels: dict[int, np.ndarray] = {}
        self._modes: dict[int, np.ndarray] = {}
        self._n_fruitless = 0

    @property
    def unresolved(self) -> np.ndarray:
        return self._errors > EXACT

    @property
    def levels(self) -> np.ndarray:
        return np.array(list(self._levels.values()))

    def with_modes(self, model: InverseModel) -> InverseModel:
        """One that also starts from the optima found so far, since like cells have like modes."""
        modes = np.vstack([model.library[:0], *self._modes.values()])
        modes = modes[some_rows(len(modes), _MAX_MODES)]
        return replace(model, library=np.vstack([modes, model.library]), n_modes=len(modes))

    def survey(
        self,
        inverter: Inverter,
        observe: Callable[[np.ndarray], Observed],
        curves: np.ndarray,
        is_whole: bool,
    ) -> None:
        """Sample the posteriors of the curves that were worst, or if ``is_whole`` of all."""
        order = np.argsort(-self._errors, kind="stable")
        order = order if is_whole or len(order) <= _GROUP else order[self.unresolved[order]]
        self._pool: list[tuple[Tensor, Tensor]] = []
        for first in range(0, len(order), _GROUP):
            if len(self._pool) >= _GROUP and not is_whole:
                break
            rows = order[first : first + _GROUP]
            located = inverter.locate(observe(curves[rows]), n_starts=3 * N_STARTS)
            self._levels |= dict(zip(rows, to_numpy(located.targets.level), strict=True))
            self._modes |= dict(zip(rows, _distinct_optima(located), strict=True))
            doubts = _doubts(inverter, located) * (self._n_fruitless < _PATIENCE)
            for clouds in located.clouds(n_rounds=2):
                # The root reaches into the tails, where runs pin down the posterior's edge.
                picks = [resample(one.sqrt(), _N_DRAWS, self._rng) for one in clouds.weights]
                z = clouds.z.take_along_dim(torch.stack(picks)[..., None], 1)
                for i, draws, errors in zip(
                    clouds.index.tolist(), z, inverter.error_at(clouds.targets, z), strict=True
                ):
                    error = float(errors.square().mean().sqrt())
                    self._n_fruitless *= error < _DOUBTFUL[0]
                    self._errors[rows[i]] = max(error, float(doubts[i].max()))
                    if self.unresolved[rows[i]] and len(self._pool) < 2 * _GROUP:
                        # Curves get runs by the logarithm of their error, or one would take all.
                        merits = errors / errors.sum() * np.log1p(error / EXACT)
                        rivals = self._around(located.optima[i], located.hessian[i], doubts[i] > 0)
                        shares = torch.full_like(rivals[:, 0], 1 / max(len(rivals), 1))
                        self._pool.append((torch.cat([draws, rivals]), torch.cat([merits, shares])))

    def _around(self, z: Tensor, hessian: Tensor, chosen: Tensor) -> Tensor:
        """A few draws near each chosen optimum, in the shape of Laplace's approximation."""
        roots = torch.linalg.cholesky(hessian[chosen] + _HOLD * identity_like(hessian))
        centres = z[chosen, None].expand(-1, _N_AROUND, -1)
        steps = normal_like(centres, self._rng) / 2
        return (
            centres + torch.linalg.solve_triangular(roots, steps, upper=False, left=False)
        ).flatten(0, 1)

    def batch(self, inverter: Inverter, gp: SharedKernelGP, size: int) -> Tensor:
        """SOBER's choice among the last survey's draws."""
        self._n_fruitless += 1
        z, merits = (torch.cat(part) for part in zip(*self._pool, strict=True))
        z, index = inverter.space.symmetry.fold(z).unique(dim=0, return_inverse=True)
        weights = torch.zeros_like(z[:, 0]).index_add_(0, index, merits + 1e-12)
        covariance = gp.covariance_among(inverter.space.inputs(z))
        return z[select_batch(covariance, weights / weights.sum(), size, self._rng)[0]]


def _distinct_optima(located: Located) -> list[np.ndarray]:
    """For each curve, those that could hold some of its posterior."""
    z, cost = located.optima, located.cost
    order = cost.argsort(dim=1, stable=True).argsort(1)
    is_repeat = ((torch.cdist(z, z) < _SAME_MODE) & (order[:, None] < order[..., None])).any(2)
    kept = ~is_repeat & (cost < cost.amin(1, True) + _MODE_COST)
    return [to_numpy(points[own]) for points, own in zip(z, kept, strict=True)]


def _doubts(inverter: Inverter, located: Located) -> Tensor:
    """The emulator's error at each optimum that it may wrongly rule out, and else zero."""
    targets, z = located.targets, located.optima
    errors = inverter.error_at(targets, z)
    squares = targets.misfit(inverter.forward.mean(z))
    share = (1 - errors / squares.sum(2).sqrt()).clamp(min=0).square()
    # No error makes the fit better than noise allows.
    hoped = (squares * share[..., None]).maximum(squares.minimum(targets.counts[:, None] / 2))
    cost = located.cost + (targets.softened(hoped)[0] - targets.softened(squares)[0]).sum(2)
    is_rival = cost < located.cost.amin(1, True)
    return errors * (is_rival & (errors > _DOUBTFUL[0]) & (errors < _DOUBTFUL[1]))
