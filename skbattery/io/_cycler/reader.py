"""Reading time, current and voltage."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..._stored import Public
from .._selection import narrow
from .._tables.columns import Vocabulary
from .._tables.source import Source
from .._tables.table import Table, check_choice, name_rows, reporting
from .clock import read_time, running_time, step_starts
from .counters import COUNTERS, find_charge, read_counters
from .current_sign import discharge_positive, state_directions
from .extras import read_count, read_temperature
from .names import CHARGE_POSITIVE_NAMES, QUANTITIES
from .switches import place_switches
from .time_order import separate_repeats
from .unstated_units import infer_factors
from .wall_clock import find_wall_clock

_REQUIRED = ("time", "current", "voltage")
# Above these, a voltage with and without a stated unit is taken for millivolts.
_MAX_STATED_VOLTS, _MAX_UNSTATED_VOLTS = 1500, 100
# A cell whose voltage is mostly above this never shows minus that.
_CLEAR_VOLTS = 1.0
# No cell is tested beyond these °C, so such a number is in kelvin.
_COLDEST, _HOTTEST = -100.0, 200.0
_OF_ANODE = re.compile(r"negative electrode|anode", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class CyclingData(metaclass=Public):
    """A measurement in time, as :func:`read_cycling` returns it.

    Attributes
    ----------
    time : ndarray of shape (n,)
        Seconds, strictly rising.
    current : ndarray of shape (n,)
        Amperes, positive on discharge.
    voltage : ndarray of shape (n,)
        Volts.
    step, cycle : int ndarray of shape (n,) or None
        The file's own numbers. Like the following, they are None where the file has none.
    temperature : ndarray of shape (n,) or None
        Degrees Celsius, of the cell, or of the chamber if the cell has no sensor.
    charge : ndarray of shape (n,) or None
        Net ampere-hours removed since the first row, by the file's own counters.
    inserted : bool ndarray of shape (n,) or None
        The rows that the reader added to put a sparsely logged switch in its place. Their
        voltage is a copy, not a measurement. None if there are no such rows.

    See Also
    --------
    skbattery.io.read_cycling : Reads time, current and voltage.
    """

    time: np.ndarray
    current: np.ndarray
    voltage: np.ndarray
    step: np.ndarray | None = None
    cycle: np.ndarray | None = None
    temperature: np.ndarray | None = None
    charge: np.ndarray | None = None
    inserted: np.ndarray | None = None

    @property
    def X(self) -> np.ndarray:
        """The times as an estimator's conditions, of shape (n, 1)."""
        return self.time[:, None]

    @property
    def y(self) -> np.ndarray:
        """The voltages as an estimator's target, of shape (n,)."""
        return self.voltage

    def select(
        self,
        *,
        cycle: ArrayLike | None = None,
        step: ArrayLike | None = None,
        time: tuple[float | None, float | None] | None = None,
    ) -> "CyclingData":
        """The rows that meet all the conditions given, as a measurement on the same clock.

        There is a warning if rows between the selected ones are left out, because a simulation
        of the selection would miss the current that flowed there.

        Parameters
        ----------
        cycle, step : int or list of int, optional
            The file's own numbers. Each must occur.
        time : (start, end), optional
            Seconds, both included. None leaves that end open.

        Returns
        -------
        CyclingData
            Its ``charge`` counts from its own first row.
        """
        kept = np.ones(len(self.time), dtype=bool)
        if time is not None:
            kept = self._within(time)
        for name, wanted in (("cycle", cycle), ("step", step)):
            if wanted is None:
                continue
            if getattr(self, name) is None:
                raise ValueError(
                    f"This measurement has no {name} numbers. If its file has, name their column "
                    f"with read_cycling(..., columns={{{name!r}: ...}}); or else select by time."
                )
            kept = narrow(kept, name, np.asarray(getattr(self, name)), wanted)
        rows = np.flatnonzero(kept)
        if len(gaps := np.flatnonzero(np.diff(rows) > 1)):
            warnings.warn(
                f"The selection is not contiguous: it has {len(gaps) + 1} pieces, with the first "
                f"gap from {self.time[rows[gaps[0]]]:.10g} s to "
                f"{self.time[rows[gaps[0] + 1]]:.10g} s. A simulation of it would miss the "
                "current in the gaps. Select one piece with cycle= or time=, or include the "
                "steps between them.",
                UserWarning,
                stacklevel=2,
            )
        part = _take(self, rows)
        return part if part.charge is None else replace(part, charge=part.charge - part.charge[0])

    def _within(self, span: tuple[float | None, float | None]) -> np.ndarray:
        try:
            start, end = span
            start = -np.inf if start is None else float(start)
            end = np.inf if end is None else float(end)
        except (TypeError, ValueError):
            raise ValueError(f"time must be (start, end) in seconds, not {span!r}.") from None
        kept = (np.asarray(self.time) >= start) & (np.asarray(self.time) <= end)
        if not kept.any():
            raise ValueError(
                f"No row lies within time={span}. The measurement runs from "
                f"{self.time[0]:.10g} s to {self.time[-1]:.10g} s."
            )
        return kept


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
    temperature: float | None = None,
) -> CyclingData:
    """Read time, current and voltage from a cycler's export or any similar table.

    The options are needed only where a file is ambiguous; the error then names the one to set.
    What the file itself proves, by its dates, counters and step times, is used without asking.
    Of rows with the same time stamp the last is kept. If the current switches among them, the
    first is kept too, and the last is put up to 1 ms later. Where a switch between distant rows
    would misplace charge, rows are inserted, with a warning.

    Parameters
    ----------
    path : path, open file or DataFrame
        Delimited text (also gzipped), Excel, Parquet or Neware ``.nda``/``.ndax``, of at most
        256 MiB unpacked.
    columns : dict, optional
        Name or position (from 0) of ``"time"``, ``"current"`` or ``"voltage"``. ``"state"`` is
        a column that tells charge from discharge, and ``"date"`` goes with a time of day.
        ``"step"``, ``"cycle"`` and ``"temperature"`` can be named too, and so can the counter:
        ``"charge"`` if it is one column, or ``"discharge capacity"`` and ``"charge capacity"``.
    units : dict, optional
        Unit of ``"time"``, ``"current"``, ``"voltage"``, ``"temperature"`` or ``"charge"``, as a
        symbol (``"mA"``) or a factor to SI (to °C and A·h for the last two). It overrides the
        header. A unit that is neither stated nor proven is taken as SI, with a warning.
    discharge : {"positive", "negative", "unsigned"}, optional
        The sign of discharge current *in the file*; a warning follows if the voltage contradicts
        it. By default it comes from the state column, the counters or the voltage, with a
        warning if none of them is clear, or if the voltage alone reverses it. ``"unsigned"`` is
        for a current that is a magnitude: the voltage then decides the direction of each step.
    backward : {"raise", "sort", "restart", "drop"}, default="raise"
        What to do where time falls and no other column explains it: refuse the file, sort its
        rows, add up a clock that starts again from zero, or drop the fewest rows that leave the
        rest in order. ``"restart"`` drops stray times too. A file that runs newest first is
        reversed.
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
    temperature : float, optional
        The cell's temperature in °C, for a file that logs none. It replaces any log.

    Returns
    -------
    CyclingData
        ``time``, ``current`` (discharge positive) and ``voltage`` in SI units, and ``X`` and
        ``y`` for estimators. Dates count from the first row; other times keep their origin.

    See Also
    --------
    skbattery.io.read_impedance : Reads a spectrum.

    Examples
    --------
    >>> from io import StringIO
    >>> file = StringIO("Time (min);I/mA;U/V\\n0;0;4,18\\n0,5;-500;4,11\\n1;-500;4,09")
    >>> data = read_cycling(file, discharge="negative")
    >>> data.time, data.current
    (array([ 0., 30., 60.]), array([0. , 0.5, 0.5]))
    """
    check_choice("discharge", discharge, [None, "positive", "negative", "unsigned"])
    check_choice("backward", backward, ["raise", "sort", "restart", "drop"])
    check_choice("invalid", invalid, ["raise", "drop"])
    if not (
        temperature is None or (isinstance(temperature, Real) and _COLDEST < temperature < _HOTTEST)
    ):
        raise ValueError(
            f"temperature must be a number in °C, not {temperature!r:.80}. To name a column, pass "
            "columns={'temperature': ...}."
        )
    vocabulary = Vocabulary(QUANTITIES, [_REQUIRED], columns, units)
    with reporting(path) as notes:
        table = Table(
            path, vocabulary, encoding=encoding, sheet=sheet, decimal=decimal, dayfirst=dayfirst
        )
        data = _measure(table, discharge, backward, invalid, notes)
    if temperature is None:
        return data
    return replace(data, temperature=np.full(len(data.time), float(temperature)))


