"""Posterior and evidence of a simulator that is too cheap to emulate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..._base import validation
from ..._base.estimator import bind
from ..._base.loop import Loop, as_records
from ..._base.reuse import Reuse
from ..._execution import ArrayRunner
from ..._experiments import experiments_of
from ..._statistics.latent import LatentSpace
from ..._stored import published
from ..estimator import SoberCalibrator
from .blocks import FEWEST_PARAMS, blocks_of
from .search import DirectSearch


@published
class DirectCalibrator(SoberCalibrator):
    """Bayesian calibration of a cheap simulator, by calling it some hundred thousand times.

    It runs the mode search and the importance sampling of :class:`SoberCalibrator` on the simulator
    itself, and has the same attributes and methods. That is the faster way for a circuit or another
    formula, and since no emulator enters, it is also a check on a ``SoberCalibrator``'s result. The
    simulator must be deterministic. Runs are not kept, so there is no checkpoint, warm start, or
    ask and tell.

    Where three or more experiments each have parameters of their own, as check-ups of one cell do,
    it integrates them one by one, at a cost that is about linear in their number.

    Parameters
    ----------
    simulator, prior, noise
        As in :class:`SoberCalibrator`.
    max_evals : int, default=5_000_000
        Most simulations of a fit, and at least 20,000. Each set of parameters counts as one.
    tol : float or "auto", default="auto"
        The standard deviation of the log-evidence at which to stop, as in :class:`SoberCalibrator`.
    exchangeable, proposal, log_likelihood
        As in :class:`SoberCalibrator`.
    vectorized : bool or "auto", default="auto"
        Simulate many sets of parameters in one call. Each fitted value is then a column of shape
        (n_runs, 1), and the output has an axis of runs in front. Most numpy formulas work so as
        they stand, as do the built-in circuits, ``KneeModel`` and ``SiliconRelaxation``. "auto"
        tries it, unless there is a ``timeout``, and keeps to it if the outputs equal those of
        single calls. True raises an error if they do not.
    n_jobs, timeout
        As in :class:`SoberCalibrator`. They apply to single calls.
    device, verbose, random_state
        As in :class:`SoberCalibrator`.

    Attributes
    ----------
    log_evidence_, log_evidence_std_, converged_, posterior_, map_params_, residuals_
        As in :class:`SoberCalibrator`, like all its other attributes.
    failures_ : DataFrame
        About the first thousand of the ``n_failed_`` failed simulations.

    See Also
    --------
    skbattery.SoberCalibrator : The posterior and the evidence of one model.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import loguniform
    >>> def decay(X, params):
    ...     return np.exp(-X[:, 0] / params["tau"])
    >>> X = np.linspace(0, 10, 50)[:, None]
    >>> y = decay(X, {"tau": 3.0}) + np.random.default_rng(0).normal(0, 0.01, 50)
    >>> cal = DirectCalibrator(decay, {"tau": loguniform(0.1, 100)}, random_state=0).fit(X, y)
    >>> cal.converged_, round(cal.map_params_["tau"], 1)
    (True, 3.0)
    """

    # The arguments of the parent that mean nothing here.
    batch_size, acquisition, warm_start = 16, None, False
    checkpoint = discrepancy = epsilon = kernel = None

    _evals_range, _keeps_runs = (20_000, 10**8), False
    _more_evals = "Raise max_evals"

    def __init__(
        self,
        simulator: Callable[..., Any],
        prior: Any,
        noise: Any = None,
        *,
        max_evals: int = 5_000_000,
        tol: float | str = "auto",
        exchangeable: Any = "auto",
        proposal: Any = None,
        log_likelihood: Callable[[np.ndarray, np.ndarray], float] | None = None,
        vectorized: bool | str = "auto",
        n_jobs: int | None = None,
        timeout: float | None = None,
        device: Any = "cpu",
        verbose: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.simulator = simulator
        self.prior = prior
        self.noise = noise
        self.max_evals = max_evals
        self.tol = tol
        self.exchangeable = exchangeable
        self.proposal = proposal
        self.log_likelihood = log_likelihood
        self.vectorized = vectorized
        self.n_jobs = n_jobs
        self.timeout = timeout
        self.device = device
        self.verbose = verbose
        self.random_state = random_state

    def _check_criterion(self) -> None:
        super()._check_criterion()
        if self.simulator is None:
            self.ask()
        validation.check_auto_switch("vectorized", self.vectorized)
        if self.timeout is not None and self.vectorized and self.vectorized != "auto":
            raise ValueError(
                "timeout ends single simulations, and vectorized=True makes many in one call. "
                "Give up one of the two."
            )

    def _evidence_search(
        self,
        space: LatentSpace,
        rng: np.random.Generator,
        X: np.ndarray,
        y: np.ndarray,
        **shared: Any,
    ) -> DirectSearch:
        prior = space.prior

        def runner_of(rows: Any) -> ArrayRunner:
            function, shape = bind(self.simulator, X[rows]), y[rows].shape
            assert function is not None
            single = self._runner(function, prior, shape)
            return ArrayRunner(function, single, prior.names, prior.fixed, shape)

        blocks = []
        if self.log_likelihood is None and space.dim >= FEWEST_PARAMS:
            usual = space.map.as_dict(space.map.to_physical(np.zeros((1, space.dim)))[0])
            blocks = blocks_of(experiments_of(self.simulator, X, usual), prior, y, runner_of)
        return DirectSearch(
            space,
            self.batch_size,
            rng,
            observed=y.ravel(),
            runner=runner_of(slice(None)),
            vectorized=self.timeout is None and self.vectorized,
            blocks=blocks,
            **shared,
        )

    def _conclude(self, loop: Loop) -> None:
        assert isinstance(loop.search, DirectSearch)
        runner = loop.search.runner
        super()._conclude(loop)
        self._runs += as_records(runner.failures)
        self.n_failed_ += runner.n_failed

    def _own_runs(self) -> Reuse:
        """They show a selector whether the simulator has changed, and cost a new fit nothing."""
        return Reuse(super()._own_runs().runs)

    def ask(self, *data: Any) -> NoReturn:
        """Raise ``TypeError``: only :class:`SoberCalibrator` hands out its simulations."""
        raise TypeError(
            "DirectCalibrator needs a simulator that it can call. For ask and tell, use "
            "SoberCalibrator."
        )

    def tell(self, params: Any, outputs: Any) -> NoReturn:
        """Raise ``TypeError``, as :meth:`ask` does."""
        self.ask()
