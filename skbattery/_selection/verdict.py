"""A ranking in words, which are no stronger than its checks allow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._prediction.held_out import HeldOutError, error_ratio

# The usual words for log odds of up to 1, 3 and 5 nats, and beyond.
_LIMITS, _WORDS = (1.0, 3.0, 5.0), ("barely", "moderately", "strongly", "very strongly")
_MODERATELY = 1
# Held-out tests contradict the leader if a rival's errors are below this share of its own.
_CONTRADICTING = 0.9


@dataclass(frozen=True)
class Checks:
    """For each candidate under ``ModelError``: what does not rest on the number of readings.

    Attributes
    ----------
    halved_log_odds : ndarray
        With half the readings, relative to the leader's.
    error_ratios : ndarray
        The errors on held-out rows over the leader's. NaN if nothing could be held out.
    """

    halved_log_odds: np.ndarray
    error_ratios: np.ndarray


def error_ratios(errors: Sequence[Sequence[HeldOutError]], best: int) -> np.ndarray:
    """Each plain model's over the leader's. The estimates are too rough beyond the fitted range."""
    if not errors[best] or len(set(map(len, errors))) > 1:
        return np.full(len(errors), np.nan)
    sizes = np.array([[one.rms[0] for one in own] for own in errors])
    is_within = np.array([not one.is_beyond for one in errors[best]])
    sizes = sizes[:, is_within] if is_within.any() else sizes
    return np.array([error_ratio(own, sizes[best]) for own in sizes])


def verdict(
    names: Sequence[str], log_odds: np.ndarray, order: Sequence[int], checks: Checks | None
) -> list[str]:
    """Sentences on the first of ``order``, which holds two or more candidates, best first."""
    best, rivals = order[0], list(order[1:])
    lead, remarks = log_odds[best] - log_odds[rivals[0]], []
    strength = allowed = _strength(lead)
    if checks is not None:
        halved = -checks.halved_log_odds[rivals].max()
        allowed = _strength(halved)
        remarks.append(_on_readings(strength, halved))
        closest = min(rivals, key=lambda i: checks.error_ratios[i])
        if (ratio := checks.error_ratios[closest]) < _CONTRADICTING:
            allowed = _MODERATELY
            remarks.append(
                f"Held-out data contradict it: {names[closest]} misses them by about "
                f"{1 - ratio:.0%} less. See validate()."
            )
    word = _WORDS[min(strength, max(allowed, _MODERATELY))]
    return [
        f"{names[best]} is {word} favoured over {names[rivals[0]]}, with log odds of {lead:.2f} "
        "nats.",
        *remarks,
    ]


def _strength(lead: float) -> int:
    return int(np.searchsorted(_LIMITS, lead))


def _on_readings(strength: int, halved: float) -> str:
    if halved < 0:
        return "The order hangs on n_readings: with half the readings, it changes."
    if _strength(halved) < strength:
        return (
            "The strength of this verdict hangs on n_readings: with half the readings, the log "
            f"odds are {halved:.1f}."
        )
    holds = f"It holds with half the readings, at log odds of {halved:.1f}."
    if strength == len(_WORDS) - 1:
        return holds
    return f"{holds} More readings may strengthen it, so its strength hangs on n_readings."