def _measure(
    table: Table, discharge: str | None, backward: str, invalid: str, notes: list[str]
) -> CyclingData:
    values = {
        "time": read_time(table),
        "current": table.read("current"),
        "voltage": _read_voltage(table, notes),
    }
    rows = np.flatnonzero(table.valid_rows(values, invalid, notes))
    if len(rows) < len(table.rows):
        values = {name: column[rows] for name, column in values.items()}
    wall = find_wall_clock(table, rows)
    counters = [counter.take(rows) for counter in read_counters(table)]
    seconds, amperes = infer_factors(table, values, wall, counters, notes)

    order, time = running_time(table, rows, values.pop("time") * seconds, wall, backward, notes)
    rows, counters = rows[order], [counter.take(order) for counter in counters]
    current, voltage = values.pop("current")[order] * amperes, values.pop("voltage")[order]
    states = state_directions(table.cells("state"))[rows] if "state" in table else None
    is_known_maker = any(names <= set(table.layout.labels) for names in CHARGE_POSITIVE_NAMES)
    # Beside the cell's voltage, a negative electrode's potential rises on discharge.
    is_anode = "voltage" in table.vocabulary.columns and _OF_ANODE.search(
        table.best("voltage").label
    )
    current = discharge_positive(
        time,
        current,
        -voltage if is_anode else voltage,
        states=states,
        counters=counters,
        customary=-1 if is_known_maker else 0,
        discharge=discharge,
        notes=notes,
    )

    distinct, time = separate_repeats(time, current, table.rows[rows], notes)
    if len(distinct) < len(rows):
        rows, counters = rows[distinct], [counter.take(distinct) for counter in counters]
        current, voltage = current[distinct], voltage[distinct]
    del order, distinct, wall, states  # a long file's peak of memory comes next
    starts = step_starts(table, rows, time, seconds)
    step, cycle = read_count(table, "step", rows), read_count(table, "cycle", rows)
    temperature = read_temperature(table, rows, time)
    table.release()
    charge = find_charge(counters, time, current, voltage, starts, notes)
    data = CyclingData(time, current, voltage, step, cycle, temperature, charge)
    if data.charge is None and (named := set(COUNTERS) & set(table.vocabulary.columns)):
        notes.append(f"The column chosen as {min(named)!r} does not count this current's charge.")
    new_rows = place_switches(time, current, data.charge, starts, table.rows[rows], notes)
    return data if new_rows is None else _with_rows(data, *new_rows)


