"""In-process requests to a model's own routes.

Adapters read and write through these, so they need no access rules of their own.
"""

import asyncio
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Any, cast
from urllib.parse import urlencode

from fastapi.routing import iter_route_contexts
from pydantic_core import to_json
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from fastapi_maniflex._compat.fastapi.requests import exception_handlers_of
from fastapi_maniflex._compat.fastapi.routers import IncludePoint
from fastapi_maniflex.errors import ApiError, not_found
from fastapi_maniflex.model.input.validation import LongNumber
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.form_data import LargeBody, SubrequestOptions
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY
from fastapi_maniflex.pipeline.state.operation_context import SUBREQUEST_KEY
from fastapi_maniflex.routing.authorizer import NOT_INCLUDED, RouteAuthorizer
from fastapi_maniflex.routing.key_segments import SLASH, path_scope
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route import GeneratedRoute
from fastapi_maniflex.routing.route_keys import RouteKey
from fastapi_maniflex.routing.solving import scope_before_routing

# Prefixes of the headers that are not copied, because they describe the outer request's body or response.
_DROPPED_HEADERS = (
    b"content-",
    b"if-",
    b"transfer-encoding",
    b"accept-encoding",
    b"idempotency-key",
    b"x-request-id",
)
_ERROR_HEADERS = ("retry-after", "www-authenticate")


@dataclass
class SubrequestResponse:
    """The buffered response to a subrequest."""

    status: int = 500
    headers: Headers = field(default_factory=Headers)
    body: bytes = b""
    # What the body was encoded from, if it is large. Parsing it would build every copy of a shared row.
    large: LargeBody | None = None

    @cached_property
    def json(self) -> Any:
        if self.large is not None:
            return self.large.envelope
        try:
            return json.loads(self.body)
        except ValueError:
            return None

    @property
    def data(self) -> Any:
        """The envelope's `data`. Raises the route's error if the subrequest failed."""
        if self.status >= 400:
            raise self.error
        return self.json.get("data") if isinstance(self.json, dict) else None

    @property
    def meta(self) -> dict[str, Any]:
        return self.json.get("meta", {}) if isinstance(self.json, dict) else {}

    @property
    def error(self) -> ApiError:
        """The error that a failed response describes."""
        error = self.json.get("error") if isinstance(self.json, dict) else None
        if not isinstance(error, dict):
            # A hook may have responded in a format of its own.
            error = {}
        headers = {name: self.headers[name] for name in _ERROR_HEADERS if name in self.headers}
        code = str(error.get("code", "REFUSED"))
        message = str(error.get("message", "the request was refused"))
        return ApiError(self.status, code, message, details=error.get("details"), headers=headers)


