"""From fitted cells to what is known of their population, as plain data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from .._base.loop import one_thread
from .._calibration import SoberCalibrator, fitted_series, n_labellings
from .._statistics.latent import LatentSpace
from .._statistics.mixture import StoredMixture, fit_mixture
from .._statistics.posterior import Mode, Posterior, as_correlation, latent_mixture
from .._statistics.tensors import to_numpy
from .._stored import stored
from .cells import Cells
from .hierarchy import Draws, Hierarchy
from .shared_error import shared_error

# The chance that any of a sound population's cells counts as pulled into its fit's tail.
_FALSE_ALARMS = 1e-3


@stored
@dataclass(frozen=True, eq=False)
class Population:
    """See :class:`PopulationCalibrator` for the fields that it names.

    Attributes
    ----------
    as_fitted : Posterior
        One more cell's parameters as its fit would see them, shifted by the shared error.
    n_effective, n_effective_identical : float
        The draws that count after reweighting, if the cells differ and if they do not.
    is_pulled : ndarray of bool
        Whether the population pulls a cell to where its own fit has no draws.
    is_corrected : bool
        Whether the shared error counts once.
    """

    population: Posterior
    as_fitted: Posterior
    mean: Posterior
    spread: np.ndarray
    correlation: np.ndarray
    posteriors: list[Posterior]
    log_evidence: float
    log_evidence_std: float
    log_bayes_factor: float
    shared_error: float
    is_corrected: bool
    cells_to_halve: np.ndarray
    n_effective: float
    n_effective_identical: float
    is_pulled: np.ndarray


def infer_population(
    fits: Sequence[SoberCalibrator], device: torch.device, seed: int
) -> Population:
    with one_thread():
        space, rng = LatentSpace(fits[0].posterior_.prior, device), np.random.default_rng(seed)
        residuals = [
            (fitted_series(f), f.residuals_.ravel()) for f in fits if f.residuals_ is not None
        ]
        shared, gain = shared_error(residuals, space.dim)
        is_corrected = all(fit.evidence_kind_ == "readings" for fit in fits)
        cells = Cells([latent_mixture(fit.posterior_).on(device) for fit in fits])
        hierarchy = Hierarchy(cells, shared * is_corrected, rng)
        draws, identical = hierarchy.sample(), hierarchy.sample_identical()
        # One population gives all cells the same one of the labellings that each evidence counts.
        apart = sum(f.log_evidence_ for f in fits) - (len(fits) - 1) * math.log(
            n_labellings(fits[0])
        )
        remoteness = to_numpy(cells.remoteness(cells.reweighted(*hierarchy.usual)[0]))
        covariances = to_numpy(draws.roots @ draws.roots.mT)
        return Population(
            population=_posterior(space, hierarchy.new_cells(draws.mean, draws, 4), 4),
            as_fitted=_posterior(space, hierarchy.new_cells(draws.seen, draws, 4), 4),
            mean=_posterior(space, draws.mean, 2),
            spread=_spread(space, draws),
            correlation=as_correlation(covariances).mean(axis=0),
            posteriors=[_posterior(space, hierarchy.shrunk(i, draws), 2) for i in range(cells.n)],
            log_evidence=apart + draws.log_gain + gain * is_corrected,
            log_evidence_std=math.hypot(draws.log_gain_std, *(f.log_evidence_std_ for f in fits)),
            log_bayes_factor=draws.log_gain - identical.log_gain,
            shared_error=shared,
            is_corrected=is_corrected,
            cells_to_halve=_cells_to_halve(draws, cells.n),
            n_effective=draws.n_effective,
            n_effective_identical=identical.n_effective,
            is_pulled=remoteness > stats.chi2.isf(_FALSE_ALARMS / cells.n, space.dim),
        )


def _posterior(space: LatentSpace, z: Tensor, n_components: int) -> Posterior:
    weights = torch.full_like(z[:, 0], 1 / len(z))
    mixture = StoredMixture.of(fit_mixture(z, weights, n_components))
    return Posterior(
        space.prior, to_numpy(z), to_numpy(weights), mixture, [Mode(space.params(z.mean(0)), 1.0)]
    )


def _spread(space: LatentSpace, draws: Draws) -> np.ndarray:
    """Half the range of the middle 68 % of the cells, in each parameter's own scale."""
    deviations = draws.roots.norm(dim=2)
    ends = space.map.to_physical(
        to_numpy(torch.stack([draws.mean - deviations, draws.mean + deviations]))
    )
    return np.diff(space.map.own_scale(ends), axis=0)[0] / 2


def _cells_to_halve(draws: Draws, n_cells: int) -> np.ndarray:
    """More cells add precision to the mean that the fits see, but leave their shared error."""
    seen, whole = to_numpy(draws.seen.var(0)), to_numpy(draws.mean.var(0))
    wanted = whole / 4 - to_numpy((draws.mean - draws.seen).var(0))
    # The prior has a precision of one. Cells that have hardly added to it never will.
    is_possible = (wanted > 0) & (seen < 0.8)
    with np.errstate(all="ignore"):
        needed = n_cells * (1 / wanted - 1) / (1 / seen - 1)
    return np.where(is_possible, np.ceil(needed - n_cells), np.inf)
