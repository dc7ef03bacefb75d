"""What is particular to MySQL and MariaDB: collations, isolation, search, and DDL that commits by itself."""

from typing import Annotated

import pytest
import sqlalchemy as sa
from sqlmodel import Field

from fastapi_maniflex import ConfigurationError, Encrypted, History, Maniflex, Searchable
from fastapi_maniflex.encryption import EnvKeyProvider
from tests.support.harness import Site, by_headers, column, created, data, error, new_base
from tests.support.projects import Project

Base = new_base()


class Memo(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str
    text: Annotated[str, Searchable] = ""


@pytest.fixture(params=["owned", "async"])
def usual_site(request, mysql_url):
    """A database whose collation ignores case, accents and trailing spaces, as most do."""
    with Site(mysql_url, request.param) as site:
        site.sql("ALTER DATABASE COLLATE utf8mb4_general_ci")
        yield site


def serve(site):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Memo, tenant_field="org").use(History())
    return site.serve(mfx)


def test_tenants_that_the_collation_takes_for_the_same_are_kept_apart(usual_site):
    client = serve(usual_site)
    created(client.post("/memos", json={}, headers={"X-Org": "acme"}))
    usual_site.add(Memo(org="acme "), Memo(org="acmé"))
    assert usual_site.sql("SELECT count(*) FROM memo WHERE org = 'ACME'") == [(3,)]
    assert column(client.get("/memos", headers={"X-Org": "acme"}), "id") == [1]
    other = {"X-Org": "ACME"}
    assert data(client.get("/memos", headers=other)) == []
    for method in ("GET", "PATCH", "DELETE"):
        assert error(client.request(method, "/memos/1", json={}, headers=other), 404)
    assert client.delete("/memos/1", headers={"X-Org": "acme"}).status_code == 204
    assert error(client.get("/memos/1/history", headers=other), 404)


def test_search_finds_whole_words_of_any_length(usual_site):
    client = serve(usual_site)
    for text in (
        "The Who at García's",
        "INV-2024-001 foo_bar, tea tea",
        "東京の天気 Łódź teapot",
        "tea and more words",
    ):
        created(client.post("/memos", json={"text": text}))
    cases = {
        "the who": [1],
        "GARCIA at": [1],
        "inv-2024 bar": [2],
        "tea": [2, 4],
        "天気 lodz": [3],
        "気天": [],
        "-*%25": [],
        "te&q_mode=prefix&sort=id": [2, 3, 4],
        "teap&q_mode=prefix": [3],
    }
    assert {text: column(client.get(f"/memos?q={text}"), "id") for text in cases} == cases


def test_an_engine_at_the_default_isolation_level_stops_start_up(mysql_url):
    with Site(mysql_url, "owned") as site:
        mfx = Maniflex(sa.create_engine(site.engine.url, poolclass=sa.NullPool))
        mfx.register(Memo)
        with pytest.raises(ConfigurationError, match='isolation_level="READ COMMITTED"'):
            site.serve(mfx)


def test_what_mysql_cannot_do_stops_start_up(mysql_url):
    class Odd(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        tags: list[str] = Field(sa_type=sa.ARRAY(sa.Text))
        code: Annotated[str, Encrypted] = Field(unique=True)

    with Site(mysql_url, "owned") as site, pytest.raises(ConfigurationError) as raised:
        site.serve(site.maniflex(Odd, key_provider=EnvKeyProvider()))
    assert "no array columns" in str(raised.value)
    assert "cannot be unique" in str(raised.value)


MODELS = """
import enum, uuid
import sqlalchemy as sa
from decimal import Decimal
from fastapi_maniflex.events import *
from fastapi_maniflex.jobs import *

class Mood(enum.Enum):
    {labels}

class Author(Model, SoftDelete, table=True):
    __table_args__ = (live_unique("code"), sa.CheckConstraint("rating > 0"))
    code: str
    rating: float = Field(default=1, sa_column_kwargs={{"server_default": "1"}})
    fee: Decimal = 0
    mood: Mood = Mood.OK
    extra: dict = Field(default_factory=dict, sa_type=sa.JSON)
    {more}

class Book(Model, table=True):
    title: Annotated[str, Searchable]
    author_id: uuid.UUID = Field(foreign_key="authors.id", index=True)

mfx.register(Author).use(History())
mfx.register(Book)
mfx.use(Jobs())
"""
REQUESTS = """
import main
from fastapi.testclient import TestClient
with TestClient(main.app) as client:
    {}
"""


@pytest.mark.slow
def test_revisions_create_change_and_remove_tables(mysql_url, tmp_path):
    project = Project(tmp_path, mysql_url)
    project.migrate(MODELS.format(labels="OK = 1", more="nick: str"))
    body = {"code": "a", "nick": "Al", "rating": 0.123456789, "fee": "0.125"}
    steps = [
        f"post = lambda: client.post('/api/authors', json={body})",
        "first = post().json()['data']",
        "assert post().json()['error']['details'][0]['field'] == 'code'",
        "client.delete('/api/authors/' + first['id'])",
        "assert (post().json()['data']['rating'], first['fee']) == (0.123456789, '0.125')",
    ]
    project.run("python", REQUESTS.format("; ".join(steps)))
    more = "alias: Annotated[str, RenamedFrom('nick')]; "
    more += "serial: uuid.UUID = Field(default_factory=uuid.uuid4, unique=True)"
    project.migrate(MODELS.format(labels="OK = 1; SAD = 2", more=more))
    steps = [
        "(row,) = client.get('/api/authors').json()['data']",
        "assert row['alias'] == 'Al' and row['serial']",
        "assert client.patch('/api/authors/' + row['id'], json={'mood': 2}).json()['data']['mood'] == 2",
        "client.patch('/api/authors/' + row['id'], json={'mood': 1})",
    ]
    project.run("python", REQUESTS.format("; ".join(steps)))
    project.run("alembic", "downgrade", "base")
    with Site(mysql_url, "owned") as site:
        assert site.sql("SHOW TABLES") == [("alembic_version",)]


PLUGIN_TESTS = """
import pytest
from main import app

pytest_plugins = ["fastapi_maniflex.testing"]

@pytest.fixture
def mfx_app():
    return app

@pytest.fixture
def mfx_mysql_url():
    return {url!r}

@pytest.mark.parametrize("attempt", [1, 2])
def test_each_test_has_an_empty_database(mfx_client, attempt):
    assert mfx_client.post("/api/authors", json={{"code": "a"}}).status_code == 201
"""


@pytest.mark.slow
def test_the_testing_plugin_gives_each_test_a_database(mysql_url, tmp_path):
    project = Project(tmp_path, mysql_url)
    project.write(MODELS.format(labels="OK = 1", more=""))
    (tmp_path / "test_app.py").write_text(PLUGIN_TESTS.format(url=mysql_url))
    assert "2 passed" in project.run("pytest", "-p", "no:cacheprovider", "test_app.py")
    with Site(mysql_url, "owned") as site:
        assert site.sql("SHOW TABLES") == []
