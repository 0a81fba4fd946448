"""Digests by which equal data and settings are recognised, also after pickling."""

import functools
import hashlib
import inspect
import os
import re
import sys
import types
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle
import numpy as np

# Their state changes with use, and is no part of a setting.
_STATEFUL = ("numpy.random", "random", "_random", "_io", "_thread", "threading", "logging")
_SUFFIX = re.compile(r"\.\w+$")
_LONGEST_NAME = 200
_model_digests: dict[int, bytes] = {}


def fingerprint(
    value: Any, known: Callable[[Any], bytes | None] = lambda _: None, *, by_state: bool = False
) -> str:
    """A digest of a value. ``known`` may give that of any part, in place of its contents.

    Objects count by their class and their ``get_params`` or pickled state, and functions by their
    code and the values that they refer to. That cannot prove a simulator the same, which may read
    files or keep state: see ``_base/reuse.py``. With ``by_state``, ``get_params`` is not asked, so
    that every attribute counts.

    Stored fits hold the digests of tuples of arrays, which therefore may never change.
    """
    # Holds on to the objects, so that no id is used twice.
    seen: dict[int, tuple[Any, bytes]] = {}
    # With its own stack, as expression trees nest deeper than Python's calls may.
    stack: list[tuple[Any, str, Iterator[Any], list[bytes]]] = [(None, "", iter([value]), [])]
    while len(stack) > 1 or not stack[0][3]:
        owner, tag, parts, digests = stack[-1]
        for part in parts:
            digest = known(part) or _of_plain(part) or seen.get(id(part), (None, None))[1]
            if digest is None:
                seen[id(part)] = part, _hash("cycle")
                part_tag, contents = _describe(part, by_state)
                stack.append((part, part_tag, iter(contents), []))
                break
            digests.append(digest)
        else:
            if len(stack) > 1:
                stack.pop()
                seen[id(owner)] = owner, _hash(tag, *digests)
                stack[-1][3].append(seen[id(owner)][1])
    return stack[0][3][0].hex()


def of_file_or_model(value: Any) -> bytes | None:
    """A file counts with the time of its last change.

    PyBaMM's objects are slow to hash and change with use, so that is done once in their life.
    """
    if isinstance(value, str | os.PathLike):
        if not (_SUFFIX.search(str(value)) and os.path.isfile(value)):
            return None
        return fingerprint([os.path.abspath(value), os.stat(value).st_mtime_ns]).encode()
    cls: Any = type(value)
    if not _is_of_pybamm(cls) or hasattr(value, "items"):
        return None
    if id(value) not in _model_digests:
        try:
            digest = hashlib.sha1(cloudpickle.dumps(value)).digest()
        except Exception:  # What cannot be pickled is equal only to itself.
            digest = uuid.uuid4().bytes
        try:
            weakref.finalize(value, _model_digests.pop, id(value), None)
        except TypeError:  # Without a weak reference its id could pass to another object.
            return digest
        _model_digests[id(value)] = digest
    return _model_digests[id(value)]


@functools.lru_cache(maxsize=256)
def _is_of_pybamm(cls: Any) -> bool:
    return any(str(one.__module__).startswith("pybamm.") for one in cls.__mro__)


def _hash(tag: str, *parts: bytes | memoryview) -> bytes:
    state = hashlib.sha256(tag.encode())
    for part in parts:
        state.update(b"|%d|" % len(part))
        state.update(part)
    return state.digest()


