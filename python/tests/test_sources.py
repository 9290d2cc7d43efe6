"""Volumes from bytes, file objects and a web server."""

import gzip
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import numpy as np
import pytest
import wavepackets as wp
from data import events, noise, write_segy

SHAPE = (64, 64, 128)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    write_segy(folder / "a.sgy", events(SHAPE) + 0.1 * noise(SHAPE))
    wp.compress(folder / "a.sgy", folder / "a.wpk", snr=30, segment=(8, 16, 64))
    wp.convert(folder / "a.sgy", folder / "a.npy")
    return folder


@pytest.fixture
def server(files):
    """Serves `files` on this machine alone, and keeps the length of each answer in `sent`."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = (files / self.path[1:].partition("?")[0]).read_bytes()
            size = len(body)
            is_part = "Range" in self.headers and self.server.has_ranges
            self.send_response(206 if is_part else 200)
            if is_part:
                first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
                body = body[first : last + 1]
                self.send_header("Content-Range", f"bytes {first}-{last}/{size}")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_HEAD(self):
            self.answer()

        def do_GET(self):
            body = self.answer()
            self.server.sent.append(len(body))
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.sent = []
        server.has_ranges = True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("name", ["a.sgy", "a.wpk", "a.npy"])
def test_bytes_and_file_objects_read_as_the_file_does(files, name):
    expected = wp.open(files / name)
    data = (files / name).read_bytes()
    Path(name + ".gz").write_bytes(gzip.compress(data, 1))
    with open(files / name, "rb") as plain, gzip.open(name + ".gz") as packed:
        for source in (data, bytearray(data), io.BytesIO(data), plain, packed):
            volume = wp.open(source)
            assert volume.info == expected.info
            np.testing.assert_array_equal(volume[...], expected[...])
    volume = pickle.loads(pickle.dumps(wp.open(io.BytesIO(data))))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(volume.read, range(SHAPE[0]))), expected[...])


def test_jobs_take_file_objects_and_never_overwrite_them(files):
    wp.fk(files / "a.sgy", "a.sgy", max_dip=1)
    wp.fk(io.BytesIO((files / "a.sgy").read_bytes()), "b.sgy", max_dip=1)
    assert Path("a.sgy").read_bytes() == Path("b.sgy").read_bytes()
    with open("a.sgy", "rb") as file, pytest.raises(ValueError, match="is an input"):
        wp.convert(file, "a.sgy", overwrite=True)


def test_one_inline_costs_a_small_part_of_a_file_on_a_server(files, server):
    with fsspec.open(server.url + "/a.wpk?key=1") as file:
        volume = wp.open(file)
        assert np.prod([len(lengths) for lengths in volume.chunks]) == 64
        np.testing.assert_array_equal(volume[20], wp.open(files / "a.wpk")[20])
    assert sum(server.sent) <= (files / "a.wpk").stat().st_size / 4 and len(server.sent) < 8


def test_segy_on_a_server_takes_few_requests(files, server):
    with fsspec.open(server.url + "/a.sgy") as file:
        np.testing.assert_array_equal(wp.open(file)[...], wp.open(files / "a.sgy")[...])
    assert len(server.sent) < 20


def test_a_source_that_fails_says_so(files, server):
    data = (files / "a.wpk").read_bytes()
    file = io.BytesIO(data)
    volume = wp.open(file)
    file.truncate(len(data) // 2)
    with pytest.raises(OSError, match="came up short"):
        volume[-1]
    file.close()
    with pytest.raises(OSError, match="closed file"):
        volume[-1]
    with pytest.raises(TypeError, match="binary mode"):
        wp.open(io.StringIO("text"))
    server.has_ranges = False
    with fsspec.open(server.url + "/a.wpk") as file, pytest.raises(OSError, match="range requests"):
        wp.open(file)


def test_a_pickled_volume_reads_no_headers_again_unless_its_file_has_changed(files):
    Path("a.sgy").write_bytes((files / "a.sgy").read_bytes())
    volume = wp.open("a.sgy")
    sent = pickle.dumps(volume)
    copy = pickle.loads(sent)
    assert copy.bytes_read < volume.bytes_read / 10
    np.testing.assert_array_equal(copy[3], volume[3])
    write_segy("a.sgy", events((5, 6, 20)))
    assert pickle.loads(sent).shape == (5, 6, 20)
