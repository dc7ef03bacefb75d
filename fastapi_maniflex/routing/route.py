"""The route classes behind every generated path. A request enters the library here."""

import os
import re
import time
from collections.abc import Collection
from functools import cache
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Match
from starlette.types import Message, Receive, Scope, Send

from fastapi_maniflex._compat.fastapi.dependencies import NO_BODY, exit_stack_of
from fastapi_maniflex._compat.fastapi.requests import restore_exception_handlers, take_exception_handlers
from fastapi_maniflex._compat.fastapi.routes import InclusionAwareRoute
from fastapi_maniflex.db.connection.app_sessions import RequestSessions, hold_for_request
from fastapi_maniflex.encryption.active import active_cipher
from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.pipeline.http.body import read_bytes, read_json
from fastapi_maniflex.pipeline.http.disconnects import CLIENT_KEY, ClientConnection
from fastapi_maniflex.pipeline.logs import PRINCIPAL_KEY, REQUEST_ID_KEY
from fastapi_maniflex.pipeline.state.extensions import RequestReport, ResourceExtensions
from fastapi_maniflex.pipeline.state.operation_context import SUBREQUEST_KEY
from fastapi_maniflex.routing.endpoint import Endpoint, RouteHost, new_request_state
from fastapi_maniflex.routing.errors import error_response, fastapi_error_response, is_outage, render_error
from fastapi_maniflex.routing.included_route import DefaultTag, Handler, IncludedRoute
from fastapi_maniflex.routing.key_segments import SLASH, has_escaped_slash, with_slashes_marked
from fastapi_maniflex.routing.openapi.route_docs import RouteDocs
from fastapi_maniflex.routing.solving import overrides_of

_SAFE_REQUEST_ID = re.compile(rb"[\w.:=+/-]{1,128}")


