"""What a model's login and guards read of a request, for a reply that others may keep."""

from typing import Any, NamedTuple

from fastapi import Depends

from fastapi_maniflex.operations import READING
from fastapi_maniflex.routing.internals.routers import included_routers
from fastapi_maniflex.routing.internals.solving import headers_read, reads_credentials
from fastapi_maniflex.routing.registration import Registration


class Credentials(NamedTuple):
    # In lower case.
    headers: frozenset[str]
    # Whether something other than the login may turn a caller away, and so knows one without a principal.
    is_guarded: bool


def credentials_of(registration: Registration, app: Any) -> Credentials:
    """For list and read, in all the places where the app includes the model."""
    places = [place for router, place in included_routers(app.router) if router is registration.router]
    guards = [*(each for place in places for each in place.dependencies), *registration.router.dependencies]
    endpoints = [registration.endpoint(operation) for operation in READING]
    logins = [Depends(each.auth_function) for each in endpoints]
    if (override := app.dependency_overrides.get(registration.steps.auth)) is not None:
        guards.append(Depends(override))
    return Credentials(
        frozenset(name.lower() for each in (*guards, *logins) for name in headers_read(each)),
        any(map(reads_credentials, guards)) or any(each.has_auth_hooks for each in endpoints),
    )
