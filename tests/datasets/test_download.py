"""Downloads, against a server on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pooch
import pytest

from funreg.datasets import files
from funreg.errors import FunregError

CONTENT = b"some curves"


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_response(server.first.pop(0) if server.first else server.status)
            self.end_headers()
            self.wfile.write(server.content)

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.status, server.content = [], 200, CONTENT
    server.first = []  # the statuses of the first answers
    monkeypatch.setattr(files, "_PAUSES", [0.0] * len(files._PAUSES))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(files, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setitem(files._FILES, "toy.rda", ("fda", hashlib.sha256(CONTENT).hexdigest()))
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("FUNREG_DATA", raising=False)
    yield server
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once_and_again_if_damaged(server):
    assert files.fetch("toy.rda").read_bytes() == CONTENT
    files.fetch("toy.rda").write_bytes(b"damaged")
    assert server.requests == [f"/cran/fda/{files._COMMITS['fda']}/data/toy.rda"]
    assert files.fetch("toy.rda").read_bytes() == CONTENT


def test_a_wrong_download_is_not_kept(server, tmp_path):
    server.content = b"something else"
    with pytest.raises(FunregError, match="wrong SHA-256"):
        files.fetch("toy.rda")
    assert not list((tmp_path / "cache").iterdir())


def test_failure_says_which_file_to_put_where(server, tmp_path):
    server.status = 404
    with pytest.raises(FunregError, match=r"Download http://127.*toy.rda and put it in .*cache.*FUNREG_DATA"):
        files.fetch("toy.rda")
    (tmp_path / "cache" / "toy.rda").write_bytes(CONTENT)
    assert files.fetch("toy.rda").read_bytes() == CONTENT


def test_no_connection_is_explained_too(server, tmp_path, monkeypatch):
    server.RequestHandlerClass.do_GET = lambda self: None  # hangs up without an answer
    monkeypatch.setenv("FUNREG_DATA", str(tmp_path / "mine"))
    with pytest.raises(OSError, match=r"ConnectionError.*put it in .*mine"):
        files.fetch("toy.rda")


def test_funreg_data_comes_first_and_is_checked(server, tmp_path, monkeypatch):
    monkeypatch.setenv("FUNREG_DATA", str(tmp_path))
    (tmp_path / "toy.rda").write_bytes(CONTENT)
    assert files.fetch("toy.rda") == tmp_path / "toy.rda"
    (tmp_path / "toy.rda").write_bytes(b"damaged")
    with pytest.raises(FunregError, match="damaged"):
        files.fetch("toy.rda")
    assert not server.requests


def test_a_passing_failure_is_tried_again(server):
    server.first = [503, 429, 500]
    assert files.fetch("toy.rda").read_bytes() == CONTENT
    assert len(server.requests) == 4


@pytest.mark.parametrize(("status", "words", "tries"), [(404, "Not Found", 1), (403, "Forbidden", 1), (502, "Bad", 4)])
def test_the_error_names_the_status(server, status, words, tries):
    server.status = status
    with pytest.raises(FunregError, match=f"HTTP {status} {words}"):
        files.fetch("toy.rda")
    assert len(server.requests) == tries
