"""What Starlette and FastAPI keep on a request and in its ASGI scope."""

from collections.abc import Mapping
from typing import Any

from starlette.requests import Request
from starlette.types import Scope

from fastapi_maniflex._compat.fastapi.dependencies import STACK_KEYS

# Where FastAPI notes which inclusion of a route has matched.
MATCH_KEY = "fastapi"
# What routing adds to a scope.
ROUTING_KEYS = (MATCH_KEY, "route", "endpoint", "path_params", *STACK_KEYS)

# An app's handlers run inside the route. Only by hiding them can a route answer in its own error format,
# and still let dependencies with yield see the exception first.
_HANDLERS_KEY = "starlette.exception_handlers"
_NO_HANDLERS: tuple[dict[Any, Any], dict[Any, Any]] = ({}, {})


def take_exception_handlers(scope: Scope) -> tuple[Mapping[Any, Any], Mapping[int, Any]]:
    """Remove the app's exception handlers from an ASGI scope, and return them by class and by status.

    Until they are restored, exceptions propagate to the generated route. A router that is served without an
    app has none.
    """
    handlers: tuple[Mapping[Any, Any], Mapping[int, Any]] = scope.get(_HANDLERS_KEY, _NO_HANDLERS)
    scope[_HANDLERS_KEY] = _NO_HANDLERS
    return handlers


def restore_exception_handlers(scope: Scope, handlers: object) -> None:
    scope[_HANDLERS_KEY] = handlers


def exception_handlers_of(app: Any) -> dict[str, Any]:
    """Return the ASGI scope entry in which Starlette passes an app's exception handlers to a route."""
    by_class = {key: value for key, value in app.exception_handlers.items() if key not in (500, Exception)}
    by_status = {key: by_class.pop(key) for key in list(by_class) if isinstance(key, int)}
    return {_HANDLERS_KEY: (by_class, by_status)}


def keep_body(request: Request, body: bytes) -> None:
    """Make `await request.body()` return these bytes. Starlette keeps only what `body()` itself has read."""
    request._body = body


def route_path(scope: Scope) -> str:
    """Return the request's path without the root path, which it may or may not begin with."""
    path: str = scope["path"]
    root = scope.get("root_path")
    if root and (path == root or path.startswith(root + "/")):
        return path.removeprefix(root)
    return path
