"""Batches of simulations in which a fault costs only its own run."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from ._child import Function, Outcome, Shape
from ._executors import Executor, make_executor
from ._run import Run


class Runner:
    """Run batches of simulations, as a context manager that no worker outlives.

    Parameters
    ----------
    function : callable
        ``function(params: dict[str, float]) -> array-like``.
    names : sequence of str
        One name per column of the parameter arrays.
    shape : tuple of int or None
        The shape of the outputs, up to trailing axes of length one. None accepts any.
    n_jobs : int, optional
        Number of workers, with joblib's meaning. The joblib configuration that counts is the one
        that is active at the first batch.
    timeout : float, optional
        Seconds per simulation. Without it, one job runs in the calling process.
    fixed : mapping of str to float, optional
        Further parameters, which are the same in every call and have no column.

    Examples
    --------
    >>> with Runner(lambda p: 1 / p["a"], ["a"], shape=()) as runner:
    ...     good, bad = runner.run([[4.0], [0.0]], indices=[0, 1])
    >>> float(good.output), bad.kind
    (0.25, 'error')
    """

    def __init__(
        self,
        function: Function,
        names: Sequence[str],
        shape: Shape,
        n_jobs: int | None = None,
        timeout: float | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
            raise ValueError(
                f"n_jobs must be None or an integer other than 0 (-1: all cores), got {n_jobs!r}."
            )
        if timeout is not None and not (isinstance(timeout, numbers.Real) and timeout > 0):
            raise ValueError(
                f"timeout must be None or a positive number of seconds, got {timeout!r}."
            )
        self._function = function
        self._names, self._fixed = list(names), dict(fixed or {})
        self._shape = None if shape is None else tuple(int(length) for length in shape)
        self._n_jobs = None if n_jobs is None else int(n_jobs)
        self._timeout = None if timeout is None or math.isinf(timeout) else float(timeout)
        self._executor: Executor | None = None
        self._entered = False

    def __enter__(self) -> Self:
        self._entered = True
        return self

    def __exit__(self, *exception: object) -> None:
        self._entered = False
        self._end_workers()

    def through(self, wrapper: Callable[..., Any]) -> "Runner":
        """A like runner that calls ``wrapper(function, params)``."""
        function = partial(wrapper, self._function)
        return Runner(function, self._names, self._shape, self._n_jobs, self._timeout, self._fixed)

    def run(
        self,
        params: np.ndarray,
        indices: Sequence[int],
        on_result: Callable[[Run], None] | None = None,
    ) -> list[Run]:
        """Simulate each row of `params`.

        Parameters
        ----------
        params : array-like of shape (n_runs, n_params)
            Parameters in physical units.
        indices : sequence of int
            The index to give each run.
        on_result : callable, optional
            Called in this thread with each run as soon as it has finished.

        Returns
        -------
        list of Run
            In the order of the rows.
        """
        if not self._entered:
            raise RuntimeError("Use the runner in a `with` block, which ends its workers.")
        rows = np.array(params, dtype=np.float64)
        if len(indices) == 0 and rows.size == 0:
            return []
        if rows.shape != (len(indices), len(self._names)):
            raise ValueError(
                f"params has shape {rows.shape}, but there are {len(indices)} indices and "
                f"{len(self._names)} names."
            )
        runs: dict[int, Run] = {}

        def deliver(position: int, outcome: Outcome) -> None:
            runs[position] = Run(int(indices[position]), rows[position].copy(), *outcome)
            if on_result is not None:
                on_result(runs[position])

        if self._executor is None:
            self._executor = make_executor(self._function, self._shape, self._n_jobs, self._timeout)
        batch = [dict(zip(self._names, row, strict=True)) | self._fixed for row in rows.tolist()]
        try:
            self._executor.map(batch, deliver)
        except BaseException:
            self._end_workers()  # They may still be busy with this batch.
            raise
        return [runs[position] for position in range(len(rows))]

    def _end_workers(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.close()
