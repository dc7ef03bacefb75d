"""What large files cost in memory and time."""

import hashlib
import json
import os
import tempfile
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection

from benchmarks.databases import hero, new_database
from benchmarks.load import serving

MEGABYTE = 1024 * 1024


@contextmanager
def _serving(kind, rows=10_000):
    with (
        new_database(kind, rows) as database,
        tempfile.TemporaryDirectory() as folder,
        serving("files", database.url, FOLDER=folder) as server,
    ):
        yield server, database


def _exchange(server, method, path, pieces=None):
    """The reply in pieces. `pieces` are sent as the form's `file`."""

    def form():
        yield b'--edge\r\nContent-Disposition: form-data; name="file"; filename="file"\r\n\r\n'
        yield from pieces
        yield b"\r\n--edge--\r\n"

    with closing(HTTPConnection(server.address.removeprefix("http://"))) as connection:
        connection.request(
            method, path, pieces and form(), {"Content-Type": "multipart/form-data; boundary=edge"}
        )
        reply = connection.getresponse()
        assert reply.status < 300, reply.read()
        while piece := reply.read(MEGABYTE):
            yield piece


def _post(server, path, pieces):
    return json.loads(b"".join(_exchange(server, "POST", path, pieces)))["data"]


def _digest(pieces):
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.digest()


def transfers(rounds, seconds):
    gigabyte = [os.urandom(MEGABYTE)] * 1024
    with _serving("PostgreSQL") as (server, _):
        _post(server, "/videos", [b"warm"])
        with server.growth() as upload:
            video = _post(server, "/videos", gigabyte)
        with server.growth() as download:
            assert _digest(_exchange(server, "GET", f"/videos/{video['id']}/file")) == _digest(gigabyte)
    yield "Megabytes that a 1 GB upload adds to the server's memory, at its peak", upload
    yield "The same for its download", download


def exports(rounds, seconds):
    for kind in "PostgreSQL", "SQLite":
        with _serving(kind, 1_000_000) as (server, _):
            _post(server, "/videos", [b"warm"])
            with server.growth() as added:
                lines = sum(piece.count(b"\n") for piece in _exchange(server, "GET", "/heroes/export"))
            assert lines == 1_000_001
        yield f"The same for a CSV export of 1,000,000 rows from {kind}", added


def imports(rounds, seconds):
    def seconds_for(count):
        rows = [hero(key) for key in range(1, count + 1)]
        text = "\n".join(",".join(map(str, cells)) for cells in [rows[0], *map(dict.values, rows)])
        database.fill()
        started = time.perf_counter()
        assert _post(server, "/heroes/import", [text.encode()])["created"] == count
        elapsed = time.perf_counter() - started
        assert database.sql("SELECT count(*) AS n FROM hero")[0]["n"] == database.rows + count
        return elapsed

    for kind in "PostgreSQL", "SQLite":
        with _serving(kind) as (server, database):
            seconds_for(1_000)
            ratios = [seconds_for(100_000) / seconds_for(10_000) for _ in range(min(rounds, 3))]
        yield f"{kind}: time to import 100,000 rows, against 10,000", ratios
