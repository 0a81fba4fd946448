"""Reading time, current and voltage."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ._columns import Quantity, Vocabulary
from ._current_sign import discharge_positive
from ._source import Source
from ._table import Table, check_choice, reporting
from ._time_order import is_ordered, order_rows, separate_repeats

_OF_CELL = "(cell|battery|terminal|measured|applied|actual)"
_TIMES = (
    "(test|total|prog|program|run|elapsed)(time|duration)|timeelapsed|test=|总时间|测试时间",
    "time|zeit|temps|tiempo|时间|relativetime|duration|elapsed|seconds|minutes|hours",
    "t",
    "date(and|/)?time(isostring)?|timestamp|(absolute|real|system|dpt|unix|epoch)time|date|绝对时间",
    "step(time|duration)|step=",
)
_DATE_RANK = 3
_QUANTITIES = {
    "time": Quantity("time", _TIMES),
    "current": Quantity(
        "current",
        (
            f"{_OF_CELL}?currents?|currentmeasured|strom(stärke)?|courant|corriente|电流",
            "i|icell|curr?|m?amps|amperes?|m?a",
            "im",
        ),
    ),
    "voltage": Quantity(
        "voltage",
        (
            "voltages?|spannung|tension|voltaje|电压",
            f"{_OF_CELL}(voltage|potential)|voltagemeasured|[euv]cell|eweece",
            "potential|vol|m?volts?|u|m?v|e|vf|ewe",
        ),
    ),
    "state": Quantity("", ("state|status|md|step(type|name)|command|工步类型|状态", "mode")),
    "date": Quantity("", ("date|datum",)),
    "counter electrode": Quantity("", ("ece",)),
}
_REQUIRED = ("time", "current", "voltage")
_SI_UNITS = {"time": "s", "current": "A", "voltage": "V"}


@dataclass(frozen=True, eq=False)
class CyclingData:
    """A measurement in time, as :func:`read_cycling` returns it.

    Attributes
    ----------
    time : ndarray of shape (n,)
        Seconds, strictly rising.
    current : ndarray of shape (n,)
        Amperes, positive on discharge.
    voltage : ndarray of shape (n,)
        Volts.
    """

    time: np.ndarray
    current: np.ndarray
    voltage: np.ndarray

    @property
    def X(self) -> np.ndarray:
        """The times as an estimator's conditions, of shape (n, 1)."""
        return self.time[:, None]

    @property
    def y(self) -> np.ndarray:
        """The voltages as an estimator's target, of shape (n,)."""
        return self.voltage


