"""Counts, sums and groups over a list."""

from typing import Any

from pydantic import BaseModel, Field
from pydantic_core import to_jsonable_python

from fastapi_maniflex.db.read.aggregates import aggregate
from fastapi_maniflex.errors import ApiError, invalid_query
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.http.body import decode_json, read_bytes, read_json
from fastapi_maniflex.pipeline.http.responses import send_data
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import field_resolver, visibility_for_db
from fastapi_maniflex.query.aggregates import AggregateSpec, add_aggregation
from fastapi_maniflex.query.parse import PAGE_PARAMETERS
from fastapi_maniflex.routing.openapi.parameters import Parameter, code_list, matching_parameters
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ExtraRoute
from fastapi_maniflex.setup.feature import Feature


class Aggregate(Feature):
    """Adds `GET /aggregate`, under the rules for list."""

    def _install(self, registration: Registration) -> None:
        if Operation.LIST not in registration.operations:
            registration.problems.append(
                f"{registration.name}: Aggregate needs the list operation. Add that, or drop Aggregate"
            )
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        registration.add_route(_AGGREGATE, "Aggregate")


class ManiflexAggregateMeta(BaseModel):
    limit: int
    has_more: bool = Field(description="Whether there are more groups than `limit`.")


class ManiflexAggregateEnvelope(BaseModel):
    data: list[dict[str, str | int | float | bool | None]] = Field(
        description="A row for each group. Decimals are strings."
    )
    meta: ManiflexAggregateMeta


async def _read(ctx: OperationContext) -> None:
    request, limits = ctx.request, ctx.resource.limits
    for name in sorted(
        request.query_params.keys() & set(PAGE_PARAMETERS) - set(ctx.shared.declared_parameters)
    ):
        raise invalid_query(f"{name} does not apply to an aggregate; say what you want in its spec")
    text, has_body = (
        request.query_params.get("spec"),
        bool((await read_bytes(request, limits.body_bytes)).strip()),
    )
    if (text is not None) == has_body:
        raise invalid_query("send the aggregate once: as JSON in ?spec=, or as the body")
    if text is None:
        given = await read_json(request, limits)
    else:
        try:
            given = decode_json(text.encode(), limits.body_depth)
        except ApiError as error:
            raise invalid_query(error.message.replace("the body", "spec")) from None
    add_aggregation(ctx.query, given, field_resolver(ctx))


async def _answer(ctx: OperationContext) -> None:
    query, asked = ctx.query, ctx.query.aggregation
    if asked is None:
        raise RuntimeError("A hook replaced ctx.query, and with it the aggregate")
    visibility = await visibility_for_db(ctx)
    found = await ctx.unit.run(lambda db: aggregate(db, visibility, query, asked))
    ctx.result = found.rows
    data = to_jsonable_python(found.rows, inf_nan_mode="null", fallback=str)
    send_data(ctx, data, {"limit": asked.limit, "has_more": found.has_more} | ctx.meta)


def _parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    usable = [name for name, field in model.public_fields.items() if field.filterable or field.sortable]
    schema = AggregateSpec.model_json_schema()
    content = {"schema": _inlined(schema, schema.pop("$defs")), "example": {"select": [{"op": "count"}]}}
    spec = {
        "name": "spec",
        "in": "query",
        "required": True,
        "description": f"What to compute, on {code_list(usable) or 'whole rows'}. "
        "It may be the body instead.",
        "content": {"application/json": content},
    }
    return [spec, *matching_parameters(model, limits)]


def _inlined(schema: Any, definitions: dict[str, Any]) -> Any:
    if isinstance(schema, list):
        return [_inlined(item, definitions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    return {key: _inlined(value, definitions) for key, value in schema.items() if key != "title"}


_AGGREGATE = ExtraRoute(
    name="aggregate",
    operation=Operation.LIST,
    address=RoutePath("GET", suffix="/aggregate"),
    parse=_read,
    respond=_answer,
    parameter_names=("spec",),
    description="Groups and measures the rows that a list would show.",
    response_model=ManiflexAggregateEnvelope,
    parameters=_parameters,
)
