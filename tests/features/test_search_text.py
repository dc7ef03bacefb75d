"""Search across accents and scripts, by prefix, on a tsvector, and on an index of format 1."""

import json
import uuid
from pathlib import Path
from typing import Annotated

import pytest
from sqlalchemy import Column, Computed, event
from sqlalchemy.dialects.postgresql import TSVECTOR
from sqlalchemy.engine import Engine
from sqlmodel import Field

from fastapi_maniflex import ConfigurationError, Hidden, Maniflex, Searchable, search_router
from tests.support.harness import Site, column, created, data, error, new_base

Base = new_base()
FORMAT_1 = (Path(__file__).parents[1] / "formats/search-index-1.json").read_text().strip()


class Note(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: Annotated[str, Searchable]


FrenchBase = new_base()


class Recipe(FrenchBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: Annotated[str, Searchable(language="french")]


VectorBase = new_base()


class Film(VectorBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: str
    words: Annotated[str | None, Searchable, Hidden] = Field(
        default=None, sa_column=Column(TSVECTOR, Computed("to_tsvector('english', title)", persisted=True))
    )


def serve(site, *models):
    mfx = site.maniflex(*models)
    app = site.app(mfx)
    app.include_router(search_router(mfx))
    return site.serve(app)


def found(client, text, path="/notes", **parameters):
    return sorted(column(client.get(path, params={"q": text, **parameters}), "id"))


@pytest.mark.not_mysql
def test_accents_and_spaces_are_not_needed(site):
    client = serve(site, Note)
    texts = [
        "García's cafés",
        "Garcia in Łódź, Straße 1",
        "東京の天気は晴れ",
        "気分は天国のiPhone用",
        "ภาษาไทยง่าย",
        "서울에서",
        "foo_bar ΕΛΛΑΔΑ Москва",
    ]
    for text in texts:
        created(client.post("/notes", json={"text": text}))
    cases = {
        "garcia": [1, 2],
        "GARCÍA": [1, 2],
        "Garci\u0301a cafe": [1],
        "lodz strasse": [2],
        "foo москва": [7],
        "天気": [3],
        "天": [3, 4],
        "東京 晴れ": [3],
        "京東": [],
        "iphone": [4],
        "天国のiphone": [4],
        "ไทย": [5],
        "서울": [6],
    }
    assert {text: found(client, text) for text in cases} == cases
    site.sql("UPDATE note SET text = '明日の天気' WHERE id = 1")
    site.sql("DELETE FROM note WHERE id = 3")
    assert (found(client, "天気"), found(client, "gar", q_mode="prefix")) == ([1], [2])


def test_a_prefix_finds_words_as_they_are_typed(site):
    client = serve(site, Note)
    site.add(Note(text="The running shoes"), Note(text="Éclairs run"), Note(text="東京タワー"))
    for length in range(1, 8):
        assert found(client, "running"[:length], q_mode="prefix") == ([1, 2] if length < 4 else [1])
    cases = {
        "sho run": [1],
        "th": [1],
        "ecl": [2],
        "unning": [],
        "東京タ": [3],
        "' \\ :* &": [],
        "\u2019\uff07run": [1, 2],
    }
    assert {text: found(client, text, q_mode="prefix") for text in cases} == cases
    assert found(client, "runn") == []
    assert column(client.get("/search?q=sho&q_mode=prefix"), "id") == [1]
    error(client.get("/notes?q=a&q_mode=start"), 400)


def test_a_snippet_is_cut_around_a_match_without_accents_or_spaces(one_site):
    client = serve(one_site, Note)
    one_site.add(Note(text="word " * 100 + "García"), Note(text="あ" * 500 + "天気" + "い" * 500))
    assert "García" in data(client.get("/search?q=garcia"))[0]["snippet"]
    assert "天気" in data(client.get("/search?q=天気"))[0]["snippet"]


def test_a_language_keeps_its_stems_with_and_without_accents(postgres_url):
    with Site(postgres_url, "owned") as site:
        client = serve(site, Recipe)
        site.add(Recipe(text="Une pomme mangée"), Recipe(text="Les crèmes brûlées"))
        assert [found(client, text, "/recipes") for text in ("manger", "creme", "brûler")] == [[1], [2], [2]]


def test_the_apps_own_tsvector_is_searched(postgres_url, one_site):
    with Site(postgres_url, "async") as site:
        client = serve(site, Film)
        for title in "Running with bob@example.com", "A long walk":
            assert "words" not in created(client.post("/films", json={"title": title}))
        assert found(client, "runs", "/films") == found(client, "bob@example.com", "/films") == [1]
        assert found(client, "wal", "/films", q_mode="prefix") == [2]
        assert column(client.get("/search?q=walking"), "snippet") == ["A long walk"]
        assert site.sql("SELECT indexname FROM pg_indexes WHERE tablename = 'film'") == [("film_pkey",)]
    with pytest.raises(ConfigurationError, match="needs PostgreSQL"):
        serve(one_site, Film)


def uses_an_index(site, client, **parameters):
    """Return whether PostgreSQL can answer a search from one of the library's indexes."""
    sent = []

    def record(connection, cursor, statement, values, *_):
        sent.append((statement, values))

    event.listen(Engine, "before_cursor_execute", record)
    try:
        data(client.get("/notes", params=parameters))
    finally:
        event.remove(Engine, "before_cursor_execute", record)
    statement, values = sent[-1]
    with site.engine.begin() as connection:
        connection.exec_driver_sql("SET LOCAL enable_seqscan = off")
        return "maniflex_search_note" in str(connection.exec_driver_sql(f"EXPLAIN {statement}", values).all())


@pytest.mark.not_mysql
def test_an_index_of_format_1_works_until_a_migration_upgrades_it(owned_site):
    site = owned_site
    Base.metadata.create_all(site.engine)
    with site.engine.begin() as connection:
        for statement in json.loads(FORMAT_1)["create"][site.engine.dialect.name]:
            connection.exec_driver_sql(statement)
    site.sql(
        "CREATE TABLE maniflex_schema (name VARCHAR(200) NOT NULL PRIMARY KEY, definition TEXT NOT NULL)"
    )
    site.sql("INSERT INTO maniflex_schema VALUES ('maniflex_search_note', :definition)", definition=FORMAT_1)
    unmigrated = Maniflex(site.url)
    unmigrated.register(Note)
    client = site.serve(unmigrated)
    for text in "García runs in Łódź", "東京の天気":
        created(client.post("/notes", json={"text": text}))
    assert [found(client, text) for text in ("garcía running łódź", "東京の天気", "garcia")] == [[1], [2], []]
    assert found(client, "gar", q_mode="prefix") == [1]
    assert site.is_sqlite or uses_an_index(site, client, q="run")

    serve(site, Note)
    # The app that was running all along finds the new index by itself.
    assert [found(client, text) for text in ("garcia running lodz", "天気")] == [[1], [2]]
    for parameters in {"q": "run"}, {"q": "天気"}, {"q": "ru", "q_mode": "prefix"}:
        assert site.is_sqlite or uses_an_index(site, client, **parameters)


def test_a_database_that_is_not_utf8_keeps_format_1(postgres_server):
    name = f"maniflex_test_{uuid.uuid4().hex}"
    with postgres_server.connect() as admin:
        admin.exec_driver_sql(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'")
        try:
            with Site(
                postgres_server.url.set(database=name).render_as_string(hide_password=False), "owned"
            ) as site:
                client = serve(site, Note)
                created(client.post("/notes", json={"text": "García runs"}))
                assert found(client, "García running") == found(client, "ru", q_mode="prefix") == [1]
        finally:
            admin.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
