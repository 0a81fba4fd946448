"""The valid fields of a BPX file that PyBaMM would refuse, misread or pass over in silence."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from skbattery.models._pybamm.library import pybamm

_BRANCHES = ("lithiation", "delithiation")
# Entries that models read, but that the sets below do not hold.
_OF_OPTIONS = re.compile(r"lithiation|hysteresis|Open-circuit voltage at|Thermodynamic factor")
_FULL_SETS = ("OKane2022", "Chen2020_composite", "Marquis2019")


def mend(content: dict[str, Any]) -> Iterator[str]:
    """Change the content to what PyBaMM reads rightly, and yield what to say of the file."""
    parts = content["Parameterisation"]
    extras = parts.pop("User-defined", {})
    extras.pop("description", None)
    if groups := [k for k, v in extras.items() if isinstance(v, Mapping) and set(v) != {"x", "y"}]:
        yield f"has the user-defined groups {groups}, which are not used."
    if extras := {name: value for name, value in extras.items() if name not in groups}:
        parts["User-defined"] = extras
        known = {name for one in _FULL_SETS for name in dict(pybamm.ParameterValues(one).items())}
        if unknown := [name for name in extras if not (name in known or _OF_OPTIONS.search(name))]:
            yield (
                f"has the user-defined fields {unknown}, which PyBaMM's usual parameter sets lack. "
                "They have no effect unless an option or a function of yours asks for them."
            )
    for side in ("Negative", "Positive"):
        electrode = parts[f"{side} electrode"]
        for material in electrode.get("Particle", {"": electrode}).values():
            material.setdefault("Entropic change coefficient [V.K-1]", 0.0)
            yield from _replace_placeholder(side, material, extras)
    losses = content.get("State", {}).get("Degradation", {})
    if lost := [k for k, v in losses.items() if any(v.values() if isinstance(v, Mapping) else [v])]:
        yield (
            f"states the degradation {lost}, which is not applied, so the cell is simulated as "
            "new. Apply it with factors on the active fractions and the initial concentrations."
        )


def _replace_placeholder(
    side: str, material: dict[str, Any], extras: Mapping[str, Any]
) -> Iterator[str]:
    """A file with hysteresis may have a mere number where the schema requires an OCP."""
    if not isinstance(material["OCP [V]"], Real):
        return
    branches = [
        material.get(f"OCP ({one}) [V]", extras.get(f"{side} electrode {one} OCP [V]"))
        for one in _BRANCHES
    ]
    given = f"has the constant {side} electrode OCP {material['OCP [V]']:g} V"
    if None in branches:
        yield f"{given}, which is used as it stands."
        return
    if tables := [one for one in branches if isinstance(one, Mapping)]:
        x = np.unique(np.concatenate([table["x"] for table in tables]))
        mean = np.mean([_values(one, x) for one in branches], axis=0)
        material["OCP [V]"] = {"x": x.tolist(), "y": mean.tolist()}
    else:
        material["OCP [V]"] = "(({}) + ({})) / 2".format(*branches)
    yield f"{given}. The mean of its lithiation and delithiation branches takes its place."


def _values(branch: Any, x: np.ndarray) -> np.ndarray:
    import bpx

    if isinstance(branch, Mapping):
        order = np.argsort(branch["x"])
        return np.interp(x, np.array(branch["x"])[order], np.array(branch["y"])[order])
    return np.array(list(map(bpx.Function(str(branch)).to_python_function(), x.tolist())))
