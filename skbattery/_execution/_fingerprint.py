"""Digests that recognise the same data, prior or simulator in another process."""

import collections
import contextlib
import enum
import functools
import hashlib
import inspect
import os
import sys
import types
from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

import numpy as np

from . import _bytecode, _known_types
from ._bytecode import ANY_ITEM, Step

_MISSING = object()
_SCRATCH_TYPES = (list, dict, set, collections.deque, bytearray, np.ndarray)
_METHOD_TYPES = (types.FunctionType, staticmethod, classmethod, property, functools.cached_property)


def fingerprint(obj: Any) -> str:
    """A digest of what defines an object, the same in every process.

    Functions count by their code, defaults, captured values and the globals that they use;
    objects by their class and their ``get_params`` or attributes. Installed libraries count by
    name, so that an upgrade leaves a checkpoint valid.

    Whatever the code itself assigns to or appends to while it runs is left out: counters, logs,
    caches and buffers. So is the state of files, locks, iterators and random generators.

    Examples
    --------
    >>> def scaled(factor):
    ...     calls = []
    ...     def simulator(x):
    ...         calls.append(x)
    ...         return factor * x
    ...     return simulator
    >>> used = scaled(2)
    >>> used(1)
    2
    >>> fingerprint(used) == fingerprint(scaled(2)), fingerprint(used) == fingerprint(scaled(3))
    (True, False)
    """
    # One function may write what another reads, so a first pass finds all that is written.
    first = _Digester({})
    digest = first.digest(obj)
    return (_Digester(first.written).digest(obj) if first.written else digest).hex()


def _hash(tag: str, *parts: bytes | memoryview) -> bytes:
    state = hashlib.sha256(tag.encode())
    for part in parts:
        state.update(b"|%d|" % len(part))
        state.update(part)
    return state.digest()


def _is_library(module_name: Any) -> bool:
    module = sys.modules.get(module_name)
    if module is None or module_name == "__main__":
        return False
    package = module_name.partition(".")[0]
    if package in ("skbattery", "pybamm"):
        return True
    file = getattr(module, "__file__", None)
    if file is None:
        return package in sys.stdlib_module_names or package in sys.builtin_module_names
    path = PurePath(file)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    standard = package in sys.stdlib_module_names and path.is_relative_to(sys.base_prefix)
    return installed or standard


def _library_name(definition: Any) -> str:
    """Without the private modules between, which move from release to release."""
    package = str(getattr(definition, "__module__", "")).partition(".")[0]
    public = [p for p in str(definition.__module__).split(".")[1:] if not p.startswith("_")]
    return ".".join([package, *public, definition.__qualname__])


def _cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _MISSING


def _follow(value: Any, step: Step) -> Any:
    """An attribute or item, without running any of the value's code."""
    kind, key = step
    if kind == "attr":
        found = inspect.getattr_static(value, key, _MISSING)
        if isinstance(found, types.MemberDescriptorType) and not isinstance(value, type):
            return getattr(value, key, _MISSING)
        return found
    if isinstance(value, dict):
        return dict.get(value, key, _MISSING)
    if isinstance(value, list | tuple) and isinstance(key, int) and -len(value) <= key < len(value):
        return value[key]
    return _MISSING


