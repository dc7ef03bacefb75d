"""Authenticates a realtime client, and decides which events and fields it receives."""

import logging
import os
from collections.abc import AsyncGenerator, Callable, Collection, Mapping
from contextlib import aclosing
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from fastapi_maniflex.access.permissions import Principal, Public, Rule
from fastapi_maniflex.adapters.auth import (
    AdapterAuth,
    auth_override_scope,
    authorization_context,
    check_origin,
)
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.events.event import Event, Patterns
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY
from fastapi_maniflex.pipeline.related_access import authorize_operation
from fastapi_maniflex.realtime.grants import Grant
from fastapi_maniflex.realtime.hub import BufferedEvent, Hub
from fastapi_maniflex.tasks import call_function

logger = logging.getLogger("fastapi_maniflex")

# The prefix of a WebSocket subprotocol that carries a bearer token.
TOKEN_PROTOCOL = "access_token."
# The other attributes say who made a change and who owns the row, which a client may have no right to know.
_SHOWN_ATTRIBUTES = ("specversion", "id", "source", "type", "subject", "time", "datacontenttype")


@dataclass(frozen=True, kw_only=True)
class RealtimeOptions:
    """The settings of one `realtime_router` or `EventStream`."""

    hub: Hub
    auth: AdapterAuth | None = None
    # Whether `auth` was passed to the router, rather than taken from `Maniflex`.
    has_own_auth: bool = False
    access: Rule = Public
    origins: Collection[str] = ()
    patterns: Patterns | None = None
    events: Mapping[str, Any] = field(default_factory=dict)
    visible: Callable[[Principal | None, Event], Any] | None = None
    heartbeat: float = 30
    send_timeout: float = 5


