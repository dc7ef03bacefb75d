"""Keeps a slash that a client has escaped as `%2F` inside its path segment. Servers decode the whole path."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

# Stands for an escaped slash while a path is matched. No key can contain it.
SLASH = "\x00"


def has_escaped_slash(scope: Mapping[str, Any]) -> bool:
    raw = scope.get("raw_path") or b""
    return b"%2F" in raw or b"%2f" in raw


def with_slashes_marked(scope: Mapping[str, Any], path: str) -> str:
    """Return a request's path, or the end of it, with `SLASH` for each slash that was escaped."""
    if not has_escaped_slash(scope) or SLASH in path:
        return path
    raw = scope["raw_path"].decode("latin-1").partition("?")[0]
    marked = unquote(raw.replace("%2F", SLASH).replace("%2f", SLASH))
    length = min(len(marked), len(path))
    # Middleware may have changed the path, and a server may leave the root path out of the raw one.
    is_same = length and marked[-length:].replace(SLASH, "/") == path[-length:]
    return path[:-length] + marked[-length:] if is_same else path


def path_scope(marked: str) -> dict[str, Any]:
    """Return the ASGI keys for a path that has `SLASH` for each escaped slash."""
    return {"path": marked.replace(SLASH, "/"), "raw_path": quote(marked).replace("%00", "%2F").encode()}
