"""One connected caller: who that is, and what of each event it gets."""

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
from fastapi_maniflex.adapters.auth import AdapterAuth, acting_as, authorization_context, check_origin
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.events.event import Event, Patterns
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY
from fastapi_maniflex.realtime.grants import Grant
from fastapi_maniflex.realtime.hub import Hub, Item
from fastapi_maniflex.tasks import call_function

logger = logging.getLogger("fastapi_maniflex")

TOKEN_PROTOCOL = "access_token."
# The rest say who made a change and whose the row is, which a client may have no right to know.
_SHOWN_ATTRIBUTES = ("specversion", "id", "source", "type", "subject", "time", "datacontenttype")


@dataclass(frozen=True, kw_only=True)
class Options:
    hub: Hub
    login: AdapterAuth | None = None
    # Whether that login is not the one of `Maniflex`.
    is_own_login: bool = False
    access: Rule = Public
    origins: Collection[str] = ()
    patterns: Patterns | None = None
    events: Mapping[str, Any] = field(default_factory=dict)
    visible: Callable[[Principal | None, Event], Any] | None = None
    heartbeat: float = 30
    send_timeout: float = 5


class Viewer:
    def __init__(self, options: Options, connection: HTTPConnection) -> None:
        self.options, self.hub, self._host = options, options.hub, options.hub.host
        self.principal: Principal | None = None
        self._grants: dict[str, Grant | None] = {}
        # A browser sends cookies to a socket whichever site opens it.
        check_origin(connection, options.origins, "receive events", trusts_own_host=True)
        self._scope = _as_request(connection)

    async def log_in(self) -> None:
        """At first and at each heartbeat, so that a token's end or a lost role is noticed."""
        options, access = self.options, self._host.catalog().resources[App].access
        if options.login is not None:
            principal = await options.login.authenticate(self._scope, malformed_is_401=False)
            self.principal = access.with_permissions(principal)
        if not options.access.allows(self.principal):
            raise access.refusal(self.principal, f"events need {options.access}")
        self._grants = {}

    def checked(self, given: Any) -> Patterns:
        most, allowed = self._host.limits.realtime_subscriptions, self.options.patterns
        try:
            if not isinstance(given, list) or len(given) > most:
                raise ValueError(f"give a list of up to {most} patterns")
            patterns = Patterns(given)
        except ValueError as error:
            raise ApiError(400, "INVALID_PATTERN", str(error)) from None
        for each in given:
            if allowed is not None and not allowed.match(each):
                raise ApiError(403, "FORBIDDEN_PATTERN", f"{each} is not among: {', '.join(allowed.given)}")
        return patterns

    async def follow(
        self, patterns: Patterns, start: int, after: str | None
    ) -> AsyncGenerator[tuple[str, str | None]]:
        """Each cursor with its event's JSON, which is None for a resync and empty for one passed over."""
        # A client's pattern can match an allowed one as text, and yet be wider: `v*` matches `v?`.
        needed = [patterns] if self.options.patterns is None else [patterns, self.options.patterns]
        async with aclosing(self.hub.read(start, after)) as items:
            async for item in items:
                if item is None:
                    yield self.hub.cursor, None
                elif item.event is not None and all(each.match(item.event.type) for each in needed):
                    yield item.cursor, await self._render(item, item.event)
                else:
                    yield item.cursor, ""

    async def _render(self, item: Item, event: Event) -> str | None:
        try:
            return await (self._of_row(item, event) if event.modelname else self._of_other(event))
        except Exception as error:
            if isinstance(error, HTTPException) and error.status_code >= 500:
                # Its reader comes back with its cursor, and misses nothing.
                raise
            logger.exception("The event %r is withheld from a client, since its check failed", event.id)
            return None

    async def _of_row(self, item: Item, event: Event) -> str:
        grant = await self.grant(event.modelname or "")
        if grant is None or (data := await grant.data_of(event, item.notes)) is None:
            return ""
        is_shared = data is event.data and self.options.visible is None
        if is_shared and grant.shown in item.notes:
            return str(item.notes[grant.shown])
        text = await self._final(event, {name: value for name, value in data.items() if name in grant.shown})
        if is_shared:
            item.notes[grant.shown] = text
        return text

    async def _of_other(self, event: Event) -> str:
        """An event of the app's own goes to its owner, or to its tenant or all if its type is declared."""
        principal = self.principal or Principal()
        pairs = ((event.ownerid, principal.user_id), (event.tenantid, principal.tenant_id))
        is_theirs = all(wanted is None or (own is not None and str(own) == wanted) for wanted, own in pairs)
        if event.ownerid is not None:
            # Two tenants may have users with one id.
            is_theirs &= (event.tenantid is None) == (principal.tenant_id is None)
        is_offered = event.ownerid is not None or event.type in self.options.events
        return await self._final(event, event.data) if is_theirs and is_offered else ""

    async def _final(self, event: Event, data: Any) -> str:
        shown = Event(**{name: getattr(event, name) for name in _SHOWN_ATTRIBUTES}, data=data)
        if (visible := self.options.visible) is not None:
            # A copy, so that one client's hook cannot change another's event.
            verdict = await call_function(
                visible, self.principal, event.model_copy(update={"data": deepcopy(data)})
            )
            if not verdict:
                return ""
            shown = shown.model_copy(update={"data": verdict.data}) if isinstance(verdict, Event) else shown
        return shown.to_json().decode()

    async def grant(self, name: str) -> Grant | None:
        grants = self._grants
        if name not in grants:
            grants[name] = await self._ask(name)
        return grants[name]

    async def _ask(self, name: str) -> Grant | None:
        host, catalog = self._host, self._host.catalog()
        served = [each for each in host.registrations.values() if each.name == name and each.is_included]
        if len(served) != 1 or served[0].operations.isdisjoint(READING):
            return None
        scope = self._scope | (acting_as(host, self.principal) if self.options.is_own_login else {})
        try:
            async with authorization_context(host, scope) as ctx:
                return await Grant.of(ctx, catalog.resources[served[0].cls])
        except (HTTPException, RequestValidationError) as refusal:
            if getattr(refusal, "status_code", 422) >= 500:
                raise
            return None


def _as_request(connection: HTTPConnection) -> dict[str, Any]:
    """As a GET, so that any dependency can read it, with the header that a browser cannot set."""
    scope = dict(connection.scope)
    offered = [
        each.removeprefix(TOKEN_PROTOCOL)
        for each in scope.get("subprotocols", ())
        if each.startswith(TOKEN_PROTOCOL)
    ]
    token = next(iter(offered), None) or connection.query_params.get("access_token")
    if token and "authorization" not in connection.headers:
        scope["headers"] = [*scope["headers"], (b"authorization", f"Bearer {token}".encode())]
    scope.setdefault(REQUEST_ID_KEY, os.urandom(16).hex())
    return scope | {"type": "http", "method": "GET", "scheme": scope["scheme"].replace("ws", "http")}
