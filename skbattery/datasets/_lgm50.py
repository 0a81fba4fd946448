"""Public measurements on LG M50 cells (5 A·h, the cell of PyBaMM's Chen2020 parameters)."""

import os
from numbers import Integral
from pathlib import Path
from urllib.parse import quote

import numpy as np
from scipy.io import loadmat
from sklearn.utils import Bunch

from ..io._cycler.time_order import separate_repeats
from ..io._tables.source import read_parquet
from ..io._tables.table import check_choice
from ._download import RemoteFile, fetch_file, pybop_file


def _widanage_file(name: str, sha256: str) -> RemoteFile:
    url = (
        "https://raw.githubusercontent.com/WDWidanage/Simscape-Battery-Library/"
        f"a3842b91b3ccda006bc9be5d59c8bcbd167ceef7/Examples/parameterEstimation_TECMD/Data/{name}"
    )
    copy = pybop_file(f"lgm50/{name}", "LG_M50_ECM/data", sha256)
    return RemoteFile(copy.path, url, sha256, (copy.url,))


_OCV, _PULSES, _RATES = (
    _widanage_file(f"LGM50_5Ah_{name}.mat", sha256)
    for name, sha256 in [
        ("OCV", "10cc15661354ed8f4f2b644ae2f5e2e2b78136f8f2847a84e4a120308b95b2e5"),
        ("Pulse", "8067781fcf662ede90af3ab6cf45badaf91ec35b1066d517b2897ca581f26a27"),
        ("RateTest", "8614d1292914ab0fcb944b0cedb07661b455afd16b5428cde63bbfed1062dc9a"),
    ]
)
_RELAXATION = RemoteFile(
    "lgm50_relaxation/lgm50_rpt0_25degc.parquet",
    "https://raw.githubusercontent.com/ImperialCollegeLondon/PyProBE/"
    "b6302b79c34a2748c2aee90e217457b0977339cb/tests/sample_data/LGM50/"
    + quote("NDK - LG M50 deg - exp 2,2 - rig 3 - 25degC - cell C - BoL - RPT0_short_CA4.parquet"),
    "b0701bdfd6def6c233edfebb8012d0e64e69b422091196f8bcaf44c3511a469a",
)
_WIDANAGE = "W. D. Widanage, Simscape-Battery-Library (MIT)."
_KIRKALDY = (
    "N. Kirkaldy, M. A. Samieian, G. J. Offer, M. Marinescu and Y. Patel, J. Power Sources 603, "
    "234185 (2024), doi:10.1016/j.jpowsour.2024.234185. Copy from PyProBE (BSD-3-Clause)."
)
_TEMPERATURES = [0, 10, 25, 45]
# Widanage's cycler logs zero current at a switch while the voltage is still under load.
_SWITCH_LAG = 0.5


