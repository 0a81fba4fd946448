"""Parameter sets from BPX files."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from skbattery.models._cautions import warn_caller
from skbattery.models._pybamm.cache import get_or_build
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.parameters.bpx_fields import mend

# PyBaMM reads only files with pores and an electrolyte. These stand in for them in a file of the
# SPM type, whose model does not depend on them. The porosity leaves room for any active fraction.
_PORES = {"Porosity": 1e-3, "Transport efficiency": 1e-4}
_SEPARATOR = {"Thickness [m]": 2e-5, **_PORES}
_ELECTROLYTE = {
    "Cation transference number": 0.4,
    "Diffusivity [m2.s-1]": 3e-10,
    "Conductivity [S.m-1]": 1.0,
}
# The stand-ins that are taken out again, so that a model that needs them is refused.
_NOT_IN_SPM = re.compile(
    r"^Electrolyte |transference|porosity|transport efficiency|\(electrolyte\)"
    r"|electrode conductivity \["
)
# Optional fields that PyBaMM insists on, and the entries that it makes of them.
_SIZES = {
    "External surface area [m2]": "Cell cooling surface area [m2]",
    "Volume [m3]": "Cell volume [m3]",
}
# PyBaMM works these fields into other entries once, and then ignores them.
_CONVERTED = {
    "reaction rate constant [mol.m-2.s-1]": "the exchange-current density",
    **dict.fromkeys(
        [
            f"{field} activation energy [J.mol-1]"
            for field in ("diffusivity", "Electrolyte conductivity", "reaction rate constant")
        ],
        "a function of temperature for the property itself",
    ),
    "transport efficiency": "the Bruggeman coefficient (electrolyte)",
    "surface area per unit volume [m-1]": "the active material volume fraction",
    "Electrode area [m2]": "the electrode width",
    "electrode pairs connected in parallel to make a cell": "the number of electrodes in parallel",
    "imum stoichiometry": "the initial concentrations",
    "External surface area [m2]": "the cell cooling surface area",
    "Volume [m3]": "the cell volume",
    "Density [kg.m-3]": "the densities of the layers",
    "Specific heat capacity [J.K-1.kg-1]": "the heat capacities of the layers",
}


def read_bpx(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the entries of a BPX file. It is read once, and so are its warnings given."""
    return get_or_build(["BPX", path, os.stat(path).st_mtime_ns], lambda: _read(path))


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        import bpx
    except ModuleNotFoundError as error:
        raise ImportError("BPX files need the bpx package: pip install bpx") from error
    name = f"The BPX file {os.fspath(path)!r}"
    with warnings.catch_warnings():
        # The format has no such fields, so this would be said of every file.
        warnings.filterwarnings("ignore", "'Open-circuit voltage at .* not found in BPX")
        try:
            content = bpx.parse_bpx_obj(_load(path, name)).model_dump(
                by_alias=True, exclude_none=True
            )
            notes = list(mend(content))
            is_spm = "Electrolyte" not in content["Parameterisation"]
            absent = _fill_sizes(content["Parameterisation"]["Cell"])
            warnings.filterwarnings("ignore", "The m..imum voltage computed from the STO")  # Said.
            values = pybamm.ParameterValues.create_from_bpx_obj(
                _with_stand_ins(content) if is_spm else content
            )
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"{name} lacks a field that PyBaMM needs: {error}") from error
    for note in notes:
        warn_caller(f"{name} {note}")
    return {
        key: value
        for key, value in values.items()
        if key not in absent and not (is_spm and _NOT_IN_SPM.search(key))
    }


def _load(path: str | os.PathLike[str], name: str) -> Any:
    """Both parsers tell the encoding from the bytes, and pass over a byte-order mark."""
    import yaml

    raw, is_yaml = Path(path).read_bytes(), Path(path).suffix.lower() in (".yml", ".yaml")
    try:
        return yaml.safe_load(raw) if is_yaml else json.loads(raw)
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{name} is not valid {'YAML' if is_yaml else 'JSON'}: {error}") from None


def _fill_sizes(cell: dict[str, Any]) -> list[str]:
    """Return the entries that stand-ins will give, so that a thermal model asks for real ones."""
    missing = [field for field in _SIZES if field not in cell]
    cell |= dict.fromkeys(missing, 1.0)
    return [*missing, *(_SIZES[field] for field in missing)]


def _with_stand_ins(content: dict[str, Any]) -> dict[str, Any]:
    cell = content["Parameterisation"]
    for side in ("Negative electrode", "Positive electrode"):
        cell[side] |= {**_PORES, "Conductivity [S.m-1]": 1.0}
    cell |= {"Electrolyte": _ELECTROLYTE, "Separator": _SEPARATOR}
    content["Header"]["Model"] = "DFN"
    return content


def ignored_fields(names: Iterable[str], entries: Mapping[str, Any], options: Any) -> Iterator[str]:
    """Name the fields of a BPX set that this model passes over, or that it cannot change."""
    if "Electrode area [m2]" not in entries:
        return
    for side in ("negative", "positive"):
        has_branches = any(f"{side} electrode lithiation ocp" in name.lower() for name in entries)
        chosen = np.ravel(getattr(options, side)["open-circuit potential"])
        if has_branches and set(chosen) == {"single"}:
            yield (
                f"The {side} electrode's lithiation and delithiation OCP, with any hysteresis "
                "decay and state, are not used. Choose a hysteresis model with the option "
                "'open-circuit potential'."
            )
    for name in names:
        for ending, remedy in _CONVERTED.items():
            if name in entries and name.endswith(ending):
                yield f"PyBaMM ignores {name!r} once it has read a BPX file. Use {remedy}."
