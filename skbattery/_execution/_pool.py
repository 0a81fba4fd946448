"""Worker processes that hold the simulator, and can be ended one at a time."""

import contextlib
import json
import os
import pickle
import queue
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from . import _child
from ._child import Outcome, Shape, failure
from ._process import TiedProcess

# Seconds. Loading the simulator is never part of a simulation's time.
LOAD_LIMIT = 600.0
MAX_BUILD_ALLOWANCE = 30.0
_POLL = 0.05
_EXIT_WAIT = 1.0

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_BOOTSTRAP = (
    "import json, runpy, sys; sys.path[:] = json.loads(sys.argv[2]); "
    "runpy.run_path(sys.argv[1], run_name='__main__')"
)


class PoolClosed(RuntimeError):
    """The simulation was cut short from outside, and says nothing about its parameters."""


class _Worker:
    """A fresh interpreter and the messages that it has sent."""

    def __init__(self, environment: dict[str, str]) -> None:
        path = json.dumps([entry for entry in sys.path if isinstance(entry, str)])
        command = [sys.executable, "-P", "-u", "-c", _BOOTSTRAP, _child.__file__, path]
        self.process, self.environment = TiedProcess(command, environment), environment
        self.has_succeeded = False
        self.seconds_used, self.n_runs = 0.0, 0
        self._messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        threading.Thread(target=self._read, name="skbattery-worker", daemon=True).start()

    def _read(self) -> None:
        # Whatever a dying process leaves in the pipe, it only means that the process is gone.
        with self.process.stdout as pipe, contextlib.suppress(Exception):
            if any(line.endswith(_child.GREETING) for line in pipe):
                while True:
                    self._messages.put(pickle.load(pipe))
        self._messages.put(("died", None))

    def ask(self, request: Any, limit: Callable[[], float]) -> tuple[str, Any]:
        """The reply to a request, or "died", or "overdue" after ``limit()`` seconds."""
        with contextlib.suppress(OSError, ValueError):  # The reader reports a closed pipe.
            _child.send(self.process.stdin, request)
        start = time.monotonic()
        while True:
            # A process that the simulator forked can hold the pipe open after a crash.
            exited = self.process.popen.poll() is not None
            overdue = time.monotonic() - start > limit()
            try:
                reply = self._messages.get(timeout=_POLL)
            except queue.Empty:
                if not (exited or overdue):
                    continue
                reply = ("died" if exited else "overdue", None)
            self.seconds_used += time.monotonic() - start
            return reply


class Reserve:
    """Idle workers that one pool leaves to the next, which then need not import or build anew."""

    def __init__(self) -> None:
        self._workers: list[_Worker] = []
        self._lock = threading.Lock()

    def keep(self, workers: Iterable[_Worker]) -> None:
        with self._lock:
            self._workers += workers

    def take(self, environment: dict[str, str]) -> _Worker | None:
        with self._lock:
            worker = next((one for one in self._workers if one.environment == environment), None)
            if worker is not None:
                self._workers.remove(worker)
            return worker

    def close(self) -> None:
        with self._lock:
            workers, self._workers = self._workers, []
        _end(workers, workers)


active_reserve: ContextVar[Reserve | None] = ContextVar("reserve", default=None)


@contextlib.contextmanager
def shared_workers() -> Iterator[None]:
    """Let all runners within this block use the same workers, which end with the outermost."""
    if active_reserve.get() is not None:
        yield
        return
    with contextlib.closing(Reserve()) as reserve:
        token = active_reserve.set(reserve)
        try:
            yield
        finally:
            active_reserve.reset(token)


def _end(workers: Iterable[_Worker], idle: Collection[_Worker]) -> None:
    """Idle ones get a moment to run the simulator's clean-up code."""
    try:
        for worker in idle:
            worker.process.close_stdin()
        deadline = time.monotonic() + _EXIT_WAIT
        for worker in idle:
            worker.process.wait(deadline - time.monotonic())
    finally:
        for worker in workers:
            worker.process.kill()


