"""Describes a model's path and query parameters for OpenAPI."""

from collections.abc import Iterable
from typing import Any

from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import LOCALE_PATTERN
from fastapi_maniflex.model.markers import Filterable, Sortable
from fastapi_maniflex.model.output.exposure import is_shown_through
from fastapi_maniflex.model.spec import COUNTS_KEY, FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.operators import OPERATORS_FOR, OPERATORS_FOR_KEY
from fastapi_maniflex.query.parse import SEARCH_MODES
from fastapi_maniflex.query.paths import FieldPath

Parameter = dict[str, Any]

# Swagger UI shows a file picker for `format` or for `contentMediaType`, depending on its version.
FILE_SCHEMA = {"type": "string", "format": "binary", "contentMediaType": "application/octet-stream"}

WHERE_DESCRIPTION = (
    'A filter as JSON: `{"field": {"operator": value}}`. `and` and `or` take lists, and `not` an object. '
    "A to-one relation takes an object, and a to-many relation takes `some`, `none` or `every`."
)

_MARKERS = {"filterable": Filterable, "sortable": Sortable}
_KEY_SCHEMAS: dict[Kind, dict[str, str]] = {
    Kind.INTEGER: {"type": "integer"},
    Kind.BOOLEAN: {"type": "boolean"},
    Kind.UUID: {"type": "string", "format": "uuid"},
    Kind.DATE: {"type": "string", "format": "date"},
    Kind.DATETIME: {"type": "string", "format": "date-time"},
}


def key_parameters(model: ModelSpec) -> list[Parameter]:
    """Return the path parameters for a model's primary key."""
    return [
        {"name": name, "in": "path", "required": True, "schema": text_schema(field)}
        for field, name in model.key_parameters.items()
    ]


def text_schema(field: FieldSpec) -> dict[str, Any]:
    """Return the schema of a field whose value is sent as text, in a path or a form."""
    if field.codec.kind is Kind.ENUM:
        return {"type": "string", "enum": list(field.codec.choices)}
    if field.is_shown_as_text:
        return {"type": "string", "format": "int64"}
    return dict(_KEY_SCHEMAS.get(field.codec.kind, {"type": "string"}))


def row_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return the parameters that shape each row of a response: `include`, `counts` and `select`."""
    parameters = []
    if model.public_relations:
        description = (
            f"Related rows to embed, separated by commas: {code_list(model.public_relations)}. "
            f"Nest them with dots, up to {limits.relation_depth} deep."
        )
        parameters.append(query_parameter("include", description, type="string"))
    if countable := to_many_names(model):
        description = f"Relations whose rows to count, separated by commas: {code_list(countable)}."
        parameters.append(query_parameter("counts", description, type="string"))
    readable = [field.public_name for field in model.public_fields.values() if field.readable]
    readable += model.computed_names().values()
    description = f"Only these fields, separated by commas: {code_list(readable)}."
    return [*parameters, query_parameter("select", description, type="string")]


def to_many_names(model: ModelSpec) -> list[str]:
    return [name for name, relation in model.public_relations.items() if relation.to_many]


def include_option_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return the parameters that filter, sort and limit the rows of each included to-many relation."""
    parameters = []
    for name in to_many_names(model):
        most = f"The most `{name}` to include for each row, cut to {limits.included_per_parent}."
        parameters += [
            query_parameter(f"{name}.where", f"A JSON filter on the included `{name}`.", type="string"),
            query_parameter(f"{name}.sort", f"The order of the included `{name}`.", type="string"),
            query_parameter(f"{name}.limit", most, type="integer", minimum=1),
            query_parameter(f"{name}.offset", f"How many `{name}` to skip.", type="integer", minimum=0),
        ]
    return parameters


def sortable_names(model: ModelSpec) -> list[str]:
    """Return the names that a list can be sorted by, through at most one relation."""
    counts = [f"{COUNTS_KEY}.{name}" for name in to_many_names(model)]
    return [*fields_that_are(model, "sortable", to_many=False), *counts]


