"""The ResolveSpec endpoint, and the envelope of its responses."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from fastapi.encoders import jsonable_encoder
from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from starlette.exceptions import HTTPException

from fastapi_maniflex._compat.fastapi.dependencies import close_dependencies
from fastapi_maniflex.adapters.auth import authorization_context
from fastapi_maniflex.pipeline.http.body import read_json
from fastapi_maniflex.resolvespec.dispatch import EntityCall
from fastapi_maniflex.resolvespec.entities import Entities
from fastapi_maniflex.resolvespec.request import ResolveSpecBody, read_body
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.route import adapter_route_class

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex

_ERROR_CODES = {"VALIDATION_FAILED": "validation_error"}
_FORWARDED_HEADERS = ("etag", "idempotent-replayed", "vary")


def resolvespec_router(
    mfx: "Maniflex", *, models: Iterable[type[Any]] | None = None, schema: str = "public"
) -> APIRouter:
    """Return a router that serves the ResolveSpec API. Include it under a prefix.

    `schema` is the schema name for tables that declare none.
    """
    runtime = mfx._runtime
    runtime.declare("resolvespec_router()")
    entities = Entities(runtime, models, schema)
    runtime.checks.append(entities.problems)
    router = APIRouter(
        lifespan=runtime.lifespan,
        include_in_schema=False,
        route_class=adapter_route_class(runtime, "resolvespec"),
    )

    async def handle(request: Request, path: str) -> Response:
        catalog = await runtime.ready(request.app)
        target, key = entities.find(path)
        limits = catalog.resources[target.resource_id].limits
        if request.method == "POST":
            body = read_body(await read_json(request, limits), limits)
        else:
            body = ResolveSpecBody(operation="meta")
        # The model's route opens its own session, and must not wait for one that this request holds.
        await close_dependencies(request)
        if body.operation == "meta":
            async with authorization_context(runtime, request.scope) as ctx:
                return _json_response({"success": True, "data": await entities.describe(ctx, target)})
        call = EntityCall(request, target, catalog.resources[target.resource_id].model, body, key)
        response = await call.send()
        headers = {name: response.headers[name] for name in _FORWARDED_HEADERS if name in response.headers}
        result = call.result(response)
        if response.large is None or result["data"] is not response.data:
            return _json_response({"success": True} | result, 200, headers)
        # The route has encoded the rows already.
        end = b',"metadata":%s}' % to_json(result["metadata"]) if "metadata" in result else b"}"
        content = b"".join([b'{"success":true,"data":', response.large.data, end])
        return Response(content, 200, headers, "application/json")

    @router.api_route("/{path:path}", methods=["GET", "POST"])
    async def resolvespec(request: Request, path: str) -> Response:
        try:
            return await handle(request, path)
        except (HTTPException, RequestValidationError) as failure:
            if (error := as_api_error(failure)) is None:
                raise
            payload = {"code": _ERROR_CODES.get(error.code, error.code.lower()), "message": error.message}
            if error.details is not None:
                payload["details"] = jsonable_encoder(error.details)
            return _json_response({"success": False, "error": payload}, error.status_code, error.headers)

    return router


def _json_response(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(to_json(content), status, headers, "application/json")
