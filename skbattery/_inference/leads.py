"""Local optima of the emulator, and whether they could still hide posterior mass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._statistics.mixture import Mixture, shares
from .._statistics.tensors import identity_like
from .emulator import ResidualEmulator
from .least_squares import local_optima

_MAX_LEADS = 48
_CLOUD_SIZE = 16
# A lead is closed once even its hopeful mass is this many nats below the known mass.
_IRRELEVANT = 5.0


@dataclass(frozen=True)
class Leads:
    """The emulator's optima, most massive first.

    Attributes
    ----------
    laplace : Mixture
        Their Laplace approximations.
    log_mass, log_hope : Tensor of shape (m,)
        Their posterior mass as emulated, and if the emulator's errors fall in their favour.
    error : Tensor of shape (m,)
        The emulator's predicted error there, in noise deviations.
    reach : Mixture
        Around each, where the true optimum may lie.
    """

    laplace: Mixture
    log_mass: Tensor
    log_hope: Tensor
    error: Tensor
    reach: Mixture

    def around(self, chosen: Tensor, n_each: int, rng: np.random.Generator) -> Tensor:
        component = chosen.repeat_interleave(n_each)
        return self.reach.means[component] + self.reach.steps(component, rng)

    @property
    def open(self) -> Tensor:
        """Indices of the leads that need real runs."""
        relevant = self.log_hope > self.log_mass.max() - _IRRELEVANT
        return (relevant & (self.error > 1.0)).nonzero()[:, 0]

    @property
    def unexplored_log_share(self) -> float:
        """How far the open leads could raise the log-evidence."""
        known = self.log_mass.logsumexp(0, keepdim=True)
        return float(torch.cat([known, self.log_hope[self.open]]).logsumexp(0) - known)


def find_leads(
    emulator: ResidualEmulator, earlier: Leads | None, n_starts: int, rng: np.random.Generator
) -> Leads:
    space = emulator.space
    n_held = len(emulator.z)
    ranks = np.unique(np.append(0, (n_held * rng.random(n_starts // 2) ** 1.5).astype(int)))
    starts = [space.design(n_starts // 2, rng), emulator.z[ranks.tolist()]]
    if earlier is not None:
        starts.append(earlier.laplace.means[:16])
    optima = local_optima(emulator.coordinates, space, torch.cat(starts))
    z, information = optima.z[:_MAX_LEADS], optima.information[:_MAX_LEADS]
    values, axes = torch.linalg.eigh(information)
    values = values.clamp(min=0)

    log_peak = emulator.log_posterior(z)
    log_volume = 0.5 * (space.dim * math.log(2 * math.pi) - values.log1p().sum(1))
    log_mass = log_peak + log_volume
    error = emulator.error_variance(z).sum(1).sqrt()
    shortfall = 2 * (log_peak.max() - log_peak)
    heat = ((error.square() + 0.1 * shortfall) / space.dim).clamp(min=1.0)
    widths = (values / heat[:, None] + 4.0).rsqrt()
    noise = space.tensor(rng.standard_normal((len(z), _CLOUD_SIZE, space.dim)))
    noise[:, 0] = 0
    cloud = space.symmetry.fold((z[:, None] + (noise * widths[:, None]) @ axes.mT).flatten(0, 1))
    log_hope = hopeful_log_posterior(emulator, cloud).view(len(z), -1).amax(1) + log_volume

    order = log_mass.argsort(descending=True, stable=True)
    covariances = (axes / (values + 1)[:, None]) @ axes.mT
    covariances = covariances + 1e-15 * identity_like(axes) * covariances.amax((1, 2), True)
    # Flattened weights: a Laplace mass is too rough to starve a mode of draws.
    laplace = Mixture.from_covariances(shares(log_mass[order] / 3), z[order], covariances[order])
    reach = Mixture(laplace.weights, laplace.means, (axes * widths[:, None])[order])
    return Leads(laplace, log_mass[order], log_hope[order], error[order], reach)


def hopeful_log_posterior(emulator: ResidualEmulator, z: Tensor) -> Tensor:
    """The best log posterior that is plausible given the emulator's errors."""
    coordinates, variance = emulator.coordinates(z), emulator.error_variance(z)
    radius = 2 + (variance / (1 + variance)).sum(1, keepdim=True).sqrt()
    # The nearest point to zero within an ellipsoid is c / (1 + λ v); bisect for log λ.
    log_multiplier, step = torch.zeros_like(radius), 8.0
    for _ in range(9):
        multiplier = log_multiplier.exp()
        shift = coordinates * multiplier / (1 + multiplier * variance)
        inside = (shift.square() * variance).sum(1, keepdim=True) < radius.square()
        log_multiplier += step * (2 * inside - 1)
        step /= 2
    nearest = coordinates / (1 + log_multiplier.exp() * variance)
    return emulator.log_likelihood_of(nearest) + emulator.log_support(z)