def list_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return the parameters that paginate, search, filter and sort a list."""
    default_limit = min(limits.default_page_size, limits.page_size)
    limit_description = f"Rows in a page, cut to {limits.page_size}."
    count_description = "`false` skips the total, which is slow on a large table. `estimated` may guess it."
    count_types = [{"type": "boolean"}, {"type": "string", "enum": ["estimated"]}]
    parameters = [
        query_parameter("page", "Counted from 1.", type="integer", minimum=1, default=1),
        query_parameter("limit", limit_description, type="integer", minimum=1, default=default_limit),
        query_parameter("count", count_description, anyOf=count_types, default=True),
    ]
    if model.cursor_order:
        description = (
            "Empty for the first page, then a reply's `next_cursor` or `prev_cursor`. It replaces `page`."
        )
        cursor = query_parameter("cursor", description, type="string", maxLength=limits.cursor_length)
        parameters.append(cursor | {"allowEmptyValue": True})
    return parameters + matching_parameters(model, limits) + sort_parameters(model, limits)


def sort_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return the `sort` parameter, if any field is sortable."""
    if sortable := sortable_names(model):
        description = f"`field:asc` or `field:desc`, on {code_list(sortable)}."
        return [query_parameter("sort", description, **_string_array(limits.sort_terms))]
    return []


def matching_parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return the parameters that choose which rows match: `q`, `filter` and `where`."""
    parameters = []
    if model.search is not None:
        description = f"Words to find in {code_list(field.public_name for field in model.search.fields)}."
        parameters.append(query_parameter("q", description, type="string", maxLength=limits.search_length))
        parameters.append(SEARCH_MODE)
    if filterable := fields_that_are(model, "filterable", to_many=True):
        rows = [row for name, field in filterable.items() for row in _filter_rows(name, field)]
        description = (
            "`field:operator:value`. All must match; those sent as `filter[0]` form an OR group. "
            "`gt_field` and the like compare with another field.\n\n"
            "| Field | Value | Operators |\n|---|---|---|\n" + "\n".join(rows)
        )
        parameters.append(query_parameter("filter", description, **_string_array(limits.filters)))
        parameters.append(query_parameter("where", WHERE_DESCRIPTION, type="string"))
    return parameters


def locale_parameters(model: ModelSpec) -> list[Parameter]:
    """Return the `locale` parameter, if the model or a directly related one has translated fields."""
    if not model.translated and not any(relation.target.translated for relation in model.relations.values()):
        return []
    rules = model.locales
    choices = f" One of {code_list(rules.supported)}." if rules.supported else ""
    description = f"The language of translated fields.{choices} It falls back to `{rules.defaults[0]}`."
    return [query_parameter("locale", description, type="string", pattern=LOCALE_PATTERN)]


def _filter_rows(name: str, field: FieldSpec) -> list[str]:
    """Return a field's rows of the Markdown table in the description of `filter`."""
    rows = [(f"`{name}`", _value_type(field), FieldPath((), field).operators())]
    if field.translated:
        rows = [(f"`{name}`, `{name}.<locale>`", "text", OPERATORS_FOR[Kind.TEXT])]
    elif field.codec.kind is Kind.JSON and not field.codec.has_custom_type:
        rows.append((f"`{name}.<key>`", "text or number", OPERATORS_FOR_KEY))
    return [f"| {names} | {value} | {', '.join(operators)} |" for names, value, operators in rows]


def fields_that_are(model: ModelSpec, ability: str, *, to_many: bool) -> dict[str, FieldSpec]:
    """Return the sortable or filterable fields of a model and its directly related models, by path."""
    fields = {name: field for name, field in model.public_fields.items() if getattr(field, ability)}
    for prefix, relation in model.public_relations.items():
        if to_many or not relation.to_many:
            fields |= {
                f"{prefix}.{name}": field
                for name, field in relation.target.public_fields.items()
                if getattr(field, ability) and is_shown_through([relation], field)
            }
    # Every key has both abilities. An app that asks for neither keeps them out of its contract.
    is_asked_for = any(not field.is_key or field.marker(_MARKERS[ability]) for field in fields.values())
    return fields if is_asked_for else {}


def _value_type(field: FieldSpec) -> str:
    codec = field.codec
    return code_list(codec.choices).replace("|", "\\|") if codec.kind is Kind.ENUM else codec.kind.value


def code_list(names: Iterable[str]) -> str:
    """Format names as Markdown code, separated by commas."""
    return ", ".join(f"`{name}`" for name in names)


def _string_array(max_items: int) -> dict[str, Any]:
    return {"type": "array", "items": {"type": "string"}, "maxItems": max_items}


def query_parameter(name: str, description: str, **schema: Any) -> Parameter:
    return {"name": name, "in": "query", "required": False, "description": description, "schema": schema}


SEARCH_MODE = query_parameter(
    "q_mode",
    "`prefix` finds the beginnings of words, for type-ahead.",
    type="string",
    enum=list(SEARCH_MODES),
)
