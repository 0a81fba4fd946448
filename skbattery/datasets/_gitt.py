"""A public GITT of a three-electrode cell."""

import os

import numpy as np
from sklearn.utils import Bunch

from ..io._tables.table import check_choice
from ._download import fetch_file, github_file

_SOURCE = "paramm-team/pybamm-param", "9c98476277008742c0e995032f9432636852b4bc"
_COLUMNS = {"cell": 1, "negative": 3, "positive": 4}
_CREDIT = "The pybamm-param team, github.com/paramm-team/pybamm-param. Licence: BSD-3-Clause."
# One file for each pulse.
_SHA256 = (
    "9e038d168d629c2645de5d4229798c2056a5b1f2bef03a0c873d03880cf82c98",
    "ac79d4b62201520d7d8558368e0e6e3db3da9d8b643e85ce8ef55b25a4573135",
    "2177b8c8b5b9da46d2d05a3bdddfe6ae83d3d2674e3a26b4900c32c340197ea3",
    "61412c58f6373d9f9f7c9ea8fec35fb9af107b257f53a1b2eb829aa81d42b7b3",
    "04403a34682eb3a7a6922064e22d18440c16883a5090b0a784bbff9cc35cd066",
    "8102457ff487b72fee9b231a2c542b877ace9082b7850a56629472acb0d2a6ab",
    "a4af65da06e291209603df7265ca66f72b13e6f237ec2ef44d978bae0d2659e4",
    "5a1b724b178d711c23100f44efdcb4e4ecc8cb9ae691049ab88698e5c8aac2df",
    "fb46aae9bbf62fd33c827aa747dcb50f892ddbe61d22c2af899386b84ba9f57c",
    "2bab3673ff66cbc17577b42fe6a010494f1e156444fd56460a1e6f6aa7922c0c",
    "e6cec93d0992ce96fc524158a4c8f1c3ff7e8096adf39e0cc46c15cce8d4477a",
    "5bb1f783399f3e4d2abf5e241eed0cfcb43180a5d25e62e22c57d41262622b5b",
    "540ca15da0408ca2ebb9e4063d56d03d3157351d27bb9214b2173ee09668b850",
    "24c11af1417c8fb95a24331c8ee302a3d31ec896ce115ff457eac80c2c0be169",
    "92a64835d5e617faa52d65610e36347f2ab08832931ebf1ece9e2242b731d3fe",
    "18a7ddae9748b478b9486102fb03fa8a9ca123c5ae73faa7cdce40a7fbfa7888",
    "676ed1cf4f409dc92dff85426d50fd74f8af1ca11805296eb62be20c72fdc3b9",
    "788815c26383f6a84448607dcdad9b36c7a26b293678142243b3aec2daf01a37",
    "6959f10bd6cec47034b5586a7e868be7f916a4b48d7578ec7a1134d7b5cb254b",
    "4588ed52e474d7f8688f073463a0fd2e054c5cb1ba056c5c6691f492af305da4",
    "aab1807fe5e6a2dea6ba9d77e3909957b2a2d90b0312e82b2381190ab8af6cce",
    "c144eb4f8802478155c9fcf08e23a25262e7988904d2e908b02fccfd1f7e9670",
    "20464da275bcb1fa8fa92b427d433c361fa08d8d1f5fa249717a511bca34c1b9",
    "48d61fd4c3e2447f1ca7e926270287c65ebb79ca67fb1a0ea6170da440e93ab4",
    "136a905e190223b04f6078f2205ab3fc0d78a0efd14dca9da1e7941cc0f90488",
    "0d2978df618d5b3da4cb9cc73573474c35434fec70b818abb17c2862d23b9ca8",
    "8be703c3207e3b1787b24b815e1beac9f925cabbc1005d15276fb940af5675c8",
    "206b42112d89addcff1b6132b594baab542f7b35596c780f7bbc9a042d714e74",
    "f311e79c6c281854b7089314dbc875b28c766c038ef1232d0f3618c5c9706efa",
    "f7929d2d450a191e3cd4b206389c741ab7c4899bcdf28088d81e1125f303ca29",
    "3263faae4e7c0021027c9cfb224decefb9db9b4ef3abddcb9fbf94a016c625c7",
    "4281f0da29d9982317f182bf1960a6fc6314ce758f07f3d4841c6920e0b10d25",
    "49f33a49a198a123df21a81aeeeb0290b82e831543106b18dc0bc79ced3fe048",
    "0100385ceec219e0bb0cf885e6d5466311372716c31be4291d6c39c80d3c42de",
    "101ff851a5afbfb44b664b40b542f0f5647ece2323d04b4bac4a6ff8b98e0b41",
    "cf32827ae45b0a6f1e5c1121fd1e43ef7c97f13ccbbc8b1579ce28207dc4493a",
    "1d99ada83cc7c76c9c5abc79eed0da503524529c9e2b22b3310c081bfe63498e",
    "abcb983149de7579d0bbf80063ec50a6b72ee7d400138f61835d00845956af89",
    "74cb0c69a4ea933e630692ffc32c542bc7f705c841ebb76b05b4e9634b4589b5",
    "a78e31acb422d4d5f3994e1c30593c8bc714760b79e8bd9a446a616e63d3e4db",
)


def fetch_gitt_three_electrode(
    electrode: str = "cell",
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a GITT of a three-electrode cell, from 4.15 V to empty (the pybamm-param team).

    It has 40 pulses of about 1.13 mA for 900 s, with rests of 7 minutes or more. The source states
    no chemistry, geometry or temperature.

    Parameters
    ----------
    electrode : {"cell", "positive", "negative"}, default="cell"
        Whose voltage to return. An electrode's is its potential against the reference.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``time`` (s), ``current`` (A, positive on the cell's discharge) and ``voltage`` (V), each of
        shape (n,). Also ``X``, ``y`` and ``credit``.

    See Also
    --------
    skbattery.fit_gitt : Analyses a whole GITT.

    Examples
    --------
    >>> cathode = fetch_gitt_three_electrode("positive")  # doctest: +SKIP
    """
    check_choice("electrode", electrode, list(_COLUMNS))
    pulses = []
    for number, sha256 in enumerate(_SHA256, 1):
        name = f"pulse_{number}.csv"
        remote = github_file(
            f"gitt_three_electrode/{name}", *_SOURCE, f"pbparam/input/data/GITT/{name}", sha256
        )
        path = fetch_file(remote, data_home, download_if_missing)
        pulses.append(np.loadtxt(path, delimiter=",", skiprows=1))
    log = np.vstack(pulses)
    # A file opens on the end of the one before it.
    log = log[np.unique(log[:, 0], return_index=True)[1]]
    time, voltage = log[:, 0], log[:, _COLUMNS[electrode]]
    return Bunch(
        X=time[:, None].copy(),
        y=voltage.copy(),
        time=time,
        current=0.0 - log[:, 2],
        voltage=voltage,
        credit=_CREDIT,
    )
