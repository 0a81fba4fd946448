"""The one interface by which a simulator says which test each row belongs to."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from skbattery._stored import Public

from .protocol import typical_current

_SAME_RATE = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class ExperimentDescription(metaclass=Public):
    """One test of a cell: its rows, what is measured, and the conditions under which it runs.

    A simulator returns a list of these from ``describe_experiments(X, params=None)``, with one for
    each of its tests, whether or not ``X`` holds rows of it. Without ``params``, it leaves out
    whatever depends on them. Every field is optional; see :doc:`/simulators`.

    Parameters
    ----------
    name : str, default=""
    rows : ndarray of int, default=None
        The indices of this test's rows in ``X``. None is all rows, for the only test.
    outputs : ndarray of int, default=None
        Where the data hold one number per row, the index of the output in each of ``rows``.
    quantities : tuple of str, default=()
        The name of each output with its unit, such as ``"Voltage [V]"``.
    current : pair of ndarrays, default=None
        Times in s on the clock of the first column of ``X``, and the current in A. It is positive
        on discharge, and linear between these times.
    temperature : float or pair of ndarrays, default=None
        In °C, either throughout or as times and values.
    initial_charge : float, default=None
        The A·h that the cell lacks at the start, from a zero that all its tests share.
    capacity : float, default=None
        In A·h. A rough value will do.
    rest_voltage : float, default=None
        Before the test. It stands for the state of charge where ``initial_charge`` is unknown.
    source_currents : tuple of float, default=()
        In A: those of the slow discharge and charge from which the model took its open-circuit
        curve, and which it repeats by construction. Predictions are not corrected at these
        currents, and under ``ModelError`` such a test counts little.
    is_ageing : bool, default=False
        Whether the first column of ``X`` is the cell's age, in cycles or in time.
    simulator : callable, default=None
        The simulator of this test alone, by which the test is recognised in another simulator.
    own_parameters : dict of str to str, default={}
        The parameters that this test does not share with all others. Each maps the name that its
        ``simulator`` knows to the name in ``params``.

    See Also
    --------
    skbattery.models.JointSimulator : Several tests as one simulator.

    Examples
    --------
    >>> from skbattery.models import ExperimentDescription
    >>> class Resistor:
    ...     def __call__(self, X, params):
    ...         return 3.7 - 2.0 * params["R"] + 0 * X[:, 0]
    ...     def describe_experiments(self, X, params=None):
    ...         return [ExperimentDescription(current=([0, 60], [2.0, 2.0]), temperature=25.0)]
    """

    name: str = ""
    rows: np.ndarray | None = None
    outputs: np.ndarray | None = None
    quantities: tuple[str, ...] = ()
    current: tuple[np.ndarray, np.ndarray] | None = None
    temperature: float | tuple[np.ndarray, np.ndarray] | None = None
    initial_charge: float | None = None
    capacity: float | None = None
    rest_voltage: float | None = None
    source_currents: tuple[float, ...] = ()
    is_ageing: bool = False
    simulator: Callable[..., Any] | None = None
    own_parameters: Mapping[str, str] = field(default_factory=dict)


def experiments_of(
    simulator: Any, X: np.ndarray, params: Mapping[str, float] | None = None
) -> list[ExperimentDescription]:
    """The simulator's checked description. One that gives none runs a single, unknown test."""
    if not hasattr(simulator, "describe_experiments"):
        # One with an operating_point may name its output, as PybammSimulator does.
        output = getattr(simulator, "output", None) if hasattr(simulator, "operating_point") else ()
        names = (output,) if isinstance(output, str) else ()
        return [ExperimentDescription(simulator=simulator, quantities=names)]
    found = simulator.describe_experiments(X, params)
    is_list = isinstance(found, list | tuple) and len(found) > 0
    if not (is_list and all(isinstance(one, ExperimentDescription) for one in found)):
        raise TypeError(
            "describe_experiments must return a list of skbattery.models.ExperimentDescription, "
            f"with one for each test; got {found!r:.80}."
        )
    experiments = [_with_arrays(one) for one in found]
    if len(experiments) == 1 and experiments[0].rows is None:
        return [replace(experiments[0], simulator=experiments[0].simulator or simulator)]
    claimed = np.concatenate([[-1] if one.rows is None else one.rows for one in experiments])
    if not np.array_equal(np.sort(claimed), np.arange(len(X))):
        raise ValueError(
            "describe_experiments must give every row of X to exactly one test, by its index in "
            "that test's rows."
        )
    return experiments


def is_joint(experiments: Sequence[ExperimentDescription]) -> bool:
    return experiments[0].rows is not None


def is_built_in(one: ExperimentDescription) -> bool:
    """Whether this test runs at a current from which the model took its open-circuit curve."""
    if one.current is None or not one.source_currents:
        return False
    amperes = typical_current(one.current) * np.sign(trapezoid(one.current[1], one.current[0]))
    return bool(np.isclose(amperes, one.source_currents, rtol=_SAME_RATE, atol=0).any())


def from_labels(
    X: np.ndarray, like: ExperimentDescription | None = None
) -> list[ExperimentDescription] | None:
    """The tests of rows in long format, or None if the last two columns of ``X`` are no indices.

    Only a caller who has been told that the rows are stacked may ask.
    """
    labels = X[:, -2:]
    if X.shape[1] < 3 or not (np.isfinite(labels) & (labels == np.abs(labels.round()))).all():
        return None
    like = like or ExperimentDescription()
    each = [np.flatnonzero(labels[:, 1] == i) for i in range(int(labels[:, 1].max(initial=0)) + 1)]
    return [replace(like, rows=rows, outputs=labels[rows, 0].astype(int)) for rows in each]


def _with_arrays(one: ExperimentDescription) -> ExperimentDescription:
    arrays: dict[str, Any] = {}
    for name in ("rows", "outputs"):
        if (given := getattr(one, name)) is not None:
            indices = np.asarray(given)
            is_whole = indices.dtype.kind in "iu" or not indices.size
            if indices.ndim != 1 or not is_whole or (indices < 0).any():
                raise ValueError(f"A test's {name} must be a 1-D array of indices: {given!r:.80}.")
            arrays[name] = indices.astype(int)
    if "outputs" in arrays and len(arrays["outputs"]) != len(arrays.get("rows", ())):
        raise ValueError("A test's outputs must hold one index for each of its rows.")
    if one.current is not None:
        arrays["current"] = _over_time("current", one.current)
    if isinstance(one.temperature, list | tuple | np.ndarray):
        arrays["temperature"] = _over_time("temperature", one.temperature)
    amperes = np.atleast_1d(one.source_currents)
    if amperes.ndim > 1 or amperes.dtype.kind not in "iuf" or not np.isfinite(amperes).all():
        raise ValueError(
            f"A test's source_currents must be numbers; got {one.source_currents!r:.80}."
        )
    arrays["source_currents"] = tuple(amperes.tolist())
    for name in {"temperature", "initial_charge", "capacity", "rest_voltage"} - arrays.keys():
        value = getattr(one, name)
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"A test's {name} must be a finite number or None; got {value!r:.80}.")
    if isinstance(one.quantities, str):
        arrays["quantities"] = (one.quantities,)
    return replace(one, **arrays)


def _over_time(name: str, pair: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        time, values = np.array(pair, dtype=float)
        if len(time) > 1 and np.isfinite(time + values).all() and (np.diff(time) >= 0).all():
            return time, values
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"A test's {name} must be a pair of equally long, finite arrays: two or more times that "
        f"do not fall, and the values at them. Got {pair!r:.80}."
    )
