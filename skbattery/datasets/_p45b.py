"""Public check-ups of an ageing Molicel P45B cell, with the curves of its electrodes."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ..io import CyclingData
from ._download import fetch_file, github_file

_CHECK_UPS = {
    "new": ("01", "85ef1ebda0138616446e12c16d720f8b8afb8e439115940307f8fd160fc437c5"),
    "400 cycles": ("05", "f76ed590836aee7011c71f6fbc1d866b46c3085dee97567d51aca998e65834c6"),
    "800 cycles": ("09", "50f8b067581bddc7362e5836e3aaeeca2f0356637ab88a60f26d0d20c2d6f37b"),
}
_ELECTRODES = {
    "negative": (
        "SiC_blend_anode/P45B_Anode_Lithiation_0C02.csv",
        "d3a56bb302b209091a53e933b50e3196ab7d3b114d80cff8adcc5d0bb18280c9",
    ),
    "positive": (
        "NCA/GITT_P45b_Cat_NCA_JN_VS_Coin_1_GITT__Extracted_Continuous_pOCP.csv",
        "36b0efa1dfffe98470944a60eaaa35f2b082f397bf03f4c7c4eaded976f13d26",
    ),
}
_COMMIT = "b88944e694cbbc19471155e2071edbd5b573c4d6"
_CREDIT = (
    "M. Rehm et al., J. Power Sources (2026), doi:10.1016/j.jpowsour.2026.239418; ageing data by "
    "J. Natterer, TU Munich. Copy from PyDMA (BSD-3-Clause)."
)


def fetch_p45b_ageing(
    *, data_home: str | os.PathLike | None = None, download_if_missing: bool = True
) -> Bunch:
    """Load three C/30 charges of an ageing Molicel P45B, with half-cell curves (Rehm et al.).

    Parameters
    ----------
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``check_ups`` maps "new", "400 cycles" and "800 cycles" to measurements of 10,000 rows.
        ``negative`` (silicon-graphite) and ``positive`` (NCA) are tables of the potential ``y`` in
        V over the share ``x`` of the half cell's capacity, counted as the cell charges. Also
        ``credit``.

    See Also
    --------
    skbattery.models.ElectrodeBalance : The degradation modes from slow check-ups.

    Examples
    --------
    >>> from skbattery.models import ElectrodeBalance
    >>> p45b = fetch_p45b_ageing()  # doctest: +SKIP
    >>> cell = ElectrodeBalance(p45b.negative, p45b.positive)  # doctest: +SKIP
    """
    import pandas as pd

    found = Bunch(**half_cell_curves(data_home, download_if_missing), check_ups={}, credit=_CREDIT)
    for name, (entry, sha256) in _CHECK_UPS.items():
        table = _read(f"FR23_pOCV_CH_entry{entry}.csv", sha256, data_home, download_if_missing)
        dates = pd.to_datetime(table["Time_1"])
        columns = (dates - dates[0]).dt.total_seconds(), -table["I"], table["U"]
        found.check_ups[name] = CyclingData(*map(np.array, columns))
    return found


def half_cell_curves(*where: Any) -> dict[str, dict[str, np.ndarray]]:
    """Each electrode's table. ``where`` is ``data_home`` and ``download_if_missing``."""
    tables = {
        name: _read(f"InputData/{source}", sha256, *where)
        for name, (source, sha256) in _ELECTRODES.items()
    }
    return {
        name: {"x": np.array(table["normalizedCapacity"]), "y": np.array(table["voltage"])}
        for name, table in tables.items()
    }


def _read(source: str, sha256: str, *where: Any) -> Any:
    import pandas as pd

    path, source = f"p45b_ageing_ocv/{Path(source).name}", f"notebooks/TestData/{source}"
    return pd.read_csv(
        fetch_file(github_file(path, "tum-ees/PyDMA", _COMMIT, source, sha256), *where)
    )
