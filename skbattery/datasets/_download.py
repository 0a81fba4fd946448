"""Finding, downloading and verifying the original files."""

import hashlib
import http.client
import os
import tempfile
import time
import urllib.error
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from .._stored import Public

_TIMEOUT_SECONDS = 30
_MAX_BYTES = 64 * 2**20
# A server that is busy is asked again after so many seconds, or after those that it asks for.
_BUSY, _PAUSES, _LONGEST_PAUSE = (429, 503), (1, 3, 9), 60


class DatasetUnavailableError(OSError, metaclass=Public):
    """A data set is not on this computer, and was not or could not be downloaded."""


@dataclass(frozen=True)
class RemoteFile:
    """An original file: its path in a data folder, its pinned address and its checksum."""

    path: str
    url: str
    sha256: str
    mirrors: tuple[str, ...] = ()  # Addresses of the same bytes, tried if ``url`` fails.
    any_line_ends: bool = False  # The checksum is of the text with Unix line ends.

    def is_original(self, content: bytes) -> bool:
        content = content.replace(b"\r\n", b"\n") if self.any_line_ends else content
        return hashlib.sha256(content).hexdigest() == self.sha256


def github_file(path: str, repository: str, commit: str, source: str, sha256: str) -> RemoteFile:
    """``source`` is the file's path in the repository."""
    url = f"https://raw.githubusercontent.com/{repository}/{commit}/{quote(source)}"
    return RemoteFile(path, url, sha256)


def pybop_file(path: str, folder: str, sha256: str) -> RemoteFile:
    """A file among the example data of PyBOP, at a commit that only a pull request reaches."""
    commit = "110ad49c7a642d582fec237e73bcfbdae1cee622"
    source = f"examples/data/{folder}/{Path(path).name}"
    return github_file(path, "pybop-team/PyBOP", commit, source, sha256)


def fetch_file(
    remote: RemoteFile, data_home: str | os.PathLike | None, download_if_missing: bool
) -> Path:
    """The path of a verified copy. Downloads go to ``data_home``, or else to the cache."""
    if data_home is not None:
        folders = [Path(data_home)]
    else:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "skbattery"
        shared = os.environ.get("SKBATTERY_DATA")
        folders = [Path(shared), cache] if shared else [cache]
    paths = [folder.expanduser() / remote.path for folder in folders]
    for path in paths:
        if path.is_file():
            if not remote.is_original(path.read_bytes()):
                raise DatasetUnavailableError(
                    f"{path} is not the original: its SHA-256 should be {remote.sha256}. "
                    f"Remove it, and it will be downloaded from {remote.url}."
                )
            return path
    if not download_if_missing:
        raise DatasetUnavailableError(
            f"{remote.path} is not in {' or '.join(map(str, folders))}. Pass "
            "download_if_missing=True, or set SKBATTERY_DATA to a folder that has it."
        )
    if os.environ.get("SKBATTERY_OFFLINE", "0") not in ("", "0"):
        raise DatasetUnavailableError(
            f"{remote.path} is not in {' or '.join(map(str, folders))}, and SKBATTERY_OFFLINE "
            "forbids downloading it."
        )
    errors: dict[str, Exception] = {}
    for url in (remote.url, *remote.mirrors):
        try:
            _download(url, remote, paths[-1])
            return paths[-1]
        except (OSError, http.client.HTTPException) as error:
            errors[url] = error
    attempts = " or ".join(f"{url} ({reason})" for url, reason in errors.items())
    raise DatasetUnavailableError(
        f"Could not download {attempts}. Try again, or save that file as {paths[0]} yourself."
    ) from errors[remote.url]


def _download(url: str, remote: RemoteFile, path: Path) -> None:
    content = _content(url)
    if not remote.is_original(content):
        raise OSError(f"the content does not have the SHA-256 {remote.sha256}")
    path.parent.mkdir(parents=True, exist_ok=True)
    # Moved into place whole, so that another process never sees half a file.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        partial = Path(scratch) / path.name
        partial.write_bytes(content)
        partial.replace(path)


def _content(url: str) -> bytes:
    for pause in _PAUSES:
        try:
            return _transfer(url)
        except urllib.error.HTTPError as error:
            if error.code not in _BUSY:
                raise
            asked = error.headers.get("Retry-After", "") if error.headers else ""
            time.sleep(min(int(asked), _LONGEST_PAUSE) if asked.isdecimal() else pause)
    return _transfer(url)


def _transfer(url: str) -> bytes:
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        try:
            content = response.read(_MAX_BYTES)
        except (http.client.IncompleteRead, ConnectionError, TimeoutError) as error:
            raise OSError(f"the transfer was cut off: {error!r}") from error
        # Asked for so many bytes, http.client returns a short body without complaint.
        if len(content) < _MAX_BYTES and (missing := getattr(response, "length", None)):
            raise OSError(
                f"the transfer was cut off after {len(content)} of {len(content) + missing} bytes"
            )
    return content
