"""Unknown noise levels, and the noise of whole curves in the form that passes through features."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..._statistics.marginals import ScipyMarginal
from ..._statistics.noise_rules import Quantity, Series, split_into_series
from ..._stored import stored
from ...noise import Correlated, Relative

MAX_DENSE = 4000
_VAGUE_RATIO = 1e5


@stored
@dataclass(frozen=True, eq=False)
class CurveNoise:
    """Normal errors of flattened curves, up to one level that each curve may have of its own.

    Attributes
    ----------
    deviations : ndarray of shape (m,)
        At level one, which is the median of an unknown level's prior.
    factor : ndarray of shape (m, m) or None
        The Cholesky factor of the correlation.
    relative : tuple or None
        The noise model and the design, where deviations depend on the curve.
    level : ScipyMarginal or None
        The prior of an unknown scale.
    stated : bool
        Whether the user said anything about the noise.
    """

    deviations: np.ndarray
    factor: np.ndarray | None
    relative: tuple[Any, np.ndarray] | None
    level: ScipyMarginal | None
    stated: bool

    def deviations_of(self, curves: np.ndarray) -> np.ndarray:
        if self.relative is None:
            return np.broadcast_to(self.deviations, curves.shape)
        return np.array(
            [_deviations(_series(*self.relative, curve), len(curve)) for curve in curves]
        )

    def correlated(self, white: np.ndarray) -> np.ndarray:
        return white if self.factor is None else white @ self.factor.T

    @property
    def scales(self) -> list[float | ScipyMarginal]:
        return [1.0 if self.level is None else self.level]

    def added_to(
        self, curves: np.ndarray, rng: np.random.Generator, levels: np.ndarray | None = None
    ) -> np.ndarray:
        """``levels`` has shape (n_curves, 1), and by default comes from their prior."""
        levels = random_levels(self.scales, len(curves), rng) if levels is None else levels
        errors = self.correlated(rng.standard_normal(curves.shape)) * self.deviations_of(curves)
        return curves + errors * levels


def median_of(scale: Quantity) -> float:
    return scale if isinstance(scale, float) else float(scale.to_physical(np.zeros(1))[0])


def levels_at(scale: Quantity, latent: np.ndarray) -> np.ndarray:
    """The level at standard normal quantiles of its prior."""
    if isinstance(scale, float):
        return np.ones_like(latent)
    return scale.to_physical(latent) / median_of(scale)


def is_vague(scale: Quantity) -> bool:
    """Whether a prior, as the default ones do, only says that the level is not known."""
    low, high = levels_at(scale, np.array([-2.0, 2.0]))
    return bool(high > _VAGUE_RATIO * low)


def absurd_level(scale: Quantity) -> float:
    """Of a default prior: the level that equals half the spread of the curves that set it."""
    return float(levels_at(scale, np.array([8.0]))[0]) / 20


def random_levels(scales: Sequence[Quantity], n: int, rng: np.random.Generator) -> np.ndarray:
    """Of shape (n, n_parts). Most draws from a vague prior are absurd, so it gives its median."""
    return np.column_stack(
        [levels_at(s, rng.standard_normal(n) * (not is_vague(s))) for s in scales]
    )


def level_table(scale: Quantity) -> np.ndarray:
    """Even steps of the log level, and its log prior density at them: (2, n_steps)."""
    low, high = np.log(levels_at(scale, np.array([-4.5, 4.5])))
    logs = np.linspace(low, high, 400)
    if isinstance(scale, float):
        return np.array([logs, logs])
    scales = np.exp(logs) * median_of(scale)
    return np.array([logs, np.maximum(scale.logpdf(scales) + np.log(scales), -700.0)])


def curve_noise(noise: Any, design: np.ndarray, curves: np.ndarray) -> CurveNoise:
    """Check ``noise`` against flattened curves, (n, m), that were read out at ``design``."""
    stated = noise is not None
    if not stated:
        spread = float(np.sqrt(np.nanvar(curves, axis=0).mean())) or 1.0
        noise = stats.loguniform(1e-6 * spread, 10 * spread)
    typical = np.nanmean(np.abs(curves), axis=0)
    series = _series(noise, design, typical)
    unknown = [one.priors.scale for one in series if not isinstance(one.priors.scale, float)]
    if unknown and len(series) > 1:
        raise ValueError(
            "With features, an inverse surrogate can learn one noise level per curve, but these "
            f"curves have {len(series)} outputs or experiments. Give known standard deviations as "
            "noise, or leave features at None."
        )
    deviations = _deviations(series, len(typical))
    varies = not np.array_equal(
        deviations, _deviations(_series(noise, design, 2 * typical), len(typical))
    )
    relative = (copy.deepcopy(noise), design) if varies else None
    level = unknown[0] if unknown else None
    return CurveNoise(deviations, _factor(series, len(typical)), relative, level, stated)


def check_correlation(series: Sequence[Series]) -> None:
    for one in (one for one in series if one.priors.length is not None):
        if not (isinstance(one.priors.length, float) and isinstance(one.priors.white, float)):
            raise ValueError(
                "An inverse surrogate needs numbers for the length and white of Correlated. "
                "SoberCalibrator estimates them from one curve, as noise_params_."
            )


def suits_any_outputs(noise: Any) -> bool:
    """Whether it can be checked before a simulation has shown the number of outputs."""
    while isinstance(noise, Correlated | Relative):
        noise = noise.scale
    return np.ndim(noise) == 0 and not callable(noise)


def _series(noise: Any, design: np.ndarray, curve: np.ndarray) -> list[Series]:
    series = split_into_series(noise, design, curve.reshape(len(design), -1))
    if any(one.stretch is not None for one in series):
        raise ValueError(
            "ModelError describes a few readings of each curve, and so cannot pass through "
            "features. Leave features at None, or give Correlated with a length and white."
        )
    check_correlation(series)
    return series


def _deviations(series: list[Series], size: int) -> np.ndarray:
    deviations = np.full(size, np.nan)
    for one in series:
        deviations[one.entries] = one.weight * median_of(one.priors.scale)
    return deviations


def _factor(series: list[Series], size: int) -> np.ndarray | None:
    if all(one.priors.length is None for one in series):
        return None
    if size > MAX_DENSE:
        raise ValueError(
            f"With correlated noise a curve may have {MAX_DENSE:,} values, not {size:,}. Thin it."
        )
    correlation = np.eye(size)
    for one in series:
        length, white = one.priors.length, one.priors.white
        if length is None:
            continue
        assert isinstance(length, float) and isinstance(white, float)
        decay = np.exp(-np.abs(one.position - one.position[:, None]) / length)
        block = (1 - white) * decay + white * np.eye(len(decay))
        correlation[np.ix_(one.entries, one.entries)] = block
    return np.linalg.cholesky(correlation)
