"""Parses the JSON description of an aggregate, and checks it against a model."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, NaiveDatetime, StrictInt, ValidationError

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.annotations import bare_type, is_subclass
from fastapi_maniflex.model.types.kinds import NUMBERS, UNORDERED, Kind
from fastapi_maniflex.model.virtual import column_type, virtual_field
from fastapi_maniflex.query.conditions import Condition, Filter
from fastapi_maniflex.query.fields import Ability, FieldResolver
from fastapi_maniflex.query.filters import (
    asks_for_deleted,
    check_filter_limits,
    json_filter,
    null_test,
    operator_named,
)
from fastapi_maniflex.query.operators import FIELD_COMPARISONS, NULL_TESTS, Operator
from fastapi_maniflex.query.paths import FieldPath, JsonKey, shows_members
from fastapi_maniflex.query.periods import PERIOD_UNITS, Period, checked_timezone
from fastapi_maniflex.query.query import (
    NO_LIMIT,
    AggregateFunction,
    AggregateOutput,
    Aggregation,
    Query,
    Sort,
)
from fastapi_maniflex.query.where import parse_where

_GROUPABLE = tuple(kind for kind in Kind if kind not in (*UNORDERED, Kind.OTHER))
_MIN_MAX_KINDS = (*NUMBERS, Kind.TEXT, Kind.DATETIME, Kind.DATE, Kind.TIME, Kind.DURATION)
_KINDS_FOR = {
    "count": (*_GROUPABLE, Kind.OTHER, Kind.BYTES),
    "count_distinct": _GROUPABLE,
    **dict.fromkeys(("sum", "avg"), NUMBERS),
    **dict.fromkeys(("min", "max"), _MIN_MAX_KINDS),
}
_ITEMS = "items"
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
    timezone: str = "UTC"
    where: list[_Where] | dict[str, Any] = []
    having: list[_Having] = []
    order_by: list[_OrderBy] = []
    limit: Annotated[StrictInt, Field(ge=1)] | None = None


def add_aggregation(query: Query, data: Any, resolver: FieldResolver) -> Aggregation:
    """Turn a list query into an aggregate over the rows that it would list."""
    spec = _validate_spec(data, resolver.limits)
    timezone = checked_timezone(spec.timezone)
    outputs = [_group_output(resolver, term, timezone) for term in spec.group_by]
    _check_facets(outputs)
    outputs += [_function_output(resolver, term) for term in spec.select]
    by_name = {output.result.name: output for output in outputs}
    for output in outputs:
        if by_name[name := output.result.name] is not output:
            raise invalid_query(f'the aggregate has {quoted(name)} twice; give each its own name with "as"')

    def result(name: str) -> FieldPath:
        if name not in by_name:
            raise invalid_query(f"the aggregate has no result {quoted(name)}; {hint(name, by_name)}")
        return FieldPath((), by_name[name].result)

    if isinstance(spec.where, dict):
        query.filters.append((parse_where(resolver, spec.where),))
    else:
        query.filters += [(_list_filter(resolver, term),) for term in spec.where]
    having = tuple(_having(resolver, result(term.alias), term) for term in spec.having)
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
        # Leave out the name that pydantic gives to a member of a union.
        location = quoted(".".join(str(part) for part in problem["loc"] if "[" not in str(part)))
        raise invalid_query(f"the aggregate is wrong at {location}: {message}") from None
    if not (spec.select or spec.group_by):
        raise invalid_query('the aggregate needs "select" or "group_by"')
    return spec


def _list_filter(resolver: FieldResolver, term: _Where) -> Condition:
    operator = operator_named(term.operator)
    if operator in NULL_TESTS and term.value is None:
        return null_test(resolver, term.field, is_null=operator is Operator.IS_NULL)
    return json_filter(resolver, resolver.field(term.field, "filterable"), operator, term.value)


def _having(resolver: FieldResolver, path: FieldPath, term: _Having) -> Filter:
    operator = operator_named(term.operator)
    if operator not in FIELD_COMPARISONS and isinstance(
        condition := json_filter(resolver, path, operator, term.value), Filter
    ):
        return condition
    raise invalid_query(f"'{operator}' does not apply in \"having\", which compares a result with a value")


def _check_usage(resolver: FieldResolver, path: FieldPath, usage: str, kinds: tuple[Kind, ...]) -> None:
    """Raise unless `usage`, a function or "group_by", fits the field that an output reads."""
    # Only a first step may have many rows. A later one could multiply the rows without bound.
    if any(relation.to_many for relation in path.relations[usage == "group_by" :]):
        raise invalid_query(f"{usage} does not apply to '{path}': a row has many of them")
    if path.kind not in kinds or (isinstance(path.part, JsonKey) and usage in ("min", "max")):
        description = "a key in JSON" if isinstance(path.part, JsonKey) else f"of the kind {path.kind}"
        raise invalid_query(f"{usage} does not apply to '{path}', which is {description}")
    reveals_values = not (usage.startswith("count") or resolver.trusted)
    if reveals_values and is_masked(path.owner(resolver.model), path.field):
        raise invalid_query(f"{usage} does not apply to '{path}', which replies do not show as it is stored")
    if usage in ("sum", "avg") and path.field.codec.has_custom_type:
        raise invalid_query(f"{usage} does not apply to '{path}', which has a column type of its own")


def _result_like(name: str, path: FieldPath) -> FieldSpec:
    """Build a result field that has the same type as the value at `path`."""
    if path.part is not None:
        return _result_of_type(name, str)
    return virtual_field(name, path.field.info.annotation, path.field.column.type)


def _result_of_type(name: str, python_type: Any) -> FieldSpec:
    return virtual_field(name, python_type, column_type(python_type))


def _group_output(resolver: FieldResolver, term: str, timezone: str | None) -> AggregateOutput:
    """Build the output for one term in "group_by": a field, which a period or `:items` may follow."""
    name, has_modifier, modifier = (
        (term, "", "") if term in resolver.model.public_fields else term.partition(":")
    )
    path = resolver.field(name, _EITHER_ABILITY)
    if modifier == _ITEMS or (not has_modifier and path.kind in (Kind.ARRAY, Kind.JSON)):
        _check_usage(resolver, path, "group_by", tuple(Kind))
        return AggregateOutput(_item_result(resolver, term, path), path, is_items=True)
    _check_usage(resolver, path, "group_by", _GROUPABLE)
    if not has_modifier:
        return AggregateOutput(_result_like(term, path), path)
    if modifier not in PERIOD_UNITS:
        raise invalid_query(f"there is no period {quoted(modifier)}; {hint(modifier, PERIOD_UNITS)}")
    is_date = path.kind is Kind.DATE and modifier != "hour"
    if not (is_date or path.kind is Kind.DATETIME) or path.field.codec.has_custom_type:
        raise invalid_query(f"'{path}' cannot be grouped by {modifier}: it is of the kind {path.kind}")
    # A date has no time zone.
    period = Period(modifier, None if is_date else timezone)
    return AggregateOutput(_result_of_type(term, date if is_date else NaiveDatetime), path, period=period)


def _item_result(resolver: FieldResolver, name: str, path: FieldPath) -> FieldSpec:
    """Build the result field for the items of an array or a JSON list, or raise if the path has none."""
    codec = path.field.codec
    is_shown = resolver.trusted or shows_members(path.owner(resolver.model), path.field)
    item_types = [bare_type(each) for each in get_args(codec.python_type)[:1]]
    if is_shown and Operator.HAS in path.operators():
        if codec.kind is Kind.ARRAY and codec.item.kind in _GROUPABLE:
            return virtual_field(name, item_types[0] if item_types else Any, codec.sql_type.item_type)
        is_object = is_subclass(get_origin(codec.python_type) or codec.python_type, Mapping) or is_subclass(
            codec.python_type, BaseModel
        )
        if codec.kind is Kind.JSON and (path.part or not is_object):
            is_numeric = not path.part and item_types in ([int], [float])
            return _result_of_type(name, item_types[0] if is_numeric else str)
    raise invalid_query(
        f"group_by does not apply to '{path}', which is of the kind {path.kind} and no plain list"
    )


def _check_facets(groups: list[AggregateOutput]) -> None:
    """Raise if the groups would pair the members of two lists, which multiplies the rows."""
    lists = {output.facet_relation for output in groups} - {None}
    if len(lists) + sum(output.is_items for output in groups) > 1:
        raise invalid_query("an aggregate can group by one list or one to-many relation; send one for each")


def _function_output(resolver: FieldResolver, term: _Select) -> AggregateOutput:
    """Build the output for one term in "select"."""
    function = term.op
    if term.field is None:
        if function != "count":
            raise invalid_query(f'{function} in an aggregate needs a "field"')
        return AggregateOutput(_result_of_type(term.alias or function, int), None, function)
    path = resolver.field(term.field, _EITHER_ABILITY)
    _check_usage(resolver, path, function, _KINDS_FOR[function])
    name = term.alias or f"{function}_{term.field.replace('.', '_')}"
    if function in ("min", "max"):
        return AggregateOutput(_result_like(name, path), path, function)
    if function.startswith("count") or (function == "sum" and path.kind is Kind.INTEGER):
        return AggregateOutput(_result_of_type(name, int), path, function)
    python_type = Decimal if path.kind is Kind.DECIMAL else float
    return AggregateOutput(_result_of_type(name, python_type), path, function)
