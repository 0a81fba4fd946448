"""Making the interpolated current carry the charge that really flowed."""

import numpy as np

from .._tables.table import name_rows
from .counters import IDLE, excess_charge, resolution
from .current_sign import find_steps
from .time_order import SWITCH_TIME

# A misplaced charge matters from this share of the range that the test covers,
_LEAST_SHARE = 0.005
# and from this many seconds of the largest current, which is 0.14 % of a cell's capacity at 1C.
_LEAST_SECONDS = 5.0
# Shares of an interval that differ by less than this are the same; and by this, for its ends.
_NEAR, _AT_A_ROW = 0.02, 0.001
# Within an interval, a current may overshoot both of its readings by this share.
_OVERSHOOT = 0.2
# An interval of this many seconds, and this many times the usual one under load, is a gap.
_LEAST_GAP, _GAP_MULTIPLE = 3600.0, 30


def place_switches(
    time: np.ndarray,
    current: np.ndarray,
    counted: np.ndarray | None,
    starts: np.ndarray,
    rows: np.ndarray,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows that put each switch where the file proves it was; None if none are needed.

    ``counted`` is the file's charge, and ``starts`` has the step clock's time of the switch in
    each interval, or NaN. Returns the index of the row that each new row repeats, and its time.
    """
    if counted is None:
        _report_gaps(time, current, starts, rows, notes)
    if len(time) < 2 or (counted is None and np.isnan(starts).all()):
        return None
    hours = np.diff(time) / 3600
    interpolated = (current[:-1] + current[1:]) / 2 * hours
    charge = np.cumsum(np.r_[0.0, interpolated]) if counted is None else counted
    matters = max(_LEAST_SHARE * np.ptp(charge), _LEAST_SECONDS / 3600 * np.abs(current).max())

    at = np.flatnonzero(find_steps(current) & (hours * 3600 > 10 * SWITCH_TIME))
    swing = (current[at] - current[at + 1]) * hours[at]
    # The share of each interval that the earlier current still flows for.
    share = (starts[at] - time[at]) / (3600 * hours[at])
    if counted is not None:
        removed, tick = np.diff(charge), resolution(charge)
        _report_unlogged(current, hours, removed, max(matters, 2 * tick), rows, notes)
        by_counter = 0.5 + (removed[at] - interpolated[at]) / swing
        is_readable = (np.abs(by_counter - 0.5) < 0.5 + _OVERSHOOT) & (np.abs(swing) > 4 * tick)
        # The step clock is the finer witness, unless the counter contradicts it.
        share = np.where(is_readable & ~(np.abs(share - by_counter) < _NEAR), by_counter, share)
    is_off = np.abs(share - 0.5) > _NEAR
    at, share, swing = at[is_off], share[is_off].clip(0, 1), swing[is_off]
    errors = (0.5 - share) * swing
    worst = np.abs(np.cumsum(errors)).max(initial=0)
    if worst <= matters:
        return None
    # The smallest errors stay, as long as they cannot add up to one that matters.
    by_size = np.argsort(np.abs(errors))
    chosen = np.sort(by_size[np.cumsum(np.abs(errors[by_size])) > matters / 10])
    sources, new_time = _insert(time, at[chosen], share[chosen])
    notes.append(
        f"The current switches between distant rows, before {name_rows(rows[at[chosen] + 1])}. "
        f"Interpolating it would misplace {worst:.3g} A.h, so {len(new_time) - len(time)} row(s) "
        "were inserted where the file shows the switches to be. Their voltage is copied from the "
        "nearest row of the same step; the result's 'inserted' marks them, to leave out of a fit."
    )
    return sources, new_time


def _report_gaps(
    time: np.ndarray, current: np.ndarray, starts: np.ndarray, rows: np.ndarray, notes: list[str]
) -> None:
    """Warn of hours without a row, across which a current would be interpolated."""
    intervals = np.diff(time)
    at = np.flatnonzero((intervals > _LEAST_GAP) & np.isnan(starts))
    if not len(at):
        return
    is_loaded = np.abs(current) > IDLE * np.abs(current).max()
    usual = np.median(intervals[is_loaded[:-1] | is_loaded[1:]]) if is_loaded.any() else np.inf
    at = at[(is_loaded[at] | is_loaded[at + 1]) & (intervals[at] > _GAP_MULTIPLE * usual)]
    if len(at):
        notes.append(
            f"Nothing was logged for {intervals[at].sum() / 3600:.3g} h before "
            f"{name_rows(rows[at + 1])}, and the test may have been stopped. A simulation would "
            "let the current flow all that time: select a part without such a gap."
        )


def _report_unlogged(
    current: np.ndarray,
    hours: np.ndarray,
    removed: np.ndarray,
    least: float,
    rows: np.ndarray,
    notes: list[str],
) -> None:
    """Warn of counted charge that no timing of the logged currents explains."""
    excess = excess_charge(removed, current[:-1] * hours, current[1:] * hours)
    at = np.flatnonzero(np.abs(excess) > least / 10)
    at = at[np.abs(excess[at]) > _OVERSHOOT * np.abs(removed[at] - excess[at])]
    # A counter that lags catches up, so only what adds up counts.
    total = np.cumsum(excess[at])
    worst = total[np.argmax(np.abs(total))] if len(at) else 0.0
    if abs(worst) > least and np.abs(np.cumsum(excess)).max() > least:
        at = at[np.abs(excess[at]) >= np.abs(excess[at]).max() / 10]
        notes.append(
            f"The file's counter shows {abs(worst):.3g} A.h {'more' if worst > 0 else 'less'} "
            f"discharge than the logged current can have carried, before "
            f"{name_rows(rows[at + 1])}. The log omits a load or a pause there, unless the "
            "counter is wrong, so a simulation of this current would lose the state of charge. "
            "A simulator's replay puts in loads that fall in gaps between rests, and says so. "
            "Otherwise select a part between these rows; its 'charge' tells where it starts."
        )


def _insert(time: np.ndarray, at: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the rows on both sides of each switch, 1 ms apart, unless one is there already."""
    start, end = time[at], time[at + 1]
    near = np.maximum(2 * SWITCH_TIME / (end - start), _AT_A_ROW)
    needs_old, needs_new = share > near, share < 1 - near
    switch = np.where(needs_new, start + share * needs_old * (end - start), end - SWITCH_TIME)
    sources = np.r_[np.arange(len(time)), at[needs_old], at[needs_new] + 1]
    new_time = np.r_[time, switch[needs_old], switch[needs_new] + SWITCH_TIME]
    order = np.argsort(new_time, kind="stable")
    return sources[order], new_time[order]
