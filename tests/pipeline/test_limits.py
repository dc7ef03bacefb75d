"""Requests far past each limit, to a real server that has little memory.

It runs on SQLite, or with `TEST_LIMITS_DATABASE=postgres` on PostgreSQL.
"""

import dataclasses
import http.client
import json
import os
import select
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import httpx2
import pytest
from websockets.exceptions import ConnectionClosedError
from websockets.sync.client import connect

from fastapi_maniflex import Limits
from fastapi_maniflex.testing.scratch import scratch_database
from tests.support.harness import Site, data, error
from tests.support.servers import served

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS"),
]

MEMORY_BYTES, CROWD = 512 * 1024 * 1024, 40
# The default of this one would need more open files than a process usually may have.
LIMITS = Limits(realtime_clients=5)
NODES, PAGES = 300_000, 2_000
FORM = "multipart/form-data; boundary=b"
FILE_PART = b'--b\r\nContent-Disposition: form-data; name="file"; filename="big.csv"\r\n\r\n'

CASES = {}


def case(function):
    """It is named after its limit, and given that limit's value."""
    CASES[function.__name__] = function
    return function


@pytest.fixture(scope="module")
def client(request, tmp_path_factory):
    folder, server = tmp_path_factory.mktemp("limits"), None
    if os.environ.get("TEST_LIMITS_DATABASE") == "postgres":
        server = request.getfixturevalue("postgres_server").url.render_as_string(hide_password=False)
    with scratch_database(folder, server) as url:
        environment = {
            "DATABASE_URL": url.render_as_string(hide_password=False),
            "UPLOADS": str(folder / "uploads"),
            "MEMORY_BYTES": str(MEMORY_BYTES),
            "CROWD": str(CROWD),
            "REALTIME_CLIENTS": str(LIMITS.realtime_clients),
            # glibc reserves 64 MB of addresses for each thread's arena, which the cap counts though unused.
            "MALLOC_ARENA_MAX": "1",
        }
        with served("tests.support.apps.limits:app", **environment) as client:
            # On a socket that uvicorn inherits, each later reply would wait 40 ms for an acknowledgement.
            client.headers["Connection"] = "close"
            data(client.get("/nodes"))
            fill(environment["DATABASE_URL"])
            yield client


def fill(url):
    """Node 1 has a third of the nodes as children. The first 200 of those share the rest."""
    numbers = "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {})"
    parent = f"CASE WHEN n = 1 THEN NULL WHEN n <= {NODES // 3} THEN 1 ELSE 2 + n % 200 END"
    with Site(url, "owned") as site:
        site.sql(
            f"INSERT INTO node (id, name, parent_id, is_deleted) {numbers.format(NODES)} "
            f"SELECT n, 'node ' || n, {parent}, FALSE FROM numbers"
        )
        site.sql(f"INSERT INTO page (text) {numbers.format(PAGES)} SELECT 'word' FROM numbers")
        site.sql("ANALYZE")
        if not site.is_sqlite:
            site.sql(f"SELECT setval('node_id_seq', {NODES})")


def refused(reply, status, most):
    """Its message must name the limit, or something else may have refused it."""
    said = json.dumps(error(reply, status))
    assert str(most) in said or f"{most:,}" in said, said[:500]


