"""The one propose, simulate, update loop."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from .._core import tuning
from .._core.search import Outputs, Search, Steps
from .._execution import Checkpoint, Run, Runner
from .._fingerprint import fingerprint
from .._statistics.condensing import Condensed
from .._statistics.latent import LatentSpace
from .._statistics.prior import JointPrior, latent_map
from .._statistics.tensors import to_numpy
from ..exceptions import SimulationError

# Failures in a row from the start after which a fit gives up.
_PATIENCE = 200
# Earlier runs span a prior if they reach this far to both sides in each latent variable, which
# leaves a tenth of the mass beyond them. If they do not, a further design explores it.
_SPANNED = 1.28
# These come from a mistake in the simulator, not from a hard region of the prior.
_MISTAKES = re.compile(
    "^(Attribute|Import|Index|Key|ModuleNotFound|Name|Type|UnboundLocal)Error"
    "|read-only|could not (be )?broadcast"
)


@dataclass(frozen=True)
class Task:
    """What an estimator wants simulated, and how it chooses the points.

    Attributes
    ----------
    function : callable or None
        Maps a dict of parameters to an array of ``shape``. None leaves that to ask and tell.
    data : tuple of ndarray
        Runs are reused only while these and the parameters' names are unchanged.
    make_search : callable
        Builds the search from the latent space and a generator. It may be called again.
    context : any
        The estimator's own notes, for when it adopts the result.
    observed : ndarray or None
        What the outputs should equal.
    sign : float
        Without ``observed``, the best run is the one with the least output times this.
    simulates : bool
        False if the search only learns from runs that it is given.
    condensed : Condensed or None
        Has the rows of each output that the search is sent, if it does not need them all.
    at_rows : callable or None
        ``function`` for those rows alone. Runs then hold no others.
    simulator_state : dict
        The simulator's digests before any run.
    """

    function: Callable[[dict[str, float]], Any] | None
    shape: tuple[int, ...] | None
    prior: JointPrior
    data: tuple[np.ndarray, ...]
    make_search: Callable[[LatentSpace, np.random.Generator], Search]
    context: Any = None
    observed: np.ndarray | None = None
    sign: float = 1.0
    simulates: bool = True
    condensed: Condensed | None = None
    at_rows: Callable[[dict[str, float]], Any] | None = None
    simulator_state: dict[str, str] = field(default_factory=dict)

    @property
    def rows(self) -> np.ndarray | None:
        return None if self.condensed is None else self.condensed.rows

    def as_read(self) -> Task:
        """The task of simulating just the rows that are read."""
        if self.at_rows is None:
            return self
        assert self.observed is not None
        observed = self.observed[self.rows]
        read = replace(self, function=self.at_rows, shape=observed.shape, observed=observed)
        return replace(read, condensed=None, at_rows=None)

    def can_use(self, run: Run) -> bool:
        """Whether the run holds the rows that are read."""
        if run.rows is None or self.rows is None:
            return run.rows is None or len(run.rows) == len(self.data[0])
        return self.at_rows is not None and np.array_equal(run.rows, self.rows)

    def outputs_of(self, runs: Sequence[Run]) -> Outputs:
        """As the search takes them."""
        return [
            run.output
            if self.rows is None or run.rows is not None or run.output is None
            else run.output[self.rows]
            for run in runs
        ]

    def misfit(self, run: Run) -> float:
        assert run.output is not None
        if self.observed is None:
            return self.sign * float(np.sum(run.output))
        observed = self.observed if run.rows is None else self.observed[run.rows]
        return float(np.mean((run.output - observed) ** 2))

    def fingerprints(self) -> dict[str, str]:
        own = {"data": fingerprint(self.data)} if self.data else {}
        return own | {"parameters": fingerprint([self.prior.names, dict(self.prior.fixed)])}

    def differences(self, fingerprints: Mapping[str, str]) -> str:
        """The fingerprints that differ from those given, in words."""
        own = self.fingerprints()
        return " and ".join(name for name in own if own[name] != fingerprints.get(name))


def as_records(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Runs as plain data, for pickles."""
    return [{one.name: getattr(run, one.name) for one in fields(Run)} for run in runs]


