"""What the estimators that fit a simulator to one data set have in common."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._experiments import experiments_of
from .._statistics.noise_rules import (
    ONE_TEST,
    Experiments,
    Key,
    NoisePriors,
    Series,
    labelled,
    split_into_series,
)
from . import validation
from .predicting import PredictingEstimator
from .rows import unshared_rows

T = TypeVar("T")


class EvidenceRegressorMixin(RegressorMixin):
    """A regressor of any number of outputs, whose score is an evidence and not R²."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True
        return tags


class Calibrator(EvidenceRegressorMixin, PredictingEstimator):
    """Checks the data, and fits and scores them."""

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Infer the simulator's parameters from the data.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
            Where the simulator is read out: times, cycles or frequencies.
        y : array-like of shape (n,) or (n, n_outputs)
            The measurements.

        Returns
        -------
        self
        """
        return self._fit(X, y)

    def _experiments_of_fit(self, X: np.ndarray, y: np.ndarray) -> Experiments:
        """Those that a new fit takes the rows for."""
        experiments = experiments_of(self.simulator, X)
        if self._continues_guess():
            return self._labelled(experiments, X, y)
        return labelled(self.noise, experiments, X, y)

    def _series(self, X: np.ndarray, y: np.ndarray) -> list[Series]:
        """The training data under the noise model."""
        experiments = self._experiments_of_fit(X, y)
        return split_into_series(self.noise, X, y.reshape(len(y), -1), experiments=experiments)

    @abstractmethod
    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        """Whatever speaks against the result, for ``fit`` and for ``summary``."""

    def _warn(self) -> None:
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=4)

    def sample_posterior(self, n_samples: int = 1000, random_state: Any = None) -> np.ndarray:
        """Draw parameters, of shape (n_samples, n_params), in physical units."""
        check_is_fitted(self)
        return self.posterior_.sample(n_samples, random_state)

    def _scoring_series(
        self,
        noise: Any,
        X: np.ndarray,
        y: np.ndarray,
        priors: Mapping[Key, NoisePriors],
        n_held_out: int,
    ) -> list[Series]:
        """Other rows than the training data, under the noise priors of the fit."""
        experiments = self._experiments(X, y)
        if not self._has_asked_simulator and all(key[0] is None for key in priors):
            experiments = ONE_TEST  # An earlier release pooled all stacked rows.
        columns = y.reshape(len(y), -1)
        return split_into_series(noise, X, columns, priors, True, n_held_out, experiments)

    def _rows_to_score(self, X: Any, y: Any) -> tuple[np.ndarray, ...]:
        check_is_fitted(self)
        return rows_to_score(self, X, y, (self._X, self._y))


def rows_to_score(
    estimator: Any, X: Any, y: Any, trained: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, ...]:
    """The checked data, a mask of their new rows, and one of the training rows they lack."""
    X, y = validated_rows(estimator, X, y, reset=False)
    if y.size != len(y) * trained[1][0].size:
        raise ValueError(f"y has shape {y.shape}, but the fit had shape {trained[1].shape}.")
    y = y.reshape(len(y), *trained[1].shape[1:])
    return X, y, *unshared_rows((X, y), trained)


def validated_rows(estimator: Any, X: Any, y: Any, reset: bool) -> tuple[np.ndarray, np.ndarray]:
    if y is not None and np.iscomplexobj(np.asarray(y)):
        raise ValueError(
            "Complex data not supported: give y as two columns, real and imaginary part."
        )
    validation.check_unmasked(X, y)
    as_floats = {"dtype": np.float64, "copy": True}
    X, y = validate_data(
        estimator,
        X,
        y,
        reset=reset,
        validate_separately=(as_floats, as_floats | {"ensure_2d": False}),
    )
    if len(X) != len(y):
        raise ValueError(f"X and y have inconsistent numbers of rows: {len(X)} and {len(y)}.")
    return X, y


def warn_and_return(result: T, cautions: Sequence[tuple[str, type[Warning]]]) -> T:
    """Warn at the line that called the public method."""
    for message, category in cautions:
        warnings.warn(message, category, stacklevel=3)
    return result
