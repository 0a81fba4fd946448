"""Public impedance spectra of single electrodes."""

import json
import os
from pathlib import Path

import numpy as np
from sklearn.utils import Bunch

from ..io._tables.source import read_parquet
from ..io._tables.table import check_choice
from ._download import RemoteFile, fetch_file, pybop_file

_ALIGNMENT, _WINDOWS, _NMC_17, _NMC_42, _NMC_80 = (
    pybop_file(f"gunther2025/{name}", "Gunther2025", sha256)
    for name, sha256 in [
        (
            "impedance_ocv_alignment.json",
            "6e3c49e2c9ead1e889609643ce358b51690ced79eece33ec0b960f472197841f",
        ),
        ("drt_finetuning.json", "659372405feba913755d0d7e509e1200c7e37e1b815f44ecf01c5fd3bacd22c9"),
        (
            "monolayer_17_microns.parquet",
            "019833774a6db358840df91fbc9a6d15edfd991071aa2c2e7be11e0c67784713",
        ),
        (
            "porous_42_microns.parquet",
            "05a192d9b1f1c82b8ab3ed74efb25fc9d06a542aa00cfbce03e1ab17bd64c3a8",
        ),
        (
            "porous_80_microns.parquet",
            "164ea55e9e728519965131ee1bf9535b8d062bd4152e4b556d2f34aa2bfa4369",
        ),
    ]
)
_NMC = {17: _NMC_17, 42: _NMC_42, 80: _NMC_80}
_ANODE = pybop_file(
    "kuhn2026/18650_LG_3500_MJ1_EIS_anode_discharge.parquet",
    "Kuhn2026",
    "788056968d1e2cf7b96dfd3572df5ac3a5dd72e97115a25915b2a89ce1901f5e",
)
_GUNTHER = (
    "J. Günther et al., J. Electrochem. Soc. 172, 030525 (2025), doi:10.1149/1945-7111/adbfc5. "
    "Copy from PyBOP (BSD-3-Clause)."
)
_KUHN = (
    "Y. Kuhn et al., Digital Discovery (2026), doi:10.1039/D5DD00247H; full data set at "
    "doi:10.5281/zenodo.15407848. Copy from PyBOP (BSD-3-Clause)."
)
_COLUMNS = ["frequencies [Hz]", "real_impedances [Ω]", "imaginary_impedances [Ω]"]


def fetch_gunther2025(
    thickness: int = 80,
    index: int = 1,
    *,
    bins_per_decade: float | None = None,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a half-cell spectrum of an NMC electrode (Günther et al. 2025). Needs pyarrow.

    The spectra are Fourier transforms of current pulses: about 800 noisy points from 0.1 mHz to
    at most 100 Hz, in ohm for the 2.545 cm² electrode.

    Parameters
    ----------
    thickness : {17, 42, 80}, default=80
        The electrode's thickness in µm.
    index : int, default=1
        The spectrum, from 1 (89 % lithiated) to 20 (11 %); 12 is at 45 %. Odd ones were measured
        during delithiation and even ones during lithiation.
    bins_per_decade : float, optional
        Replace the points by their medians in bins of the frequency's logarithm.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``frequency`` (Hz, rising) and complex ``impedance`` of shape (n,), also as ``X`` (n, 1)
        and ``y`` (n, 2). ``stoichiometry`` is the lithiated fraction, ``ocv`` the rest voltage,
        ``fit_window`` the frequency range that the source fits, and ``cell`` the name for
        :func:`load_cell`. Also ``direction`` and ``credit``.

    See Also
    --------
    skbattery.models.PybammImpedance : A physical model over the frequency.

    Examples
    --------
    >>> spectrum = fetch_gunther2025(80, 1, bins_per_decade=10)  # doctest: +SKIP
    """
    check_choice("thickness", thickness, list(_NMC))
    check_choice("index", index, range(1, 21))
    if bins_per_decade is not None and not 0 < bins_per_decade < np.inf:
        raise ValueError(f"bins_per_decade must be None or positive, not {bins_per_decade!r}.")
    spectrum, notes = _load(_NMC[thickness], index, bins_per_decade, data_home, download_if_missing)
    return Bunch(
        **spectrum,
        stoichiometry=notes["Positive electrode SOC [-]"],
        ocv=notes["OCV [V]"],
        direction="delithiation" if index % 2 else "lithiation",
        cell=Path(_NMC[thickness].path).stem,
        credit=_GUNTHER,
    )


def fetch_kuhn2026(
    index: int = 3,
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a spectrum of the graphite-SiOx anode of an LG MJ1 (Kuhn et al. 2026). Needs pyarrow.

    It has 72 points in ohm for a 2.545 cm² disc. Those above 0.5 MHz scatter.

    Parameters
    ----------
    index : int, default=3
        Roughly the lithiation in percent: 1 to 10, 15 to 85 in steps of 5, or 90 to 100.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        As from :func:`fetch_gunther2025`, without ``ocv``.

    See Also
    --------
    skbattery.models.PybammImpedance : A physical model over the frequency.

    Examples
    --------
    >>> spectrum = fetch_kuhn2026(3)  # doctest: +SKIP
    """
    check_choice("index", index, [*range(1, 11), *range(15, 90, 5), *range(90, 101)])
    # The source calls the full anode 0.
    spectrum, notes = _load(_ANODE, index % 100, None, data_home, download_if_missing)
    return Bunch(
        **spectrum,
        stoichiometry=notes["Negative electrode SOC [-]"],
        direction="delithiation",
        cell="lg_mj1_anode",
        credit=_KUHN,
    )


def rest_voltages(
    cell: str, data_home: str | os.PathLike | None, download_if_missing: bool
) -> tuple[list[float], list[float]]:
    """The stoichiometry and the voltage at each spectrum of an NMC electrode."""
    notes = json.loads(fetch_file(_ALIGNMENT, data_home, download_if_missing).read_bytes())[cell]
    return notes["Positive electrode SOC [-]"], notes["OCV [V]"]


def _load(
    remote: RemoteFile,
    index: int,
    bins_per_decade: float | None,
    data_home: str | os.PathLike | None,
    download_if_missing: bool,
) -> tuple[dict, dict]:
    """The arrays of one spectrum, and what the source's side files say about it."""
    spectra, alignment, windows = (
        fetch_file(file, data_home, download_if_missing).read_bytes()
        for file in (remote, _ALIGNMENT, _WINDOWS)
    )
    name = Path(remote.path).stem
    lists = json.loads(alignment)[name] | json.loads(windows)[name]
    notes = {key: values[lists["indices"].index(index)] for key, values in lists.items()}

    table = read_parquet(spectra)
    table = table.loc[table["indices"] == index, _COLUMNS].sort_values(_COLUMNS[0], kind="stable")
    if bins_per_decade is not None:
        # The lowest frequency is nominally 0.1 mHz, and gets no bin of its own for falling short.
        frequency = np.maximum(table[_COLUMNS[0]].to_numpy(), 1e-4)
        bins = np.floor(bins_per_decade * np.log10(frequency))
        table = table.groupby(bins).median()
    rows = np.array(table)
    spectrum = {
        "X": rows[:, :1],
        "y": rows[:, 1:],
        "frequency": rows[:, 0],
        "impedance": rows[:, 1] + 1j * rows[:, 2],
        "fit_window": (float(notes["start_frequency"]), float(notes["end_frequency"])),
    }
    return spectrum, notes
