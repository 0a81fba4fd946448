"""PyBaMM's parameter values as the content of a BPX file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
from scipy.constants import R as GAS_CONSTANT

from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.model import CONTACT
from skbattery.models._pybamm.parameters.values import is_function
from skbattery.models._pybamm.state import InitialState

Curve = Callable[[np.ndarray], np.ndarray]

# Options that choose how a cell is solved, and not what it is.
_OF_THE_MODEL = (
    *("thermal", "cell geometry", "heat of mixing", "contact resistance", "surface form"),
    *("x-average side reactions", "electrolyte conductivity", "operating mode", "calculate"),
    *("voltage as a state", "particle", "total interfacial current density as a state"),
)
# A table is refined until a straight line errs by this many volts, or by this share.
_VOLTS, _SHARE = 2e-5, 3e-4
_N_FIRST, _N_HALVINGS = 101, 14
# Beyond these volts, a formula for a potential is near a pole, which no cell reaches.
_POTENTIALS = (-2.0, 7.0)
# A property follows the format's law if it is this close to it, in these states.
_LAWFUL = 0.01
_KELVIN = np.array([273.15, 288.15, 303.15, 318.15])
_STOICHIOMETRIES, _SALT = np.linspace(0.05, 0.95, 7), np.array([0.5, 0.75, 1.0, 1.5, 2.0])
_SIDES, _INITIAL = ("Negative", "Positive"), "Initial concentration in {} electrode [mol.m-3]"
_COOLING = "Total heat transfer coefficient [W.m-2.K-1]"
_LAYERS = (
    *("Negative current collector", "Negative electrode", "Separator"),
    *("Positive electrode", "Positive current collector"),
)
_ENDS = {
    "Lower": "Open-circuit voltage at 0% SOC [V]",
    "Upper": "Open-circuit voltage at 100% SOC [V]",
}


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse a model whose cell has physics that the file would lose."""
    plain = pybamm.BatteryModelOptions({})
    changed = [
        f"{name}={value!r}"
        for name, value in options.items()
        if set(np.ravel(np.array(value, dtype=object)).tolist()) != {plain[name]}
        and name not in _OF_THE_MODEL
        and not name.startswith("calculate")
    ]
    if changed:
        raise ValueError(
            f"to_bpx cannot write a cell with the options {', '.join(changed)}. It writes full "
            "cells with one material in each electrode, and without hysteresis or ageing. Use "
            "to_parameter_values."
        )


def bpx_content(values: Any) -> dict[str, Any]:
    cell, model, entries = _Entries(values), pybamm.lithium_ion.SPM(), dict(values.items())
    # The ends of the scale follow from the lithium, which any initial state keeps.
    ends = [InitialState(model, entries, values, soc, False, None)({}) for soc in (0.0, 1.0)]
    windows = {side: [one[_INITIAL.format(side.lower())] for one in ends] for side in _SIDES}
    if abs(cell.constant("Thermodynamic factor", cell.salts, _KELVIN[:, None]) - 1) > _LAWFUL:
        _refuse("Thermodynamic factor", "is not 1")
    electrodes = {side: cell.electrode(side, windows[side]) for side in _SIDES}
    empty, full = windows["Negative"]
    soc = (cell.number(_INITIAL.format("negative")) - empty) / (full - empty)
    conditions = {
        # A cell that starts slightly beyond the format's scale starts at its end.
        "Initial state-of-charge": float(np.clip(soc, 0, 1)),
        "Initial temperature [K]": cell.number("Initial temperature [K]"),
        "Initial electrolyte concentration [mol.m-3]": cell.salt,
    }
    surroundings = {"Ambient temperature [K]": cell.number("Ambient temperature [K]")}
    if _COOLING in values:
        surroundings["Heat transfer coefficient [W.m-2.K-1]"] = cell.number(_COOLING)
    extras = {
        name: cell.number(name)
        for end, name in _ENDS.items()
        if cell.number(name) != cell.number(f"{end} voltage cut-off [V]")
    }
    if CONTACT in values and cell.number(CONTACT):
        extras[CONTACT] = cell.number(CONTACT)
    parts = {
        "Cell": cell.whole(),
        "Electrolyte": cell.electrolyte(),
        **{f"{side} electrode": fields for side, fields in electrodes.items()},
        "Separator": cell.layer("Separator"),
    }
    return {
        "Header": {"BPX": "1.0.0", "Model": "DFN", "Description": "Written by skbattery."},
        "Parameterisation": parts | ({"User-defined": extras} if extras else {}),
        "State": {"Initial conditions": conditions, "Thermal environment": surroundings},
    }


