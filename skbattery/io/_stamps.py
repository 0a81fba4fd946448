"""Clock readings and dates as seconds."""

import re

import numpy as np
import pandas as pd

_DURATION = (
    r"^(?:(?P<days>\d+)(?: ?d(?:ays?)?,? *|[-.: ]))?"
    r"(?P<hours>\d+):(?P<minutes>[0-5]?\d):(?P<seconds>[0-5]?\d(?:\.\d+)?)"
    r" ?(?P<half>[AaPp][Mm])?$"
)
_LOCAL_DATE = r"^(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?:[ ,T]+(.*))?$"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(rf"\d([-/.])\d\d?\1\d|\d[- ]{_MONTH}[- ,]+\d|{_MONTH} \d\d?,? \d", re.I)


def is_date(cell: str) -> bool:
    """Whether a cell holds a calendar date."""
    return bool(_DATE.search(cell)) and not re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d*)?", cell.strip())


def parse_clock(cells: pd.Series, unit: str = "") -> np.ndarray:
    """Seconds from ``h:mm:ss`` with optional days and fraction; NaN where invalid."""
    cells = cells.str.strip().str.replace(r"(?<=\d),(?=\d)|:(?=\d{3}$)", ".", regex=True)
    is_short = cells.str.fullmatch(r"\d+:\d\d(\.\d+)?").to_numpy(dtype=bool)
    short = np.empty(0)
    if is_short.any():
        fields = cells[is_short].str.split(":", expand=True).astype(float).to_numpy()
        short = fields @ [60.0, 1.0]
        if re.fullmatch("h+:m+(in)?", unit, re.I):
            short *= 60
        elif not re.match("m+(in)?:s", unit, re.I) and not cells.str.contains(r"\.|:.*:").any():
            raise ValueError(
                f"The time {cells[is_short].iloc[0]!r} in row {cells.index[is_short][0]} may be "
                "hours or minutes. Pass units={'time': 'h:mm'} or units={'time': 'mm:ss'}."
            )
    parts = cells.str.extract(_DURATION)
    days, hours, minutes, seconds = parts.iloc[:, :4].astype(float).to_numpy().T
    half = parts["half"].fillna("").astype(str).str.lower().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    total = 86400 * np.nan_to_num(days) + 3600 * hours + 60 * minutes + seconds
    total[is_short] = short
    return total


def parse_dates(cells: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Seconds since the earliest of these date-times; NaN where invalid."""
    cells = cells.str.strip()
    parts = cells.str.extract(_LOCAL_DATE)
    if parts[0].isna().all():
        cells = cells.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        stamps = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        if stamps.isna().any():
            # Without a date of its own, a cell would silently be given today's.
            dated = cells.where(cells.map(is_date).astype(bool))
            stamps = pd.to_datetime(dated, format="mixed", utc=True, errors="coerce")
        return _elapsed(stamps)

    clock = parse_clock(parts[4].fillna("0:00:00").astype(str), "h:mm")
    first, second, year = (parts[i].astype(float) for i in (0, 2, 3))
    year = year.where(year > 99, year + 2000)
    if dayfirst is None and (parts[1] == ".").any():
        dayfirst = True  # nobody writes the month first with dots
    readings = []
    for day_leads in (True, False) if dayfirst is None else (dayfirst,):
        day, month = (first, second) if day_leads else (second, first)
        days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
        seconds = _elapsed(days) + clock
        readings.append(seconds - np.fmin.reduce(seconds))
    readings.sort(key=lambda seconds: np.isnan(seconds).sum())
    best, other = readings[0], readings[-1]
    differs = np.abs(best - other) > 1e-3
    if np.isnan(best).sum() == np.isnan(other).sum() and differs.any():
        raise ValueError(
            f"The date {cells[differs].iloc[0]!r} in row {cells.index[differs][0]} may have the "
            "day or the month first. Pass dayfirst=True or dayfirst=False."
        )
    return best


def _elapsed(stamps: pd.Series) -> np.ndarray:
    if stamps.isna().all():
        return np.full(len(stamps), np.nan)
    return (stamps - stamps.min()).dt.total_seconds().to_numpy(dtype=float)
