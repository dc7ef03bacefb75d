"""Generates the declaration of one column in a model class."""

from datetime import date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

from fastapi_maniflex.blueprints.names import PythonNames, members
from fastapi_maniflex.blueprints.source import (
    INDENT,
    Brackets,
    Code,
    Imports,
    assignment,
    call,
    fits,
    lines,
    literal,
    spread,
    string,
)
from fastapi_maniflex.blueprints.spec import TENANT_FIELD, Entity, Field
from fastapi_maniflex.blueprints.values import DECIMAL_DIGITS

LIBRARY = "fastapi_maniflex"

_FILTERABLE = ("text", "bool", "enum", "uuid", "relation")
_SORTABLE = ("string", "int", "float", "decimal", "timestamp", "date")


def column(entity: Entity, field: Field, names: PythonNames, imports: Imports) -> list[str]:
    """Return the source lines that declare a column."""
    attribute = names.attributes[field]
    annotation = _annotation(field, names, imports)
    options = _options(entity, field, names, imports)
    head = f"{attribute}: {annotation}"
    if not options and fits(INDENT + head):
        return [INDENT + head]
    default = options.get("default")
    if len(options) == 1 and default and field.type != "json" and fits(line := f"{INDENT}{head} = {default}"):
        return [line]
    value = call(imports.name("sqlmodel", "Field"), **options) if options else None
    if isinstance(annotation, Brackets) and not fits(f"{INDENT}{head} = Field("):
        *above, last = spread(Brackets(f"{attribute}: {annotation.opening}", annotation.items, "]"), INDENT)
        return [*above, *(assignment("]", value, INDENT) if value else [last])]
    return assignment(head, value, INDENT) if value else lines(head, INDENT)


def _annotation(field: Field, names: PythonNames, imports: Imports) -> Code:
    """Return the column's annotation, with the markers that suit its type."""
    if field.type == "json":
        return imports.name("typing", "Any")
    markers: list[Code]
    if field.is_implied:
        markers = [imports.name(LIBRARY, "Hidden")]
    elif field.type in _SORTABLE:
        markers = [imports.name(LIBRARY, "Filterable"), imports.name(LIBRARY, "Sortable")]
    elif field.type in _FILTERABLE:
        markers = [imports.name(LIBRARY, "Filterable")]
    else:
        accept = {"accept": string("image/*")} if field.type == "image" else {}
        markers = [call(imports.name(LIBRARY, "Upload"), **accept)]
    python_type = _type(field, names, imports) + " | None" * field.is_nullable
    return Brackets(f"{imports.name('typing', 'Annotated')}[", [python_type, *markers], "]")


def _type(field: Field, names: PythonNames, imports: Imports) -> str:
    match field.type:
        case "int" | "float" | "bool":
            return field.type
        case "decimal":
            return imports.name("decimal", "Decimal")
        case "uuid" | "relation":
            return imports.name("uuid", "UUID")
        case "timestamp" | "date":
            # Through the module, so that a field can be called `date`.
            return f"{imports.module('datetime', 'dt')}.{'date' if field.type == 'date' else 'datetime'}"
        case "enum":
            return names.enums[field]
    return "str"


def _options(entity: Entity, field: Field, names: PythonNames, imports: Imports) -> dict[str, Code]:
    """Return the keyword arguments for the column's `Field()`."""
    options: dict[str, Code] = {}
    if field.default is not None or field.is_nullable:
        options["default"] = _default(field, names)
    if field.target:
        options["foreign_key"] = string(f"{field.target.table}.id")
    if field.unique and not unique_with(entity, field) and not entity.soft_delete:
        options["unique"] = "True"
    elif field.target or field.name in (entity.owner_field, entity.multi_tenant and TENANT_FIELD):
        options["index"] = "True"
    bounds = ("min_length", "max_length") if field.type in ("string", "text") else ("ge", "le")
    for option, bound in zip(bounds, (field.min, field.max), strict=True):
        if bound is not None:
            options[option] = _bound(bound)
    if field.type == "decimal":
        options |= {"max_digits": str(DECIMAL_DIGITS), "decimal_places": str(field.decimal_places)}
    elif field.type == "text":
        options["sa_type"] = imports.name("sqlmodel", "Text")
    elif field.type == "json":
        json_type = imports.name("sqlmodel", "JSON")
        options["sa_type"] = call(json_type, none_as_null="True") if field.is_nullable else json_type
        options["nullable"] = str(field.is_nullable)
    if names.attributes[field] != field.name:
        options |= {"alias": string(field.name), "sa_column_kwargs": literal({"name": field.name})}
    return options


def unique_with(entity: Entity, field: Field) -> list[str]:
    """Return the other columns in a unique field's constraint.

    Uniqueness is per tenant, because one tenant's value must not block another's or reveal that it exists.
    """
    return [TENANT_FIELD] if entity.multi_tenant and field.name != TENANT_FIELD else []


def _bound(value: Any) -> Code:
    # `Field` takes no Decimal here, and a float represents one with this many digits exactly.
    if isinstance(value, Decimal):
        value = int(value) if value == int(value) else float(value)
    return literal(value)


def _default(field: Field, names: PythonNames) -> Code:
    match value := field.default:
        case str() if field.type == "enum":
            return f"{names.enums[field]}.{members(field.values)[value]}"
        case Decimal():
            return call("Decimal", string(f"{value:f}") if field.decimal_places else str(int(value)))
        case UUID():
            return call("UUID", string(str(value)))
        case datetime():
            parts = [*value.timetuple()[:6], *[value.microsecond] * bool(value.microsecond)]
            return call("dt.datetime", *map(str, parts), tzinfo="dt.UTC")
        case date():
            return call("dt.date", *map(str, value.timetuple()[:3]))
    return literal(value)
