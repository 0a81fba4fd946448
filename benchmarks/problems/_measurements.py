"""The public measurements behind some problems. They are fetched, and never stored here."""

from __future__ import annotations

from typing import Any

import numpy as np

_SPECTRUM = (
    "eis_files/exampleData.csv",
    "https://raw.githubusercontent.com/ECSHackWeek/impedance.py/"
    "0b302ca9eabf403bd1a1a2b2578fe2cb7f00ec2f/data/exampleData.csv",
    "7a6185b5e95e7457dc38a1e6bdc98e6c3a986fe9973592095020bab070fd47d2",
)
_CREDITS = {
    "fade": "Baumhöfer et al. (2014)",
    "spectrum": "impedance.py's example (MIT)",
    **dict.fromkeys(["discharge", "charge", "rest"], "W. D. Widanage's LG M50 tests (MIT)"),
}


class MissingMeasurements(OSError):
    """A problem rests on public measurements that are not on this machine."""


def measurements(download: bool, kind: str, **choice: Any) -> tuple[np.ndarray, np.ndarray]:
    """``X`` and ``y`` of the kind of test named in a problem's file."""
    from skbattery import datasets

    try:
        if kind == "fade":
            return datasets.fetch_baumhofer2014(
                choice["cell"], download_if_missing=download, return_X_y=True
            )
        if kind == "spectrum":
            return _spectrum(download, **choice)
        return _discharge(download, kind, **choice)
    except datasets.DatasetUnavailableError as error:
        raise MissingMeasurements(
            f"The measurements of {_CREDITS[kind]} are not available: {error}"
        ) from error


def _spectrum(download: bool, inductive: bool) -> tuple[np.ndarray, np.ndarray]:
    """The real parts, and below them the imaginary ones, so that both share one noise."""
    from skbattery.datasets._download import RemoteFile, fetch_file

    table = np.loadtxt(fetch_file(RemoteFile(*_SPECTRUM), None, download), delimiter=",")
    table = table if inductive else table[table[:, 2] < 0]
    parts = [np.column_stack([table[:, 0], np.full(len(table), part)]) for part in (0.0, 1.0)]
    return np.vstack(parts), table[:, 1:].T.ravel()


def _discharge(
    download: bool, kind: str, c_rate: float, rows: Any, **thinning: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Voltage over charge ("discharge"), the reverse ("charge"), or over time at "rest".

    ``rows`` is their number under load, or for a rest their indices, counted from its start.
    """
    from skbattery.datasets import fetch_lgm50_discharge

    data = fetch_lgm50_discharge(c_rate, download_if_missing=download, **thinning)
    loaded = np.flatnonzero(data.current > 0)
    if kind == "rest":
        chosen = (switch := loaded[-1] + 1) + np.array(rows)
        return (data.time[chosen] - data.time[switch])[:, None], data.voltage[chosen]
    chosen = np.linspace(loaded[1], loaded[-1], rows).astype(int)
    drawn = (data.time[chosen] - data.time[loaded[0]]) * data.current[loaded].mean() / 3600
    X, y = (drawn, data.voltage[chosen]) if kind == "discharge" else (data.voltage[chosen], drawn)
    return X[:, None], y