class _Digester:
    def __init__(self, written: dict[int, tuple[Any, set[Step]]]) -> None:
        # Both tables hold on to their objects, so that no id is used twice.
        self.written = written
        self._digests: dict[int, tuple[Any, bytes]] = {}
        self._traced: set[tuple[int, ...]] = set()

    def digest(self, value: Any) -> bytes:
        if isinstance(value, np.generic) and value.dtype.kind in "biufcSU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if type(value) is float and value.is_integer():
            value = int(value)
        if type(value) is int:
            return _hash("int", hex(value).encode())
        if value is None or value is ... or type(value) in (bool, float, complex, str, bytes):
            return _hash("plain", ascii(value).encode())
        if id(value) not in self._digests:
            self._digests[id(value)] = value, _hash("cycle")
            tag, parts = self._describe(value)
            self._digests[id(value)] = value, _hash(tag, *[self.digest(part) for part in parts])
        return self._digests[id(value)][1]

    def _describe(self, value: Any) -> tuple[str, Iterable[Any]]:
        """A tag for the kind of value, and the parts that define it."""
        skipped = self._skipped(value)
        if ANY_ITEM in skipped or value is _MISSING:
            return "left out", ()
        if isinstance(value, np.ndarray):
            return "array", self._array(value, skipped)
        if type(value) in (list, tuple, collections.deque):
            kept = (
                x
                for i, x in enumerate(value)
                if not skipped or skipped.isdisjoint([("item", i), ("item", i - len(value))])
            )
            return "sequence", list(kept)
        if isinstance(value, dict) and type(value).__module__ in ("builtins", "collections"):
            return "dict", [item for item in value.items() if ("item", item[0]) not in skipped]
        if isinstance(value, set | frozenset):
            return "set", sorted(self.digest(member) for member in value)
        if isinstance(value, types.ModuleType):
            return "module", [value.__name__]
        if isinstance(value, types.CodeType):
            n_arguments = value.co_argcount + value.co_kwonlyargcount
            names = value.co_varnames[:n_arguments]
            return "code", [value.co_argcount, names, _bytecode.operations(value)]
        if isinstance(value, type):
            return "class", self._class(value)
        if isinstance(value, types.FunctionType):
            return "function", self._function(value)
        if isinstance(value, functools.partial):
            self._trace(value.func, value.args, value.keywords)
            return "partial", [value.func, value.args, sorted(value.keywords.items())]
        if isinstance(value, types.MethodType):
            self._trace(value)
            return "method", [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod):
            return "static", [value.__func__]
        if isinstance(value, property | functools.cached_property):
            return "property", [value.fget if isinstance(value, property) else value.func]
        if isinstance(value, enum.Enum):
            return "enum", [type(value).__name__, value.name, value.value]
        if isinstance(value, PurePath):
            return "path", [os.fspath(value)]
        if _known_types.is_bookkeeping(value) and _is_library(type(value).__module__):
            return "left out", ()
        return "object", self._object(value)

    def _array(self, array: np.ndarray, skipped: set[Step]) -> list[Any]:
        if isinstance(array, np.ma.MaskedArray):
            return [array.filled(), np.ma.getmaskarray(array)]
        rows = [k for _, k in skipped if isinstance(k, int) and -len(array) <= k < len(array)]
        if rows:
            array = np.delete(array, rows, axis=0)
        kind = array.dtype.kind
        if kind not in "biufcmM":
            return [array.shape, array.dtype.names, array.tolist()]
        dtype = {"f": "<f8", "i": "<i8", "c": "<c16"}.get(kind, array.dtype.newbyteorder("<").str)
        flat = np.ascontiguousarray(array, dtype=dtype).reshape(-1)
        return [array.shape, dtype, _hash("values", flat.view(np.uint8).data)]

    def _class(self, cls: type) -> list[Any]:
        if _is_library(cls.__module__) or not cls.__flags__ & (1 << 9):  # Defined in C.
            return [_library_name(cls)]
        members = [
            (name, member)
            for name, member in sorted(vars(cls).items(), key=lambda item: item[0])
            if ("attr", name) not in self._skipped(cls)
            and not name.startswith(("_abc_", "_sklearn_"))
            and (not name.startswith("__") or isinstance(member, _METHOD_TYPES))
            and not isinstance(member, types.MemberDescriptorType)
            and name not in ("__repr__", "__annotate_func__")
        ]
        return [cls.__name__, cls.__bases__, members]

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, scope = function.__code__, function.__globals__
        library = _is_library(scope.get("__name__"))
        if library and "<" not in function.__qualname__ and not hasattr(function, "__wrapped__"):
            return [_library_name(function)]
        if library and _is_library(function.__module__) and "<" not in function.__qualname__:
            return [_library_name(function)]

        self._trace(function)
        cells = [
            _MISSING if self._skipped(cell) else _cell_contents(cell)
            for cell in function.__closure__ or ()
        ]
        captured = dict(zip(code.co_freevars, cells, strict=True))
        used: dict[str, Any] = {}
        for access in () if library else _bytecode.accesses(code):
            if access.is_global and ("item", access.name) not in self._skipped(scope):
                value = scope.get(access.name, _MISSING)
                if access.name not in ("__file__", "__name__"):
                    used[access.name] = value
            else:
                value = _MISSING if access.is_global else captured.get(access.name, _MISSING)
            name = access.name
            for step in access.path:  # Into the user's own modules.
                if not isinstance(value, types.ModuleType) or _is_library(value.__name__):
                    break
                hidden = step in self._skipped(value)
                hidden = hidden or ("item", step[1]) in self._skipped(vars(value))
                name, value = f"{name}.{step[1]}", _MISSING if hidden else _follow(value, step)
                used[name] = value
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [code, defaults, cells, used, self._attributes(function, vars(function))]

    def _object(self, value: Any) -> list[Any]:
        cls = type(value)
        if callable(value):
            self._trace(value)
        contents = _known_types.essence(value)
        if contents is not None:
            return [cls, contents]
        if hasattr(cls, "get_params"):
            try:
                params = value.get_params(deep=False)
            except TypeError:
                params = value.get_params()
            return [cls, self._attributes(value, params)]
        if hasattr(cls, "cache_info") and hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            return [cls, self._attributes(value, getattr(value, "__dict__", {}))]
        if isinstance(reduced, str):
            return [cls, reduced]
        _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        states = state if type(state) is tuple else (state,)  # With slots, there are two.
        states = tuple(self._attributes(value, s) if type(s) is dict else s for s in states)
        contents = [list(items or ()), [p for p in pairs or () if self._keeps_item(value, p[0])]]
        return [
            cls,
            arguments,
            [s for s in states if s is not None and s is not _MISSING],
            contents,
        ]

    def _keeps_item(self, owner: Any, key: Any) -> bool:
        return ("item", key) not in self._skipped(owner)

    def _attributes(self, owner: Any, state: dict[Any, Any]) -> Any:
        kept = [
            (name, member)
            for name, member in sorted(state.items(), key=lambda item: str(item[0]))
            if ("attr", name) not in self._skipped(owner)
            and not isinstance(getattr(type(owner), str(name), None), functools.cached_property)
        ]
        return kept or _MISSING

    def _skipped(self, owner: Any) -> set[Step]:
        return self.written[id(owner)][1] if id(owner) in self.written else set()

    def _skip(self, owner: Any, step: Step) -> None:
        if step != ANY_ITEM or isinstance(owner, _SCRATCH_TYPES):
            self.written.setdefault(id(owner), (owner, set()))[1].add(step)

    def _trace(self, callee: Any, args: tuple = (), keywords: dict[str, Any] | None = None) -> None:
        """Note what a call writes to, given those of its arguments that are known."""
        if isinstance(callee, types.MethodType):
            callee, args = callee.__func__, (callee.__self__, *args)
        elif not isinstance(callee, types.FunctionType):
            callee, args = inspect.getattr_static(type(callee), "__call__", None), (callee, *args)
        if not isinstance(callee, types.FunctionType):
            return
        key = (id(callee), *map(id, args), *map(id, (keywords or {}).values()))
        if key in self._traced or _is_library(callee.__globals__.get("__name__")):
            return
        self._traced.add(key)

        code = callee.__code__
        names = code.co_varnames[: code.co_argcount]
        cells = dict(zip(code.co_freevars, callee.__closure__ or (), strict=True))
        known = {
            **{name: _cell_contents(cell) for name, cell in cells.items()},
            **dict(zip(names[::-1], (callee.__defaults__ or ())[::-1], strict=False)),
            **(callee.__kwdefaults__ or {}),
            **dict(zip(names, args, strict=False)),
            **(keywords or {}),
        }
        for access in _bytecode.accesses(code):
            scope = callee.__globals__ if access.is_global else known
            if access.path:
                self._trace_path(scope.get(access.name, _MISSING), access)
            elif access.writes and access.is_global:
                self._skip(scope, ("item", access.name))
            elif access.writes and access.name in cells:
                self._skip(cells[access.name], ("attr", "cell_contents"))

    def _trace_path(self, value: Any, access: _bytecode.Access) -> None:
        for at, step in enumerate(access.path, start=1):
            if value is _MISSING:
                return
            if access.writes and at == len(access.path):
                self._skip(value, step)
                return
            owner, value = value, _follow(value, step)
            if step[0] == "attr" and not isinstance(owner, type | types.ModuleType):
                with contextlib.suppress(AttributeError):
                    value = value.fget if isinstance(value, property) else value
                if isinstance(value, types.FunctionType) and hasattr(type(owner), step[1]):
                    for cls in type(owner).__mro__:  # The method may call those it overrides.
                        if step[1] in vars(cls):
                            self._trace(vars(cls)[step[1]], (owner,))
                    self._trace(value, (owner,))
