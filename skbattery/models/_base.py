"""What all built-in simulators share: parameter handling and input checks."""

from __future__ import annotations

import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery._experiments import ExperimentDescription
from skbattery._storable import Storable

Params = Mapping[str, Any]
VOLTAGE = "Voltage [V]"
IMPEDANCE = ("Real impedance [Ohm]", "Imaginary impedance [Ohm]")


def first_column(X: ArrayLike) -> np.ndarray:
    """Return the condition (time, cycle or frequency) of each row."""
    array = np.asarray(X, dtype=float)
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"X must be 2-D with one row per measurement, got shape {array.shape}. "
            "For a 1-D array of times, cycles or frequencies pass X[:, None]."
        )
    column = array[:, 0]
    if not np.isfinite(column).all():
        row = np.flatnonzero(~np.isfinite(column))[0]
        raise ValueError(f"X is {column[row]} in row {row}. Remove that row.")
    return column


def frequencies(X: ArrayLike) -> np.ndarray:
    """Return the first column of ``X`` as frequencies."""
    frequency = first_column(X)
    if (frequency <= 0).any():
        raise ValueError(f"X must hold positive frequencies in Hz, but has {frequency.min():g}.")
    return frequency


def elapsed(X: ArrayLike) -> np.ndarray:
    """Return the first column of ``X`` as times or cycles since the start."""
    time = first_column(X)
    if (time < 0).any():
        raise ValueError(f"X counts from the start and cannot be negative, but has {time.min():g}.")
    return time


def measured_values(y: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return ``y`` as finite floats, if it has the shape of a simulator's output."""
    if np.iscomplexobj(y):
        raise ValueError("y is complex. Pass np.column_stack([y.real, y.imag]).")
    values = np.asarray(y, dtype=float)
    if values.shape != shape or not values.size:
        raise ValueError(f"y must have shape {shape} and some rows, got {values.shape}.")
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise ValueError(f"y is not finite in row {row}. Remove that row.")
    return values


def real_and_imaginary(impedance: np.ndarray) -> np.ndarray:
    return np.stack([impedance.real, impedance.imag], axis=-1)


def table_columns(name: str, table: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``x`` and ``y`` of a tabulated function, with ``x`` rising."""
    x, y = (np.array(table.get(axis, []), dtype=float) for axis in "xy")
    is_curve = x.ndim == 1 and x.shape == y.shape and x.size > 1 and np.isfinite(x + y).all()
    if not is_curve or np.unique(x).size < x.size:
        raise ValueError(
            f"The table for {name!r} needs 'x' and 'y': finite, 1-D and equally long, with two "
            "points or more and no repeated x."
        )
    order = np.argsort(x)
    return x[order], y[order]


def finite_values(params: Params) -> dict[str, float]:
    """Return the parameters as floats, sorted by name."""
    values = {}
    for name in sorted(params):
        try:
            values[name] = float(params[name])
        except (TypeError, ValueError):
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise ValueError(f"Parameter {name!r} must be a finite number, got {params[name]!r}.")
    return values


def is_column(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.shape[1:] == (1,) and value.dtype.kind == "f"


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or value < 0:
        raise ValueError(f"{name} must be a whole number, 0 or more, got {value!r}.")


def check_positive(name: str, value: Any) -> None:
    value = value.min() if is_column(value) else value
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}.")


def reject_unknown(names: Iterable[str], known: Collection[str], kind: str = "parameter") -> None:
    """Raise for names that are not known, with the nearest that are."""
    problems = []
    for name in names:
        if name in known:
            continue
        lowered = {candidate.lower() for candidate in known}
        matches = difflib.get_close_matches(str(name).lower(), lowered, n=3, cutoff=0.5)
        nearest = [k for match in matches for k in known if k.lower() == match][:3]
        if nearest:
            hint = f"Did you mean {' or '.join(map(repr, nearest))}?"
        else:
            hint = f"Choose from {list(known)}." if len(known) <= 30 else "None is spelt like it."
        problems.append(f"Unknown {kind} {name!r}. {hint}")
    if problems:
        raise ValueError(" ".join(problems))


def reject_missing(names: Collection[str], required: Iterable[str]) -> None:
    missing = [name for name in required if name not in names]
    if missing:
        raise ValueError(
            f"No value for {missing}. Add to the prior, or to params in a direct call."
        )


class SingleExperiment(Storable, ABC):
    """A simulator of one test."""

    def _description(self, params: Params | None) -> dict[str, Any]:
        """Return the fields of its description that are known."""
        return {}

    def describe_experiments(
        self, X: ArrayLike, params: Params | None = None
    ) -> list[ExperimentDescription]:
        """Say what this simulator's one test measures, and under which conditions it runs.

        Parameters
        ----------
        X : array-like of shape (n, 1)
        params : dict of str to float, default=None
            Without them, whatever depends on a parameter is left out.

        Returns
        -------
        list of ExperimentDescription
        """
        return [ExperimentDescription(simulator=self, **self._description(params))]

    @abstractmethod
    def __call__(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return the output for each row of ``X``, given a dict of parameter values."""


class ClosedFormModel(SingleExperiment):
    """A simulator with a fixed list of parameters, cheap enough to check on every call."""

    @property
    @abstractmethod
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""

    @abstractmethod
    def _conditions(self, X: ArrayLike) -> np.ndarray:
        """Check ``X`` and return its first column."""

    @abstractmethod
    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        """Compute the output from checked arguments."""

    def _checked(self, params: Params) -> Params:
        """Return floats, or columns of shape (n_runs, 1) if any value is one."""
        columns = {name: value for name, value in params.items() if is_column(value)}
        numbers = finite_values({name: params[name] for name in params.keys() - columns.keys()})
        if not columns:
            return numbers
        if not all(np.isfinite(column).all() for column in columns.values()):
            raise ValueError("Parameters must be finite numbers, but a column holds others.")
        return numbers | columns

    def _defaults(self) -> Params:
        """Values of the parameters that ``params`` may leave out."""
        return {}

    def _check_names(self, names: Collection[str]) -> None:
        required = self.parameter_names
        reject_unknown(names, [*required, *self._defaults()])
        reject_missing(names, required)

    def check_parameters(self, X: ArrayLike, names: Iterable[str]) -> None:
        """Raise ``ValueError`` if no call with these rows and parameter names can work.

        Parameters
        ----------
        X : array-like of shape (n, 1)
            Where the output is wanted.
        names : iterable of str
            Names of the fitted parameters.
        """
        self._check_names(list(names))
        self._conditions(X)

    def __call__(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return the output for each row of ``X``, given a dict of parameter values.

        Values may be columns of shape (n_runs, 1). The output then has an axis of runs in front.
        """
        self._check_names(params.keys())
        return self._evaluate(self._conditions(X), {**self._defaults(), **self._checked(params)})
