"""Posterior and evidence of one simulator."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from .._execution import Run
from .._inference.acquisition import check_acquisition
from .._inference.calibration import EvidenceSearch
from .._inference.results import describe, predictive_nodes
from .._statistics.latent import LatentSpace
from .._statistics.likelihood import CustomLikelihood, ResidualLikelihood
from .._statistics.noise_rules import Series, is_per_row, split_into_series
from .._statistics.prior import JointPrior, as_prior
from .._statistics.tensors import to_numpy
from ..exceptions import FailedSimulationWarning, NoiseModelWarning
from . import validation
from .base import SimulatingEstimator, bind
from .diagnostics import noise_findings
from .exchangeable import declared_groups
from .loop import Loop, Task, all_failed
from .report import Report, posterior_report


class SoberCalibrator(RegressorMixin, SimulatingEstimator):
    """Bayesian calibration of a simulator, with the log-evidence of the data.

    SOBER chooses batches of simulations that train an emulator of the output. BASQ then checks
    and corrects the emulator's evidence with fresh ones. The fit ends when that check passes.

    Parameters
    ----------
    simulator : callable or None
        ``simulator(X, params)`` returns an array of shape (n,) or (n, n_outputs), where
        ``params`` is a dict in physical units. None serves :meth:`ask` and :meth:`tell`.
    prior : dict, JointPrior or Posterior
        A dict maps each name to a frozen continuous ``scipy.stats`` distribution.
    noise : float, array, distribution, callable, noise model or None, default=None
        A known standard deviation, a prior on an unknown one, or an object from
        :mod:`skbattery.noise`. None is a wide prior that depends on ``y`` alone.
    max_evals : int, default=1000
        Most simulations of a fit, with checks and with those that it reuses.
    tol : float, default=0.05
        The standard deviation of the log-evidence, in nats, at which to stop.
    batch_size : int, default=16
        Simulations per round. Make it a multiple of the number of workers.
    exchangeable : list or "auto" or None, default="auto"
        Blocks of parameters that may swap places, such as ``[("tau1", "R1"), ("tau2", "R2")]``,
        or a list of such groups. The posterior is ordered by each block's first name, and the
        evidence stays the same. "auto" takes the simulator's ``exchangeable`` attribute, or else
        looks for such blocks and keeps all their orders in the posterior. None does neither.
    proposal : dict, JointPrior or Posterior, default=None
        Where to start looking, such as an earlier posterior. Unlike a prior, it does not enter
        the result, so it may come from the same data.
    log_likelihood : callable, default=None
        ``log_likelihood(simulated, observed)``, normalised, in place of normal ``noise``.
    acquisition : {"uncertainty", "ucb", "integrated_variance"}, callable or None, \
