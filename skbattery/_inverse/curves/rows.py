"""Curves that are judged row by row, under the very likelihood that a calibrator would use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from ..._base.diagnostics import poor_fit_error
from ..._statistics.likelihood import ResidualLikelihood
from ..._statistics.marginals import ScipyMarginal
from ..._statistics.noise_rules import Experiments, Series, model_of, split_into_series
from ..._stored import stored
from ...noise import Correlated, ModelError, PerExperiment, Relative
from ..emulator import some_rows
from .noise import absurd_level, check_correlation, is_vague, median_of, random_levels
from .observed import Observed, Projection
from .summary import principal_axes

# So many curves show the usual size of the noise at each row.
_N_REFERENCES = 32


@stored
@dataclass(frozen=True, eq=False)
class RowNoise:
    """A noise model as plain data, for flattened curves that may lack values.

    Level one is the known noise, or the median of an unknown one's prior.

    Attributes
    ----------
    series : tuple of Series
        Those of one complete curve. Their priors hold for all curves.
    shape : noise model or None
        The user's without its scales, if the errors follow each curve's values.
    stated : bool
        Whether the user said anything about the noise.
    """

    design: np.ndarray
    series: tuple[Series, ...]
    shape: Any
    experiments: Experiments
    stated: bool

    @classmethod
    def of(
        cls, noise: Any, design: np.ndarray, experiments: Experiments, curves: np.ndarray
    ) -> RowNoise:
        """Default priors follow the size of the most ordinary of these curves."""
        usual = curves[np.argsort(np.nanstd(curves, axis=1))[len(curves) // 2]]
        usual = np.where(np.isnan(usual), np.nanmean(usual), usual).reshape(len(design), -1)
        series = split_into_series(noise, design, usual, strict=False, experiments=experiments)
        check_correlation(series)
        plain = tuple(replace(one, simulator=None) for one in experiments)
        shape = _without_scales(noise)
        return cls(
            design, tuple(series), shape if _follows(shape) else None, plain, noise is not None
        )

    @cached_property
    def parts(self) -> list[list[int]]:
        """Each series of unknown level alone, and all others together."""
        known = [i for i, one in enumerate(self.series) if isinstance(one.priors.scale, float)]
        return [[i] for i in range(len(self.series)) if i not in known] + [known] * bool(known)

    @cached_property
    def scales(self) -> list[float | ScipyMarginal]:
        return [self.series[part[0]].priors.scale for part in self.parts]

    @cached_property
    def _medians(self) -> list[float]:
        return [median_of(one.priors.scale) for one in self.series]

    def series_of(self, curve: np.ndarray, strict: bool = True) -> list[Series]:
        """At level one, and with only the entries that the curve has."""
        own: dict[Any, Series] = {}
        if self.shape is not None:
            y = curve.reshape(len(self.design), -1)
            known = {one.key: replace(one.priors, thinning=None) for one in self.series}
            found = split_into_series(
                self.shape, self.design, y, known, strict, 0, self.experiments
            )
            own = {one.key: one for one in found}
        series = []
        for usual, median in zip(self.series, self._medians, strict=True):
            one = usual.subset(~np.isnan(curve[usual.entries]))
            if usual.key in own and _follows(model_of(self.shape, usual.key[0])):
                one = own[usual.key]
            series.append(replace(one, priors=replace(one.priors, scale=median)))
        return series

    def deviations_of(self, curves: np.ndarray) -> np.ndarray:
        """At level one. They are NaN where a curve is."""
        deviations = np.full_like(curves, np.nan)
        for curve, row in zip(curves, deviations, strict=True):
            for one in self.series_of(curve, strict=False):
                row[one.entries] = one.weight * one.priors.scale
        return deviations

    def added_to(
        self, curves: np.ndarray, rng: np.random.Generator, levels: np.ndarray | None = None
    ) -> np.ndarray:
        """``levels`` has shape (n_curves, n_parts), and by default comes from their priors."""
        levels = random_levels(self.scales, len(curves), rng) if levels is None else levels
        noisy = curves.copy()
        for curve, own in zip(noisy, levels, strict=True):
            series = self.series_of(curve, strict=False)
            for part, level in zip(self.parts, own, strict=True):
                for one in (series[i] for i in part):
                    curve[one.entries] += level * one.priors.scale * one.weight * _errors(one, rng)
        return noisy


def _without_scales(noise: Any) -> Any:
    if isinstance(noise, PerExperiment):
        return PerExperiment([_without_scales(one) for one in noise.noises])
    if isinstance(noise, Correlated):
        return Correlated(_without_scales(noise.scale), column=noise.column, log=noise.log)
    if isinstance(noise, Relative):
        return Relative(floor=noise.floor, modulus=noise.modulus)
    return ModelError(**noise.get_params()) if isinstance(noise, ModelError) else None


def _follows(shape: Any) -> bool:
    if isinstance(shape, PerExperiment):
        return any(map(_follows, shape.noises))
    return _follows(shape.scale) if isinstance(shape, Correlated) else shape is not None


def _errors(series: Series, rng: np.random.Generator) -> np.ndarray:
    """Of unit variance. Under ``ModelError``, all rows of a stretch share its reading's."""
    length, white = series.priors.length, series.priors.white
    if length is None or not len(series.entries):
        return rng.standard_normal(len(series.entries))
    position, index = series.position, np.arange(len(series.entries))
    if series.stretch is not None:
        index = np.unique(series.stretch, return_inverse=True)[1]
        position = np.bincount(index, position) / np.bincount(index)
    decays = np.exp(-np.diff(position, prepend=-np.inf) / length)
    steps = zip(decays, np.sqrt(1 - decays**2) * rng.standard_normal(len(decays)), strict=True)
    smooth = np.array([*accumulate(steps, lambda last, s: s[0] * last + s[1], initial=0.0)][1:])
    assert isinstance(white, float)
    return (math.sqrt(1 - white) * smooth + math.sqrt(white) * rng.standard_normal(len(smooth)))[
        index
    ]


