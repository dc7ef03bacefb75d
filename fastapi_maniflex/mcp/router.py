"""The one endpoint, and who may use it."""

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

from fastapi_maniflex.access.permissions import (
    Authenticated,
    Predicate,
    Public,
    Rule,
    as_rule,
    forbidden,
    unauthorized,
)
from fastapi_maniflex.adapters.auth import AdapterAuth, acting_as, check_origin, checked_origins
from fastapi_maniflex.errors import ApiError, requires_extra
from fastapi_maniflex.mcp.feature import problems_of
from fastapi_maniflex.mcp.toolbox import Toolbox
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.pipeline.http.body import read_json
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.internals.solving import close_dependencies
from fastapi_maniflex.routing.route import adapter_route_class

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex

# JSON-RPC's.
_PARSE_ERROR, _INVALID_REQUEST = -32700, -32600


def mcp_router(
    mfx: "Maniflex",
    *,
    auth: Dependency | None = None,
    access: Rule | Predicate | None = None,
    origins: Collection[str] = (),
    name: str | None = None,
    instructions: str | None = None,
) -> APIRouter:
    """Serves the tools of the models that use `McpTools`, at the prefix that it is included under."""
    with requires_extra("mcp"):
        from fastapi_maniflex.mcp.server import Exchange
    runtime = mfx._runtime
    runtime.declare("mcp_router()")
    runtime.checks.append(partial(problems_of, runtime))
    rule = as_rule(access) if access is not None else Authenticated if auth or mfx._auth else Public
    door, allowed, toolbox = (
        AdapterAuth(auth or runtime.app_registration.steps.auth),
        checked_origins(origins),
        Toolbox(runtime),
    )
    login = door.described
    router = APIRouter(
        lifespan=runtime.lifespan, include_in_schema=False, route_class=adapter_route_class(runtime, "mcp")
    )

    async def admitted(request: Request) -> dict[str, Any]:
        """The scope in which the caller's requests are made."""
        scope = dict(request.scope)
        principal = await door.authenticate(scope)
        if not rule.allows(runtime.catalog().resources[App].access.with_permissions(principal)):
            if principal is None:
                raise unauthorized("these tools need credentials", login.challenge)
            raise forbidden(f"these tools need {rule}")
        return scope if auth is None else scope | acting_as(runtime, principal)

    @router.post("", dependencies=login.lifespan_dependencies)
    async def mcp_message(request: Request) -> Response:
        await runtime.ready(request.app)
        # Each call opens its own session, and must not wait for one that this request holds.
        await close_dependencies(request)
        message = None
        try:
            # A page can have its own name resolve to this server.
            check_origin(request, allowed, "use these tools", trusts_own_host=False)
            scope = await admitted(request)
            message = await read_json(request, runtime.limits)
            exchange = Exchange(toolbox, scope, message)
            about = {"name": name or request.app.title, "version": request.app.version}
            return await exchange.answer(await request.body(), instructions=instructions, **about)
        except HTTPException as refusal:
            return _refused(as_api_error(refusal) or forbidden("refused"), message, login.challenge)

    return router


def _refused(error: ApiError, message: Any, challenge: str) -> Response:
    """In the form of JSON-RPC, which is what a client shows to its user."""
    code = _PARSE_ERROR if error.code in ("INVALID_JSON", "EMPTY_BODY") else _INVALID_REQUEST
    told = {"code": code, "message": error.message, "data": {"code": error.code}}
    reply = {"jsonrpc": "2.0", "id": message.get("id") if isinstance(message, dict) else None, "error": told}
    response = JSONResponse(reply, error.status_code, error.headers)
    if error.status_code == 401:
        response.headers.setdefault("WWW-Authenticate", challenge)
    return response
