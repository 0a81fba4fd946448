"""How far a new measurement may lie from the model's curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._experiments import Curve, ExperimentDescription, Key, curves
from .._fingerprint import fingerprint
from .._statistics.noise_rules import NoisePriors, is_per_row, model_of, series_of
from ..noise import ModelError, PerExperiment
from .fitted_tests import FittedTests, Question
from .lessons import new_test_scale

# Rows across a whole test, from which the steepness of its curve is taken.
_N_OUTLINE = 601
# A current of more seconds (four months) has no end of its own, and runs until a cut-off.
_OPEN_ENDED = 1e7


class UnknownNoiseError(Exception):
    """Neither the noise model nor the fit tells the noise of these rows."""


class FittedNoise(NamedTuple):
    """The noise of one series within one site of the fit. Only EP has several sites."""

    key: Key
    priors: NoisePriors
    scale: float
    site: str = ""


@dataclass(frozen=True)
class Band:
    """The user's ``noise``, as the fit has found it. ``sites_of(X)`` gives each row's site."""

    tests: FittedTests
    noise: Any
    fitted: Sequence[FittedNoise]
    sites_of: Callable[[np.ndarray], np.ndarray]

    def deviation(self, question: Question, curve: Curve, is_corrected: bool) -> np.ndarray:
        """At each of the curve's rows, within the fitted range."""
        key = self.tests.key_of(question, curve)
        if key is None or key not in self.tests.curves:
            return self._of_unseen_rows(question, curve, key, is_corrected)
        own, training = self.tests.curves[key], self.tests.X
        X = question.X if question.is_own else _relabelled(question, training, own)
        if self._is_stated_by_row:
            y = _columns(self.tests.y)
            stated = np.broadcast_to(np.reshape(self.noise, (len(y), -1)), y.shape)
            if np.array_equal(X[curve.rows], training[own.rows]):
                return stated.flat[own.entries]
            return stated.flat[own.entries[KDTree(training[own.rows]).query(X[curve.rows])[1]]]
        noises = self._noises_of(key)
        model, priors = model_of(self.noise, key[0]), noises[0].priors
        scales = {one.site: one.scale for one in noises}
        otherwise = priors.scale if isinstance(priors.scale, float) else np.nan
        sites, site = np.unique(self.sites_of(X[curve.rows]), return_inverse=True)
        deviation = np.array([scales.get(name, otherwise) for name in sites])[site]
        deviation *= _weights(model, X, question.mean, curve, priors)[0]
        unseen = np.isnan(deviation)
        if priors.thinning is not None:
            column = model.column
            unseen |= priors.thinning.is_apart(X[curve.rows, column], training[own.rows, column])
            if unseen.any():
                deviation[unseen] = self._of_unseen_rows(question, curve, key, False)[unseen]
        elif unseen.any():
            raise UnknownNoiseError(
                f"The noise of {sites[site[unseen.argmax()]]} is unknown, as it held no training "
                "rows."
            )
        return deviation

    @property
    def _is_stated_by_row(self) -> bool:
        return is_per_row(self.noise, len(self.tests.y), self.tests.y[0].size)

    def _noises_of(self, key: Key) -> list[FittedNoise]:
        """A curve's own, or else those that it shares with other experiments or outputs."""
        keys = key, (None, key[1]), (None, 0)
        return next(filter(None, ([one for one in self.fitted if one.key == k] for k in keys)))

    def _of_unseen_rows(
        self, question: Question, curve: Curve, key: Key | None, is_corrected: bool
    ) -> np.ndarray:
        """Those of a new test, or those of a fitted one that lie far from its training rows."""
        model, tests = self._model_of(key), self.tests
        outline = _outline(question, curve, model) if isinstance(model, ModelError) else None
        weight, priors = _weights(model, question.X, question.mean, curve, outline)
        digest = fingerprint(model)
        keys = [key] if key in tests.curves else tests.alike(curve, exactly=False)
        keys = [one for one in keys if fingerprint(model_of(self.noise, one[0])) == digest]
        if isinstance(priors.scale, float) and (keys or key is not None):
            return priors.scale * weight
        if not keys:
            raise UnknownNoiseError(
                f"No fitted experiment has {curve.n_outputs} output(s) of the same kind and noise "
                "model as this one, so the size of its errors is unknown."
            )
        fitted = [noise.scale for one in keys for noise in self._noises_of(one)]
        errors = tests.errors_of(keys)
        if key in tests.curves or not errors:
            return weight * max(fitted + [one.scale[0] for one in errors if not one.is_beyond])
        is_between = tests.surround(question, curve, keys)
        return weight * new_test_scale(fitted, errors, is_between, is_corrected)

    def _model_of(self, key: Key | None) -> Any:
        if self._is_stated_by_row:
            raise UnknownNoiseError(
                "noise is an array for the training rows, so that of another test is unknown."
            )
        if key is not None:
            return model_of(self.noise, key[0])
        models = self.noise.noises if isinstance(self.noise, PerExperiment) else [self.noise]
        if len({fingerprint(one) for one in models}) > 1:
            raise UnknownNoiseError(
                "The experiments have different noise models, so that of another test is unknown."
            )
        return models[0]


def _columns(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def _weights(
    model: Any, X: np.ndarray, mean: np.ndarray, curve: Curve, priors: NoisePriors | None
) -> tuple[np.ndarray, NoisePriors]:
    """What multiplies the noise's scale at each of the curve's rows, and the scale's priors."""
    series = series_of(model, X, _columns(mean), curve, priors, is_part=True)
    weight = np.empty(mean.size)
    weight[series.entries] = series.weight
    return weight[curve.entries], series.priors


def _relabelled(question: Question, training: np.ndarray, own: Curve) -> np.ndarray:
    """The rows with the labels of a fitted curve, which the user's functions of ``X`` may read."""
    X = np.tile(training[own.rows[0]], (len(question.X), 1))
    width = min(
        rows.shape[1] - 2 * (experiment.outputs is not None)
        for rows, experiment in [(X, own.experiment), (question.X, question.experiments[0])]
    )
    X[:, :width] = question.X[:, :width]
    return X


def outline_rows(experiment: ExperimentDescription, row: np.ndarray) -> np.ndarray | None:
    """Rows like this one across the whole test, if its course is known."""
    if experiment.current is None or np.ptp(time := experiment.current[0]) > _OPEN_ENDED:
        return None
    X = np.tile(row, (_N_OUTLINE, 1))
    X[:, 0] = np.linspace(time[0], time[-1], _N_OUTLINE)
    return X


def _outline(question: Question, curve: Curve, model: ModelError) -> NoisePriors | None:
    """Weights from the whole test, so that a row's band does not depend on the other rows."""
    X = outline_rows(curve.experiment, question.X[curve.rows[0]])
    if X is None or model.column != 0 or (model.log and model.log != "auto"):
        return None
    if (output := question.at_peak(X)) is None:
        return None
    values = _columns(output)[:, curve.entries[0] % _columns(output).shape[1], None]
    (whole,) = curves([replace(curve.experiment, rows=None, outputs=None)], values)
    return series_of(model, X, values, whole).priors
