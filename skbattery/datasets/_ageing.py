"""Public measurements of capacity fade."""

import os
from dataclasses import replace
from numbers import Integral

import numpy as np
from scipy.io import loadmat
from sklearn.utils import Bunch

from ..io._tables.table import check_choice
from ._download import fetch_file, github_file, pybop_file

_FILE = pybop_file(
    "baumhofer2014/baumhofer.mat",
    "Baumhofer2014",
    "5fe0a33d9305e1594221a066c448f0b947ef3da60abe0bcef3d6fba137bbe3fb",
)
_CREDIT = (
    "T. Baumhöfer, M. Brühl, S. Rothgang and D. U. Sauer, J. Power Sources 247, 332 (2014), "
    "doi:10.1016/j.jpowsour.2013.08.108, as digitised for P. Attia et al., J. Electrochem. Soc. "
    "169, 060517 (2022), doi:10.1149/1945-7111/ac6d13. Copy from PyBOP (BSD-3-Clause)."
)
# Each LG M50T cell's chamber in °C, and its file's checksum.
_M50T_CELLS = {
    "A": (10, "a018b62ee1a382585cc315dc80e3289f354b62615222f9bdef30cc8d78470902"),
    "B": (10, "bb99bef42e43f172939b2bb4eac48d2fb29fb5368978de60ace99a2ac63be1b9"),
    "C": (25, "c29c9c6ebc7779b3fa76675542fcd5eb1ca1dc561a8b20fd7822f1e672fe6e66"),
    "D": (25, "a6524442275056d28f7f8423720c5c6d0b774f17ccbebc4caf143f78c5798251"),
    "E": (40, "48133da7fcfbd6ce815459fbfdd2a6ca830cbaabee2f9db0719ca99c39ab2f4e"),
    "F": (40, "04c768839287f413face64ff8a1b8e0c0aa75baeb7648983e5d3b051830ab30d"),
}
_M50T_SOURCE = "jojusmathew/li-ion-aging-pybamm", "7098da457e6163ab58a6157295637a02eeb00ab6"
_M50T_CREDIT = (
    "N. Kirkaldy, M. A. Samieian, G. J. Offer, M. Marinescu and Y. Patel, J. Power Sources 603, "
    "234185 (2024), doi:10.1016/j.jpowsour.2024.234185; data at doi:10.5281/zenodo.10637534 "
    "(CC BY 4.0)."
)


def fetch_baumhofer2014(
    cell: int | str = 0,
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Bunch | tuple[np.ndarray, np.ndarray]:
    """Load the capacity fade of one of 48 Sanyo cells (Baumhöfer et al. 2014).

    Parameters
    ----------
    cell : int or str, default=0
        A position from 0 to 47, or a name from ``"ep_sanyo_002"`` to ``"ep_sanyo_049"``.
    data_home : path, optional
        The data folder. By default ``SKBATTERY_DATA`` is searched, then ``~/.cache/skbattery``.
    download_if_missing : bool, default=True
        If False, a missing file raises :class:`DatasetUnavailableError`.
    return_X_y : bool, default=False
        Return only ``(X, y)``.

    Returns
    -------
    Bunch
        ``X`` (n, 1) holds cycle numbers and ``y`` (n,) the capacity relative to the new cell.
        Cycle 0 is left out of both, because it is 1 by construction. ``cycle`` and ``capacity``
        (about 1.84 when new) hold all measurements. Also ``initial_capacity``, ``cell``,
        ``cell_names`` and ``credit``. ``ep_sanyo_039`` lacks its first measurement, so its
        ``initial_capacity`` is the median of the other cells'.

    See Also
    --------
    skbattery.models.KneeModel : An empirical law of capacity fade.
    skbattery.datasets.make_knee_curve : A synthetic curve of capacity fade.

    Examples
    --------
    >>> X, y = fetch_baumhofer2014(0, return_X_y=True)  # doctest: +SKIP
    """
    path = fetch_file(_FILE, data_home, download_if_missing)
    records = loadmat(path, simplify_cells=True)["lifetime"]
    names = sorted(records)
    if isinstance(cell, Integral) and 0 <= int(cell) < len(names):
        cell = names[int(cell)]
    if cell not in names:
        raise ValueError(
            f"cell must be from 0 to {len(names) - 1} or from {names[0]!r} to {names[-1]!r}, "
            f"not {cell!r}."
        )
    cycle, capacity = (records[cell][key].astype(float) for key in ("cyc", "cap"))
    initial = capacity[0]
    if np.isnan(initial):
        initial = np.nanmedian([record["cap"][0] for record in records.values()])
    cycle, capacity = cycle[np.isfinite(capacity)], capacity[np.isfinite(capacity)]
    X, y = cycle[cycle > 0, None], capacity[cycle > 0] / initial
    if return_X_y:
        return X, y
    return Bunch(
        X=X,
        y=y,
        cycle=cycle,
        capacity=capacity,
        initial_capacity=float(initial),
        cell=cell,
        cell_names=names,
        credit=_CREDIT,
    )


def fetch_lgm50t_ageing(
    chamber: int = 25,
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load the fade of the two LG M50T cells in one chamber (Kirkaldy et al. 2024).

    They made 6,204 cycles between 70 and 85 % of charge, at 0.3C up and 1C down, in 258 days.
    PyBaMM's ``OKane2022`` is a parameter set for such a cell.

    Parameters
    ----------
    chamber : {10, 25, 40}, default=25
        Its temperature in °C. The cells ran at about 16, 28 and 41 °C.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        One row for each of the two cells' 12 check-ups after the first. ``X`` (24, 1) holds the
        cycle, and ``y`` the loss of lithium inventory in %, from the authors' fits of slow curves.
        Also, by row, ``capacity`` (A·h at C/10), ``days`` and ``cell`` (its letter); the cells'
        mean ``temperature`` (°C); and ``credit``.

    See Also
    --------
    skbattery.models.PybammAgeing : A physical model over many cycles.

    Examples
    --------
    >>> warm = fetch_lgm50t_ageing(40)  # doctest: +SKIP
    """
    import pandas as pd

    check_choice("chamber", chamber, [10, 25, 40])
    tables = []
    for cell, (celsius, sha256) in _M50T_CELLS.items():
        if celsius == chamber:
            name = f"Expt 2,2 - cell {cell} ({celsius}degC) - Processed Data.csv"
            remote = github_file(f"lgm50t_ageing/{name}", *_M50T_SOURCE, f"data/{name}", sha256)
            path = fetch_file(replace(remote, any_line_ends=True), data_home, download_if_missing)
            tables.append(pd.read_csv(path, encoding="utf-8")[1:].assign(cell=cell))
    table = pd.concat(tables)
    return Bunch(
        X=np.array(table[["Ageing Cycles"]], dtype=float),
        y=100 * np.array(table["LLI"]),
        capacity=np.array(table["C/10 Capacity [mA h]"]) / 1000,
        days=np.array(table["Days of degradation"]),
        cell=np.array(table["cell"], dtype=str),
        temperature=float(table["Age set av. temperature [°C]"].mean()),
        credit=_M50T_CREDIT,
    )