class Viewer:
    """One connected client: who it is, and what it may see of each event."""

    def __init__(self, options: RealtimeOptions, connection: HTTPConnection) -> None:
        self.options = options
        self.hub = options.hub
        self._host = options.hub.host
        self.principal: Principal | None = None
        self._grants: dict[str, Grant | None] = {}
        # A browser sends cookies to a socket whichever site opens it.
        check_origin(connection, options.origins, "receive events", trusts_own_host=True)
        self._scope = _as_request(connection)

    async def authenticate(self) -> None:
        """Authenticate the caller, check the access rule, and discard the cached grants.

        This runs on connecting and at each heartbeat, so that an expired token or a lost role is noticed.
        """
        options = self.options
        access = self._host.catalog().resources[App].access
        if options.auth is not None:
            principal = await options.auth.authenticate(self._scope, malformed_is_401=False)
            self.principal = access.with_permissions(principal)
        if not options.access.allows(self.principal):
            raise access.refusal(self.principal, f"events need {options.access}")
        self._grants = {}

    def parse_patterns(self, globs: Any) -> Patterns:
        """Parse the patterns that a client subscribes to. Raise 400 if malformed, or 403 if not allowed."""
        limit = self._host.limits.realtime_subscriptions
        allowed = self.options.patterns
        try:
            if not isinstance(globs, list) or len(globs) > limit:
                raise ValueError(f"give a list of up to {limit} patterns")
            patterns = Patterns(globs)
        except ValueError as error:
            raise ApiError(400, "INVALID_PATTERN", str(error)) from None
        for glob in globs:
            if allowed is not None and not allowed.match(glob):
                raise ApiError(403, "FORBIDDEN_PATTERN", f"{glob} is not among: {', '.join(allowed.globs)}")
        return patterns

    async def follow(
        self, patterns: Patterns, start: int, after: str | None
    ) -> AsyncGenerator[tuple[str, str | None]]:
        """Yield a cursor and a text for each event that the hub receives.

        The text is the event's JSON, an empty string if the event is skipped, or None if the client must
        resync.
        """
        # A client's pattern can match an allowed one as text, and yet be wider: `v*` matches `v?`.
        filters = [patterns] if self.options.patterns is None else [patterns, self.options.patterns]
        async with aclosing(self.hub.read(start, after)) as items:
            async for item in items:
                if item is None:
                    yield self.hub.cursor, None
                elif item.event is not None and all(globs.match(item.event.type) for globs in filters):
                    yield item.cursor, await self._render(item, item.event)
                else:
                    yield item.cursor, ""

    async def _render(self, item: BufferedEvent, event: Event) -> str | None:
        """Return an event's JSON for this caller, an empty string to skip it, or None if its check fails."""
        try:
            return await (
                self._render_row_event(item, event) if event.modelname else self._render_app_event(event)
            )
        except Exception as error:
            if isinstance(error, HTTPException) and error.status_code >= 500:
                # End the connection. The client reconnects with its cursor, and misses nothing.
                raise
            logger.exception("The event %r is withheld from a client, since its check failed", event.id)
            return None

    async def _render_row_event(self, item: BufferedEvent, event: Event) -> str:
        """Render an event about a row. Clients that get the same fields share the result."""
        grant = await self.grant(event.modelname or "")
        if grant is None or (data := await grant.data_of(event, item.cache)) is None:
            return ""
        is_shared = data is event.data and self.options.visible is None
        if is_shared and grant.visible_keys in item.cache:
            return str(item.cache[grant.visible_keys])
        text = await self._serialize(
            event, {name: value for name, value in data.items() if name in grant.visible_keys}
        )
        if is_shared:
            item.cache[grant.visible_keys] = text
        return text

    async def _render_app_event(self, event: Event) -> str:
        """Render an event that the app published itself, if it is addressed to this caller.

        An event with an owner goes to that owner. Otherwise its type must be declared in `events=`, and it
        goes to its tenant, or to everyone if it has none.
        """
        principal = self.principal or Principal()
        pairs = ((event.ownerid, principal.user_id), (event.tenantid, principal.tenant_id))
        is_addressee = all(
            expected is None or (actual is not None and str(actual) == expected) for expected, actual in pairs
        )
        if event.ownerid is not None:
            # Users of two tenants may have the same id.
            is_addressee &= (event.tenantid is None) == (principal.tenant_id is None)
        is_offered = event.ownerid is not None or event.type in self.options.events
        return await self._serialize(event, event.data) if is_addressee and is_offered else ""

    async def _serialize(self, event: Event, data: Any) -> str:
        """Apply the `visible` hook, and return the JSON to send, or an empty string if the hook refuses."""
        outgoing = Event(**{name: getattr(event, name) for name in _SHOWN_ATTRIBUTES}, data=data)
        if (visible := self.options.visible) is not None:
            # Pass a copy, so that one client's hook cannot change another's event.
            copy = event.model_copy(update={"data": deepcopy(data)})
            verdict = await call_function(visible, self.principal, copy)
            if not verdict:
                return ""
            if isinstance(verdict, Event):
                outgoing = outgoing.model_copy(update={"data": verdict.data})
        return outgoing.to_json().decode()

    async def grant(self, name: str) -> Grant | None:
        """Return the caller's cached grant for the named model, or None if it may not read that model."""
        # `authenticate` may replace the dict meanwhile, and the new one must not get a stale grant.
        grants = self._grants
        if name not in grants:
            grants[name] = await self._authorize(name)
        return grants[name]

    async def _authorize(self, name: str) -> Grant | None:
        host = self._host
        catalog = host.catalog()
        matches = [
            registration
            for registration in host.registrations.values()
            if registration.name == name and registration.is_included
        ]
        if len(matches) != 1 or matches[0].operations.isdisjoint(READING):
            return None
        scope = self._scope | (auth_override_scope(host, self.principal) if self.options.has_own_auth else {})
        resource = catalog.resources[matches[0].resource_id]

        async def read_as_caller(read: Callable[[Executor], Any]) -> Any:
            async with authorization_context(host, scope) as ctx:
                # The Auth step finds the principal, and its dependencies may also prepare the session.
                await authorize_operation(ctx, resource, min(resource.operations.intersection(READING)))
                # With a session, a read does not go to a replica, which may lag.
                unit = ctx.shared.unit(resource)
                unit.session()
                return await unit.run(read)

        try:
            async with authorization_context(host, scope) as ctx:
                return await Grant.of(ctx, resource, read_as_caller)
        except (HTTPException, RequestValidationError) as refusal:
            if getattr(refusal, "status_code", 422) >= 500:
                raise
            return None


def _as_request(connection: HTTPConnection) -> dict[str, Any]:
    """Return a connection's ASGI scope as that of a GET request, so that any dependency can read it.

    A browser cannot set `Authorization` here, so a token in a subprotocol or the query is copied to that
    header.
    """
    scope = dict(connection.scope)
    offered = (name for name in scope.get("subprotocols", ()) if name.startswith(TOKEN_PROTOCOL))
    token = next(offered, "").removeprefix(TOKEN_PROTOCOL) or connection.query_params.get("access_token")
    if token and "authorization" not in connection.headers:
        scope["headers"] = [*scope["headers"], (b"authorization", f"Bearer {token}".encode())]
    scope.setdefault(REQUEST_ID_KEY, os.urandom(16).hex())
    return scope | {"type": "http", "method": "GET", "scheme": scope["scheme"].replace("ws", "http")}
