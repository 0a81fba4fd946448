"""Ivium's data files, whose spectra stand without a header among other blocks of numbers."""

import re

from .text import Lines, text_lines

_BLOCK = re.compile(rb"^primary_data\s+^(\d+)\s+^(\d+)\s*?$", re.MULTILINE)
_METHOD = re.compile(rb"^Method=(.*?)\s*$", re.MULTILINE)
# The settings stand before the first block.
_HEAD_BYTES = 100_000
_HEADER = "Z' [Ohm]\tZ'' [Ohm]\tFrequency [Hz]"


def with_ivium_header(lines: Lines) -> Lines:
    """Only the spectra, with their line numbers kept. Any other file stays as it is."""
    if b"primary_data" not in lines.raw[:_HEAD_BYTES] or not _BLOCK.search(lines.raw):
        return lines
    methods = {one.decode(errors="replace") for one in _METHOD.findall(lines.raw)}
    if methods != {"Impedance"}:
        named = " and ".join(sorted(methods)) or "unknown"
        raise ValueError(
            f"This is an Ivium file of the method {named}, and only those of impedance are read. "
            "Export it from IviumSoft as text."
        )
    table = [""] * len(lines)
    for block in _BLOCK.finditer(lines.raw):
        first, n_rows = lines.raw.count(b"\n", 0, block.end()) + 1, int(block[2])
        table[first - 1] = _HEADER
        for index in range(first, first + n_rows):
            cells = lines[index].split() if index < len(lines) else []
            if len(cells) != 3:
                raise ValueError(
                    f"Row {first} announces {n_rows} rows of three numbers, but row {index + 1} "
                    "is none of them. The file may have been cut off."
                )
            table[index] = "\t".join(cells)
    return text_lines("\n".join(table) + "\n")
