"""A durable, append-only log of the simulations of a fit."""

import contextlib
import dataclasses
import functools
import io
import math
import os
import warnings
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from . import _lock, _records
from ._run import Run

# Outputs with more values than this stay on disk until they are asked for.
_MAX_VALUES_IN_MEMORY = 4096
_ELSEWHERE = "The file was left as it is. Choose another path for this fit"


class Checkpoint:
    """The stored runs of one problem, as a context manager that holds the file's lock.

    The file is a sequence of segments, one for each search.

    Parameters
    ----------
    path : path-like
        The file. It is created if it is missing.
    identity : dict of str to str
        Fingerprints of what makes runs reusable, by name. A file that has another one under any
        of these names is refused.
    seed : int
        The seed of the search. The last segment is continued if it has this one.
    any_seed : bool
        Continue the last segment whatever its seed.

    Attributes
    ----------
    seed : int
        The seed of the current segment.
    current : dict of int to Run
        The runs of the current segment by index, including those appended since opening.
    earlier : list of Run
        The runs of all earlier segments, by segment and then by index.

    Notes
    -----
    Large outputs are read from the file on each access to ``run.output``. A file that holds runs
    is not changed before the first :meth:`append`.
    """

    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, str], seed: int, any_seed: bool
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self.seed = int(seed)
        self.current: dict[int, Run] = {}
        self.earlier: list[Run] = []
        self._identity, self._any_seed = dict(identity), any_seed
        self._file: io.FileIO | None = None
        self._segment = -1
        self._end = 0
        self._segment_record = b""

    def __enter__(self) -> Self:
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"The checkpoint {self.path} is not a file. Give a file's path.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        file = io.FileIO(self.path, "r+", opener=_open_or_create)
        try:
            self._take_lock(file)
        except BaseException:
            file.close()
            raise
        self._file = file
        try:
            with open(file.fileno(), "rb", closefd=False) as reader:
                self._load(reader, os.fstat(file.fileno()).st_size)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        file, self._file = self._file, None
        if file is not None:
            with file, contextlib.suppress(OSError):
                _lock.unlock(file.fileno())

    def append(self, run: Run) -> None:
        """Store a run in the current segment. It is on the disk when this returns."""
        if run.index in self.current:
            raise ValueError(f"Run {run.index} is already stored in this segment.")
        output = run.output
        fields = {
            "type": "run",
            "segment": self._segment,
            "index": int(run.index),
            "n_params": len(run.params),
            "shape": None if output is None else np.shape(output),
            "reason": run.reason,
            "traceback": run.traceback,
            "kind": run.kind,
        }
        parts: list[Any] = [run.params, [] if output is None else np.ravel(output)]
        if run.rows is not None:  # With every run, so that damage costs no other.
            fields["n_rows"], parts = len(run.rows), [*parts, run.rows]
        values = np.concatenate(parts)
        data = _records.encode(fields, values)
        self._write(self._segment_record + data)
        start, self._segment_record = self._end - len(data), b""
        record = _records.read(io.BytesIO(data), 0, len(data))
        assert record is not None
        self.current[int(run.index)] = self._as_run(record, start)

    def new_segment(self, supersedes: bool = False) -> None:
        """Move `current` to the end of `earlier`, and start anew with the same seed.

        If the new segment `supersedes` the others, their runs stay in the file but are not read.
        """
        fields = {"segment": self._segment + 1, "seed": self.seed}
        fields |= {"supersedes": True} if supersedes else {}
        self._segment_record = _records.encode({"type": "segment", **fields})
        self._segment += 1
        self.earlier.extend(self.current[index] for index in sorted(self.current))
        self.current, self.earlier = {}, [] if supersedes else self.earlier

    def _take_lock(self, file: io.FileIO) -> None:
        try:
            free = _lock.try_lock(file.fileno())
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self.path} cannot be locked ({error.strerror}). Make sure that "
                "only one fit uses it at a time.",
                stacklevel=3,
            )
            return
        if not free:
            raise ValueError(
                f"The checkpoint {self.path} is in use by a running fit. Wait for that fit to "
                "end, or give each fit its own path."
            )

    def _load(self, reader: IO[bytes], size: int) -> None:
        self.current, self.earlier, self._segment, self._end = {}, [], -1, 0
        self._segment_record = b""
        identity = _records.encode({"type": "identity", "identity": self._identity})
        opening = _records.FIRST_LINE + identity
        reader.seek(0)
        if size < len(opening) and opening.startswith(reader.read(size)):
            self._write(opening)  # New, or cut off before it held anything.
            _sync_directory(self.path.parent)
            self.new_segment()
            return

        self._end = self._check_opening(reader, size)
        runs: dict[int, dict[int, Run]] = {}
        segments: dict[int, dict[str, Any]] = {}
        damaged_bytes = 0
        for record in _records.scan(reader, self._end, size):
            damaged_bytes += record.start - self._end
            self._end = record.end
            fields = record.fields
            if fields["type"] == "segment":
                segments[fields["segment"]] = fields
            elif fields["type"] == "run":
                run = self._as_run(record, record.start)
                runs.setdefault(fields["segment"], {})[run.index] = run
        if not _records.is_cut_off(reader, self._end, size):
            damaged_bytes += size - self._end
            self._end = size
        if damaged_bytes:
            warnings.warn(
                f"The checkpoint {self.path} is damaged: {damaged_bytes} bytes cannot be read. "
                f"Its {sum(map(len, runs.values()))} intact simulations are used, and missing "
                "ones are run again.",
                stacklevel=3,
            )

        self._segment = max([*segments, *runs], default=-1)
        self.current = dict(sorted(runs.pop(self._segment, {}).items()))
        first = max((s for s, fields in segments.items() if fields.get("supersedes")), default=0)
        self.earlier = [runs[s][i] for s in sorted(runs) if s >= first for i in sorted(runs[s])]
        last = segments.get(self._segment)
        if last is not None and (self._any_seed or last["seed"] == self.seed):
            self.seed = last["seed"]
        else:
            self.new_segment()

    def _check_opening(self, reader: IO[bytes], size: int) -> int:
        """Refuse a file of anything else. Returns where its segments begin."""
        reader.seek(0)
        line = reader.readline(64)
        version = line.removeprefix(_records.SIGNATURE).strip()
        if not line.startswith(_records.SIGNATURE) or not version.isdigit():
            raise ValueError(f"{self.path} is not a skbattery checkpoint. {_ELSEWHERE}.")
        if int(version) > _records.FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {self.path} has format version {int(version)}, and this release "
                f"reads up to {_records.FORMAT_VERSION}. {_ELSEWHERE}, or upgrade skbattery."
            )
        record = _records.read(reader, len(line), size) if line == _records.FIRST_LINE else None
        if record is None or record.fields["type"] != "identity":
            raise ValueError(
                f"The checkpoint {self.path} is damaged at its start, which says what problem "
                f"it belongs to. {_ELSEWHERE}, or restore a copy."
            )
        stored = record.fields["identity"]
        different = [name for name, own in self._identity.items() if stored.get(name, own) != own]
        if different:
            raise ValueError(
                f"The checkpoint {self.path} was made with different {' and '.join(different)}. "
                f"{_ELSEWHERE}, or delete the file to start again."
            )
        return record.end

    def _write(self, data: bytes) -> None:
        if self._file is None:
            raise RuntimeError("Use the checkpoint in a `with` block, which holds its lock.")
        try:
            # Drops the unfinished record that a kill or a full disk may have left.
            if os.fstat(self._file.fileno()).st_size > self._end:
                self._file.truncate(self._end)
            self._file.seek(self._end)
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self.path}: {error.strerror or error}. The "
                "simulations stored so far are safe: make room or move the file, and fit again "
                "to continue",
            ) from error
        self._end += len(data)

    def _as_run(self, record: _records.Record, start: int) -> Run:
        fields = record.fields
        params = record.values[: fields["n_params"]].astype(np.float64)
        rows = record.values[-fields["n_rows"] :].astype(int) if "n_rows" in fields else None
        rest = fields["reason"], fields["traceback"], fields["kind"], rows
        if record.values.size <= _MAX_VALUES_IN_MEMORY:
            return Run(fields["index"], params, _output_of(record), *rest)
        read: Any = functools.partial(_read_output, self.path, start, record.checksum)
        return _RunOnDisk(fields["index"], params, read, *rest)


class _RunOnDisk(Run):
    """A run that is given a function to read its output with."""

    @property
    def output(self) -> np.ndarray | None:
        source = vars(self)["source"]
        return source() if callable(source) else source

    @output.setter
    def output(self, source: Any) -> None:
        vars(self)["source"] = source

    def __reduce__(self) -> tuple:
        return Run, tuple(getattr(self, field.name) for field in dataclasses.fields(Run))


def _output_of(record: _records.Record) -> np.ndarray | None:
    shape, n_params = record.fields["shape"], record.fields["n_params"]
    if shape is None:
        return None
    return record.values[n_params : n_params + math.prod(shape)].astype(np.float64).reshape(shape)


def _read_output(path: Path, start: int, checksum: int) -> np.ndarray | None:
    with path.open("rb") as file:
        record = _records.read(file, start, os.fstat(file.fileno()).st_size)
    if record is None or record.checksum != checksum:
        raise OSError(f"The checkpoint {path} was changed while its simulations were in use.")
    return _output_of(record)


def _open_or_create(path: Any, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o666)


def _sync_directory(directory: Path) -> None:
    """Make a new file's name survive a power cut, where the system allows that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
