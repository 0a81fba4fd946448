"""Public tests of an A123 LFP cell (2.06 A·h) at four temperatures."""

import os
import warnings
from dataclasses import asdict

from sklearn.utils import Bunch

from ..io import read_cycling
from ..io._tables.table import check_choice
from ._download import fetch_file, github_file

_SOURCE = "batterysim/esctoolbox-python", "e82af551ff09d738ffff222915e8586a4b5e3160"
_FILES = {
    "profile": {
        -15: ("DYN_10_N15_s1", "632f26dc7dad0c60cde9576a6066fe6dd2b0e8dcea36fd1e862855921cc0c4a3"),
        5: ("DYN_45_P05_s1", "583641089f677600c8efc2885294ab602731cfb114b3e8169e236593abcf5706"),
        25: ("DYN_50_P25_s1", "b1ba52fbb9ad34c1d4bb2032b33c9214957eba41893495d0f02b075ae694b04e"),
        45: ("DYN_50_P45_s1", "dd54a884ca4f10f5180909b3e6fb103e022edb8105163c91ec36c4e22a70ddc1"),
    },
    "slow discharge": {
        25: ("OCV_P25_S1", "a2a9ec30f887a644f0bedf8bd0309af76e08265ef22b2fd198012d6ec31859b1")
    },
    "slow charge": {
        25: ("OCV_P25_S3", "f4415e6970b21b5ddcbf45c4c93fbef3a86953bafdc5ca43c4cd5ef2f417ed0e")
    },
}
_CREDIT = (
    "G. Plett, University of Colorado Colorado Springs, the data of the ESC toolbox, from "
    "github.com/batterysim/esctoolbox-python. Licence: MIT."
)


def fetch_a123(
    test: str = "profile",
    temperature: int = 25,
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a test of an A123 LFP cell of 2.06 A·h (G. Plett).

    Parameters
    ----------
    test : {"profile", "slow discharge", "slow charge"}, default="profile"
        Repeated drive profiles from full to empty, logged at 1 Hz; or a test at 0.077 A.
    temperature : {-15, 5, 25, 45}, default=25
        Of the chamber, in °C. The slow tests exist only at 25 °C.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        The attributes of :class:`skbattery.io.CyclingData`, and ``credit``. ``temperature`` is the
        chamber's, as the cell's was not logged.

    See Also
    --------
    skbattery.models.TheveninCircuit : A circuit over time, which needs no parameter set.

    Examples
    --------
    >>> cold = fetch_a123("profile", -15)  # doctest: +SKIP
    """
    check_choice("test", test, list(_FILES))
    check_choice("temperature", temperature, list(_FILES[test]))
    stem, sha256 = _FILES[test][temperature]
    name, is_profile = f"A123_{stem}.csv", test == "profile"
    folder = "dyn_data" if is_profile else "ocv_data"
    remote = github_file(f"a123_temperatures/{name}", *_SOURCE, f"{folder}/{name}", sha256)
    path = fetch_file(remote, data_home, download_if_missing)
    with warnings.catch_warnings():
        # One profile's counter shows switches between its rows, which the reader puts in.
        warnings.filterwarnings("ignore", ".*The current switches between distant rows")
        data = read_cycling(
            path,
            units={"time": "s", "current": "A", "voltage": "V"},
            discharge="positive" if is_profile else "negative",
            temperature=temperature,
        )
    return Bunch(X=data.X.copy(), y=data.y.copy(), credit=_CREDIT, **asdict(data))
