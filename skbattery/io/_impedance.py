"""Reading impedance spectra."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._stored import Public
from ._selection import narrow
from ._sweeps import choose_sweep, number_sweeps, read_labels
from ._tables.columns import Quantity, Vocabulary, find_label
from ._tables.source import Source
from ._tables.table import Table, check_choice, reporting

_Z = "(z|impedances?|impedanz)"
_REAL = "(re|real|realpart|realteil)"
_IMAGINARY = "(im|imag|img|imaginary|imaginarypart|imaginärteil)"
_MAGNITUDE = "(mod|modulus|mag|magnitude|abs|betrag)"
_CONDITIONS = (
    "(so[ch]|dod|stateof(charge|health)|stoichiometry|ocv|(dc|cell)?voltage|ewe|ecell|vdc|ahaccu"
    r"|(cell|chamber|ambient)?temp(erature)?\d*|loop|cell|sample|battery|label|step|ns)"
    "(number|index|no|id|name|percent|pct|%|v|c|degc|k)?"
)
_QUANTITIES = {
    "frequency": Quantity(
        "frequency",
        ("freqs?|frequency|frequencies|frequenz|fréquence|频率", "f|k?hz|act(ual)?freq"),
    ),
    "angular frequency": Quantity("frequency", ("(angularfreq(uency)?|omega|ω|w)=",)),
    "real": Quantity(
        "impedance",
        (f"{_Z}{_REAL}1?|{_REAL}(of)?{_Z}|{_Z}'a?|zprime", _REAL, "zr|z1|r|resistance"),
    ),
    "imaginary": Quantity(
        "impedance",
        (
            f"{_Z}{_IMAGINARY}1?|{_IMAGINARY}(of)?{_Z}|{_Z}''b?|zdoubleprime",
            _IMAGINARY,  # Maccor's "IMag" is the magnitude of the current
            "zi|z2|x|reactance",
        ),
    ),
    "magnitude": Quantity("impedance", (rf"\|{_Z}\||{_Z}?{_MAGNITUDE}|{_MAGNITUDE}{_Z}", _Z)),
    "phase": Quantity("phase", (f"{_Z}?(phases?|phaseangle|phz|angle|arg|phi|theta|φ|θ){_Z}?",)),
    "impedance": Quantity("impedance", (f"(complex)?{_Z}",)),
    "sweep": Quantity("", ("(cycle|sweep|spectrum|scan)(number|index|no|id)?|indices",)),
    "condition": Quantity("", (_CONDITIONS,), is_extra=True),
    "counter electrode": Quantity("", (r"\|?[ez](we)?ce\|?|(re|im)z(we)?ce",), is_extra=True),
    "other": Quantity("", (".+",), is_extra=True),
}
_FORMS = [("real", "imaginary"), ("magnitude", "phase"), ("impedance",)]
_REQUIRED = [(axis, *form) for axis in ("frequency", "angular frequency") for form in _FORMS]


@dataclass(frozen=True, eq=False)
class ImpedanceData(metaclass=Public):
    """A spectrum, as :func:`read_impedance` returns it.

    Attributes
    ----------
    frequency : ndarray of shape (n,)
        Hertz, in the order of the file.
    impedance : complex ndarray of shape (n,)
        Ohms. Capacitive points have a negative imaginary part.
    sweep : int ndarray of shape (n,) or None
        Which of the file's spectra each row belongs to, counted from 0.
    labels : dict of ndarray of shape (n,), or None
        The file's columns that describe whole spectra, such as a cycle number or a state of
        charge, under their headings and in their own units. A voltage or temperature that
        drifts during a sweep is given as its median.

    See Also
    --------
    skbattery.io.read_impedance : Reads a spectrum.
    """

    frequency: np.ndarray
    impedance: np.ndarray
    sweep: np.ndarray | None = None
    labels: dict[str, np.ndarray] | None = None

    @property
    def X(self) -> np.ndarray:
        """The frequencies as an estimator's conditions, of shape (n, 1)."""
        return self.frequency[:, None]

    @property
    def y(self) -> np.ndarray:
        """The real and imaginary parts as an estimator's target, of shape (n, 2)."""
        return np.column_stack([self.impedance.real, self.impedance.imag])

    def select(self, sweep: ArrayLike | None = None, **labels: ArrayLike) -> "ImpedanceData":
        """The spectra that meet all the conditions given.

        Parameters
        ----------
        sweep : int or list of int, optional
            Their numbers in ``sweep``.
        **labels : value or list of values
            Their values in ``labels``. Case, punctuation and unit of a heading may be left out:
            ``soc=50`` selects by ``"SOC [%]"``, and ``cycle_number=2`` by ``"cycle number"``.

        Returns
        -------
        ImpedanceData
            The rows of those spectra.
        """
        own = self.labels or {}
        kept = np.ones(len(self.frequency), dtype=bool)
        if sweep is not None:
            sweeps = np.zeros(len(kept), dtype=int) if self.sweep is None else self.sweep
            kept = narrow(kept, "sweep", sweeps, sweep)
        for name, wanted in labels.items():
            kept = narrow(kept, name, own[find_label(name, list(own))], wanted)
        return _take(self, kept)