class _Entries:
    """Reads PyBaMM's entries in the terms of the format."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.reference = self.number("Reference temperature [K]")
        self.salt = self.number("Initial concentration in electrolyte [mol.m-3]")
        self.salts = self.salt * _SALT

    def at(self, name: str, *arguments: Any) -> np.ndarray:
        """Return an entry at all combinations of its arguments, which broadcast."""
        if name not in self._values:
            raise ValueError(
                f"A BPX file needs {name!r}, which the set lacks. Add it with overrides."
            )
        grids = np.broadcast_arrays(*map(np.atleast_1d, arguments))
        vectors = {
            str(i): pybamm.Vector(np.ravel(one).astype(float)) for i, one in enumerate(grids)
        }
        with np.errstate(all="ignore"):
            found = self._values.process_symbol(pybamm.FunctionParameter(name, vectors)).evaluate()
        return np.broadcast_to(np.ravel(found), grids[0].size).reshape(grids[0].shape).astype(float)

    def number(self, name: str) -> float:
        if name in self._values and is_function(self._values[name]):
            _refuse(name, "is a function, where the format has one number")
        return float(self.at(name, 0.0)[0])

    def constant(self, name: str, *arguments: Any) -> float:
        """Return a function that does not vary over these arguments as a number."""
        if np.ptp(found := self.at(name, *arguments)) > _LAWFUL * np.abs(found).max():
            _refuse(name, "varies, where the format has one number")
        return float(np.median(found))

    def whole(self) -> dict[str, Any]:
        n_pairs = self.number("Number of electrodes connected in parallel to make a cell")
        area = n_pairs * self.number("Electrode height [m]") * self.number("Electrode width [m]")
        if (
            self._values.get(series := "Number of cells connected in series to make a battery", 1)
            != 1
        ):
            _refuse(series, "is not 1")
        n_whole = max(round(n_pairs), 1)
        same = ["Lower voltage cut-off [V]", "Upper voltage cut-off [V]"]
        same += ["Nominal cell capacity [A.h]", "Reference temperature [K]"]
        # The format can do without these, but PyBaMM's reader cannot.
        sizes = {
            "External surface area [m2]": "Cell cooling surface area [m2]",
            "Volume [m3]": "Cell volume [m3]",
        }
        return {
            "Electrode area [m2]": area / n_whole,
            "Number of electrode pairs connected in parallel to make a cell": n_whole,
            **{name: self.number(name) for name in same},
            **{field: self.number(name) for field, name in sizes.items()},
            **self._heat_capacity(),
        }

    def _heat_capacity(self) -> dict[str, float]:
        """Return the means over the layers, which a lumped thermal model uses."""
        properties = ("thickness [m]", "density [kg.m-3]", "specific heat capacity [J.kg-1.K-1]")
        names = [[f"{layer} {one}" for layer in _LAYERS] for one in properties]
        if not all(name in self._values for row in names for name in row):
            return {}
        thickness, density, heat = (
            np.array([self.constant(name, _KELVIN) for name in row]) for row in names
        )
        return {
            "Density [kg.m-3]": float(np.average(density, weights=thickness)),
            "Specific heat capacity [J.K-1.kg-1]": float(
                np.average(heat, weights=thickness * density)
            ),
        }

    def electrolyte(self) -> dict[str, Any]:
        name = "Cation transference number"
        fields: dict[str, Any] = {name: self.constant(name, self.salts, _KELVIN[:, None])}
        for field, unit in [("Diffusivity", "[m2.s-1]"), ("Conductivity", "[S.m-1]")]:
            name = f"Electrolyte {field.lower()} {unit}"
            fields |= self._activated(name, field, unit, self.salts, 6 * self.salt)
        return fields

    def layer(self, layer: str) -> dict[str, float]:
        # PyBaMM reads the exponent back by dividing by the porosity's logarithm.
        porosity = min(self.number(f"{layer} porosity"), 1 - 1e-6)
        exponent = self.number(f"{layer} Bruggeman coefficient (electrolyte)")
        return {
            "Thickness [m]": self.number(f"{layer} thickness [m]"),
            "Porosity": porosity,
            "Transport efficiency": porosity**exponent,
        }

    def electrode(self, side: str, window: list[float]) -> dict[str, Any]:
        electrode, fields = f"{side} electrode", self.layer(f"{side} electrode")
        most = self.number(f"Maximum concentration in {electrode.lower()} [mol.m-3]")
        radius = self.number(f"{side} particle radius [m]")
        active = self.number(f"{electrode} active material volume fraction")
        solid = (1 - fields["Porosity"]) ** self.number(
            f"{electrode} Bruggeman coefficient (electrode)"
        )
        diffusivity = f"{side} particle diffusivity [m2.s-1]"

        def potential(x: np.ndarray) -> np.ndarray:
            return self.at(f"{electrode} OCP [V]", x).clip(*_POTENTIALS)

        def entropic(x: np.ndarray) -> np.ndarray:
            return self.at(f"{electrode} OCP entropic change [V.K-1]", x).clip(-0.01, 0.01)

        return fields | {
            "Conductivity [S.m-1]": solid * self._conductivity(electrode),
            "Minimum stoichiometry": min(window) / most,
            "Maximum stoichiometry": max(window) / most,
            "Maximum concentration [mol.m-3]": most,
            "Particle radius [m]": radius,
            "Surface area per unit volume [m-1]": 3 * active / radius,
            **self._activated(diffusivity, "Diffusivity", "[m2.s-1]", _STOICHIOMETRIES, 1.0),
            "OCP [V]": _table(potential, 1.0, _VOLTS, 0.0),
            "Entropic change coefficient [V.K-1]": _table(entropic, 1.0, _VOLTS / 30, 0.0),
            **self._kinetics(f"{electrode} exchange-current density [A.m-2]", most),
        }

    def _conductivity(self, electrode: str) -> float:
        name = f"{electrode} conductivity [S.m-1]"
        try:
            return self.constant(name, _STOICHIOMETRIES, _KELVIN[:, None])
        except TypeError:  # Some versions of PyBaMM pass the temperature alone.
            return self.constant(name, _KELVIN)

    def _activated(
        self, name: str, field: str, unit: str, states: np.ndarray, end: float
    ) -> dict[str, Any]:
        """Return a property at the reference temperature, and its activation energy."""
        ratios = self.at(name, states, _KELVIN[:, None]) / self.at(name, states, self.reference)
        return {
            f"{field} {unit}": _table(lambda x: self.at(name, x, self.reference), end, 0.0, _SHARE),
            f"{field} activation energy [J.mol-1]": self._energy(name, ratios),
        }

    def _kinetics(self, name: str, most: float) -> dict[str, float]:
        salt, x = (one.ravel() for one in np.meshgrid(_SALT, _STOICHIOMETRIES))
        arguments, shape = (self.salt * salt, most * x, most), np.sqrt(salt * x * (1 - x))
        rates = self.at(name, *arguments, self.reference) / (pybamm.constants.F.value * shape)
        if np.ptp(rates) > _LAWFUL * rates.max():
            _refuse(
                name,
                "is not in proportion to the root of c_e x (1 - x). Fit a '(factor)' on it, in "
                "place of a number",
            )
        ratios = self.at(name, *arguments, _KELVIN[:, None]) / self.at(
            name, *arguments, self.reference
        )
        return {
            "Reaction rate constant [mol.m-2.s-1]": float(np.median(rates)),
            "Reaction rate constant activation energy [J.mol-1]": self._energy(name, ratios),
        }

    def _energy(self, name: str, ratios: np.ndarray) -> float:
        """From the ratios to the reference temperature's values, with a row for each other."""
        coldness = (1 / self.reference - 1 / _KELVIN) / GAS_CONSTANT
        with np.errstate(all="ignore"):
            energy = float(coldness @ np.log(ratios).mean(axis=1) / (coldness @ coldness))
            if not (np.abs(np.log(ratios) - energy * coldness[:, None]) <= _LAWFUL).all():
                _refuse(name, "does not follow one Arrhenius law from 0 to 45 °C")
        return round(energy, 3)


def _table(
    curve: Curve, end: float, absolute: float, share: float
) -> float | dict[str, list[float]]:
    """Return a number, or points from 0 to ``end`` between which the curve is nearly straight."""
    x = np.linspace(0, end, _N_FIRST)
    x[[0, -1]] += np.array([1, -1]) * 1e-9 * end  # Formulas may have no value at the very ends.
    y = curve(x)
    for _ in range(_N_HALVINGS):
        # The thirds also show an S-shaped piece, whose middle lies on the line.
        inner = x[:-1, None] + np.diff(x)[:, None] * [1 / 3, 1 / 2, 2 / 3]
        exact = curve(inner)
        is_bent = (np.abs(exact - np.interp(inner, x, y)) > absolute + share * np.abs(exact)).any(1)
        if not is_bent.any():
            break
        places = np.flatnonzero(is_bent) + 1
        x, y = np.insert(x, places, inner[is_bent, 1]), np.insert(y, places, exact[is_bent, 1])
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    return float(y[0]) if np.ptp(y) == 0 else {"x": x.tolist(), "y": y.tolist()}


def _refuse(name: str, reason: str) -> NoReturn:
    raise ValueError(f"A BPX file cannot hold this cell: {name!r} {reason}.")