@stored
@dataclass(frozen=True, eq=False)
class RowSummary:
    """A curve is ``centre + deviations * (basis @ components)``, up to a small remainder."""

    noise: RowNoise
    centre: np.ndarray  # (m,)
    deviations: np.ndarray  # (m,), the usual noise at level one
    basis: np.ndarray  # (m, r)

    @classmethod
    def unreduced(cls, noise: RowNoise, curves: np.ndarray) -> RowSummary:
        """In the units of the noise of these curves, and as yet without a basis."""
        deviations = noise.deviations_of(curves[some_rows(len(curves), _N_REFERENCES)])
        logs = np.ma.log(np.ma.masked_invalid(deviations)).mean(axis=0)
        usual = np.exp(logs.filled(logs.mean()))
        return cls(noise, np.zeros(len(usual)), usual, np.empty(0))

    def reduced(self, curves: np.ndarray, weights: np.ndarray) -> RowSummary:
        """With the principal components of complete curves, each scaled by its weight."""
        centred = replace(self, centre=np.average(curves, axis=0, weights=weights**2))
        is_known = self.noise.shape is None
        is_known &= all(isinstance(scale, float) for scale in self.noise.scales)
        basis = principal_axes(centred.whitened(curves) * weights[:, None], is_known)
        return replace(centred, basis=basis)

    def noise_sizes(self, curves: np.ndarray) -> np.ndarray:
        """Of each curve's noise beside the usual one, (n,)."""
        if self.noise.shape is None:
            return np.ones(len(curves))
        sizes = np.sqrt(np.square(self.noise.deviations_of(curves) / self.deviations).mean(axis=1))
        return sizes.clip(min=1e-6 * sizes.max())

    def whitened(self, curves: np.ndarray) -> np.ndarray:
        return (curves - self.centre) / self.deviations

    def components(self, curves: np.ndarray) -> np.ndarray:
        return self.whitened(curves) @ self.basis

    def observe(self, function: Any, curves: np.ndarray) -> Observed:
        """``function`` stands for the features, of which there are none."""
        # Signs that alternate at random are white enough to show the gain.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(self.centre))
        directions = np.vstack([signs, self.basis.T]) * self.deviations
        observed, last = [], np.empty(0)
        for curve in curves:
            lacking = np.isnan(curve)
            series = self.noise.series_of(curve)
            if self.noise.shape is not None or not np.array_equal(lacking, last):
                parts = [_Part([series[i] for i in part], directions) for part in self.noise.parts]
                last = lacking
            poor = [
                _poor_level(series[part[0]], curve, scale)
                for part, scale in zip(self.noise.parts, self.noise.scales, strict=True)
            ]
            observed.append(
                [(*one(curve - self.centre), p) for one, p in zip(parts, poor, strict=True)]
            )
        return Observed.of(observed)


def _poor_level(series: Series, curve: np.ndarray, scale: float | ScipyMarginal) -> float:
    """A vague prior lets any misfit pass for noise, so the curve's own shape must set the limit."""
    if len(series.entries) < 2 or not is_vague(scale):
        return np.inf
    if not np.ptp(curve[series.entries]):  # As of a dead channel.
        return absurd_level(scale)
    size = series.priors.scale * np.sqrt(np.mean(series.weight**2))
    return poor_fit_error(curve[series.entries]) / size


class _Part:
    """Series that share a level. The first of the ``directions`` is white, and the rest a basis."""

    def __init__(self, series: Sequence[Series], directions: np.ndarray) -> None:
        self._series = [one for one in series if len(one.entries)]
        self._entries = np.concatenate([one.entries for one in series])
        likelihood = self._likelihood = ResidualLikelihood(self._series)
        white = self._whitened(directions)
        self._projection = Projection(white[1:])
        gain = float(np.mean(white[0] ** 2)) if self._series else 0.0
        constant = float(likelihood(0 * directions[:1])[0]) if self._series else 0.0
        self._rest = gain, likelihood.n_observations, constant

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        return self._likelihood.whiten(rows)[:, self._entries]

    def __call__(self, centred: np.ndarray) -> tuple[Any, ...]:
        return *self._projection(self._whitened(centred[None])[0]), *self._rest
