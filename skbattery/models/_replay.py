"""Simulators that repeat measured tests."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skbattery.models._cautions import warn_caller
from skbattery.models._joint import JointSimulator
from skbattery.models._recording import ZERO_CELSIUS, Recording, ReplayedCurrent

# The settings under which a simulator repeats a recording, and what was measured of its output.
Adapter = Callable[[Recording], tuple[dict[str, Any], np.ndarray]]

VOLTAGES = ("Voltage [V]", "Terminal voltage [V]", "Battery voltage [V]")
_LOWER, _UPPER = "Lower voltage cut-off [V]", "Upper voltage cut-off [V]"
_AMBIENT, _INITIAL = "Ambient temperature [K]", "Initial temperature [K]"
# Volts between the data and the cut-offs. A cell frozen at a cut-off within the data would seem
# to fit a final drop or a constant-voltage phase, whatever its parameters.
_CUT_OFF_MARGIN = 0.3
# A discharge that begins in this top share of the voltage range may be that of a full cell.
_NEARLY_FULL = 0.25
# Kelvin within which a logged temperature counts as constant.
_STEADY_TEMPERATURE = 0.2
# A start is uncertain if so many volts move it by over this share of the capacity.
_REST_ERROR, _UNCERTAIN_START = 0.002, 0.02
_CONCENTRATION = re.compile(r"Initial concentration in \w+ electrode \[mol.m-3\]$")
_OF_BATTERY, _IN_SERIES = VOLTAGES[-1], "Number of cells connected in series to make a battery"


def replay(
    cell: Any, measurements: Any, adapt: Adapter, max_rows: int | None = None
) -> tuple[Any, np.ndarray, np.ndarray]:
    """A copy of ``cell`` for one measurement, or a joint simulator for a dict of them; X and y."""
    if isinstance(cell.protocol, ReplayedCurrent):
        raise ValueError(
            "This simulator repeats a measurement already, and has that one's initial state. "
            "Call replay on the simulator that it was made from."
        )

    def repeat(measurement: Any, position: int) -> tuple[Any, np.ndarray, np.ndarray]:
        recording = Recording.of(measurement).thinned(max_rows)
        settings, y = adapt(recording)
        simulator = copy.copy(cell).set_params(protocol=recording.protocol, **settings)
        return simulator, recording.time[:, None], y

    return replay_each(measurements, repeat)


def replay_each(
    measurements: Any, repeat: Callable[[Any, int], tuple[Any, np.ndarray, np.ndarray]]
) -> tuple[Any, np.ndarray, np.ndarray]:
    """What ``repeat`` makes of one measurement and its position, or all that joined for a dict."""
    if not isinstance(measurements, Mapping) or hasattr(measurements, "voltage"):
        return repeat(measurements, 0)
    if not measurements:
        raise ValueError("The dict of measurements is empty.")
    experiments: list[tuple[str, Any]] = []
    data = {}
    for name, measurement in measurements.items():
        try:
            simulator, X, y = repeat(measurement, len(experiments))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In measurement {name!r}: {error}") from error
        experiments.append((name, simulator))
        data[name] = X, y
    joint = JointSimulator(experiments)
    return joint, *joint.stack(data)  # type: ignore[return-value]


def assume_full(recording: Recording, empty: float, full: float) -> float:
    """The state of charge of a test without an opening rest, given the cell's voltage range."""
    is_discharge = recording.protocol[1][0] > 0
    if not (is_discharge and recording.voltage[0] > full - _NEARLY_FULL * (full - empty)):
        raise ValueError(
            "The measurement does not begin at rest, so its initial state is unknown. Include the "
            "rest before it, or give the simulator an initial_soc: a number, or the name of a "
            "parameter to fit."
        )
    warn_caller(
        "The measurement does not begin at rest, so the cell is taken to be full. Give the "
        "simulator an initial_soc to confirm or change this."
    )
    return 1.0