def read_cycling(
    path: Source,
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str | float] | None = None,
    discharge: str | None = None,
    backward: str = "raise",
    invalid: str = "raise",
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> CyclingData:
    """Read time, current and voltage from a cycler's export or any similar table.

    The options are needed only where a file is ambiguous; the error then names the one to set.
    Of rows with the same time stamp the last is kept, with a warning. If the current switches
    among them, the first is kept too, and the last is put up to 1 ms later.

    Parameters
    ----------
    path : path, open file or DataFrame
        Delimited text (also gzipped), Excel, Parquet or Neware ``.nda``/``.ndax``, of at most
        256 MiB unpacked.
    columns : dict, optional
        Name or position (from 0) of ``"time"``, ``"current"`` or ``"voltage"``. ``"state"`` is
        a column that tells charge from discharge, and ``"date"`` goes with a time of day.
    units : dict, optional
        Unit of ``"time"``, ``"current"`` or ``"voltage"``, as a symbol (``"mA"``) or a factor
        to SI. It overrides the header. Columns without any unit are taken as SI, with a warning.
    discharge : {"positive", "negative"}, optional
        The sign of discharge current *in the file*; a warning follows if the voltage contradicts
        it. By default it comes from the state column, or else from the voltage, with a warning
        unless that shows discharge to be positive.
    backward : {"raise", "sort", "restart"}, default="raise"
        What to do where time falls: refuse the file, sort its rows, or take it as a clock that
        starts again from zero after the previous row. A file that runs newest first is reversed.
    invalid : {"raise", "drop"}, default="raise"
        What to do with rows that lack a finite time, current or voltage.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, where that matters and the dates do not show it.
    encoding : str, optional
        The encoding of a text file, if it is neither Unicode nor Western European.
    sheet : str or int, optional
        The sheet of a workbook, if several hold such a table.

    Returns
    -------
    CyclingData
        ``time``, ``current`` (discharge positive) and ``voltage`` in SI units, and ``X`` and
        ``y`` for estimators. Dates count from the first row; other times keep their origin.

    Examples
    --------
    >>> from io import StringIO
    >>> file = StringIO("Time (min);I/mA;U/V\\n0;0;4,18\\n0,5;-500;4,11\\n1;-500;4,09")
    >>> data = read_cycling(file, discharge="negative")
    >>> data.time, data.current
    (array([ 0., 30., 60.]), array([0. , 0.5, 0.5]))
    """
    check_choice("discharge", discharge, [None, "positive", "negative"])
    check_choice("backward", backward, ["raise", "sort", "restart"])
    check_choice("invalid", invalid, ["raise", "drop"])
    vocabulary = Vocabulary(_QUANTITIES, [_REQUIRED], columns, units)
    with reporting(path) as notes:
        table = Table(
            path, vocabulary, encoding=encoding, sheet=sheet, decimal=decimal, dayfirst=dayfirst
        )
        time = _read_time(table, backward, notes)
        current, voltage = table.read("current"), _read_voltage(table, notes)
        values = {"time": time, "current": current, "voltage": voltage}
        kept = np.flatnonzero(table.valid_rows(values, invalid, notes))
        if assumed := {name: _SI_UNITS[name] for name in _REQUIRED if name in table.unitless}:
            notes.append(
                f"The file states no unit for {', '.join(assumed)}, so SI was assumed. Pass "
                f"units={assumed} to confirm this, or the right units."
            )

        order, time = order_rows(time[kept], table.rows[kept], backward)
        kept = kept[order]
        state = table.text(table.best("state")).iloc[kept] if "state" in table else None
        current = discharge_positive(current[kept], voltage[kept], state, discharge, notes)
        distinct, time = separate_repeats(time, current, table.rows[kept], notes)
    return CyclingData(time, current[distinct], voltage[kept][distinct])


def _read_time(table: Table, backward: str, notes: list[str]) -> np.ndarray:
    time, (column, *_) = table.read("time"), table.candidates("time")[0]
    # Neware's "Time" starts again at each step, and only its dates run through.
    if backward == "raise" and not is_ordered(time):
        for choice, (other, *_) in enumerate(table.candidates("time")):
            if choice and other.rank == _DATE_RANK:
                dates = table.read("time", choice)
                if np.isfinite(dates).all() and is_ordered(dates):
                    notes.append(f"{column.label!r} runs backward, so {other.label!r} was used.")
                    time, column = dates, other
    start = np.fmin.reduce(time)
    is_unix = 5e8 < start < 5e9
    if (
        "time" in table.unitless
        and not is_unix
        and start > (2e4 if column.rank == _DATE_RANK else 5e9)
    ):
        raise ValueError(
            f"The column {column.label!r} seems to count from a calendar date, in a unit that it "
            "does not state. Pass units={'time': 'd'} for Excel's days, or 'ms' for milliseconds."
        )
    return time - start if is_unix or column.rank == _DATE_RANK else time


def _read_voltage(table: Table, notes: list[str]) -> np.ndarray:
    voltage, label = table.read("voltage"), table.best("voltage").label
    finite = np.abs(voltage[np.isfinite(voltage)])
    typical = np.median(finite) if len(finite) else 0.0
    # Maccor's "Volts" is a name, and may hold millivolts.
    is_stated = "voltage" not in table.unitless and table.best("voltage").unit != label
    if "voltage" not in table.vocabulary.units and typical > (1500 if is_stated else 100):
        raise ValueError(
            f"The voltage is about {typical:.0f}, which looks like millivolts. Pass "
            "units={'voltage': 'mV'}, or 'V' if it is a pack's, or check the decimal mark."
        )
    is_default = "voltage" not in table.vocabulary.columns
    if is_default and "counter electrode" in table and "ece" not in label.lower():
        notes.append(
            f"The file has three electrodes, and {label!r} is the working electrode's potential, "
            "not the cell's voltage. Confirm or change this with columns={'voltage': ...}."
        )
    return voltage
