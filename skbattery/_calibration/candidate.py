"""A calibrator as one of several: what another method needs beyond its public API."""

# These would be methods of the calibrator, were they not to stay out of that API.
# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from .._base.estimator import bind
from .._base.loop import one_thread
from .._base.moments import predictive_moments
from .._base.predicting import as_other_test
from .._base.reuse import OtherSimulatorError, Reuse
from .._core.results import fewer_nodes
from .._execution import Run, shared_workers
from .._experiments import Key, experiments_of
from .._prediction.fitted_tests import FittedTests
from .._prediction.held_out import HeldOutError
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.noise_rules import Experiments, Series
from .._statistics.posterior import Posterior, weighted_samples
from .._statistics.prior import as_prior, latent_map
from .._statistics.symmetry import within_limit
from .._statistics.tensors import CPU, to_numpy, to_tensor
from .description import CalibrationSearch
from .estimator import SoberCalibrator
from .exchangeable import declared_groups

_N_NODES = 64


class Candidate:
    """A calibrator on given data, checked but not simulated yet. The one given stays unchanged.

    Attributes
    ----------
    series : list of Series
        How its noise model divides the data.
    """

    def __init__(self, calibrator: SoberCalibrator, X: Any, y: Any, has_rivals: bool) -> None:
        self._given, self._data, self._has_rivals = calibrator, (X, y), has_rivals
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

    @shared_workers()
    def fit(self, epsilon: float | None) -> SoberCalibrator:
        """A fitted clone, or an earlier one with the same settings. It gives no warnings."""
        fit = clone(self._given)
        if fit.discrepancy is not None:
            fit.set_params(epsilon=epsilon)
        settings = fit._settings()
        for earlier in self._fits:
            if earlier._fitted_settings == settings:
                return earlier
        loop = fit._run(fit._checked_task(self._data), self._runs, fit.checkpoint)
        fit._conclude(loop)
        fit._check_resolution(loop)
        if self._has_rivals and fit.evidence_kind_ == "readings" and fit.converged_:
            assert isinstance(loop.search, CalibrationSearch)
            halved = [one.with_readings(0.5) for one in loop.search.likelihood.series]
            with one_thread():
                fit._halved_log_evidence = loop.search.log_evidence_under(
                    ResidualLikelihood(halved)
                )
            fit.n_evals_ = loop.n_evals  # The direct route has simulated for that.
        self._runs = fit._own_runs()
        return fit


def cautions(fit: SoberCalibrator) -> list[tuple[str, type[Warning]]]:
    """The warnings that its own ``fit`` would give."""
    return fit._warnings()


def log_evidence_ceiling(fit: SoberCalibrator) -> float:
    """An upper bound that holds without convergence, or infinity."""
    return fit._log_ceiling


def halved_log_evidence(fit: SoberCalibrator) -> float:
    """With half the readings, or NaN if that is not known."""
    return fit._halved_log_evidence


def held_out_errors(fit: SoberCalibrator) -> list[HeldOutError]:
    """On each left-out curve, as estimated during the fit."""
    return fit._held_out or []


def score_terms(fit: SoberCalibrator, X: Any, y: Any) -> tuple[float, float]:
    """The two log-evidences whose difference is its ``score``."""
    return fit._score_terms(X, y)


def fitted_series(fit: SoberCalibrator) -> list[Series]:
    return fit._series(fit._X, fit._y)


def fitted_experiments(fit: SoberCalibrator) -> Experiments:
    return fit._experiments(fit._X, fit._y)


def fitted_tests(calibrator: SoberCalibrator) -> FittedTests | None:
    """None before a fit."""
    return calibrator._fitted_tests() if calibrator.__sklearn_is_fitted__() else None


def noise_estimates(fit: SoberCalibrator, keys: Sequence[Key]) -> list[dict[str, float]]:
    """Of these fitted curves, which may share one."""
    shared = {*keys, *((None, output) for _, output in keys)}
    pairs = zip(fit._fitted_noises(), fit.noise_params_, strict=True)
    return [found | {"scale": noise.scale} for noise, found in pairs if noise.key in shared]


def runs_of_test(
    calibrator: SoberCalibrator, simulator: Any, X: np.ndarray, points: np.ndarray
) -> tuple[list[Run], Experiments]:
    """Another test's runs on the calibrator's workers, and its description at the first point."""
    tests = fitted_tests(calibrator)
    prior = calibrator.posterior_ if tests else as_prior(calibrator.prior)
    function, params = as_other_test(simulator, X, latent_map(prior).as_dict(points[0]), tests)
    with calibrator._runner(bind(function, X), prior, None) as runner:
        return runner.run(points, range(len(points))), experiments_of(simulator, X, params)


def n_labellings(fit: SoberCalibrator) -> int:
    """The orders of exchangeable blocks that its evidence counts, but its posterior does not."""
    prior = fit.posterior_.prior
    groups = declared_groups(fit.exchangeable, fit.simulator, prior) or ()
    return within_limit(len(prior.names), groups).order


def output_moments(
    fit: SoberCalibrator, params: Posterior, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of its simulator's output under other parameters than its own."""
    latent, (draws, weights) = latent_map(params.prior), weighted_samples(params)
    z, shares = to_tensor(latent.to_latent(draws), CPU), to_tensor(weights, CPU)
    with one_thread():
        index, shares = fewer_nodes(z, shares, _N_NODES, np.random.default_rng(0))
    with fit._runner(bind(fit.simulator, X), params, (len(X), *fit._y.shape[1:])) as runner:
        runs = runner.run(draws[index.tolist()], range(len(index)))
    return predictive_moments(runs, to_numpy(shares), params)