def pybamm_adapter(cell: Any) -> Adapter:
    """For a :class:`PybammSimulator`, whose own initial state and overrides win."""
    from skbattery.models._pybamm.parameters.values import read_values

    own = dict(cell.overrides or {})
    values = {} if cell.parameter_values is None else read_values(cell.parameter_values)
    if _LOWER not in values or _UPPER not in values:
        plain = type(cell)(cell.model, options=cell.options)
        values = dict(plain.to_parameter_values({}).items())
    concentrations = [name for name in own if _CONCENTRATION.search(name)]
    # One electrode's concentration sets the amount of lithium, and only both make a state.
    sides = {"negative" in name for name in concentrations}
    options = getattr(cell.model, "options", cell.options) or {}
    n_sides = 1 if options.get("working electrode") == "positive" else 2
    has_state = (cell.initial_soc, cell.initial_voltage) != (None, None) or len(sides) >= n_sides
    is_isothermal = options.get("thermal", "isothermal") == "isothermal"
    outputs = cell.output if isinstance(cell.output, list | tuple) else [cell.output]
    n_cells = (values | own).get(_IN_SERIES, 1) if _OF_BATTERY in outputs else 1
    if n_cells != 1 and sum(name in VOLTAGES for name in outputs) > 1:
        raise ValueError(f"Of cells in series, replay takes {_OF_BATTERY!r} as the only voltage.")

    def adapt(recording: Recording) -> tuple[dict[str, Any], np.ndarray]:
        of_cell = replace(recording, voltage=recording.voltage / n_cells)
        overrides = {
            _LOWER: min(values[_LOWER], float(of_cell.voltage.min()) - _CUT_OFF_MARGIN),
            _UPPER: max(values[_UPPER], float(of_cell.voltage.max()) + _CUT_OFF_MARGIN),
        }
        # An isothermal cell has the ambient temperature from the start.
        if recording.temperature is not None and not (is_isothermal and _AMBIENT in own):
            overrides |= _temperatures(recording, is_isothermal)
        recording.protocol.imposed = {k: v for k, v in overrides.items() if k not in own}
        settings: dict[str, Any] = {"overrides": overrides | own}
        if not has_state and (rest := recording.protocol.rest_voltage) is not None:
            settings["initial_voltage"] = rest / n_cells
            with suppress(
                ValueError, KeyError
            ):  # It may lack fitted parameters, or not rest there.
                check_start(partial(_charge_at_rest, cell), rest / n_cells)
        elif not has_state:
            settings["initial_soc"] = assume_full(of_cell, values[_LOWER], values[_UPPER])
        if not isinstance(cell.output, list | tuple):
            return settings, _measured(cell.output, recording)
        return settings, np.column_stack([_measured(name, recording) for name in cell.output])

    return adapt


def check_start(charge_at: Callable[[float], float], rest: float) -> None:
    """Warn if a rest voltage says little. ``charge_at`` gives a share of the capacity."""
    shift = abs(charge_at(rest + _REST_ERROR / 2) - charge_at(rest - _REST_ERROR / 2))
    if shift > _UNCERTAIN_START:
        warn_caller(
            f"The open-circuit curve is flat at the rest voltage of {rest:.3f} V, where "
            f"{1000 * _REST_ERROR:.0f} mV move the initial state by {shift:.0%} of the capacity. "
            "Give the simulator an initial_soc: a number, or the name of a parameter to fit."
        )


def _charge_at_rest(cell: Any, volts: float) -> float:
    resting = copy.copy(cell).set_params(protocol=1.0, initial_voltage="rest voltage")
    (found,) = resting.describe_experiments(np.zeros((1, 1)), {"rest voltage": volts})
    is_known = found.initial_charge is not None and found.capacity
    return found.initial_charge / found.capacity if is_known else math.nan


def _temperatures(recording: Recording, is_isothermal: bool) -> dict[str, Any]:
    """An isothermal model follows the log. Any other heats itself, from the first temperature."""
    knots, kelvin = recording.smooth_temperature()
    first = float(kelvin[0] if is_isothermal else recording.temperature[1][0])  # type: ignore[index]
    follows = is_isothermal and np.ptp(kelvin) > _STEADY_TEMPERATURE
    return {_INITIAL: first, _AMBIENT: {"x": knots, "y": kelvin} if follows else first}


def _measured(output: Any, recording: Recording) -> np.ndarray:
    if output in VOLTAGES:
        return recording.voltage
    name = output.lower() if isinstance(output, str) else ""
    if name.endswith(("cell temperature [k]", "cell temperature [c]", "surface temperature [k]")):
        if recording.temperature is None:
            raise ValueError(f"The output {output!r} needs a logged temperature; there is none.")
        kelvin = np.interp(recording.time, *recording.temperature)
        return kelvin - ZERO_CELSIUS if name.endswith("[c]") else kelvin
    raise ValueError(
        f"A measurement holds no values for the output {output!r}. replay takes 'Voltage [V]' and "
        "cell temperatures; for others, call set_params(output=...) on the simulator it returns."
    )