default="uncertainty"
        The objective of the recombination. A callable maps the emulated log posterior and its
        standard deviation, two tensors, to a tensor of merits.
    kernel : gpytorch.kernels.Kernel, default=None
        For the emulator, over standardised parameters. None is ARD Matérn.
    n_jobs : int, default=None
        Workers for the simulations, as in joblib. The result does not depend on it.
    timeout : float, default=None
        Seconds after which a simulation is ended and counts as failed.
    checkpoint : path, default=None
        A file that stores each simulation, and from which the same call resumes.
    device : str or torch.device, default="cpu"
        Where the emulator, sampler and recombination compute, in float64.
    warm_start : bool, default=False
        Start from the last fit's simulations, with a larger ``max_evals`` or another ``noise``.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so for long fits in a terminal or notebook.
    random_state : int, Generator, RandomState or None, default=None

    Attributes
    ----------
    log_evidence_, log_evidence_std_ : float
        log p(y | model) in nats, with all constants, and its numerical error.
    converged_ : bool
        Whether the check passed with no lead left open. If not, trust neither number.
    posterior_ : Posterior
    map_params_ : dict
        The peak of the posterior density in the prior's own scale (logarithmic for log priors).
    noise_params_ : list of dict
        For each output, the estimated ``scale``, and for correlated noise ``length`` and ``white``.
    history_ : list of dict
        For each round, ``n_evals``, the best run's ``rmse`` and a rough ``log_evidence``.
    n_evals_, n_failed_, n_iter_ : int
        Simulations, failed simulations and rounds.
    failures_ : DataFrame
        Parameters, kind and reason of each failed simulation. They have zero likelihood.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import loguniform
    >>> def decay(X, params):
    ...     return np.exp(-X[:, 0] / params["tau"])
    >>> X = np.linspace(0, 10, 50)[:, None]
    >>> y = decay(X, {"tau": 3.0}) + np.random.default_rng(0).normal(0, 0.01, 50)
    >>> cal = SoberCalibrator(decay, {"tau": loguniform(0.1, 100)}, random_state=0).fit(X, y)
    >>> cal.converged_, round(cal.map_params_["tau"], 1)
    (True, 3.0)
    """

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        prior: Any,
        noise: Any = None,
        *,
        max_evals: int = 1000,
        tol: float = 0.05,
        batch_size: int = 16,
        exchangeable: Any = "auto",
        proposal: Any = None,
        log_likelihood: Callable[[np.ndarray, np.ndarray], float] | None = None,
        acquisition: Any = "uncertainty",
        kernel: Any = None,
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
        self.noise = noise
        self.max_evals = max_evals
        self.tol = tol
        self.batch_size = batch_size
        self.exchangeable = exchangeable
        self.proposal = proposal
        self.log_likelihood = log_likelihood
        self.acquisition = acquisition
        self.kernel = kernel
        self.n_jobs = n_jobs
        self.timeout = timeout
        self.checkpoint = checkpoint
        self.device = device
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True  # The score is an evidence, not R².
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Infer the parameters and the evidence.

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

    def _fit_quietly(self, X: Any, y: Any, earlier: SoberCalibrator | None = None) -> Self:
        """Fit a fresh clone, from another's simulations, and leave the warnings to the caller."""
        runs = [] if earlier is None else [Run(**record) for record in earlier._runs]
        self._conclude(self._run(self._checked_task((X, y)), runs, self.checkpoint))
        return self

    def _validated(self, X: Any, y: Any, reset: bool) -> tuple[np.ndarray, np.ndarray]:
        if y is not None and np.iscomplexobj(np.asarray(y)):
            raise ValueError(
                "Complex data not supported: give y as two columns, real and imaginary part."
            )
        as_floats = {"dtype": np.float64, "copy": True}
        X, y = validate_data(
            self,
            X,
            y,
            reset=reset,
            validate_separately=(as_floats, as_floats | {"ensure_2d": False}),
        )
        if len(X) != len(y):
            raise ValueError(f"X and y have inconsistent numbers of rows: {len(X)} and {len(y)}.")
        return X, y

    def _task(self, X: Any = None, y: Any = None) -> Task:  # type: ignore[override]
        X, y = self._validated(X, y, reset=True)
        validation.check_positive("tol", self.tol)
        check_acquisition(self.acquisition)
        if self.log_likelihood is not None and self.noise is not None:
            raise ValueError("log_likelihood takes the place of noise: give only one of them.")
        prior = as_prior(self.prior)
        validation.check_size(len(prior.names), y.size, self.max_evals)
        series = split_into_series(self.noise, X, y.reshape(len(y), -1))
        return self._task_for(X, y, prior, series, self.proposal)

    def _task_for(
        self, X: np.ndarray, y: np.ndarray, prior: JointPrior, series: list[Series], proposal: Any
    ) -> Task:
        validation.check_simulator(self.simulator, X, prior.names)
        declared = declared_groups(self.exchangeable, self.simulator, prior)
        start = None if proposal is None else as_prior(proposal)
        if start is not None and set(start.names) != set(prior.names):
            raise ValueError(f"proposal has {list(start.names)}, but prior {list(prior.names)}.")

        def make_search(space: LatentSpace, rng: np.random.Generator) -> EvidenceSearch:
            likelihood = (
                ResidualLikelihood(series)
                if self.log_likelihood is None
                else CustomLikelihood(series, self.log_likelihood, y)
            )
            return EvidenceSearch(
                space,
                self.batch_size,
                rng,
                observed=y.ravel(),
                likelihood=likelihood,
                tol=self.tol,
                declared=declared,
                start=start,
                acquisition=self.acquisition,
                kernel=self.kernel,
            )

        identity = {"data": (X, y), "prior": prior, "simulator": self.simulator}
        return Task(bind(self.simulator, X), y.shape, prior, identity, make_search, series)

    def _adopt(self, loop: Loop) -> None:
        search, series = _finished_search(loop), loop.task.context
        result, emulator, prior = search.result, search.emulator, loop.task.prior
        self._X, self._y = loop.task.identity["data"]
        self.log_evidence_, self.log_evidence_std_ = result.log_evidence, result.std
        self.converged_, self._doubts = not result.doubts, list(result.doubts)
        self.history_, self.n_iter_ = search.history, len(search.history)
        self.posterior_, self.map_params_ = describe(
            search.space,
            result.cloud,
            result.mixture,
            emulator.log_posterior,
            search.rng,
            search.ordered,
        )
        nodes, weights = predictive_nodes(result.cloud, emulator.coordinates, search.rng)
        self._nodes, self._node_weights = prior._to_physical(to_numpy(nodes)), to_numpy(weights)
        self._noise_priors = {one.key: one.priors for one in series}
        self.noise_params_: list[dict[str, float]] = []
        self._noise_findings: list[str] = []
        self._failed_share = result.failed_share
        if self.log_likelihood is None:
            estimates = emulator.likelihood.estimates(emulator.residuals(nodes), self._node_weights)
            self.noise_params_ = list(estimates.values())
            self._noise_findings = noise_findings(
                series, emulator.best_whitened(), len(prior.names)
            )

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self._doubts:
            found.append(
                (_not_converged("The evidence", self._doubts, self.n_evals_), ConvergenceWarning)
            )
        if self._failed_share > 0.01:
            message = (
                f"Simulations fail at the border of the posterior, or within it ({self.n_failed_} "
                "in all). The evidence and the posterior treat those parameters as impossible; "
                "if they are not, mend the simulator. See failures_."
            )
            found.append((message, FailedSimulationWarning))
        return found + [(finding, NoiseModelWarning) for finding in self._noise_findings]

    def _warn(self) -> None:
        for message, category in self._warnings():
            warnings.warn(message, category, stacklevel=4)

    def sample_posterior(self, n_samples: int = 1000, random_state: Any = None) -> np.ndarray:
        """Draw parameters, of shape (n_samples, n_params), in physical units."""
        check_is_fitted(self)
        return self.posterior_.sample(n_samples, random_state)

    def predict(self, X: ArrayLike, return_std: bool = False, *, include_noise: bool = True) -> Any:
        """The posterior predictive mean, from a few dozen simulations at quadrature nodes.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        return_std : bool, default=False
            Also return the predictive standard deviation.
        include_noise : bool, default=True
            The deviation of a new measurement. False gives that of the model's curve alone, as
            does a fit with its own ``log_likelihood``.

        Returns
        -------
        mean : ndarray of shape (n,) or (n, n_outputs)
        std : ndarray of the same shape, with ``return_std``
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        mean, variance = self._predictive_moments(X)
        if not return_std:
            return mean
        if include_noise and self.noise_params_:
            variance = variance + self._noise_variance(X, mean.reshape(len(X), -1)).reshape(
                mean.shape
            )
        return mean, np.sqrt(variance)

    def _predictive_moments(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.simulator is None:
            raise TypeError("predict runs the simulator, and this estimator has none.")
        validation.check_simulator(self.simulator, X, self._names)
        shape = (len(X), *self._y.shape[1:])
        with self._runner(bind(self.simulator, X), self._names, shape) as runner:
            runs = runner.run(self._nodes, range(len(self._nodes)))
        succeeded = np.array([run.output is not None for run in runs])
        if not succeeded.any():
            raise all_failed(runs, self.posterior_)
        if (lost := self._node_weights[~succeeded].sum()) > 0.01:
            warnings.warn(
                f"The simulator fails at these rows for {lost:.0%} of the posterior, which the "
                f"prediction leaves out: {runs[succeeded.argmin()].reason}",
                FailedSimulationWarning,
                stacklevel=3,
            )
        outputs = np.array([run.output for run in runs if run.output is not None])
        mean = np.average(outputs, axis=0, weights=self._node_weights[succeeded])
        return mean, np.average(
            (outputs - mean) ** 2, axis=0, weights=self._node_weights[succeeded]
        )

    def _noise_variance(self, X: np.ndarray, mean: np.ndarray) -> np.ndarray:
        noise = self.noise
        if is_per_row(noise, len(self._y), mean.shape[1]):
            noise = np.asarray(noise)[_nearest_rows(X, self._X)].reshape(len(X), -1)
        scales = dict(zip(self._noise_priors, self.noise_params_, strict=True))
        variance = np.empty_like(mean)
        for one in split_into_series(noise, X, mean, self._noise_priors, strict=False):
            scale = scales[one.key]["scale"] if one.key in scales else one.priors.scale
            if not isinstance(scale, float):
                raise ValueError(
                    f"The noise of experiment {one.key[0]} is unknown, as it was not among the "
                    "training rows. Pass include_noise=False."
                )
            variance.flat[one.entries] = (scale * one.weight) ** 2
        return variance

    def score(self, X: ArrayLike, y: ArrayLike) -> float:  # type: ignore[override]
        """The log-evidence of these rows, given the training rows that are not among them.

        On the training data this is ``log_evidence_``. On held-out rows it is their joint
        predictive density, the ratio of two evidences; the new one takes a further fit with up
        to ``max_evals`` simulations, which leaves this one unchanged.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        y : array-like of shape (n,) or (n, n_outputs)

        Returns
        -------
        float
            In nats.
        """
        joint, conditioning = self._score_terms(X, y)
        return joint - conditioning

    def _score_terms(self, X: Any, y: Any) -> tuple[float, float]:
        """The log-evidence of all rows, and that of the training rows not among those given."""
        check_is_fitted(self)
        X, y = self._validated(X, y, reset=False)
        if y.size != len(y) * self._y[0].size:
            raise ValueError(f"y has shape {y.shape}, but the fit had shape {self._y.shape}.")
        y = y.reshape(len(y), *self._y.shape[1:])
        given, trained = _row_keys(X, y), _row_keys(self._X, self._y)
        new, conditioning = _not_among(given, trained), _not_among(trained, given)
        noise, per_row = self.noise, is_per_row(self.noise, len(self._y), self._y[0].size)
        joint = self.log_evidence_
        if new.any():
            if per_row:
                raise ValueError(
                    "noise is an array for the training rows, so that of new rows is unknown. "
                    "Give a callable noise(X) instead."
                )
            joint = self._evidence_of(
                np.vstack([self._X, X[new]]), np.concatenate([self._y, y[new]]), noise
            )
        if conditioning.all():
            return joint, self.log_evidence_
        if not conditioning.any():
            return joint, 0.0
        if per_row:
            noise = np.asarray(noise)[conditioning].reshape(conditioning.sum(), -1)
        return joint, self._evidence_of(self._X[conditioning], self._y[conditioning], noise)

    def _evidence_of(self, X: np.ndarray, y: np.ndarray, noise: Any) -> float:
        if self.simulator is None:
            raise TypeError("Scoring other rows than the training data needs a simulator.")
        series = split_into_series(noise, X, y.reshape(len(y), -1), self._noise_priors)
        loop = self._run(self._task_for(X, y, self.posterior_.prior, series, self.posterior_))
        result = _finished_search(loop).result
        if result.doubts:
            message = _not_converged(
                f"The score (±{result.std:.2g})", result.doubts, len(loop.runs)
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return result.log_evidence

    def summary(self) -> Report:
        """A table of estimates and intervals, with what the data leave open. It is a ``str``."""
        check_is_fitted(self)
        lead = [
            f"Log-evidence {self.log_evidence_:.2f} ± {self.log_evidence_std_:.2f} nats, "
            f"{'converged' if self.converged_ else 'NOT CONVERGED'} after {self.n_evals_} "
            f"simulations ({self.n_failed_} failed). Best RMSE {self.history_[-1]['rmse']:.3g}."
        ]
        noises = [
            f"Noise{f' {i}' if len(self.noise_params_) > 1 else ''}: "
            + ", ".join(f"{name} {value:.3g}" for name, value in estimates.items())
            for i, estimates in enumerate(self.noise_params_)
        ]
        cautions = [f"Caution: {message}" for message, _ in self._warnings()]
        return posterior_report(self.posterior_, self.map_params_, lead + noises, cautions)


def _finished_search(loop: Loop) -> EvidenceSearch:
    assert isinstance(loop.search, EvidenceSearch)
    if not hasattr(loop.search, "result"):
        raise all_failed(loop.runs, loop.task.prior)
    return loop.search


def _not_converged(subject: str, doubts: Any, n_evals: int) -> str:
    return (
        f"{subject} has not converged after {n_evals} simulations: {'; '.join(doubts)}. "
        "Raise max_evals (warm_start=True continues a fit), or narrow the prior."
    )


def _row_keys(X: np.ndarray, y: np.ndarray) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack([X, y]) + 0.0]  # Adding 0 turns -0 into 0.


def _not_among(rows: list[bytes], others: list[bytes]) -> np.ndarray:
    """A mask of the rows that have no partner in ``others``, where each serves once."""
    partners = Counter(others)
    mask = np.empty(len(rows), dtype=bool)
    for i, row in enumerate(rows):
        partners[row] -= 1
        mask[i] = partners[row] < 0
    return mask


def _nearest_rows(X: np.ndarray, training: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    return np.arange(len(X)) if np.array_equal(X, training) else KDTree(training).query(X)[1]
