"""Describes a model's path and query parameters for OpenAPI."""

from collections.abc import Iterable
from typing import Any

from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import LOCALE_PATTERN
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.operators import OPERATORS_FOR, OPERATORS_FOR_KEY
from fastapi_maniflex.query.paths import FieldPath

Parameter = dict[str, Any]

# Swagger UI shows a file picker for either of the last two keys, by its version.
FILE_SCHEMA = {"type": "string", "format": "binary", "contentMediaType": "application/octet-stream"}

_KEY_SCHEMAS: dict[Kind, dict[str, str]] = {
    Kind.INTEGER: {"type": "integer"},
    Kind.BOOLEAN: {"type": "boolean"},
    Kind.UUID: {"type": "string", "format": "uuid"},
    Kind.DATE: {"type": "string", "format": "date"},
    Kind.DATETIME: {"type": "string", "format": "date-time"},
}


def key_parameters(model: ModelSpec) -> list[Parameter]:
    return [
        {"name": field.name, "in": "path", "required": True, "schema": text_schema(field)}
        for field in model.key
    ]


def text_schema(field: FieldSpec) -> dict[str, Any]:
    """For a value that travels as text, in a path or a form."""
    if field.codec.kind is Kind.ENUM:
        return {"type": "string", "enum": list(field.codec.choices)}
    return dict(_KEY_SCHEMAS.get(field.codec.kind, {"type": "string"}))


def row_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    readable = [
        *(field.public_name for field in model.public_fields.values() if field.readable),
        *model.derived().values(),
    ]
    parameters = [
        query_parameter(
            "select", f"Only these fields, separated by commas: {listed(readable)}.", type="string"
        )
    ]
    if model.relations:
        description = (
            f"Related rows to embed, separated by commas: {listed(model.public_relations)}. "
            f"Nest them with dots, up to {limits.relation_depth} deep."
        )
        parameters.insert(0, query_parameter("include", description, type="string"))
    return parameters


def list_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    default_limit = min(limits.default_page_size, limits.page_size)
    parameters = [
        query_parameter("page", "Counted from 1.", type="integer", minimum=1, default=1),
        query_parameter(
            "limit",
            f"Rows in a page, cut to {limits.page_size}.",
            type="integer",
            minimum=1,
            default=default_limit,
        ),
        query_parameter(
            "count", "`false` skips the total, which is slow on a large table.", type="boolean", default=True
        ),
    ]
    if model.cursor_order:
        description = (
            "Empty for the first page, then a reply's `next_cursor` or `prev_cursor`. It replaces `page`."
        )
        cursor = query_parameter("cursor", description, type="string", maxLength=limits.cursor_length)
        parameters.append(cursor | {"allowEmptyValue": True})
    parameters += matching_parameters(model, limits)
    return parameters + sort_parameters(model, limits)


def sort_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    parameters = []
    if sortable := _reachable(model, "sortable", to_many=False):
        description = f"`field:asc` or `field:desc`, on {listed(sortable)}."
        parameters.append(query_parameter("sort", description, **_strings(limits.sort_terms)))
    return parameters


def matching_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Those that choose rows."""
    parameters = []
    if model.search is not None:
        description = f"Words to find in {listed(field.public_name for field in model.search.fields)}."
        parameters.append(query_parameter("q", description, type="string", maxLength=limits.search_length))
    if filterable := _reachable(model, "filterable", to_many=True):
        rows = [row for name, field in filterable.items() for row in _filter_rows(name, field)]
        description = (
            "`field:operator:value`. All must match; those sent as `filter[0]` form an OR group.\n\n"
            "| Field | Value | Operators |\n|---|---|---|\n" + "\n".join(rows)
        )
        parameters.append(query_parameter("filter", description, **_strings(limits.filters)))
    return parameters


def locale_parameters(model: ModelSpec) -> list[Parameter]:
    if not any(
        each.translated for each in [model, *(relation.target for relation in model.relations.values())]
    ):
        return []
    rules = model.locales
    choices = f" One of {listed(rules.supported)}." if rules.supported else ""
    description = f"The language of translated fields.{choices} It falls back to `{rules.defaults[0]}`."
    return [query_parameter("locale", description, type="string", pattern=LOCALE_PATTERN)]


def _filter_rows(name: str, field: FieldSpec) -> list[str]:
    rows = [(f"`{name}`", _value_type(field), FieldPath((), field).operators())]
    if field.translated:
        rows = [(f"`{name}`, `{name}.<locale>`", "text", OPERATORS_FOR[Kind.TEXT])]
    elif field.codec.kind is Kind.JSON and not field.codec.custom:
        rows.append((f"`{name}.<key>`", "text or number", OPERATORS_FOR_KEY))
    return [f"| {names} | {value} | {', '.join(operators)} |" for names, value, operators in rows]


def _reachable(model: ModelSpec, ability: str, *, to_many: bool) -> dict[str, FieldSpec]:
    """The model's own fields, and those one relation away."""
    related = [
        (f"{name}.", r.target) for name, r in model.public_relations.items() if to_many or not r.to_many
    ]
    return {
        prefix + name: field
        for prefix, owner in [("", model), *related]
        for name, field in owner.public_fields.items()
        if getattr(field, ability)
    }


def _value_type(field: FieldSpec) -> str:
    storage = field.codec
    return listed(storage.choices).replace("|", "\\|") if storage.kind is Kind.ENUM else storage.kind.value


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _strings(most: int) -> dict[str, Any]:
    return {"type": "array", "items": {"type": "string"}, "maxItems": most}


def query_parameter(name: str, description: str, **schema: Any) -> Parameter:
    return {"name": name, "in": "query", "required": False, "description": description, "schema": schema}
