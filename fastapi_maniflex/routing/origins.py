"""The sites whose pages may use a front door."""

from collections.abc import Collection
from urllib.parse import urlsplit

from fastapi_maniflex.errors import ConfigurationError


def checked_origins(origins: Collection[str]) -> frozenset[str]:
    given = frozenset(each.lower() for each in ([origins] if isinstance(origins, str) else origins))
    for each in given - {"*"}:
        if each != "{}://{}".format(*urlsplit(each)[:2]):
            raise ConfigurationError(f"{each!r} is not an origin. Write one like https://app.example.com")
    return given
