"""Describes a model's path and query parameters for OpenAPI."""

from collections.abc import Iterable
from typing import Any

from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.query.operators import OPERATORS_FOR

Parameter = dict[str, Any]

_KEY_SCHEMAS: dict[Kind, dict[str, str]] = {
    Kind.INTEGER: {"type": "integer"},
    Kind.BOOLEAN: {"type": "boolean"},
    Kind.UUID: {"type": "string", "format": "uuid"},
    Kind.DATE: {"type": "string", "format": "date"},
    Kind.DATETIME: {"type": "string", "format": "date-time"},
}


def key_parameters(model: ModelSpec) -> list[Parameter]:
    return [
        {"name": field.name, "in": "path", "required": True, "schema": _key_schema(field)}
        for field in model.key
    ]


def _key_schema(field: FieldSpec) -> dict[str, Any]:
    if field.storage.kind is Kind.ENUM:
        return {"type": "string", "enum": list(field.storage.choices)}
    return dict(_KEY_SCHEMAS.get(field.storage.kind, {"type": "string"}))


def row_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    readable = [
        *(field.public_name for field in model.fields.values() if field.readable),
        *model.computed.values(),
    ]
    parameters = [
        _query("select", f"Only these fields, separated by commas: {_names(readable)}.", type="string")
    ]
    if model.relations:
        description = (
            f"Related rows to embed, separated by commas: {_names(model.relations)}. "
            f"Nest them with dots, up to {limits.relation_depth} deep."
        )
        parameters.insert(0, _query("include", description, type="string"))
    return parameters


def list_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    default_limit = min(limits.default_page_size, limits.page_size)
    parameters = [
        _query("page", "Counted from 1.", type="integer", minimum=1, default=1),
        _query(
            "limit",
            f"Rows in a page, cut to {limits.page_size}.",
            type="integer",
            minimum=1,
            default=default_limit,
        ),
        _query(
            "count", "`false` skips the total, which is slow on a large table.", type="boolean", default=True
        ),
    ]
    if filterable := _reachable(model, "filterable", to_many=True):
        rows = [
            f"| `{name}` | {_value_type(field)} | {', '.join(OPERATORS_FOR[field.storage.kind])} |"
            for name, field in filterable.items()
        ]
        description = (
            "`field:operator:value`. All must match; those sent as `filter[0]` form an OR group.\n\n"
            "| Field | Value | Operators |\n|---|---|---|\n" + "\n".join(rows)
        )
        parameters.append(_query("filter", description, **_strings(limits.filters)))
    if sortable := _reachable(model, "sortable", to_many=False):
        description = f"`field:asc` or `field:desc`, on {_names(sortable)}."
        parameters.append(_query("sort", description, **_strings(limits.sort_terms)))
    return parameters


def _reachable(model: ModelSpec, ability: str, *, to_many: bool) -> dict[str, FieldSpec]:
    """The model's own fields, and those one relation away."""
    related = [(f"{name}.", r.target) for name, r in model.relations.items() if to_many or not r.to_many]
    return {
        prefix + field.public_name: field
        for prefix, owner in [("", model), *related]
        for field in owner.fields.values()
        if getattr(field, ability)
    }


def _value_type(field: FieldSpec) -> str:
    storage = field.storage
    return _names(storage.choices).replace("|", "\\|") if storage.kind is Kind.ENUM else storage.kind.value


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _strings(most: int) -> dict[str, Any]:
    return {"type": "array", "items": {"type": "string"}, "maxItems": most}


def _query(name: str, description: str, **schema: Any) -> Parameter:
    return {"name": name, "in": "query", "required": False, "description": description, "schema": schema}