def endless(client, path, content_type, start, piece):
    """Sends a body with no length until the server answers, which must be before it could have kept it."""
    with closing(http.client.HTTPConnection(client.base_url.host, client.base_url.port, 60)) as connection:

        def pieces():
            yield start
            for _ in range(MEMORY_BYTES // len(piece)):
                if select.select([connection.sock], [], [], 0)[0]:
                    return
                yield piece
            pytest.fail("the server is still reading")

        connection.request("POST", path, pieces(), {"Content-Type": content_type})
        reply = connection.getresponse()
        return httpx2.Response(reply.status, content=reply.read())


def socket_of(client):
    return connect(f"ws://{client.base_url.netloc.decode()}/ws", proxy=None, compression=None)


def read_with(client, **options):
    return client.post("/rs/nodes", json={"operation": "read", "options": options})


def aggregate(client, **spec):
    return client.request("GET", "/nodes/aggregate", json={"select": [{"op": "count"}]} | spec)


@case
def body_bytes(client, most):
    refused(endless(client, "/pages", "application/json", b'{"text": "', b"x" * 65_536), 413, most)


@case
def body_depth(client, most):
    body = '{"details": {"a": ' + "[" * 1_000_000 + "]" * 1_000_000 + "}}"
    refused(client.post("/pages", content=body, headers={"Content-Type": "application/json"}), 400, most)


@case
def default_page_size(client, most):
    assert len(data(client.get("/nodes"))) == most


@case
def page_size(client, most):
    assert len(data(client.get("/nodes?limit=1000000"))) == most


@case
def filters(client, most):
    refused(client.get("/nodes", params=[("filter", f"id:ne:{n}") for n in range(2_000)]), 400, most)


@case
def where_depth(client, most):
    refused(client.get("/nodes", params={"where": '{"not":' * 50 + "{}" + "}" * 50}), 400, most)


@case
def exact_count(client, most):
    assert (
        client.get(f"/nodes?count=estimated&filter=id:lte:{most // 2}").json()["meta"]["total"] == most // 2
    )


@case
def list_values(client, most):
    refused(client.get("/nodes?filter=id:in:" + ",".join(map(str, range(10_000)))), 400, most)


@case
def query_values(client, most):
    each = "filter=id:in:" + ",".join("1" * LIMITS.list_values)
    refused(client.get("/nodes?" + "&".join([each] * 30)), 400, most)


@case
def pattern_length(client, most):
    refused(client.get("/nodes?filter=name:like:" + "a_" * 30_000), 400, most)


@case
def sort_terms(client, most):
    # A term that is repeated counts once.
    terms = ["parent." * depth + name for depth in range(4) for name in ("name", "rank", "id")]
    refused(client.get("/nodes?sort=" + ",".join(terms * 300)), 400, most)


@case
def relation_depth(client, most):
    refused(client.get("/nodes?include=" + ".".join(["parent"] * 5_000)), 400, most)
    body = {}
    for _ in range(30):
        body = {"children": [body]}
    refused(client.post("/nodes", json=body), 422, most)


@case
def includes(client, most):
    steps = ["parent", "children"]
    paths = [f"{a}.{b}.{c}" for a in steps for b in steps for c in [*steps, "pages"]]
    paths += [f"{a}.pages.node" for a in steps] + [f"pages.node.{a}" for a in steps]
    refused(client.get("/nodes?include=" + ",".join(paths * 100)), 400, most)


@case
def included_per_parent(client, most):
    reply = client.get("/nodes/1?include=children")
    assert (len(data(reply)["children"]), reply.json()["meta"]["truncated"]) == (most, ["children"])


@case
def included_rows(client, most):
    refused(client.get("/nodes?limit=200&sort=id&include=children"), 400, most)


@case
def response_bytes(client, most):
    # Node 2 has 1,000 children in a response, and each of them includes it again.
    data(client.patch("/nodes/2?select=id", json={"name": "x" * 2_000_000}))
    refused(client.get("/nodes/2?include=children.parent"), 400, most)
    data(client.patch("/nodes/2", json={"name": "node 2"}))


@case
def json_depth(client, most):
    refused(client.get("/pages?filter=details" + ".a" * 20_000 + ":eq:1"), 400, most)


@case
def cursor_length(client, most):
    assert "cursor" in error(client.get("/nodes?cursor=" + "A" * 60_000), 400)["message"]


@case
def search_length(client, most):
    for path in "/pages", "/search":
        refused(client.get(f"{path}?q=" + "word+" * 10_000), 400, most)


@case
def search_hits(client, most):
    assert len(data(client.get("/search?q=word&limit=1000000"))) == most


@case
def aggregate_terms(client, most):
    refused(aggregate(client, select=[{"op": "count", "as": f"c{n}"} for n in range(100_000)]), 400, most)
    refused(aggregate(client, group_by=["name"] * 100_000), 400, most)
    refused(aggregate(client, order_by=[{"field": "count"}] * 100_000), 400, most)


@case
def aggregate_groups(client, most):
    reply = aggregate(client, group_by=["name"], limit=1_000_000)
    assert (len(data(reply)), reply.json()["meta"]["has_more"]) == (most, True)


@case
def computed_columns(client, most):
    columns = [{"name": f"c{n}", "expression": "id + 1"} for n in range(50_000)]
    refused(read_with(client, computedColumns=columns), 400, most)


@case
def sql_length(client, most):
    refused(read_with(client, customOperators=[{"condition": "id" + " + 1" * 500_000 + " > 0"}]), 400, most)


@case
def tree_rows(client, most):
    refused(client.get("/tree"), 400, most)


@case
def batch_rows(client, most):
    refused(client.post("/nodes/_batch", json={"items": [{}] * 1_000_000}), 422, most)


@case
def nested_rows(client, most):
    refused(client.post("/nodes", json={"pages": [{}] * 1_000_000}), 422, most)


@case
def cascade_rows(client, most):
    assert "too many rows" in error(client.delete("/nodes/1"), 409)["message"]


@case
def upload_bytes(client, most):
    refused(endless(client, "/pages", FORM, FILE_PART, b"x" * 65_536), 413, most)


@case
def form_parts(client, most):
    part = b'--b\r\nContent-Disposition: form-data; name="text"\r\n\r\nx\r\n'
    refused(endless(client, "/pages", FORM, part, part * 1_000), 400, most)


@case
def export_rows(client, most):
    refused(client.get("/nodes/export"), 413, most)


@case
def exports(client, most):
    def export(_):
        return client.get("/nodes/export?filter=id:lt:1000", headers={"X-Together": "1"})

    with ThreadPoolExecutor(CROWD) as threads:
        replies = sorted(threads.map(export, range(CROWD)), key=lambda reply: reply.status_code)
    assert [reply.status_code for reply in replies] == [200] * most + [429] * (CROWD - most)


@case
def import_bytes(client, most):
    refused(endless(client, "/nodes/import", FORM, FILE_PART + b"name\n", b"node\n" * 13_000), 413, most)


@case
def import_rows(client, most):
    refused(
        client.post("/nodes/import", files={"file": ("big.csv", b"name\n" + b"n\n" * 5_000_000)}), 413, most
    )


@case
def job_bytes(client, most):
    refused(client.post("/index?size=5000000"), 413, most)


@case
def realtime_clients(client, most):
    with ExitStack() as stack:
        for _ in range(most):
            socket = stack.enter_context(socket_of(client))
            socket.send('{"op": "ping"}')
            assert json.loads(socket.recv(60)) == {"op": "pong"}
        for _ in range(10 * most):
            error(client.get("/sse"), 503)


@case
def realtime_subscriptions(client, most):
    refused(client.get("/sse", params=[("subscribe", f"page.{n}") for n in range(2_000)]), 400, most)
    with socket_of(client) as socket:
        answers = []
        for _ in range(10 * most):
            socket.send('{"op": "subscribe", "patterns": ["page.*"]}')
            answers.append(json.loads(socket.recv(60)).get("code"))
    assert answers == [None] * most + ["TOO_MANY_SUBSCRIPTIONS"] * 9 * most


@case
def realtime_message_bytes(client, most):
    # Below uvicorn's own limit of 16 MB, which closes with the same code.
    with socket_of(client) as socket, pytest.raises(ConnectionClosedError) as closed:
        socket.send("x" * 100 * most)
        socket.recv(60)
    assert closed.value.rcvd.code == 1009


def test_every_limit_has_a_case():
    assert set(CASES) == {limit.name for limit in dataclasses.fields(Limits)}


@pytest.mark.parametrize("name", CASES)
def test_far_past_a_limit_is_refused_and_the_server_goes_on(client, name):
    CASES[name](client, getattr(LIMITS, name))
    totals = [client.get(path).json()["meta"]["total"] for path in ("/nodes", "/pages")]
    assert totals == [NODES, PAGES]


def test_far_past_the_last_page_is_refused(client):
    refused(client.get("/nodes?page=" + "9" * 50_000), 400, 1_000_000_000)