def as_runs(records: Sequence[Mapping[str, Any]]) -> list[Run]:
    return [Run(**record) for record in records]


def within_prior(runs: Sequence[Run], prior: JointPrior) -> list[Run]:
    """Earlier runs may come from another prior."""
    inside = np.isfinite(prior.logpdf(_rows(runs, prior))) if runs else []
    return list(compress(runs, inside))


def _rows(runs: Sequence[Run], prior: JointPrior) -> np.ndarray:
    return np.array([run.params for run in runs]).reshape(-1, len(prior.names))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


# BLAS has one limit per process. Fits in several threads take turns, or one would leave it set.
_TURN = threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """The method's matrices are small: more threads only wait for each other, and change sums.

    This also lifts a caller's inference mode, under which no kernel could be tuned.
    """
    torch.get_num_threads()  # torch sizes its pool on first use, which must not be under the limit.
    with _TURN, _thread_pools().limit(limits=1), torch.inference_mode(False):
        yield


class Loop:
    """A search with its runs. ``pending`` holds the parameters it waits for, by index.

    ``n_spent`` further simulations, such as repeats of earlier runs, count towards the budget.
    The parameters of the runs in ``guide`` are simulated first.
    """

    def __init__(
        self,
        task: Task,
        max_evals: int,
        device: torch.device,
        seed: int,
        earlier: Sequence[Run] = (),
        n_spent: int = 0,
        guide: Sequence[Run] = (),
    ) -> None:
        self.task, self.seed, self.earlier, self.n_spent = task, seed, list(earlier), n_spent
        self.runs = list(earlier)
        self.pending: dict[int, np.ndarray] = {}
        self.received: dict[int, Run] = {}
        self._max_evals, self._device = max_evals, device
        # With the earlier search's own stream, this one would pay for the same design again.
        rng = np.random.default_rng([seed, len(earlier)] if earlier else seed)
        with one_thread():
            self.search = task.make_search(LatentSpace(task.prior, device), rng)
        inside = within_prior(earlier, task.prior)
        usable = [run for run in inside if run.is_conclusive and task.can_use(run)]
        z = self.search.space.tensor(self.search.space.map.to_latent(_rows(usable, task.prior)))
        first = self.search.space.map.to_latent(_rows(within_prior(guide, task.prior), task.prior))
        self._steps = self._search_from(z, task.outputs_of(usable), self.search.space.tensor(first))
        self._propose(None)

    def _search_from(self, z: torch.Tensor, outputs: Outputs, first: torch.Tensor) -> Steps:
        """A search takes earlier runs for its first design, so they must span the prior."""
        search = self.search
        if len(first := first[: search.remaining // 4]):
            z, outputs = torch.cat([z, first]), outputs + (yield first)
        is_spanned = bool(((z < -_SPANNED).any(0) & (z > _SPANNED).any(0)).all())
        if self.task.simulates and len(z) and not is_spanned:
            size = search.whole_batches(tuning.FIRST_DESIGN_PER_DIM * search.space.dim)
            size = min(size, search.remaining // 4)
            more, theirs = yield from search.explore(size, sum(o is not None for o in outputs))
            z, outputs = torch.cat([z, more]), outputs + theirs
        yield from search.steps(z, outputs)

    @property
    def own_runs(self) -> dict[int, Run]:
        """The runs that this search asked for."""
        return {run.index: run for run in self.runs[len(self.earlier) :]} | self.received

    @property
    def n_evals(self) -> int:
        """All simulations of the finished batches."""
        return self.n_spent + len(self.runs) + self.search.n_own_runs

    def record(self, run: Run) -> None:
        del self.pending[run.index]
        if run.rows is not None:  # One copy for all runs keeps a pickle small.
            run = replace(run, rows=self.task.rows)
        self.received[run.index] = run

    def advance(self) -> None:
        """Hand a complete batch to the search, and take its next one."""
        batch = [self.received[index] for index in sorted(self.received)]
        self.runs += batch
        self.received = {}
        self._give_up_if_all_fail()
        self._propose(self.task.outputs_of(batch))

    def _propose(self, outputs: Any) -> None:
        self.search.remaining = max(self._max_evals - self.n_evals, 0)
        try:
            with one_thread():
                z = self._steps.send(outputs)
        except StopIteration:
            return
        assert 0 < len(z) <= self.search.remaining, "A search must keep to the budget."
        rows = self.search.space.map.to_physical(to_numpy(z))
        self.pending = dict(enumerate(rows, start=len(self.runs)))

    def _give_up_if_all_fail(self) -> None:
        if any(run.output is not None for run in self.runs):
            return
        mistaken = len(self.runs) >= 8 and all(
            run.kind == "shape" or _MISTAKES.search(str(run.reason)) for run in self.runs
        )
        if mistaken or len(self.runs) >= min(_PATIENCE, self._max_evals):
            raise all_failed(self.runs, self.task.prior)

    def replayed(self, stored: Mapping[int, Run]) -> Loop:
        """Catch up with an interrupted search, by answering its proposals from ``stored``.

        Other hardware or another release may propose other points. A new search then starts
        from all the stored runs, and that one is returned.
        """
        own = self.own_runs
        unused = {index: run for index, run in stored.items() if index not in own}
        while self.pending:
            for index, params in list(self.pending.items()):
                if index in unused and self._answers(unused[index], params):
                    self.record(unused.pop(index))
            if self.pending:
                break
            self.advance()
        if not unused:
            return self
        runs = [*self.earlier, *(stored[index] for index in sorted(stored))]
        return Loop(self.task, self._max_evals, self._device, self.seed, runs, self.n_spent)

    def _answers(self, run: Run, params: np.ndarray) -> bool:
        has_rows = run.rows is None if self.search.needs_all_rows else self.task.can_use(run)
        return has_rows and np.array_equal(run.params, params)

    def complete(
        self, runner_for: Callable[[Task], Runner], checkpoint: Checkpoint | None, verbose: Any
    ) -> None:
        """Simulate until the search is content or out of budget."""
        # Left to itself, the bar appears in a terminal or notebook once a fit proves long.
        options = {"disable": None, "delay": 3.0} if verbose == "auto" else {"disable": not verbose}
        done = self.n_evals + len(self.received)
        with _Bar(total=self._max_evals, initial=done, unit="sim", leave=False, **options) as bar:
            self.search.on_own_runs = bar.update

            def keep(rows: np.ndarray | None, run: Run) -> None:
                run = run if run.output is None else replace(run, rows=rows)
                if checkpoint is not None:
                    checkpoint.append(run)
                self.record(run)
                bar.update()

            def simulate(
                task: Task, rows: np.ndarray | None, is_wanted: Callable[[], bool]
            ) -> None:
                with runner_for(task) as runner:
                    while self.pending and is_wanted():
                        points = np.array(list(self.pending.values()))
                        runner.run(points, list(self.pending), partial(keep, rows))
                        self.advance()
                        bar.set_postfix(self.search.status, refresh=verbose is True)

            if self.task.at_rows is not None:
                simulate(
                    self.task.as_read(), self.task.rows, lambda: not self.search.needs_all_rows
                )
            simulate(self.task, None, lambda: True)


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's watcher thread would outlive the fit.
    _lock = threading.RLock()  # Making tqdm's own would fix multiprocessing's start method.


def all_failed(runs: Sequence[Run], prior: JointPrior) -> SimulationError:
    first = next((run for run in runs if run.traceback), runs[0])
    params = latent_map(prior).as_dict(first.params)
    return SimulationError(
        f"All {len(runs)} simulations failed. The first, at {params}: "
        f"{first.reason}\n{first.traceback or ''}".rstrip()
    )
