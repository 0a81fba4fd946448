"""Finding a simulator's working state: whatever its own code writes to when it is called."""

import inspect
import types
from typing import Any

from . import _bytecode
from ._bytecode import Step
from ._origin import is_library_function

MISSING = object()


def cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def follow(value: Any, step: Step) -> Any:
    """An attribute or item, without running any of the value's code."""
    kind, key = step
    if kind == "attr":
        found = inspect.getattr_static(value, key, MISSING)
        if isinstance(found, types.MemberDescriptorType) and not isinstance(value, type):
            return getattr(value, key, MISSING)
        return found
    if isinstance(value, dict):
        return dict.get(value, key, MISSING)
    if isinstance(value, list | tuple) and isinstance(key, int) and -len(value) <= key < len(value):
        return value[key]
    return MISSING


class Writes:
    """The attributes and items that the traced calls write, by the object that has them."""

    def __init__(self) -> None:
        # Both tables hold on to their objects, so that no id is used twice.
        self._written: dict[int, tuple[Any, set[Step]]] = {}
        self._traced: dict[tuple[int, ...], tuple] = {}

    def __bool__(self) -> bool:
        return bool(self._written)

    def of(self, owner: Any) -> set[Step]:
        return self._written[id(owner)][1] if id(owner) in self._written else set()

    def _note(self, owner: Any, step: Step) -> None:
        self._written.setdefault(id(owner), (owner, set()))[1].add(step)

    def trace(self, callee: Any, args: tuple = (), keywords: dict[str, Any] | None = None) -> None:
        """Note what a call writes to, given those of its arguments that are known."""
        if isinstance(callee, types.MethodType):
            callee, args = callee.__func__, (callee.__self__, *args)
        elif not isinstance(callee, types.FunctionType):
            callee, args = inspect.getattr_static(type(callee), "__call__", None), (callee, *args)
        if not isinstance(callee, types.FunctionType):
            return
        call = (callee, *args, *(keywords or {}).values())
        key = tuple(map(id, call))
        if key in self._traced or is_library_function(callee):
            return
        self._traced[key] = call

        code = callee.__code__
        names = code.co_varnames[: code.co_argcount]
        cells = dict(zip(code.co_freevars, callee.__closure__ or (), strict=True))
        known = {
            **{name: cell_contents(cell) for name, cell in cells.items()},
            **dict(zip(names[::-1], (callee.__defaults__ or ())[::-1], strict=False)),
            **(callee.__kwdefaults__ or {}),
            **dict(zip(names, args, strict=False)),
            **(keywords or {}),
        }
        for access in _bytecode.accesses(code):
            scope = callee.__globals__ if access.is_global else known
            if access.path:
                self._trace_path(scope.get(access.name, MISSING), access)
            elif access.writes and access.is_global:
                self._note(scope, ("item", access.name))
            elif access.writes and access.name in cells:
                self._note(cells[access.name], ("attr", "cell_contents"))

    def _trace_path(self, value: Any, access: _bytecode.Access) -> None:
        for at, step in enumerate(access.path, start=1):
            if value is MISSING:
                return
            if access.writes and at == len(access.path):
                self._note(value, step)
                return
            owner, value = value, follow(value, step)
            if step[0] == "attr" and not isinstance(owner, type | types.ModuleType):
                for cls in type(owner).__mro__:  # A method may call those that it overrides.
                    member = vars(cls).get(step[1])
                    method = member.fget if isinstance(member, property) else member
                    if isinstance(method, types.FunctionType):
                        self.trace(method, (owner,))
