"""How an estimator asks the package's discretised simulators to solve, through any wrapper."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Literal, TypeVar

T = TypeVar("T")

# "finer" has twice the resolution. The others are how earlier releases solved by default: with
# uniform shells in a particle, or in PyBaMM's own way.
Numerics = Literal["own", "finer", "uniform", "pybamm"]
EARLIER: tuple[Numerics, ...] = ("uniform", "pybamm")

numerics: ContextVar[Numerics] = ContextVar("numerics", default="own")
# Whether an error of about 0.1 mV RMS will do, where that saves much time.
is_rough: ContextVar[bool] = ContextVar("is_rough", default=False)
# The process of the estimator that makes this call, and that has checked the settings.
calling_process: ContextVar[int | None] = ContextVar("calling_process", default=None)


class Discretised:
    """A simulator that follows ``numerics``. ``refinement`` says how a user makes it finer."""

    refinement = "Give the simulator a mesh with more points"


def solved_with(chosen: Numerics, function: Callable[..., T], *arguments: Any) -> T:
    return _call_while(numerics, chosen, function, arguments)


def solved_roughly(function: Callable[..., T], *arguments: Any) -> T:
    return _call_while(is_rough, True, function, arguments)


def called_from(process: int, function: Callable[..., T], *arguments: Any) -> T:
    return _call_while(calling_process, process, function, arguments)


def _call_while(
    variable: ContextVar[Any], value: Any, function: Callable[..., T], arguments: tuple[Any, ...]
) -> T:
    token = variable.set(value)
    try:
        return function(*arguments)
    finally:
        variable.reset(token)
