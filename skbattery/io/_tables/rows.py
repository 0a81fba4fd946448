"""Collecting the data rows below a header, among units, notes and other tables."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .blocks import (
    ColumnPieces,
    MixedNumbersError,
    Pattern,
    find_decimal,
    holds_plain_numbers,
    parse_block,
)
from .columns import Column, Vocabulary, is_unit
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
from .text import Lines
from .units import si_factor, tidy

_GAMRY_SECTION = re.compile(r"[A-Z0-9]+\t(TABLE|TOGGLE)\b")
# RelaxIS describes the spectrum where other programs put the units.
_RELAXIS_NOTE = re.compile("Model: ")
# The lines at each end of a table are read one by one: units and footers stand there.
_EDGE_LINES = 200
# An irregular line costs the slow reading of one block of this many bytes.
_BLOCK_BYTES = 2**21


@dataclass
class Header:
    """A line that may name the columns, and the candidates that it gives for each quantity."""

    line: int
    labels: list[str]
    separator: str
    columns: dict[str, list[Column]] = field(default_factory=dict)


@dataclass
class Layout:
    """The candidate columns of each quantity, and their cells by position and row number.

    In columns that are numbers already, ``unread`` has the text of the cells that were none.
    """

    columns: dict[str, list[Column]]
    cells: pd.DataFrame
    labels: list[str]
    separator: str = ""
    unread: dict[int, pd.Series] = field(default_factory=dict)

    @property
    def has_header(self) -> bool:
        """Whether the columns have names."""
        return any(self.labels)


def read_rows(lines: Lines, header: Header, vocabulary: Vocabulary, decimal: str | None) -> Layout:
    """The table below this header."""
    try:
        return _RowReader(lines, header, vocabulary).read(decimal, in_blocks=True)
    except MixedNumbersError:
        return _RowReader(lines, header, vocabulary).read(decimal, in_blocks=False)


def row_separator(lines: Lines, header: Header) -> str:
    """The separator of the data rows, which some instruments do not use in the header."""
    following = range(header.line + 1, min(header.line + 50, len(lines)))
    first = next((i for i in following if STARTS_AS_NUMBER.match(lines[i])), None)
    if first is not None:
        for separator in (header.separator, *SEPARATORS):
            if len(trimmed(split_row(lines, first, separator)[0])) == len(header.labels):
                return separator
    return header.separator


def _outer_labels(lines: Lines, header: Header) -> list[str]:
    """The names of cycle and step in Neware's layout, where their rows lie between the records."""
    if header.line < 2 or any(header.labels[:2]) or not any(header.labels[2:3]):
        return []
    cycle, step = (split_labels(lines, header.line - i, header.separator) for i in (2, 1))
    is_nested = any(cycle[:1]) and not any(step[:1]) and any(step[1:2])
    return [cycle[0], step[1]] if is_nested else []


