import dataclasses
import hashlib
import http.server
import io
import threading
import urllib.error
import urllib.request
from types import SimpleNamespace

import pytest

from skbattery import datasets
from skbattery.datasets import DatasetUnavailableError, _download
from skbattery.datasets._download import RemoteFile, fetch_file

CONTENT = b"measured"
REMOTE = RemoteFile("set/a.bin", "mock://a.bin", hashlib.sha256(CONTENT).hexdigest())
FETCHERS = [getattr(datasets, name) for name in datasets.__all__ if name.startswith("fetch_")]


class Server:
    def __init__(self):
        self.reply, self.requests = CONTENT, []

    def __call__(self, url, timeout):
        self.requests.append(url)
        if isinstance(self.reply, Exception):
            raise self.reply
        return io.BytesIO(self.reply)


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    monkeypatch.delenv("SKBATTERY_DATA", raising=False)
    monkeypatch.delenv("SKBATTERY_OFFLINE")  # The mock below takes every request.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(urllib.request, "urlopen", mock := Server())
    return mock


def test_downloads_once_into_the_cache(server, tmp_path, monkeypatch):
    monkeypatch.setenv("SKBATTERY_DATA", str(tmp_path / "shared"))
    path = fetch_file(REMOTE, None, True)
    assert path == tmp_path / "cache/skbattery/set/a.bin" == fetch_file(REMOTE, None, False)
    assert path.read_bytes() == CONTENT
    assert server.requests == [REMOTE.url]
    assert list(path.parent.iterdir()) == [path]
    assert not (tmp_path / "shared").exists()


def test_shared_folder_is_searched(server, tmp_path, monkeypatch):
    path = fetch_file(REMOTE, tmp_path / "shared", True)
    monkeypatch.setenv("SKBATTERY_DATA", str(tmp_path / "shared"))
    assert fetch_file(REMOTE, None, True) == path
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("reply", "cause"), [(b"measu", "SHA-256"), (urllib.error.URLError("offline"), "offline")]
)
def test_failed_download_leaves_nothing(server, tmp_path, reply, cause):
    server.reply = reply
    with pytest.raises(DatasetUnavailableError, match=cause):
        fetch_file(REMOTE, tmp_path, True)
    assert not list(tmp_path.iterdir())


def test_a_mirror_serves_only_where_the_first_address_fails(server, tmp_path, monkeypatch):
    remote = dataclasses.replace(REMOTE, mirrors=("mock://b.bin",))
    fetch_file(remote, tmp_path / "first", True)
    assert server.requests == [REMOTE.url]
    replies = {REMOTE.url: b"moved", "mock://b.bin": CONTENT}
    monkeypatch.setattr(urllib.request, "urlopen", lambda url, timeout: io.BytesIO(replies[url]))
    assert fetch_file(remote, tmp_path / "second", True).read_bytes() == CONTENT
    replies["mock://b.bin"] = b"gone"
    with pytest.raises(DatasetUnavailableError, match="mock://a.bin .* or mock://b.bin"):
        fetch_file(remote, tmp_path / "third", True)


def test_the_offline_switch_forbids_every_request(server, tmp_path, monkeypatch):
    monkeypatch.setenv("SKBATTERY_OFFLINE", "1")
    with pytest.raises(DatasetUnavailableError, match="SKBATTERY_OFFLINE"):
        fetch_file(REMOTE, tmp_path, True)
    assert not server.requests


def test_a_text_may_come_with_either_line_ends(server, tmp_path):
    text = RemoteFile("a.csv", "mock://a.csv", hashlib.sha256(b"a\nb\n").hexdigest())
    server.reply = b"a\r\nb\r\n"
    with pytest.raises(DatasetUnavailableError, match="SHA-256"):
        fetch_file(text, tmp_path, True)
    text = dataclasses.replace(text, any_line_ends=True)
    assert fetch_file(text, tmp_path, True) == fetch_file(text, tmp_path, False)


def test_altered_copy_is_refused_and_left_alone(tmp_path):
    path = fetch_file(REMOTE, tmp_path, True)
    path.write_bytes(b"edited")
    with pytest.raises(DatasetUnavailableError, match="not the original"):
        fetch_file(REMOTE, tmp_path, True)
    assert path.read_bytes() == b"edited"


@pytest.mark.parametrize("fetch", FETCHERS)
def test_fetchers_stay_offline_on_request(server, fetch):
    with pytest.raises(OSError, match="SKBATTERY_DATA"):
        fetch(download_if_missing=False)
    assert not server.requests


@pytest.mark.parametrize("fetch", FETCHERS)
def test_fetchers_ask_for_a_pinned_commit_and_verify_the_reply(server, fetch):
    with pytest.raises(DatasetUnavailableError, match=r"https://\S+/[0-9a-f]{40}/\S+ .*SHA-256"):
        fetch()
    assert " " not in server.requests[0]


@pytest.fixture
def local_server(monkeypatch):
    """Answers with each of its replies in turn: a status, headers and a body."""
    replies, pauses = [], []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = replies.pop(0)
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    monkeypatch.setattr(
        urllib.request, "urlopen", urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    )
    monkeypatch.setattr(_download, "time", SimpleNamespace(sleep=pauses.append))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield (
            dataclasses.replace(REMOTE, url=f"http://127.0.0.1:{server.server_port}/a"),
            replies,
            pauses,
        )
        server.shutdown()


def test_a_busy_server_is_asked_again(local_server, tmp_path):
    remote, replies, pauses = local_server
    replies += [(429, {"Retry-After": 7}, b""), (503, {}, b""), (200, {}, CONTENT)]
    assert fetch_file(remote, tmp_path, True).read_bytes() == CONTENT and pauses == [7, 3]


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ([(503, {}, b"")] * 4, "503"),
        ([(404, {}, b"")], "404"),
        ([(200, {"Content-Length": 8}, b"meas")], "cut off after 4 of 8 bytes"),
    ],
)
def test_other_faults_of_a_transfer_are_named(answers, cause, local_server, tmp_path):
    remote, replies, _ = local_server
    replies += answers
    with pytest.raises(DatasetUnavailableError, match=cause):
        fetch_file(remote, tmp_path, True)
    assert not replies and not list(tmp_path.iterdir())
