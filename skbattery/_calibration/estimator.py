"""Posterior and evidence of one simulator."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import validation
from .._base.diagnostics import noise_findings, prior_findings, step_findings
from .._base.estimator import bind
from .._base.fitting import Calibrator, validated_rows, warn_and_return
from .._base.loop import Loop, Task, all_failed
from .._base.report import EVIDENCE_TITLES, Report, posterior_report
from .._core.acquisition import check_acquisition
from .._core.search import Search
from .._likelihood_free import Discrepancy, PseudoEvidence, PseudoEvidenceSearch
from .._numerics import solved_with
from .._prediction.band import FittedNoise
from .._prediction.fitted_outputs import FittedOutputs
from .._prediction.simulator_state import state_of, steady_state
from .._statistics.condensing import Condensed, is_understood
from .._statistics.latent import LatentSpace
from .._statistics.likelihood import CustomLikelihood, ResidualLikelihood
from .._statistics.noise_rules import Experiments, Series, is_per_row
from .._statistics.prior import JointPrior, as_prior
from .._stored import published
from ..exceptions import FailedSimulationWarning, NoiseModelWarning
from ..noise import ModelError
from .description import CalibrationSearch
from .exchangeable import declared_groups
from .misfit import Misfit, experiment_names
from .resolution import is_discretised, reading_error, reading_findings, resolution_findings
from .reweighting import Coverage, log_evidence_change
from .search import EvidenceSearch

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_TOL = 0.05
# The evidence of readings depends on their number by far more than this.
_DEFAULT_READINGS_TOL = 0.1
# Accepting or rejecting says little, so a stochastic simulator needs some hundred runs for this.
_DEFAULT_PSEUDO_TOL = 0.15
# Each run of a stochastic simulator is a draw, so a few quadrature nodes would not do.
_N_PSEUDO_NODES = 100


@published
class SoberCalibrator(Calibrator):
    """Bayesian calibration of a simulator, with the log-evidence of the data.

    SOBER chooses batches of simulations that train an emulator of the output. BASQ then checks
    and corrects the emulator's evidence with fresh ones. The fit ends when that check passes.
    For a simulator that takes microseconds, :class:`DirectCalibrator` is faster.

    Parameters
    ----------
    simulator : callable or None
        ``simulator(X, params)`` returns an array of shape (n,) or (n, n_outputs), where
        ``params`` is a dict in physical units. None serves :meth:`ask` and :meth:`tell`.
    prior : dict, JointPrior or Posterior
        A dict maps each name to a frozen continuous ``scipy.stats`` distribution, or to a number
        that holds it fixed.
    noise : float, array, distribution, callable, noise model or None, default=None
        A known standard deviation, a prior on an unknown one, or an object from
        :mod:`skbattery.noise`. None is a wide prior that depends on ``y`` alone. For a measured
        cell, give :class:`~skbattery.noise.ModelError`.
    max_evals : int, default=2000
        Most simulations of a fit, with checks and with those that it reuses.
    tol : float or "auto", default="auto"
        The standard deviation of the log-evidence, in nats, at which to stop. "auto" is 0.05, but
        0.1 under a ``ModelError`` that chooses its readings, and 0.15 with a ``discrepancy``.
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
    discrepancy : callable, default=None
        ``discrepancy(simulated, observed)`` returns a distance, in place of any likelihood. The
        fit then seeks the parameters whose runs come within ``epsilon``, the simulator may be
        stochastic, and the evidence is a pseudo-evidence.
    epsilon : float, default=None
        The largest discrepancy to accept. None lowers it until it nears the least attainable.
    acquisition : {"uncertainty", "ucb", "integrated_variance"}, callable or None, \