def _of_plain(value: Any) -> bytes | None:
    """For numbers and texts, whose digest does not depend on how an equal value is typed."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufcSU":
        value = float(value) if isinstance(value, np.floating) else value.item()
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is int:
        return _hash("int", hex(value).encode())
    if type(value) is str and len(value) < _LONGEST_NAME:
        return _of_name(value)
    if value is None or type(value) in (bool, float, complex, str, bytes):
        return _hash("plain", ascii(value).encode())
    return None


@functools.lru_cache(maxsize=1024)
def _of_name(name: str) -> bytes:
    """Every run of a PyBaMM simulator looks its model up by the same few names."""
    return _hash("plain", ascii(name).encode())


def _describe(value: Any, by_state: bool) -> tuple[str, Iterable[Any]]:
    """A tag for the kind of value, and the parts that define it."""
    cls = type(value)
    if isinstance(value, list | tuple):
        attributes = sorted(getattr(value, "__dict__", {}).items())
        return "sequence", [*value, *attributes]
    if isinstance(value, type):
        # A class of a script or notebook can be defined anew under its name.
        is_local = value.__module__ == "__main__" or "<" in value.__qualname__
        members = vars(value).items() if is_local else ()
        methods = {name: one for name, one in members if inspect.isfunction(one)}
        return "class", [*_name(value), sorted(methods.items())]
    if isinstance(value, types.ModuleType):
        return "module", [value.__name__]
    if isinstance(value, os.PathLike):
        return "path", [os.fspath(value)]
    if isinstance(value, set | frozenset):
        return "set", sorted(map(fingerprint, value))
    if isinstance(value, types.CodeType):
        return "code", [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return "function", function_parts(value)
    if isinstance(value, np.ma.MaskedArray):
        return "masked", [value.filled(), np.ma.getmaskarray(value)]
    if hasattr(cls, "__array__") and hasattr(value, "dtype"):
        return "array", _array(np.asarray(value.detach().cpu() if _is_tensor(value) else value))
    if hasattr(cls, "get_params") and not by_state:
        return "estimator", [cls, defining_arguments(value)]
    if hasattr(cls, "items") and hasattr(cls, "keys"):
        return "dict", list(value.items())
    if str(cls.__module__).startswith(_STATEFUL):
        return "left out", ()
    return "object", [cls, _distribution(value) or _pickled(value)]


def _name(definition: Any) -> list[str]:
    """Without the modules between, which move from release to release."""
    return [str(definition.__module__).partition(".")[0], definition.__qualname__]


def _is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def _array(array: np.ndarray) -> list[Any]:
    kind = array.dtype.kind
    if kind not in "biufcmM":
        return [array.shape, array.dtype.names, array.tolist()]
    dtype = {"f": "<f8", "i": "<i8", "c": "<c16"}.get(kind, array.dtype.newbyteorder("<").str)
    flat = np.ascontiguousarray(array, dtype=dtype).reshape(-1)
    return [array.shape, dtype, _hash("values", flat.view(np.uint8).data)]


def function_parts(function: types.FunctionType) -> list[Any]:
    """Functions that it calls from other packages count by name, or there would be no end."""
    package, scope = _name(function)[0], function.__globals__
    used = [scope[name] for name in _names_in(function.__code__) if name in scope]
    used = [_name(v) if inspect.isfunction(v) and _name(v)[0] != package else v for v in used]
    cells = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, used]


def _is_filled(cell: types.CellType) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def _distribution(value: Any) -> Any:
    """What defines one of scipy's, whose pickled state also holds caches. Otherwise None."""
    if hasattr(type(value), "ppf") and hasattr(value, "dist"):
        return [value.ppf(np.linspace(0, 1, 101))]
    if hasattr(type(value), "icdf") and str(type(value).__module__).startswith("scipy."):
        parts = ("_original_parameters", "_dist", "_g", "_components", "_weights", "__doc__")
        return [getattr(value, name, None) for name in parts]
    return None


def _pickled(value: Any) -> Any:
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # What cannot be pickled is equal only to itself.
        return id(value)
    if isinstance(reduced, str):
        return [reduced, getattr(value, "__wrapped__", None)]
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if type(state) is dict:
        # A later release's argument is no change of state while it has its default.
        is_own = _name(type(value))[0] == "skbattery" and hasattr(value, "get_params")
        unsaid = value.get_params(deep=False).keys() - defining_arguments(value) if is_own else ()
        state = sorted(
            (one for one in state.items() if one[0] not in unsaid), key=lambda one: str(one[0])
        )
    return [arguments, state, list(items or ()), list(pairs or ())]


def defining_arguments(value: Any) -> dict[str, Any]:
    """An object's ``get_params``, less the package's own arguments that are at their defaults.

    So a release that adds an argument leaves the digests in stored fits valid. Where a default has
    been corrected, the first one counts, which the class keeps in ``_first_defaults``.
    """
    try:
        params = value.get_params(deep=False)
    except TypeError:
        params = value.get_params()
    constructing = next(cls for cls in type(value).__mro__ if "__init__" in vars(cls))
    if _name(constructing)[0] != "skbattery":
        return params
    defaults = _defaults(vars(constructing)["__init__"], constructing)
    return {k: v for k, v in params.items() if k not in defaults or _of_plain(v) != defaults[k]}


@functools.cache
def _defaults(constructor: Callable[..., None], cls: type) -> dict[str, bytes]:
    arguments = inspect.signature(constructor).parameters.items()
    values = {name: one.default for name, one in arguments} | vars(cls).get("_first_defaults", {})
    return {name: digest for name, value in values.items() if (digest := _of_plain(value))}
