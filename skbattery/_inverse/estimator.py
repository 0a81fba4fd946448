"""From curves to parameters, without further simulations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin, TransformerMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._base import validation
from .._base.estimator import SimulatingEstimator, bind
from .._base.loop import Loop, Task, all_failed, one_thread
from .._base.report import Report
from .._calibration import declared_groups
from .._experiments import experiments_of
from .._fingerprint import fingerprint
from .._statistics.latent import LatentSpace
from .._statistics.prior import JointPrior, as_prior, latent_map
from .._stored import published
from ..exceptions import FailedSimulationWarning, SimulationError
from . import analysis, report
from .answers import Answers, Chunk
from .curves.features import Features, check_features
from .curves.noise import suits_any_outputs
from .curves.rows import RowSummary
from .held_back import HeldBack
from .inputs import (
    Shape,
    checked_curves,
    checked_design,
    checked_params,
    require_all_rows,
    row_list,
)
from .model import InverseModel, Inverter, with_new_emulator
from .search import InverseSearch
from .training import Setup

_METHODS = ("refined", "kronecker")
_CHUNK = 128
# The budgets of max_evals="auto". With measured curves, a fit mostly ends long before.
_PRIOR_EVALS, _STEERED_EVALS = 512, 2000
# Measured curves take over after a first design of this size.
_FIRST_DESIGN, _FIRST_DESIGN_PER_DIM = 64, 12


@published
class ActiveInverseSurrogate(TransformerMixin, RegressorMixin, SimulatingEstimator):
    """Trained once, it turns any number of curves into parameters with uncertainty.

    SOBER places batches of simulations over the whole prior, or where measured curves lie. Each
    curve's posterior then comes from an emulator of the simulator, and allows for its error as
    held-back runs show it. In any curve, NaN marks a row that was not measured.

    Parameters
    ----------
    simulator : callable or None
        ``simulator(design, params)`` returns a curve of shape (n_rows,) or (n_rows, n_outputs).
        None trains on the curves given to :meth:`fit` alone, or serves :meth:`ask` and
        :meth:`tell`.
    prior : dict, JointPrior or Posterior
        A dict maps each name to a frozen continuous ``scipy.stats`` distribution, or to a number
        that holds it fixed.
    design : array-like of shape (n_rows, n_conditions), default=None
        Where every curve is read out, such as its times. Simulating needs it.
    features : callable or transformer, default=None
        Reduces curves to the numbers that the parameters are inferred from. A callable takes an
        array of curves, or a single one. A transformer is cloned and fitted to the flattened
        training curves. It may be nonlinear.
    noise : float, array, distribution, callable, noise model or None, default=None
        Of the measured curves, before ``features``. A distribution is the prior of a level that
        each curve has of its own, and None is a wide one. For measured cells, give
        :class:`~skbattery.noise.ModelError`, which does not go with ``features``.
    method : {"refined", "kronecker"}, default="refined"
        "kronecker" gives the paper's Gaussian process from curves to parameters. Its correlations
        hardly vary with the curve, and it needs all rows.
    max_evals : int or "auto", default="auto"
        Simulations of a fit, which ends earlier once it is exact for all measured curves. "auto"
        is 2,000 with such curves, and otherwise 512. Given curves do not count.
    n_initial : int, default=None
        Size of the space-filling start, with given curves. None is half of ``max_evals``,
        and far less with measured curves.
    batch_size : int, default=64
        Simulations per round after that.
    n_jobs : int, default=None
        Workers for the simulations, as in joblib. The result does not depend on it.
    timeout : float, default=None
        Seconds after which a simulation is ended and counts as failed.
    checkpoint : path, default=None
        A file that stores each simulation, and from which the same call resumes.
    device : str or torch.device, default="cpu"
        Where training and prediction compute, in float64.
    warm_start : bool, default=False
        Start from the last fit's simulations, with a larger ``max_evals`` or with other
        ``noise``, ``features``, ``method`` or measured curves.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so for long fits in a terminal or notebook.
    random_state : int, Generator, RandomState or None, default=None

    Attributes
    ----------
    prior_ : JointPrior
        Its ``names`` label the columns of all parameter arrays.
    training_curves_ : ndarray of shape (n_training, n_rows) or (n_training, n_rows, n_outputs)
        The given curves, then the successful simulations.
    training_params_ : ndarray of shape (n_training, n_params)
    features_ : transformer, callable or None
        The fitted ``features``.
    emulator_error_ : float
        The median length of the emulator's error over a held-back curve, in standard deviations
        of the noise. Below one, noise sets the intervals.
    n_evals_, n_failed_, n_iter_ : int
        Simulations, failed simulations, and rounds with the first.
    failures_ : DataFrame
        Parameters, kind and reason of each failed simulation.
    n_features_in_ : int
        Values per curve.
    feature_names_in_ : ndarray of str

    See Also
    --------
    skbattery.features.CurveAligner : Makes curves of measurements that have their own times.
    PopulationCalibrator : The spread between like cells.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Adachi et al., *A Quadrature Approach for General-Purpose Batch Bayesian Optimization via
    Probabilistic Lifting*, arXiv:2404.12219 (2024).

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import loguniform
    >>> def decay(X, params):
    ...     return np.exp(-X[:, 0] / params["tau"])
    >>> times = np.linspace(0, 10, 20)[:, None]
    >>> inverse = ActiveInverseSurrogate(
    ...     decay, {"tau": loguniform(1, 10)}, times, noise=0.01, max_evals=32, random_state=0
    ... ).fit()
    >>> inverse.predict([decay(times, {"tau": 2.0}), decay(times, {"tau": 5.0})]).round(1)
    array([[2.],
           [5.]])
    """

    _model: InverseModel
    # Fits stored by earlier releases have none of these.
    _held_back: HeldBack | None = None
    _unresolved = np.zeros(0, dtype=bool)
    _chosen: np.ndarray | None = None
    _has_block_order, _steered_by = False, ""

    _first_defaults = {"max_evals": _PRIOR_EVALS}

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        prior: Any,
        design: ArrayLike | None = None,
        features: Any = None,
        noise: Any = None,
        *,
        method: str = "refined",
        max_evals: int | str = "auto",
        n_initial: int | None = None,
        batch_size: int = 64,
        n_jobs: int | None = None,
        timeout: float | None = None,
        checkpoint: Any = None,
        device: Any = "cpu",
        warm_start: bool = False,
        verbose: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.simulator = simulator
        self.prior = prior
        self.design = design
        self.features = features
        self.noise = noise
        self.method = method
        self.max_evals = max_evals  # type: ignore[assignment]
        self.n_initial = n_initial
        self.batch_size = batch_size
        self.n_jobs = n_jobs
        self.timeout = timeout
        self.checkpoint = checkpoint
        self.device = device
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # Asking for a stored simulator would load it.
        tags.target_tags.required = vars(self).get("simulator", True) is None
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False  # One parameter is still a column.
        tags.regressor_tags.poor_score = True  # The score is a log density, not R².
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if state.get("features_") is not None:  # Like the argument, it may hold lambdas.
            state["_sealed"]["features_"] = cloudpickle.dumps(state.pop("features_"))
        return state

    @staticmethod
    def _in_format_3(state: dict[str, Any]) -> dict[str, Any]:
        if "_model" in state:
            state["_model"] = with_new_emulator(state["_model"], state.pop("_refined"))
        return state

    def fit(self, X: ArrayLike | None = None, y: ArrayLike | None = None) -> Self:
        """Simulate and train.

        Curves without parameters steer the simulations to where those cells lie. Curves with them
        join the training set. A few of the latter are simulated again, and the fit refuses them if
        they differ by more than noise, as after the earlier steps of a ``Pipeline``.

        Parameters
        ----------
        X : array-like of shape (n_curves, n_rows) or (n_curves, n_rows, n_outputs), default=None
            Measured or simulated curves.
        y : array-like of shape (n_curves, n_params), default=None
            Their parameters, if those are known. A DataFrame's columns are matched by name.

        Returns
        -------
        self
        """
        if self.simulator is None and X is None:
            raise TypeError(
                "fit needs a simulator, or curves and their parameters as fit(X, y). For results "
                "that come from outside Python, use ask and tell."
            )
        if self.simulator is None and y is None:
            raise ValueError(
                f"Without a simulator, {type(self).__name__} requires y to be passed, but the "
                "target y is None. Give the curves' parameters, or a simulator."
            )
        return self._fit(X, y, self.simulator is not None)

    def _budget(self, task: Task | None = None) -> Any:
        if not (isinstance(self.max_evals, str) and self.max_evals == "auto"):
            return self.max_evals
        return _STEERED_EVALS if task and len(task.context) else _PRIOR_EVALS

    def _is_last_fit(self, task: Task) -> bool:
        return super()._is_last_fit(task) and _digest(task.context) == self._steered_by

    def _task(self, X: Any = None, y: Any = None, simulate: bool = True) -> Task:
        if self.method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}; got {self.method!r}.")
        check_features(self.features)
        prior = as_prior(self.prior)
        given, params, shape = self._given(X, y, prior)
        curves, measured = (given, given[:0]) if len(params) else (np.empty((0, 0)), given)
        if len(measured) and self.method == "kronecker":
            raise ValueError(
                "method='kronecker' learns the prior from where its runs lie, so measured curves "
                "cannot steer it. Call fit() without them, or leave method at 'refined'."
            )
        if self.features is not None:
            require_all_rows(given)
        design = checked_design(self.design, shape, simulate)
        if shape is not None and len(design) != shape[0]:
            shape = (len(design), given.shape[1] // len(design))
        validation.check_simulator(self.simulator, design, prior)
        validation.check_size(len(prior.names), len(design), self._budget())
        setup = Setup(
            design=design,
            experiments=experiments_of(self.simulator, design),
            features=self.features,
            noise=self.noise,
            refined=self.method == "refined",
            n_initial=self._n_initial(len(prior.names), len(measured) > 0) if simulate else None,
            curves=curves,
            params=params,
            measured=measured,
            shape=shape,
            groups=declared_groups("auto", self.simulator, prior) or (),
            block_order=getattr(self.simulator, "block_order", None),
            chosen=self._chosen if self.warm_start else None,
        )
        if len(given) or suits_any_outputs(self.noise):
            setup.noise_of(given if len(given) else np.ones((1, len(design))))
        return Task(
            bind(self.simulator, design) if simulate else dict,  # The latter is never called.
            None,
            prior,
            (design, curves, params),  # Runs that other measured curves have steered serve as well.
            lambda space, rng: InverseSearch(space, self.batch_size, rng, setup),
            context=measured,
            simulates=simulate,
        )

    def _n_initial(self, dim: int, is_steered: bool) -> int:
        if self.n_initial is not None:
            validation.check_integer("n_initial", self.n_initial, 3, validation.MAX_EVALS)
            return self.n_initial
        half = max(self._budget() // 2, 8)
        return min(half, max(_FIRST_DESIGN, _FIRST_DESIGN_PER_DIM * dim)) if is_steered else half

    def _given(self, X: Any, y: Any, prior: JointPrior) -> tuple[np.ndarray, np.ndarray, Shape]:
        params = np.empty((0, len(prior.names)))
        if X is None:
            if y is not None:
                raise ValueError("y holds the parameters of the curves X, but X is None.")
            self.__dict__.pop("feature_names_in_", None)
            return np.empty((0, 0)), params, None
        curves, shape = checked_curves(self, X, copy=True, ensure_min_samples=1 if y is None else 3)
        if y is not None:
            params = checked_params(y, prior, len(curves))
            if (outside := ~np.isfinite(prior.logpdf(params))).any():
                raise ValueError(
                    f"y lies outside the prior in {row_list(outside)}. Its columns must be "
                    f"{list(prior.names)}, in physical units. Widen the prior, or drop those rows."
                )
        return curves, params, shape or curves.shape[1:]

    def _adopt(self, loop: Loop) -> None:
        search = loop.search
        assert isinstance(search, InverseSearch)
        training, learner = search.training, search.learner
        if not len(training.curves):
            raise all_failed(loop.runs, loop.task.prior)
        if not hasattr(search, "model"):
            raise SimulationError(
                f"Only {len(training.curves)} of {len(loop.runs)} simulations succeeded, and "
                "training needs 3. Narrow the prior or raise max_evals."
            )
        self.prior_, self._model, self._design = loop.task.prior, search.model, search.setup.design
        self._held_back, self._unresolved = search.held_back, search.unresolved
        self._has_block_order = search.setup.block_order is not None
        self._chosen, self._steered_by = (
            training.params[~training.is_from_prior],
            _digest(loop.task.context),
        )
        self.emulator_error_ = search.held_back.error
        self.features_, self._one_by_one = learner.features.source, learner.features.one_by_one
        self.training_curves_ = training.curves.reshape(-1, *learner.features.shape)
        self.training_params_, self._usable = training.params, learner.usable
        self.n_features_in_, self.n_iter_ = training.curves.shape[1], search.n_rounds + 1

    def _warn(self) -> None:
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=4)

    def _warnings(self) -> list[report.Caution]:
        return [
            *report.training_cautions(self._model, self._usable, self.n_failed_, self.n_evals_),
            *report.accuracy_cautions(self._model, self._held_back, self._unresolved, self._names),
        ]

    def summary(self) -> Report:
        """How often each interval holds the truth on held-back runs. It is a ``str``."""
        check_is_fitted(self)
        lead = f"Trained on {len(self._usable)} curves, after {self.n_evals_} simulations"
        lead += f" for {len(self._unresolved)} measured curves." if self._model.steered else "."
        return report.coverage_report(
            self._model, self._held_back, self._names, lead, self._warnings()
        )

    def _features(self) -> Features:
        return Features(self.features_, self.training_curves_.shape[1:], self._one_by_one)

    def _inverter(self, known_level: bool = False) -> Inverter:
        with one_thread():
            space = LatentSpace(self.prior_, validation.check_device(self.device))
            inverter = Inverter(self._model, space, known_level)
        if self._model.groups and self._has_block_order:
            inverter.space.block_order = getattr(self.simulator, "block_order", None)
        return inverter

    def _curves(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        curves, shape = checked_curves(self, X, reset=False)
        trained = self.training_curves_.shape[1:]
        if shape not in (None, trained, (*trained, 1)):
            raise ValueError(f"Each curve has shape {shape}, but those in training had {trained}.")
        if not (isinstance(self._model.summary, RowSummary) and self._model.inverse is None):
            require_all_rows(curves)
        return curves

    def _observe(self, curves: np.ndarray) -> Iterator[Chunk]:
        summary, features = self._model.summary, self._features()
        for first in range(0, len(curves), _CHUNK):
            some, components = curves[first : first + _CHUNK], np.zeros((1, 1))
            with np.errstate(all="ignore"):
                seen = summary.observe(features, some)
                if self._model.inverse is not None:
                    components = summary.components(features(some))
            bad = ~(
                (np.abs(seen.values) < 1e80).all(axis=(1, 2)) & np.isfinite(components).all(axis=1)
            )
            if bad.any():
                raise ValueError(
                    f"The curves in {row_list(np.pad(bad, (first, 0)))} are absurdly large, or "
                    "their features are not finite. Mend or drop them."
                )
            yield seen, components

    def _answers(self, curves: np.ndarray) -> Answers:
        return Answers(self._inverter(), self._observe(curves), len(curves))

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """The posterior mean of each curve's parameters, in physical units.

        It warns of curves for which :meth:`is_unfamiliar` holds. For skewed posteriors,
        :meth:`predict_interval` says more than a standard deviation.

        Parameters
        ----------
        X : array-like of shape (n_curves, n_rows) or (n_curves, n_rows, n_outputs)
        return_std, return_cov : bool, default=False
            Also return the standard deviations, or the covariance matrices.

        Returns
        -------
        mean : ndarray of shape (n_curves, n_params)
        std : ndarray of shape (n_curves, n_params), with ``return_std``
        cov : ndarray of shape (n_curves, n_params, n_params), with ``return_cov``
        """
        if return_std and return_cov:
            raise ValueError("Ask for at most one of return_std and return_cov.")
        answers = self._answers(self._curves(X))
        mean, covariance = answers.collect(lambda draws: (draws.mean(), draws.covariance()))
        answers.warn()
        if return_std:
            return mean, np.sqrt(np.diagonal(covariance, 0, 1, 2))
        return (mean, covariance) if return_cov else mean

    def transform(self, X: ArrayLike) -> np.ndarray:
        """As :meth:`predict`. Under ``set_output``, the columns carry the parameters' names."""
        return self.predict(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The parameters' names."""
        check_is_fitted(self)
        return np.array(self._names, dtype=object)

    def predict_interval(self, X: ArrayLike, level: float = 0.95) -> np.ndarray:
        """Central credible intervals, of shape (n_curves, n_params, 2)."""
        ends = analysis.interval_ends(level)
        answers = self._answers(self._curves(X))
        (intervals,) = answers.collect(lambda draws: (draws.quantiles(ends),))
        answers.warn()
        return intervals

    def sample_posterior(
        self, X: ArrayLike, n_samples: int = 1000, random_state: Any = None
    ) -> np.ndarray:
        """Draw parameters, of shape (n_curves, n_samples, n_params). Some draws may repeat."""
        validation.check_integer("n_samples", n_samples, 1, 10_000_000)
        curves = self._curves(X)
        answers = self._answers(curves)
        samples = answers.samples(curves, n_samples, validation.draw_seed(random_state))
        answers.warn()
        return samples

    def is_unfamiliar(self, X: ArrayLike) -> np.ndarray:
        """Whether each curve is unlike anything in training, of shape (n_curves,).

        That is so if no parameters that the prior allows explain it within noise and emulator
        error, or if it lies elsewhere than the curves that steered the fit. Only what ``features``
        keeps counts.
        """
        answers = self._answers(self._curves(X))
        with one_thread():
            return np.concatenate([located.unfamiliar for *_, located in answers.located()])

    def score_samples(self, X: ArrayLike, y: ArrayLike | None = None) -> np.ndarray:
        """The terms that :meth:`score` averages, of shape (n_curves,)."""
        curves = self._curves(X)
        answers = self._answers(curves)
        if y is None:
            scores = answers.log_evidence()
        else:
            scores = answers.log_density(checked_params(y, self.prior_, len(curves)))
        answers.warn()
        return scores

    def score(self, X: ArrayLike, y: ArrayLike | None = None) -> float:
        """The mean log density of the true parameters, or without them the mean log-evidence.

        The evidence is the density of a curve under prior, emulator and noise, with all
        constants. With ``features`` it is the density of the features, and compares only between
        surrogates with the same ones.

        Parameters
        ----------
        X : array-like of shape (n_curves, n_rows) or (n_curves, n_rows, n_outputs)
        y : array-like of shape (n_curves, n_params), default=None
            In physical units, as is their density.

        Returns
        -------
        float
            In nats per curve.
        """
        return float(self.score_samples(X, y).mean())

    def check_coverage(
        self,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        n_curves: int = 200,
        level: float = 0.9,
        random_state: Any = None,
    ) -> Bunch:
        """How often the credible intervals hold the true parameters, on fresh simulations.

        Parameters
        ----------
        X, y : array-like, default=None
            Held-out noisy curves and their parameters, in place of simulations.
        n_curves : int, default=200
            Draws from the prior to simulate and add noise to. ``n_evals_`` does not count them.
        level : float, default=0.9
        random_state : int, Generator, RandomState or None, default=None

        Returns
        -------
        Bunch
            ``coverage``, (n_params,), is the share of intervals at ``level`` that hold the truth,
            and ``coverage_std`` its scatter for a perfect surrogate. ``params``, ``mean`` and
            ``ranks`` (the probability below the truth) have shape (n_curves, n_params), and
            ``intervals`` (n_curves, n_params, 2). Also ``unfamiliar``, ``names``, ``log_scale``.
        """
        check_is_fitted(self)
        analysis.interval_ends(level)
        if (X is None) != (y is None):
            raise ValueError("Give both the curves X and their parameters y, or neither.")
        if X is None:
            curves, params = self._fresh_curves(n_curves, random_state)
        else:
            curves = self._curves(X)
            params = checked_params(y, self.prior_, len(curves))
        return analysis.coverage(self._answers(curves), self.prior_, params, level)

    def _fresh_curves(self, n_curves: int, random_state: Any) -> tuple[np.ndarray, np.ndarray]:
        validation.check_integer("n_curves", n_curves, 1, validation.MAX_EVALS)
        noise = self._model.summary.noise
        if self.simulator is None:
            raise ValueError(
                "Making fresh curves needs a simulator. Pass held-out curves and their parameters "
                "instead: check_coverage(X, y)."
            )
        # A stream of its own, so that the fit's seed does not repeat training points.
        rng = np.random.default_rng([validation.draw_seed(random_state), 1])
        function, shape = bind(self.simulator, self._design), self.training_curves_.shape[1:]
        with self._runner(function, self.prior_, shape) as runner:
            runs = runner.run(self.prior_.sample(n_curves, rng), range(n_curves))
        good = [(run.output.ravel(), run.params) for run in runs if run.output is not None]
        if not good:
            raise all_failed(runs, self.prior_)
        clean, params = map(np.array, zip(*good, strict=True))
        curves = noise.added_to(clean, rng)
        usable = np.isfinite(self._features()(curves)).all(axis=1)
        if usable.sum() < n_curves:
            warnings.warn(
                f"The check leaves out {n_curves - usable.sum()} of {n_curves} curves, whose "
                "simulation failed or whose features are not finite.",
                FailedSimulationWarning,
                stacklevel=3,
            )
        return curves[usable], params[usable]

    def identifiability(
        self, n_clusters: int = 4, *, level: float = 0.95, random_state: Any = None
    ) -> Bunch:
        """Cluster the training parameters by K-means, and infer each centre from its own curve.

        The curves are emulated, so nothing is simulated. Clusters, correlations and deviations
        are in the prior's own scale, which is logarithmic for log priors. An unknown noise level
        is set to the median of its prior.

        Parameters
        ----------
        n_clusters : int, default=4
        level : float, default=0.95
        random_state : int, Generator, RandomState or None, default=None

        Returns
        -------
        Bunch
            ``params`` and ``labels`` are the training parameters and their clusters. For each
            cluster there are ``centres``, ``correlations``, credible ``intervals`` at ``level``,
            and ``std_ratios``: the posterior's deviation over the prior's, near one where the
            curve says nothing. Also ``names`` and ``log_scale``.
        """
        check_is_fitted(self)
        analysis.interval_ends(level)
        params = self.training_params_[self._usable]
        validation.check_integer("n_clusters", n_clusters, 1, len(params))
        if not self._model.summary.noise.stated:
            raise ValueError("What is identifiable depends on the noise: fit with noise given.")
        labels, centres, nearest = analysis.clusters(
            self.prior_, params, n_clusters, validation.draw_seed(random_state)
        )
        curves = self.training_curves_[self._usable][nearest].reshape(n_clusters, -1)
        similar = self._model.summary.observe(self._features(), curves)
        inverter = self._inverter(known_level=True)
        observed = inverter.emulated(latent_map(self.prior_).to_latent(centres), similar)
        answers = Answers(inverter, [observed], n_clusters)
        result = analysis.at_centres(answers, self.prior_, centres, level)
        answers.warn()
        return Bunch(params=params, labels=labels, **result)


def _digest(measured: np.ndarray) -> str:
    return fingerprint(measured) if len(measured) else ""
