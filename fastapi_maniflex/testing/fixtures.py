"""The plugin's pytest fixtures."""

from collections.abc import Iterator

import pytest
from fastapi import FastAPI

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.testing.client import Client, started
from fastapi_maniflex.testing.isolation import isolated


@pytest.fixture
def mfx_app() -> FastAPI | None:
    """Override it to return your app. Every test that sees the override is isolated."""
    return None


@pytest.fixture
def mfx_postgres_url() -> str | None:
    """Override it with the URL of a PostgreSQL server, to make each test's database there."""
    return None


@pytest.fixture
def mfx_mysql_url() -> str | None:
    """Override it with the URL of a MySQL or MariaDB server, to make each test's database there."""
    return None


@pytest.fixture(autouse=True)
def _mfx_isolation(
    request: pytest.FixtureRequest,
    mfx_app: FastAPI | None,
    mfx_postgres_url: str | None,
    mfx_mysql_url: str | None,
) -> Iterator[None]:
    # Without autouse, a fixture that writes rows and requests no client would write to the real database.
    if mfx_app is None:
        yield
        return
    folders: pytest.TempPathFactory = request.getfixturevalue("tmp_path_factory")
    server = mfx_postgres_url or mfx_mysql_url or None
    with isolated(mfx_app, folders.mktemp("maniflex"), folders.getbasetemp(), server):
        yield


@pytest.fixture
def mfx_client(mfx_app: FastAPI | None, _mfx_isolation: None) -> Iterator[Client]:
    """A client of the started app."""
    if mfx_app is None:
        raise ConfigurationError("mfx_client has no app. Write a fixture named mfx_app that returns yours")
    with started(mfx_app) as client:
        yield client
