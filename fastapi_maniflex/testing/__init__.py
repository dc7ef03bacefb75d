"""pytest fixtures that give each test an empty database, a started app and a client.

A conftest.py may import `Client` before it names this plugin, so: PYTEST_DONT_REWRITE
"""

from fastapi_maniflex.errors import requires_extra

with requires_extra("testing"):
    import httpx2  # noqa: F401
    import pytest  # noqa: F401

from fastapi_maniflex.testing.client import Client

# pytest looks for a plugin's fixtures among its attributes.
from fastapi_maniflex.testing.fixtures import _mfx_isolation as _mfx_isolation
from fastapi_maniflex.testing.fixtures import mfx_app, mfx_client, mfx_mysql_url, mfx_postgres_url

__all__ = ["Client", "mfx_app", "mfx_client", "mfx_mysql_url", "mfx_postgres_url"]
