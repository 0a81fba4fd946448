"""About:Energy's public tests of an NMC and an LFP cell, with their parameter sets."""

import os
from pathlib import Path

import numpy as np
from sklearn.utils import Bunch

from ..io._tables.table import check_choice
from ._download import RemoteFile, fetch_file

_ROOT = (
    "https://raw.githubusercontent.com/About-Energy-OpenSource/About-Energy-BPX-Parameterisation/"
    "8efd45a7495ad8d3a4d72b547e657322a4baabd2"
)
_PARAMETER_SETS = {"NMC": "nmc_pouch_cell_BPX.json", "LFP": "lfp_18650_cell_BPX.json"}
_TESTS = {"C/20": "Co20", "C/2": "Co2", "1C": "1C", "2C": "2C", "drive cycle": "DriveCycle"}
_SHA256 = {
    "LFP_25degC_1C.csv": "f3dcaf1ed812fda72b3b2d73d08a5f0ae1737fa480e24ede609f88766aadc4ce",
    "LFP_25degC_2C.csv": "1abbc52904175977aa775967677dd93ab7bc4f673db5a6abef899461d19abb02",
    "LFP_25degC_Co2.csv": "1c857767bdd1a0a8ebe55796d22075e3dd2242dc11c31843ed0c0ac46ce4c993",
    "LFP_25degC_Co20.csv": "6ca1fe6c43c147d5d108a3b7ce045c3d0e5a0fadf1a6c5a70e98df82faff568d",
    "LFP_25degC_DriveCycle.csv": "953a15eb2500f00bd057bd6f20a3f503b53d5849edcbef4d32617d2eb1986d94",
    "NMC_25degC_1C.csv": "4dbfdac5a6d4d9aebc1c916a1fd3687049c86d3b191a4210dd0c1d8f90de34a7",
    "NMC_25degC_2C.csv": "19d38ed508a42a74398c1276933335f97022f98ff9fa33bf39a59309fbc9f563",
    "NMC_25degC_Co2.csv": "0a86a5e9eebfef061b7b0535269837780f391bfa61df09887ba955b635e58275",
    "NMC_25degC_Co20.csv": "d04bf7f43b92df88fb0c158621f3309380027b181bd6c803f3be709c371b76c4",
    "NMC_25degC_DriveCycle.csv": "08b8ecfcd3d38fba5fe3852b518d70188ac5c10e28bf47be9ec45fa0467ccace",
    "lfp_18650_cell_BPX.json": "56d2932515637c3f899c2b6c9620ee4fcf69b71f7479782e57d7b482d143be02",
    "nmc_pouch_cell_BPX.json": "9fea2c5a2748ac1f09e2bb32225fe4810597611a93ea57d68ed84783188f4d03",
}
_CREDIT = (
    "About:Energy Limited, About-Energy-BPX-Parameterisation (December 2022). Licence: "
    "CC BY-SA 4.0, which whatever is derived from these files must carry too."
)


def fetch_about_energy(
    cell: str = "NMC",
    test: str = "1C",
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a test at 25 °C of one of About:Energy's two cells, and that cell's parameter set.

    Each test starts from rest at full charge and empties the cell. The licence is CC BY-SA 4.0.

    Parameters
    ----------
    cell : {"NMC", "LFP"}, default="NMC"
        The 12.5 A·h NMC pouch cell, or the 2 A·h LFP 18650 cell.
    test : {"C/20", "C/2", "1C", "2C", "drive cycle"}, default="1C"
        A discharge at constant current, or a drive cycle of about 8,400 s.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``time`` (s), ``current`` (A, discharge positive) and ``voltage`` (V), each of shape (n,),
        with every measured row. The first is at rest, but shows a few mA. ``X`` and ``y`` are the
        times and voltages, and ``temperature`` is None, as the cell's was not logged.
        ``parameter_values`` is the path of the cell's BPX file, which needs the ``bpx`` extra to
        simulate. ``path`` is that of the test's CSV file, whose discharge is negative. Also
        ``credit``.

    See Also
    --------
    skbattery.models.PybammSimulator : A physical model over time.

    Examples
    --------
    >>> from skbattery.models import PybammSimulator
    >>> data = fetch_about_energy("NMC", "drive cycle")  # doctest: +SKIP
    >>> cell = PybammSimulator("SPMe", data.parameter_values)  # doctest: +SKIP
    """
    check_choice("cell", cell, list(_PARAMETER_SETS))
    check_choice("test", test, list(_TESTS))

    def fetch(folder: str, name: str) -> Path:
        remote = RemoteFile(f"about_energy/{name}", f"{_ROOT}/{folder}/{name}", _SHA256[name])
        return fetch_file(remote, data_home, download_if_missing)

    path = fetch(f"{cell}/data/validation", f"{cell}_25degC_{_TESTS[test]}.csv")
    time, charging_current, voltage = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    return Bunch(
        X=time[:, None].copy(),
        y=voltage.copy(),
        time=time,
        current=0.0 - charging_current,
        voltage=voltage,
        temperature=None,
        parameter_values=fetch(cell, _PARAMETER_SETS[cell]).absolute(),
        path=path.absolute(),
        credit=_CREDIT,
    )
