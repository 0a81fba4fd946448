"""Curves that are judged by their features, as a few coordinates whose noise is known."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_triangular

from ..._stored import stored
from .noise import MAX_DENSE, CurveNoise, absurd_level
from .observed import Observed, Projection

# Maps flattened curves, (n, m), to their features, (n, k).
Function = Callable[[np.ndarray], np.ndarray]

_MAX_COMPONENTS = 48
# A component this far below the noise is left out.
_NEGLIGIBLE = 0.003
_MAX_VARYING = 256
_MAX_DIRECTIONS = 512


@stored
@dataclass(frozen=True, eq=False)
class Summary:
    """Features, whitened by their typical noise and turned to their principal components.

    If the features are affine and the noise is the same for all curves, the leading components
    and one sum of squares are sufficient statistics. Otherwise the noise ``varies``: all
    coordinates are kept, and cubature around each curve gives their covariance.
    """

    noise: CurveNoise
    varies: bool
    whitener: np.ndarray  # (k, k'), or its diagonal
    log_jacobian: float
    centre: np.ndarray  # (k,)
    basis: np.ndarray  # (k', r)

    def whitened(self, features: np.ndarray) -> np.ndarray:
        centred = features - self.centre
        return centred * self.whitener if self.whitener.ndim == 1 else centred @ self.whitener

    def components(self, features: np.ndarray) -> np.ndarray:
        return self.whitened(features) @ self.basis

    def observe(self, function: Function, curves: np.ndarray) -> Observed:
        """Curves whose features are not finite have values that are NaN."""
        white = self.whitened(function(curves))
        k = white.shape[1]
        # Any misfit passes for an unstated noise, but one of half the signal is no measurement.
        poor = np.inf if self.noise.stated else absurd_level(self.noise.scales[0])
        constant = self.log_jacobian - k / 2 * math.log(2 * math.pi)
        if not self.varies:
            project = Projection(self.basis.T)
            return Observed.of([[(*project(one), 1.0, k, constant, poor)] for one in white])
        noises = self.whitener.T @ _moments(function, self.noise, curves)[1] @ self.whitener
        usable, eye = np.isfinite(noises).all(axis=(1, 2)), np.eye(k)
        noises[~usable], white[~usable] = eye, np.nan
        parts = []
        for one, root in zip(
            white, np.linalg.cholesky(noises * (1 + 1e-10 * eye) + 1e-12 * eye), strict=True
        ):
            inverse = solve_triangular(root, eye, lower=True).T
            projected = Projection(self.basis.T @ inverse)(one @ inverse)
            own = constant - np.log(root.diagonal()).sum()
            parts.append([(*projected, np.square(inverse).sum() / k, k, own, poor)])
        return Observed.of(parts)


def summarise(
    function: Function, noise: CurveNoise, curves: np.ndarray
) -> tuple[Summary, np.ndarray]:
    """Build the summary of training curves, and give their expected whitened features under noise.

    Those are NaN for curves whose features are not finite.
    """
    features = function(curves)
    usable = np.asarray(np.isfinite(features).all(axis=1))
    _require_some(usable)
    varies = noise.relative is not None or not _is_affine(function, noise, curves)
    limit = _MAX_VARYING if varies else MAX_DENSE
    if features.shape[1] > limit:
        raise ValueError(
            f"There are {features.shape[1]:,} features per curve, and the limit is "
            f"{_MAX_VARYING} for nonlinear ones or relative noise, and {MAX_DENSE:,} for linear "
            "ones. Reduce them, for example with PCA as the last step of features."
        )
    if varies:
        expected, covariances = _moments(function, noise, curves)
        features = expected if noise.level is None else features
        usable &= np.isfinite(covariances).all(axis=(1, 2))
        _require_some(usable)
        whitener, log_jacobian = _whitener(_typical(covariances[usable]))
    else:
        whitener, log_jacobian = _whitener(_affine_covariance(function, noise, curves[0]))

    centre = features[usable].mean(axis=0)
    summary = Summary(noise, varies, whitener, float(log_jacobian), centre, np.empty(0))
    white = summary.whitened(np.where(usable[:, None], features, np.nan))
    basis = principal_axes(white[usable], is_noise_known=not (varies or noise.level))
    return replace(summary, basis=basis), white


def _require_some(usable: np.ndarray) -> None:
    if usable.sum() < 3:
        raise ValueError(
            f"features is finite for only {usable.sum()} of {len(usable)} training curves, with "
            "and without noise, and at least 3 are needed."
        )


def principal_axes(white: np.ndarray, is_noise_known: bool) -> np.ndarray:
    """Of centred rows, (n, k), in units of the noise. The result has shape (k, r)."""
    _, spreads, axes = np.linalg.svd(white / math.sqrt(len(white)), full_matrices=False)
    rank = int((spreads > max(_NEGLIGIBLE * is_noise_known, 1e-9 * spreads[0])).sum())
    return axes[: max(min(rank, _MAX_COMPONENTS, len(white) // 2), 1)].T.copy()


def _is_affine(function: Function, noise: CurveNoise, curves: np.ndarray) -> bool:
    """Whether the same disturbance moves the features of all curves alike, in either direction."""
    base = function(curves)
    if not np.isfinite(base).all():
        return False
    shifts = 3 * noise.deviations * np.random.default_rng(0).standard_normal((2, curves.shape[1]))
    for shift in shifts:
        moves = np.vstack([function(curves + shift) - base, base - function(curves - shift)])
        slack = 1e-4 * np.abs(moves[0]) + 1e-12 * np.abs(base).max(axis=0)
        if not (np.abs(moves - moves[0]) <= slack).all():
            return False
    return True


def _affine_covariance(function: Function, noise: CurveNoise, curve: np.ndarray) -> np.ndarray:
    size, base = len(curve), function(curve[None])
    covariance = np.zeros((base.shape[1],) * 2)
    for first in range(0, size, 256):
        errors = noise.correlated(np.eye(min(256, size - first), size, first)) * noise.deviations
        moves = function(curve + errors) - base
        covariance += moves.T @ moves
    return covariance


@lru_cache(maxsize=2)
def _cubature(size: int) -> np.ndarray:
    """Opposite pairs of standard normal points; up to 512 values, with exact covariance."""
    points = np.random.RandomState(0).standard_normal(
        (min(max(2 * size, 64), _MAX_DIRECTIONS), size)
    )
    if size <= len(points):
        left, _, right = np.linalg.svd(points, full_matrices=False)
        points = math.sqrt(len(points)) * left @ right
    return np.vstack([points, -points])


def _moments(
    function: Function, noise: CurveNoise, curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of each curve's features under noise, given that they are finite."""
    errors = noise.correlated(_cubature(curves.shape[1]))
    means, covariances = [], []
    for part in np.array_split(curves, min(len(curves), 1 + len(curves) * errors.size // 2**20)):
        noisy = part[:, None] + errors * noise.deviations_of(part)[:, None]
        values = function(noisy.reshape(-1, curves.shape[1])).reshape(len(part), len(errors), -1)
        finite = np.isfinite(values).all(axis=2, keepdims=True)
        count = np.where(finite.mean(axis=1) >= 0.25, finite.sum(axis=1), np.nan)
        means.append(np.where(finite, values, 0).sum(axis=1) / count)
        gaps = np.where(finite, values - means[-1][:, None], 0)
        covariances.append(gaps.transpose(0, 2, 1) @ gaps / count[:, None])
    return np.concatenate(means), np.concatenate(covariances)


def _typical(covariances: np.ndarray) -> np.ndarray:
    """An average that a few very noisy curves do not dominate."""
    variances = np.diagonal(covariances, 0, 1, 2)
    sizes = (variances / (variances.mean(axis=0) + 1e-300)).mean(axis=1)
    usual = np.median(sizes) + 1e-300
    return (covariances / np.maximum(sizes / usual, 1)[:, None, None]).mean(axis=0)


def _whitener(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Directions without noise, as of constant or repeated features, are dropped."""
    deviations = np.sqrt(np.diag(covariance))
    if not deviations.any():
        raise ValueError("The features do not respond to changes of the curve as large as noise.")
    deviations = np.where(deviations > 0, deviations, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    kept = variances > 1e-11 * variances[-1]
    roots = np.sqrt(variances[kept])
    volume = np.log(np.abs(np.diag(np.linalg.qr(deviations[:, None] * axes[:, kept], "r"))))
    return axes[:, kept] / roots / deviations[:, None], -float(np.log(roots).sum() + volume.sum())
