"""What the errors on left-out tests decide for a new one: its correction, and its band.

A test *between* two fitted rates is an easier case than any left-out one, which lacks a neighbour.
Any other new test is a harder case. The constants come from the splits that
``benchmarks/splits.py`` lists for tuning, and from other choices of those cells' tests.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from .held_out import HeldOutError, error_ratio

Extent = Literal["none", "common", "whole"]

# Corrected over plain errors on left-out tests that count as clear harm, and as a clear gain.
_CLEAR_HARM, _CLEAR_GAIN = 1.25, 0.9
# A test that is not between fitted ones may err by this multiple of the worst left-out one.
_MARGIN = 1.5
# Left-out rows beyond the others' range count up to this multiple of the errors within it.
_MOST_BEYOND = 1.5


def extent_of_correction(errors: Sequence[HeldOutError], is_between: bool) -> Extent:
    """How much of the correction a new test gets. "common" is what all fitted tests show."""
    # Blocks of one test cannot show that its errors recur in another.
    if len({one.key[0] for one in errors}) < 2:
        return "none"
    if all(one.rms[1] < _CLEAR_GAIN * one.rms[0] for one in errors):
        return "whole"
    if not is_between:
        return "none"
    if not len(alike := np.array([one.rms for one in errors if one.is_between])):
        return "common"  # No left-out test lay between others, so the whole is untried.
    return "whole" if error_ratio(alike[:, 1], alike[:, 0]) < _CLEAR_HARM else "none"


def new_test_scale(
    fitted: Sequence[float], errors: Sequence[HeldOutError], is_between: bool, is_corrected: bool
) -> float:
    """The size of a new test's errors, given that of each fitted curve's."""
    worst = max(one.scale[is_corrected] for one in errors)
    if is_between and is_corrected:
        return min(worst, float(np.mean(fitted)))
    within = max([*fitted, *(one.scale[is_corrected] for one in errors if not one.is_beyond)])
    if is_between:
        return within
    least = 0.0 if is_corrected else within
    return _MARGIN * float(np.clip(worst, least, _MOST_BEYOND * within))
