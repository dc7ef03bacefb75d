"""`SessionSetup`: for apps that keep tenants apart in their database session."""

import inspect
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from sqlalchemy.orm import Session

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.access.session_setup import SetupFunctions
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import AppFeature


class SessionSetup(AppFeature):
    """Calls `function(session, principal)` at the start of every transaction. Pass it to `mfx.use`.

    Use it to set a role, a `search_path` or loader criteria for the principal's tenant. The session is a sync
    one, also with an async driver. The principal is None for an anonymous caller and for the system.

    `tenants()` returns the ids of the tenants that jobs, the outbox and scheduled changes must visit. The
    function then gets each as `Principal(tenant_id=...)`.
    """

    def __init__(
        self,
        function: Callable[[Session, Principal | None], Any] | Callable[[Any, Any], Any],
        tenants: Callable[[], Iterable[Any] | Awaitable[Iterable[Any]]] | None = None,
    ) -> None:
        is_deferred = any(
            test(function)
            for test in (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
        )
        if not callable(function) or is_deferred:
            raise ConfigurationError(
                "SessionSetup takes a plain function of (session, principal), without async or yield"
            )
        if tenants is not None and not callable(tenants):
            raise ConfigurationError("SessionSetup: tenants= takes a function that returns the tenants' ids")
        self._functions = SetupFunctions(function, tenants)

    def _install_shared(self, registration: Registration) -> None:
        host = registration.host
        if host.session_setup not in (None, self._functions):
            host.problems.append("A Maniflex has one SessionSetup. Call both functions from one")
        host.session_setup = self._functions
