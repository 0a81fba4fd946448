"""Whether stored runs belong to a simulator, judged by repeating some of them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._execution import Run, Runner
from .._numerics import EARLIER, solved_with
from .loop import Task

# All differences are root mean squares, taken for each output on its own.
# Outputs are the same within this share of their size, which is ten times a solver's tolerance.
_SOLVER_SCATTER = 1e-5
# They are close, as after a solver's upgrade, within this share of the best run's residual.
_CLOSE = 0.05
# Neither may exceed this share of how much the output varies between runs.
_OF_VARIATION = 0.01
# Even an output that is zero, or that no parameter moves, may differ by this share.
_ROUNDING = 1e-9
# Repeats that must agree before a simulator counts as deterministic.
_N_AGREEING = 3
# A random simulator's stored run may be as far from the mean of its repeats as they are, plus
# this many deviations of that distance. It is judged from the fewest repeats on, up to the most.
_N_DEVIATIONS = 6.0
_FEWEST_REPEATS, _MOST_REPEATS = 5, 16
# The first runs fill the prior, and so many of them show how much the output varies.
_N_FOR_VARIATION = 9
# So many of the best runs, and of the first, guide a search whose simulator solves otherwise.
_N_BEST, _N_FIRST = 24, 8


class OtherSimulatorError(ValueError):
    """The simulator does not give the stored outputs."""


class _OtherNumericsError(Exception):
    """The simulator is the same, but its outputs have moved by this much, which matters."""


@dataclass(frozen=True)
class Reuse:
    """The stored runs that hold, and the simulations that the fit has spent besides them.

    Unless ``is_exact``, the runs may train an emulator, but a result needs a fresh check. The
    outputs of those in ``guide`` do not hold, but their parameters show where to look.
    """

    runs: Sequence[Run] = ()
    n_spent: int = 0
    is_exact: bool = True
    guide: Sequence[Run] = ()


def confirm(
    stored: Reuse, task: Task, runner_for: Callable[[Task], Runner], source: str, remedy: str
) -> Reuse:
    """Repeat the best run and one other; raise :class:`OtherSimulatorError` if they differ.

    The other is a failed one if there is any. Should it succeed now, as after the simulator was
    mended, all failures are forgotten.
    """
    succeeded = [run for run in stored.runs if run.kind is None]
    if not all(map(task.can_use, succeeded)):
        warnings.warn(
            f"{source} kept its runs at the rows that its ModelError needed, and this fit needs "
            "others. So they only guide a new search.",
            stacklevel=2,
        )
        return Reuse((), 0, False, _guide(succeeded, task))
    with runner_for(task.as_read()) as runner:
        return _repeated(stored, task, runner, source, remedy)


def _guide(succeeded: Sequence[Run], task: Task) -> list[Run]:
    best = sorted(succeeded, key=task.misfit)[:_N_BEST]
    return list(dict.fromkeys([*best, *succeeded[:_N_FIRST]]))


def _repeated(stored: Reuse, task: Task, runner: Runner, source: str, remedy: str) -> Reuse:
    succeeded = whole = [run for run in stored.runs if run.kind is None]
    if task.at_rows is not None:
        outputs, task = task.outputs_of(whole), task.as_read()
        succeeded = [Run(run.index, run.params, o) for run, o in zip(whole, outputs, strict=True)]
    failed = [run for run in stored.runs if run.kind is not None and run.is_conclusive]
    if not task.simulates or not (succeeded or failed):
        return stored
    repeater = _Repeater(task, runner, succeeded)
    chosen = [min(succeeded, key=task.misfit)] if succeeded else []
    chosen += (failed[::-1] + [run for run in succeeded if run is not chosen[0]])[:1]
    kept, is_exact = list(stored.runs), stored.is_exact
    for run, again in zip(chosen, repeater.repeat(chosen), strict=True):
        if run.kind is not None:
            if again.kind is None:
                kept, is_exact = whole, False
            continue
        try:
            is_exact &= repeater.is_exact(run, again, chosen[0])
        except _OtherNumericsError as error:
            warnings.warn(
                f"{source} was solved with other numerics, which move a run by {error} (RMS). That "
                "is too much to reuse its runs, so they only guide a new search.",
                stacklevel=2,
            )
            return Reuse((), repeater.n_repeats, False, _guide(succeeded, task))
        except OtherSimulatorError as error:
            raise OtherSimulatorError(
                f"{source} was made with a different simulator: {error}. {remedy}"
            ) from None
    if repeater.gap:
        warnings.warn(
            f"{source} differs from the simulator by {repeater.gap:.2g} (RMS), as after an upgrade "
            "of a solver. That is far below the misfit, so its runs are used.",
            stacklevel=2,
        )
    n_forgotten = len(stored.runs) - len(kept)
    return Reuse(kept, stored.n_spent + repeater.n_repeats + n_forgotten, is_exact)


class _Repeater:
    def __init__(self, task: Task, runner: Runner, succeeded: Sequence[Run]) -> None:
        self._task, self._runner, self._succeeded = task, runner, succeeded
        self.n_repeats, self._is_random = 0, False
        # The largest change of a run that is used all the same.
        self.gap = 0.0

    def repeat(self, runs: Sequence[Run]) -> list[Run]:
        self.n_repeats += len(runs)
        return self._runner.run(np.array([run.params for run in runs]), range(len(runs)))

    def is_exact(self, run: Run, again: Run, best: Run) -> bool:
        """True within the simulator's own scatter, False if merely close, or else an error."""
        same, close = self._tolerances(run, best)
        if self._is_random or _within(again, run, same):
            return True
        repeats = [again, *self.repeat([run] * (_N_AGREEING - 1))]
        valid = [one for one in repeats if _comparable(one, run)]
        if not valid:
            reason = again.reason or "its output has another shape"
            raise OtherSimulatorError(f"a stored run cannot be repeated ({reason})")
        is_deterministic = all(_within(one, valid[0], same) for one in valid)
        if not is_deterministic and _within(valid[0], run, close):
            return True
        if is_deterministic:
            if _within(valid[0], run, same):
                return True
            gap = float(_distance(valid[0].output, run.output).max())
            if not _within(valid[0], run, close):
                self._require_same_equations(run, valid[0], best, gap)
            self.gap = max(self.gap, gap)
            return False
        self._require_like_draws()
        self._is_random = True
        return True

    def _require_same_equations(self, run: Run, again: Run, best: Run, gap: float) -> None:
        """Judge a change by what the numerics of earlier releases give."""
        same, close = self._tolerances(run, best)
        observed, earlier = self._task.observed, []
        harmless = same if observed is None else _CLOSE * _distance(best.output, observed)
        for chosen in EARLIER:
            with self._runner.through(partial(solved_with, chosen)) as runner:
                earlier += runner.run(run.params[None], [0])
            self.n_repeats += 1
        # Only a simulator that has such numerics can have changed in them.
        if any(_comparable(one, run) and not _within(one, again, same) for one in earlier):
            if _within(again, run, harmless):
                return
            if any(_within(one, run, np.maximum(close, harmless)) for one in earlier):
                raise _OtherNumericsError(f"{gap:.2g}")
        raise OtherSimulatorError(f"repeating a run changes its output by {gap:.3g} (RMS)")

    def _tolerances(self, run: Run, best: Run) -> tuple[np.ndarray, np.ndarray]:
        size = _distance(run.output, 0.0)
        others = [one for one in self._succeeded[:_N_FOR_VARIATION] if _comparable(one, best)]
        gaps = [_distance(one.output, best.output) for one in others if one is not best]
        variation = np.median(gaps, axis=0) if gaps else size
        rounding = _ROUNDING * np.max([size, *gaps], axis=0)
        limit = _OF_VARIATION * variation + rounding
        same = np.clip(_SOLVER_SCATTER * size, rounding, limit)
        if self._task.observed is None:
            return same, same
        return same, np.clip(_CLOSE * _distance(best.output, self._task.observed), same, limit)

    def _require_like_draws(self) -> None:
        """Judged on the first run, because the best one owes its place to luck."""
        run = self._succeeded[0]
        same = self._tolerances(run, run)[0]
        draws: list[Any] = []
        for size in [_FEWEST_REPEATS] + [1] * (_MOST_REPEATS - _FEWEST_REPEATS):
            draws += [one.output for one in self.repeat([run] * size) if _comparable(one, run)]
            if len(draws) < _FEWEST_REPEATS:
                continue
            total, n = np.sum(draws, axis=0), len(draws)
            own = np.array([_distance(draw, (total - draw) / (n - 1)) for draw in draws])
            reach = own.mean(0) + _N_DEVIATIONS * own.std(0, ddof=1) + same
            if (_distance(run.output, total / n) <= reach).all():
                warnings.warn(
                    "The simulator is random, so a change to it would go unnoticed if it moves "
                    f"the output by less than about {reach.max():.2g}. The stored runs are used.",
                    stacklevel=2,
                )
                return
        raise OtherSimulatorError("a stored run lies outside the scatter of its repeats")


def _comparable(run: Run, other: Run) -> bool:
    own, theirs = run.output, other.output
    return own is not None and theirs is not None and own.shape == theirs.shape


def _within(run: Run, other: Run, tolerance: np.ndarray) -> bool:
    return _comparable(run, other) and bool(
        (_distance(run.output, other.output) <= tolerance).all()
    )


def _distance(output: Any, other: Any) -> np.ndarray:
    """The root mean square over the rows, of shape (n_outputs,)."""
    difference = np.atleast_1d(np.subtract(output, other))
    return np.sqrt(np.mean(difference.reshape(len(difference), -1) ** 2, axis=0))
