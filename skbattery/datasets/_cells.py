"""Descriptions of the cells on which the public impedance spectra were measured."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..models._slow_curves import smoothed
from ._cell_values import CELLS
from ._p45b import half_cell_curves
from ._spectra import rest_voltages


def load_cell(
    name: str,
    *,
    stoichiometry: float | None = None,
    as_published: bool = False,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> dict[str, Any]:
    """Describe a cell, as arguments for :class:`~skbattery.models.PybammImpedance`.

    The NMC half cells are those of Günther et al., J. Electrochem. Soc. 172, 030525 (2025), and
    the LG MJ1 anode that of Kuhn et al., Digital Discovery (2026), doi:10.1039/D5DD00247H. Their
    published values are part of the package, and the open-circuit curves come from public files,
    since the authors' are public only as code:

    - An NMC electrode's curve passes through its rest voltages at the ten states of its spectra.
      Its slope there is within 18 % of the authors', which moves the impedance by as much at
      0.1 mHz. Beyond 11 to 89 % of lithiation it is a straight line.
    - The MJ1 anode borrows the curves of the P45B, whose electrodes are of like materials, and has
      its diffusivity at 3 % of lithiation throughout. From 10 Hz up, that moves the impedance by
      0.3 %. **Do not use this cell at low frequencies.**

    Parameters
    ----------
    name : {"monolayer_17_microns", "porous_42_microns", "porous_80_microns", "lg_mj1_anode"}
        The cell.
    stoichiometry : float, default=None
        Lithiated fraction of the measured electrode. None keeps the published: 89 % for NMC and 3 %
        for the anode.
    as_published : bool, default=False
        Use the effective values of the authors' example where they differ from the sample's.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`. A file ``gunther2025/<name>_cell.json`` or
        ``kuhn2026/<name>_cell.json`` in the data folder replaces the whole description. Its keys
        are ``parameters``, ``as_published``, ``options``, ``working_electrode``,
        ``reference_electrode_fraction_of_separator`` and, for the anode, ``sei_impedance``.

    Returns
    -------
    dict
        ``parameter_values``, ``options``, ``electrode`` and ``reference_position``, as plain
        data. The anode's values include the constants that ``sei=True`` needs.

    See Also
    --------
    skbattery.models.PybammImpedance : A physical model over the frequency.

    Examples
    --------
    >>> from skbattery.datasets import load_cell
    >>> from skbattery.models import PybammImpedance
    >>> dfn = PybammImpedance("DFN", **load_cell("porous_80_microns"))  # doctest: +SKIP
    """
    if name not in CELLS:
        raise ValueError(f"Unknown cell {name!r}. Choose from {list(CELLS)}.")
    if stoichiometry is not None and not 0 < stoichiometry < 1:
        raise ValueError(f"stoichiometry must lie between 0 and 1, got {stoichiometry!r}.")
    relative = Path("kuhn2026" if name == "lg_mj1_anode" else "gunther2025", f"{name}_cell.json")
    folder = data_home or os.environ.get("SKBATTERY_DATA")
    if folder and (path := Path(folder).expanduser() / relative).is_file():
        try:
            cell = json.loads(path.read_text(encoding="utf-8"))
            return _arguments(cell, stoichiometry, as_published)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is not a cell description: {error!r}.") from error
    values = CELLS[name]["parameters"] | _curves(name, data_home, download_if_missing)
    return _arguments(CELLS[name] | {"parameters": values}, stoichiometry, as_published)


def _arguments(
    cell: dict[str, Any], stoichiometry: float | None, as_published: bool
) -> dict[str, Any]:
    electrode = cell["working_electrode"]
    values = {**cell["parameters"], **cell.get("sei_impedance", {})}
    if as_published:
        values.update(cell["as_published"])
    if stoichiometry is not None:
        entry = f"concentration in {electrode} electrode [mol.m-3]"
        values[f"Initial {entry}"] = stoichiometry * values[f"Maximum {entry}"]
    return {
        "parameter_values": values,
        "options": dict(cell["options"]),
        "electrode": electrode,
        "reference_position": cell["reference_electrode_fraction_of_separator"],
    }


def _curves(name: str, *where: Any) -> dict[str, dict[str, list[float]]]:
    """The open-circuit potentials over the stoichiometry."""
    if name == "lg_mj1_anode":
        # No curve of this cell is public as data. These electrodes are of like materials.
        tables = half_cell_curves(*where)
        curves = {side.capitalize(): smoothed(one["x"], one["y"]) for side, one in tables.items()}
        curves["Positive"] = 1 - curves["Positive"][0][::-1], curves["Positive"][1][::-1]
    else:
        # Each state was reached from both sides, and the mean leaves the hysteresis out.
        pairs = np.reshape(rest_voltages(name, *where), (2, -1, 2)).mean(axis=2)
        curves = {"Positive": (pairs[0, ::-1], pairs[1, ::-1])}
    return {
        f"{side} electrode OCP [V]": {"x": x.tolist(), "y": y.tolist()}
        for side, (x, y) in curves.items()
    }
