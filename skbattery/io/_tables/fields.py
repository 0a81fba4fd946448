"""Splitting a line of text into cells."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest

from .text import Lines

SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
STARTS_AS_NUMBER = re.compile(r"""[\s"'(]*[-+−–]?[.,]?\d""")
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|~|```)")  # but not "#DIV/0!"
# Totals and the like stand within so many lines of a table's end.
MAX_CLOSING_LINES = 12
_SUMMARY = re.compile(
    r"\W*((grand |sub-?)?totals?|sum|average|avg|mean|median|min(imum)?|max(imum)?|count"
    r"|st(andar)?d\W*(dev(iation)?)?|summe|gesamt(ergebnis)?|mittelwert|moyenne|somme|合计|总计|平均值?)\W*",
    re.IGNORECASE,
)
# A quote that is still open after this many lines is a stray one.
_MAX_LINES_IN_A_ROW = 20


def split_row(lines: Lines, index: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that starts at this line, and the number of lines it takes."""
    return _split(lines[index], lines.following(index, _MAX_LINES_IN_A_ROW), separator)


def split_labels(lines: Lines, index: int, separator: str) -> list[str]:
    """The cells of a row of names, which may be marked as a comment."""
    line = re.sub(r"^ *([#%~]+|//) *(?=[^\t;,])", "", lines[index])
    return trimmed(_split(line, lines.following(index, _MAX_LINES_IN_A_ROW), separator)[0])


def _split(line: str, following: Iterable[str], separator: str) -> tuple[list[str], int]:
    if separator.startswith(" "):
        line = line.strip()
        if line.count('"') > 2 and line.startswith('"'):
            return next(csv.reader([line], delimiter=" ", skipinitialspace=True)), 1
        # A unit in brackets or after a slash belongs to the name before it.
        gap = r"\s{2,}|\t" if separator == "  " else r"(?<![/\s])\s+(?![\s(\[/])"
        return re.split(gap, line.strip('"').strip()), 1
    if '"' in line:
        rest = (text + "\n" for text in chain([line], following))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells = next(reader)
        except csv.Error:
            return [cell.strip().strip('"') for cell in line.split(separator)], 1
        # Spreadsheets quote a whole row that they took for one cell.
        return (cells[0].split(separator) if len(cells) == 1 else cells), reader.line_num
    return line.split(separator), 1


def trimmed(cells: list[str]) -> list[str]:
    """The cells without their padding, and without the empty ones at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def count_numbers(cells: Sequence[str]) -> int:
    """How many of the cells start as numbers do."""
    return sum(bool(STARTS_AS_NUMBER.match(cell)) for cell in cells)


def is_summary_row(cells: Sequence[str], above: Sequence[str]) -> bool:
    """Whether a cell calls this row a total or the like, where the last row of data has no such."""
    return any(
        _SUMMARY.fullmatch(cell) and not _SUMMARY.fullmatch(earlier)
        for cell, earlier in zip_longest(cells, above, fillvalue="")
    )
