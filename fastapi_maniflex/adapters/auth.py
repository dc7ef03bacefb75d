"""Authentication and origin checks for adapters, which may have an auth dependency of their own."""

from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import urlsplit

from fastapi.exceptions import RequestValidationError
from starlette.requests import HTTPConnection

from fastapi_maniflex.access.permissions import Principal, forbidden, unauthorized
from fastapi_maniflex.db.connection.app_sessions import exclusive_use
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.hook_context import HookContext
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RequestState
from fastapi_maniflex.routing.dependencies import (
    Dependency,
    function_depending_on,
)
from fastapi_maniflex.routing.endpoint import RouteHost, new_request_state
from fastapi_maniflex.routing.registration import RegistrationHost
from fastapi_maniflex.routing.solving import (
    OVERRIDES_KEY,
    PRINCIPAL,
    AuthDependency,
    DependencySolver,
    SolvedRequest,
    isolated_request,
)


class AdapterAuth:
    """Runs an auth dependency on its own, outside the dependencies of any route."""

    def __init__(self, dependency: Dependency) -> None:
        self.described = AuthDependency.of(dependency)
        self._solver = DependencySolver.of(
            "", function_depending_on({PRINCIPAL: dependency}), [], public=True
        )

    async def authenticate(
        self, scope: Mapping[str, Any], *, malformed_is_401: bool = True
    ) -> Principal | None:
        """Return the caller's principal, or None for a caller with no credentials.

        Anything that the dependency opens is closed before this returns.
        """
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


def auth_override_scope(host: RegistrationHost, principal: Principal | None) -> dict[str, Any]:
    """Return ASGI scope entries that make the `auth=` of `Maniflex` resolve to `principal`.

    A model's own `auth=` still runs.
    """

    async def get_principal() -> Principal | None:
        return principal

    if app_auth := host.app_registration.options.auth:
        return {OVERRIDES_KEY: {app_auth: get_principal}}
    registrations = host.registrations.values()
    dependencies = [model.steps.auth for model in registrations if model.options.auth is None]
    return {OVERRIDES_KEY: dict.fromkeys(dependencies, get_principal)}


@asynccontextmanager
async def authorization_context(
    host: RegistrationHost, scope: Mapping[str, Any]
) -> AsyncIterator[OperationContext]:
    """Yield a context whose only use is to check a caller against the models' guards."""
    async with isolated_request(scope) as request:
        dependencies = {} if host.session is None else {"session": host.session}
        solver = DependencySolver.of("", function_depending_on(dependencies), [], public=False)
        async with request_state(host, await solver.solve(request)) as shared:
            yield HookContext(shared, shared.catalog.resources[App], Operation.ACTION, request, None)


def validate_origins(origins: Collection[str]) -> frozenset[str]:
    """Return the origins in lower case. Raise `ConfigurationError` if one is malformed."""
    if isinstance(origins, str):
        origins = [origins]
    allowed = frozenset(origin.lower() for origin in origins)
    for origin in allowed - {"*"}:
        if origin != "{}://{}".format(*urlsplit(origin)[:2]):
            raise ConfigurationError(f"{origin!r} is not an origin. Write one like https://app.example.com")
    return allowed


def check_origin(
    connection: HTTPConnection, origins: Collection[str], purpose: str, *, trusts_own_host: bool
) -> None:
    """Raise 403 if the `Origin` header is not allowed.

    A request without that header passes, because it does not come from another site's page.
    """
    host = connection.headers.get("host", "").lower()
    for origin in map(str.lower, connection.headers.getlist("origin")):
        is_same_host = trusts_own_host and origin.partition("://")[2] == host
        if not (is_same_host or "*" in origins or origin in origins):
            raise forbidden(f"this origin may not {purpose}")


@asynccontextmanager
async def request_state(host: RouteHost, solved: SolvedRequest) -> AsyncIterator[RequestState]:
    """Open the shared state for a request that runs no pipeline, and roll it back after the block."""
    async with exclusive_use(solved.values.get("session")) as session:
        shared = new_request_state(host, session)
        try:
            yield shared
        finally:
            await shared.end()
