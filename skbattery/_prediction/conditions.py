"""The conditions of each row, in terms that all tests of a cell share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.constants import zero_Celsius

from .._experiments import ExperimentDescription, charge_drawn, typical_current

# Seconds over which the current is averaged. Several spans stand for diffusion, whose gradients
# build up with the root of the time.
_MEMORY = np.array([10.0, 40.0, 160.0, 640.0])


@dataclass(frozen=True, eq=False)
class Conditions:
    """Arrays of shape (n,), which are NaN where the simulator does not say.

    Attributes
    ----------
    charge, capacity
        The A·h that the cell lacks, or else those drawn since the start, and those that it holds.
    rest_voltage
        Before a test whose initial charge is unknown.
    discharged, recharged
        The A·h drawn since the cell was fullest in this test, and put back since it was emptiest.
    current, sustained, typical
        In A: at this instant, on average over the last minutes, and over the whole test.
    source_discharge, source_charge
        In A: the currents of the tests from which the model took its open-circuit curve.
    temperature, start_temperature
        In °C.
    age
        In the units of ``X``.
    """

    charge: np.ndarray
    capacity: np.ndarray
    rest_voltage: np.ndarray
    discharged: np.ndarray
    recharged: np.ndarray
    current: np.ndarray
    sustained: np.ndarray
    typical: np.ndarray
    source_discharge: np.ndarray
    source_charge: np.ndarray
    temperature: np.ndarray
    start_temperature: np.ndarray
    age: np.ndarray

    @classmethod
    def of(
        cls,
        experiments: Sequence[ExperimentDescription],
        X: np.ndarray,
        params: Mapping[str, float],
    ) -> Conditions:
        columns = {field.name: np.full(len(X), np.nan) for field in fields(cls)}
        for one in experiments:
            rows = np.arange(len(X)) if one.rows is None else one.rows
            if len(rows):
                found = _operating_point(one, X[rows], params) | _described(one, X[rows, 0])
                for name, values in found.items():
                    columns[name][rows] = values
        return cls(**columns)

    def __getitem__(self, rows: np.ndarray) -> Conditions:
        return Conditions(**{name: values[rows] for name, values in vars(self).items()})


def routed(experiment: ExperimentDescription, params: Mapping[str, float]) -> dict[str, float]:
    """The parameters as the simulator of this test alone takes them."""
    shared = {name: value for name, value in params.items() if "__" not in name}
    return shared | {own: params[name] for own, name in experiment.own_parameters.items()}


def _described(one: ExperimentDescription, time: np.ndarray) -> dict[str, Any]:
    found: dict[str, Any] = {"capacity": one.capacity, "age": time if one.is_ageing else None}
    found |= {"source_discharge" if a >= 0 else "source_charge": a for a in one.source_currents}
    if one.initial_charge is None:
        found["rest_voltage"] = one.rest_voltage
    if isinstance(log := one.temperature, tuple):
        found |= {"temperature": np.interp(time, *log), "start_temperature": log[1][0]}
    else:
        found |= {"temperature": log, "start_temperature": log}
    if one.current is None:
        found["charge"] = one.initial_charge
    else:
        knots = one.current[0]
        drawn, history = charge_drawn(one.current, time), charge_drawn(one.current, knots)
        earlier = charge_drawn(one.current, time[:, None] - _MEMORY)
        last = (np.searchsorted(knots, time, side="right") - 1).clip(min=0)
        found |= {
            "charge": drawn + (one.initial_charge or 0.0),
            "discharged": (drawn - np.minimum.accumulate(history)[last]).clip(min=0),
            "recharged": (np.maximum.accumulate(history)[last] - drawn).clip(min=0),
            "typical": typical_current(one.current),
            "current": np.interp(time, *one.current),
            "sustained": (3600 * (drawn[:, None] - earlier) / _MEMORY).mean(axis=1),
        }
    return {name: values for name, values in found.items() if values is not None}


def _operating_point(
    one: ExperimentDescription, X: np.ndarray, params: Mapping[str, float]
) -> dict[str, Any]:
    """For a user's simulator that has this older, narrower method in place of a description."""
    simulator: Any = one.simulator
    if hasattr(simulator, "describe_experiments") or not hasattr(simulator, "operating_point"):
        return {}
    if one.outputs is not None:
        X, params = X[:, :-2], routed(one, params)
    try:
        charge, sustained, kelvin = np.transpose(simulator.operating_point(X, params))
    except (TypeError, ValueError):  # Not every protocol can tell.
        return {}
    order = np.argsort(X[:, 0])
    return {
        "charge": charge,
        "sustained": sustained,
        "typical": typical_current((X[order, 0], sustained[order])),
        "start_temperature": kelvin - zero_Celsius,
    }
