"""The route, and the envelope of its replies."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from fastapi.encoders import jsonable_encoder
from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from sqlmodel import SQLModel
from starlette.exceptions import HTTPException

from fastapi_maniflex.adapters.auth import authorization_context
from fastapi_maniflex.pipeline.http.body import read_json
from fastapi_maniflex.resolvespec.dispatch import Exchange
from fastapi_maniflex.resolvespec.entities import Entities
from fastapi_maniflex.resolvespec.request import Body, read_body
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.internals.solving import close_dependencies
from fastapi_maniflex.routing.route import adapter_route_class

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex

_CODES = {"VALIDATION_FAILED": "validation_error"}
_PASSED_ON = ("etag", "idempotent-replayed", "vary")


def resolvespec_router(
    mfx: "Maniflex", *, models: Iterable[type[SQLModel]] | None = None, schema: str = "public"
) -> APIRouter:
    """Include it under a prefix. `schema` is that of the tables which declare none."""
    runtime = mfx._runtime
    runtime.declare("resolvespec_router()")
    entities = Entities(runtime, models, schema)
    runtime.checks.append(entities.problems)
    router = APIRouter(
        lifespan=runtime.lifespan,
        include_in_schema=False,
        route_class=adapter_route_class(runtime, "resolvespec"),
    )

    async def answer(request: Request, path: str) -> Response:
        catalog = await runtime.ready(request.app)
        target, key = entities.find(path)
        limits = catalog.resources[target.cls].limits
        is_post = request.method == "POST"
        body = read_body(await read_json(request, limits), limits) if is_post else Body(operation="meta")
        # The model's route opens its own session, and must not wait for one that this request holds.
        await close_dependencies(request)
        if body.operation == "meta":
            async with authorization_context(runtime, request.scope) as ctx:
                return _reply({"success": True, "data": await entities.describe(ctx, target)})
        exchange = Exchange(request, target, catalog.resources[target.cls].model, body, key)
        reply = await exchange.send()
        headers = {name: reply.headers[name] for name in _PASSED_ON if name in reply.headers}
        return _reply({"success": True} | exchange.result(reply), 200, headers)

    @router.api_route("/{path:path}", methods=["GET", "POST"])
    async def resolvespec(request: Request, path: str) -> Response:
        try:
            return await answer(request, path)
        except (HTTPException, RequestValidationError) as failure:
            if (error := as_api_error(failure)) is None:
                raise
            told = {"code": _CODES.get(error.code, error.code.lower()), "message": error.message}
            told |= {} if error.details is None else {"details": jsonable_encoder(error.details)}
            return _reply({"success": False, "error": told}, error.status_code, error.headers)

    return router


def _reply(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(to_json(content), status, headers, "application/json")
