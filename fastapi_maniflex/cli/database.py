"""Reads the database that `maniflex serve` or `maniflex reflect` is given."""

import sys
from argparse import ArgumentParser
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import URL
from sqlalchemy.exc import DBAPIError

from fastapi_maniflex.db.connection.engines import (
    create_owned_engine,
    normalize_url,
    sync_engine_of,
    with_default_driver,
)
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.reflection.plan import Plans, plan_tables
from fastapi_maniflex.reflection.tables import read_tables
from fastapi_maniflex.settings import Settings


def add_database_options(parser: ArgumentParser) -> None:
    parser.add_argument("database", metavar="DATABASE_URL", help="a database's URL, or a SQLite file")
    parser.add_argument("--write", action="store_true", help="also serve creates, updates and deletes")


def database_url(text: str) -> URL:
    """Return the URL for an argument, with a driver that is not async. Raise if a SQLite file is missing."""
    url = normalize_url(text if "://" in text else URL.create("sqlite", database=text))
    if url.get_backend_name() != "sqlite":
        return with_default_driver(url)
    path = Path(url.database or "")
    if not path.is_file():
        raise ConfigurationError(f"There is no SQLite file {str(path)!r}. Give its path, or a database's URL")
    return URL.create("sqlite", database=str(path.resolve()))


def read_only(url: URL) -> URL:
    """Return a URL through which a SQLite file cannot be changed. Return any other as it is."""
    if url.get_backend_name() != "sqlite":
        return url
    return url.set(database=f"file:{quote(url.database or '')}", query={"mode": "ro", "uri": "true"})


def read_plans(url: URL) -> Plans:
    """Reflect a database, and print what is hidden or left out."""
    notes: list[str] = []
    engine = sync_engine_of(create_owned_engine(read_only(url), Settings(), pool_size=1))
    try:
        with engine.connect() as connection:
            plans = plan_tables(read_tables(connection, notes))
    except DBAPIError as error:
        raise ConfigurationError(f"The database cannot be read: {str(error.orig).splitlines()[0]}") from None
    finally:
        engine.dispose()
    hidden = sorted(f"{table.name}.{column.name}" for table, plan in plans.items() for column in plan.hidden)
    if hidden:
        notes.append(f"Hidden, because they look like credentials: {', '.join(hidden)}")
    for note in notes:
        print(note, file=sys.stderr)
    if not plans:
        raise ConfigurationError("The database has no table or view in its default schema")
    return plans
