"""A normal approximation of the posterior, built from one part of the data at a time."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import validation
from .._base.diagnostics import noise_findings, prior_findings
from .._base.estimator import bind
from .._base.fitting import Calibrator, validated_rows, warn_and_return
from .._base.loop import Loop, Task, all_failed
from .._base.report import Report, posterior_report
from .._calibration import held_out_table
from .._core.results import describe, posterior_draws, predictive_nodes
from .._core.sampling import Sampler
from .._prediction.band import FittedNoise
from .._statistics.latent import LatentSpace
from .._statistics.noise_rules import Series, is_per_row
from .._statistics.prior import JointPrior, as_prior
from .._statistics.tensors import to_numpy
from .._stored import published
from ..exceptions import FailedSimulationWarning, NoiseModelWarning, SimulationError
from .containment import share_outside
from .partition import Features, Windows, rows_by_window, window_edges
from .search import PropagationSearch

if TYPE_CHECKING:
    import pandas as pd

_MAX_PASSES = 100
_N_DRAWS = 8192
_FEWEST_CHECKS = 8


@published
class EpCalibrator(Calibrator):
    """Expectation propagation (EP) over windows or features of the data.

    Each part of the data, a *site*, is calibrated in turn by SOBER, with the prior and the other
    sites as its prior. The result is normal in the prior's latent space, so it has one mode and
    is approximate. For exact intervals and an evidence, pass ``posterior_`` to
    :class:`SoberCalibrator` as ``proposal``. As its ``prior``, it would count the data twice.

    Parameters
    ----------
    simulator, prior
        As for :class:`SoberCalibrator`.
    noise : float, array, distribution, callable, noise model or None, default=None
        As for :class:`SoberCalibrator`, but independent between windows: each infers what is
        unknown for itself. With ``features`` it is the noise of their values and must be given,
        for all or as a list with an entry for each.
    windows : int, array-like or callable, default=None
        The number of equally filled windows along the first column of ``X``, or the values at
        which to cut it, or ``windows(X)`` with a label for each row. Empty windows are left out.
        None is two, unless there are ``features``.
    features : callable, default=None
        ``features(X, y)`` reduces a measured or simulated curve to a list or dict of numbers or
        arrays, each of which is a site. Their errors should be independent.
    n_passes : int, default=3
        Passes over all sites. Undampened, the fit ends once a pass changes little.
    final_dampening : float, default=0.5
        Roughly the share of the log-likelihood that the result leaves out, which keeps it wide;
        ``likelihood_weight_`` is the exact rest. 0 is plain EP.
    max_evals : int, default=1000
        Most simulations in all. Each update takes some fifty, and the first ones more.
    batch_size, n_jobs, timeout, checkpoint, device, verbose, random_state
        As for :class:`SoberCalibrator`.
    warm_start : bool, default=False
        Start the passes anew, but with the last fit's simulations.

    Attributes
    ----------
    posterior_ : Posterior
        Approximates the prior times the likelihood to the power ``likelihood_weight_``.
    map_params_ : dict
    likelihood_weight_ : float
    approximate_log_evidence_ : float
        EP's estimate for the undampened likelihood, in nats. It is exact for linear models with
        normal priors and known noise; otherwise its error is unknown. Rank no models by it.
    converged_ : bool
        Whether every update passed its check, the predictive posterior contains the data and,
        undampened, the passes have settled. It does not say that the posterior is normal.
    non_normality_ : float
        The standard deviation of log(true / approximate density) over fresh simulations at
        posterior draws, in nats. Above 1, the intervals are rough, and ``fit`` warns.
    noise_params_ : dict
        From each site's name to a list as in :class:`SoberCalibrator`.
    history_ : list of dict
        For each pass, ``n_evals`` and the posterior's ``change`` in standard deviations.
    n_evals_, n_failed_, n_iter_ : int
        Simulations, failed simulations and passes.
    n_guarded_ : int
        Updates whose negative precision was removed to keep every cavity proper.
    failures_ : DataFrame
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    skbattery.SoberCalibrator : The posterior and the evidence of one model.

    Notes
    -----
    The posterior is the prior times one normal factor for each site, in the prior's latent space.
    An update removes a site's factor, calibrates that site with the rest as its prior, and moves
    the factor towards the result. One simulation serves every site. A factor may have negative
    precision, as long as the rest keeps a tenth of the prior's.

    With J sites, K passes and the ``final_dampening`` α, each update keeps the share a = max(1 - J
    (1 - α^(1 / JK)), 0) of the old factor, as in the appendix of Kuhn et al. The likelihood then
    has the weight w = 1 - a^K, which is 1 - α for one site and larger for more. Where the data
    dominate, intervals are 1 / √w times as wide as without dampening.

    A fit ends with 32 simulations at posterior draws. It warns if they fail, if their band misses
    the data, or if the true posterior is far from normal.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import loguniform
    >>> def decay(X, params):
    ...     return np.exp(-X[:, 0] / params["tau"])
    >>> X = np.linspace(0, 10, 50)[:, None]
    >>> y = decay(X, {"tau": 3.0}) + np.random.default_rng(0).normal(0, 0.01, 50)
    >>> ep = EpCalibrator(decay, {"tau": loguniform(0.1, 100)}, 0.01, windows=[4.0], n_passes=2)
    >>> round(ep.fit(X, y).map_params_["tau"], 1), round(ep.likelihood_weight_, 3)
    (3.0, 0.535)
    """

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        prior: Any,
        noise: Any = None,
        *,
        windows: Any = None,
        features: Callable[[np.ndarray, np.ndarray], Any] | None = None,
        n_passes: int = 3,
        final_dampening: float = 0.5,
        max_evals: int = 1000,
        batch_size: int = 16,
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
        self.windows = windows
        self.features = features
        self.n_passes = n_passes
        self.final_dampening = final_dampening
        self.max_evals = max_evals
        self.batch_size = batch_size
        self.n_jobs = n_jobs
        self.timeout = timeout
        self.checkpoint = checkpoint
        self.device = device
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def _task(self, X: Any = None, y: Any = None) -> Task:
        X, y = validated_rows(self, X, y, reset=True)
        validation.check_integer("n_passes", self.n_passes, 1, _MAX_PASSES)
        dampening = self.final_dampening
        if not (isinstance(dampening, numbers.Real) and 0 <= float(dampening) < 1):
            raise ValueError(f"final_dampening must be at least 0 and below 1; got {dampening!r}.")
        prior = as_prior(self.prior)
        if self.features is None:
            edges = window_edges(self.windows, X)
            return self._windowed_task(X, y, prior, self._series(X, y), edges)
        if self.windows is not None:
            raise ValueError("Give windows or features, not both. A feature can pick its own rows.")
        return self._task_for(X, y, prior, Features(self.features, X, y, self.noise), None)

    def _windowed_task(
        self, X: np.ndarray, y: np.ndarray, prior: JointPrior, series: list[Series], edges: Any
    ) -> Task:
        windows = Windows(rows_by_window(self.windows, edges, X), y, series)
        return self._task_for(X, y, prior, windows, edges)

    def _task_for(
        self, X: np.ndarray, y: np.ndarray, prior: JointPrior, parts: Windows | Features, edges: Any
    ) -> Task:
        validation.check_simulator(self.simulator, X, prior)

        def make_search(space: LatentSpace, rng: np.random.Generator) -> PropagationSearch:
            return PropagationSearch(
                space,
                self.batch_size,
                rng,
                sites=parts.sites,
                split=parts.split,
                n_passes=self.n_passes,
                final_dampening=float(self.final_dampening),
            )

        return Task(bind(self.simulator, X), y.shape, prior, (X, y), make_search, (parts, edges), y)

    def _adopt(self, loop: Loop) -> None:
        self._forget_errors()
        search, (parts, self._edges) = _finished_search(loop), loop.task.context
        self._X, self._y = loop.task.data
        self._is_windowed = isinstance(parts, Windows)
        self.history_, self.n_iter_ = search.history, len(search.history)
        self.likelihood_weight_ = search.likelihood_weight
        self.approximate_log_evidence_ = search.factors.log_evidence()
        self.n_guarded_ = search.factors.n_guarded

        normal, space = search.factors.posterior(), search.space
        cloud = Sampler(space, normal.log_density, search.rng).importance(normal, _N_DRAWS)
        self.posterior_, self.map_params_ = describe(
            space, cloud, normal, normal.log_density, search.rng
        )
        nodes, weights = predictive_nodes(
            cloud, posterior_draws(cloud, search.rng), None, search.rng
        )
        self._nodes, self._node_weights = (
            space.map.to_physical(to_numpy(nodes)),
            to_numpy(weights),
        )
        self._review(search, getattr(parts, "fault", None))
        checks = [r for r in loop.runs[len(loop.runs) - len(search.checks) :] if r.kind is None]
        if isinstance(parts, Windows) and checks:
            points = np.array([run.params for run in checks])
            residuals = np.array([(self._y - run.output).ravel() for run in checks])
            shares = np.full(len(checks), 1 / len(checks))
            self._learn_errors(self._X, self._y, parts.series, points, shares, residuals)

    def _review(self, search: PropagationSearch, feature_fault: str | None) -> None:
        """Estimate each site's noise, and collect whatever speaks against the result."""
        checks = [parts for parts in search.checks if parts is not None]
        doubts, missed = list(search.doubts), []
        self.noise_params_, self._noise_priors, self._noise_findings = {}, {}, []
        for j, site in enumerate(search.sites):
            noise, whitened = search.noise_of(j)
            self.noise_params_[site.name] = list(noise.values())
            self._noise_priors[site.name] = {one.key: one.priors for one in site.series}
            # Residuals say nothing of the noise before the best fit has been found.
            if self._is_windowed and not search.searches[j].result.doubts:
                findings = noise_findings(site.series, whitened, search.space.dim)
                self._noise_findings += [f"In {site.name}: {finding}" for finding in findings]
            if len(checks) >= _FEWEST_CHECKS:
                simulated = np.array([parts[j] for parts in checks])
                if share := share_outside(site, simulated, noise):
                    missed.append(f"{share:.0%} of {site.name}")
        if len(checks) < _FEWEST_CHECKS:
            doubts.append("too few simulations were left, or succeeded, to check the prediction")
        self._doubts, self._missed, self.converged_ = doubts, missed, not (doubts or missed)
        self._failed_checks = (len(search.checks) - len(checks), len(search.checks))
        self._feature_fault, self.non_normality_ = feature_fault, search.non_normality()

    def _warnings(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self._missed:
            message = (
                f"The predictive posterior no longer contains the data: {', '.join(self._missed)} "
                "lie beyond three standard deviations. The sites contradict each other, or EP has "
                "closed in on a wrong optimum. Raise final_dampening or the noise, try "
                "SoberCalibrator, or use a better model."
            )
            found.append((message, ConvergenceWarning))
        if self._doubts:
            found.append((_not_converged("EP", self._doubts, self.n_evals_), ConvergenceWarning))
        if self.converged_ and self.non_normality_ > 1:
            message = (
                "The true posterior is far from normal: its log density departs from EP's by "
                f"{self.non_normality_:.0f} nats, so the intervals are rough. For exact ones, "
                "use posterior_ as the proposal of a SoberCalibrator."
            )
            found.append((message, UserWarning))
        if self._failed_checks[0]:
            message = (
                "Simulations fail at {} of {} draws from the posterior, which is normal and cannot "
                "follow the border of a failing region. See failures_, or use SoberCalibrator."
            )
            found.append((message.format(*self._failed_checks), FailedSimulationWarning))
        if self._feature_fault:
            message = (
                "The features failed for some simulations, whose parameters count as impossible. "
                f"The first time: {self._feature_fault}"
            )
            found.append((message, FailedSimulationWarning))
        found += [(finding, UserWarning) for finding in prior_findings(self.posterior_)]
        return found + [(finding, NoiseModelWarning) for finding in self._noise_findings]

    def _fitted_noises(self) -> list[FittedNoise]:
        """Each window has its own. Features leave the noise of the rows unknown."""
        return [
            FittedNoise(key, priors, estimates["scale"], site)
            for site, known in self._noise_priors.items()
            for (key, priors), estimates in zip(
                known.items(), self.noise_params_[site], strict=True
            )
            if self._is_windowed
        ]

    def _sites_of(self, X: np.ndarray) -> np.ndarray:
        sites = np.empty(len(X), dtype=object)
        for name, rows in rows_by_window(self.windows, self._edges, X).items():
            sites[rows] = name
        return sites

    @available_if(lambda self: self.features is None)
    def validate(self) -> pd.DataFrame:
        """Predict each test from a fit that leaves it out, as :meth:`SoberCalibrator.validate`.

        The refits start from EP's runs, but are those of a :class:`SoberCalibrator`.
        """
        return warn_and_return(*held_out_table(self))

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """EP's approximation of :meth:`SoberCalibrator.score`, in nats.

        On the training data this is ``approximate_log_evidence_``. Other rows take a further
        fit, with the same windows. A fit to ``features`` scores only its training data, and by
        the density of their features.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        y : array-like of shape (n,) or (n, n_outputs)

        Returns
        -------
        float
        """
        rows, values, new, given = self._rows_to_score(X, y)
        everything = self.approximate_log_evidence_
        if new.any():
            everything = self._evidence_of(
                np.vstack([self._X, rows[new]]), np.concatenate([self._y, values[new]]), new.sum()
            )
        if given.all():
            return everything - self.approximate_log_evidence_
        return everything - (
            self._evidence_of(self._X[given], self._y[given]) if given.any() else 0
        )

    def _evidence_of(self, X: np.ndarray, y: np.ndarray, n_held_out: int = 0) -> float:
        is_fixed = not self._is_windowed or is_per_row(self.noise, len(self._y), self._y[0].size)
        if is_fixed or self.simulator is None:
            raise ValueError(
                "Scoring other rows than the training data needs a simulator, windows rather than "
                "features, and noise that is no array over the rows. Otherwise cross-validate "
                "with a scoring such as 'neg_root_mean_squared_error'."
            )
        priors = {key: one for site in self._noise_priors.values() for key, one in site.items()}
        series = self._scoring_series(self.noise, X, y, priors, n_held_out)
        loop = self._run(self._windowed_task(X, y, self.posterior_.prior, series, self._edges))
        search = _finished_search(loop)
        if search.doubts:
            message = _not_converged("The score", search.doubts, len(loop.runs))
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return search.factors.log_evidence()

    def summary(self) -> Report:
        """A table of estimates and intervals, with how far to trust them. It is a ``str``."""
        check_is_fitted(self)
        lead = [
            f"Expectation propagation, {'converged' if self.converged_ else 'NOT CONVERGED'} after "
            f"{self.n_iter_} pass(es) and {self.n_evals_} simulations ({self.n_failed_} failed).",
            f"The posterior is a normal approximation, in which the likelihood has the weight "
            f"{self.likelihood_weight_:.3g}.",
            f"Approximate log-evidence {self.approximate_log_evidence_:.1f} nats; error unknown.",
        ]
        for name, estimates in self.noise_params_.items():
            texts = (", ".join(f"{k} {v:.3g}" for k, v in one.items()) for one in estimates)
            lead.append(f"Noise of {name}: {'; '.join(texts)}")
        notes = [f"Caution: {message}" for message, _ in self._warnings()]
        return posterior_report(self.posterior_, self.map_params_, lead, notes)


def _finished_search(loop: Loop) -> PropagationSearch:
    search = loop.search
    assert isinstance(search, PropagationSearch)
    if len(search.searches) == len(search.sites):
        return search
    if fault := getattr(loop.task.context[0], "fault", None):
        raise SimulationError(f"The features failed for every simulation. The first time: {fault}")
    raise all_failed(loop.runs, loop.task.prior)


def _not_converged(subject: str, doubts: list[str], n_evals: int) -> str:
    more = f"; and {len(doubts) - 3} more" if len(doubts) > 3 else ""
    return (
        f"{subject} has not converged after {n_evals} simulations: {'; '.join(doubts[:3])}{more}. "
        "Raise max_evals (warm_start=True keeps the simulations), use fewer sites, or, if the "
        "passes have not settled, raise n_passes."
    )