def _take(data: ImpedanceData, kept: np.ndarray) -> ImpedanceData:
    return ImpedanceData(
        data.frequency[kept],
        data.impedance[kept],
        None if data.sweep is None else data.sweep[kept],
        data.labels and {name: values[kept] for name, values in data.labels.items()},
    )


def read_impedance(
    path: Source,
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str | float] | None = None,
    capacitive: str | None = None,
    sweep: int | str | None = None,
    invalid: str = "raise",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> ImpedanceData:
    """Read a spectrum from a potentiostat's export or any similar table.

    The options are needed only where a file is ambiguous; the error then names the one to set.
    Three columns without a header are frequency, real part and imaginary part.

    Parameters
    ----------
    path : path, open file or DataFrame
        Delimited text (BioLogic ``.mpt``, Gamry ``.DTA``, ZPlot ``.z``, Ivium ``.idf``, Autolab,
        RelaxIS, CSV; also gzipped), Excel or Parquet, of at most 256 MiB unpacked.
    columns : dict, optional
        Name or position (from 0) of ``"frequency"``, and of ``"real"`` and ``"imaginary"``, or
        ``"magnitude"`` and ``"phase"``, or a complex ``"impedance"``. ``"sweep"`` is a column
        that tells several spectra apart.
    units : dict, optional
        Unit of ``"frequency"``, ``"impedance"`` or ``"phase"``, as a symbol (``"mOhm"``) or a
        factor to SI, such as one over the area for Ω·cm². It overrides the header. Columns
        without any unit are in hertz and ohms.
    capacitive : {"negative", "positive"}, optional
        The sign that capacitive points have *in the file's* imaginary or phase column. By
        default it is positive if the name has a minus, as in ``-Im(Z)``, and else negative. A
        spectrum that comes out inductive at low frequencies gives a warning.
    sweep : int or "all", optional
        Which spectrum to read, counted from 0, if the file holds several. Of ``"all"``, the
        result's ``select`` picks some by their labels.
    invalid : {"raise", "drop"}, default="raise"
        What to do with rows that lack a positive frequency or a finite impedance.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.
    encoding : str, optional
        The encoding of a text file, if it is neither Unicode nor Western European.
    sheet : str or int, optional
        The sheet of a workbook, if several hold such a table.

    Returns
    -------
    ImpedanceData
        ``frequency`` in hertz and complex ``impedance`` in ohms, and ``X`` and ``y`` for
        estimators.

    See Also
    --------
    skbattery.io.read_cycling : Reads time, current and voltage.

    Examples
    --------
    >>> from io import StringIO
    >>> file = StringIO("freq/kHz,Re(Z)/mOhm,-Im(Z)/mOhm\\n1,20,1\\n0.01,35,8")
    >>> spectrum = read_impedance(file)
    >>> spectrum.frequency, spectrum.impedance
    (array([1000.,   10.]), array([0.02 -0.001j, 0.035-0.008j]))
    """
    check_choice("capacitive", capacitive, [None, "negative", "positive"])
    check_choice("invalid", invalid, ["raise", "drop"])
    vocabulary = Vocabulary(_QUANTITIES, _REQUIRED, columns, units)
    with reporting(path) as notes:
        table = Table(
            path,
            vocabulary,
            encoding=encoding,
            sheet=sheet,
            decimal=decimal,
            bare_order=_REQUIRED[0],
        )
        axis, *form = next(names for names in vocabulary.required if all(n in table for n in names))
        frequency, parts = table.read(axis), {name: table.read(name) for name in form}
        impedance = _combine(table, parts, capacitive)
        if not table.layout.has_header and not columns:
            _check_bare_order(frequency, impedance)
        # BioLogic fills the rows of other techniques with zeros.
        is_filler = (frequency == 0) & (impedance == 0)
        checked = {axis: np.where((frequency > 0) | is_filler, frequency, np.nan), **parts}
        kept = np.flatnonzero(table.valid_rows(checked, invalid, notes) & ~is_filler)
        if not len(kept):
            raise ValueError("No row has a frequency above zero.")
        sweeps = number_sweeps(table, frequency[kept], kept)
        labels = read_labels(table, kept, sweeps)
        spectra = ImpedanceData(frequency[kept], impedance[kept], sweeps, labels)
        spectra = _take(spectra, choose_sweep(sweep, sweeps, labels, table.rows[kept]))
        frequency, impedance = spectra.frequency, spectra.impedance

        if np.median(impedance.imag[frequency <= np.median(frequency)]) > 0:
            problem = (
                "The spectrum comes out inductive at low frequencies, so the sign of its imaginary "
                "part may be reversed. Pass capacitive='positive' if the file holds -Im(Z), or "
                "capacitive='negative' if it holds Im(Z)."
            )
            if capacitive is None and not table.layout.has_header:
                raise ValueError(problem)
            notes.append(problem)
        if "counter electrode" in table and not set(form) & set(vocabulary.columns):
            notes.append(_one_electrode(table, form))
    return spectra


