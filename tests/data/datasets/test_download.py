import hashlib
import http.server
import socket
import threading

import pytest

import macrosvar as ms
from macrosvar.data import datasets
from macrosvar.data.datasets import download

CONTENT = b"date,x\n2000Q1,1.5\n2000Q2,2.5\n"
SOURCE = download.Source("owner/repo", "abc", "data/a file.csv", hashlib.sha256(CONTENT).hexdigest(), "CC0")


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        mode = self.server.faults.pop() if self.server.faults else self.server.mode
        if mode == "dropped":
            return
        self.send_response({"gone": 404, "busy": 503, "barred": 403}.get(mode, 200))
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        if mode == "stall":
            self.rfile.read(1)  # until the client gives up
            return
        self.wfile.write({"cut": CONTENT[:9], "corrupt": CONTENT[::-1]}.get(mode, CONTENT))

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache, a catalogue of one small data set, and a host that is a closed loopback port."""
    monkeypatch.delenv("MACROSVAR_DATA", raising=False)
    monkeypatch.setenv("MACROSVAR_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "PAUSES", (0, 0))
    entry = datasets._CATALOGUE["transatlantic_monthly"]._replace(files=(SOURCE,), citation="Somebody (2000)")
    monkeypatch.setattr(datasets, "_CATALOGUE", {"small": entry})
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.faults, server.mode = [], [], "whole"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{server.server_port}")
        yield server
        server.shutdown()
        thread.join()


def test_downloaded_once_and_cited(server):
    for _ in range(2):
        small = datasets.load("small")
        assert small.data["x"].tolist() == [1.5, 2.5]
    assert server.requests == ["/owner/repo/abc/data/a%20file.csv"]
    assert "Somebody (2000)" in repr(small) and list(small.sources.values()) == ["CC0"]


@pytest.mark.parametrize(("mode", "message"), [("cut", "cut off"), ("corrupt", "checksum"), ("gone", "404")])
def test_a_bad_download_leaves_nothing_and_can_be_retried(server, cache, mode, message):
    server.mode = mode
    with pytest.raises(ms.DataError, match=message):
        datasets.load("small")
    assert not [path for path in cache.rglob("*") if path.is_file()]
    server.mode = "whole"
    assert len(datasets.load("small").data) == 2


@pytest.mark.parametrize("fault", ["busy", "cut", "stall", "dropped"])
def test_a_passing_fault_is_tried_again(server, monkeypatch, fault):
    monkeypatch.setattr(download, "TIMEOUT", (3, 1))
    server.faults = [fault]
    assert download.fetch(SOURCE).read_bytes() == CONTENT
    assert len(server.requests) == 2


@pytest.mark.parametrize(("mode", "attempts"), [("gone", 1), ("barred", 1), ("busy", 3)])
def test_only_a_404_says_that_the_file_is_gone(server, mode, attempts):
    server.mode = mode
    with pytest.raises(ms.DataError) as caught:
        download.fetch(SOURCE)
    assert ("removed" in str(caught.value)) == (mode == "gone")
    assert len(server.requests) == attempts


def test_a_damaged_cache_is_replaced(server):
    download.fetch(SOURCE).write_bytes(b"damaged")
    assert download.fetch(SOURCE).read_bytes() == CONTENT


def test_no_network():
    with pytest.raises(ms.DataError, match=r"no network.*MACROSVAR_DATA"):
        datasets.load("small")


def test_a_server_that_never_answers(monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT", (1, 0.05))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(ms.DataError, match="does not answer"):
            datasets.load("small")


def test_an_offline_folder_is_checked_and_never_downloads(server, tmp_path, monkeypatch):
    monkeypatch.setenv("MACROSVAR_DATA", str(tmp_path))
    path = tmp_path / "owner__repo" / "a file.csv"
    with pytest.raises(ms.DataError, match=r"a file\.csv cannot be read"):
        datasets.load("small")
    path.parent.mkdir()
    path.write_bytes(CONTENT + b"2000Q3,1\n")
    with pytest.raises(ms.DataError, match="checksum"):
        datasets.load("small")
    path.write_bytes(CONTENT)
    assert len(datasets.load("small").data) == 2
    assert server.requests == []
