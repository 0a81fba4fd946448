"""Batch optimisation of any objective."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base.estimator import SimulatingEstimator
from .._base.loop import Loop, Task, all_failed, within_prior
from .._base.report import Report
from .._core.acquisition import check_acquisition
from .._statistics.latent import LatentSpace
from .._statistics.prior import as_prior, latent_map
from .._stored import published
from .search import OptimumSearch

if TYPE_CHECKING:
    import pandas as pd


@published
class SoberOptimizer(SimulatingEstimator):
    """Bayesian optimisation in batches, with a posterior over where the optimum lies.

    Parameters
    ----------
    objective : callable or None
        ``objective(params)`` returns one number, where ``params`` is a dict in physical units.
        It may be noisy, and may fail. None serves :meth:`ask` and :meth:`tell`.
    prior : dict, JointPrior or Posterior
        Where the optimum is thought to lie. No evaluation leaves its support. A number in a dict
        holds its parameter fixed.
    maximize : bool, default=True
    max_evals : int, default=128
        The number of evaluations, with those that a fit reuses. All are spent.
    batch_size : int, default=8
        Evaluations per round. Make it a multiple of the number of workers.
    acquisition : {"ucb", "uncertainty", "integrated_variance"}, callable or None, default="ucb"
        The objective of the recombination. A callable maps the emulator's mean and standard
        deviation, two tensors, to a tensor of merits. A larger mean is always better.
    kernel : gpytorch.kernels.Kernel, default=None
        For the emulator, over standardised parameters. None is a Matérn kernel that resolves
        finer detail near the best evaluations.
    n_jobs : int, default=None
        Workers for the evaluations, as in joblib. The result does not depend on it.
    timeout : float, default=None
        Seconds after which an evaluation is ended and counts as failed.
    checkpoint : path, default=None
        A file that stores each evaluation, and from which the same call resumes.
    device : str or torch.device, default="cpu"
        Where the emulator and the sampler compute, in float64.
    warm_start : bool, default=False
        Start from the last fit's evaluations, with a larger ``max_evals``.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so for long fits in a terminal or notebook.
    random_state : int, Generator, RandomState or None, default=None

    Attributes
    ----------
    best_params_ : dict
    best_value_ : float
        The best evaluation. If the objective is noisy it is partly luck, and ``posterior_`` is
        the better guide.
    posterior_ : Posterior
        The prior, weighted by the emulator's probability that a point beats the best so far.
        It shows what the search has not ruled out, and narrows with every round.
    history_ : list of dict
        For each round, ``n_evals`` and the ``best_value`` so far.
    evaluations_ : DataFrame
        Parameters and ``value`` of each evaluation, in order. Failed ones have NaN.
    n_evals_, n_failed_, n_iter_ : int
        Evaluations, failed evaluations and rounds.
    failures_ : DataFrame
        Parameters, kind and reason of each failed evaluation. The search avoids their region.

    See Also
    --------
    skbattery.SoberCalibrator : The posterior and the evidence of one model.

    Notes
    -----
    A Gaussian process emulates the objective, on a scale that compresses poor values. Each batch
    holds its optimum, and a kernel recombination of ``posterior_``.

    References
    ----------
    Adachi et al., *A Quadrature Approach for General-Purpose Batch Bayesian Optimization via
    Probabilistic Lifting*, arXiv:2404.12219 (2024).

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> def gain(params):
    ...     return params["extra"] * (0.2 - params["extra"])
    >>> opt = SoberOptimizer(gain, {"extra": uniform(0, 0.3)}, max_evals=24, random_state=0).fit()
    >>> round(opt.best_params_["extra"], 3), round(opt.best_value_, 4)
    (0.1, 0.01)
    """

    def __init__(
        self,
        objective: Callable[[dict[str, float]], float] | None,
        prior: Any,
        maximize: bool = True,
        max_evals: int = 128,
        *,
        batch_size: int = 8,
        acquisition: Any = "ucb",
        kernel: Any = None,
        n_jobs: int | None = None,
        timeout: float | None = None,
        checkpoint: Any = None,
        device: Any = "cpu",
        warm_start: bool = False,
        verbose: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.objective = objective
        self.prior = prior
        self.maximize = maximize
        self.max_evals = max_evals
        self.batch_size = batch_size
        self.acquisition = acquisition
        self.kernel = kernel
        self.n_jobs = n_jobs
        self.timeout = timeout
        self.checkpoint = checkpoint
        self.device = device
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Search for the optimum.

        Parameters
        ----------
        X, y : ignored
            The objective holds whatever data it needs.

        Returns
        -------
        self
        """
        return self._fit()

    def _task(self, *ignored: Any) -> Task:
        if not (self.objective is None or callable(self.objective)):
            raise TypeError(
                f"objective must be callable as objective(params); got {self.objective!r}."
            )
        if not isinstance(self.maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False; got {self.maximize!r}.")
        check_acquisition(self.acquisition)
        prior, sign = as_prior(self.prior), -1.0 if self.maximize else 1.0

        def make_search(space: LatentSpace, rng: np.random.Generator) -> OptimumSearch:
            return OptimumSearch(
                space,
                self.batch_size,
                rng,
                sign=sign,
                acquisition=self.acquisition,
                kernel=self.kernel,
            )

        return Task(self.objective, (), prior, (), make_search, sign=sign)

    def _adopt(self, loop: Loop) -> None:
        search, self._sign = loop.search, loop.task.sign
        assert isinstance(search, OptimumSearch)
        runs = within_prior(loop.runs, loop.task.prior)
        values = np.array([np.nan if run.output is None else run.output for run in runs])
        if np.isnan(values).all():
            raise all_failed(loop.runs, loop.task.prior)
        best = int(np.nanargmin(self._sign * values))
        self.best_params_ = latent_map(loop.task.prior).as_dict(runs[best].params)
        self.best_value_ = float(values[best])
        self.posterior_ = search.posterior()
        self.history_, self.n_iter_ = search.history, len(search.history)

    @property
    def evaluations_(self) -> pd.DataFrame:
        """One row per evaluation: its varied parameters, and last its ``value``."""
        import pandas as pd

        check_is_fitted(self)
        rows = [
            [*run["params"], np.nan if run["output"] is None else float(run["output"])]
            for run in self._runs
        ]
        return pd.DataFrame(rows, columns=[*self._names, "value"])

    def sample_posterior(self, n_samples: int = 1000, random_state: Any = None) -> np.ndarray:
        """Draw places where the optimum may lie, of shape (n_samples, n_params)."""
        check_is_fitted(self)
        return self.posterior_.sample(n_samples, random_state)

    def summary(self) -> Report:
        """The best evaluation, and where a better one may still lie. It is a ``str``."""
        check_is_fitted(self)
        reached = next(r["n_evals"] for r in self.history_ if r["best_value"] == self.best_value_)
        lead = (
            f"{'Smallest' if self._sign > 0 else 'Largest'} value {self.best_value_:.6g}, reached "
            f"within {reached} of {self.n_evals_} evaluations ({self.n_failed_} failed)."
        )
        table = [["parameter", "best", "median", "2.5 %", "97.5 %"]]
        quantiles = self.posterior_.quantile([0.5, 0.025, 0.975]).T
        for name, row in zip(self._names, quantiles, strict=True):
            table.append([name, *(f"{value:.6g}" for value in (self.best_params_[name], *row))])
        notes = ["The intervals show where the emulator thinks that a better value may still lie."]
        if len(modes := self.posterior_.modes) > 1:
            notes.append(f"They span {len(modes)} separate regions; see posterior_.modes.")
        return Report.of([lead], table, notes)
