"""PyBaMM parameter values from names, files, tables and functions with coefficients."""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from skbattery.models._base import reject_unknown, table_columns
from skbattery.models._pybamm_import import pybamm


def read_values(source: Any) -> dict[str, Any]:
    """Return the entries of a named set, a BPX file, a mapping or a ``ParameterValues``."""
    if isinstance(source, str) and source in pybamm.parameter_sets:
        source = pybamm.ParameterValues(source)
    elif isinstance(source, str | os.PathLike):
        if not os.path.isfile(source):
            if isinstance(source, str) and not os.path.splitext(source)[1]:
                reject_unknown([source], list(pybamm.parameter_sets), "parameter set")
            raise ValueError(f"There is no BPX file {os.fspath(source)!r}.")
        try:
            source = pybamm.ParameterValues.create_from_bpx(source)
        except ModuleNotFoundError as error:
            raise ImportError("BPX files need the bpx package: pip install bpx") from error
    if not hasattr(source, "items"):
        raise ValueError(
            "Parameter values must be the name of a PyBaMM set, the path of a BPX file, a dict or "
            f"a pybamm.ParameterValues, got {source!r:.80}."
        )
    return {
        name: _table(name, value) if isinstance(value, Mapping) else value
        for name, value in source.items()
    }


def _table(name: str, table: Mapping[str, Any]) -> Any:
    return partial(_interpolate, *table_columns(name, table))


def _interpolate(x: np.ndarray, y: np.ndarray, argument: Any, *_: Any) -> Any:
    # Cubic, because impedance depends on the slope of an open-circuit potential.
    kind = "cubic" if x.size > 3 else "linear"
    return pybamm.Interpolant(x, y, argument, interpolator=kind)


def _arguments(value: Any) -> list[inspect.Parameter]:
    if not callable(value) or isinstance(value, pybamm.Symbol):
        return []
    try:
        return list(inspect.signature(value).parameters.values())
    except ValueError:  # Compiled functions have no signature.
        return []


def coefficients(values: Iterable[Any]) -> dict[str, bool]:
    """Map the keyword-only arguments of function values to whether they lack a default."""
    required: dict[str, bool] = {}
    for value in values:
        for argument in _arguments(value):
            if argument.kind is argument.KEYWORD_ONLY:
                is_required = argument.default is argument.empty
                required[argument.name] = required.get(argument.name, False) or is_required
    return required


def bind(values: Mapping[str, Any], params: Mapping[str, Any]) -> Any:
    """Return ``ParameterValues`` with ``params``, numbers or symbols, put in their places."""
    bound = dict(values)
    consumed: set[str] = set()
    for name, value in values.items():
        if own := coefficients([value]):
            function = partial(value, **{key: params[key] for key in own if key in params})
            # A function of coefficients alone ties one number to others.
            bound[name] = function() if len(own) == len(_arguments(value)) else function
            consumed.update(own)
    bound.update({k: v for k, v in params.items() if k in values or k not in consumed})
    return pybamm.ParameterValues(bound)


def input_names(symbols: Iterable[Any]) -> set[str]:
    """Return the names of the input parameters that processed expressions depend on."""
    unpacker = pybamm.SymbolUnpacker(pybamm.InputParameter)
    return {found.name for found in unpacker.unpack_list_of_symbols(list(symbols))}
