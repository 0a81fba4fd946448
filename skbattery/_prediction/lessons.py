"""What the errors on left-out tests decide for a new one: its correction, and its band.

A test *between* two fitted rates is an easier case than any left-out one, which lacks a neighbour.
Any other new test is a harder case. The constants come from the splits that
``benchmarks/splits.py`` lists for tuning, and from other choices of those cells' tests.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .held_out import HeldOutError, error_ratio

# Corrected over plain errors on left-out tests that count as clear harm, and as a clear gain.
_CLEAR_HARM, _CLEAR_GAIN = 1.25, 0.9
# A test that is not between fitted ones may err by this multiple of the worst left-out one.
_MARGIN = 1.5
# Left-out rows beyond the others' range count up to this multiple of the errors within it.
_MOST_BEYOND = 1.5


def is_worth_correcting(errors: Sequence[HeldOutError], is_between: bool) -> bool:
    """Only if the correction has been tried on left-out tests that are like the new one."""
    # Blocks of one test cannot show that its errors recur in another.
    if len({one.key[0] for one in errors}) < 2:
        return False
    if all(one.rms[1] < _CLEAR_GAIN * one.rms[0] for one in errors):
        return True
    if not (is_between and len(alike := np.array([one.rms for one in errors if one.is_between]))):
        return False
    return error_ratio(alike[:, 1], alike[:, 0]) < _CLEAR_HARM


def new_test_scale(
    fitted: Sequence[float], errors: Sequence[HeldOutError], is_between: bool, is_corrected: bool
) -> float:
    """The size of a new test's errors, given that of each fitted curve's."""
    worst = max(one.scale[is_corrected] for one in errors)
    if is_between and is_corrected:
        return min(worst, float(np.mean(fitted)))
    within = max([*fitted, *(one.scale[is_corrected] for one in errors if not one.is_beyond)])
    least, margin = 0.0 if is_corrected else within, 1.0 if is_between else _MARGIN
    return margin * float(np.clip(worst, least, _MOST_BEYOND * within))
