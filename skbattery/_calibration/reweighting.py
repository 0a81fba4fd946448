"""The evidence under another prior, from the draws and the check of a finished fit.

The ratio of two evidences is the posterior mean of the ratio of their priors. That holds as far as
the fit has looked, so most of this module is about the error, and about when to refuse.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from .._statistics.posterior import Posterior, weighted_samples
from .._statistics.prior import JointPrior, as_part_of_prior, latent_map
from .._stored import stored
from ..priors import combine

# Effective draws, and effective nodes of the check, that must lie under the new prior.
_MIN_DRAWS, _MIN_NODES = 30, 4
# Draws from the new prior, and the share of them that may lie where the fit never looked.
_N_PROBES, _UNREACHED = 20_000, 0.05
# This outer share of the old prior shows the likelihood at its bound.
_EDGE = 0.02
# A posterior's draws resolve no less than this share of its mass.
_LEAST_UNSEEN = 1e-3
# Nats of added error beyond which the terms themselves are guesses.
_MAX_ADDED = 0.3
_REFIT = "Fit again under that prior; SoberCalibrator's warm_start=True reuses the simulations."


@stored
@dataclass(frozen=True, eq=False)
class Coverage:
    """What a fit knows of its own accuracy, beyond the posterior's draws.

    Attributes
    ----------
    orders : ndarray of shape (n_orders, n_params)
        The relabellings for which each draw stands.
    unseen : float
        The share of the posterior that may lie where no draw does.
    nodes, shares, ratios : ndarray of shape (m, n_params), (m,) and (m,)
        The check's nodes in physical units, their weights, and the true over the emulated
        likelihood. They are empty if no emulator was used.
    """

    orders: np.ndarray
    unseen: float
    nodes: np.ndarray
    shares: np.ndarray
    ratios: np.ndarray


def log_evidence_change(
    posterior: Posterior, coverage: Coverage, changes: Any
) -> tuple[float, float]:
    """The rise of the log-evidence under the changed prior, and the error that this adds."""
    old, new = posterior.prior, _changed(posterior.prior, changes)
    columns = [old.names.index(name) for name in new.names]

    def log_ratio(theta: np.ndarray) -> np.ndarray:
        """The old prior is the same for all relabellings, but the new one need not be."""
        images = theta[:, coverage.orders][..., columns].reshape(-1, len(columns))
        with np.errstate(all="ignore"):
            log_new = logsumexp(new.logpdf(images).reshape(len(theta), -1), axis=1)
            gap = log_new - math.log(len(coverage.orders)) - old.logpdf(theta)
        return np.where(np.isnan(gap), -np.inf, gap)

    probes = new.sample(_N_PROBES, 0)[:, np.argsort(columns)]
    log_favour = float(np.quantile(log_ratio(probes), 1 - _UNREACHED, method="higher"))
    if log_favour == np.inf:
        beyond = np.isinf(_latent(old, probes))
        names = [name for name, out in zip(old.names, beyond.any(0), strict=True) if out]
        raise ValueError(
            f"The new prior has {beyond.any(1).mean():.0%} of its mass beyond the fitted one's "
            f"bounds of {names}, where no simulation was made. {_REFIT}"
        )

    draws, weights = weighted_samples(posterior)
    log_terms = np.log(weights) + log_ratio(draws)
    change = float(logsumexp(log_terms))
    tilted = softmax(log_terms) if change > -np.inf else np.zeros_like(weights)
    if not tilted.any() or 1 / (tilted @ tilted) < _MIN_DRAWS:
        raise ValueError(
            f"The new prior leaves too little of the posterior: fewer than {_MIN_DRAWS} of its "
            f"draws count. {_REFIT}"
        )
    correction, of_emulator = _recheck(coverage, log_ratio)
    errors = {
        "few of the posterior's draws count": float(np.linalg.norm(tilted - weights)),
        "the emulator was checked too little there": of_emulator,
        "it favours places that the posterior's draws do not reach": (
            max(coverage.unseen, _LEAST_UNSEEN) * max(math.expm1(min(log_favour - change, 50)), 0)
        ),
        "the posterior reaches a bound that it lifts": _beyond_bounds(old, probes, draws, tilted),
    }
    if (added := math.hypot(*errors.values())) > _MAX_ADDED:
        cause = max(errors, key=errors.__getitem__)
        raise ValueError(f"The fit says too little about the new prior: {cause}. {_REFIT}")
    return change + correction, added


def _changed(old: JointPrior, changes: Any) -> JointPrior:
    """The given parameters' new prior, with the old one of all others."""
    given = as_part_of_prior(changes)
    if unknown := [n for n in (*given.names, *given.fixed) if n not in (*old.names, *old.fixed)]:
        raise ValueError(f"The new prior names {unknown}, but the fit has {list(old.names)}.")
    moved = [name for name, value in given.fixed.items() if old.fixed.get(name) != value]
    if moved := moved + [name for name in given.names if name in old.fixed]:
        raise ValueError(
            f"The new prior fixes, frees or moves {moved}, which makes another model. Fit that."
        )
    latent = latent_map(old)
    kept = [j for j, name in enumerate(old.names) if name not in given.names]
    dependences = []
    for dependence in latent.dependences:
        if set(dependence.columns) <= set(kept):
            columns = tuple(map(kept.index, dependence.columns))
            dependences.append(replace(dependence, columns=columns))
        elif set(dependence.columns) & set(kept):
            names = [old.names[j] for j in dependence.columns]
            raise ValueError(
                f"The fitted prior correlates {names}, so give a new one for them all."
            )
    rest = JointPrior(
        [old.names[j] for j in kept], [latent.marginals[j] for j in kept], dependences
    )
    return combine(given, rest)


def _latent(prior: JointPrior, theta: np.ndarray) -> np.ndarray:
    """Infinite beyond the prior's bounds."""
    marginals = latent_map(prior).marginals
    return np.column_stack([one.to_latent(x) for one, x in zip(marginals, theta.T, strict=True)])


def _recheck(coverage: Coverage, log_ratio: Any) -> tuple[float, float]:
    """The change in the log of the check's correction, and its error."""
    if not len(coverage.nodes):
        return 0.0, 0.0
    shares, ratios = coverage.shares, coverage.ratios
    with np.errstate(all="ignore"):
        tilted = np.nan_to_num(softmax(np.log(shares) + log_ratio(coverage.nodes)))
    # A check that passed with very few nodes is no worse under the same prior.
    if tilted @ ratios == 0 or tilted @ tilted > max(1 / _MIN_NODES, 2 * shares @ shares):
        return 0.0, math.inf
    scatter = [
        weights @ (ratios / (weights @ ratios) - 1) ** 2 / (1 - weights @ weights)
        for weights in (shares, tilted)
    ]
    error = math.sqrt(max(scatter)) * float(np.linalg.norm(tilted - shares))
    return math.log((tilted @ ratios) / (shares @ ratios)), error


def _beyond_bounds(
    old: JointPrior, probes: np.ndarray, draws: np.ndarray, tilted: np.ndarray
) -> float:
    """The evidence's share beyond the old bounds, if the likelihood stayed as it is at them."""
    share, edge = 0.0, -ndtri(_EDGE)
    for side in (-1, 1):
        of_prior, of_posterior = side * _latent(old, probes), side * _latent(old, draws)
        n_beyond = (of_prior == np.inf).sum(0)
        n_at_edge = np.maximum((of_prior > edge).sum(0) - n_beyond, 1)
        share += float(tilted @ (of_posterior > edge) @ (n_beyond / n_at_edge))
    return share
