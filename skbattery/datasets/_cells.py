"""Descriptions of the cells on which the public impedance spectra were measured."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from ._download import DatasetUnavailableError

_FOLDERS = {
    "monolayer_17_microns": "gunther2025",
    "porous_42_microns": "gunther2025",
    "porous_80_microns": "gunther2025",
    "lg_mj1_anode": "kuhn2026",
}


def load_cell(
    name: str,
    *,
    stoichiometry: float | None = None,
    as_published: bool = False,
    data_home: str | os.PathLike | None = None,
) -> dict[str, Any]:
    """Read a cell's description as arguments for :class:`~skbattery.models.PybammImpedance`.

    The NMC half cells are those of Günther et al., J. Electrochem. Soc. 172, 030525 (2025), and
    the LG MJ1 anode that of Kuhn et al., Digital Discovery (2026), doi:10.1039/D5DD00247H. The
    descriptions have no public address and are never downloaded.

    Parameters
    ----------
    name : {"monolayer_17_microns", "porous_42_microns", "porous_80_microns", "lg_mj1_anode"}
        The cell.
    stoichiometry : float, default=None
        Lithiated fraction of the measured electrode. None keeps the file's: 89 % for NMC and 3 %
        for the anode.
    as_published : bool, default=False
        Use the effective values of the authors' example where they differ from the sample's.
    data_home : path, default=None
        Folder that holds ``gunther2025/<name>_cell.json`` or ``kuhn2026/<name>_cell.json``. None
        is the folder that the environment variable ``SKBATTERY_DATA`` names.

    Returns
    -------
    dict
        ``parameter_values``, ``options``, ``electrode`` and ``reference_position``, as plain
        data. The anode's values include the constants that ``sei=True`` needs.

    Examples
    --------
    >>> from skbattery.datasets import load_cell
    >>> from skbattery.models import PybammImpedance
    >>> dfn = PybammImpedance("DFN", **load_cell("porous_80_microns"))  # doctest: +SKIP
    """
    if name not in _FOLDERS:
        raise ValueError(f"Unknown cell {name!r}. Choose from {list(_FOLDERS)}.")
    if stoichiometry is not None and not 0 < stoichiometry < 1:
        raise ValueError(f"stoichiometry must lie between 0 and 1, got {stoichiometry!r}.")
    relative = Path(_FOLDERS[name], f"{name}_cell.json")
    folder = data_home or os.environ.get("SKBATTERY_DATA")
    if not folder or not (path := Path(folder).expanduser() / relative).is_file():
        raise DatasetUnavailableError(
            f"{relative} {f'is not in {folder}, and ' if folder else ''}cannot be downloaded. Set "
            "SKBATTERY_DATA, or pass data_home, to a folder that has it."
        )
    try:
        cell = json.loads(path.read_text(encoding="utf-8"))
        electrode = cell["working_electrode"]
        values = {**cell["parameters"], **cell.get("sei_impedance", {})}
        if as_published:
            values.update(cell["as_published"])
        if stoichiometry is not None:
            entry = f"concentration in {electrode} electrode [mol.m-3]"
            values[f"Initial {entry}"] = stoichiometry * values[f"Maximum {entry}"]
        return {
            "parameter_values": values,
            "options": cell["options"],
            "electrode": electrode,
            "reference_position": cell["reference_electrode_fraction_of_separator"],
        }
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a cell description: {error!r}.") from error
