"""Builds self-contained JSON schemas from pydantic's and OpenAPI's."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import JsonSchemaMode

Schema = dict[str, Any]
# Schemas, by the `$ref` that names each.
Definitions = Mapping[str, Schema]

# Keywords whose value is one subschema, a list of them, or a map of them.
_SCHEMA_KEYWORDS = ("items", "additionalProperties", "propertyNames", "contains", "not", "if", "then", "else")
_LIST_KEYWORDS = ("anyOf", "oneOf", "allOf", "prefixItems")
_MAP_KEYWORDS = ("properties", "patternProperties")


def generate_schemas(
    types: Iterable[Any], mode: JsonSchemaMode
) -> tuple[dict[Any, Schema], dict[str, Schema]]:
    """Return the JSON schema of each type, and the definitions that they share.

    All are generated in one pass, because each record refers to every record that it is related to.
    """
    schemas, shared = TypeAdapter.json_schemas([(type_, mode, TypeAdapter(type_)) for type_ in set(types)])
    definitions = {f"#/$defs/{name}": schema for name, schema in shared.get("$defs", {}).items()}
    return {type_: schema for (type_, _), schema in schemas.items()}, definitions


def resolve_ref(schema: Schema, definitions: Definitions) -> Schema:
    return definitions.get(schema.get("$ref", ""), schema)


def map_schema(schema: Any, change: Callable[[Schema], Schema]) -> Any:
    """Return a copy of a schema with `change` applied to it and to every subschema.

    A property that has the name of a keyword is not mistaken for one.
    """
    if not isinstance(schema, dict):
        return schema
    copy = dict(schema)
    for keyword, value in schema.items():
        if keyword in _SCHEMA_KEYWORDS:
            copy[keyword] = map_schema(value, change)
        elif keyword in _LIST_KEYWORDS:
            copy[keyword] = [map_schema(item, change) for item in value]
        elif keyword in _MAP_KEYWORDS:
            copy[keyword] = {name: map_schema(item, change) for name, item in value.items()}
    return change(copy)


def with_definitions(schema: Schema, definitions: Definitions) -> Schema:
    """Return a copy of a schema whose `$defs` hold exactly the definitions that it refers to."""
    names: dict[str, str] = {}
    pending: list[str] = []

    def localise(subschema: Schema) -> Schema:
        # `discriminator` is OpenAPI's keyword, and its mapping holds references too.
        subschema.pop("discriminator", None)
        if (reference := subschema.get("$ref", "")) in definitions:
            if reference not in names:
                name = reference.rpartition("/")[2]
                names[reference] = f"{name}{len(names)}" if name in names.values() else name
                pending.append(reference)
            subschema["$ref"] = f"#/$defs/{names[reference]}"
        return subschema

    result: Schema = map_schema(schema, localise)
    while pending:
        reference = pending.pop()
        result.setdefault("$defs", {})[names[reference]] = map_schema(definitions[reference], localise)
    return result


def object_schema(properties: Mapping[str, Schema], required: Iterable[str] = ()) -> Schema:
    """Return the schema of an object that has only these properties."""
    keywords = {"required": names} if (names := list(required)) else {}
    return {"type": "object", "properties": dict(properties), **keywords, "additionalProperties": False}
