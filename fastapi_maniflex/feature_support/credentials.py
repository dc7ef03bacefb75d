"""Finds the credentials that a model's routes read, to decide whether proxies may cache a response."""

from typing import Any, NamedTuple

from fastapi import Depends

from fastapi_maniflex._compat.fastapi.routers import included_routers
from fastapi_maniflex.operations import READING
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import RouteKey
from fastapi_maniflex.routing.solving import headers_read, reads_credentials


class Credentials(NamedTuple):
    """What a model's authentication and guards read from a request."""

    # The names of the headers that are read, in lower case.
    headers: frozenset[str]
    # Whether a guard or an Auth hook may reject callers, and so may recognize one that has no principal.
    is_guarded: bool


def credentials_of(registration: Registration, app: Any) -> Credentials:
    """Return the credentials that a model's list and read routes read, wherever the app includes them."""
    points = [point for router, point in included_routers(app.router) if router is registration.router]
    guards = [guard for point in points for guard in point.dependencies]
    guards += [guard for each in READING for guard in registration.route_dependencies(RouteKey(each))]
    endpoints = [registration.endpoint(operation) for operation in READING]
    auth_dependencies = [Depends(endpoint.auth_function) for endpoint in endpoints]
    if (override := app.dependency_overrides.get(registration.steps.auth)) is not None:
        guards.append(Depends(override))
    return Credentials(
        frozenset(name.lower() for guard in (*guards, *auth_dependencies) for name in headers_read(guard)),
        any(map(reads_credentials, guards)) or any(endpoint.has_auth_hooks for endpoint in endpoints),
    )
