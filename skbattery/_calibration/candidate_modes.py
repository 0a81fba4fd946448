"""Local optima of the emulator, and whether they could still hide posterior mass.

Kuhn et al. have no such search, and leave exploration to the acquisition function.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._core import tuning
from .._core.emulators.residual import ResidualEmulator, predicted_error
from .._core.least_squares import Linearised, gauss_newton, local_optima
from .._statistics.mixture import Mixture, shares
from .._statistics.tensors import identity_like


@dataclass(frozen=True)
class CandidateModes:
    """The emulator's optima, most massive first.

    Attributes
    ----------
    laplace : Mixture
        Their Laplace approximations.
    reach : Mixture
        Around each, where the true optimum may lie.
    log_mass, log_bound : Tensor of shape (m,)
        Their posterior mass as emulated, and its optimistic bound.
    error : Tensor of shape (m,)
        The emulator's predicted error there, in noise deviations.
    """

    laplace: Mixture
    reach: Mixture
    log_mass: Tensor
    log_bound: Tensor
    error: Tensor

    def around(self, chosen: Tensor, n_each: int, rng: np.random.Generator) -> Tensor:
        component = chosen.repeat_interleave(n_each)
        return self.reach.means[component] + self.reach.steps(component, rng)

    @property
    def is_open(self) -> Tensor:
        return self.error > tuning.EXPLORED_ERROR

    @property
    def log_explored(self) -> float:
        """The mass of the heaviest that needs no more runs, or else of the heaviest of all."""
        return float(self.log_mass[int((~self.is_open).long().argmax())])

    @property
    def n_explored(self) -> int:
        """How many that need no more runs rival the heaviest of those."""
        return int((self.log_mass[~self.is_open] > self.log_explored - tuning.RIVAL_NATS).sum())

    def unexplored(self, log_least: float, optimistic: bool) -> Tensor:
        """Indices of those that need real runs, as they hold, or could hold, above this mass."""
        relevant = (self.log_bound if optimistic else self.log_mass) > log_least
        return (relevant & self.is_open).nonzero()[:, 0]

    def promised_share(self, log_total: float) -> float:
        """The mass that the emulator puts on those that need runs, as a share of this total."""
        return float((self.log_mass[self.is_open] - log_total).clamp(max=50.0).exp().sum())

    @property
    def typical_share(self) -> float:
        """The share of the mode in which a draw from the posterior is expected to lie."""
        return float(shares(self.log_mass).square().sum())

    def relevant(self) -> Mixture:
        return relevant_modes(self.laplace, self.log_mass, self.log_explored)


def relevant_modes(laplace: Mixture, log_mass: Tensor, log_top: float) -> Mixture:
    """Those worth drawing from, beside one of the mass ``log_top``."""
    chosen = log_mass > log_top - tuning.RELEVANT_NATS
    found = laplace.subset(chosen)
    return replace(found, weights=shares(found.weights.log())) if chosen.any() else found


def laplace_approximations(
    z: Tensor, information: Tensor, log_peak: Tensor
) -> tuple[Mixture, Tensor, Tensor]:
    """Laplace's method at optima, (m, d): the mixture, and each one's log mass and log volume."""
    values, axes = torch.linalg.eigh(information)
    values = values.clamp(min=0)
    # The prior adds one to each eigenvalue of the information.
    log_volume = 0.5 * (z.shape[1] * math.log(2 * math.pi) - values.log1p().sum(1))
    covariances = (axes / (values + 1)[:, None]) @ axes.mT
    covariances = covariances + 1e-15 * identity_like(axes) * covariances.amax((1, 2), True)
    weights = shares((log_peak + log_volume) / tuning.LAPLACE_TEMPERATURE)
    return Mixture.from_covariances(weights, z, covariances), log_peak + log_volume, log_volume


def find_candidate_modes(
    emulator: ResidualEmulator,
    earlier: CandidateModes | None,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> CandidateModes:
    """Search the emulator from prior draws, from real runs and from the earlier modes.

    Each search is for a maximum a posteriori (Kuhn et al., Eq. 12), in the latent space.
    ``effort`` multiplies the usual number of draws and runs.
    """
    space = emulator.space
    n_usual = tuning.MODE_STARTS + tuning.MODE_STARTS_PER_DIM * min(space.dim, tuning.FEW_PARAMS)
    n_each = int(effort * n_usual)
    known = emulator.z[:0] if earlier is None else earlier.relevant().means
    # Many modes suggest more, each with a small basin.
    n_rivals = 0 if earlier is None else min(earlier.n_explored, tuning.pace(space.dim).most_rivals)
    n_drawn = n_each + tuning.STARTS_PER_MODE * n_rivals
    ranks = (len(emulator.z) * rng.random(n_each) ** tuning.START_RANK_POWER).astype(int)
    starts = [
        space.design(n_drawn, rng),
        emulator.z[np.unique(np.append(0, ranks)).tolist()],
        known,
    ]
    if space.shares_inputs:
        starts.append(space.mirror_images(emulator.z[:1])[0])
    optima = local_optima(emulator.linearise, space, torch.cat(starts), tuning.MODE_STEPS)
    z, information = optima.z[: tuning.MAX_MODES], optima.information[: tuning.MAX_MODES]
    coordinates, variance = emulator.moments(z)
    log_fit = emulator.log_likelihood_of(coordinates)
    log_peak = log_fit + _log_chance(emulator, z)
    laplace, log_mass, log_volume = laplace_approximations(z, information, log_peak)
    order = log_mass.argsort(descending=True, stable=True)
    error = predicted_error(coordinates, variance)
    best_run = float(emulator.log_likelihood_of(emulator.best_coordinates[None]))
    # Where the data can be fitted exactly, an unknown noise makes a spike that only runs resolve.
    saved = emulator.misfit[0] - coordinates.square().sum(1)
    is_spike = saved > tuning.SPIKE_MISFIT * emulator.misfit[0]
    is_spike &= log_fit > best_run + saved / 2 + tuning.SPIKE_NATS
    error = error.maximum(tuning.SPIKE_ERROR * is_spike)

    values, axes = torch.linalg.eigh(information)
    heat = (error.square() + tuning.REACH_PER_NAT * (log_peak.max() - log_peak)) / space.dim
    precisions = values.clamp(min=0) / heat.clamp(1.0, 1e30)[:, None] + tuning.REACH_PRECISION
    spread = axes * precisions.rsqrt()[:, None]
    noise = space.tensor(rng.standard_normal((len(z), tuning.N_PROBES, space.dim)))
    noise[:, 0] = 0
    probes = space.symmetry.fold((z[:, None] + noise @ spread.mT).flatten(0, 1))

    ceiling = max(
        best_run + tuning.NATS_ABOVE_RUN, float(log_fit[order[0]]) + tuning.NATS_ABOVE_MODE
    )
    log_bound = optimistic_log_posterior(emulator, probes, ceiling).view(len(z), -1).amax(1)
    best_volume = float(log_volume[order[0]])
    log_bound += log_volume.clamp(best_volume, best_volume + tuning.MAX_EXTRA_LOG_VOLUME)
    log_bound = (log_bound - tuning.LUCK_POWER * error.log1p()).maximum(log_mass)
    laplace = laplace.subset(order)
    reach = Mixture(laplace.weights, laplace.means, spread[order])
    return CandidateModes(laplace, reach, log_mass[order], log_bound[order], error[order])


def optimistic_coordinates(coordinates: Tensor, variance: Tensor) -> Tensor:
    """The smallest residuals within the emulator's confidence ellipsoid. All three are (n, k).

    This is the confidence bound of Kuhn et al., Eq. 16, for a vector in place of one discrepancy.
    Its radius grows with the root of the number of coordinates that are less sure than the noise.
    """
    radius = tuning.BOUND_DEVIATIONS + (variance / (1 + variance)).sum(1, keepdim=True).sqrt()
    # The nearest point to zero is c / (1 + λ v). Bisect for log λ within ±16, to 1/32.
    log_multiplier, step = torch.zeros_like(radius), 8.0
    for _ in range(9):
        multiplier = log_multiplier.exp()
        shift = coordinates * multiplier / (1 + multiplier * variance)
        inside = (shift.square() * variance).sum(1, keepdim=True) < radius.square()
        log_multiplier += step * (2 * inside.to(radius.dtype) - 1)
        step /= 2
    return coordinates / (1 + log_multiplier.exp() * variance)


def optimistic_log_posterior(
    emulator: ResidualEmulator, z: Tensor, ceiling: float = math.inf
) -> Tensor:
    """The best, (n,), that the emulator's errors allow, with the likelihood's log capped."""
    coordinates = optimistic_coordinates(*emulator.moments(z))
    return emulator.log_likelihood_of(coordinates).clamp(max=ceiling) + _log_chance(emulator, z)


def non_implausible_points(emulator: ResidualEmulator, rng: np.random.Generator) -> Tensor:
    """Unexplored places, (m, d), whose output could equal the best run's, the likeliest first.

    A mode can lie where the emulator's mean has no optimum at all. As in history matching, these
    searches measure the misfit in the emulator's own error bars. A last residual gives a mild
    preference for where those are small.
    """
    space, gp, best = emulator.space, emulator.gp, emulator.best_coordinates
    amplitudes = tuning.ERROR_INFLATION**2 * gp.amplitudes

    def linearise(z: Tensor) -> Linearised:
        inputs, chain = space.linearised_inputs(z)
        mean, slopes, variance, rise = gp.linearised_with_variance(inputs)
        spread, total = (1 + variance * amplitudes).sqrt(), 1 + variance * amplitudes.sum()
        misfit, dislike = (mean - best) / spread, (2 * total.log() + 1e-9).sqrt()
        slopes = slopes / spread[:, None] - rise * (misfit * amplitudes / spread**2 / 2)[:, None]
        slopes = torch.cat([slopes, rise * (amplitudes.sum() / total / dislike)[:, None]], 2)
        return gauss_newton(space, z, torch.cat([misfit, dislike], 1), chain @ slopes)

    starts = space.design(tuning.POINT_STARTS, rng)
    z = local_optima(linearise, space, starts, n_steps=tuning.POINT_STEPS).z
    coordinates, variance = emulator.moments(z)
    squares = (coordinates - best).square() / (1 + tuning.ERROR_INFLATION**2 * variance)
    plausible = squares.sum(1) < tuning.IMPLAUSIBLE_EXCESS + len(best)
    unknown = variance.sum(1).sqrt() > tuning.UNVISITED_ERROR
    return z[plausible & unknown & (emulator.failure_odds(z) < tuning.MAX_ODDS)]


def _log_chance(emulator: ResidualEmulator, z: Tensor) -> Tensor:
    # Failed runs leave the emulator as unsure as it was, so they must weigh more than usual.
    return emulator.log_support(z) - emulator.failure_odds(z)
