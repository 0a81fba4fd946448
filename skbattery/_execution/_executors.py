"""Where simulations run, as ``n_jobs``, ``timeout`` and joblib's configuration decide."""

import collections
import contextlib
import functools
import io
import multiprocessing
import sys
from collections.abc import Callable
from typing import Any, Protocol

import cloudpickle
import joblib
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    SequentialBackend,
    ThreadingBackend,
    get_active_backend,
)

from ._child import Function, Outcome, Shape, evaluate, load
from ._pool import WorkerPool, active_reserve

Batch = list[dict[str, float]]
Deliver = Callable[[int, Outcome], None]
Evaluate = Callable[[dict[str, float]], Outcome]

_LOCAL_BACKENDS = (LokyBackend, MultiprocessingBackend, SequentialBackend, ThreadingBackend)


class Executor(Protocol):
    def map(self, batch: Batch, deliver: Deliver) -> None:
        """Call ``deliver(position, outcome)`` in this thread as each simulation finishes."""

    def close(self) -> None:
        """End all workers."""


def make_executor(
    function: Function, shape: Shape, n_jobs: int | None, timeout: float | None
) -> Executor:
    """The executor for the joblib configuration that is active in this thread."""
    backend, configured_jobs = get_active_backend()
    if n_jobs is None:
        n_jobs = backend.default_n_jobs if configured_jobs is None else configured_jobs
    nested = _is_nested(backend)
    in_process = functools.partial(evaluate, function, shape=shape)
    if type(backend) is SequentialBackend and not nested:
        n_jobs = 1
    if n_jobs == 1 and timeout is None:
        return _Local(in_process, 1)

    # The outer loop has taken the cores. One worker still keeps crashes from the fit.
    n_workers = 1 if nested else n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)
    if _requires_shared_memory():
        if timeout is not None:
            raise ValueError(
                "timeout runs the simulator in a worker process, which joblib's "
                "require='sharedmem' forbids. Give up one of the two."
            )
        return _Local(in_process, n_workers)

    options = getattr(backend, "backend_kwargs", {})
    is_foreign = n_jobs != 1 and not nested and type(backend) not in _LOCAL_BACKENDS
    # Another back end prepares its own workers, but not the processes that a time-out needs.
    initializer = None if is_foreign and timeout is None else options.get("initializer")
    try:
        payload = _dumps(function, initializer, options.get("initargs", ()) if initializer else ())
    except Exception as error:
        if type(backend) is ThreadingBackend and not nested and timeout is None:
            return _Local(in_process, n_workers)
        subject = "The simulator or the initializer" if initializer else "The simulator"
        raise TypeError(
            f"{subject} cannot be sent to a worker process ({error}). Let it open files, "
            "locks and connections on its first call, or use n_jobs=1 and timeout=None."
        ) from error

    if is_foreign:
        dask = sys.modules.get("joblib._dask")
        if dask is not None and isinstance(backend, dask.DaskDistributedBackend):
            from ._dask import DaskExecutor

            return DaskExecutor(backend, payload, shape, timeout)
        return _Foreign(backend, n_jobs, functools.partial(_run_abroad, payload, shape, timeout))

    chosen_threads = getattr(backend, "inner_max_num_threads", None)
    threads = chosen_threads or (1 if nested else max(joblib.cpu_count() // n_workers, 1))
    max_runs = options.get("maxtasksperchild")
    # An initializer runs once in a worker's life, and before any simulator is loaded.
    reserve = None if initializer else active_reserve.get()
    pool = WorkerPool(payload, shape, timeout, threads, bool(chosen_threads), max_runs, reserve)
    return _Local(pool.evaluate, n_workers, pool.close)


def _requires_shared_memory() -> bool:
    with joblib.parallel_config() as active:
        return active["require"] == "sharedmem"


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # The usual way to build on the first call; in Python 3.11 it holds a lock.
        if type(obj) is functools.cached_property:
            return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
        return super().reducer_override(obj)


def _dumps(function: Function, initializer: Any, arguments: Any) -> bytes:
    """What ``load`` reads. One pickler writes both parts, so that they share their objects."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    pickler.dump((initializer, arguments))
    pickler.dump(function)
    return buffer.getvalue()


def _is_nested(backend: Any) -> bool:
    """Whether this thread is itself a worker of joblib, multiprocessing or Dask."""
    if backend.nesting_level or multiprocessing.current_process().daemon:
        return True
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            sys.modules["distributed"].get_worker()
            return True
    return False


class _Local:
    """joblib threads, each of which waits for a worker process or simulates itself.

    joblib's own process pool would not do: it is shared with other users, and loses all its
    tasks when one of them crashes or has to be ended.
    """

    def __init__(self, run: Evaluate, n_threads: int, close: Callable[[], None] = lambda: None):
        self._run, self._n_threads, self._close = run, n_threads, close

    def map(self, batch: Batch, deliver: Deliver) -> None:
        if self._n_threads == 1 or len(batch) == 1:
            for position, params in enumerate(batch):
                deliver(position, self._run(params))
            return

        finished: collections.deque[tuple[int, Outcome]] = collections.deque()

        def run(position: int) -> None:
            finished.append((position, self._run(batch[position])))

        def deliver_finished(_: None = None) -> None:
            while finished:
                deliver(*finished.popleft())

        parallel = joblib.Parallel(
            min(self._n_threads, len(batch)),
            backend="threading",
            return_as="generator_unordered",
            pre_dispatch="all",
        )
        try:
            _consume(parallel(map(joblib.delayed(run), range(len(batch)))), deliver_finished)
        except BaseException:
            # What has been paid for is handed over, even on Ctrl-C.
            with contextlib.suppress(Exception):
                deliver_finished()
            raise

    def close(self) -> None:
        self._close()


class _Foreign:
    """Any other joblib back end, which brings its own workers."""

    def __init__(self, backend: Any, n_jobs: int, run: Callable[..., tuple[int, Outcome]]):
        self._backend, self._n_jobs, self._run = backend, n_jobs, run

    def map(self, batch: Batch, deliver: Deliver) -> None:
        streams = self._backend.supports_return_generator
        parallel = joblib.Parallel(
            self._n_jobs,
            backend=self._backend,
            return_as="generator_unordered" if streams else "list",
            batch_size=1,
        )
        results = parallel(joblib.delayed(self._run)(*task) for task in enumerate(batch))
        _consume(results, lambda result: deliver(*result))

    def close(self) -> None:
        """The workers belong to the back end."""


def _run_abroad(
    payload: bytes, shape: Shape, timeout: float | None, position: int, params: dict[str, float]
) -> tuple[int, Outcome]:
    # Such a back end gives no notice of a fit's end, so nothing may be kept between tasks.
    if timeout is None:
        return position, evaluate(load(payload), params, shape)
    with contextlib.closing(WorkerPool(payload, shape, timeout)) as pool:
        return position, pool.evaluate(params)


def _consume(results: Any, handle: Callable[[Any], None]) -> None:
    try:
        for result in results:
            handle(result)
    except BaseException as error:
        if hasattr(results, "throw"):
            results.throw(error)  # joblib then drops the waiting tasks, and raises it again.
        raise
