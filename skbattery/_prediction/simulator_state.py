"""Whether a simulator is still the one that made some runs, judged without running it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

from .._fingerprint import fingerprint, function_parts, of_file_or_model

# The digests of a simulator's parts, by where they lie in it.
State = dict[str, str]

# The paths of the whole simulator, and of the names of an object's attributes.
_WHOLE, _NAMES = "", "__dict__"
# Parts are told apart down to this depth, in containers up to this length.
_DEPTH, _LENGTH = 7, 32


def digest_of(simulator: Any) -> str:
    """It changes with any attribute, and with any file that the simulator names."""
    return fingerprint(simulator, of_file_or_model, by_state=True)


def state_of(simulator: Any) -> State:
    leaves = {path: digest_of(part) for path, part in _leaves(simulator, "simulator", _DEPTH)}
    return leaves | {_WHOLE: digest_of(simulator)}


def steady_state(before: State, simulator: Any) -> State:
    """Less what running has changed, such as a count of calls or a model built on first use.

    The attributes' names count as the runs left them, so that a later addition is noticed.
    """
    now = state_of(simulator).items()
    return {path: one for path, one in now if before.get(path) == one or path.endswith(_NAMES)}


def identifies(state: State) -> bool:
    """If not, another simulator may differ from this one in just the parts that it leaves out."""
    return _WHOLE in state


def is_unchanged(state: State, simulator: Any) -> bool:
    if identifies(state):
        return state[_WHOLE] == digest_of(simulator)
    return state.items() <= state_of(simulator).items()


def _leaves(value: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    if not (depth and (parts := _named_parts(value))):
        yield path, value
        return
    for name, part in parts.items():
        yield from _leaves(part, f"{path}.{name}", depth - 1)


def _named_parts(value: Any) -> dict[str, Any]:
    if isinstance(value, FunctionType):
        value = function_parts(value)
    elif isinstance(value, MethodType):
        value = [value.__func__, value.__self__]
    elif isinstance(value, partial):
        value = [value.func, value.args, value.keywords]
    elif isinstance(value, dict):
        value = [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        # With the length in their names, none of a growing container's parts count as steady.
        return {f"{i}/{len(value)}": part for i, part in enumerate(value) if len(value) <= _LENGTH}
    if isinstance(value, type | ModuleType) or of_file_or_model(value) is not None:
        return {}
    if (attributes := getattr(value, "__dict__", None)) is None:
        return {}
    return {"__class__": type(value), _NAMES: " ".join(sorted(attributes)), **attributes}
