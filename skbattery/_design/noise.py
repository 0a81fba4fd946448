"""The noise that a test which has not been run is expected to have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._calibration import noise_estimates
from .._experiments import Curve
from .._fingerprint import fingerprint
from .._statistics.noise_rules import Quantity, Series, is_per_row, series_of, split_into_series
from ..noise import Correlated, ModelError, PerExperiment, Relative
from .belief import Belief

# Sizes of error where no fit tells them: of a model, and of a sensor. They are in V for a voltage,
# a share of the magnitude for a relative error, and else a share of the curve's deviation.
_OF_MODEL, _OF_SENSOR = (0.01, 0.02, 0.05), (0.001, 0.01, 0.01)
_OWN_NOISE = "Give the test its own noise, as in (simulator, X, noise)."


class ExpectedNoise:
    """A calibrator's noise model, with a number for each of its unknowns."""

    def __init__(self, belief: Belief, scale: float | None) -> None:
        self._calibrator, self._fitted, self._scale = belief.calibrator, belief.fitted, scale
        self._units = {one.unit for one in self._fitted.curves.values()} if self._fitted else set()

    def series(
        self, X: np.ndarray, y: np.ndarray, curves: Sequence[Curve], own: Sequence[Any]
    ) -> list[Series]:
        """``own`` holds the test's own noise model, if it has one."""
        noise, columns = own[0] if own else self._shared(curves), y.reshape(len(y), -1)
        if own and is_per_row(noise, *columns.shape):
            return split_into_series(noise, X, columns)
        return [
            self._settled(series_of(noise, X, columns, one), noise, one, y, not own)
            for one in curves
        ]

    def _shared(self, curves: Sequence[Curve]) -> Any:
        noise, fitted = self._calibrator.noise, self._fitted
        if fitted and is_per_row(noise, len(fitted.y), fitted.y[0].size):
            raise ValueError(f"noise is an array for the training rows. {_OWN_NOISE}")
        noise, *others = noise.noises if isinstance(noise, PerExperiment) else [noise]
        if any(fingerprint(one) != fingerprint(noise) for one in others):
            raise ValueError(f"The experiments have different noise models. {_OWN_NOISE}")
        # Before any fit, the first test says in which units the noise is meant.
        units = {one.unit for one in curves}
        self._units = self._units or units
        is_absolute = _stated(noise) is not None and not _is_relative(noise)
        if is_absolute and None not in self._units and (new := units - self._units - {None}):
            raise ValueError(f"The noise is in {self._units}, but this test in {new}. {_OWN_NOISE}")
        return noise

    def _settled(
        self, series: Series, noise: Any, curve: Curve, y: np.ndarray, is_shared: bool
    ) -> Series:
        priors, fitted = series.priors, self._fitted if is_shared else None
        alike = noise_estimates(self._calibrator, fitted.alike(curve, False)) if fitted else []

        def value(name: str, quantity: Quantity) -> float:
            if isinstance(quantity, float):
                return quantity
            if found := [one[name] for one in alike if name in one]:
                return float(np.exp(np.mean(np.log(found))))
            return float(quantity.to_physical(np.zeros(1))[0])

        is_relative = _is_relative(noise) or getattr(priors.thinning, "is_relative", False)
        if self._scale and not is_relative and not isinstance(priors.scale, float):
            scale = float(self._scale)
        elif alike or _stated(noise) is not None:
            scale = value("scale", priors.scale)
        else:
            volts, share, of_spread = _OF_MODEL if isinstance(noise, ModelError) else _OF_SENSOR
            spread = float(y.flat[curve.entries].std()) or 1.0
            scale = share if is_relative else volts if curve.unit == "V" else of_spread * spread
        length = None if priors.length is None else value("length", priors.length)
        known = replace(priors, scale=scale, length=length, white=value("white", priors.white))
        return replace(series, priors=known)


def _stated(noise: Any) -> Any:
    """The size that the user has given to the noise, or its prior, or None."""
    if isinstance(noise, Correlated | Relative):
        return _stated(noise.scale)
    return None if isinstance(noise, ModelError) else noise


def _is_relative(noise: Any) -> bool:
    return isinstance(noise.scale if isinstance(noise, Correlated) else noise, Relative)
