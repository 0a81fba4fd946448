"""Rank simulators by their evidence."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.fitting import EvidenceRegressorMixin, warn_and_return
from .._base.report import EVIDENCE_TITLES, Report
from .._base.storage import StoredEstimator
from .._calibration import (
    Candidate,
    SoberCalibrator,
    cautions,
    halved_log_evidence,
    held_out_errors,
    held_out_table,
    log_evidence_ceiling,
    score_terms,
)
from .._execution import shared_workers
from .._stored import published
from .candidates import (
    changes_by_candidate,
    check_candidates,
    check_comparable,
    check_same_readings,
    described_alike,
    has_same_readings,
    is_named_list,
    normalised_model_prior,
    slow_test_obstacles,
)
from .verdict import Checks, error_ratios, verdict

if TYPE_CHECKING:
    import pandas as pd

# Two candidates' error bars of this many standard deviations must be clear of each other.
_SEPARATION = 2.0
# A model this improbable changes no prediction, and is not simulated for one.
_NEGLIGIBLE = 1e-9
# A candidate that cannot reach epsilon is out if its bound lies this many nats below the best.
_RULED_OUT = 5.0


@published
class BasqModelSelector(EvidenceRegressorMixin, StoredEstimator):
    """Calibrate several models on the same data, and rank them by their evidence.

    Likelihood-free candidates are compared at one epsilon: the one that they fix, or else the
    smallest that any of them reaches. The others are then integrated again from their stored
    simulations, and make new ones only if those do not suffice.

    Parameters
    ----------
    estimators : list of (str, SoberCalibrator)
        The candidates. Clones are fitted one after the other, each with its own ``n_jobs``.
        ``set_params`` reaches them by name, as in ``SPM__max_evals``.
    model_prior : array-like or dict, default=None
        A positive weight for each candidate, in order or by name. None makes them equal.
    dimension_correction : bool, default=False
        Add a column to ``results_`` and ``summary()`` with each pseudo-evidence times √(2π) per
        parameter, as Kuhn et al. show it. It is no probability, and never enters the ranking.
    warm_start : bool, default=False
        Keep the candidates that the last call of ``fit`` finished, even if a later one raised.
        Those with new settings, such as a larger ``max_evals``, go on from their simulations.

    Attributes
    ----------
    names_ : list of str
        The order of ``estimators_`` and of every array.
    estimators_ : list of SoberCalibrator
    best_name_ : str
        The most probable candidate. It is only a guess unless ``decided_``.
    best_estimator_ : SoberCalibrator
    log_evidence_, log_evidence_std_ : ndarray of shape (n_models,)
        In nats, with the numerical error.
    evidence_kind_ : {"true", "readings", "pseudo"}
        Whether these, and all that follows from them, are of the rows, of the readings of
        ``ModelError``, or likelihood-free. Candidates of different kinds are refused.
    epsilon_ : float or None
        The epsilon that pseudo-evidences share.
    log_bayes_factors_, log_bayes_factors_std_ : ndarray of shape (n_models,)
        Each log-evidence minus that of the best candidate, and the error of this difference.
    probabilities_ : ndarray of shape (n_models,)
        Posterior probabilities, given that one of the candidates is right.
    converged_ : bool
        Whether every candidate has converged, or clearly cannot come within ``epsilon_``.
    decided_ : bool
        Whether they have, and the best one's error bar of two standard deviations is clear of all
        others. This settles the order; ``probabilities_`` says how much the order means. It is
        also false where the lead may come only from how a circuit treats its slow test.
    results_ : DataFrame
        All of this, with one row per candidate in the order given. Pseudo-evidences are in
        the columns ``log_pseudo_evidence`` and ``log_pseudo_evidence_std``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    skbattery.SoberCalibrator : The posterior and the evidence of one model.
    skbattery.plots.EvidenceDisplay : Draws a ranking of models.
    skbattery.inspection.rank_tests : Says which test to run next.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Adachi et al., *Fast Bayesian Inference with Batch Bayesian Quadrature via Kernel
    Recombination*, arXiv:2206.04734 (2022).

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from skbattery import SoberCalibrator
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> y = 0.8 * X[:, 0] ** 2 + np.random.default_rng(0).normal(0, 0.05, 20)
    >>> def power(n):
    ...     simulator = lambda X, params: params["a"] * X[:, 0] ** n
    ...     return SoberCalibrator(simulator, {"a": norm(0, 1)}, random_state=0)
    >>> selector = BasqModelSelector([("line", power(1)), ("parabola", power(2))]).fit(X, y)
    >>> selector.best_name_, selector.decided_
    ('parabola', True)
    """

    def __init__(
        self,
        estimators: Any,
        *,
        model_prior: Any = None,
        dimension_correction: bool = False,
        warm_start: bool = False,
    ) -> None:
        self.estimators = estimators
        self.model_prior = model_prior
        self.dimension_correction = dimension_correction
        self.warm_start = warm_start

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimators_")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments; with ``deep``, also each candidate and its own."""
        params = super().get_params(deep=deep)
        if deep and is_named_list(self.estimators):
            for name, candidate in self.estimators:
                params.setdefault(name, candidate)
                if hasattr(candidate, "get_params") and not isinstance(candidate, type):
                    params |= {f"{name}__{k}": v for k, v in candidate.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set arguments, replace a candidate by its name, or set ``name__argument``."""
        estimators = params.pop("estimators", self.estimators)
        if is_named_list(estimators) and any(name in params for name, _ in estimators):
            estimators = [(name, params.pop(name, old)) for name, old in estimators]
        self.estimators = estimators
        return super().set_params(**params)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Check all candidates, and only then calibrate each.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        y : array-like of shape (n,) or (n, n_outputs)

        Returns
        -------
        self
        """
        given = check_candidates(self.estimators, self._get_param_names())
        model_prior = normalised_model_prior(self.model_prior, list(given))
        candidates = _checked(given, X, y, has_rivals=len(given) > 1)
        if not has_same_readings({name: one.series for name, one in candidates.items()}):
            candidates |= _checked(described_alike(given), X, y, has_rivals=True)
        epsilon = check_comparable(given)
        check_same_readings({name: one.series for name, one in candidates.items()})
        is_pseudo = any(one.discrepancy is not None for one in given.values())
        for switch in ("dimension_correction", "warm_start"):
            if not isinstance(value := getattr(self, switch), bool | np.bool_):
                raise TypeError(f"{switch} must be True or False; got {value!r}.")
        if self.dimension_correction and not is_pseudo:
            raise ValueError(
                "dimension_correction is for pseudo-evidences. A true evidence already has the "
                "right penalty for each parameter."
            )

        with shared_workers():
            fitted, epsilon = self._calibrate_all(candidates, epsilon)

        validate_data(self, X, skip_check_array=True)
        self.evidence_kind_, self.epsilon_ = next(iter(fitted.values())).evidence_kind_, epsilon
        self._rank(fitted, model_prior)
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=2)
        return self

    def _calibrate_all(
        self, candidates: dict[str, Candidate], epsilon: float | None
    ) -> tuple[dict[str, SoberCalibrator], float | None]:
        """Also returns the epsilon that likelihood-free candidates end up sharing."""
        # By name and epsilon, so that an adaptive fit is kept beside the one at the shared value.
        kept = self.__dict__.get("_finished", {}) if self.warm_start else {}
        holding = [
            name
            for name, candidate in candidates.items()
            if candidate.build_on([one for key, one in kept.items() if key[0] == name])
        ]
        self._finished = {key: one for key, one in kept.items() if key[0] in holding}
        fitted = {name: self._calibrate(name, one, epsilon) for name, one in candidates.items()}
        if reached := [one.epsilon_ for one in fitted.values() if one.epsilon_ is not None]:
            epsilon = min(reached)
            for name in [name for name in fitted if fitted[name].epsilon_ != epsilon]:
                fitted[name] = self._calibrate(name, candidates[name], epsilon)
        return fitted, epsilon

    def _calibrate(self, name: str, candidate: Candidate, epsilon: float | None) -> SoberCalibrator:
        note = (
            f"This happened while fitting candidate {name!r}. To keep the candidates that are "
            "finished, set warm_start=True on the selector and fit again."
        )
        with _noting(note):
            self._finished[name, epsilon] = fit = candidate.fit(epsilon)
        return fit

    def _rank(self, fitted: dict[str, SoberCalibrator], model_prior: np.ndarray) -> None:
        self.names_, self.estimators_ = list(fitted), list(fitted.values())
        self.log_evidence_ = np.array([one.log_evidence_ for one in self.estimators_])
        self.log_evidence_std_ = std = np.array([one.log_evidence_std_ for one in self.estimators_])
        self._log_model_prior = np.log(model_prior)
        log_odds = self._log_model_prior + self.log_evidence_
        compared = _comparison(self.log_evidence_, std, self._log_model_prior)
        self.probabilities_ = compared["probability"]
        best = int(log_odds.argmax())
        rivals = np.arange(len(fitted)) != best
        self.best_name_, self.best_estimator_ = self.names_[best], self.estimators_[best]
        self.log_bayes_factors_ = compared["log_bayes_factor"]
        self.log_bayes_factors_std_ = compared["log_bayes_factor_std"]

        floor = log_odds[best] - _SEPARATION * std[best]
        ceilings = self._log_model_prior + list(map(log_evidence_ceiling, self.estimators_))
        self._ruled_out = ceilings < floor - _RULED_OUT
        # Any other evidence that has not converged may be low by any amount.
        unsure = [
            name
            for name, out in zip(fitted, self._ruled_out, strict=True)
            if not (out or fitted[name].converged_)
        ]
        overlap = rivals & ~self._ruled_out & (log_odds + _SEPARATION * std >= floor)
        self._obstacles = [f"{name} has not converged" for name in unsure] + [
            f"the errors of {self.best_name_} and {self.names_[i]} overlap"
            for i in np.flatnonzero(overlap)
        ]
        self._obstacles += slow_test_obstacles(fitted, self.best_name_)
        self.converged_, self.decided_ = not unsure, not self._obstacles

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        """Each once, with all the candidates that it concerns."""
        concerned: dict[tuple[str, type[Warning]], list[str]] = {}
        for name, one, out in zip(self.names_, self.estimators_, self._ruled_out, strict=True):
            for message, category in cautions(one):
                if not (out and category is ConvergenceWarning):
                    concerned.setdefault((message, category), []).append(name)
        return [(f"{', '.join(names)}: {text}", kind) for (text, kind), names in concerned.items()]

    @property
    def results_(self) -> pd.DataFrame:
        """One row per candidate, indexed by name."""
        import pandas as pd

        check_is_fitted(self)
        label = "log_pseudo_evidence" if self.evidence_kind_ == "pseudo" else "log_evidence"
        columns = {
            label: self.log_evidence_,
            f"{label}_std": self.log_evidence_std_,
            "log_bayes_factor": self.log_bayes_factors_,
            "log_bayes_factor_std": self.log_bayes_factors_std_,
            "model_prior": np.exp(self._log_model_prior),
            "probability": self.probabilities_,
            "converged": [one.converged_ for one in self.estimators_],
            "n_params": [len(one.posterior_.names) for one in self.estimators_],
            "n_evals": [one.n_evals_ for one in self.estimators_],
            "n_failed": [one.n_failed_ for one in self.estimators_],
        }
        if self.evidence_kind_ == "pseudo":
            columns["epsilon"] = [one.epsilon_ for one in self.estimators_]
            if self.dimension_correction:
                columns[f"{label}_dimension_corrected"] = self._corrected()
        return pd.DataFrame(columns, index=pd.Index(self.names_, name="model"))

    def _corrected(self) -> np.ndarray:
        n_params = np.array([len(one.posterior_.names) for one in self.estimators_])
        return self.log_evidence_ + n_params * np.log(2 * np.pi) / 2

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        *,
        simulator: Mapping[str, Callable[..., Any]] | None = None,
        corrected: bool | str = "auto",
        average: bool = True,
        include_noise: bool = True,
    ) -> Any:
        """The posterior predictive mean, averaged over the models.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        return_std : bool, default=False
            Also return the standard deviation, which includes the models' disagreement.
        simulator : dict of str to callable, default=None
            For another test, each candidate's simulator of it, by name.
        corrected : bool or "auto", default="auto"
            As in :meth:`SoberCalibrator.predict`.
        average : bool, default=True
            Weigh the candidates by ``probabilities_``. False uses the best one alone.
        include_noise : bool, default=True
            The deviation of a new measurement. False gives that of the models' curves alone.

        Returns
        -------
        mean : ndarray of shape (n,) or (n, n_outputs)
        std : ndarray of the same shape, with ``return_std``
        """
        check_is_fitted(self)
        used = np.flatnonzero(self.probabilities_ > _NEGLIGIBLE)
        if not average:
            used = np.array([self.names_.index(self.best_name_)])
        names, weights = [self.names_[i] for i in used], self.probabilities_[used]
        if not (simulator is None or isinstance(simulator, Mapping) and {*names} <= {*simulator}):
            raise ValueError(
                f"simulator must be a dict with the new test's simulator for each of {names}; "
                f"got {simulator!r:.80}."
            )
        with shared_workers():
            parts = [
                self.estimators_[i].predict(
                    X,
                    return_std,
                    simulator=None if simulator is None else simulator[name],
                    corrected=corrected,
                    include_noise=include_noise,
                )
                for i, name in zip(used, names, strict=True)
            ]
        if not average:
            return parts[0]
        if not return_std:
            return np.average(parts, axis=0, weights=weights)
        means, stds = np.array(parts).swapaxes(0, 1)
        mean = np.average(means, axis=0, weights=weights)
        return mean, np.sqrt(np.average(stds**2 + (means - mean) ** 2, axis=0, weights=weights))

    @available_if(lambda self: all(hasattr(one, "validate") for _, one in self.estimators))
    def validate(self) -> pd.DataFrame:
        """Predict each test from each candidate's fit that leaves it out.

        Returns
        -------
        DataFrame
            The tables of :meth:`SoberCalibrator.validate`, indexed by model and test.
        """
        import pandas as pd

        check_is_fitted(self)
        tables, found = {}, []
        with shared_workers():
            for name, fit in zip(self.names_, self.estimators_, strict=True):
                with _noting(f"This concerns candidate {name!r}."):
                    tables[name], own = held_out_table(fit)
                found += [(f"{name}: {text}", kind) for text, kind in own]
        return warn_and_return(pd.concat(tables, names=["model"]), found)

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """The log-evidence of these rows under the mixture of the models.

        As in :meth:`SoberCalibrator.score`, it is conditional on the training rows that are not
        among them. Those rows also weigh the models, so no row counts twice.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        y : array-like of shape (n,) or (n, n_outputs)

        Returns
        -------
        float
            In nats.
        """
        check_is_fitted(self)
        terms = np.array([score_terms(one, X, y) for one in self.estimators_])
        joint, conditioning = logsumexp(terms + self._log_model_prior[:, None], axis=0)
        return float(joint - conditioning)

    def evidence_under(self, prior: Any) -> pd.DataFrame:
        """The ranking under narrower or reshaped priors, without any simulation.

        As :meth:`SoberCalibrator.evidence_under`.

        Parameters
        ----------
        prior : dict or JointPrior
            New distributions, each for all candidates that have its parameter. Or a dict from
            some candidates' names to their own new priors.

        Returns
        -------
        DataFrame
            The evidences, Bayes factors and probabilities, in the columns of ``results_``.
        """
        import pandas as pd

        check_is_fitted(self)
        fits = dict(zip(self.names_, self.estimators_, strict=True))
        changes = changes_by_candidate(prior, {name: fit.posterior_ for name, fit in fits.items()})
        found = []
        for name, fit in fits.items():
            with _noting(f"This concerns candidate {name!r}."):
                found.append(fit.evidence_under(changes[name] or fit.posterior_.prior))
        log_evidence, std = np.transpose(found)
        columns = _comparison(log_evidence, std, self._log_model_prior)
        return pd.DataFrame(columns, index=pd.Index(self.names_, name="model"))

    def summary(self) -> Report:
        """The verdict, and a table of the candidates from best to worst. It is a ``str``."""
        check_is_fitted(self)
        order = np.argsort(-(self._log_model_prior + self.log_evidence_), kind="stable")
        is_pseudo, checks = self.evidence_kind_ == "pseudo", self._checks(order[0])
        lead = self._verdict(order, checks)
        columns = {
            "model": self.names_,
            EVIDENCE_TITLES[self.evidence_kind_]: self._with_errors(
                self.log_evidence_, self.log_evidence_std_
            ),
            f"log {'pseudo-' if is_pseudo else ''}Bayes factor": self._with_errors(
                self.log_bayes_factors_, self.log_bayes_factors_std_
            ),
            "probability": [f"{probability:.3g}" for probability in self.probabilities_],
            "simulations": [str(one.n_evals_) for one in self.estimators_],
        }
        notes = [
            f"{self.names_[i]} cannot come within epsilon: its least discrepancy was "
            f"{self.estimators_[i].history_[-1]['discrepancy']:.4g}."
            for i in np.flatnonzero(self._ruled_out)
        ]
        if checks is not None:
            halved = (
                checks.halved_log_odds - self._log_model_prior + self._log_model_prior[order[0]]
            )
            columns["with half the readings"] = [f"{value:.1f}" for value in halved]
        if checks is not None and np.isfinite(checks.error_ratios).all():
            columns["held-out error"] = [f"{ratio:.2f}" for ratio in checks.error_ratios]
            notes.append(
                "The last two columns are rough: the log Bayes factor with half the readings, and "
                "the RMSE on left-out data over the leader's. validate() measures the latter."
            )
        if is_pseudo:
            lead.append(f"Likelihood-free: all figures hold at epsilon = {self.epsilon_:.4g} only.")
        if is_pseudo and self.dimension_correction:
            columns["√(2π)-corrected"] = self._with_errors(
                self._corrected(), self.log_evidence_std_
            )
            notes.append(
                "The corrected column adds ln √(2π) per parameter. The ranking ignores it."
            )
        table = [list(columns), *([column[i] for column in columns.values()] for i in order)]
        return Report.of(lead, table, notes + [f"Caution: {text}" for text, _ in self._warnings()])

    def _with_errors(self, values: np.ndarray, errors: np.ndarray) -> list[str]:
        return [
            "ruled out" if out else f"{value:.2f} ± {error:.2f}" if error else f"{value:.2f}"
            for value, error, out in zip(values, errors, self._ruled_out, strict=True)
        ]

    def _checks(self, best: int) -> Checks | None:
        """None unless every candidate has converged under ``ModelError``."""
        halved = self._log_model_prior + list(map(halved_log_evidence, self.estimators_))
        if np.isnan(halved).any():
            return None
        ratios = error_ratios(list(map(held_out_errors, self.estimators_)), best)
        return Checks(halved - halved[best], ratios)

    def _verdict(self, order: np.ndarray, checks: Checks | None) -> list[str]:
        if not self.decided_:
            return [f"Undecided: {'; '.join(self._obstacles)}."]
        ranked = [order[0], *(i for i in order[1:] if not self._ruled_out[i])]
        if len(ranked) == 1:
            return [f"{self.best_name_} is the only candidate{' left' if len(order) > 1 else ''}."]
        return verdict(self.names_, self._log_model_prior + self.log_evidence_, ranked, checks)


