"""Public measurements of capacity fade."""

import os
from numbers import Integral

import numpy as np
from scipy.io import loadmat
from sklearn.utils import Bunch

from ._download import fetch_file, pybop_file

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
