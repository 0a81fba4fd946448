"""Finding the header among titles, notes and other tables."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

import pandas as pd

from .columns import Column, Vocabulary
from .fields import (
    COMMENT,
    MAX_CLOSING_LINES,
    SEPARATORS,
    STARTS_AS_NUMBER,
    count_numbers,
    is_summary_row,
    split_labels,
    split_row,
    trimmed,
)
from .rows import Header, Layout, read_rows, row_separator
from .source import Content
from .stamps import is_clock, is_date
from .text import Lines

_MAX_TITLE_LINES = 2000
_MAX_SEARCHED_LINES = 200_000


class NoTableError(ValueError):
    """The content has no header with the required quantities."""


def find_layout(
    content: Content, vocabulary: Vocabulary, bare_order: Sequence[str], decimal: str | None
) -> Layout:
    """Locate the table. ``bare_order`` is the meaning of columns that have no header."""
    if isinstance(content, pd.DataFrame):
        return _frame_layout(content, vocabulary)
    return read_rows(content, _find_header(content, vocabulary, bare_order), vocabulary, decimal)


def _find_header(lines: Lines, vocabulary: Vocabulary, bare_order: Sequence[str]) -> Header:
    incomplete = []
    if not vocabulary.is_positional:
        for header in _possible_headers(lines, vocabulary):
            if vocabulary.missing(header.columns):
                incomplete.append(header)
            # Split at spaces, a line of prefixed names may look complete, but fits no row.
            elif _fits_rows(lines, header) or not any(
                other.line == header.line and _fits_rows(lines, other) for other in incomplete
            ):
                return header
    # Only where no line has plain names are prefixes and the cells below looked at.
    for header in incomplete:
        if first_row := _first_row(lines, header):
            header.columns = _match_loosely(header.labels, first_row, vocabulary)
            if not vocabulary.missing(header.columns):
                return header
    incomplete = [h for h in incomplete if len(vocabulary.essential(h.columns)) > 1]
    if incomplete:
        header = max(incomplete, key=lambda header: len(vocabulary.essential(header.columns)))
    else:
        header = _header_above_numbers(lines)
        header.columns = vocabulary.match(header.labels)
    if not any(header.labels) and not vocabulary.columns:
        surplus = split_row(lines, header.line + 1, header.separator)[0][len(bare_order) :]
        if len(header.labels) >= len(bare_order) and not count_numbers(surplus):
            header.columns = {name: [Column(i, "")] for i, name in enumerate(bare_order)}
    _check_complete(header.labels, header.columns, vocabulary)
    return header


def _fits_rows(lines: Lines, header: Header) -> bool:
    return row_separator(lines, header) == header.separator and bool(_first_row(lines, header))


def _first_row(lines: Lines, header: Header) -> list[str]:
    """The row of numbers that stands right below a header or its units, if there is one."""
    below = [
        i for i in range(header.line + 1, min(header.line + 6, len(lines))) if lines[i].strip()
    ]
    for index in below[:2]:
        cells = split_row(lines, index, row_separator(lines, header))[0]
        if len(trimmed(cells)) <= len(header.labels) <= len(cells) and count_numbers(cells) > 1:
            return cells[: len(header.labels)]
    return []


def _match_loosely(
    labels: list[str], first_row: list[str], vocabulary: Vocabulary
) -> dict[str, list[Column]]:
    """The candidates, with prefixed names, and with a clock under any name as the time."""
    columns = vocabulary.match_prefixed(labels)
    if vocabulary.missing(columns) == ["time"] and "time" not in vocabulary.columns:
        clocks = [
            Column(position, labels[position])
            for position, cell in enumerate(first_row)
            if is_clock(cell) or (is_date(cell) and ":" in cell)
        ]
        if clocks:
            columns["time"] = clocks
    return columns


def _check_complete(labels: list[str], columns: dict, vocabulary: Vocabulary) -> None:
    missing = vocabulary.missing(columns)
    if not missing:
        return
    wanted = [
        f"{name} ({vocabulary.columns[name]!r})" if name in vocabulary.columns else name
        for name in missing
    ]
    seen = f"The columns are {labels[:40]}" if any(labels) else "The table has no header"
    example = ", ".join(f"{name!r}: ..." for name in missing)
    raise NoTableError(
        f"Found no column for {' or '.join(wanted)}. {seen}. Give each one's name, or its "
        f"position from 0, in columns={{{example}}}."
    )


def _frame_layout(frame: pd.DataFrame, vocabulary: Vocabulary) -> Layout:
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        # Appended, so that positions keep their meaning.
        index = frame.index.set_names([n or "time" for n in frame.index.names]).to_frame(False)
        frame = pd.concat([frame.reset_index(drop=True), index], axis=1)
    labels = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    columns = vocabulary.match(labels)
    if vocabulary.missing(columns) and len(frame):
        columns = _match_loosely(labels, [str(cell) for cell in frame.iloc[0]], vocabulary)
    _check_complete(labels, columns, vocabulary)
    last = [list(map(str, row)) for row in frame.iloc[-MAX_CLOSING_LINES:].to_numpy()]
    n_closing = sum(takewhile(bool, (is_summary_row(row, last[0]) for row in last[:0:-1])))
    frame = frame.iloc[: len(frame) - n_closing]
    cells = frame.set_axis(range(len(labels)), axis=1).set_axis(range(1, len(frame) + 1))
    return Layout(columns, cells, labels)


def _possible_headers(lines: Lines, vocabulary: Vocabulary) -> Iterator[Header]:
    searched = range(min(len(lines), _MAX_SEARCHED_LINES))
    wordy = (i for i in searched if lines[i].strip() and not STARTS_AS_NUMBER.match(lines[i]))
    for index in islice(wordy, _MAX_TITLE_LINES):
        if len(lines[index]) > 20_000:
            continue
        # Between tabs, spaces belong to the names.
        has_tabs = lines[index].strip().count("\t") > 2
        for separator in SEPARATORS[:-2] if has_tabs else SEPARATORS:
            labels = split_labels(lines, index, separator)
            if len(labels) < 2:
                continue
            header = Header(index, labels, separator, vocabulary.match(labels))
            # A title may name the quantities too, but it has the real header below it.
            if vocabulary.missing(header.columns) or not _is_title(lines, index, vocabulary):
                yield header


def _is_title(lines: Lines, index: int, vocabulary: Vocabulary) -> bool:
    for below in range(index + 1, min(index + 50, len(lines))):
        if STARTS_AS_NUMBER.match(lines[below].lstrip(",;|")):
            break
        for separator in SEPARATORS:
            columns = vocabulary.match(split_labels(lines, below, separator))
            names = [c for candidates in vocabulary.essential(columns).values() for c in candidates]
            is_units_row = all(c.label.strip("[]()") == c.unit for c in names)
            if not vocabulary.missing(columns) and not is_units_row:
                return True
    return False


def _header_above_numbers(lines: Lines) -> Header:
    """The header of the first block of numbers, with empty labels if there is none."""
    for index in range(min(len(lines), _MAX_TITLE_LINES)):
        if COMMENT.match(lines[index]):
            continue
        # With spaces between decimal commas, the commas are not the separator.
        is_spaced = re.fullmatch(r"\s*([-+\d,eE]*\d\s+)+[-+\d,eE]+\s*", lines[index])
        for separator in ("\t", " ") if is_spaced else ("\t", ";", ",", "|", " "):
            cells = trimmed(split_row(lines, index, separator)[0])
            if count_numbers(cells) < max(2, len(cells) / 2):
                continue
            if any(re.fullmatch(r"[^\W\d]{4,}:?", cell) for cell in cells) and separator == " ":
                continue  # prose with numbers in it
            header = Header(index - 1, [""] * len(cells), separator)
            for above in [i for i in range(index) if lines[i].strip()][:-3:-1]:
                labels = split_labels(lines, above, separator)
                if len(labels) != len(cells) or count_numbers(labels) == len(labels):
                    break
                header = Header(above, labels, separator)
                if max(map(len, labels)) > 6:  # too long for a row of units
                    break
            return header
    raise NoTableError("Found no table of numbers.")
