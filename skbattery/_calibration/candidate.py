"""A calibrator as one of several to be ranked: all that a selector needs beyond its public API."""

# These would be methods of the calibrator, were they not to stay out of that API.
# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sklearn.base import clone

from .._base.reuse import OtherSimulatorError, Reuse
from .._statistics.noise_rules import Series
from .estimator import SoberCalibrator


class Candidate:
    """A calibrator on given data, checked but not simulated yet. The one given stays unchanged.

    Attributes
    ----------
    series : list of Series
        How its noise model divides the data.
    """

    def __init__(self, calibrator: SoberCalibrator, X: Any, y: Any) -> None:
        self._given, self._data = calibrator, (X, y)
        self._task = clone(calibrator)._checked_task(self._data)
        self.series: list[Series] = self._task.context
        self._runs = Reuse()
        self._fits: list[SoberCalibrator] = []

    def build_on(self, fits: Sequence[SoberCalibrator]) -> bool:
        """Take over the runs of earlier fits of one simulator, if that and the data are ours.

        Returns whether their results hold as well.
        """
        longest = max(fits, key=lambda one: one.n_evals_, default=None)
        if longest is None or self._task.differences(longest._identity):
            return False
        try:
            self._runs = self._given._confirmed(self._task, longest._own_runs())
        except OtherSimulatorError:
            return False
        self._fits = list(fits) if self._runs.is_exact else []
        return self._runs.is_exact

    def fit(self, epsilon: float | None) -> SoberCalibrator:
        """A fitted clone, or an earlier one with the same settings. It gives no warnings."""
        fit = clone(self._given)
        if fit.discrepancy is not None:
            fit.set_params(epsilon=epsilon)
        settings = fit._settings()
        for earlier in self._fits:
            if earlier._fitted_settings == settings:
                return earlier
        fit._conclude(fit._run(fit._checked_task(self._data), self._runs, fit.checkpoint))
        self._runs = fit._own_runs()
        return fit


def cautions(fit: SoberCalibrator) -> list[tuple[str, type[Warning]]]:
    """The warnings that its own ``fit`` would give."""
    return fit._warnings()


def log_evidence_ceiling(fit: SoberCalibrator) -> float:
    """An upper bound that holds without convergence, or infinity."""
    return fit._log_ceiling


def score_terms(fit: SoberCalibrator, X: Any, y: Any) -> tuple[float, float]:
    """The two log-evidences whose difference is its ``score``."""
    return fit._score_terms(X, y)