def _take(data: CyclingData, rows: np.ndarray) -> CyclingData:
    columns = {field.name: getattr(data, field.name) for field in fields(data)}
    return CyclingData(**{k: np.asarray(v)[rows] for k, v in columns.items() if v is not None})


def _with_rows(data: CyclingData, sources: np.ndarray, time: np.ndarray) -> CyclingData:
    """The measurement with copies of its rows at other times."""
    data = _take(data, sources)
    shift = time - data.time
    charge = None if data.charge is None else data.charge + data.current * shift / 3600
    return replace(data, time=time, charge=charge, inserted=shift != 0)


def _read_voltage(table: Table, notes: list[str]) -> np.ndarray:
    voltage, label = table.read("voltage"), table.best("voltage").label
    sample = voltage[np.isfinite(voltage)][:: len(voltage) // 10_000 + 1]
    median = np.median(sample) if len(sample) else 0.0
    # Maccor's "Volts" is a name, and may hold millivolts.
    is_stated = not table.lacks_unit("voltage") and table.best("voltage").unit != label
    limit = _MAX_STATED_VOLTS if is_stated else _MAX_UNSTATED_VOLTS
    if "voltage" not in table.vocabulary.units and abs(median) > limit:
        raise ValueError(
            f"The voltage is about {median:.0f}, which looks like millivolts. Pass "
            "units={'voltage': 'mV'}, or 'V' if it is a pack's, or check the decimal mark."
        )
    if median > _CLEAR_VOLTS and (is_reversed := voltage < -_CLEAR_VOLTS).any():
        notes.append(
            f"The voltage is negative in {name_rows(table.rows[is_reversed])}, and {median:.3g} V "
            "in the median. These rows were kept, but may be another instrument's: select a part "
            "without them."
        )
    is_default = "voltage" not in table.vocabulary.columns
    if is_default and "counter electrode" in table and "ece" not in label.lower():
        notes.append(
            f"The file has three electrodes, and {label!r} is the working electrode's potential, "
            "not the cell's voltage. Confirm or change this with columns={'voltage': ...}."
        )
    return voltage
