"""Priors that print as the calls which made them, and not as objects at some address."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from scipy import stats

from ._stored import stored

_Frozen: Any = type(stats.norm())


@stored
class ReadableDistribution(_Frozen):
    """A frozen ``scipy.stats`` distribution in all but its ``repr``."""

    def __repr__(self) -> str:
        named = [f"{name}={_number(value)}" for name, value in self.kwds.items()]
        return f"{self.dist.name}({', '.join([*map(_number, self.args), *named])})"


def readable(value: Any) -> Any:
    """A copy of a distribution, or of a dict that holds some. Anything else stays as it is."""
    if isinstance(value, Mapping) and any(type(one) is _Frozen for one in value.values()):
        return {name: readable(one) for name, one in value.items()}
    if type(value) is _Frozen:
        value = copy.copy(value)
        value.__class__ = ReadableDistribution
    return value


def _number(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