default="uncertainty"
        The objective of the recombination. A callable maps the emulated log posterior (or the
        negated discrepancy) and its standard deviation, two tensors, to a tensor of merits.
    kernel : gpytorch.kernels.Kernel, default=None
        For the emulator, over standardised parameters. None is a sum of terms that each learn
        which parameters they depend on, and needs far fewer runs than a stationary kernel.
    n_jobs : int, default=None
        Workers for the simulations, as in joblib. The result does not depend on it.
    timeout : float, default=None
        Seconds after which a simulation is ended and counts as failed.
    checkpoint : path, default=None
        A file that stores each simulation, and from which the same call resumes.
    device : str or torch.device, default="cpu"
        Where the emulator and the sampler compute, in float64.
    warm_start : bool, default=False
        Start from the last fit's simulations, with a larger ``max_evals``, another ``noise`` or a
        wider prior. Two of them are repeated, and a simulator that gives other outputs is refused.
        Those of a long test under ``ModelError`` only guide a fit with another ``noise``.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so for long fits in a terminal or notebook.
    random_state : int, Generator, RandomState or None, default=None

    Attributes
    ----------
    log_evidence_, log_evidence_std_ : float
        log p(y | model) in nats, with all constants, and its numerical error.
    evidence_kind_ : {"true", "readings", "pseudo"}
        Under ``ModelError`` it is "readings", and the evidence is that of a few per curve.
        With a ``discrepancy`` it is "pseudo": ``log_evidence_`` is then the log probability that
        a run from the prior comes within ``epsilon_``. It compares only at that same epsilon.
    epsilon_ : float or None
        The epsilon of the pseudo-evidence.
    converged_ : bool
        Whether the check passed with no candidate mode left open. If not, trust neither number.
    posterior_ : Posterior
    map_params_ : dict
        The peak of the posterior density in the prior's own scale (logarithmic for log priors).
        With a ``discrepancy``, the parameters for which that is expected to be least. It also
        holds the fixed parameters.
    residuals_ : ndarray or None
        ``y`` minus the fit's last simulation, which is at ``map_params_``. None with a
        ``discrepancy``, or if that simulation failed or no budget was left for it.
    noise_params_ : list of dict
        For each output, the estimated ``scale``, and for correlated noise ``length`` and ``white``.
    history_ : list of dict
        For each round, ``n_evals``, the best run's ``rmse`` and a rough ``log_evidence``.
        A likelihood-free fit adds the least ``discrepancy`` and the ``epsilon`` aimed at.
    n_evals_, n_failed_, n_iter_ : int
        Simulations, failed simulations and rounds.
    failures_ : DataFrame
        Parameters, kind and reason of each failed simulation. They have zero likelihood.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    skbattery.DirectCalibrator : The same for a simulator that takes microseconds.
    skbattery.BasqModelSelector : Ranks several models by their evidence.
    skbattery.noise.ModelError : The noise model for a measured cell.
    skbattery.inspection.rank_tests : Says which test to run next.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Adachi et al., *A Quadrature Approach for General-Purpose Batch Bayesian Optimization via
    Probabilistic Lifting*, arXiv:2404.12219 (2024).

    Adachi et al., *Fast Bayesian Inference with Batch Bayesian Quadrature via Kernel
    Recombination*, arXiv:2206.04734 (2022).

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

    # Fits stored by earlier releases may have none of these.
    residuals_: np.ndarray | None = None
    _misfit: Misfit | None = None
    _coverage: Coverage | None = None
    _too_coarse: tuple[str, ...] = ()
    # Only a selector asks for this.
    _halved_log_evidence = math.nan

    _first_defaults = {"max_evals": 1000}
    _more_evals = "Raise max_evals (warm_start=True continues a fit)"

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        prior: Any,
        noise: Any = None,
        *,
        max_evals: int = 2000,
        tol: float | str = "auto",
        batch_size: int = 16,
        exchangeable: Any = "auto",
        proposal: Any = None,
        log_likelihood: Callable[[np.ndarray, np.ndarray], float] | None = None,
        discrepancy: Callable[[np.ndarray, np.ndarray], float] | None = None,
        epsilon: float | None = None,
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
        self.discrepancy = discrepancy
        self.epsilon = epsilon
        self.acquisition = acquisition
        self.kernel = kernel
        self.n_jobs = n_jobs
        self.timeout = timeout
        self.checkpoint = checkpoint
        self.device = device
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def _task(self, X: Any = None, y: Any = None) -> Task:
        X, y = validated_rows(self, X, y, reset=True)
        validation.check_positive("tol", self._tolerance())
        check_acquisition(self.acquisition)
        self._check_criterion()
        prior = as_prior(self.prior)
        self._check_size(prior, y.size)
        task = self._task_for(X, y, prior, self._series(X, y), self.proposal)
        return replace(task, simulator_state=state_of(self.simulator))

    def _tolerance(self) -> Any:
        if not (isinstance(self.tol, str) and self.tol == "auto"):
            return self.tol
        if self.discrepancy is not None:
            return _DEFAULT_PSEUDO_TOL
        is_readings = isinstance(self.noise, ModelError) and self.noise.n_readings == "auto"
        return _DEFAULT_READINGS_TOL if is_readings else _DEFAULT_TOL

    def _check_criterion(self) -> None:
        given = [
            n for n in ("discrepancy", "log_likelihood", "noise") if getattr(self, n) is not None
        ]
        if len(given) > 1:
            raise ValueError(f"{given[0]} takes the place of {given[1]}: give only one of them.")
        for name in {*given} - {"noise"}:
            if not callable(function := getattr(self, name)):
                raise TypeError(
                    f"{name} must be callable as {name}(simulated, observed); got {function!r}."
                )
        if (epsilon := self.epsilon) is None:
            return
        if self.discrepancy is None:
            raise ValueError("epsilon is a limit on the discrepancy: give one, or leave it None.")
        if isinstance(epsilon, bool) or not (
            isinstance(epsilon, numbers.Real) and np.isfinite(epsilon)
        ):
            raise ValueError(f"epsilon must be a finite number or None; got {epsilon!r}.")

    def _task_for(
        self,
        X: np.ndarray,
        y: np.ndarray,
        prior: JointPrior,
        series: list[Series],
        proposal: Any,
        describes: bool = True,
    ) -> Task:
        validation.check_simulator(self.simulator, X, prior)
        declared = declared_groups(self.exchangeable, self.simulator, prior)
        start = None if proposal is None else as_prior(proposal)
        if start is not None and set(start.names) != set(prior.names):
            raise ValueError(f"proposal has {list(start.names)}, but prior {list(prior.names)}.")

        experiments = self._experiments_of_fit(X, y)
        condensed = self._condense(series, X, y, experiments)
        rows = condensed.rows

        def make_search(space: LatentSpace, rng: np.random.Generator) -> Search:
            if isinstance(self.exchangeable, str):
                space.block_order = getattr(self.simulator, "block_order", None)
            shared = {"tol": self._tolerance(), "declared": declared, "start": start}
            if self.discrepancy is not None:
                return PseudoEvidenceSearch(
                    space,
                    self.batch_size,
                    rng,
                    discrepancy=Discrepancy(self.discrepancy, y),
                    epsilon=self.epsilon,
                    acquisition=self.acquisition,
                    kernel=self.kernel,
                    **shared,
                )
            likelihood = (
                ResidualLikelihood(condensed.series(series))
                if self.log_likelihood is None
                else CustomLikelihood(series, self.log_likelihood, y)
            )
            shared |= {"likelihood": likelihood, "describes": describes}
            return self._evidence_search(space, rng, X[rows], condensed.values, **shared)

        task = Task(bind(self.simulator, X), y.shape, prior, (X, y), make_search, series, y)
        if len(rows) == len(y):
            return task
        at_rows = bind(self.simulator, X[rows]) if all(map(is_understood, experiments)) else None
        return replace(task, condensed=condensed, at_rows=at_rows)

    def _condense(
        self, series: list[Series], X: np.ndarray, y: np.ndarray, experiments: Experiments
    ) -> Condensed:
        return Condensed.of(series, X, y, experiments)

    def _evidence_search(
        self,
        space: LatentSpace,
        rng: np.random.Generator,
        X: np.ndarray,
        y: np.ndarray,
        **shared: Any,
    ) -> CalibrationSearch:
        return EvidenceSearch(
            space,
            self.batch_size,
            rng,
            observed=y.ravel(),
            acquisition=self.acquisition,
            kernel=self.kernel,
            **shared,
        )

    def _adopt(self, loop: Loop) -> None:
        search, result = loop.search, _require_result(loop)
        assert isinstance(search, CalibrationSearch | PseudoEvidenceSearch)
        self._forget_errors()
        self._X, self._y = loop.task.data
        self.log_evidence_, self.log_evidence_std_ = result.log_evidence, result.std
        self.converged_, self._doubts = not result.doubts, list(result.doubts)
        self.history_, self.n_iter_ = search.history, len(search.history)
        self._failed_share = result.failed_share
        self._noise_priors = {one.key: one.priors for one in loop.task.context}
        self.noise_params_: list[dict[str, float]] = []
        self._noise_findings: list[str] = []
        self._discrepancy_faults, self._log_ceiling = "", np.inf
        self.epsilon_: float | None = None
        self.residuals_ = self._misfit = self._coverage = None
        self._halved_log_evidence, self._too_coarse = math.nan, ()
        if isinstance(search, CalibrationSearch):
            self._adopt_evidence(search, loop)
        else:
            self._adopt_pseudo_evidence(search, result)

    def _adopt_evidence(self, search: CalibrationSearch, loop: Loop) -> None:
        found, series, X, y = search.description, loop.task.context, self._X, self._y
        self.evidence_kind_ = "readings" if any(s.stretch is not None for s in series) else "true"
        self.posterior_, self.map_params_ = found.posterior, found.peak
        self._nodes, self._node_weights = found.nodes, found.node_weights
        self._coverage, self._interpolation = found.coverage, found.interpolation
        experiments = self._experiments(X, y, found.peak)
        at_peak = [loop.runs[-1].output] if search.has_run_peak else []
        self._misfit = Misfit.of(X, y, at_peak, series, experiments, found.posterior.names)
        self.residuals_ = next((y - output for output in at_peak if output is not None), None)
        needed, read = search.likelihood.series, loop.task.condensed
        if self.residuals_ is not None and found.outputs and (read is None or loop.task.at_rows):
            steady = steady_state(loop.task.simulator_state, self.simulator)
            self._outputs = FittedOutputs.of(y - self.residuals_, found.outputs, read, steady)
        if read is not None and self.residuals_ is not None:
            error = reading_error(series, y, read, y - self.residuals_)
            self.log_evidence_std_ = math.hypot(self.log_evidence_std_, error)
            self._too_coarse = tuple(reading_findings(error, len(read.rows), len(y)))
        rows, values = (X, y) if read is None else (X[read.rows], read.values)
        self._learn_errors(rows, values, needed, found.nodes, found.node_weights, -found.residuals)
        if self.log_likelihood is None:
            search.likelihood.adapt(found.residuals)  # The nodes reach further than the best runs.
            estimates = search.likelihood.estimates(found.residuals, found.node_weights)
            self.noise_params_ = list(estimates.values())
            self._noise_findings = noise_findings(
                needed, found.best_whitened, search.space.dim, experiment_names(experiments)
            ) + step_findings(series, y)

    def _check_resolution(self, loop: Loop) -> None:
        if self.residuals_ is None or self.n_evals_ >= self.max_evals:
            return
        if not is_discretised(experiments := self._experiments(self._X, self._y)):
            return
        assert loop.task.function is not None
        finer = partial(solved_with, "finer", loop.task.function)
        with self._runner(finer, loop.task.prior, self._y.shape) as runner:
            (run,) = runner.run(loop.runs[-1].params[None], [0])
        loop.n_spent += 1
        self.n_evals_ += 1
        if run.output is not None:
            best = self._y - self.residuals_
            self._too_coarse += tuple(resolution_findings(self._y, best, run.output, experiments))

    def _adopt_pseudo_evidence(self, search: PseudoEvidenceSearch, result: PseudoEvidence) -> None:
        self.evidence_kind_, self.epsilon_ = "pseudo", float(result.epsilon)
        self._log_ceiling = result.log_ceiling
        self.posterior_, self.map_params_ = search.describe()
        self._nodes = self.posterior_.sample(_N_PSEUDO_NODES, search.rng)
        self._node_weights = np.full(_N_PSEUDO_NODES, 1 / _N_PSEUDO_NODES)
        if search.is_arbitrary and self.converged_:
            self._noise_findings.append(
                f"The adaptive epsilon fell to {self.epsilon_:.3g} without meeting any noise. The "
                "best parameters stand, but the intervals and the pseudo-evidence are arbitrary. "
                "Set epsilon to the discrepancy between two repeated measurements."
            )
        if (distance := search.discrepancy).n_faults:
            self._discrepancy_faults = (
                f"The discrepancy failed for {distance.n_faults} simulations, which count as "
                f"rejected. The first time: {distance.first_fault}"
            )

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self._doubts and self.evidence_kind_ != "pseudo":
            message = self._not_converged("The evidence", self._doubts, self.n_evals_)
            found.append((message, ConvergenceWarning))
        elif self._doubts:
            remedy = "raise epsilon"
            message = self._not_converged(
                "The pseudo-evidence", self._doubts, self.n_evals_, remedy
            )
            found.append((message, ConvergenceWarning))
        if self._discrepancy_faults:
            found.append((self._discrepancy_faults, FailedSimulationWarning))
        if self._failed_share > 0.01 and self.n_failed_:
            message = (
                f"Simulations fail at the border of the posterior, or within it ({self.n_failed_} "
                "in all). The evidence and the posterior treat those parameters as impossible; "
                "if they are not, mend the simulator. See failures_."
            )
            found.append((message, FailedSimulationWarning))
        findings = prior_findings(self.posterior_) + (self._misfit.findings if self._misfit else [])
        found += [(finding, UserWarning) for finding in (*findings, *self._too_coarse)]
        return found + [(finding, NoiseModelWarning) for finding in self._noise_findings]

    def _not_converged(
        self, subject: str, doubts: Any, n_evals: int, remedy: str = "narrow the prior"
    ) -> str:
        return (
            f"{subject} has not converged after {n_evals} simulations: {'; '.join(doubts)}. "
            f"{self._more_evals}, or {remedy}."
        )

    def _fitted_noises(self) -> list[FittedNoise]:
        # Smooth residuals can be larger than the scale that they imply.
        seen = self._misfit.scales if self._misfit else {}
        return [
            FittedNoise(key, priors, max(estimates["scale"], seen.get(key, 0.0)))
            for (key, priors), estimates in zip(
                self._noise_priors.items(), self.noise_params_, strict=False
            )
        ]

    def _may_correct(self) -> bool:
        """The residuals of a curve that the fit misses altogether recur in no other test."""
        return self._misfit is not None and not self._misfit.findings

    @available_if(lambda self: self.discrepancy is None)
    def validate(self) -> pd.DataFrame:
        """Predict each test from a fit that leaves it out.

        A single test is cut into up to five blocks of whole steps, which are left out in turn. The
        refits start from the stored runs, and together make no more new ones than the fit did. It
        warns if the tests disagree about a parameter. The estimator stays unchanged.

        Returns
        -------
        DataFrame
            One row for each test, by name; one for each unit, if a test has outputs of several.
            ``rmse``, ``crps`` and ``half_width``, the median of the 95 % band, are in the units of
            ``y``. ``in_band`` is the share of the rows within that band. ``beyond`` says that the
            test lies beyond the range of the others, and ``cause`` in what. ``disagrees_on`` names
            the parameters that move too far without it. Unless ``converged``, the row is rough.

        See Also
        --------
        skbattery.plots.ValidationDisplay : Draws the table.
        """
        from .refitting import held_out_table  # A refit is itself a calibrator.

        return warn_and_return(*held_out_table(self))

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """The log-evidence of these rows, given the training rows that are not among them.

        On the training data this is ``log_evidence_``. On held-out rows it is their joint
        predictive density, the ratio of two evidences; the new one takes a further fit with up
        to ``max_evals`` simulations, which leaves this one unchanged. A likelihood-free fit scores
        only its training data. Under ``ModelError`` the held-out rows count as readings of their
        own, one in each stretch that they reach.

        Scores under different noise models do not compare. For those, use
        :func:`skbattery.metrics.neg_crps`.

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
        X, y, new, conditioning = self._rows_to_score(X, y)
        if self.evidence_kind_ == "pseudo" and (new.any() or conditioning.any()):
            raise ValueError(
                "A likelihood-free fit can score only its training data. A discrepancy judges a "
                "data set as a whole, so ratios of pseudo-evidences are no predictive density. "
                "To cross-validate, pass a scoring such as 'neg_root_mean_squared_error'."
            )
        noise, per_row = self.noise, is_per_row(self.noise, len(self._y), self._y[0].size)
        joint = self.log_evidence_
        if new.any():
            if per_row:
                raise ValueError(
                    "noise is an array for the training rows, so that of new rows is unknown. "
                    "Give a callable noise(X) instead."
                )
            joint = self._evidence_of(
                np.vstack([self._X, X[new]]), np.concatenate([self._y, y[new]]), noise, new.sum()
            )
        if conditioning.all():
            return joint, self.log_evidence_
        if not conditioning.any():
            return joint, 0.0
        if per_row:
            noise = np.asarray(noise)[conditioning].reshape(conditioning.sum(), -1)
        return joint, self._evidence_of(self._X[conditioning], self._y[conditioning], noise)

    def _evidence_of(self, X: np.ndarray, y: np.ndarray, noise: Any, n_held_out: int = 0) -> float:
        if self.simulator is None:
            raise TypeError("Scoring other rows than the training data needs a simulator.")
        posterior = self.posterior_
        series = self._scoring_series(noise, X, y, self._noise_priors, n_held_out)
        loop = self._run(self._task_for(X, y, posterior.prior, series, posterior, False))
        result = _require_result(loop)
        if result.doubts:
            message = self._not_converged(
                f"The score (±{result.std:.2g})", result.doubts, loop.n_evals
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return result.log_evidence

    def evidence_under(self, prior: Any) -> tuple[float, float]:
        """The log-evidence under a narrower or reshaped prior, without any simulation.

        :doc:`/howto/prior_sensitivity` says what the error covers.

        Parameters
        ----------
        prior : dict or JointPrior
            For some or all of the fitted parameters. The others keep theirs.

        Returns
        -------
        log_evidence, std : float
            In nats. The deviation includes ``log_evidence_std_``.

        Raises
        ------
        ValueError
            If the new prior lies where the fit's simulations do not reach, as a wider one does.
        """
        check_is_fitted(self)
        if self.evidence_kind_ == "pseudo":
            raise ValueError("A likelihood-free fit cannot change its prior. Fit it again.")
        if self._coverage is None:
            raise ValueError(
                "This fit was stored by an earlier release, which kept too little of its check. "
                "Fit it again; SoberCalibrator's warm_start=True reuses the simulations."
            )
        if not self.converged_:
            raise ValueError(
                f"The fit has not converged, so it says nothing of another prior. "
                f"{self._more_evals}."
            )
        change, error = log_evidence_change(self.posterior_, self._coverage, prior)
        return self.log_evidence_ + change, float(np.hypot(self.log_evidence_std_, error))

    def summary(self) -> Report:
        """A table of estimates and intervals, with what the data leave open. It is a ``str``."""
        check_is_fitted(self)
        lead = [
            f"{EVIDENCE_TITLES[self.evidence_kind_].capitalize()} {self.log_evidence_:.2f} ± "
            f"{self.log_evidence_std_:.2f} nats, "
            f"{'converged' if self.converged_ else 'NOT CONVERGED'} after {self.n_evals_} "
            f"simulations ({self.n_failed_} failed)."
        ]
        if self._misfit is not None and self._misfit.rmse:
            lead += self._misfit.describe()
        else:
            lead.append(f"RMSE of the likeliest run: {self.history_[-1]['rmse']:.3g}.")
        if self.evidence_kind_ == "pseudo":
            lead += [
                f"Likelihood-free, at epsilon = {self.epsilon_:.4g}; the least discrepancy was "
                f"{self.history_[-1]['discrepancy']:.4g}.",
                "The intervals depend on epsilon. Compare this number only with others at the "
                "same epsilon, and never with a true evidence.",
            ]
        # The scale of ModelError says no more than the RMSE.
        noises = [
            f"Noise{f' {i}' if len(self.noise_params_) > 1 else ''}: "
            + ", ".join(f"{name} {value:.3g}" for name, value in estimates.items())
            for i, (estimates, priors) in enumerate(
                zip(self.noise_params_, self._noise_priors.values(), strict=False)
            )
            if priors.thinning is None
        ]
        ends = [one for one in self._misfit.ends if one.is_given_up] if self._misfit else []
        messages = [message for message, _ in self._warnings()] + [one.caution() for one in ends]
        messages += self._misfit.cautions if self._misfit else ()
        cautions = [f"Caution: {message}" for message in messages]
        return posterior_report(self.posterior_, self.map_params_, lead + noises, cautions)


def _require_result(loop: Loop) -> Any:
    if not hasattr(loop.search, "result"):
        if isinstance(loop.search, PseudoEvidenceSearch):
            loop.search.discrepancy.require_some_finite(at_end=True)
        raise all_failed(loop.runs, loop.task.prior)
    return loop.search.result
