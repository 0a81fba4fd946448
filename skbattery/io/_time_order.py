"""Making time stamps rise strictly."""

import numpy as np

from ._current_sign import find_steps
from ._table import name_rows

_SWITCH_TIME = 1e-3


def is_ordered(time: np.ndarray) -> bool:
    """Whether the valid stamps run one way."""
    steps = np.diff(time[np.isfinite(time)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def order_rows(time: np.ndarray, rows: np.ndarray, backward: str) -> tuple[np.ndarray, np.ndarray]:
    """The indices that put the rows in order, and their times, which never fall."""
    order = np.arange(len(time))
    falls = np.diff(time) < 0
    if not falls.any():
        return order, time
    if backward == "restart":
        return order, time + np.r_[0.0, np.cumsum(np.where(falls, time[:-1], 0.0))]
    if is_ordered(time):  # newest first
        return order[::-1], time[::-1]
    if backward == "sort":
        order = np.argsort(time, kind="stable")
        return order, time[order]
    first = np.argmax(falls)
    raise ValueError(
        f"Time runs backward in {name_rows(rows[1:][falls])}, first from {time[first]:.10g} s to "
        f"{time[first + 1]:.10g} s. Pass backward='restart' if the clock starts again at each "
        "step, or backward='sort' if the rows are out of order."
    )


def separate_repeats(
    time: np.ndarray, current: np.ndarray, rows: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the rows to keep, and their strictly rising times."""
    repeats = np.diff(time) == 0
    if not repeats.any():
        return np.arange(len(time)), time
    first = np.flatnonzero(np.r_[True, ~repeats])
    last = np.flatnonzero(np.r_[~repeats, True])
    # Dropping one side of a switch would smear it over a whole sampling interval.
    switches = find_steps(np.column_stack([current[first], current[last]]).ravel())[::2]
    room = np.diff(time[last], append=np.inf) / 2
    time = time.copy()
    time[last[switches]] += np.minimum(_SWITCH_TIME, room[switches])
    keep = np.union1d(first[switches], last)
    notes.append(
        f"Time stamps repeat in {name_rows(rows[1:][repeats])}. The last row of each was kept. "
        "Where the current switches, the first was kept too, with the last up to 1 ms after it. "
        f"{len(keep)} of {len(time)} rows remain."
    )
    return keep, time[keep]