def rivals(selector: BasqModelSelector) -> tuple[dict[str, SoberCalibrator], np.ndarray]:
    """Its calibrators with their probabilities: after its fit, or else before it."""
    if hasattr(selector, "estimators_"):
        return dict(
            zip(selector.names_, selector.estimators_, strict=True)
        ), selector.probabilities_
    given = check_candidates(selector.estimators, ())
    return given, normalised_model_prior(selector.model_prior, list(given))


def _checked(
    given: Mapping[str, SoberCalibrator], X: Any, y: Any, has_rivals: bool
) -> dict[str, Candidate]:
    candidates = {}
    for name, calibrator in given.items():
        with _noting(f"Candidate {name!r} was refused, before any simulation."):
            candidates[name] = Candidate(calibrator, X, y, has_rivals)
    return candidates


def _comparison(
    log_evidence: np.ndarray, std: np.ndarray, log_model_prior: np.ndarray
) -> dict[str, np.ndarray]:
    """Each candidate against the most probable one."""
    log_odds = log_model_prior + log_evidence
    best = log_odds.argmax()
    return {
        "log_evidence": log_evidence,
        "log_evidence_std": std,
        "log_bayes_factor": log_evidence - log_evidence[best],
        "log_bayes_factor_std": np.where(np.arange(len(std)) == best, 0, np.hypot(std, std[best])),
        "probability": softmax(log_odds),
    }


@contextmanager
def _noting(note: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note(note)
        raise
