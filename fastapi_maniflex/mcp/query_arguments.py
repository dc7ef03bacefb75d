"""A tool's query arguments: filter, sort, select, include, paging and locale.

Each is converted to the URL query syntax, and the route's own parser has the final say on it.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter
from pydantic_core import to_json

from fastapi_maniflex.mcp.arguments import Argument, parameter_schema
from fastapi_maniflex.mcp.permissions import ToolPermission
from fastapi_maniflex.mcp.schemas import Schema, object_schema
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.model.output.exposure import is_shown_through
from fastapi_maniflex.model.spec import COUNTS_KEY, FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import READING, WITH_BODY, Operation
from fastapi_maniflex.query.operators import (
    FIELD_COMPARISONS,
    MULTI_VALUED,
    NULL_TESTS,
    OPERATORS_BY_NAME,
    OPERATORS_FOR,
    OPERATORS_FOR_KEY,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.values import as_text
from fastapi_maniflex.routing.openapi import parameters

_SCALARS = [{"type": "string"}, {"type": "number"}, {"type": "boolean"}]
_NULL_TEST_FOR = {Operator.EQ: Operator.IS_NULL, Operator.NEQ: Operator.NOT_NULL}
_CONDITION = "#/mcp/Condition"


class _StrictArgument(BaseModel):
    """The base of the structured arguments. Pydantic's error messages show the names of its subclasses."""

    model_config = ConfigDict(extra="forbid")


class _Condition(_StrictArgument):
    """One condition of the `filter` argument."""

    field: str
    operator: str
    value: Any = None


class _Group(_StrictArgument):
    """A group of conditions, of which a row must meet at least one."""

    any_of: list[_Condition] = Field(min_length=1)


class _Order(_StrictArgument):
    """One term of the `sort` argument."""

    field: str
    direction: Literal["asc", "desc"] = "asc"


class _IncludeOptions(_StrictArgument):
    """The options of one relation in the `include_options` argument."""

    where: dict[str, Any] | None = None
    sort: list[_Order] = []
    limit: int | None = None


_WHERE: Schema = {"type": "object", "description": parameters.WHERE_DESCRIPTION}
_INCLUDE_OPTIONS: Schema = {
    "type": "object",
    "description": "By included relation: which of its rows to embed. `where` and `sort` are as for a list.",
    "additionalProperties": object_schema(
        {
            "where": {"type": "object"},
            "sort": {"type": "array", "items": {"type": "object"}},
            "limit": {"type": "integer", "minimum": 1},
        },
        [],
    ),
}
_OPTIONS_BY_PATH = TypeAdapter(dict[str, _IncludeOptions])
_OBJECTS = TypeAdapter(list[dict[str, Any]])
_ORDERS = TypeAdapter(list[_Order])


def query_arguments(tool: Tool, permission: ToolPermission) -> tuple[list[Argument], dict[str, Schema]]:
    """Return the query arguments that a caller may use, and the definitions that their schemas refer to."""
    model = tool.model
    arguments = []
    definitions = {}
    countable = [name for name in parameters.to_many_names(model) if name in permission.relations]
    plain = parameters.locale_parameters(model) if tool.operation in (*READING, *WITH_BODY) else []
    if tool.operation is Operation.LIST:
        list_parameters = parameters.list_parameters(model, tool.resource.limits)
        plain += [
            parameter for parameter in list_parameters if parameter["name"] not in ("filter", "where", "sort")
        ]
        filterable = dict(_reachable_fields(model, permission, "filterable"))
        definitions[_CONDITION] = _condition_schema(filterable)
        condition = {"$ref": _CONDITION}
        group = object_schema({"any_of": {"type": "array", "items": condition, "minItems": 1}}, ["any_of"])
        items = {"anyOf": [condition, group]} if filterable else {}
        filters = _list_of(items, "A row must meet each of these, and one condition of each `any_of`.")
        sortable_names = [name for name, _ in _reachable_fields(model, permission, "sortable")]
        sortable = _name_schema([*sortable_names, *(f"{COUNTS_KEY}.{name}" for name in countable)])
        direction = {"type": "string", "enum": ["asc", "desc"], "default": "asc"}
        order = sortable and object_schema({"field": sortable, "direction": direction}, ["field"])
        arguments += [
            Argument("query", "filter", filters, to_query=_filter_params),
            Argument("query", "where", _WHERE if filterable else {}, to_query=_where_params),
            Argument("query", "sort", _list_of(order, "The first counts most."), to_query=_sort_params),
        ]
    if tool.operation in READING:
        readable = [name for name, field in model.public_fields.items() if field.readable]
        readable += model.computed_names().values()
        relations = permission.relations
        fields = _name_schema([name for name in readable if name not in permission.concealed], relations)
        select = _list_of(fields, "Only these fields. `relation.field` names one of an included row.")
        include = _list_of(_name_schema(relations, relations), "Related rows to embed. Dots nest them.")
        arguments += [Argument("query", "select", select), Argument("query", "include", include)]
        counts = _list_of(_name_schema(countable), f"Relations whose rows to count, under `{COUNTS_KEY}`.")
        arguments += [
            Argument("query", "counts", counts),
            Argument(
                "query", "include_options", _INCLUDE_OPTIONS if countable else {}, to_query=_option_params
            ),
        ]
    arguments += [Argument("query", parameter["name"], parameter_schema(parameter)) for parameter in plain]
    return [argument for argument in arguments if argument.schema], definitions


