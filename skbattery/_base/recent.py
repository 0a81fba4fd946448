"""Each fit's last few predictions, kept apart from it so that predicting leaves it unchanged."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._prediction.simulator_state import State, identifies, is_unchanged, steady_state
from .._statistics.posterior import Posterior
from .moments import Spread

_N_KEPT = 4


class _Answer(NamedTuple):
    simulator: Any  # None where its state identifies it.
    state: State
    X: np.ndarray
    spread: Spread


_ANSWERS: WeakKeyDictionary[Posterior, list[_Answer]] = WeakKeyDictionary()


def recall(posterior: Posterior, simulator: Any, X: np.ndarray) -> Spread | None:
    for one in _ANSWERS.get(posterior, ()):
        is_asked = (one.simulator is None or one.simulator is simulator) and np.array_equal(
            one.X, X
        )
        if is_asked and is_unchanged(one.state, simulator):
            return one.spread
    return None


def remember(
    posterior: Posterior, simulator: Any, before: State, X: np.ndarray, spread: Spread
) -> None:
    """``before`` is the simulator's state before its runs. Failed runs are tried again."""
    if not spread.lost:
        state = steady_state(before, simulator)
        answer = _Answer(None if identifies(state) else simulator, state, X.copy(), spread)
        _ANSWERS[posterior] = [answer, *_ANSWERS.get(posterior, ())][:_N_KEPT]
