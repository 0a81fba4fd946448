"""What all simulating estimators share: driving the loop, resuming, and ask and tell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._execution import Checkpoint, Run, Runner, check_output, fingerprint
from . import validation
from .loop import Loop, Task, one_thread
from .storage import StoredEstimator

if TYPE_CHECKING:
    import pandas as pd

# These arguments change neither the points chosen nor their outputs, or belong to the identity.
_NOT_SETTINGS = (
    *("checkpoint", "device", "n_jobs", "verbose", "warm_start"),
    *("design", "objective", "prior", "simulator"),
)


class SimulatingEstimator(StoredEstimator, ABC):
    """A subclass describes its :class:`Task` and adopts the finished loop's result."""

    max_evals: int
    batch_size: int
    n_jobs: int | None
    timeout: float | None
    checkpoint: Any
    device: Any
    warm_start: bool
    verbose: Any
    random_state: Any

    @abstractmethod
    def _task(self, *data: Any) -> Task:
        """Validate the arguments and the data of ``fit``."""

    @abstractmethod
    def _adopt(self, loop: Loop) -> None:
        """Set the fitted attributes, as plain data."""

    def _warn(self) -> None:
        """Warn about the adopted result. It is complete by now, should warnings be errors."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_evals_")

    def _fit(self, *data: Any) -> Self:
        with self._keeping_last_fit_on_error():
            task = self._checked_task(data)
            if task.function is None:
                raise TypeError(
                    "fit needs a callable to simulate. For results that come from outside "
                    "Python, use ask and tell."
                )
            self._conclude(self._run(task, self._warm_runs(task), self.checkpoint))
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
        validation.check_integer(
            "max_evals", self.max_evals, validation.MIN_EVALS, validation.MAX_EVALS
        )
        validation.check_integer("batch_size", self.batch_size, 1, validation.MAX_BATCH)
        validation.check_device(self.device)
        task = self._task(*data)
        validation.check_size(len(task.prior.names), int(np.prod(task.shape or ())), self.max_evals)
        return task

    def _start(self, task: Task, seed: int, earlier: Sequence[Run]) -> Loop:
        return Loop(task, self.max_evals, validation.check_device(self.device), seed, earlier)

    def _run(self, task: Task, earlier: Sequence[Run] = (), path: Any = None) -> Loop:
        """Drive a task to its end, without changing the estimator."""
        seed, checkpoint = validation.draw_seed(self.random_state), None
        with ExitStack() as stack:
            runner = stack.enter_context(self._runner(task.function, task.prior.names, task.shape))
            if path is not None:
                identity = {name: fingerprint(part) for name, part in task.identity.items()}
                checkpoint = stack.enter_context(Checkpoint(path, identity, self._settings(), seed))
                loop = self._resume(task, checkpoint, earlier)
            else:
                loop = self._start(task, seed, earlier)
            loop.complete(runner, checkpoint, self.verbose)
        return loop

    def _settings(self) -> str:
        params = self.get_params(deep=False)
        chosen = {name: value for name, value in params.items() if name not in _NOT_SETTINGS}
        return fingerprint([type(self).__name__, chosen])

    def _resume(self, task: Task, checkpoint: Checkpoint, warm: Sequence[Run]) -> Loop:
        stored = {
            run.params.tobytes() for run in [*checkpoint.earlier, *checkpoint.current.values()]
        }
        earlier = [
            *(run for run in warm if run.params.tobytes() not in stored),
            *checkpoint.earlier,
        ]
        first = self._start(task, checkpoint.seed, earlier)
        loop = first.replayed(checkpoint.current)
        if loop is not first:
            checkpoint.new_segment()
        return loop

    def _warm_runs(self, task: Task) -> list[Run]:
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return []
        changed = [
            n for n, part in task.identity.items() if fingerprint(part) != self._identity.get(n)
        ]
        if changed:
            raise ValueError(
                f"warm_start continues the last fit, but that had different {' and '.join(changed)}. "
                "Set warm_start=False to start again."
            )
        return [Run(**record) for record in self._runs]

    def _conclude(self, loop: Loop) -> None:
        with one_thread():
            self._adopt(loop)
        self._names = loop.task.prior.names
        self._identity = {name: fingerprint(part) for name, part in loop.task.identity.items()}
        self._runs = _records(loop.runs)
        self.n_evals_ = len(loop.runs)
        self.n_failed_ = sum(run["output"] is None for run in self._runs)
        for name in ("_session", "_live"):
            self.__dict__.pop(name, None)

    def _runner(self, function: Any, names: Sequence[str], shape: tuple[int, ...] | None) -> Runner:
        return Runner(function, names, shape, self.n_jobs, self.timeout)

    @property
    def failures_(self) -> pd.DataFrame:
        """One row per failed simulation: its parameters, ``kind`` and ``reason``."""
        import pandas as pd

        check_is_fitted(self)
        failed = {i: run for i, run in enumerate(self._runs) if run["output"] is None}
        rows = [[*run["params"], run["kind"], run["reason"]] for run in failed.values()]
        return pd.DataFrame(rows, index=list(failed), columns=[*self._names, "kind", "reason"])

    def ask(self, *data: Any) -> list[dict[str, float]]:
        """The parameter sets to simulate next, for simulators outside Python and laboratories.

        Parameters
        ----------
        *data
            The arguments of ``fit``, on the first call. Given later, they start a new fit.

        Returns
        -------
        list of dict
            The part of the current batch that has not been told yet. Once it is empty, the
            estimator is fitted. The estimator may be pickled between any two calls.
        """
        if data or not ("_session" in self.__dict__ or self.__sklearn_is_fitted__()):
            if self.checkpoint is not None:
                raise ValueError("ask and tell write no checkpoint: pickle the estimator instead.")
            with self._keeping_last_fit_on_error():
                task = self._checked_task(data)
                seed = validation.draw_seed(self.random_state)
                self._live = self._start(task, seed, self._warm_runs(task))
                self._session = {"data": [None if d is None else _copy(d) for d in data]}
            self._after_telling(self._live)
        loop = self._open_loop()
        if loop is None:
            return []
        # The first design and the check span several batches, which are handed out in turn.
        first = len(loop.runs)
        end = first + ((min(loop.pending) - first) // self.batch_size + 1) * self.batch_size
        return [loop.task.prior._as_dict(p) for index, p in loop.pending.items() if index < end]

    def tell(self, params: Any, outputs: Any) -> Self:
        """Hand back results for any of the parameter sets asked for, in any order.

        Parameters
        ----------
        params : dict or list of dict
            As :meth:`ask` gave them, to six digits or more.
        outputs : array-like or list of array-like
            What the simulator gives for each. None or NaN marks a failure.

        Returns
        -------
        self
        """
        loop = self._open_loop()
        if loop is None:
            raise ValueError("Nothing has been asked for, or the fit is complete. Call ask first.")
        if isinstance(params, Mapping):
            params, outputs = [params], [outputs]
        if len(params) != len(outputs):
            raise ValueError(f"Got {len(params)} parameter sets but {len(outputs)} outputs.")
        waiting, runs = dict(loop.pending), []
        for point, output in zip(params, outputs, strict=True):
            index = _match(point, waiting, loop.task.prior.names)
            outcome = (None, "reported as failed", None, "error")
            run = Run(
                index,
                waiting.pop(index),
                *(outcome if _is_failure(output) else check_output(output, loop.task.shape)),
            )
            if run.kind == "shape":
                raise ValueError(
                    f"The output for {point} was refused, and none kept: {run.reason}."
                )
            runs.append(run)
        for run in runs:
            loop.record(run)
        self._after_telling(loop)
        return self

    def _after_telling(self, loop: Loop) -> None:
        own = _records(list(loop.own_runs.values()))
        self._session |= {"seed": loop.seed, "earlier": _records(loop.earlier), "own": own}
        # If the update is interrupted, the next call rebuilds the search from the session.
        self.__dict__.pop("_live", None)
        if loop.received and not loop.pending:
            loop.advance()
        self._live = loop
        if not loop.pending:
            self._conclude(loop)
            self._warn()

    def _open_loop(self) -> Loop | None:
        if "_session" in self.__dict__ and "_live" not in self.__dict__:
            session = self._session
            earlier = [Run(**record) for record in session["earlier"]]
            loop = self._start(self._checked_task(session["data"]), session["seed"], earlier)
            self._after_telling(loop.replayed({r["index"]: Run(**r) for r in session["own"]}))
        return self.__dict__.get("_live")

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_live", None)
        return state


def bind(simulator: Any, X: np.ndarray) -> Callable[[dict[str, float]], Any] | None:
    """The simulator at fixed conditions, which it can read but not change."""
    if simulator is None:
        return None
    if not callable(simulator):
        raise TypeError(f"simulator must be callable as simulator(X, params); got {simulator!r}.")
    frozen = np.array(X)
    frozen.flags.writeable = False
    return partial(simulator, frozen)


def _copy(data: Any) -> Any:
    return data.copy() if hasattr(data, "copy") else np.array(data)


def _records(runs: Sequence[Run]) -> list[dict[str, Any]]:
    return [{field.name: getattr(run, field.name) for field in fields(Run)} for run in runs]


def _is_failure(output: Any) -> bool:
    return output is None or (isinstance(output, float) and np.isnan(output))


def _match(point: Any, waiting: Mapping[int, np.ndarray], names: Sequence[str]) -> int:
    if not isinstance(point, Mapping) or not set(names) <= set(point):
        raise ValueError(f"Each parameter set must be a dict with {list(names)}; got {point!r}.")
    row = np.array([point[name] for name in names], dtype=float)
    gaps = {i: np.max(np.abs(row - p) / (np.abs(p) + 1e-300)) for i, p in waiting.items()}
    if not gaps or not min(gaps.values()) < 1e-5:
        raise ValueError(
            f"{dict(point)} was not asked for, or has been told already; no result was kept. "
            "ask() lists what is still open."
        )
    return min(gaps, key=gaps.__getitem__)
