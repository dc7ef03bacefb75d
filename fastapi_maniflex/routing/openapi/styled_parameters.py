"""Adapts a route's documented query parameters to the model's `Style` and `Schemas`."""

from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.query.operators import (
    MULTI_VALUED,
    OPERATORS_FOR,
    PATTERN_OPERATORS,
    Operator,
)
from fastapi_maniflex.query.paging import Paging
from fastapi_maniflex.query.parse import list_parameter_names
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.typed_filters import parameter_name
from fastapi_maniflex.routing.openapi.parameters import (
    Parameter,
    fields_that_are,
    query_parameter,
    sortable_names,
    text_schema,
    to_many_names,
)

# Past this many paths, `include` lists only the shorter ones.
_MAX_INCLUDE_PATHS = 200
_CHOICE_DESCRIPTIONS = {
    "sort": "The order of the rows.",
    "include": "Related rows to embed.",
    "counts": "Relations whose rows to count.",
}


def with_paging(parameters: list[Parameter], paging: Paging) -> list[Parameter]:
    """Return a list's parameters with those for paging renamed, replaced or left out."""
    names = {standard: name for name, standard in paging.parameters().items()}
    adapted = []
    for parameter in parameters:
        standard = parameter["name"]
        if standard == "page" and paging.offset_param:
            description = "How many rows to skip."
            adapted.append(
                query_parameter(paging.offset_param, description, type="integer", minimum=0, default=0)
            )
        elif standard in names:
            adapted.append(parameter | {"name": names[standard]})
        elif standard not in ("page", "count", "cursor"):
            adapted.append(parameter)
    return adapted


def with_types(parameters: list[Parameter], resource: CompiledResource) -> list[Parameter]:
    """Return the parameters with one for each filter, and with the choices of `sort` and `include` listed."""
    model = resource.model
    limits = resource.limits
    reserved = {"filter", "locale", *list_parameter_names(resource.paging)}
    sortable = sortable_names(model)
    choices = {
        "sort": [name + direction for name in sortable for direction in ("", ":asc", ":desc")],
        "include": _include_paths(model, limits),
        "counts": to_many_names(model),
    }
    adapted: list[Parameter] = []
    for parameter in parameters:
        name = parameter["name"]
        if name == "filter":
            for path, field in fields_that_are(model, "filterable", to_many=True).items():
                adapted += _filter_parameters(path, field, reserved, limits)
        elif name in choices:
            schema = {"type": "array", "items": {"type": "string", "enum": choices[name]}}
            most = limits.sort_terms if name == "sort" else limits.includes
            description = _CHOICE_DESCRIPTIONS[name]
            adapted.append(query_parameter(name, description, **schema, maxItems=most))
        else:
            adapted.append(parameter)
    return adapted


def _include_paths(model: ModelSpec, limits: Limits) -> list[str]:
    """Return the dotted relation paths that follow no relation twice, shortest first."""
    paths: list[tuple[Relation, ...]] = []
    level: list[tuple[Relation, ...]] = [()]
    for _ in range(limits.relation_depth):
        level = [
            (*path, relation)
            for path in level
            for relation in (path[-1].target if path else model).public_relations.values()
            if relation not in path
        ]
        if paths and len(paths) + len(level) > _MAX_INCLUDE_PATHS:
            break
        paths += level
    return [".".join(relation.public_name for relation in path) for path in paths]


def _filter_parameters(
    path: str, field: FieldSpec, reserved: set[str], limits: Limits
) -> Iterator[Parameter]:
    operators = OPERATORS_FOR[Kind.TEXT] if field.translated else FieldPath((), field).operators()
    for operator in operators:
        schema = _value_schema(field)
        if operator is Operator.NOT_NULL:
            # `is_null=false` says the same.
            continue
        if operator is Operator.IS_NULL:
            if not (field.column.nullable or "." in path):
                continue
            schema = {"type": "boolean"}
        elif operator is Operator.ON:
            schema = {"type": "string", "format": "date"}
        elif operator is Operator.BETWEEN:
            schema = {"type": "array", "items": schema, "minItems": 2, "maxItems": 2}
        elif operator in MULTI_VALUED:
            schema = {"type": "array", "items": schema, "maxItems": limits.list_values}
        elif operator in PATTERN_OPERATORS:
            schema = {"type": "string", "maxLength": limits.pattern_length}
        description = f"Filter `{path}` with `{operator}`."
        yield query_parameter(parameter_name(path, operator, reserved), description, **schema)


def _value_schema(field: FieldSpec) -> dict[str, Any]:
    codec = field.codec
    if get_origin(codec.python_type) is Literal:
        return {"enum": [value for value in get_args(codec.python_type) if value is not None]}
    if codec.kind is Kind.FLOAT:
        return {"type": "number"}
    if codec.kind is Kind.DECIMAL:
        # A response has a decimal as a string, and a client may filter by that.
        return {"anyOf": [{"type": "number"}, {"type": "string", "pattern": r"^-?[0-9]+(\.[0-9]+)?$"}]}
    return text_schema(field)
