"""The grammar of an aggregate, and what it asks for once it is checked against a model."""

from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt, ValidationError

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, UNORDERED, Kind
from fastapi_maniflex.model.virtual import column_type, virtual_field
from fastapi_maniflex.query.fields import Ability, FieldResolver
from fastapi_maniflex.query.filters import asks_for_deleted, check_size, json_filter, operator_named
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
_EXTREMES = (*NUMBERS, Kind.TEXT, Kind.DATETIME, Kind.DATE, Kind.TIME, Kind.DURATION)
_KINDS_FOR = {
    "count": (*_GROUPABLE, Kind.OTHER, Kind.BYTES),
    "count_distinct": _GROUPABLE,
    **dict.fromkeys(("sum", "avg"), NUMBERS),
    **dict.fromkeys(("min", "max"), _EXTREMES),
}
_ANY: Ability = "filterable or sortable"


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


def add_aggregation(query: Query, given: Any, names: FieldResolver) -> Aggregation:
    """Turn a list query into an aggregate over the rows that it would list."""
    spec, limits = _read(given, names), names.limits
    found = [
        *(_group(names, name) for name in spec.group_by),
        *(_measure(names, each) for each in spec.select),
    ]
    outputs = {output.result.name: output for output in found}
    if len(outputs) < len(found):
        twice = next(each.result.name for each in found if outputs[each.result.name] is not each)
        raise invalid_query(f'the aggregate has {quoted(twice)} twice; give each its own name with "as"')

    def result(name: str) -> FieldPath:
        if name not in outputs:
            raise invalid_query(f"the aggregate has no result {quoted(name)}; {hint(name, outputs)}")
        return FieldPath((), outputs[name].result)

    query.filters += [(_filter(names, names.field(each.field, "filterable"), each),) for each in spec.where]
    having = [_filter(names, result(each.alias), each) for each in spec.having]
    check_size([*query.filters, tuple(having)], limits)
    query.with_deleted = asks_for_deleted(query.model, query.filters)
    query.sort = []
    order = [Sort(result(each.field), each.direction == "desc") for each in spec.order_by]
    most = NO_LIMIT if names.trusted else limits.aggregate_groups
    query.aggregation = Aggregation(tuple(found), tuple(having), tuple(order), min(spec.limit or most, most))
    return query.aggregation


def _read(given: Any, names: FieldResolver) -> AggregateSpec:
    if not isinstance(given, dict):
        raise invalid_query("the aggregate should be a JSON object")
    limits = names.limits
    for key, terms in given.items():
        most = limits.filters if key in ("where", "having") else limits.aggregate_terms
        if isinstance(terms, list) and len(terms) > most:
            raise invalid_query(f"{quoted(key)} in an aggregate may have at most {most} terms")
    try:
        spec = AggregateSpec.model_validate(given)
    except ValidationError as error:
        problem = error.errors()[0]
        message = "Input should be an object" if problem["type"] == "model_type" else problem["msg"]
        place = quoted(".".join(map(str, problem["loc"])))
        raise invalid_query(f"the aggregate is wrong at {place}: {message}") from None
    if not (spec.select or spec.group_by):
        raise invalid_query('the aggregate needs "select" or "group_by"')
    return spec


def _filter(names: FieldResolver, path: FieldPath, given: _Where | _Having) -> Filter:
    return json_filter(names, path, operator_named(given.operator), given.value)


def _source(names: FieldResolver, name: str, use: str, kinds: tuple[Kind, ...]) -> FieldPath:
    path = names.field(name, _ANY)
    if any(relation.to_many for relation in path.relations):
        raise invalid_query(f"{use} does not apply to '{path}': a row has many of them")
    if path.kind not in kinds or (isinstance(path.part, JsonKey) and use in ("min", "max")):
        what = "a key in JSON" if isinstance(path.part, JsonKey) else f"of the kind {path.kind}"
        raise invalid_query(f"{use} does not apply to '{path}', which is {what}")
    if not (use.startswith("count") or names.trusted) and is_masked(path.owner(names.model), path.field):
        raise invalid_query(f"{use} does not apply to '{path}', which replies do not show as it is stored")
    if use in ("sum", "avg") and path.field.codec.custom:
        raise invalid_query(f"{use} does not apply to '{path}', which has a column type of its own")
    return path


def _like(name: str, path: FieldPath) -> FieldSpec:
    if path.part is not None:
        return _typed(name, str)
    return virtual_field(name, path.field.info.annotation, path.field.column.type)


def _typed(name: str, python_type: type) -> FieldSpec:
    return virtual_field(name, python_type, column_type(python_type))


def _group(names: FieldResolver, name: str) -> AggregateOutput:
    path = _source(names, name, "group_by", _GROUPABLE)
    return AggregateOutput(_like(name, path), path)


def _measure(names: FieldResolver, given: _Select) -> AggregateOutput:
    function = given.op
    if given.field is None:
        if function != "count":
            raise invalid_query(f'{function} in an aggregate needs a "field"')
        return AggregateOutput(_typed(given.alias or function, int), None, function)
    path = _source(names, given.field, function, _KINDS_FOR[function])
    name = given.alias or f"{function}_{given.field.replace('.', '_')}"
    if function in ("min", "max"):
        return AggregateOutput(_like(name, path), path, function)
    if function.startswith("count") or (function == "sum" and path.kind is Kind.INTEGER):
        return AggregateOutput(_typed(name, int), path, function)
    return AggregateOutput(_typed(name, Decimal if path.kind is Kind.DECIMAL else float), path, function)
