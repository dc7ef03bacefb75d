"""Functions that build an auth dependency from other dependencies."""

import inspect
from collections.abc import Awaitable, Callable, Mapping
from enum import Enum
from typing import Any

import anyio.to_thread
from fastapi import BackgroundTasks, Depends, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security.base import SecurityBase
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.solving import ALTERNATIVES, AuthDependency

Auth = Callable[..., Awaitable[Principal | None]]
Source = str | Callable[[Any], Any]


def from_user(
    dependency: Dependency,
    *,
    user_id: Source = "id",
    tenant_id: Source | None = None,
    roles: Source | None = None,
    scopes: Source | None = None,
    permissions: Source | None = None,
) -> Auth:
    """Return an auth dependency that converts the result of the app's `get_current_user` to a `Principal`.

    Each option is the name of an attribute of the user, or a function of the user.
    """
    grant_sources = {"roles": roles, "scopes": scopes, "permissions": permissions}

    def principal_of(user: Any) -> Principal:
        grants = {name: _names(_read(user, source)) for name, source in grant_sources.items()}
        return Principal(
            user_id=_read(user, user_id), tenant_id=_read(user, tenant_id), claims={"user": user}, **grants
        )

    async def identify(user: Any = Depends(dependency)) -> Principal | None:
        if user is None:
            return None
        # Reading an attribute may run a query, so it needs a thread. That has its own limiter, because the
        # shared threads may all be waiting for this request's connection.
        return await anyio.to_thread.run_sync(principal_of, user, limiter=anyio.CapacityLimiter(1))

    return identify


def _read(user: Any, source: Source | None) -> Any:
    """Return the user's attribute or key that `source` names, or the result of calling `source`."""
    if isinstance(source, str):
        return user[source] if isinstance(user, Mapping) else getattr(user, source)
    return None if source is None else source(user)


def _names(value: Any) -> Any:
    """Convert None, one name or several names to a tuple. An enum member is replaced by its value."""
    if value is None:
        return ()
    items = [value] if isinstance(value, str | Enum) else value
    return tuple(getattr(item, "value", item) for item in items)


class _DocumentedScheme(SecurityBase):
    """A dependency that shows a security scheme in OpenAPI without requiring its credentials."""

    def __init__(self, scheme: SecurityBase) -> None:
        self.model = scheme.model
        self.scheme_name = scheme.scheme_name

    async def __call__(self) -> None:
        return None


def first_of(*dependencies: Dependency) -> Auth:
    """Return an auth dependency that tries several in order, and uses the first principal that it gets.

    If the request has credentials and none of them is valid, the response is 401.
    """
    if not dependencies:
        raise ConfigurationError("first_of() needs at least one auth dependency")
    alternatives = [AuthDependency.of(dependency) for dependency in dependencies]

    async def identify(request: HTTPConnection, response: Response, tasks: BackgroundTasks, **_: Any) -> Any:
        refusals: list[Exception] = []
        for auth in alternatives:
            try:
                if (principal := await auth.attempt(request, response, tasks)) is not None:
                    return principal
            except (HTTPException, RequestValidationError) as refusal:
                refusals.append(refusal)
        if refusals:
            raise refusals[0]
        return None

    # FastAPI cannot see the alternatives, so their schemes and lifespan dependencies go in the signature.
    declared = [Depends(_DocumentedScheme(scheme)) for auth in alternatives for scheme in auth.schemes]
    declared += [dependency for auth in alternatives for dependency in auth.lifespan_dependencies]
    *parameters, _ = inspect.signature(identify).parameters.values()
    for n, depends in enumerate(declared):
        parameters.append(inspect.Parameter(f"declared_{n}", inspect.Parameter.KEYWORD_ONLY, default=depends))
    identify.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    setattr(identify, ALTERNATIVES, alternatives)
    return identify