def _list_of(items: Schema, description: str) -> Schema:
    """Return the schema of a list of `items`, or an empty schema if there is nothing to choose from."""
    return items and {"type": "array", "items": items, "description": description}


def _name_schema(names: Collection[str], stems: Collection[str] = ()) -> Schema:
    """Return the schema of a string that is one of `names`, or a dotted path beneath one of `stems`."""
    exact = {"type": "string", "enum": list(names)} if names else {}
    if not stems:
        return exact
    # JavaScript rejects some of the escapes that `re.escape` makes.
    choices = "|".join(re.sub(r"[$^.*+?()[\]{}|\\]", r"\\\g<0>", stem) for stem in stems)
    return {"anyOf": [exact, {"type": "string", "pattern": rf"^({choices})\..+"}]}


def _reachable_fields(
    model: ModelSpec, permission: ToolPermission, flag: str
) -> Iterator[tuple[str, FieldSpec]]:
    """Yield the "filterable" or "sortable" fields of the model, and of models one relation away."""
    for name, field in model.public_fields.items():
        if getattr(field, flag) and name not in permission.concealed:
            yield name, field
    for prefix, concealed in permission.relations.items():
        relation = model.public_relations[prefix]
        if flag == "filterable" or not relation.to_many:
            for name, field in relation.target.public_fields.items():
                if getattr(field, flag) and name not in concealed and is_shown_through([relation], field):
                    yield f"{prefix}.{name}", field


def _condition_schema(fields: Mapping[str, FieldSpec]) -> Schema:
    """Return the schema of one filter condition on these fields."""
    stems = []
    operators = set[Operator]()
    kinds = []
    for name, field in fields.items():
        codec = field.codec
        operators.update(FieldPath((), field).operators())
        if field.translated or (codec.kind is Kind.JSON and not codec.has_custom_type):
            stems.append(name)
            operators.update(OPERATORS_FOR[Kind.TEXT] if field.translated else OPERATORS_FOR_KEY)
        kind = "text" if field.translated else codec.kind.value
        kinds.append(f"{name} ({' | '.join(codec.choices) if codec.kind is Kind.ENUM else kind})")
    value = {
        "anyOf": [*_SCALARS, {"type": "array", "items": {"anyOf": _SCALARS}}],
        "description": "A list for in, not_in, between, has_any and has_all. A field's name for gt_field and "
        "the like. Leave it out for is_null and not_null.",
    }
    properties: dict[str, Schema] = {
        "field": _name_schema(fields, stems) | {"description": ", ".join(kinds)},
        "operator": {
            "type": "string",
            "enum": [op.value for op in Operator if FIELD_COMPARISONS.get(op, op) in operators],
        },
        "value": value,
    }
    return object_schema(properties, ["field", "operator"])


def _filter_params(value: Any) -> list[tuple[str, str]]:
    """Convert the `filter` argument to query parameters. The conditions of a group share an index."""
    params = []
    for position, item in enumerate(_OBJECTS.validate_python(value)):
        if "any_of" in item:
            conditions = _Group.model_validate(item).any_of
            params += [(f"filter[{position}]", _format_condition(condition)) for condition in conditions]
        else:
            params.append(("filter", _format_condition(_Condition.model_validate(item))))
    return params


def _format_condition(condition: _Condition) -> str:
    """Format a condition as `field:operator:value`."""
    field = condition.field
    operator_name = condition.operator
    value = condition.value
    if ":" in field + operator_name:
        raise ValueError("Give the field, the operator and the value each under its own key")
    operator = OPERATORS_BY_NAME.get(operator_name)
    if value is None:
        if operator in _NULL_TEST_FOR and "value" in condition.model_fields_set:
            operator_name = _NULL_TEST_FOR[operator]
        return f"{field}:{operator_name}"
    takes_list = operator in MULTI_VALUED or (operator is Operator.OVERLAPS and isinstance(value, list))
    if operator is not None and operator not in NULL_TESTS and takes_list != isinstance(value, list):
        raise ValueError(f"'{operator}' takes {'a list of values' if takes_list else 'one value'}")
    if isinstance(value, list):
        items = (re.sub(r"[,\\]", r"\\\g<0>", as_text(item)) for item in value)
        return f"{field}:{operator_name}:{','.join(items)}"
    return f"{field}:{operator_name}:{as_text(value)}"


def _sort_params(value: Any) -> list[tuple[str, str]]:
    return [("sort", f"{term.field}:{term.direction}") for term in _ORDERS.validate_python(value)]


def _where_params(value: Any) -> list[tuple[str, str]]:
    return [("where", to_json(value).decode())]


def _option_params(value: Any) -> list[tuple[str, str]]:
    """Convert the `include_options` argument to parameters such as `reviews.limit`."""
    params = []
    for path, options in _OPTIONS_BY_PATH.validate_python(value).items():
        own = _sort_params(options.sort) + (_where_params(options.where) if options.where else [])
        own += [] if options.limit is None else [("limit", str(options.limit))]
        params += [(f"{path}.{name}", text) for name, text in own]
    return params
