"""The cell behind the simulators of tests."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from skbattery._fingerprint import fingerprint
from skbattery.models._base import Params
from skbattery.models._cautions import warn_caller
from skbattery.models._recording import ReplayedCurrent

# What earlier releases put into ``overrides`` without a note of it.
_ONCE_IMPOSED = (
    *("Lower voltage cut-off [V]", "Upper voltage cut-off [V]"),
    *("Ambient temperature [K]", "Initial temperature [K]"),
)
_OF_THE_CELL = (
    *("parameter_values", "overrides", "n_rc", "ocv", "capacity", "soc_knots"),
    *("diffusion", "arrhenius", "hysteresis"),
)


def own_overrides(simulator: Any) -> dict[str, Any]:
    """Return its ``overrides``, without those that ``replay`` took from a test."""
    overrides, protocol = dict(simulator.overrides or {}), getattr(simulator, "protocol", None)
    if not isinstance(protocol, ReplayedCurrent):
        return overrides
    if protocol.imposed is None:
        return {name: value for name, value in overrides.items() if name not in _ONCE_IMPOSED}
    digests = {name: fingerprint(value) for name, value in protocol.imposed.items()}
    return {k: v for k, v in overrides.items() if k not in digests or digests[k] != fingerprint(v)}


def shared_cell(simulators: Mapping[str, Any], method: str, params: Params) -> tuple[Any, Params]:
    """Return a simulator of the cell that these tests share, and its parameters.

    It starts as the tests do if they all start alike, and otherwise as a new simulator would.
    """
    able = {name: one for name, one in sorted(simulators.items()) if hasattr(one, method)}
    settings = {name: one.get_params(deep=False) for name, one in able.items()}
    for name, own in settings.items():
        if "overrides" in own:
            own["overrides"] = own_overrides(able[name])
    first, *others = able
    for name in others:
        for key in _OF_THE_CELL:
            if fingerprint(settings[first].get(key)) != fingerprint(settings[name].get(key)):
                raise ValueError(
                    f"The experiments {first!r} and {name!r} differ in {key}, so they are no one "
                    f"cell. Call {method} on the simulator of one of them."
                )
    cell, blank = copy.copy(able[first]), type(able[first])()
    for key in ("initial_soc", "initial_voltage", "initial_hysteresis", "temperature"):
        if len({fingerprint(own.get(key)) for own in settings.values()}) > 1 and key in vars(cell):
            cell.set_params(**{key: getattr(blank, key)})
    if "overrides" in settings[first]:
        cell.set_params(overrides=settings[first]["overrides"])
    if of_tests := [name for name in params if "__" in name]:
        warn_caller(
            f"{of_tests} belong to single experiments, and are left out of the cell. To keep one, "
            "pass it under its plain name."
        )
    return cell, {name: value for name, value in params.items() if name not in of_tests}