class WorkerPool:
    """As many workers as there are threads in `evaluate` at once, started on demand.

    Parameters
    ----------
    payload : bytes
        The pickled initializer and simulator.
    shape : tuple of int or None
        The expected shape of its output.
    timeout : float or None
        Seconds per simulation.
    threads : int
        BLAS and OpenMP threads per worker, where the environment does not set them.
    override_threads : bool
        Whether `threads` also replaces what the environment sets.
    max_runs : int or None
        Simulations after which a worker is replaced.
    reserve : Reserve or None
        Where to look for workers first, and to leave the idle ones.
    """

    def __init__(
        self,
        payload: bytes,
        shape: Shape,
        timeout: float | None,
        threads: int = 1,
        override_threads: bool = False,
        max_runs: int | None = None,
        reserve: Reserve | None = None,
    ) -> None:
        self._max_runs, self._reserve = max_runs, reserve
        self._payload, self._shape, self._timeout = payload, shape, timeout
        limits = dict.fromkeys(_THREAD_VARIABLES, str(threads))
        self._environment = {**limits, **os.environ, **(limits if override_threads else {})}
        self._build_allowance = MAX_BUILD_ALLOWANCE
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._workers: set[_Worker] = set()
        self._idle: list[_Worker] = []
        self._said: set[str] = set()

    def evaluate(self, params: dict[str, float]) -> Outcome:
        """Run one simulation in a worker. May be called from several threads."""
        worker = self._idle_worker() or self._new_worker()
        status, reply = worker.ask(params, lambda: self._time_limit(worker))
        if status == "done":
            outcome, texts = reply
            if outcome[0] is not None and not worker.has_succeeded:
                worker.has_succeeded = True
                self._allow_for_build(3 * worker.seconds_used + 0.5)
            self._release(worker)
            with self._lock:
                new = [text for text in dict.fromkeys(texts) if text not in self._said]
                self._said.update(new)
            for text in new:
                with contextlib.suppress(UserWarning):  # As an error, it would lose the run.
                    warnings.warn(text, stacklevel=1)
            return outcome

        exit_code = self._discard(worker, status)
        if status == "interrupted":
            raise KeyboardInterrupt
        if status == "died":
            return failure("crash", f"worker died (exit code {exit_code})")
        if not worker.has_succeeded:
            # Were the allowance too short, every replacement would time out in its turn.
            self._allow_for_build(2 * self._build_allowance)
        return failure("timeout", f"timeout after {self._timeout:g} s")

    def close(self) -> None:
        """End all workers but those that the reserve takes."""
        with self._lock:
            self._closed.set()
            idle, self._idle = self._idle, []
            if self._reserve is not None:
                self._workers.difference_update(idle)
                self._reserve.keep(idle)
                idle = []
            workers = list(self._workers)
        _end(workers, idle)

    def _release(self, worker: _Worker) -> None:
        worker.n_runs += 1
        if self._max_runs is None or worker.n_runs < self._max_runs:
            with self._lock:
                self._idle.append(worker)
            return
        worker.process.close_stdin()
        with contextlib.suppress(PoolClosed):  # Its last result stands all the same.
            self._discard(worker, "died")

    def _time_limit(self, worker: _Worker) -> float:
        if self._timeout is None:
            return float("inf")
        # Simulators import and build on their first call, which cannot be timed apart.
        return self._timeout + (0.0 if worker.has_succeeded else self._build_allowance)

    def _allow_for_build(self, seconds: float) -> None:
        self._build_allowance = min(seconds, MAX_BUILD_ALLOWANCE)

    def _idle_worker(self) -> _Worker | None:
        while True:
            with self._lock:
                if not self._idle:
                    return None
                worker = self._idle.pop()
            if worker.process.popen.poll() is None:
                return worker
            self._discard(worker, "died")  # Between simulations, so none is to blame.

    def _new_worker(self) -> _Worker:
        for _ in range(2):  # One death at start-up may be the machine's doing.
            with self._lock:
                if self._closed.is_set():
                    raise PoolClosed("The workers were shut down.")
                kept = self._reserve and self._reserve.take(self._environment)
                worker = kept or _Worker(self._environment)
                self._workers.add(worker)
            status, details = worker.ask((self._payload, self._shape), lambda: LOAD_LIMIT)
            if status == "ready":
                worker.seconds_used, worker.has_succeeded = 0.0, False
                return worker
            exit_code = self._discard(worker, status)
            if status != "died":
                break
        if status == "died":
            details = f"The process ended with exit code {exit_code}."
        elif status == "overdue":
            details = f"It was still loading after {LOAD_LIMIT:g} s."
        raise RuntimeError(
            "A worker process could not load the simulator, or run joblib's initializer. Make "
            "sure that their modules can be imported wherever workers run, and that importing them "
            "starts no fit; or use n_jobs=1 and timeout=None to simulate in this process."
            f"\n\n{details}"
        )

    def _discard(self, worker: _Worker, status: str) -> int:
        if status == "died":
            worker.process.wait(_EXIT_WAIT)  # Its pipe closes before its exit code is there.
        exit_code = worker.process.kill()
        with self._lock:
            self._workers.discard(worker)
        # A job scheduler signals all processes of a job. If that is what happened, this one is
        # about to end too, and must not first put the blame on the parameters.
        if self._closed.wait(_EXIT_WAIT if exit_code == -signal.SIGTERM else 0):
            raise PoolClosed("The workers were shut down.")
        return exit_code
