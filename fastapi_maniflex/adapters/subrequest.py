"""Sends a request to a model's own route within the process, so that a front door has no rules to keep."""

import asyncio
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast
from urllib.parse import quote, urlencode

from fastapi.routing import iter_route_contexts
from pydantic_core import to_json
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from fastapi_maniflex.errors import ApiError, not_found
from fastapi_maniflex.model.input.validation import LongNumber
from fastapi_maniflex.pipeline.http.form_data import SUBREQUEST_KEY, SubrequestOptions
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY
from fastapi_maniflex.routing.authorizer import NOT_INCLUDED, RouteAuthorizer
from fastapi_maniflex.routing.internals.routers import IncludePoint
from fastapi_maniflex.routing.internals.routes import exception_handlers_of
from fastapi_maniflex.routing.internals.solving import scope_before_routing
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route import GeneratedRoute

# They are about the outer request's body or reply.
_OWN_HEADERS = (
    b"content-",
    b"if-",
    b"transfer-encoding",
    b"accept-encoding",
    b"idempotency-key",
    b"x-request-id",
)


@dataclass
class SubrequestResponse:
    status: int = 500
    headers: Headers = field(default_factory=Headers)
    body: bytes = b""

    @cached_property
    def json(self) -> Any:
        try:
            return json.loads(self.body)
        except ValueError:
            return None

    @property
    def data(self) -> Any:
        """Raises the route's error, if it gave one."""
        if self.status >= 400:
            raise self.error
        return self.json.get("data") if isinstance(self.json, dict) else None

    @property
    def meta(self) -> dict[str, Any]:
        return self.json.get("meta", {}) if isinstance(self.json, dict) else {}

    @property
    def error(self) -> ApiError:
        found = self.json.get("error") if isinstance(self.json, dict) else None
        # A hook may have answered in a form of its own.
        given = found if isinstance(found, dict) else {}
        kept = {
            name: self.headers[name] for name in ("retry-after", "www-authenticate") if name in self.headers
        }
        code, message = (
            str(given.get("code", "REFUSED")),
            str(given.get("message", "the request was refused")),
        )
        return ApiError(self.status, code, message, details=given.get("details"), headers=kept)


@dataclass(frozen=True, kw_only=True)
class Subrequest:
    """One request, with the credentials in `scope`. `path` follows the model's own."""

    scope: Mapping[str, Any]
    target: Registration
    # The one route that may answer. By default, any that was generated for the model.
    route: GeneratedRoute | None = None
    method: str = "GET"
    path: str = ""
    query: Iterable[tuple[str, Any]] = ()
    body: Any = None
    headers: Mapping[str, str] = field(default_factory=dict)
    options: SubrequestOptions = field(default_factory=SubrequestOptions)

    async def send(self) -> SubrequestResponse:
        return await self._try_places(None)

    def as_response(self, on_error: Callable[[ApiError], Response]) -> Response:
        """A response that passes the route's on as it comes, such as a file."""
        return _RelayedResponse(self, on_error)

    async def _try_places(self, onward: Send | None) -> SubrequestResponse:
        """The caller could have chosen any place where the model is served."""
        for place in cast(RouteAuthorizer, self.target.host.authorizer).include_points(
            self.scope["app"], self.target
        ):
            if (reply := await self._exchange(place, onward)).status not in (401, 403):
                break
        return reply

    async def _exchange(self, place: IncludePoint, onward: Send | None) -> SubrequestResponse:
        reply, bodies = SubrequestResponse(), [b"" if self.body is None else _as_json(self.body)]
        scope = self._scope(place, len(bodies[0]))

        async def receive() -> Message:
            if not bodies:
                # A client that stays connected says no more.
                await asyncio.Future()
            return {"type": "http.request", "body": bodies.pop()}

        async def send(message: Message) -> None:
            if message["type"] == "http.response.start":
                reply.status, reply.headers = message["status"], Headers(raw=message["headers"])
            if onward is not None and reply.status < 400:
                await onward(message)
            else:
                reply.body += message.get("body", b"")

        # Past the app's middleware, which has run for the outer request.
        router = self.target.router if place is NOT_INCLUDED else scope["app"].router
        self._require_own_route(router, place.prefix + self.target.path + self.path)
        try:
            await router(scope, receive, send)
        except HTTPException:
            raise not_found(self.target.name) from None
        return reply

    def _require_own_route(self, router: Any, path: str) -> None:
        """A value in the path must not lead to a route of the app's, which knows nothing of the errand."""
        for each in iter_route_contexts(router.routes):
            if self.method in (each.methods or ()) and each.path_regex.match(path):
                found = each.original_route
                is_generated = isinstance(found, GeneratedRoute) and found.docs.model.cls is self.target.cls
                if not is_generated or (self.route is not None and found is not self.route):
                    raise not_found(self.target.name)
                return

    def _scope(self, place: IncludePoint, length: int) -> dict[str, Any]:
        if "{" in place.prefix:
            raise ApiError(
                403, "FORBIDDEN", f"{self.target.name} is served beneath a parameter that is not known here"
            )
        outer, is_form = self.scope, self.options.form is not None
        own = {
            "content-type": "multipart/form-data; boundary=-" if is_form else "application/json",
            "content-length": str(length),
            "x-request-id": outer.get(REQUEST_ID_KEY, ""),
            **self.headers,
        }
        headers = [pair for pair in outer["headers"] if not pair[0].startswith(_OWN_HEADERS)]
        path = outer.get("root_path", "") + place.prefix + self.target.path + self.path
        return (
            scope_before_routing(outer)
            | exception_handlers_of(outer["app"])
            | {
                "method": self.method,
                "path": path,
                "raw_path": quote(path).encode(),
                "query_string": urlencode(list(self.query)).encode(),
                "headers": [
                    *headers,
                    *((name.encode(), value.encode("latin-1", "replace")) for name, value in own.items()),
                ],
                SUBREQUEST_KEY: self.options,
            }
        )


def _as_json(value: Any) -> bytes:
    """With every digit that the client sent, which a float would lose."""
    if isinstance(value, dict):
        return b"{%s}" % b",".join(to_json(key) + b":" + _as_json(item) for key, item in value.items())
    if isinstance(value, list):
        return b"[%s]" % b",".join(map(_as_json, value))
    return value.text.encode() if isinstance(value, LongNumber) else to_json(value)


def key_path(target: Registration, parts: Iterable[Any]) -> str:
    """Raises unless these are one segment for each part of the key, and name no other route."""
    texts = [each if isinstance(each, str) else to_json(each).decode() for each in parts]
    path = "".join(f"/{each}" for each in texts)
    is_literal = any(
        each.address.suffix.startswith(path + "/") or each.address.suffix == path
        for each in target.route_keys()
        if not each.address.has_key
    )
    own = (getattr(route, "path", "") for route in target.router.routes)
    if (
        path.count("/") != target.key_path.count("/")
        or "" in texts
        or (path and (is_literal or target.path + path in own))
    ):
        raise not_found(target.name)
    return path


class _RelayedResponse(Response):
    def __init__(self, inward: Subrequest, on_error: Callable[[ApiError], Response]) -> None:
        super().__init__()
        self._inward, self._on_error = inward, on_error

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (reply := await self._inward._try_places(send)).status >= 400:
            await self._on_error(reply.error)(scope, receive, send)