def _one_electrode(table: Table, form: list[str]) -> str:
    own = {name: table.best(name).label for name in form}
    parts = {"real": "rezwece", "imaginary": "imzwece"}
    whole = {
        name: label
        for name, key in parts.items()
        for label in table.layout.labels
        if re.sub("[^a-z]", "", label.lower()).startswith(key)
    }
    remedy = f", or columns={whole} for the whole cell" if len(whole) == len(parts) else ""
    return (
        "The file has three electrodes, so this is the working electrode's impedance against the "
        f"reference, not the cell's. Pass columns={own} to confirm this{remedy}."
    )


def _combine(table: Table, parts: dict[str, np.ndarray], capacitive: str | None) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        if "real" in parts:
            impedance, signed = parts["real"] + 1j * parts["imaginary"], "imaginary"
        elif "phase" in parts:
            phase = _radians(table, parts["phase"])
            impedance, signed = parts["magnitude"] * np.exp(1j * phase), "phase"
        else:
            impedance, signed = parts["impedance"], "impedance"
            if not np.nan_to_num(impedance.imag).any():
                raise ValueError(
                    f"The column {table.best(signed).label!r} is not complex, and there is no "
                    "phase or imaginary part. Name it with columns={'phase': ...}."
                )
    if capacitive is not None and (capacitive == "positive") != table.best(signed).negated:
        return impedance.conj()
    return impedance


def _radians(table: Table, phase: np.ndarray) -> np.ndarray:
    is_unitless = table.lacks_unit("phase")
    exceeds_a_turn = np.fmax.reduce(np.abs(phase)) > 2 * np.pi + 1e-3
    if is_unitless and exceeds_a_turn:
        return np.radians(phase)
    if is_unitless or exceeds_a_turn:
        raise ValueError(
            f"The values of {table.best('phase').label!r} leave open whether they are degrees or "
            "radians. Pass units={'phase': 'deg'} or units={'phase': 'rad'}."
        )
    return phase


def _check_bare_order(frequency: np.ndarray, impedance: np.ndarray) -> None:
    """Refuse headerless columns unless the first looks more like a frequency than the rest."""

    def decades(values: np.ndarray) -> float:
        values = values[np.isfinite(values)]
        steps = np.sign(np.diff(values))
        is_swept = len(steps) and (values > 0).all() and abs(steps.mean()) > 0.7
        return float(np.ptp(np.log10(values))) if is_swept else 0.0

    if decades(frequency[frequency != 0]) <= max(decades(impedance.real), decades(impedance.imag)):
        raise ValueError(
            "The table has no header, and its first column does not look like a frequency sweep. "
            "Give positions, as in columns={'frequency': 2, 'real': 0, 'imaginary': 1}."
        )
