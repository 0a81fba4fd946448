"""The bytes of a checkpoint: a first line, then checksummed records of JSON and float64 values."""

import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

FORMAT_VERSION = 1
SIGNATURE = b"skbattery checkpoint "
FIRST_LINE = SIGNATURE + b"%d\n" % FORMAT_VERSION

_MARKER = b"\xa7REC"
# Marker, bytes of JSON, bytes of values, CRC-32 of both; then the CRC-32 of these fields.
_FIELDS = struct.Struct("<4sIQI")
_HEAD_SIZE = _FIELDS.size + 4
_SEARCH_CHUNK = 1 << 20


@dataclass(frozen=True)
class Record:
    start: int
    end: int
    checksum: int
    fields: dict[str, Any]
    values: np.ndarray


def encode(fields: dict[str, Any], values: np.ndarray | None = None) -> bytes:
    text = json.dumps(fields, sort_keys=True, separators=(",", ":")).encode("ascii")
    data = b"" if values is None else values.astype("<f8", copy=False).tobytes()
    head = _FIELDS.pack(_MARKER, len(text), len(data), zlib.crc32(data, zlib.crc32(text)))
    return b"".join([head, zlib.crc32(head).to_bytes(4, "little"), text, data])


def read(file: IO[bytes], start: int, size: int) -> Record | None:
    """The record at `start` in a file of `size` bytes, or None if no intact one is there."""
    head = _read_head(file, start)
    if head is None:
        return None
    text_size, data_size, checksum = head
    end = start + _HEAD_SIZE + text_size + data_size
    if end > size:
        return None
    text, data = file.read(text_size), file.read(data_size)
    if zlib.crc32(data, zlib.crc32(text)) != checksum:
        return None
    return Record(start, end, checksum, json.loads(text), np.frombuffer(data, dtype="<f8"))


def scan(file: IO[bytes], start: int, size: int) -> Iterator[Record]:
    """All intact records from `start` on, one at a time, also those behind damage."""
    while start < size:
        record = read(file, start, size)
        if record is None:
            start = _next_marker(file, start + 1, size)
        else:
            yield record
            start = record.end


def is_cut_off(file: IO[bytes], start: int, size: int) -> bool:
    """Whether the file ends inside a record that begins at `start`, as after a killed write."""
    if size - start < _HEAD_SIZE:
        return True
    head = _read_head(file, start)
    return head is not None and start + _HEAD_SIZE + head[0] + head[1] > size


def _read_head(file: IO[bytes], start: int) -> tuple[int, int, int] | None:
    file.seek(start)
    head = file.read(_HEAD_SIZE)
    fields, checksum = head[: _FIELDS.size], int.from_bytes(head[_FIELDS.size :], "little")
    if len(head) < _HEAD_SIZE or not head.startswith(_MARKER) or zlib.crc32(fields) != checksum:
        return None
    return _FIELDS.unpack(fields)[1:]


def _next_marker(file: IO[bytes], start: int, size: int) -> int:
    for offset in range(start, size, _SEARCH_CHUNK):
        file.seek(offset)
        found = file.read(_SEARCH_CHUNK + len(_MARKER) - 1).find(_MARKER)
        if found >= 0:
            return offset + found
    return size
