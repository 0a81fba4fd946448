"""An activation energy on an entry of a parameter set."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from skbattery._stored import stored
from skbattery.models._arrhenius import ENERGY, coldness
from skbattery.models._pybamm.library import pybamm

# Endings of the entries that make a cell's geometry and its state at rest.
_NO_RATES = (
    *("[m]", "[m2]", "[m3]", "[mol.m-3]", "[K]", "[V]", "[V.K-1]", "[A.h]", "[J.mol-1]"),
    *("porosity", "volume fraction", "to make a cell", "to make a battery"),
)


def temperature_places(model: Any, names: Collection[str]) -> dict[str, Any]:
    """For each entry with an activation energy among ``names``, say where its temperature is.

    That is the names of the entry's arguments, or else the model's mean temperature.
    """
    entries = [name.removesuffix(ENERGY) for name in names if name.endswith(ENERGY)]
    if refused := [entry for entry in entries if entry.endswith(_NO_RATES)]:
        raise ValueError(
            f"{refused[0]!r} is part of the cell's geometry or of its state at rest, so it can "
            "have no activation energy. Give that to a rate, a transport property or a resistance."
        )
    arguments = {
        one.name: tuple(one.input_names)
        for one in (model.parameters if entries else ())
        if any(map(_is_temperature, getattr(one, "input_names", ())))
    }
    return {
        entry: arguments.get(entry) or model.variables["Volume-averaged cell temperature [K]"]
        for entry in entries
    }


def law(entry: str, energy: Any, places: Mapping[str, Any]) -> Any:
    """Return the entry's factor: an expression, or a function of the entry's arguments."""
    # A positive energy slows the cell in the cold, where a rate falls and a resistance rises.
    energy = energy if "[Ohm" in entry else -energy
    if isinstance(place := places[entry], tuple):
        return ArrheniusFactor(energy, len(place), [*map(_is_temperature, place)].index(True))
    return pybamm.exp(energy * coldness(place))


@stored
class ArrheniusFactor:
    """A function of so many arguments, one of which is the temperature."""

    def __init__(self, energy: Any, n_arguments: int, position: int) -> None:
        self.energy, self.n_arguments, self.position = energy, n_arguments, position
        self.__name__ = "arrhenius"

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature(
            [inspect.Parameter(f"x{i}", kind) for i in range(self.n_arguments)]
        )

    def __call__(self, *arguments: Any) -> Any:
        return pybamm.exp(self.energy * coldness(arguments[self.position]))


def _is_temperature(argument: str) -> bool:
    return argument.lower().endswith("temperature [k]")
