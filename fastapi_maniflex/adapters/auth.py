"""For a front door that has a login of its own."""

from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import urlsplit

from fastapi.exceptions import RequestValidationError
from starlette.requests import HTTPConnection

from fastapi_maniflex.access.permissions import Principal, forbidden, unauthorized
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.hook_context import HookContext
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.dependencies import Dependency, function_depending_on
from fastapi_maniflex.routing.endpoint import request_state
from fastapi_maniflex.routing.internals.solving import (
    OVERRIDES_KEY,
    PRINCIPAL,
    AuthDependency,
    DependencySolver,
    isolated_request,
)
from fastapi_maniflex.routing.registration import RegistrationHost


class AdapterAuth:
    """Asks an auth dependency who is calling, outside the dependencies of any route."""

    def __init__(self, dependency: Dependency) -> None:
        self.described = AuthDependency.of(dependency)
        self._solver = DependencySolver.of(
            "", function_depending_on({PRINCIPAL: dependency}), [], public=True
        )

    async def authenticate(
        self, scope: Mapping[str, Any], *, malformed_is_401: bool = True
    ) -> Principal | None:
        """None for a caller with no credentials. What the dependency opens is closed at once."""
        async with isolated_request(scope) as request:
            try:
                principal = (await self._solver.solve(request)).values[PRINCIPAL]
            except RequestValidationError:
                if not malformed_is_401:
                    raise
                raise unauthorized("the credentials are not valid", self.described.challenge) from None
        if not isinstance(principal, Principal | None):
            raise TypeError(f"The auth dependency gave a {type(principal).__name__}, not a Principal or None")
        return principal


def acting_as(host: RegistrationHost, principal: Principal | None) -> dict[str, Any]:
    """In a request's scope, it stands in for the `auth=` of `Maniflex`. A model's own still runs."""

    async def given() -> Principal | None:
        return principal

    usual = host.app_registration.options.auth
    keys = (
        [usual]
        if usual
        else [each.steps.auth for each in host.registrations.values() if each.options.auth is None]
    )
    return {OVERRIDES_KEY: dict.fromkeys(keys, given)}


@asynccontextmanager
async def authorization_context(
    host: RegistrationHost, scope: Mapping[str, Any]
) -> AsyncIterator[OperationContext]:
    """A context that is only for asking the models' guards about a caller."""
    async with isolated_request(scope) as request:
        needed = {} if host.session is None else {"session": host.session}
        resolved = await DependencySolver.of("", function_depending_on(needed), [], public=False).solve(
            request
        )
        async with request_state(host, resolved) as shared:
            yield HookContext(shared, shared.catalog.resources[App], Operation.ACTION, request, None)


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
