"""The work of a filter through relations grows in step with the rows. It is counted, and not timed."""

from typing import Annotated

import pytest
from sqlalchemy import Engine, event
from sqlmodel import Field, Relationship

from fastapi_maniflex import Filterable
from tests.support.harness import column, new_base

Base = new_base()


class Casting(Base, table=True):
    film_id: int = Field(foreign_key="film.id", primary_key=True)
    actor_id: int = Field(foreign_key="actor.id", primary_key=True, index=True)


class Studio(Base, table=True):
    id: int = Field(primary_key=True)
    films: list["Film"] = Relationship(back_populates="studio")


class Actor(Base, table=True):
    id: Annotated[int, Filterable] = Field(primary_key=True)
    films: list["Film"] = Relationship(link_model=Casting, back_populates="actors")


class Film(Base, table=True):
    id: Annotated[int, Filterable] = Field(primary_key=True)
    title: Annotated[str, Filterable] = ""
    studio_id: int | None = Field(default=None, foreign_key="studio.id", index=True)
    studio: Studio | None = Relationship(back_populates="films")
    actors: list[Actor] = Relationship(link_model=Casting, back_populates="films")
    reviews: list["Review"] = Relationship()


class Review(Base, table=True):
    id: int = Field(primary_key=True)
    text: Annotated[str, Filterable] = ""
    # It has no index.
    film_id: int = Field(foreign_key="film.id")


def add_films(site, first, last):
    numbers = f"WITH RECURSIVE t(n) AS (SELECT {first} UNION ALL SELECT n + 1 FROM t WHERE n < {last})"
    site.sql(f"INSERT INTO film (id, title, studio_id) {numbers} SELECT n, 'film ' || n, n % 2 FROM t")
    site.sql(f"INSERT INTO casting (film_id, actor_id) {numbers} SELECT n, n % 3 FROM t")
    site.sql(f"INSERT INTO review (id, text, film_id) {numbers} SELECT n, 'review ' || n, n FROM t")
    if not site.is_sqlite:
        site.sql("ANALYZE")


def work_of(site, client, path):
    """Return the instructions that SQLite runs for a request, or the rows that PostgreSQL's plan handles."""
    sent = []

    def record(connection, cursor, statement, parameters, *_):
        sent.append((statement, parameters))

    def rows_in(plan):
        rows = plan["Actual Rows"] + plan.get("Rows Removed by Join Filter", 0)
        return max(rows, 1) * plan["Actual Loops"] + sum(map(rows_in, plan.get("Plans", ())))

    event.listen(Engine, "before_cursor_execute", record)
    try:
        assert column(client.get(path), "id") == []
    finally:
        event.remove(Engine, "before_cursor_execute", record)
    statement, parameters = sent[-1]
    with site.engine.connect() as connection:
        if not site.is_sqlite:
            explained = connection.exec_driver_sql(f"EXPLAIN (ANALYZE, FORMAT JSON) {statement}", parameters)
            return rows_in(explained.scalar()[0]["Plan"])
        steps = []
        connection.connection.driver_connection.set_progress_handler(lambda: steps.append(1), 100)
        connection.exec_driver_sql(statement, parameters).all()
        connection.invalidate()
        return len(steps)


@pytest.fixture
def client(owned_site):
    client = owned_site.serve(owned_site.maniflex(Studio, Actor, Film, Review))
    owned_site.add(Studio(id=0), Studio(id=1), *(Actor(id=n) for n in range(3)))
    add_films(owned_site, 1, 100)
    return client


def test_ten_times_the_rows_take_about_ten_times_the_work(owned_site, client):
    paths = ["actors.films.reviews.text", "actors.films.title", "studio.films.title", "reviews.text"]
    paths = [f"/films?filter={path}:eq:none" for path in paths] + [
        "/films?filter=actors.films.actors.id:gt:9"
    ]
    before = [work_of(owned_site, client, path) for path in paths]
    add_films(owned_site, 101, 1_000)
    for path, work in zip(paths, before, strict=True):
        assert work_of(owned_site, client, path) < 20 * max(work, 500), path


def test_each_step_matches_the_right_rows(owned_site, client):
    owned_site.add(Film(id=101))
    for condition, expected in [
        ("actors.films.reviews.text:eq:review 4", range(1, 101, 3)),
        ("studio.films.id:eq:4", range(2, 101, 2)),
        ("studio.films.id:neq:4", range(1, 101)),
        ("reviews.text:eq:review 7", [7]),
    ]:
        assert column(client.get("/films", params={"filter": condition, "limit": 200}), "id") == list(
            expected
        )
