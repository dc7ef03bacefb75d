"""The CRUD tests once more, through a real PgBouncer in transaction mode."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from fastapi_maniflex import Settings
from tests.routing.test_crud import *  # noqa: F403
from tests.support.harness import Site
from tests.support.servers import pgbouncer


@pytest.fixture(scope="module")
def pooler_url(postgres_server):
    with pgbouncer(postgres_server.url) as url:
        yield url.set(drivername="postgresql").render_as_string(hide_password=False)


@pytest.fixture
def site(postgres_url, pooler_url):
    with Site(pooler_url, "owned", settings=Settings(pgbouncer=True)) as site:
        yield site


def test_a_statement_can_be_repeated_on_any_server_connection(client):
    """Past its fifth use, psycopg would prepare it on a connection that the pooler then swaps."""
    with ThreadPoolExecutor(8) as threads:
        replies = list(
            threads.map(lambda _: client.post("/posts?include=tags", json={"title": "a"}), range(120))
        )
    assert {reply.status_code for reply in replies} == {201}
