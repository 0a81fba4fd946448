"""Opening a file of any supported kind, within the size limit."""

import datetime
import gzip
import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from .ivium import with_ivium_header
from .text import Lines, decode_lines, text_lines

Source: TypeAlias = str | os.PathLike | IO | pd.DataFrame
#: Lines of text, or a table that has typed columns already.
Content: TypeAlias = Lines | pd.DataFrame

MAX_BYTES = 256 * 2**20

_UNREADABLE = {
    b"BIO-LOGIC MODULAR": "a binary BioLogic file. Export it from EC-Lab as text (.mpt)",
    b"MATLAB": "a MATLAB file. Load it with scipy.io.loadmat and pass a pandas.DataFrame",
    b"\x89HDF": "an HDF5 file. Load it yourself and pass a pandas.DataFrame",
    b"\x00\x01\x00\x00Standard": "an Access database (Arbin .res). Export it as CSV or Excel",
}


def describe(source: Source) -> str:
    """How messages refer to the source."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return "DataFrame" if isinstance(source, pd.DataFrame) else str(getattr(source, "name", "file"))


def load(source: Source, encoding: str | None, sheet: str | int | None) -> dict[str, Content]:
    """The content of each sheet by name. Anything but a workbook has one sheet, named ''."""
    if isinstance(source, pd.DataFrame):
        return {"": source}
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        _check_size(path.stat().st_size)
        if path.suffix.lower() in (".nda", ".ndax"):
            return {"": _read_neware(path)}
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    elif hasattr(source, "read"):
        raw = source.read(MAX_BYTES + 1)
    else:
        raise TypeError(f"Expected a path, an open file or a DataFrame, not {type(source)}.")
    _check_size(len(raw))
    if isinstance(raw, str):
        return {"": with_ivium_header(text_lines(raw))}
    # Content decides, because instruments give text files endings such as ".xls".
    if raw.startswith(b"\x1f\x8b"):
        with _reading("gzip archive"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        _check_size(len(raw))
    if raw.startswith(b"PAR1"):
        return {"": read_parquet(raw)}
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(raw, sheet)
    for signature, explanation in _UNREADABLE.items():
        if raw.startswith(signature):
            raise ValueError(f"This is {explanation}.")
    return {"": with_ivium_header(decode_lines(raw, encoding))}


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"The data exceed the limit of {MAX_BYTES / 2**20:g} MiB (unpacked). Export a part, "
            "or load the file with pandas and pass the DataFrame, which has no limit."
        )


@contextmanager
def _reading(kind: str, extra: str = "tables") -> Iterator[None]:
    """Turn the errors of other libraries into ones that name a remedy."""
    try:
        # What they use of pandas is nothing that the user could change.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            yield
    except ImportError as error:
        raise ImportError(
            f"Reading this {kind} needs another package: pip install 'skbattery[{extra}]'. {error}"
        ) from error
    except (
        ValueError,
        OSError,
        EOFError,
        LookupError,
        SyntaxError,
        NotImplementedError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(
            f"This is not a readable {kind} ({error}). Unpack it if it is an archive, or else "
            "export it again, for example as CSV."
        ) from error


def read_parquet(raw: bytes) -> pd.DataFrame:
    with _reading("Parquet file"):
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    _check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    with _reading("Parquet file"):
        return file.read().to_pandas()


def _read_workbook(raw: bytes, sheet: str | int | None) -> dict[str, Content]:
    if raw.startswith(b"PK"):
        with _reading("workbook"):
            members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        _check_size(sum(member.file_size for member in members))
    with _reading("workbook"):
        book = pd.ExcelFile(io.BytesIO(raw))
    with book:
        names = book.sheet_names
        if sheet is not None:
            if sheet not in names and sheet not in range(len(names)):
                raise ValueError(f"There is no sheet {sheet!r}. The sheets are {names}.")
            names = [sheet if isinstance(sheet, str) else names[sheet]]
        with _reading("workbook"):
            grids = pd.read_excel(book, list(names), header=None, dtype=object, na_filter=False)
    texts = {
        str(name): "\n".join("\t".join(map(_cell_text, row)) for row in grid.to_numpy()) + "\n"
        for name, grid in grids.items()
    }
    if not any(text.strip() for text in texts.values()):
        raise ValueError(f"The sheets {list(texts)} are empty.")
    return {name: text_lines(text) for name, text in texts.items() if text.strip()}


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.17e}"  # exact, and its point cannot be taken for a thousands mark
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return " ".join(str(cell).split())


def _read_neware(path: Path) -> pd.DataFrame:
    with _reading("Neware file", extra="cyclers"):
        import bdf

        # Only batterydf's parser is used. Its conversion to amperes (version 0.1) goes by the
        # size of the values as well as by their label.
        try:
            records = bdf.read(path.resolve(), plugin="neware-nda", normalize=False, validate=False)
        except RuntimeError as error:
            raise ValueError(error) from error
    return records.rename(columns={"Time": "Time (s)", "Voltage": "Voltage (V)", "T1": "T1 (°C)"})