class EnvelopedRoute(InclusionAwareRoute):
    """A route that adds HEAD, OPTIONS, the request id and the error envelope, without any middleware."""

    host: RouteHost
    extensions: ResourceExtensions
    # The model and the operation, for logs and metrics.
    labels: tuple[str, str]
    # Every method that this path serves.
    allowed: Collection[str] = ()
    is_blocked = False
    # Whether errors go to the app's exception handlers as FastAPI's own exceptions.
    has_fastapi_errors = False

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        match, child_scope = super().matches(scope)
        if match is Match.PARTIAL and self.serves(scope["method"]):
            match = Match.FULL
        return match, child_scope

    def serves(self, method: str) -> bool:
        return ("GET" if method == "HEAD" else method) in (self.methods or ())

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        request_id = _request_id(scope)
        scope[REQUEST_ID_KEY] = request_id.decode()
        method = scope["method"]
        status = 0
        began = time.perf_counter()
        tags = [(b"x-request-id", request_id)]
        if service := self.host.settings.service_name:
            tags.append((b"x-service-name", service.encode()))

        async def send_tagged(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = message["headers"] = [*message.get("headers", ()), *tags]
                if self.extensions.headers:
                    present = {name for name, _ in headers}
                    headers += [pair for pair in self.extensions.headers.items() if pair[0] not in present]
            elif method == "HEAD" and message["type"] == "http.response.body":
                message["body"] = b""
            await send(message)

        # A subrequest has the connection of the request that it is for.
        if SUBREQUEST_KEY not in scope:
            scope[CLIENT_KEY] = client = ClientConnection(receive)
            receive = client.receive
        cipher_token = active_cipher.set(self.host.cipher)
        sessions = RequestSessions(self.host.database.threads) if self.host.session else None
        try:
            if method == "OPTIONS" and not self.serves(method):
                await Response(headers={"Allow": ", ".join(self.allowed)})(scope, receive, send_tagged)
                return
            if (self.is_blocked or not self.serves(method)) and not self.has_fastapi_errors:
                await render_error(self._method_error(method))(scope, receive, send_tagged)
                return
            # Caught out here rather than in the handler, so that dependencies with yield see the exception.
            handlers = take_exception_handlers(scope)
            try:
                if self.has_fastapi_errors and (self.is_blocked or not self.serves(method)):
                    raise self._method_error(method)
                await self.selected_app(scope)(scope, receive, send_tagged)
            except Exception as error:
                if status and is_outage(error):
                    # The app's session failed to close. The response stands, and so may its connection.
                    return
                if status or isinstance(error, ConfigurationError):
                    raise
                if self.has_fastapi_errors and SUBREQUEST_KEY not in scope:
                    response = await fastapi_error_response(error, Request(scope, receive), handlers)
                else:
                    response = await error_response(error, Request(scope, receive), service, handlers)
                if response is None:
                    raise
                await response(scope, receive, send_tagged)
            finally:
                restore_exception_handlers(scope, handlers)
        finally:
            active_cipher.reset(cipher_token)
            if sessions is not None:
                await sessions.close()
            for observer in self.extensions.observers:
                seconds = time.perf_counter() - began
                observer(RequestReport(scope, *self.labels, status or 500, seconds, scope.get(PRINCIPAL_KEY)))

    def _method_error(self, method: str) -> ApiError:
        """Return the 405 for a method that the path does not serve."""
        allowed = ", ".join(self.allowed)
        code = "METHOD_BLOCKED" if self.serves(method) else "METHOD_NOT_ALLOWED"
        return ApiError(405, code, f"this path allows {allowed}", headers={"Allow": allowed})


def adapter_route_class(registration_host: Any, name: str) -> type[EnvelopedRoute]:
    """Return the route class for an adapter's ordinary routes, each on a path of its own."""

    class AdapterRoute(EnvelopedRoute):
        """An ordinary FastAPI route with the library's envelope and headers."""

        host = registration_host
        extensions = registration_host.app_registration.extensions
        labels = (registration_host.app_registration.name, name)

        def __init__(self, *arguments: Any, **options: Any) -> None:
            options["tags"] = options.get("tags") or [DefaultTag(name.title())]
            super().__init__(*arguments, **options)
            methods = self.methods or set()
            self.allowed = sorted({*methods, "OPTIONS", *(["HEAD"] if "GET" in methods else [])})

        def get_route_handler(self) -> Handler:
            IncludedRoute(self).drop_default_tag()
            return super().get_route_handler()

    return AdapterRoute


class GeneratedRoute(EnvelopedRoute):
    """The route of one of a model's endpoints. It solves the dependencies itself, then runs the pipeline."""

    def __init__(self, path: str, endpoint: Endpoint, docs: RouteDocs, **options: Any) -> None:
        self.pipeline = endpoint
        self.docs = docs
        self.host = endpoint.host
        self.is_blocked = endpoint.is_blocked
        self.extensions = endpoint.extensions
        self.has_fastapi_errors = endpoint.extensions.wire.has_fastapi_errors
        self.labels = (docs.model.name, endpoint.key.name)
        super().__init__(path, endpoint.function, **options)

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        """Match a request. A text key may contain a slash, if the client has escaped it."""
        key = self.docs.model.key
        if not (has_escaped_slash(scope) and any(field.codec.kind is Kind.TEXT for field in key)):
            return super().matches(scope)
        marked = with_slashes_marked(scope, scope["path"])
        match, child_scope = super().matches({**scope, "path": marked})
        if marked != scope["path"] and "path_params" in child_scope:
            child_scope["path_params"] = {
                name: value.replace(SLASH, "/") if isinstance(value, str) else value
                for name, value in child_scope["path_params"].items()
            }
        return match, child_scope

    def get_route_handler(self) -> Handler:
        """Return the function that serves a request. FastAPI calls this once for each `include_router`."""
        included = IncludedRoute(self)
        self.docs.apply(included)
        endpoint = self.pipeline
        solver = cache(lambda: included.solver(public=endpoint.is_public))
        declared_parameters = cache(lambda: included.declared_parameters("query"))

        async def handler(request: Request) -> Response:
            catalog = await endpoint.host.ready(request.app)
            resource = catalog.resources[self.docs.model.resource_id]
            body = await body_for(included, request, resource.limits)
            solved = await endpoint.solver_for(solver(), overrides_of(request)).solve(request, body)
            shared = new_request_state(self.host, await hold_for_request(solved.values.get("session")))
            shared.prefix_parameters = included.prefix_parameters
            return solved.finish(await endpoint.serve(shared, resource, solved, declared_parameters()))

        return handler


async def body_for(included: IncludedRoute, request: Request, limits: Limits) -> Any:
    """Read the body now if one of the app's dependencies takes it. Otherwise the Deserialize step does."""
    if included.wants_body and await read_bytes(request, limits.body_bytes):
        if not included.wants_form:
            return await read_json(request, limits)
        form = await request.form()
        exit_stack_of(request).push_async_callback(form.close)
        return form
    return NO_BODY


def _request_id(scope: Scope) -> bytes:
    """Return the client's request id if it is safe to repeat in a header and a log, or else a new one."""
    for name, value in scope["headers"]:
        if name == b"x-request-id" and _SAFE_REQUEST_ID.fullmatch(value):
            return bytes(value)
    return os.urandom(16).hex().encode()
