"""Coverage and identifiability of an inverse surrogate, as plain results."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._base.loop import one_thread
from .._statistics.posterior import as_correlation
from .._statistics.prior import JointPrior, latent_map
from .answers import Answers, Draws

_N_DRAWS = 4000


def interval_ends(level: Any) -> list[float]:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1; got {level!r}.")
    return [(1 - float(level)) / 2, (1 + float(level)) / 2]


def coverage(answers: Answers, prior: JointPrior, params: np.ndarray, level: float) -> Bunch:
    params = answers.as_reported(params)

    def reduce(draws: Draws) -> tuple[np.ndarray, ...]:
        below = draws.values < params[draws.rows, None]
        ranks = (draws.weights[..., None] * below).sum(axis=1).clip(0, 1)
        return draws.mean(), draws.quantiles(interval_ends(level)), ranks

    mean, intervals, ranks = answers.collect(reduce)
    return Bunch(
        names=prior.names,
        log_scale=prior.log_scale,
        level=level,
        coverage=((intervals[..., 0] <= params) & (params <= intervals[..., 1])).mean(axis=0),
        coverage_std=float(np.sqrt(level * (1 - level) / len(params))),
        params=params,
        mean=mean,
        intervals=intervals,
        ranks=ranks,
        unfamiliar=answers.unfamiliar,
    )


def clusters(
    prior: JointPrior, params: np.ndarray, n_clusters: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's label, the centres in physical units, and the row nearest to each centre."""
    from sklearn.cluster import KMeans

    own = latent_map(prior).own_scale(params)
    mean, spread = own.mean(axis=0), np.where(np.ptp(own, axis=0) > 0, own.std(axis=0), 1.0)
    kmeans = KMeans(n_clusters, n_init=10, random_state=seed % 2**32)
    with one_thread():
        distances = kmeans.fit_transform((own - mean) / spread)
    centres = kmeans.cluster_centers_ * spread + mean
    centres[:, prior.log_scale] = np.exp(centres[:, prior.log_scale])
    return kmeans.labels_, centres, distances.argmin(axis=0)


def at_centres(answers: Answers, prior: JointPrior, centres: np.ndarray, level: float) -> Bunch:
    samples = answers.samples(centres, _N_DRAWS, seed=0)
    latent = latent_map(prior)
    covariances = np.array([np.atleast_2d(np.cov(own.T)) for own in latent.own_scale(samples)])
    from_prior = latent.to_physical(latent.design(4096, np.random.default_rng(0)))
    spread = latent.own_scale(from_prior).std(axis=0)
    return Bunch(
        names=prior.names,
        log_scale=prior.log_scale,
        level=level,
        centres=centres,
        correlations=as_correlation(covariances),
        intervals=np.quantile(samples, interval_ends(level), axis=1).transpose(1, 2, 0),
        std_ratios=np.sqrt(np.diagonal(covariances, 0, 1, 2)) / spread,
    )
