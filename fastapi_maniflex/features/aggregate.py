"""The aggregate route: counts, sums and groups over the rows of a list."""

from typing import Any

from pydantic import BaseModel, Field
from pydantic_core import to_jsonable_python

from fastapi_maniflex.db.read.aggregates import aggregate
from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.input.strict_json import decode_json_parameter
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.odd_values import exact_number
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.http.body import read_bytes, read_json
from fastapi_maniflex.pipeline.http.disconnects import run_read
from fastapi_maniflex.pipeline.http.responses import send_data
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import field_resolver, visibility_for_db
from fastapi_maniflex.query.aggregates import AggregateSpec, add_aggregation
from fastapi_maniflex.query.parse import PAGE_PARAMETERS
from fastapi_maniflex.routing.openapi.parameters import Parameter, code_list, matching_parameters
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ExtraRoute
from fastapi_maniflex.setup.feature import Feature

_SPEC_PARAMETERS = ("spec", "aggregate")


class Aggregate(Feature):
    """Adds `GET /aggregate`, which has the same access rules as the list route."""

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


async def _parse_spec(ctx: OperationContext) -> None:
    """Parse the aggregate spec from `?spec=` or from the body, and add it to the query."""
    request = ctx.request
    limits = ctx.resource.limits
    if paging := request.query_params.keys() & set(PAGE_PARAMETERS) - set(ctx.shared.declared_parameters):
        raise invalid_query(f"{min(paging)} does not apply to an aggregate; say what you want in its spec")
    names = [
        name for name in _SPEC_PARAMETERS if name == "spec" or name not in ctx.shared.declared_parameters
    ]
    sent = {name: request.query_params[name] for name in names if name in request.query_params}
    has_body = bool((await read_bytes(request, limits.body_bytes)).strip())
    if len(sent) + has_body != 1:
        raise invalid_query("send the aggregate once: as JSON in ?spec= or ?aggregate=, or as the body")
    if has_body:
        spec = await read_json(request, limits)
    else:
        spec = decode_json_parameter(*sent.popitem(), limits.body_depth)
    add_aggregation(ctx.query, spec, field_resolver(ctx))


async def _respond(ctx: OperationContext) -> None:
    """Run the aggregate query and set the response."""
    query = ctx.query
    aggregation = query.aggregation
    if aggregation is None:
        raise RuntimeError("A hook replaced ctx.query, and with it the aggregate")
    visibility = await visibility_for_db(ctx)
    groups = await run_read(
        ctx, lambda db: aggregate(db, visibility, query, aggregation, ctx.resource.limits)
    )
    ctx.result = groups.rows
    ctx.expected_bytes = groups.size
    data = to_jsonable_python(groups.rows, inf_nan_mode="null", fallback=str)
    for output in aggregation.outputs:
        name = output.result.name
        is_count = (output.function or "").startswith("count")
        as_text = not is_count and output.path is not None and output.path.field.is_shown_as_text
        for row, json in zip(groups.rows, data, strict=True):
            json[name] = exact_number(row[name], json[name], integers_as_text=as_text)
    await send_data(ctx, data, {"limit": aggregation.limit, "has_more": groups.has_more} | ctx.meta)


def _parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return the route's OpenAPI parameters."""
    field_names = [name for name, field in model.public_fields.items() if field.filterable or field.sortable]
    schema = AggregateSpec.model_json_schema()
    content = {"schema": _inline_refs(schema, schema.pop("$defs")), "example": {"select": [{"op": "count"}]}}
    spec = {
        "name": "spec",
        "in": "query",
        "required": True,
        "description": f"What to compute, on {code_list(field_names) or 'whole rows'}. "
        "It may be sent as `aggregate`, or as the body, instead.",
        "content": {"application/json": content},
    }
    return [spec, *matching_parameters(model, limits)]


def _inline_refs(schema: Any, definitions: dict[str, Any]) -> Any:
    """Return a JSON schema with each `$ref` replaced by its definition, and without titles."""
    if isinstance(schema, list):
        return [_inline_refs(item, definitions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    return {key: _inline_refs(value, definitions) for key, value in schema.items() if key != "title"}


_AGGREGATE = ExtraRoute(
    name="aggregate",
    operation=Operation.LIST,
    address=RoutePath("GET", suffix="/aggregate"),
    parse=_parse_spec,
    respond=_respond,
    parameter_names=_SPEC_PARAMETERS,
    description="Groups and measures the rows that a list would show.",
    response_model=ManiflexAggregateEnvelope,
    parameters=_parameters,
)
