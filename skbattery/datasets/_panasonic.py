"""Public tests and spectra of a Panasonic 18650PF cell (2.9 A·h)."""

import os

import numpy as np
from scipy.io import loadmat
from sklearn.utils import Bunch

from ..io import read_impedance
from ..io._cycler.time_order import separate_repeats
from ..io._tables.table import check_choice
from ._download import RemoteFile, fetch_file, github_file

# Each test's folder in the source, its name and its checksum.
_TESTS = {
    "pulses": (
        "5 pulse disch",
        "03-11-17_08.47 25degC_5Pulse_HPPC_Pan18650PF.mat",
        "21f5d94812f5059bc484ce44cccf1485c3b0dc02e36f36d80f9d24173ac1a8e6",
    ),
    "C/20": (
        "C20 OCV and 1C discharge tests_start_of_tests",
        "05-08-17_13.26 C20 OCV Test_C20_25dC.mat",
        "c52c1941bc6ef8897578efea5316521297a05d5f6c042d07e66003bd5427f7fa",
    ),
    "US06": (
        "Drive cycles",
        "03-20-17_01.43 25degC_US06_Pan18650PF.mat",
        "c12a57f8fa2bfcb7fcd30f243781390e1567acb369da647e6bdc08885deb0ac4",
    ),
    "HWFET": (
        "Drive cycles",
        "03-20-17_05.56 25degC_HWFTa_Pan18650PF.mat",
        "333d23b6eb7615d673190ee77d74e54f76ddbdc2b607eae6d1dd57ef6ed0e77b",
    ),
}
# For each temperature, the number of its series and the checksum of its seventh spectrum.
_SPECTRA = {
    25: (3541, "c5c096b9afef659f3df066105cf489fc65842283cd9c849cb5299124fd3e874b"),
    10: (3576, "111c4caa2925aba4b7fd90c8f48bfc478ce40bb72cd0912f89eb9baf47e33b43"),
    0: (3623, "4559b57e74aad2c7bfad1efde88aa56f6823111d953ad4f3d162486107682a36"),
    -10: (3740, "89a57c9adf026deedf9839d7277f62452302a7ebad2f912075017a5ba0a7d37a"),
    -20: (3914, "665bec2e442da907fa8c82ebcbd6ab361f7cf1990681ea32632cd8c2277f4760"),
}
_AT_25 = "Panasonic 18650PF Data/25degC"
_CREDIT = (
    "P. Kollmeyer, University of Wisconsin-Madison, Panasonic 18650PF Li-ion Battery Data, "
    "Mendeley Data, V1 (2018), doi:10.17632/wykht8y7tg.1."
)


def _file(path: str, source: str, sha256: str) -> RemoteFile:
    mirror, commit = "fededc88/Panasonic-18650PF-Data", "6d720489c9b5b95624e448d44e8e2c0e48bdacaf"
    return github_file(f"panasonic_18650pf/{path}", mirror, commit, source, sha256)


def fetch_panasonic_test(
    test: str = "pulses",
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a test at 25 °C of a Panasonic 18650PF cell (Kollmeyer 2018). Each starts full.

    Parameters
    ----------
    test : {"pulses", "C/20", "US06", "HWFET"}, default="pulses"
        Sets of 10 s pulses from 0.5C to 6C at 14 states of charge; a slow discharge and charge,
        two months later; or a drive cycle. The log of the pulses omits the discharges between
        the sets, which only ``charge`` shows.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``time`` (s), ``current`` (A, discharge positive), ``voltage`` (V), ``temperature`` (°C) and
        ``charge`` (A·h removed), each of shape (n,). Also ``X``, ``y`` and ``credit``.

    See Also
    --------
    skbattery.models.TheveninCircuit : A circuit over time, which needs no parameter set.

    Examples
    --------
    >>> pulses = fetch_panasonic_test("pulses")  # doctest: +SKIP
    """
    check_choice("test", test, list(_TESTS))
    folder, name, sha256 = _TESTS[test]
    remote = _file(f"25degC/{name}", f"{_AT_25}/{folder}/{name}", sha256)
    log = loadmat(fetch_file(remote, data_home, download_if_missing), simplify_cells=True)["meas"]
    # The last row of the slow test was logged half a day after it, in a cold chamber.
    rows = np.arange(len(log["Time"]) - (test == "C/20"))
    kept, time = separate_repeats(log["Time"][rows], log["Current"][rows], rows, [])
    return Bunch(
        X=time[:, None].copy(),
        y=log["Voltage"][kept],
        time=time,
        current=0.0 - log["Current"][kept],
        voltage=log["Voltage"][kept],
        temperature=log["Battery_Temp_degC"][kept],
        charge=log["Ah"][0] - log["Ah"][kept],
        credit=_CREDIT,
    )


def fetch_panasonic_spectrum(
    temperature: int = 25,
    *,
    data_home: str | os.PathLike | None = None,
    download_if_missing: bool = True,
) -> Bunch:
    """Load a spectrum of a Panasonic 18650PF cell at half charge (Kollmeyer 2018).

    It has 54 points from 6 kHz to 1.4 mHz.

    Parameters
    ----------
    temperature : {25, 10, 0, -10, -20}, default=25
        In °C.
    data_home, download_if_missing
        As in :func:`fetch_baumhofer2014`.

    Returns
    -------
    Bunch
        ``frequency`` (Hz) and complex ``impedance`` (ohm) of shape (n,), also as ``X`` (n, 1) and
        ``y`` (n, 2). Also ``credit``.

    See Also
    --------
    skbattery.models.EquivalentCircuit : Any circuit, over the frequency.

    Examples
    --------
    >>> spectrum = fetch_panasonic_spectrum(0)  # doctest: +SKIP
    """
    check_choice("temperature", temperature, list(_SPECTRA))
    series, sha256 = _SPECTRA[temperature]
    folder, name = f"{int(temperature)}degC", f"EIS/{series}_EIS00007.csv"
    source = f"{_AT_25 if temperature == 25 else folder}/{name}"
    remote = _file(f"{folder.replace('-', 'n')}/{name}", source, sha256)
    # The files state no unit. In ohm, their values would be a thousand times any such cell's.
    path = fetch_file(remote, data_home, download_if_missing)
    read = read_impedance(path, units={"frequency": "Hz", "impedance": "mOhm"})
    return Bunch(
        X=read.X, y=read.y, frequency=read.frequency, impedance=read.impedance, credit=_CREDIT
    )
