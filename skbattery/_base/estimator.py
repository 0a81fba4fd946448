"""What all simulating estimators share: driving the loop, resuming and reusing runs."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._execution import Checkpoint, Runner, shared_workers
from .._fingerprint import defining_arguments, fingerprint
from .._numerics import called_from
from .._statistics.prior import JointPrior, as_prior
from . import validation
from .ask_tell import AskTellMixin
from .loop import Loop, Task, as_records, as_runs, one_thread
from .reuse import Reuse, confirm
from .storage import AS_STORED

if TYPE_CHECKING:
    import pandas as pd

# These arguments do not change a result, or are compared in another way.
_NOT_SETTINGS = (
    *("checkpoint", "device", "n_jobs", "verbose", "warm_start"),
    *("design", "objective", "prior", "simulator"),
)


_ELSEWHERE = "The file was left as it is. Choose another path, or delete it to start again."


class SimulatingEstimator(AskTellMixin, ABC):
    """A subclass describes its :class:`Task` and adopts the finished loop's result."""

    prior: Any
    max_evals: int
    batch_size: int
    n_jobs: int | None
    timeout: float | None
    checkpoint: Any
    device: Any
    warm_start: bool
    verbose: Any
    random_state: Any

    _evals_range, _keeps_runs = (validation.MIN_EVALS, validation.MAX_EVALS), True

    @abstractmethod
    def _task(self, *data: Any) -> Task:
        """Validate the arguments and the data of ``fit``."""

    @abstractmethod
    def _adopt(self, loop: Loop) -> None:
        """Set the fitted attributes, as plain data."""

    def _warn(self) -> None:
        """Warn about the adopted result. It is complete by now, should warnings be errors."""

    def _check_resolution(self, loop: Loop) -> None:
        """Repeat the best run more finely, where that is possible."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_evals_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.__dict__.get("_fitted_settings") == AS_STORED:
            with suppress(Exception):  # An argument that cannot be loaded must be given anew.
                self._fitted_settings = self._settings()

    def _fit(self, *data: Any) -> Self:
        with self._keeping_last_fit_on_error(), shared_workers():
            task = self._checked_task(data)
            if task.function is None:
                raise TypeError(
                    "fit needs a callable to simulate. For results that come from outside "
                    "Python, use ask and tell."
                )
            self._conclude(loop := self._run(task, self._confirmed(task), self.checkpoint))
            self._check_resolution(loop)
        self._warn()
        return self

    def _keeping_last_fit_on_error(self) -> ExitStack:
        """Validation records the new data's features, which must not outlive a failed fit."""
        before = dict(self.__dict__)

        def restore(error_type: Any, *_: Any) -> None:
            if error_type is not None:
                self.__dict__.clear()
                self.__dict__.update(before)

        stack = ExitStack()
        stack.push(restore)
        return stack

    def _checked_task(self, data: Sequence[Any]) -> Task:
        validation.check_integer("max_evals", self._budget(), *self._evals_range)
        validation.check_integer("batch_size", self.batch_size, 1, validation.MAX_BATCH)
        validation.check_device(self.device)
        validation.check_switches(self.warm_start, self.verbose)
        validation.check_kernel(getattr(self, "kernel", None))
        validation.check_unmasked(*data)
        task = self._task(*data)
        self._check_size(task.prior, int(np.prod(task.shape or ())))
        return task

    def _check_size(self, prior: JointPrior, n_values: int) -> None:
        validation.check_size(len(prior.names), n_values, self._budget() * self._keeps_runs)

    def _budget(self, task: Task | None = None) -> Any:
        """``max_evals``, where its default depends on the task."""
        return self.max_evals

    def _start(self, task: Task, seed: int, earlier: Reuse) -> Loop:
        device = validation.check_device(self.device)
        return Loop(
            task, self._budget(task), device, seed, earlier.runs, earlier.n_spent, earlier.guide
        )

    def _run(self, task: Task, earlier: Reuse | None = None, path: Any = None) -> Loop:
        """Drive a task to its end, without changing the estimator."""
        seed, checkpoint = validation.draw_seed(self.random_state), None
        earlier = earlier or Reuse()
        with ExitStack() as stack:
            stack.enter_context(shared_workers())
            if path is not None:
                # Changed settings need no digest: the replay then proposes other points.
                any_seed = not isinstance(self.random_state, int | np.integer)
                checkpoint = Checkpoint(path, task.fingerprints(), seed, any_seed)
                stack.enter_context(checkpoint)
                loop = self._resume(task, checkpoint, earlier)
            else:
                loop = self._start(task, seed, earlier)
            loop.complete(self._runner_for, checkpoint, self.verbose)
        return loop

    def _settings(self) -> str:
        params = defining_arguments(self)
        chosen = {name: value for name, value in params.items() if name not in _NOT_SETTINGS}
        return fingerprint([chosen, as_prior(self.prior)])

    def _resume(self, task: Task, checkpoint: Checkpoint, warm: Reuse) -> Loop:
        """Its repeats are not counted, so that the fit is the one that was never interrupted."""
        stored = [*checkpoint.earlier, *checkpoint.current.values()]
        if any(len(run.params) != len(task.prior.names) for run in stored):
            raise ValueError(
                f"The checkpoint {checkpoint.path} was made with different parameters. {_ELSEWHERE}"
            )
        source = f"The checkpoint {checkpoint.path}"
        held = confirm(Reuse(stored), task, self._runner_for, source, _ELSEWHERE)
        if not held.is_exact:
            checkpoint.new_segment(supersedes=bool(held.guide))
        if held.guide and not warm.runs:
            warm = replace(warm, guide=held.guide)
        known, holding = {run.params.tobytes() for run in stored}, set(held.runs)
        runs = [run for run in warm.runs if run.params.tobytes() not in known]
        runs += [run for run in checkpoint.earlier if run in holding]
        first = self._start(task, checkpoint.seed, replace(warm, runs=runs))
        loop = first.replayed(checkpoint.current)
        if loop is not first:
            checkpoint.new_segment()
        return loop

    def _earlier(self, task: Task) -> Reuse:
        """The results of an unfinished ask and tell, or else the runs of a warm start."""
        if (told := self._told(task)).runs:
            return told
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return Reuse()
        if changed := task.differences(self._identity):
            raise ValueError(
                f"warm_start continues the last fit, but that had different {changed}. "
                "Set warm_start=False to start again."
            )
        return self._own_runs()

    def _own_runs(self) -> Reuse:
        return Reuse(as_runs(self._runs), self.n_evals_ - len(self._runs))

    def _confirmed(self, task: Task, earlier: Reuse | None = None) -> Reuse:
        remedy = "Its runs are kept. To start again, fit sklearn.base.clone(estimator)."
        stored = earlier or self._earlier(task)
        return confirm(stored, task, self._runner_for, "The last fit", remedy)

    def _conclude(self, loop: Loop) -> None:
        with one_thread():
            self._adopt(loop)
        self._names = loop.task.prior.names
        self._identity, self._fitted_settings = loop.task.fingerprints(), self._settings()
        self._runs = as_records(loop.runs)
        self.n_evals_ = loop.n_evals
        self.n_failed_ = sum(run["output"] is None for run in self._runs)
        for name in ("_session", "_live"):
            self.__dict__.pop(name, None)

    def _runner(self, function: Any, prior: JointPrior, shape: tuple[int, ...] | None) -> Runner:
        return Runner(function, prior.names, shape, self.n_jobs, self.timeout, prior.fixed)

    def _runner_for(self, task: Task) -> Runner:
        return self._runner(task.function, task.prior, task.shape)

    @property
    def failures_(self) -> pd.DataFrame:
        """One row per failed simulation: its parameters, ``kind`` and ``reason``."""
        import pandas as pd

        check_is_fitted(self)
        failed = {i: run for i, run in enumerate(self._runs) if run["output"] is None}
        rows = [[*run["params"], run["kind"], run["reason"]] for run in failed.values()]
        return pd.DataFrame(rows, index=list(failed), columns=[*self._names, "kind", "reason"])


def bind(simulator: Any, X: np.ndarray) -> Callable[[dict[str, float]], Any] | None:
    """The simulator at fixed conditions, which it can read but not change."""
    if simulator is None:
        return None
    if not callable(simulator):
        raise TypeError(f"simulator must be callable as simulator(X, params); got {simulator!r}.")
    frozen = np.array(X)
    frozen.flags.writeable = False
    # Workers of other simulators need not import this package.
    if type(simulator).__module__.startswith("skbattery."):
        return partial(called_from, os.getpid(), simulator, frozen)
    return partial(simulator, frozen)
