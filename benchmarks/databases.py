"""Makes, fills and removes the databases that are measured."""

import os
import tempfile
import uuid
from contextlib import contextmanager

from sqlalchemy import NullPool, create_engine, make_url

from benchmarks.models import Hero

SERVER = os.environ.get("TEST_POSTGRES_URL", "postgresql://postgres@127.0.0.1:5432/postgres")
TEAMS, AGES = 100, 100


def hero(key):
    """The row that `fill` gives this key."""
    names = {"name": f"Hero {key}", "secret_name": f"Secret {key}"}
    return {"id": key, "org": f"org{key % 2}", **names, "age": key % AGES, "team_id": key // AGES % TEAMS + 1}


def _engine(url):
    url = make_url(url)
    driver = "sqlite" if url.get_backend_name() == "sqlite" else "postgresql+psycopg"
    return create_engine(url.set(drivername=driver), isolation_level="AUTOCOMMIT", poolclass=NullPool)


class Database:
    def __init__(self, url, rows):
        self.url, self.rows, self.engine = url, rows, _engine(url)
        self.is_sqlite = url.startswith("sqlite")
        if self.is_sqlite:
            # The mode stays with the file, so every contender has it.
            self.sql("PRAGMA journal_mode=WAL")
        Hero.metadata.create_all(self.engine)
        self.fill()

    def sql(self, statement):
        with self.engine.connect() as connection:
            result = connection.exec_driver_sql(statement if self.is_sqlite else statement.replace("%", "%%"))
            return result.mappings().all() if result.returns_rows else None

    def fill(self):
        """Start again from the same rows, so that no contender meets another's writes."""
        self.sql("DELETE FROM hero" if self.is_sqlite else "TRUNCATE hero, team RESTART IDENTITY")
        self.sql("DELETE FROM team")
        numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {}) SELECT"
        self.sql(
            f"INSERT INTO team (name, headquarters) {numbers.format(TEAMS)} 'Team ' || i, 'Tower' FROM n"
        )
        self.sql(
            f"INSERT INTO hero (org, name, secret_name, age, team_id) {numbers.format(self.rows)} "
            f"'org' || (i % 2), 'Hero ' || i, 'Secret ' || i, i % {AGES}, i / {AGES} % {TEAMS} + 1 FROM n"
        )
        self.sql("ANALYZE" if self.is_sqlite else "VACUUM ANALYZE hero, team")


@contextmanager
def new_database(kind, rows=10_000):
    if kind == "SQLite":
        with tempfile.TemporaryDirectory() as folder:
            yield Database(f"sqlite:///{folder}/bench.db", rows)
        return
    name = f"maniflex_bench_{uuid.uuid4().hex}"
    with _engine(SERVER).connect() as admin:
        admin.exec_driver_sql(f"CREATE DATABASE {name}")
        try:
            yield Database(make_url(SERVER).set(database=name).render_as_string(hide_password=False), rows)
        finally:
            admin.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