@dataclass(frozen=True, kw_only=True)
class Subrequest:
    """An in-process request to one of a model's routes.

    It carries the credentials in `scope`. `path` is relative to the model's own path.
    """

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

    @property
    def _full_path(self) -> str:
        return self.target.path + (self.path or self.target.collection_suffix)

    @property
    def _method(self) -> str:
        """The method to send. PATCH on a row stands for an update, which the model may serve with PUT."""
        extra_paths = {
            route.address.suffix for route in self.target.extra_routes.values() if not route.address.has_key
        }
        is_row = self.path.count("/") == self.target.key_path.count("/") and self.path not in extra_paths
        if self.method == "PATCH" and is_row:
            return self.target.methods(RouteKey(Operation.UPDATE))[0]
        return self.method

    async def send(self) -> SubrequestResponse:
        return await self._dispatch(None)

    def as_response(self, on_error: Callable[[ApiError], Response]) -> Response:
        """Return a response that streams the route's response to the client, as for a file download."""
        return _RelayedResponse(self, on_error)

    async def _dispatch(self, relay: Send | None) -> SubrequestResponse:
        """Try each include point of the model until one responds with neither 401 nor 403.

        The caller could have sent a request to any of them.
        """
        authorizer = cast(RouteAuthorizer, self.target.host.authorizer)
        points = authorizer.include_points(self.scope["app"], self.target)
        for point in [point for point in points if "{" not in point.prefix] or points:
            if (response := await self._call_route(point, relay)).status not in (401, 403):
                break
        return response

    async def _call_route(self, point: IncludePoint, relay: Send | None) -> SubrequestResponse:
        """Call the route at one include point. A successful response goes to `relay`, if there is one."""
        response = SubrequestResponse()
        unread = [b"" if self.body is None else _as_json(self.body)]
        scope = self._build_scope(point, len(unread[0]))

        async def receive() -> Message:
            if not unread:
                # Wait forever, like a client that stays connected after sending its body.
                await asyncio.Future()
            return {"type": "http.request", "body": unread.pop()}

        async def send(message: Message) -> None:
            if message["type"] == "http.response.start":
                response.status = message["status"]
                response.headers = Headers(raw=message["headers"])
            if relay is not None and response.status < 400:
                await relay(message)
            else:
                response.body += message.get("body", b"")

        # Skip the app's middleware, which has already run for the outer request.
        router = self.target.router if point is NOT_INCLUDED else scope["app"].router
        self._require_generated_route(router, point.prefix + self._full_path)
        try:
            await router(scope, receive, send)
        except HTTPException:
            raise not_found(self.target.name) from None
        # A hook may have replaced the body since it was encoded.
        response.large = next(
            (each for each in self.options.large_bodies if each.body == response.body), None
        )
        return response

    def _require_generated_route(self, router: Any, path: str) -> None:
        """Raise 404 if the path matches a route other than the intended generated one.

        A value in the path must not lead to one of the app's own routes, which ignore `SubrequestOptions`.
        """
        for candidate in iter_route_contexts(router.routes):
            if self._method in (candidate.methods or ()) and candidate.path_regex.match(path):
                route = candidate.original_route
                is_generated = isinstance(route, GeneratedRoute) and route.docs.model is self.target.model
                if not is_generated or (self.route is not None and route is not self.route):
                    raise not_found(self.target.name)
                return

    def _build_scope(self, point: IncludePoint, content_length: int) -> dict[str, Any]:
        """Build the subrequest's ASGI scope from that of the outer request."""
        if "{" in point.prefix:
            raise ApiError(
                403, "FORBIDDEN", f"{self.target.name} is served beneath a parameter that is not known here"
            )
        outer = self.scope
        is_form = self.options.form is not None
        new_headers = {
            "content-type": "multipart/form-data; boundary=-" if is_form else "application/json",
            "content-length": str(content_length),
            "x-request-id": outer.get(REQUEST_ID_KEY, ""),
            **self.headers,
        }
        headers = [pair for pair in outer["headers"] if not pair[0].startswith(_DROPPED_HEADERS)]
        for name, value in new_headers.items():
            headers.append((name.encode(), value.encode("latin-1", "replace")))
        path = outer.get("root_path", "") + point.prefix + self._full_path
        return {
            **scope_before_routing(outer),
            **exception_handlers_of(outer["app"]),
            "method": self._method,
            **path_scope(path),
            "query_string": urlencode(list(self.query)).encode(),
            "headers": headers,
            SUBREQUEST_KEY: self.options,
        }


def _as_json(value: Any) -> bytes:
    """Serialize to JSON, keeping every digit that the client sent. A float would lose some."""
    if isinstance(value, dict):
        return b"{%s}" % b",".join(to_json(key) + b":" + _as_json(item) for key, item in value.items())
    if isinstance(value, list):
        return b"[%s]" % b",".join(map(_as_json, value))
    return value.text.encode() if isinstance(value, LongNumber) else to_json(value)


def key_path(target: Registration, parts: Iterable[Any]) -> str:
    """Return the URL path of a primary key.

    Raises 404 unless each part of the key makes one segment, and the path names no other route.
    """
    segments = [part if isinstance(part, str) else to_json(part).decode() for part in parts]
    if any(SLASH in segment for segment in segments):
        raise not_found(target.name)
    is_text = [field.codec.kind is Kind.TEXT for field in target.model.key] if target.model else []
    pairs = zip_longest(segments, is_text[: len(segments)])
    path = "".join(
        "/" + (segment.replace("/", SLASH) if may_escape else segment) for segment, may_escape in pairs
    )
    is_literal = any(
        key.address.suffix.startswith(path + "/") or key.address.suffix == path
        for key in target.route_keys()
        if not key.address.has_key
    )
    route_paths = (getattr(route, "path", "") for route in target.router.routes)
    is_other_route = path and (is_literal or target.path + path in route_paths)
    if path.count("/") != target.key_path.count("/") or "" in segments or is_other_route:
        raise not_found(target.name)
    return path


class _RelayedResponse(Response):
    """Sends a subrequest and streams its response to the client. A failure is rendered by `on_error`."""

    def __init__(self, subrequest: Subrequest, on_error: Callable[[ApiError], Response]) -> None:
        super().__init__()
        self._subrequest = subrequest
        self._on_error = on_error

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (response := await self._subrequest._dispatch(send)).status >= 400:
            await self._on_error(response.error)(scope, receive, send)