class _RowReader:
    """Reads line by line, and hands the stretches that look like the last rows to pandas."""

    def __init__(self, lines: Lines, header: Header, vocabulary: Vocabulary) -> None:
        self.lines, self.header, self.vocabulary = lines, header, vocabulary
        self.separator, self.width = row_separator(lines, header), len(header.labels)
        self.columns = {name: list(columns) for name, columns in header.columns.items()}
        outer = _outer_labels(lines, header)
        self.outer_cells = [""] * len(outer)
        for name, columns in vocabulary.match(outer).items():
            if vocabulary.quantities[name].is_extra:
                self.columns.setdefault(name, columns)
        essential = vocabulary.essential(self.columns)
        self.positions = _positions(self.columns)
        self.essential = _positions(essential)
        self.measured = _positions(
            {name: cs for name, cs in essential.items() if vocabulary.quantities[name].dimension}
        )
        self.heading = {lines[header.line].strip()} if any(header.labels) else set()
        self.next_line = header.line + (
            split_row(lines, header.line, header.separator)[1] if self.heading else 1
        )
        self.pieces: dict[int, ColumnPieces] = {}
        self.stored_rows: list[pd.Index] = []
        self.rows: dict[int, list[str]] = {}
        # Rows without numbers: invalid, unless they turn out to be a footer or a title.
        self.wordy_rows: dict[int, list[str]] = {}
        self.last_data_line: int | None = None
        self.last_cells: list[str] = []
        self.previous_width, self.in_other_section = 0, False

    def read(self, decimal: str | None, *, in_blocks: bool) -> Layout:
        starts, body_end = self.lines.starts, len(self.lines) - _EDGE_LINES
        pattern = None
        self._read_lines(self.next_line + _EDGE_LINES)
        while in_blocks and not self.outer_cells and self.next_line < body_end:
            start = self.next_line
            stop = min(int(np.searchsorted(starts, starts[start] + _BLOCK_BYTES)), body_end)
            pattern = pattern or self._find_pattern(decimal)
            is_inside = pattern and not self.in_other_section
            block = parse_block(self.lines, start, stop, pattern) if pattern and is_inside else None
            if block is None:
                self._read_lines(stop)
                continue
            self.rows |= self.wordy_rows
            self._store(block)
            self.rows, self.wordy_rows, self.next_line = {}, {}, stop
        self._read_lines(len(self.lines))
        if not (pattern and self.pieces):
            cells = self._as_frame(self.rows)
            return Layout(self.columns, cells, self.header.labels, self.separator)
        self._store(None)
        rows, columns, unread = np.concatenate(self.stored_rows), {}, {}
        for position in self.positions:
            columns[position], text = self.pieces.pop(position).join(
                rows, pattern.decimal, is_measured=position in self.measured
            )
            if text is not None:
                unread[position] = text
        cells = pd.DataFrame(columns, index=pd.Index(rows, copy=False), copy=False)
        return Layout(self.columns, cells, self.header.labels, self.separator, unread)

    def _store(self, block: pd.DataFrame | None) -> None:
        """Put the rows that were read one by one, and then this block, into the columns."""
        self.pieces = self.pieces or {i: ColumnPieces(len(self.lines)) for i in self.positions}
        for frame in (self._as_frame(self.rows) if self.rows else None, block):
            if frame is not None and len(frame):
                self.stored_rows.append(frame.index)
                for position, pieces in self.pieces.items():
                    pieces.add(frame[position])

    def _as_frame(self, rows: dict[int, list[str]]) -> pd.DataFrame:
        return pd.DataFrame(list(rows.values()), list(rows), self.positions, dtype=object)

    def _find_pattern(self, decimal: str | None) -> Pattern | None:
        if self.last_data_line is None:
            return None
        sample = self._as_frame(dict(list(self.rows.items())[-_EDGE_LINES:]))[self.measured]
        decimal = decimal or find_decimal(sample, self.separator)
        numeric = [i for i in self.measured if decimal and holds_plain_numbers(sample[i], decimal)]
        if not decimal or not numeric:
            return None
        line = self.lines[self.last_data_line]
        n_fields = max(self.width, self.previous_width)
        if self.separator.startswith(" ") and len(line.split()) != self.width:
            return None
        quotes_rows = bool(re.fullmatch(r'"[^"]*"', line))
        is_padded = f"{self.separator} " in line
        return Pattern(
            self.separator, decimal, self.width, n_fields, numeric, quotes_rows, is_padded
        )

    def _read_lines(self, stop: int) -> None:
        while self.next_line < min(stop, len(self.lines)):
            index, line = self.next_line, self.lines[self.next_line]
            cells, n_lines = split_row(self.lines, index, self.separator)
            self.next_line += n_lines
            if line.strip() in self.heading:  # a test that was resumed repeats its title too
                self.in_other_section, self.wordy_rows = False, {}
            elif self.in_other_section or _GAMRY_SECTION.match(line):
                self.in_other_section = True
            elif any(outer := cells[: len(self.outer_cells)]):
                for level, cell in enumerate(outer[:1] if outer[0] else outer):
                    self.outer_cells[level] = cell or self.outer_cells[level]
            elif "".join(cells).strip():
                self._take_row(index, line, self.outer_cells + cells[len(self.outer_cells) :])

    def _take_row(self, index: int, line: str, cells: list[str]) -> None:
        n_cells, has_begun = len(cells), self.last_data_line is not None
        if self.next_line == len(self.lines) and n_cells < min(self.width, self.previous_width):
            cells[-1] = ""  # the file ends in the middle of this cell
        self.previous_width = n_cells if has_begun else 0
        picked = [cells[i] if i < n_cells else "" for i in self.positions]
        is_comment = COMMENT.match(line)
        is_closing = has_begun and len(self.lines) - index <= MAX_CLOSING_LINES
        is_summary = is_closing and is_summary_row(cells, self.last_cells)
        if not (is_comment or is_summary) and count_numbers(
            [cells[i] for i in self.essential if i < n_cells]
        ):
            if n_cells != self.width:
                _check_width(index + 1, cells, self.width, self.separator)
            self.rows |= self.wordy_rows
            self.rows[index + 1] = picked
            self.wordy_rows, self.last_data_line, self.last_cells = {}, index, cells
            return
        labels, vocabulary = split_labels(self.lines, index, self.separator), self.vocabulary
        if not has_begun:
            self.heading.add(line.strip())
            if len(trimmed(cells)) > 1 and not any(map(_RELAXIS_NOTE.match, labels)):
                _take_units(self.columns, labels, vocabulary, index + 1)
        elif not vocabulary.is_positional and not vocabulary.missing(vocabulary.match(labels)):
            raise ValueError(
                f"Row {index + 1} starts a second table with a different header. Save each "
                "table as its own file."
            )
        elif not is_comment:
            self.wordy_rows[index + 1] = picked


def _positions(found: dict[str, list[Column]]) -> list[int]:
    return sorted({column.position for columns in found.values() for column in columns})


def _check_width(row: int, cells: list[str], width: int, separator: str) -> None:
    n_cells = len(trimmed(cells))
    # Between spaces, an empty cell would shift the others into the wrong columns.
    if n_cells > width or separator.startswith(" "):
        raise ValueError(
            f"Row {row} has {n_cells} fields, but the table has {width} columns. If a value "
            "holds the separator, as a decimal comma does, quote it or export with tabs."
        )


def _take_units(
    found: dict[str, list[Column]], cells: list[str], vocabulary: Vocabulary, row: int
) -> None:
    """Give the columns the units in a row below their names."""
    for name, columns in found.items():
        dimension = vocabulary.quantities[name].dimension
        for i, column in enumerate(columns):
            text = tidy(cells[column.position]) if column.position < len(cells) else ""
            unit = text.strip("[](){} -:=_")
            if not unit or not dimension:
                continue
            if not is_unit(column.unit, dimension):
                if not column.unit or is_unit(unit, dimension):
                    columns[i] = replace(column, unit=unit)
            elif column.unit == column.label and is_unit(unit, dimension):
                columns[i] = replace(column, unit=unit)  # "V" above "mV" is a name
            elif is_unit(unit, dimension) and not _same_unit(unit, column.unit, dimension):
                columns[i] = replace(column, unit=f"{column.unit}, but {unit} in row {row}")


def _same_unit(first: str, second: str, dimension: str) -> bool:
    return si_factor(first, dimension) == si_factor(second, dimension)
