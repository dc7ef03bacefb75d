"""Run one file at a time, as in `pytest examples/tests/test_bookstore.py`: the examples share table names."""

import os

import pytest

pytest_plugins = ["fastapi_maniflex.testing"]


@pytest.fixture
def mfx_app(request):
    return request.module.app


@pytest.fixture
def mfx_postgres_url():
    return os.environ.get("TEST_POSTGRES_URL")
