"""Auth dependencies made from other dependencies."""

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
from fastapi_maniflex.routing.internals.solving import ALTERNATIVES, AuthDependency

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
    """Wrap the app's own `get_current_user`. Each option is an attribute's name or a function of the user."""
    lists = {"roles": roles, "scopes": scopes, "permissions": permissions}

    def principal_of(user: Any) -> Principal:
        names = {name: _names(_read(user, source)) for name, source in lists.items()}
        return Principal(
            user_id=_read(user, user_id), tenant_id=_read(user, tenant_id), claims={"user": user}, **names
        )

    async def identify(user: Any = Depends(dependency)) -> Principal | None:
        if user is None:
            return None
        # Reading an attribute may run a query. The shared threads may all be waiting for our connection.
        return await anyio.to_thread.run_sync(principal_of, user, limiter=anyio.CapacityLimiter(1))

    return identify


def _read(user: Any, source: Source | None) -> Any:
    if isinstance(source, str):
        return user[source] if isinstance(user, Mapping) else getattr(user, source)
    return None if source is None else source(user)


def _names(value: Any) -> Any:
    """One name or several, as text or as enum members."""
    items = [] if value is None else [value] if isinstance(value, str | Enum) else value
    return tuple(getattr(item, "value", item) for item in items)


class _Documented(SecurityBase):
    """Shows a scheme in OpenAPI without asking for its credentials."""

    def __init__(self, scheme: SecurityBase) -> None:
        self.model, self.scheme_name = scheme.model, scheme.scheme_name

    async def __call__(self) -> None:
        return None


def first_of(*dependencies: Dependency) -> Auth:
    """Accept any of several kinds of credentials. If some are sent and none is good, the answer is 401."""
    if not dependencies:
        raise ConfigurationError("first_of() needs at least one auth dependency")
    logins = [AuthDependency.of(dependency) for dependency in dependencies]

    async def identify(request: HTTPConnection, response: Response, tasks: BackgroundTasks, **_: Any) -> Any:
        refusals: list[Exception] = []
        for login in logins:
            try:
                if (principal := await login.attempt(request, response, tasks)) is not None:
                    return principal
            except (HTTPException, RequestValidationError) as refusal:
                refusals.append(refusal)
        if refusals:
            raise refusals[0]
        return None

    declared = [Depends(_Documented(scheme)) for login in logins for scheme in login.schemes]
    declared += [dependency for login in logins for dependency in login.lifespan_dependencies]
    *own, _ = inspect.signature(identify).parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter(f"declared_{n}", keyword, default=each) for n, each in enumerate(declared)]
    identify.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    setattr(identify, ALTERNATIVES, logins)
    return identify
