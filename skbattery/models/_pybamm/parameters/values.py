"""PyBaMM parameter values from names, files, tables, factors and functions with coefficients."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import casadi
import numpy as np

from skbattery._stored import stored
from skbattery.models._arrhenius import ENERGY
from skbattery.models._base import Params, reject_unknown
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.parameters.activation import law
from skbattery.models._pybamm.parameters.bpx import read_bpx
from skbattery.models._pybamm.parameters.tables import Table
from skbattery.models._pybamm.solving.clock import shift_entries

FACTOR = " (factor)"


def entry_of(name: str) -> str:
    """Return the entry that a factor or an activation energy acts on, and any other as it is."""
    return name.removesuffix(FACTOR).removesuffix(ENERGY)


def read_values(source: Any) -> dict[str, Any]:
    """Return the entries of a named set, a BPX file, a mapping or a ``ParameterValues``."""
    if isinstance(source, str) and source in pybamm.parameter_sets:
        source = pybamm.ParameterValues(source)
    elif isinstance(source, str | os.PathLike):
        if not os.path.isfile(source):
            if isinstance(source, str) and not os.path.splitext(source)[1]:
                reject_unknown([source], list(pybamm.parameter_sets), "parameter set")
            raise ValueError(f"There is no BPX file {os.fspath(source)!r}.")
        source = read_bpx(source)
    if not hasattr(source, "items"):
        raise ValueError(
            "Parameter values must be the name of a PyBaMM set, the path of a BPX file, a dict or "
            f"a pybamm.ParameterValues, got {source!r:.80}."
        )
    return {
        name: Table(name, value) if isinstance(value, Mapping) else value
        for name, value in source.items()
    }


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, pybamm.Symbol)


def _arguments(value: Any) -> list[inspect.Parameter]:
    if not is_function(value):
        return []
    try:
        return list(inspect.signature(value).parameters.values())
    except ValueError:  # Compiled functions have no signature.
        return []


def coefficients(values: Iterable[Any]) -> dict[str, bool]:
    """Map the keyword-only arguments of function values to whether they lack a default."""
    required: dict[str, bool] = {}
    for value in values:
        # PyBaMM binds the constants of a BPX file by keyword, and calls several of them 'Ea'.
        module = getattr(getattr(value, "func", None), "__module__", None) or ""
        if module.startswith(("pybamm.", "skbattery.")):
            continue
        for argument in _arguments(value):
            if argument.kind is argument.KEYWORD_ONLY:
                is_required = argument.default is argument.empty
                required[argument.name] = required.get(argument.name, False) or is_required
    return required


def mentioned_names(values: Iterable[Any]) -> set[str]:
    """Return the names of the ``pybamm.Parameter`` objects within functions and expressions."""
    symbols = []
    for value in values:
        if is_function(value):
            free = [a for a in _arguments(value) if a.default is a.empty]
            named = {a.name: pybamm.Variable(a.name) for a in free if a.kind is a.KEYWORD_ONLY}
            given = [pybamm.Variable(a.name) for a in free if a.name not in named]
            with suppress(Exception):  # If the model needs this function, the build reports it.
                value = value(*given, **named)
        if isinstance(value, pybamm.Symbol):
            symbols.append(value)
    unpacker = pybamm.SymbolUnpacker((pybamm.Parameter, pybamm.FunctionParameter))
    return {found.name for found in unpacker.unpack_list_of_symbols(symbols)}


@stored
class ScaledFunction:
    """A function times a factor, which may be a function of the same arguments.

    It keeps the signature, by which PyBaMM exports functions.
    """

    def __init__(self, function: Callable[..., Any], factor: Any) -> None:
        self.function, self.factor = function, factor
        self.__name__ = getattr(function, "__name__", "function") + "_scaled"

    @property
    def __signature__(self) -> inspect.Signature:
        arguments = _arguments(self.function)
        return inspect.Signature([a for a in arguments if a.kind is not a.KEYWORD_ONLY])

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        arguments = (*arguments, *named.values())
        factor = self.factor(*arguments) if is_function(self.factor) else self.factor
        return factor * self.function(*arguments)


def times(value: Any, factor: Any) -> Any:
    if isinstance(value, tuple):  # PyBaMM's own form of a table.
        name, (x, y) = pybamm.ParameterValues({"table": value})["table"]
        return ScaledFunction(partial(tabulated, name, x, y), factor)
    if is_function(value):
        return ScaledFunction(value, factor)
    return ScaledFunction(factor, value) if is_function(factor) else factor * value


@stored
def tabulated(name: str, x: Any, y: Any, *arguments: Any) -> Any:
    return pybamm.Interpolant(x, y, list(arguments), name=name)


def bind(
    values: Mapping[str, Any],
    params: Mapping[str, Any],
    start: Any = 0.0,
    temperatures: Mapping[str, Any] | None = None,
) -> Any:
    """Return ``ParameterValues`` with ``params``, numbers or symbols, put in their places.

    Functions of time read ``start`` when PyBaMM's time is zero. Activation energies act only on
    the entries in ``temperatures``, which is from ``temperature_places``.
    """
    given = {**values, **params}

    def resolve(name: str) -> Any:
        value = given[name]
        if own := coefficients([value]):
            known = {key: resolve(key) for key in own if key in given and key != name}
            # A function of coefficients alone ties one number to others.
            is_tie = len(own) == len(_arguments(value))
            value = value(**known) if is_tie else partial(value, **known)
        if temperatures and name in temperatures and name + ENERGY in given:
            value = times(value, law(name, resolve(name + ENERGY), temperatures))
        return times(value, resolve(name + FACTOR)) if name + FACTOR in given else value

    consumed = coefficients(values.values()).keys() - values.keys()
    entries = {n: resolve(n) for n in given if n not in consumed and n == entry_of(n)}
    return pybamm.ParameterValues(shift_entries(entries, start))


def input_names(symbols: Iterable[Any]) -> set[str]:
    """Return the names of the input parameters that processed expressions depend on."""
    unpacker = pybamm.SymbolUnpacker(pybamm.InputParameter)
    return {found.name for found in unpacker.unpack_list_of_symbols(list(symbols))}


class Compiled:
    """Processed expressions as one quick function of the inputs and a state, at the start."""

    def __init__(self, symbols: Sequence[Any], state_size: int = 1) -> None:
        self.names = sorted(input_names(symbols))
        state, vector = casadi.MX.sym("y", state_size), casadi.MX.sym("p", len(self.names))
        inputs = {name: vector[i] for i, name in enumerate(self.names)}
        values = [symbol.to_casadi(t=casadi.MX(0), y=state, inputs=inputs) for symbol in symbols]
        output = casadi.densify(casadi.vertcat(*values))
        self._function = casadi.Function("values", [state, vector], [output])
        self._state_size, self._size = state_size, output.numel()

    def __call__(self, params: Params, state: Any = 0.0) -> np.ndarray:
        # CasADi's own conversion of arrays would take longer than the function.
        arguments = [
            np.ascontiguousarray(np.broadcast_to(state, self._state_size), dtype=float),
            np.array([params[name] for name in self.names], dtype=float),
        ]
        buffer: Any  # CasADi's stubs ask for a size that it does not take.
        buffer, evaluate = self._function.buffer()
        for i, argument in enumerate(arguments):
            buffer.set_arg(i, argument.data)
        buffer.set_res(0, (values := np.empty(self._size)).data)
        evaluate()
        return values
