"""The MCP endpoint, with its authentication and origin check."""

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

from fastapi_maniflex._compat.fastapi.dependencies import close_dependencies
from fastapi_maniflex.access.permissions import (
    Authenticated,
    Predicate,
    Public,
    Rule,
    as_rule,
    forbidden,
    unauthorized,
)
from fastapi_maniflex.adapters.auth import AdapterAuth, auth_override_scope, check_origin, validate_origins
from fastapi_maniflex.errors import ApiError, requires_extra
from fastapi_maniflex.mcp.feature import configuration_problems
from fastapi_maniflex.mcp.toolbox import Toolbox
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.pipeline.http.body import read_json
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.route import adapter_route_class

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex

# JSON-RPC error codes.
_PARSE_ERROR = -32700
_INVALID_REQUEST = -32600


def mcp_router(
    mfx: "Maniflex",
    *,
    auth: Dependency | None = None,
    access: Rule | Predicate | None = None,
    origins: Collection[str] = (),
    name: str | None = None,
    instructions: str | None = None,
) -> APIRouter:
    """Return a router that serves the tools of the models that use `McpTools`. Include it under a prefix."""
    with requires_extra("mcp"):
        from fastapi_maniflex.mcp.server import MessageHandler
    runtime = mfx._runtime
    runtime.declare("mcp_router()")
    runtime.checks.append(partial(configuration_problems, runtime))
    default_rule = Authenticated if auth or mfx._auth else Public
    rule = default_rule if access is None else as_rule(access)
    adapter_auth = AdapterAuth(auth or runtime.app_registration.steps.auth)
    allowed_origins = validate_origins(origins)
    toolbox = Toolbox(runtime)
    challenge = adapter_auth.described.challenge
    router = APIRouter(
        lifespan=runtime.lifespan, include_in_schema=False, route_class=adapter_route_class(runtime, "mcp")
    )

    async def authorize(request: Request) -> dict[str, Any]:
        """Check the caller against `access`, and return the ASGI scope for their subrequests."""
        scope = dict(request.scope)
        principal = await adapter_auth.authenticate(scope)
        if not rule.allows(runtime.catalog().resources[App].access.with_permissions(principal)):
            if principal is None:
                raise unauthorized("these tools need credentials", challenge)
            raise forbidden(f"these tools need {rule}")
        return scope if auth is None else scope | auth_override_scope(runtime, principal)

    @router.post("", dependencies=adapter_auth.described.lifespan_dependencies)
    async def mcp_message(request: Request) -> Response:
        await runtime.ready(request.app)
        # Each call opens its own session, and must not wait for one that this request holds.
        await close_dependencies(request)
        message = None
        try:
            # Do not trust the Host header: with DNS rebinding, a page's own name resolves to this server.
            check_origin(request, allowed_origins, "use these tools", trusts_own_host=False)
            scope = await authorize(request)
            message = await read_json(request, runtime.limits)
            handler = MessageHandler(toolbox, scope, message)
            server_info = {"name": name or request.app.title, "version": request.app.version}
            return await handler.handle(await request.body(), instructions=instructions, **server_info)
        except HTTPException as error:
            return _error_response(as_api_error(error) or forbidden("refused"), message, challenge)

    return router


def _error_response(error: ApiError, message: Any, challenge: str) -> Response:
    """Render an error as a JSON-RPC response, which is the format that a client shows to its user."""
    code = _PARSE_ERROR if error.code in ("INVALID_JSON", "EMPTY_BODY") else _INVALID_REQUEST
    payload = {"code": code, "message": error.message, "data": {"code": error.code}}
    message_id = message.get("id") if isinstance(message, dict) else None
    body = {"jsonrpc": "2.0", "id": message_id, "error": payload}
    response = JSONResponse(body, error.status_code, error.headers)
    if error.status_code == 401:
        response.headers.setdefault("WWW-Authenticate", challenge)
    return response
