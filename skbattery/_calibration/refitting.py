"""Fits that each leave out one test, from the stored runs of the fit to all."""

# A refit is a calibrator that is driven from outside, as a selector's candidates are.
# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base.fitting import Calibrator
from .._base.loop import one_thread
from .._base.reuse import Reuse
from .._core import tuning
from .._core.quadrature import without_guesswork
from .._core.results import fewer_nodes
from .._core.search import Steps
from .._execution import Run, shared_workers
from .._experiments import curves
from .._prediction.folds import folds_by_block, folds_by_test
from .._prediction.table import disagreement, disputed, scores
from .._statistics.condensing import Condensed
from .._statistics.latent import LatentSpace
from .._statistics.noise_rules import is_per_row
from .._statistics.prior import latent_map
from .._statistics.tensors import CPU, to_numpy, to_tensor
from .description import CalibrationSearch, Evidence
from .estimator import SoberCalibrator
from .search import EvidenceSearch
from .survey import Survey

if TYPE_CHECKING:
    import pandas as pd

# The arguments that a refit takes from the fit, where that has them.
_INHERITED = (
    *("batch_size", "exchangeable", "log_likelihood", "acquisition", "kernel"),
    *("n_jobs", "timeout", "device", "verbose"),
)


class _PosteriorSearch(EvidenceSearch):
    """Improves the emulator within its budget, and spends nothing on a check of the evidence."""

    def _check_size(self) -> int:
        return 1  # For the peak.

    def _check(self, survey: Survey, size: int) -> Steps:
        sample = survey.sample
        assert sample is not None
        cloud, guessed = without_guesswork(sample.cloud, sample.error)
        is_rough = max(guessed, sample.hidden_share) > tuning.REFIT_HIDDEN_SHARE
        doubts = ("the posterior may reach beyond the simulations made",) * is_rough
        self.result = Evidence(cloud, sample.mixture, cloud.log_integral, np.inf, doubts, 0.0, 0.0)
        yield from ()


class _Refit(SoberCalibrator):
    # Its part of the rows at which the stored runs were read.
    _condensed: Condensed | None = None

    def _condense(self, *data: Any) -> Condensed:
        return self._condensed or super()._condense(*data)

    def _evidence_search(
        self,
        space: LatentSpace,
        rng: np.random.Generator,
        X: np.ndarray,
        y: np.ndarray,
        **shared: Any,
    ) -> CalibrationSearch:
        settings = {"acquisition": self.acquisition, "kernel": self.kernel}
        return _PosteriorSearch(
            space, self.batch_size, rng, observed=y.ravel(), **settings, **shared
        )


@shared_workers()
def held_out_table(fit: Calibrator) -> tuple[pd.DataFrame, list[tuple[str, type[Warning]]]]:
    """The result of ``validate``, and its warnings."""
    import pandas as pd

    check_is_fitted(fit)
    if fit.simulator is None:
        raise TypeError("validate runs the simulator, and this estimator has none.")
    X, y = fit._X, fit._y
    experiments = fit._experiments(X, y)
    if not (folds := folds_by_test(experiments) or folds_by_block(experiments, X)):
        raise ValueError("validate needs several tests, or several values in X's first column.")
    # Repeating two runs shows that the simulator is still the one that made them.
    task = _refit(fit, np.arange(len(X)), fit.n_evals_)._task(X, y)
    stored = fit._confirmed(task, Reuse(fit._own_runs().runs))
    n_left = min(fit.n_evals_, tuning.MAX_REFIT_RUNS * len(folds)) - stored.n_spent
    table: dict[str, dict[str, Any]] = {}
    moved: dict[str, None] = {}
    posteriors = {}
    for n_done, (name, rows) in enumerate(folds.items()):
        tested = curves(fit._experiments(X[rows], y[rows]), y[rows])
        # A band takes one more run of each curve.
        budget = n_left // (len(folds) - n_done) - len(tested)
        refit = _without(fit, task.condensed, rows, stored.runs, budget)
        n_left -= refit.n_evals_ - len(stored.runs) + len(refit._nodes) + len(tested)
        posteriors[name], names = refit.posterior_, disputed(fit.posterior_, refit.posterior_)
        moved |= dict.fromkeys(names)
        notes = {"disagrees_on": ", ".join(names), "converged": refit.converged_}
        found = scores(name, y[rows], refit._predict(X[rows], None, "auto", True), tested)
        table |= {label: figures | notes for label, figures in found.items()}
    cautions: list[tuple[str, type[Warning]]] = []
    if moved:
        cautions.append((disagreement(fit.posterior_, posteriors, list(moved)), UserWarning))
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("test"), cautions


def _refit(fit: Calibrator, rows: np.ndarray, max_evals: int) -> _Refit:
    """An unfitted calibrator like this one, for some of its rows."""
    noise, own = fit.noise, fit.get_params(deep=False)
    if is_per_row(noise, len(fit._y), fit._y[0].size):
        noise = np.asarray(noise)[rows].reshape(len(rows), -1)
    return _Refit(
        fit.simulator,
        fit.posterior_.prior,
        noise,
        max_evals=max_evals,
        tol=tuning.REFIT_TOL,
        # A fit that keeps few runs shows through its posterior where to look.
        proposal=None if fit._keeps_runs else fit.posterior_,
        random_state=own["random_state"] if isinstance(own["random_state"], Integral) else 0,
        **{name: own[name] for name in _INHERITED if name in own},
    )


def _cut(run: Run, rows: np.ndarray) -> Run:
    """For data that hold only these rows."""
    if run.output is None:
        return run
    if run.rows is None:
        return replace(run, output=run.output[rows])
    kept = np.isin(run.rows, rows)
    return replace(run, output=run.output[kept], rows=np.searchsorted(rows, run.rows[kept]))


def _without(
    fit: Calibrator, read: Condensed | None, held_out: np.ndarray, runs: Sequence[Run], budget: int
) -> _Refit:
    """The fit to all other rows. Its new runs and its nodes together keep to the budget."""
    rows = np.setdiff1d(np.arange(len(fit._X)), held_out)
    n_nodes = max(min(len(fit._nodes), int(tuning.REFIT_NODE_SHARE * budget)), 1)
    refit = _refit(fit, rows, len(runs) + max(budget - n_nodes, 0))
    refit._condensed = read and read.among(rows)
    kept = [_cut(run, rows) for run in runs]
    refit._conclude(refit._run(refit._task(fit._X[rows], fit._y[rows]), Reuse(kept)))
    n_nodes = max(budget - (refit.n_evals_ - len(runs)), 1)
    assert refit._interpolation is not None
    refit._interpolation = refit._interpolation.with_nodes(n_nodes)
    z = latent_map(refit.posterior_.prior).to_latent(refit._nodes)
    with one_thread():
        chosen, weights = fewer_nodes(
            to_tensor(z, CPU),
            to_tensor(refit._node_weights, CPU),
            n_nodes,
            np.random.default_rng(0),
        )
    refit._nodes, refit._node_weights = refit._nodes[to_numpy(chosen)], to_numpy(weights)
    return refit