def fetch_lgm50_discharge(
    c_rate: float = 1.0,
    *,
    temperature: int = 25,
    rest: bool = False,
    max_points: int | None = 400,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a constant-current discharge of an LG M50 cell to 2.5 V (W. D. Widanage).

    The cell is not isothermal: at 1C and 25 °C it warms by 9 K.

    Parameters
    ----------
    c_rate : {0.1, 0.5, 1, 2}, default=1
        The current, in units of 5 A. At 45 °C there is 1.5, from 4.05 V, in place of 2.
    temperature : {0, 10, 25, 45}, default=25
        The chamber's temperature in °C.
    rest : bool, default=False
        Include the rest that follows: two hours, or one at 45 °C.
    max_points : int or None, default=400
        Keep at most this many measured rows, evenly in time under load and logarithmically at
        rest. None keeps all.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``time`` (s, strictly rising from 0), ``current`` (A, discharge positive), ``voltage`` (V)
        and the cell's ``temperature`` (°C; also as ``cell_temperature``), each of shape (n,); the
        first row is at rest. ``X`` and ``y`` are times and voltages to fit. They lack the row that
        marks the end of the current, whose voltage is still that under load. Also ``rest_start``
        (s) and ``credit``.

    See Also
    --------
    skbattery.models.PybammSimulator : A physical model over time.

    Examples
    --------
    >>> data = fetch_lgm50_discharge(1.0)  # doctest: +SKIP
    >>> protocol = (data.time, data.current)  # doctest: +SKIP
    """
    check_choice("temperature", temperature, _TEMPERATURES)
    check_choice("c_rate", c_rate, [0.1, 0.5, 1, 1.5 if temperature == 45 else 2])
    tests = _load_mat(_RATES, data_home, download_if_missing)[f"T{temperature:g}"]
    test = tests[f"cRate_{c_rate:g}C".replace(".", "p")]
    current = -test["currVec"]
    charge_start = np.argmax(current < 0)
    end = charge_start if rest else np.flatnonzero(current[:charge_start])[-1] + 1
    columns = (test["timeVec"], current, test["volVec"], test["cellTemp_mid"])
    return _curve(np.column_stack(columns)[:end], max_points, _SWITCH_LAG, _WIDANAGE)


def fetch_lgm50_pulse(
    level: int = 5,
    *,
    temperature: int = 25,
    cell: int = 0,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a 10 s discharge pulse and 10 s of rest of an LG M50 cell (W. D. Widanage).

    The current is 7.5 A, or 2.5 A at 0 °C. At 10 °C and level 1 the pulses end early.

    Parameters
    ----------
    level : int, default=5
        The step of the state of charge, from 1 (lowest) to 9.
    temperature : {0, 10, 25, 45}, default=25
        The chamber's temperature in °C.
    cell : int, default=0
        Which of the six cells at this temperature, from 0 to 5.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        As from :func:`fetch_lgm50_discharge`. ``voltage[0]`` is the rest voltage, and
        ``temperature`` is NaN in the few rows where it was not logged.

    See Also
    --------
    skbattery.models.TheveninCircuit : A circuit over time, which needs no parameter set.

    Examples
    --------
    >>> pulse = fetch_lgm50_pulse(5)  # doctest: +SKIP
    """
    check_choice("level", level, range(1, 10))
    check_choice("temperature", temperature, _TEMPERATURES)
    check_choice("cell", cell, range(6))
    cells = _load_mat(_PULSES, data_home, download_if_missing)[f"T{temperature:g}"][f"SoC{level:g}"]
    name = sorted(cells, key=lambda name: int(name.removeprefix("Cell")))[int(cell)]
    test = cells[name]["data"]
    rows = np.column_stack(
        [test["ProgTime"], -test["Current"], test["Voltage"], test["LogTemp001"]]
    )
    # Between the first row and the load, rows have the voltage under load but no current yet.
    rows = np.delete(rows, slice(1, np.argmax(rows[:, 1] > 0)), axis=0)
    # At 10 °C a stale copy of the last loaded row may follow the switch.
    switch = 1 + np.argmax(rows[1:, 1] == 0)
    rows = rows[(np.arange(len(rows)) < switch) | (rows[:, 1] == 0)]
    return _curve(rows, None, _SWITCH_LAG, _WIDANAGE)


def fetch_lgm50_ocv(
    *, data_home: str | os.PathLike | None = None, download_if_missing: bool = True
) -> Bunch:
    """Load the open-circuit voltage of LG M50 cells at 25 °C (W. D. Widanage).

    Parameters
    ----------
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``soc`` (0 to 1), ``voltage`` and ``hysteresis`` (V), each of shape (101,); the first two
        as ``X`` and ``y``; and ``credit``.

    See Also
    --------
    skbattery.models.TheveninCircuit : A circuit over time, which needs no parameter set.

    Examples
    --------
    >>> ocv = fetch_lgm50_ocv()  # doctest: +SKIP
    """
    test = _load_mat(_OCV, data_home, download_if_missing)["T25"]
    soc, voltage = test["refSoC"] / 100, test["meanOCV"]
    return Bunch(
        X=soc[:, None],
        y=voltage,
        soc=soc,
        voltage=voltage,
        hysteresis=test["meanHys"],
        credit=_WIDANAGE,
    )


def fetch_lgm50_relaxation(
    *,
    max_points: int | None = 400,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a 0.5 A discharge of an LG M50 cell and six hours of rest (Kirkaldy et al. 2024).

    The rest is sampled every 10 s, and the cell cools by 2 K during it. Needs pyarrow.

    Parameters
    ----------
    max_points : int or None, default=400
        As in :func:`fetch_lgm50_discharge`.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        As from :func:`fetch_lgm50_discharge`, with every row in ``X`` and ``y``.

    See Also
    --------
    skbattery.models.SiliconRelaxation : The voltage of a silicon electrode at rest.

    Examples
    --------
    >>> data = fetch_lgm50_relaxation()  # doctest: +SKIP
    >>> resting = data.time > data.rest_start  # doctest: +SKIP
    """
    table = read_parquet(fetch_file(_RELAXATION, data_home, download_if_missing).read_bytes())
    inside = np.flatnonzero(table["Step"].isin([5, 6]))
    rows = table[["Time [s]", "Current [A]", "Voltage [V]", "Temperature [C]"]].to_numpy()
    rows = rows[inside[0] - 1 : inside[-1] + 1] * [1, -1, 1, 1]
    return _curve(rows, max_points, 0.0, _KIRKALDY)


def _load_mat(
    remote: RemoteFile, data_home: str | os.PathLike | None, download_if_missing: bool
) -> dict:
    path = fetch_file(remote, data_home, download_if_missing)
    return loadmat(path, simplify_cells=True)[Path(remote.path).stem]


def _curve(rows: np.ndarray, max_points: int | None, switch_lag: float, credit: str) -> Bunch:
    """The record of a rest row, a load and a rest: rows of time, current, voltage, temperature."""
    kept, time = separate_repeats(rows[:, 0] - rows[0, 0], rows[:, 1], np.arange(len(rows)), [])
    current, voltage, temperature = rows[kept, 1:].T + 0.0
    last_loaded = int(np.flatnonzero(current)[-1])
    rest_start = time[last_loaded]
    chosen = _thin(time, last_loaded, max_points)
    time, current, voltage = time[chosen], current[chosen], voltage[chosen]
    is_settled = (current != 0) | (time == 0) | (time > rest_start + switch_lag)
    return Bunch(
        X=time[is_settled, None],
        y=voltage[is_settled],
        time=time,
        current=current,
        voltage=voltage,
        temperature=temperature[chosen] if np.isfinite(temperature).any() else None,
        cell_temperature=temperature[chosen],
        rest_start=float(rest_start),
        credit=credit,
    )


def _thin(time: np.ndarray, last_loaded: int, max_points: int | None) -> np.ndarray:
    """Indices of rows, among them always those on both sides of each switch."""
    if max_points is not None and not (isinstance(max_points, Integral) and max_points >= 10):
        raise ValueError(f"max_points must be None or an int of at least 10, not {max_points!r}.")
    if max_points is None or len(time) <= max_points:
        return np.arange(len(time))
    rest_start, last = time[last_loaded], len(time) - 1
    n_rest = max_points // 2 if last > last_loaded else 0
    targets = np.linspace(time[1], rest_start, max_points - n_rest - 1)
    if n_rest:
        delays = np.geomspace(1.0, time[last] - rest_start, n_rest - 1)
        targets = np.r_[targets, time[last_loaded + 1], rest_start + delays]
    nearest = np.interp(targets, time, np.arange(len(time))).round().astype(int)
    return np.union1d([0], nearest)
