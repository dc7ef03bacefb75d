"""Parses the JSON description of an aggregate, and checks it against a model."""

from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt, ValidationError

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, UNORDERED, Kind
from fastapi_maniflex.model.virtual import column_type, virtual_field
from fastapi_maniflex.query.fields import Ability, FieldResolver
from fastapi_maniflex.query.filters import asks_for_deleted, check_filter_limits, json_filter, operator_named
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.query import (
    NO_LIMIT,
    AggregateFunction,
    AggregateOutput,
    Aggregation,
    Filter,
    Query,
    Sort,
)

_GROUPABLE = tuple(kind for kind in Kind if kind not in (*UNORDERED, Kind.OTHER))
_MIN_MAX_KINDS = (*NUMBERS, Kind.TEXT, Kind.DATETIME, Kind.DATE, Kind.TIME, Kind.DURATION)
_KINDS_FOR = {
    "count": (*_GROUPABLE, Kind.OTHER, Kind.BYTES),
    "count_distinct": _GROUPABLE,
    **dict.fromkeys(("sum", "avg"), NUMBERS),
    **dict.fromkeys(("min", "max"), _MIN_MAX_KINDS),
}
_EITHER_ABILITY: Ability = "filterable or sortable"


# The JSON syntax of an aggregate. These classes have no docstrings, because OpenAPI would show them.
class _SpecModel(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Select(_SpecModel):
    op: AggregateFunction
    field: str | None = None
    alias: Annotated[str, Field(min_length=1, max_length=64)] | None = Field(default=None, alias="as")


class _Where(_SpecModel):
    field: str
    operator: str
    value: Any = None


class _Having(_SpecModel):
    alias: str
    operator: str
    value: Any = None


class _OrderBy(_SpecModel):
    field: str
    direction: Literal["asc", "desc"] = "asc"


class AggregateSpec(_SpecModel):
    select: list[_Select] = []
    group_by: list[str] = []
    where: list[_Where] = []
    having: list[_Having] = []
    order_by: list[_OrderBy] = []
    limit: Annotated[StrictInt, Field(ge=1)] | None = None


def add_aggregation(query: Query, data: Any, resolver: FieldResolver) -> Aggregation:
    """Turn a list query into an aggregate over the rows that it would list."""
    spec = _validate_spec(data, resolver.limits)
    outputs = [_group_output(resolver, name) for name in spec.group_by]
    outputs += [_function_output(resolver, term) for term in spec.select]
    by_name = {output.result.name: output for output in outputs}
    for output in outputs:
        if by_name[name := output.result.name] is not output:
            raise invalid_query(f'the aggregate has {quoted(name)} twice; give each its own name with "as"')

    def result(name: str) -> FieldPath:
        if name not in by_name:
            raise invalid_query(f"the aggregate has no result {quoted(name)}; {hint(name, by_name)}")
        return FieldPath((), by_name[name].result)

    where = [_filter(resolver, resolver.field(term.field, "filterable"), term) for term in spec.where]
    query.filters += [(condition,) for condition in where]
    having = tuple(_filter(resolver, result(term.alias), term) for term in spec.having)
    check_filter_limits([*query.filters, having], resolver.limits)
    query.with_deleted = asks_for_deleted(query.model, query.filters)
    query.sort = []
    order = tuple(Sort(result(term.field), term.direction == "desc") for term in spec.order_by)
    max_groups = NO_LIMIT if resolver.trusted else resolver.limits.aggregate_groups
    query.aggregation = Aggregation(tuple(outputs), having, order, min(spec.limit or max_groups, max_groups))
    return query.aggregation


def _validate_spec(data: Any, limits: Limits) -> AggregateSpec:
    """Validate an aggregate's JSON, after checking that none of its lists is too long."""
    if not isinstance(data, dict):
        raise invalid_query("the aggregate should be a JSON object")
    for key, terms in data.items():
        max_terms = limits.filters if key in ("where", "having") else limits.aggregate_terms
        if isinstance(terms, list) and len(terms) > max_terms:
            raise invalid_query(f"{quoted(key)} in an aggregate may have at most {max_terms} terms")
    try:
        spec = AggregateSpec.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        message = "Input should be an object" if problem["type"] == "model_type" else problem["msg"]
        location = quoted(".".join(map(str, problem["loc"])))
        raise invalid_query(f"the aggregate is wrong at {location}: {message}") from None
    if not (spec.select or spec.group_by):
        raise invalid_query('the aggregate needs "select" or "group_by"')
    return spec


def _filter(resolver: FieldResolver, path: FieldPath, term: _Where | _Having) -> Filter:
    return json_filter(resolver, path, operator_named(term.operator), term.value)


def _resolve_path(resolver: FieldResolver, name: str, usage: str, kinds: tuple[Kind, ...]) -> FieldPath:
    """Resolve the field that an output reads, and check that `usage`, a function or "group_by", fits it."""
    path = resolver.field(name, _EITHER_ABILITY)
    if any(relation.to_many for relation in path.relations):
        raise invalid_query(f"{usage} does not apply to '{path}': a row has many of them")
    if path.kind not in kinds or (isinstance(path.part, JsonKey) and usage in ("min", "max")):
        description = "a key in JSON" if isinstance(path.part, JsonKey) else f"of the kind {path.kind}"
        raise invalid_query(f"{usage} does not apply to '{path}', which is {description}")
    reveals_values = not (usage.startswith("count") or resolver.trusted)
    if reveals_values and is_masked(path.owner(resolver.model), path.field):
        raise invalid_query(f"{usage} does not apply to '{path}', which replies do not show as it is stored")
    if usage in ("sum", "avg") and path.field.codec.has_custom_type:
        raise invalid_query(f"{usage} does not apply to '{path}', which has a column type of its own")
    return path


def _result_like(name: str, path: FieldPath) -> FieldSpec:
    """Build a result field that has the same type as the value at `path`."""
    if path.part is not None:
        return _result_of_type(name, str)
    return virtual_field(name, path.field.info.annotation, path.field.column.type)


def _result_of_type(name: str, python_type: type) -> FieldSpec:
    return virtual_field(name, python_type, column_type(python_type))


def _group_output(resolver: FieldResolver, name: str) -> AggregateOutput:
    """Build the output for one name in "group_by"."""
    path = _resolve_path(resolver, name, "group_by", _GROUPABLE)
    return AggregateOutput(_result_like(name, path), path)


def _function_output(resolver: FieldResolver, term: _Select) -> AggregateOutput:
    """Build the output for one term in "select"."""
    function = term.op
    if term.field is None:
        if function != "count":
            raise invalid_query(f'{function} in an aggregate needs a "field"')
        return AggregateOutput(_result_of_type(term.alias or function, int), None, function)
    path = _resolve_path(resolver, term.field, function, _KINDS_FOR[function])
    name = term.alias or f"{function}_{term.field.replace('.', '_')}"
    if function in ("min", "max"):
        return AggregateOutput(_result_like(name, path), path, function)
    if function.startswith("count") or (function == "sum" and path.kind is Kind.INTEGER):
        return AggregateOutput(_result_of_type(name, int), path, function)
    python_type = Decimal if path.kind is Kind.DECIMAL else float
    return AggregateOutput(_result_of_type(name, python_type), path, function)
