"""Rank simulators by their evidence."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax
from sklearn.base import RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from .._execution import fingerprint
from .calibrator import SoberCalibrator
from .candidates import check_candidates, is_named_list, normalised_model_prior
from .loop import Task
from .report import Report
from .storage import StoredEstimator

if TYPE_CHECKING:
    import pandas as pd

# Two candidates' error bars of this many standard deviations must be clear of each other.
_SEPARATION = 2.0
# A model this improbable changes no prediction, and is not simulated for one.
_NEGLIGIBLE = 1e-9
# The usual words for log odds of up to 1, 3 and 5 nats, and beyond.
_STRENGTHS = ((1.0, "barely"), (3.0, "moderately"), (5.0, "strongly"), (np.inf, "very strongly"))


class BasqModelSelector(RegressorMixin, StoredEstimator):
    """Calibrate several models on the same data, and rank them by their evidence.

    Parameters
    ----------
    estimators : list of (str, SoberCalibrator)
        The candidates. Clones are fitted one after the other, each with its own ``n_jobs``.
        ``set_params`` reaches them by name, as in ``SPM__max_evals``.
    model_prior : array-like or dict, default=None
        A positive weight for each candidate, in order or by name. None makes them equal.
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
    log_bayes_factors_, log_bayes_factors_std_ : ndarray of shape (n_models,)
        Each log-evidence minus that of the best candidate, and the error of this difference.
    probabilities_ : ndarray of shape (n_models,)
        Posterior probabilities, given that one of the candidates is right.
    converged_ : bool
        Whether every candidate has converged.
    decided_ : bool
        Whether they have, and the best one's error bar of two standard deviations is clear of all
        others. This settles the order; ``probabilities_`` says how much the order means.
    results_ : DataFrame
        All of this, with one row per candidate in the order given.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from skbattery import SoberCalibrator
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> y = 0.8 * X[:, 0] ** 2 + np.random.default_rng(0).normal(0, 0.05, 20)
    >>> def power(n):
    ...     simulator = lambda X, params: params["a"] * X[:, 0] ** n
    ...     return SoberCalibrator(simulator, {"a": norm(0, 1)}, noise=0.05, random_state=0)
    >>> selector = BasqModelSelector([("line", power(1)), ("parabola", power(2))]).fit(X, y)
    >>> selector.best_name_, selector.decided_
    ('parabola', True)
    """

    def __init__(
        self, estimators: Any, *, model_prior: Any = None, warm_start: bool = False
    ) -> None:
        self.estimators = estimators
        self.model_prior = model_prior
        self.warm_start = warm_start

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True  # The score is an evidence, not R².
        return tags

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
        candidates, tasks = {name: clone(one) for name, one in given.items()}, {}
        for name, candidate in candidates.items():
            with _noting(f"Candidate {name!r} was refused, before any simulation."):
                tasks[name] = candidate._checked_task((X, y))

        earlier = self.__dict__.get("_finished", {}) if self.warm_start else {}
        self._finished = {name: earlier[name] for name in candidates if name in earlier}
        for name, candidate in candidates.items():
            note = (
                f"This happened while fitting candidate {name!r}. To keep the candidates before "
                "it, set warm_start=True on the selector and fit again."
            )
            with _noting(note):
                self._finished[name] = _fitted(candidate, tasks[name], earlier.get(name), X, y)

        validate_data(self, X, skip_check_array=True)
        self._rank({name: self._finished[name] for name in candidates}, model_prior)
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=2)
        return self

    def _rank(self, fitted: dict[str, SoberCalibrator], model_prior: np.ndarray) -> None:
        self.names_, self.estimators_ = list(fitted), list(fitted.values())
        self.log_evidence_ = np.array([one.log_evidence_ for one in self.estimators_])
        self.log_evidence_std_ = std = np.array([one.log_evidence_std_ for one in self.estimators_])
        self._log_model_prior = np.log(model_prior)
        log_odds = self._log_model_prior + self.log_evidence_
        self.probabilities_ = softmax(log_odds)
        best = int(log_odds.argmax())
        rivals = np.arange(len(fitted)) != best
        self.best_name_, self.best_estimator_ = self.names_[best], self.estimators_[best]
        self.log_bayes_factors_ = self.log_evidence_ - self.log_evidence_[best]
        self.log_bayes_factors_std_ = np.where(rivals, np.hypot(std, std[best]), 0.0)

        # An evidence that has not converged may be low by any amount, so none is ruled out.
        unsure = [name for name, one in fitted.items() if not one.converged_]
        overlap = rivals & (log_odds[best] - log_odds <= _SEPARATION * (std + std[best]))
        self._obstacles = [f"{name} has not converged" for name in unsure] + [
            f"the errors of {self.best_name_} and {self.names_[i]} overlap"
            for i in np.flatnonzero(overlap)
        ]
        self.converged_, self.decided_ = not unsure, not self._obstacles

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        return [
            (f"{name}: {message}", category)
            for name, one in zip(self.names_, self.estimators_, strict=True)
            for message, category in one._warnings()
        ]

    @property
    def results_(self) -> pd.DataFrame:
        """One row per candidate, indexed by name."""
        import pandas as pd

        check_is_fitted(self)
        columns = {
            "log_evidence": self.log_evidence_,
            "log_evidence_std": self.log_evidence_std_,
            "log_bayes_factor": self.log_bayes_factors_,
            "log_bayes_factor_std": self.log_bayes_factors_std_,
            "model_prior": np.exp(self._log_model_prior),
            "probability": self.probabilities_,
            "converged": [one.converged_ for one in self.estimators_],
            "n_params": [len(one.map_params_) for one in self.estimators_],
            "n_evals": [one.n_evals_ for one in self.estimators_],
            "n_failed": [one.n_failed_ for one in self.estimators_],
        }
        return pd.DataFrame(columns, index=pd.Index(self.names_, name="model"))

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        *,
        average: bool = True,
        include_noise: bool = True,
    ) -> Any:
        """The posterior predictive mean, averaged over the models.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        return_std : bool, default=False
            Also return the standard deviation, which includes the models' disagreement.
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
        if not average:
            return self.best_estimator_.predict(X, return_std, include_noise=include_noise)
        used = np.flatnonzero(self.probabilities_ > _NEGLIGIBLE)
        weights = self.probabilities_[used]
        parts = [
            self.estimators_[i].predict(X, return_std, include_noise=include_noise) for i in used
        ]
        if not return_std:
            return np.average(parts, axis=0, weights=weights)
        means, stds = np.array(parts).swapaxes(0, 1)
        mean = np.average(means, axis=0, weights=weights)
        return mean, np.sqrt(np.average(stds**2 + (means - mean) ** 2, axis=0, weights=weights))

    def score(self, X: ArrayLike, y: ArrayLike) -> float:  # type: ignore[override]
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
        terms = np.array([one._score_terms(X, y) for one in self.estimators_])
        joint, conditioning = logsumexp(terms + self._log_model_prior[:, None], axis=0)
        return float(joint - conditioning)

    def summary(self) -> Report:
        """The verdict, and a table of the candidates from best to worst. It is a ``str``."""
        check_is_fitted(self)
        log_odds = self._log_model_prior + self.log_evidence_
        order = np.argsort(-log_odds, kind="stable")
        table = [["model", "log-evidence", "log Bayes factor", "probability", "simulations"]]
        for i in order:
            factor = f"{self.log_bayes_factors_[i]:.2f} ± {self.log_bayes_factors_std_[i]:.2f}"
            table.append(
                [
                    self.names_[i],
                    f"{self.log_evidence_[i]:.2f} ± {self.log_evidence_std_[i]:.2f}",
                    factor if i != order[0] else "0",
                    f"{self.probabilities_[i]:.3g}",
                    str(self.estimators_[i].n_evals_),
                ]
            )
        if not self.decided_:
            verdict = f"Undecided: {'; '.join(self._obstacles)}."
        elif len(order) == 1:
            verdict = f"{self.best_name_} is the only candidate."
        else:
            lead = log_odds[order[0]] - log_odds[order[1]]
            strength = next(word for limit, word in _STRENGTHS if lead <= limit)
            verdict = (
                f"{self.best_name_} is {strength} favoured over {self.names_[order[1]]}, "
                f"with log odds of {lead:.2f} nats."
            )
        return Report.of([verdict], table, [f"Caution: {text}" for text, _ in self._warnings()])


@contextmanager
def _noting(note: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note(note)
        raise


def _fitted(
    candidate: SoberCalibrator, task: Task, earlier: SoberCalibrator | None, X: Any, y: Any
) -> SoberCalibrator:
    """Fit the candidate, from the simulations of its namesake if those are of the same task."""
    identity = {name: fingerprint(part) for name, part in task.identity.items()}
    if earlier is None or earlier._identity != identity:
        return candidate._fit_quietly(X, y)
    if earlier._settings() == candidate._settings():
        return earlier
    return candidate._fit_quietly(X, y, earlier)
