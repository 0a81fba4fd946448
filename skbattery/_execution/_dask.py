"""Simulations on the Dask cluster behind joblib's "dask" back end.

The back end's client is used directly. Through ``joblib.Parallel``, the simulator would be
scattered anew for each batch and lost with the worker that holds it, and a cluster that has one
thread so far would be passed over for the calling process.
"""

import asyncio
import contextlib
import queue
import time
import uuid
from collections.abc import Callable
from typing import Any

from distributed import KilledWorker, SchedulerPlugin, WorkerPlugin, get_worker

from ._child import Outcome, Shape, failure
from ._pool import PoolClosed, WorkerPool

# Dask itself moves a task several times before it gives up on it once.
_MAX_SUBMISSIONS = 5


class _PoolPlugin(WorkerPlugin):
    """Brings the simulator to each Dask worker once, also to those that join later."""

    def __init__(self, payload: bytes, shape: Shape, timeout: float | None) -> None:
        self.arguments = payload, shape, timeout

    def setup(self, worker: Any) -> None:
        self.pool = WorkerPool(*self.arguments)

    async def teardown(self, worker: Any) -> None:
        await asyncio.to_thread(self.pool.close)


class _ClientWatch(SchedulerPlugin):
    """Removes the pools of a fit whose process was killed."""

    def __init__(self, name: str, client_id: str) -> None:
        self.name, self.client_id = name, client_id

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client_id:
            scheduler.loop.add_callback(self._remove, scheduler)

    async def _remove(self, scheduler: Any) -> None:
        scheduler.remove_plugin(self.name)
        if self.name in scheduler.worker_plugins:
            await scheduler.unregister_worker_plugin(None, self.name)


class _Task:
    """Opaque to Dask, which would search plain arguments for the names of other tasks."""

    def __init__(self, name: str, params: dict[str, float]) -> None:
        self.name, self.params = name, params

    def __call__(self) -> Outcome | None:
        """The outcome, or None if this Dask worker is shutting down."""
        plugin = get_worker().plugins.get(self.name)
        try:
            if plugin is not None:
                return plugin.pool.evaluate(self.params)
        except PoolClosed:
            pass
        except KeyboardInterrupt:  # It would end the Dask worker.
            return failure("error", "KeyboardInterrupt")
        time.sleep(1)  # Lets the worker leave, so that the next attempt goes to another.
        return None


class DaskExecutor:
    """Each Dask thread hands its simulations to a child process, which keeps faults local."""

    def __init__(self, backend: Any, payload: bytes, shape: Shape, timeout: float | None) -> None:
        self._client = backend.client
        self._options = {**backend.submit_kwargs, "pure": False}
        self._name = f"skbattery-{uuid.uuid4().hex}"
        backend.effective_n_jobs(-1)  # Waits for a first worker, as long as joblib was told to.
        plugin = _PoolPlugin(payload, shape, timeout)
        try:
            self._client.register_plugin(_ClientWatch(self._name, self._client.id), name=self._name)
            try:
                self._client.register_plugin(plugin, name=self._name)
            except OSError:  # A worker was lost just now.
                self._client.register_plugin(plugin, name=self._name)
        except BaseException:
            self.close()
            raise

    def map(self, batch: list[dict[str, float]], deliver: Callable[[int, Outcome], None]) -> None:
        finished: queue.SimpleQueue = queue.SimpleQueue()
        pending: dict[Any, int] = {}
        submissions = [0] * len(batch)

        def submit(position: int) -> None:
            submissions[position] += 1
            task, key = _Task(self._name, batch[position]), f"simulate-{uuid.uuid4().hex}"
            future = self._client.submit(task, key=key, **self._options)
            pending[future] = position
            future.add_done_callback(finished.put)

        try:
            for position in range(len(batch)):
                submit(position)
            while pending:
                try:
                    future = finished.get(timeout=0.5)
                except queue.Empty:
                    if self._client.status == "closed":
                        raise RuntimeError("The Dask client was closed during the fit.") from None
                    continue
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = None
                position = pending.pop(future)
                future.release()
                if outcome is not None:
                    deliver(position, outcome)
                elif submissions[position] < _MAX_SUBMISSIONS:
                    submit(position)
                else:
                    deliver(position, failure("crash", "every Dask worker that ran it was lost"))
        finally:
            if pending and self._client.status == "running":
                self._client.cancel(list(pending))

    def close(self) -> None:
        # With the connection gone, the scheduler cleans up; and a worker lost at this moment
        # must not cost the finished fit.
        with contextlib.suppress(Exception):
            self._client.unregister_worker_plugin(self._name)
        with contextlib.suppress(Exception):
            self._client.unregister_scheduler_plugin(self._name)
