"""The sites whose pages may use a front door."""

from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.pipeline.rules import forbidden


def checked_origins(origins: Collection[str]) -> frozenset[str]:
    given = frozenset(each.lower() for each in ([origins] if isinstance(origins, str) else origins))
    for each in given - {"*"}:
        if each != "{}://{}".format(*urlsplit(each)[:2]):
            raise ConfigurationError(f"{each!r} is not an origin. Write one like https://app.example.com")
    return given


def check_origin(
    connection: HTTPConnection, origins: Collection[str], purpose: str, *, trusts_own_host: bool
) -> None:
    """A request that names no origin is not from another site's page."""
    host = connection.headers.get("host", "").lower()
    for origin in map(str.lower, connection.headers.getlist("origin")):
        is_own = trusts_own_host and origin.partition("://")[2] == host
        if not (is_own or "*" in origins or origin in origins):
            raise forbidden(f"this origin may not {purpose}")
