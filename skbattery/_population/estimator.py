"""The mean and the spread of many like cells."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base import validation
from .._base.fitting import EvidenceRegressorMixin, rows_to_score, validated_rows
from .._base.report import Report
from .._base.storage import StoredEstimator
from .._calibration import SoberCalibrator, output_moments
from .._fingerprint import fingerprint
from .._statistics.prior import as_prior, latent_map
from .._stored import published
from .each import fit_each
from .inference import Population, infer_population
from .report import doubts, population_report

Rows = tuple[np.ndarray, np.ndarray]

_NEW = "a new cell"


@published
class PopulationCalibrator(EvidenceRegressorMixin, MetaEstimatorMixin, StoredEstimator):
    """The typical parameters of many like cells, and how much the cells differ.

    Each cell is fitted once. Its posterior is then reweighted to a normal population, whose mean
    and covariance are inferred without further simulations. Under ``ModelError``, the part of the
    error that the cells share counts once. See :doc:`/howto/many_cells`.

    Parameters
    ----------
    calibrator : SoberCalibrator or DirectCalibrator
        It is cloned for each cell. Its prior, of independent parameters, becomes that of the
        typical cell. With a ``checkpoint``, each cell gets a file whose name starts with that one.
    n_jobs : int, default=None
        Cells that are fitted at a time, as in joblib, whose Dask back end also serves. The result
        does not depend on it.
    random_state : int, Generator, RandomState or None, default=None
        It seeds each cell's fit too. None takes the calibrator's.

    Attributes
    ----------
    population_ : Posterior
        The parameters of one more cell. It serves as a prior.
    mean_ : Posterior
        The parameters of the typical cell, whose intervals include the shared error.
    spread_ : ndarray of shape (n_draws, n_params)
        Posterior draws of the standard deviation between cells. For a parameter with a log prior,
        it is that of the natural logarithm, so that 0.1 is about 10 %.
    correlation_ : ndarray of shape (n_params, n_params)
        Of the parameters between cells, as a posterior mean.
    posteriors_ : dict
        For each cell, its posterior given all cells.
    estimators_ : dict
        For each cell, the calibrator fitted to it alone.
    log_evidence_, log_evidence_std_ : float
        Of all cells, in nats, and its numerical error.
    log_bayes_factor_ : float
        Of cells that differ against identical ones. Above 3, they differ.
    shared_error_ : float
        The share of the residuals' variance that the cells have in common.
    cells_to_halve_ : ndarray of shape (n_params,)
        How many more cells would halve each interval of ``mean_``. It is infinite if none can.
    converged_ : bool
        Whether all fits converged, and reweighting them is sound.
    n_evals_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    skbattery.plots.PopulationDisplay : Draws the cells and their population.
    ActiveInverseSurrogate : Fits many cells with one set of simulations.

    Notes
    -----
    The population is normal in the scale in which the calibrator's prior is standard normal, so it
    keeps within that prior's bounds. Each spread has a half-normal prior of half that width, and
    all correlation matrices are equally likely. A wider prior favours identical cells.

    Normal approximations of the cells' likelihoods let the mean be integrated in closed form, and
    the draws are then reweighted to the likelihoods themselves. The fit has not converged if fewer
    than 50 draws remain effective, or if the others pull a cell to where its own fit has no draws.
    The shared error is estimated by predicting each cell's residuals from the others'.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import loguniform
    >>> from skbattery import DirectCalibrator
    >>> from skbattery.models import KneeModel
    >>> rates = np.repeat([1.6e-4, 1.8e-4, 2.0e-4, 2.2e-4, 2.5e-4], 10)
    >>> X = np.tile(np.arange(100.0, 1001, 100), 5)[:, None]
    >>> y = 1 - rates * X[:, 0] + np.random.default_rng(0).normal(0, 0.002, 50)
    >>> calibrator = DirectCalibrator(KneeModel(0), {"rate0": loguniform(1e-5, 1e-3)}, 0.002)
    >>> cells = np.repeat(list("abcde"), 10)
    >>> pop = PopulationCalibrator(calibrator, random_state=0).fit(X, y, groups=cells)
    >>> pop.log_bayes_factor_ > 3, float(np.median(pop.spread_).round(1))
    (True, 0.2)
    """

    def __init__(
        self, calibrator: Any, *, n_jobs: int | None = None, random_state: Any = None
    ) -> None:
        self.calibrator = calibrator
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return "population_" in self.__dict__

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Check all cells, fit each, and infer their population.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        y : array-like of shape (n,) or (n, n_outputs)
            The rows of all cells, in any order.
        groups : array-like of shape (n,), default=None
            The cell of each row, as a number or a name. None takes all rows for one cell.

        Returns
        -------
        self
        """
        self._check_calibrator()
        cells = _by_cell(*validated_rows(clone(self), X, y, reset=True), groups)
        state = self.calibrator.random_state if self.random_state is None else self.random_state
        seed = validation.draw_seed(state)
        fits = self._fitted(cells, seed, {})
        found = self._inferred(fits, seed)
        validate_data(self, X, skip_check_array=True)
        self._cells, self._seed, self._found, self.estimators_ = cells, seed, found, fits
        self.population_, self.mean_, self.spread_ = found.population, found.mean, found.spread
        self.correlation_, self.cells_to_halve_ = found.correlation, found.cells_to_halve
        self.posteriors_ = dict(zip(fits, found.posteriors, strict=True))
        self.log_evidence_, self.log_evidence_std_ = found.log_evidence, found.log_evidence_std
        self.log_bayes_factor_, self.shared_error_ = found.log_bayes_factor, found.shared_error
        self.n_evals_ = sum(fit.n_evals_ for fit in fits.values())
        cautions = doubts(found, fits)
        self.converged_ = all(category is not ConvergenceWarning for _, category in cautions)
        for message, category in cautions:
            warnings.warn(message, category, stacklevel=2)
        return self

    def _check_calibrator(self) -> None:
        calibrator = self.calibrator
        if not isinstance(calibrator, SoberCalibrator):
            raise TypeError(
                f"calibrator must be a SoberCalibrator or a DirectCalibrator; got {calibrator!r}."
            )
        if calibrator.simulator is None or calibrator.discrepancy is not None:
            raise ValueError(
                "A population needs a calibrator with a simulator and a likelihood. A discrepancy "
                "gives each cell a posterior whose width depends on its epsilon."
            )
        if latent_map(as_prior(calibrator.prior)).dependences:
            raise ValueError(
                "The calibrator's prior must be one of independent parameters, such as a dict. "
                "The population learns their correlations itself."
            )

    def _fitted(
        self, cells: Mapping[Any, Rows], seed: int, known: Mapping[str, SoberCalibrator]
    ) -> dict[Any, SoberCalibrator]:
        """``known`` holds finished fits by the digest of their rows."""
        fits: dict[Any, Any] = {name: known.get(fingerprint(rows)) for name, rows in cells.items()}
        jobs = {name: (self.calibrator, *cells[name]) for name in fits if not fits[name]}
        return fits | fit_each(jobs, seed, self.n_jobs, "cell")

    def _inferred(self, fits: Mapping[Any, SoberCalibrator], seed: int) -> Population:
        return infer_population(
            [*fits.values()], validation.check_device(self.calibrator.device), seed
        )

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The mean of the model's curve over the cells, from a few dozen simulations.

        For one cell, use its calibrator in ``estimators_``.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        return_std : bool, default=False
            Also return the standard deviation between cells, without noise or model error.

        Returns
        -------
        mean : ndarray of shape (n,) or (n, n_outputs)
        std : ndarray of the same shape, with ``return_std``
        """
        check_is_fitted(self)
        rows = validate_data(self, X, reset=False, dtype=np.float64)
        mean, variance = output_moments(
            next(iter(self.estimators_.values())), self._found.as_fitted, rows
        )
        return (mean, np.sqrt(variance)) if return_std else mean

    def score(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> float:
        """The log-evidence of these rows, given the training rows that are not among them.

        On the training data this is ``log_evidence_``. Cells with other rows than in training are
        fitted, which leaves this estimator unchanged.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        y : array-like of shape (n,) or (n, n_outputs)
        groups : array-like of shape (n,), default=None
            The cell of each row. It is needed for new rows, unless they are all of one new cell.

        Returns
        -------
        float
            In nats.
        """
        check_is_fitted(self)
        trained = _stacked(*self._cells.values())
        X, y, new, conditioning = rows_to_score(self, X, y, trained)
        labels = _labels(groups, len(X)) if groups is not None else np.full(len(X), _NEW)
        joint = dict(self._cells)
        for name, rows in _by_cell(X[new], y[new], labels[new]).items():
            joint[name] = _stacked(joint[name], rows) if name in joint else rows
        owners = np.array(
            [name for name, rows in self._cells.items() for _ in rows[0]], dtype=object
        )
        given = _by_cell(trained[0][conditioning], trained[1][conditioning], owners[conditioning])
        return self._evidence_of(joint) - self._evidence_of(given)

    def _evidence_of(self, cells: Mapping[Any, Rows]) -> float:
        known = {fingerprint(self._cells[name]): fit for name, fit in self.estimators_.items()}
        if not cells or fingerprint([*cells.values()]) == fingerprint([*self._cells.values()]):
            return self.log_evidence_ if cells else 0.0
        fits = self._fitted(cells, self._seed, known)
        found = self._inferred(fits, self._seed)
        for message, category in doubts(found, fits):
            if category is ConvergenceWarning:
                warnings.warn(f"The score is rough. {message}", category, stacklevel=3)
        return found.log_evidence

    def summary(self) -> Report:
        """A table of the typical cell and the spread, and whether cells differ. It is a ``str``."""
        check_is_fitted(self)
        return population_report(self._found, self.estimators_, self.converged_)


def _labels(groups: Any, n_rows: int) -> np.ndarray:
    import pandas as pd

    labels = np.zeros(n_rows, dtype=int) if groups is None else np.asarray(groups)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"groups must name the cell of each of the {n_rows} rows; got shape {labels.shape}."
        )
    if pd.isna(labels).any():
        raise ValueError(f"groups names no cell for row {pd.isna(labels).argmax()}.")
    return labels


def _by_cell(X: np.ndarray, y: np.ndarray, groups: Any) -> dict[Any, Rows]:
    """In the order of the labels."""
    import pandas as pd

    codes, names = pd.factorize(_labels(groups, len(X)), sort=True)
    each = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return {name: (X[rows], y[rows]) for name, rows in zip(names.tolist(), each, strict=False)}


def _stacked(*cells: Rows) -> Rows:
    return np.vstack([X for X, _ in cells]), np.concatenate([y for _, y in cells])
