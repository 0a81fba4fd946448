"""A trained inverse surrogate: what is stored of it, and how it answers for curves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.nn.functional import pad

from .._base.loop import one_thread
from .._core.emulators.feasibility import Feasibility
from .._statistics.latent import LatentSpace
from .._statistics.mixture import log_normaliser
from .._statistics.symmetry import Group, Symmetry
from .._statistics.tensors import CPU, identity_like, to_numpy, to_tensor
from .._stored import stored
from .curves.noise import level_table
from .curves.observed import Observed
from .curves.rows import RowSummary
from .curves.summary import Summary
from .emulator import Emulator, EmulatorTrainer, Predictor
from .kronecker import KroneckerGP
from .posteriors.levels import with_fitted_levels
from .posteriors.proposal import even_points
from .posteriors.sampling import Clouds, descend, laplace_weights, sample
from .posteriors.target import Forward, Targets

N_STARTS = 6
# Until held-back runs say otherwise, intervals allow for this multiple of the emulator's error.
USUAL_WIDENING = 2.0
# Starts differ by this many of the prior's deviations, as a root mean square. Known optima,
# which make up half of them, may lie closer.
_APART, _MODES_APART = 0.35, 0.15
# An optimum with less of the best one's weight has no say in the emulator's error.
_LEAST_SHARE = 0.05
# The share of curves from the model itself that the test of the misfit may flag.
_FALSE_ALARMS = 1e-6
# A curve lies elsewhere than those that steered a fit if the emulator errs by so many noises.
_ELSEWHERE = 2.0


@stored
@dataclass(frozen=True, eq=False)
class InverseModel:
    """Plain data.

    Attributes
    ----------
    forward : Emulator
        From parameters to components.
    inverse : KroneckerGP or None
        From scaled leading components to latent parameters, if that gives the answers.
    scales : ndarray or None
        Of the components that ``inverse`` takes.
    library : ndarray of shape (n, d)
        Latent points to start searches from.
    failed : ndarray of shape (n, d)
        Emulator inputs within regions where simulations fail.
    steered : bool
        Whether the runs were placed where some measured curves lie.
    reach : float
        The length of the components beyond which the emulator does not follow the simulator.
    groups : tuple
        The exchangeable blocks of parameters.
    n_modes : int
        The library's first points, which are optima of the curves that steered the fit.
    widening : float
        The multiple of the emulator's error that the intervals allow for.
    tails : ndarray of shape (d,) or float
        The factor by which each parameter's posterior is widened after that.
    """

    summary: Summary | RowSummary
    forward: Emulator
    inverse: KroneckerGP | None
    scales: np.ndarray | None
    library: np.ndarray
    failed: np.ndarray
    steered: bool = False
    reach: float = np.inf
    groups: tuple[Group, ...] = ()
    n_modes: int = 0
    widening: float = USUAL_WIDENING
    tails: Any = 1.0

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def on(self, space: LatentSpace) -> tuple[Forward, Tensor, Tensor]:
        """The emulator, the library and its outputs. They are kept, as they are slow to make."""
        kept = self.__dict__.setdefault("_on_device", {})
        if space.device not in kept:
            space.symmetry = Symmetry(space.dim, self.groups)
            predictor = Predictor(self.forward, space.device)
            failed, library = space.tensor(self.failed), space.tensor(self.library)
            feasibility = Feasibility(predictor.inputs, failed) if len(failed) else None
            forward = Forward(space, predictor, feasibility)
            kept[space.device] = forward, library, forward.mean(library[None])
        return kept[space.device]


def with_new_emulator(old: Any, is_refined: bool) -> InverseModel:
    """A model of the formats up to 2, whose emulator is trained anew on the runs that it holds."""
    x, y = (to_tensor(values, CPU) for values in (old.forward.inputs, old.components))
    remainders = np.full(len(x), old.summary.leftover)
    with one_thread():
        forward = EmulatorTrainer(x.shape[1], CPU).fit(
            x, y, remainders, np.arange(len(x)), None, True
        )
    forward = replace(forward, is_noisy=old.measured and old.summary.noise.level is None)
    inverse, scales = (None, None) if is_refined else (old.inverse, old.scales)
    return InverseModel(old.summary, forward, inverse, scales, old.library, old.failed)


@dataclass(frozen=True, eq=False)
class Normals:
    """The Kronecker GP's answer: a normal distribution of each curve's latent parameters."""

    means: Tensor
    factors: Tensor

    def place(self, standard: np.ndarray) -> Tensor:
        return self.means[:, None] + self.means.new_tensor(standard) @ self.factors.mT

    def cloud(self) -> Tensor:
        return self.place(special.ndtri(even_points(1024, self.means.shape[1]).clip(min=1e-12)))

    def log_density(self, z: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(
            self.factors, (z - self.means)[..., None], upper=False
        )
        volume = self.factors.diagonal(0, 1, 2).log().sum(1)
        return log_normaliser(z.shape[1], None) - 0.5 * white.square().sum((1, 2)) - volume


@dataclass(frozen=True, eq=False)
class Located:
    """The local optima of some curves' posteriors, and whether the model explains the curves.

    ``error``, (n_curves,), is the emulator's at the optima, in deviations of the noise.
    """

    targets: Targets
    optima: Tensor
    cost: Tensor
    hessian: Tensor
    error: np.ndarray
    misfits: np.ndarray
    unfamiliar: np.ndarray

    def clouds(self, n_rounds: int | None = None) -> Iterator[Clouds]:
        return sample(self.targets, self.optima, self.cost, self.hessian, n_rounds)


class Inverter:
    """An :class:`InverseModel` on a device. With a ``known_level``, all levels are one."""

    def __init__(self, model: InverseModel, space: LatentSpace, known_level: bool = False) -> None:
        self.model = model
        self.forward, self._library, self._library_outputs = model.on(space)
        self.space, self.widening = self.forward.space, model.widening
        scales = [1.0 if known_level else one for one in model.summary.noise.scales]
        self._tables = space.tensor(np.array([level_table(one) for one in scales]))

    def normals(self, components: np.ndarray) -> Normals:
        assert self.model.inverse is not None and self.model.scales is not None
        gp, scales = self.model.inverse.on(self.space.device), self.model.scales
        x = self.space.tensor(components[:, : len(scales)] / scales)
        covariance = gp.mixed(gp.variances(x) + gp.noises)
        factors = torch.linalg.cholesky(covariance + 1e-14 * identity_like(covariance))
        return Normals(
            gp.mean(x), factors * self.space.tensor(np.reshape(self.model.tails, (-1, 1)))
        )

    def _targets(
        self, observed: Observed, without: Tensor | None, around: tuple[Tensor, Tensor] | None
    ) -> Targets:
        """Diagonalise the noise together with the emulator's error ``around`` weighted points."""
        maps, values, outside, n_outside, gain, counts, constants = (
            self.space.tensor(getattr(observed, field.name)) for field in fields(observed)[:7]
        )
        errors, white = torch.zeros_like(values), torch.zeros_like(gain)
        if around is not None:
            z, shares = around[0], around[1] / around[1].sum(1, True)
            predictor = self.forward.predictor
            weights, remainders, _ = predictor.errors(self.forward.inputs(z), without)
            scaled = predictor.standardised.T * (shares[:, None] @ weights)
            covariance = maps.mT @ (scaled @ predictor.standardised)[:, None] @ maps
            white = (shares * remainders).sum(1, True) * gain
            covariance.diagonal(0, 2, 3).add_(white[..., None] * (maps != 0).any(2))
            errors, axes = torch.linalg.eigh(covariance)
            maps, values = maps @ axes, (values[:, :, None] @ axes)[:, :, 0]

        def joined(inside: Tensor, last: Tensor) -> Tensor:
            return torch.cat([inside, last[..., None]], 2)

        zeros = torch.zeros_like(gain)[..., None]
        return Targets(
            *(self.forward, without, pad(maps, (0, 1)).transpose(1, 2).flatten(2)),
            *(joined(values, outside.sqrt()), joined(errors.clamp(min=0), white)),
            *(joined(torch.ones_like(values), n_outside), counts, constants.sum(1)),
            *(zeros[..., 0] + 1, zeros, zeros),
        )

    def locate(
        self,
        observed: Observed,
        without: Tensor | None = None,
        n_starts: int = N_STARTS,
        trusting: bool = False,
    ) -> Located:
        """Start from similar curves, and descend a few times.

        Each descent shows better where the emulator's error and the noise level are to be taken.
        If ``trusting``, the emulator counts as exact.
        """
        targets = self._targets(observed, without, None)
        z, cost = self._starts(targets, n_starts)
        shares, level = (cost == cost.amin(1, True)).to(z.dtype), targets.level
        for n_steps in (12, 12, 8, 0):
            if n_steps:
                plain = self._targets(observed, without, None if trusting else (z, shares))
            peak = z.take_along_dim(cost.argmin(1)[:, None, None], 1)
            targets, surprise = with_fitted_levels(replace(plain, level=level), peak, self._tables)
            level = targets.level
            if n_steps:
                z, cost, hessian = descend(targets, z, n_steps)
                # The error at a poor optimum can be huge, and must not blur a good one.
                shares = laplace_weights(cost, hessian).square()
                shares *= shares > _LEAST_SHARE * shares.amax(1, True)
        # For a linear model, the least cost follows χ² with one degree per observation.
        limit = stats.chi2.isf(_FALSE_ALARMS, observed.counts.sum(1))
        misfits = to_numpy(targets.linearise(peak)[0][:, 0] + surprise) > limit
        misfits |= (to_numpy(level) > observed.poor).any(1)
        error = to_numpy(self.error_at(targets, peak)[:, 0])
        targets = replace(targets, errors=targets.errors * self.widening**2)
        z, cost, hessian = descend(targets, z, 4)
        size = to_numpy(self.forward.mean(peak, without)[:, 0].norm(dim=1))
        elsewhere = (self.model.steered & (error > _ELSEWHERE)) | (size > self.model.reach)
        return Located(targets, z, cost, hessian, error, misfits, misfits | elsewhere)

    def _starts(self, targets: Targets, n: int) -> tuple[Tensor, Tensor]:
        """The library's best points that lie apart, and so spread over modes, with their costs."""
        library, chosen = self._library, []
        each = [targets[i : i + 1].misfit(self._library_outputs) for i in range(len(targets))]
        cost = torch.cat(each).sum(2) + library.square().sum(1)
        ranks, n_modes = cost.argsort(1).argsort(1), self.model.n_modes
        distances = torch.full_like(cost, torch.inf)
        for k in range(n):
            among, apart = (n_modes, _MODES_APART) if k < min(n // 2, n_modes) else (None, _APART)
            is_taken = distances < apart * self.space.dim**0.5
            chosen.append((ranks + len(library) * is_taken)[:, :among].argmin(1))
            distances = distances.minimum(torch.cdist(library[chosen[-1]], library))
        best = torch.stack(chosen, 1)
        return library[best], cost.gather(1, best)

    def log_likelihood_std(self, observed: Observed, located: Located) -> Tensor:
        """The deviation that the emulator's error gives it at each curve's best optimum."""
        peak = located.optima.take_along_dim(located.cost.argmin(1)[:, None, None], 1)
        targets = self._targets(observed, None, (peak, torch.ones_like(peak[..., 0])))
        pulls = (
            targets.residuals(self.forward.mean(peak))[:, 0] / located.targets.level[..., None] ** 2
        )
        return (pulls.square() * targets.errors).sum((1, 2)).sqrt()

    def error_at(self, targets: Targets, z: Tensor) -> Tensor:
        """The length of the error that runs can remove, in noises: (n_curves, n_points)."""
        predictor = self.forward.predictor
        weights, _, removable = predictor.errors(self.forward.inputs(z), targets.without)
        noise = targets.level.repeat_interleave(targets.values.shape[2], 1)[:, None]
        sizes = (predictor.standardised @ (targets.maps / noise)).square().sum(2, True)
        squares = (weights @ sizes)[..., 0]
        # The scatter of a stochastic simulator counts as noise.
        return (
            removable * squares / (1 + (1 - removable) * squares / targets.maps.shape[1])
        ).sqrt()

    def emulated(self, z: np.ndarray, similar: Observed) -> tuple[Observed, np.ndarray]:
        """The noise-free curves at latent points with the noise of ``similar`` ones."""
        components = to_numpy(self.forward.mean(self.space.tensor(z)[None])[0])
        values = np.einsum("ci,cpij->cpj", components, similar.maps)
        return replace(similar, values=values, outside=0 * similar.outside), components
