"""JSON schemas that stand alone, made from those that OpenAPI has."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import JsonSchemaMode

Schema = dict[str, Any]
# Schemas, by the `$ref` that names each.
Definitions = Mapping[str, Schema]

_HOLD_ONE = ("items", "additionalProperties", "propertyNames", "contains", "not", "if", "then", "else")
_HOLD_A_LIST = ("anyOf", "oneOf", "allOf", "prefixItems")
_HOLD_A_MAP = ("properties", "patternProperties")


def generated(types: Iterable[Any], mode: JsonSchemaMode) -> tuple[dict[Any, Schema], dict[str, Schema]]:
    """In one pass, since each record leads to every record that it is related to."""
    found, shared = TypeAdapter.json_schemas([(each, mode, TypeAdapter(each)) for each in set(types)])
    definitions = {f"#/$defs/{name}": schema for name, schema in shared.get("$defs", {}).items()}
    return {each: schema for (each, _), schema in found.items()}, definitions


def resolved(schema: Schema, definitions: Definitions) -> Schema:
    return definitions.get(schema.get("$ref", ""), schema)


def rewritten(schema: Any, change: Callable[[Schema], Schema]) -> Any:
    """A copy with each schema in it changed. A property that is called like a keyword is left alone."""
    if not isinstance(schema, dict):
        return schema
    copy = dict(schema)
    for keyword, value in schema.items():
        if keyword in _HOLD_ONE:
            copy[keyword] = rewritten(value, change)
        elif keyword in _HOLD_A_LIST:
            copy[keyword] = [rewritten(each, change) for each in value]
        elif keyword in _HOLD_A_MAP:
            copy[keyword] = {name: rewritten(each, change) for name, each in value.items()}
    return change(copy)


def standing_alone(schema: Schema, definitions: Definitions) -> Schema:
    """With the definitions that it leads to, and no others."""
    names: dict[str, str] = {}
    waiting: list[str] = []

    def localise(part: Schema) -> Schema:
        # It is OpenAPI's keyword, and its mapping holds references too.
        part.pop("discriminator", None)
        if (reference := part.get("$ref", "")) in definitions:
            if reference not in names:
                name = reference.rpartition("/")[2]
                names[reference] = f"{name}{len(names)}" if name in names.values() else name
                waiting.append(reference)
            part["$ref"] = f"#/$defs/{names[reference]}"
        return part

    whole: Schema = rewritten(schema, localise)
    while waiting:
        reference = waiting.pop()
        whole.setdefault("$defs", {})[names[reference]] = rewritten(definitions[reference], localise)
    return whole


def object_of(properties: Mapping[str, Schema], required: Iterable[str] = ()) -> Schema:
    needed = {"required": names} if (names := list(required)) else {}
    return {"type": "object", "properties": dict(properties), **needed, "additionalProperties": False}
