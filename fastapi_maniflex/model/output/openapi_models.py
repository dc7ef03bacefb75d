"""Builds the pydantic models that describe request bodies and response rows in OpenAPI."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from operator import or_
from typing import Any

from pydantic import BaseModel, Field, WithJsonSchema, field_serializer
from pydantic_core import PydanticUndefined

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.gate import WriteGate
from fastapi_maniflex.model.input.schemas import build_schema, default_options, field_definition
from fastapi_maniflex.model.spec import COUNTS_KEY, LINK_KEY, FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import return_type
from fastapi_maniflex.model.types.kinds import Kind

_BASE64 = {"type": "string", "contentEncoding": "base64"}
_INT64: dict[str, Any] = {"type": "string", "format": "int64", "pattern": "^-?[0-9]+$"}
# A factory keeps the default out of the document: leaving a field out is not the same as sending null.
_OPTIONAL: dict[str, Any] = {"default_factory": lambda: None}


def body_schema(
    gate: WriteGate,
    name_suffix: str,
    fields: Mapping[str, FieldSpec],
    *,
    creating: bool,
    more: Mapping[str, Any],
    is_typed: bool,
) -> type[BaseModel]:
    """Build the schema of a create or update request body.

    `more` holds the definitions of the keys that features accept beside the model's fields.
    """
    model = gate.model
    definitions = {}
    for name, field in fields.items():
        if not creating and (field.is_key or (field.immutable and not field.readable)):
            continue
        options = dict(_OPTIONAL)
        if creating and field.required and name not in gate.filled:
            options = {}
        # Client generators take a property with a default for one that must be sent.
        elif creating and not is_typed and field.info.default not in (None, PydanticUndefined):
            options = default_options(field)
        if not field.readable:
            options["json_schema_extra"] = _schema_extra(field, writeOnly=True)
        elif field.immutable and not creating:
            options["description"] = f"{field.info.description or ''} Cannot be changed once set.".strip()
        last = _json_metadata(model, field, nullable=bool(field.column.nullable))
        definitions[name] = field_definition(field, alias=field.input_names[0], last=last, **options)
        if field.translated:
            definitions[name] = (_or_null(field, dict[str, str] | str), definitions[name][1])
    for key, field in model.companions().items():
        if field.name in definitions:
            description = f"Wins over `{field.public_name}`, so that a reply can be sent back."
            definitions[key] = (dict[str, str], Field(description=description, **_OPTIONAL))
    return build_schema(model, model.name + name_suffix, definitions | dict(more), members={})


def key_definitions(model: ModelSpec, *, required: bool) -> dict[str, Any]:
    """Return the definitions of the model's primary key fields."""
    options = {} if required else _OPTIONAL
    return {
        field.name: field_definition(
            field, alias=field.public_name, last=_json_metadata(model, field, nullable=False), **options
        )
        for field in model.key
    }


def optional_definition(annotation: Any, **options: Any) -> tuple[Any, Any]:
    """Return the definition of a field that may be left out, and that has no documented default."""
    return annotation, Field(**options, **_OPTIONAL)


def require_nothing(schema: dict[str, Any]) -> None:
    """Make every property optional, since `select` may leave out any field. Use as `json_schema_extra`."""
    schema.pop("required", None)


def record_schema(
    gate: WriteGate, record_of: Callable[[ModelSpec], Any], optional: Collection[str] | None
) -> type[BaseModel]:
    """Build the schema of a row in a response.

    `record_of` returns a placeholder for a related model's schema, since relations may form cycles.
    `optional` holds the JSON keys that a response may lack, apart from relations. None stands for all.
    """
    model = gate.model
    definitions: dict[str, Any] = {}
    for name, field in model.fields.items():
        if field.readable:
            options: Any = {}
            if name not in gate.writable:
                options["json_schema_extra"] = _schema_extra(field, readOnly=True)
            last = _json_metadata(model, field, nullable=bool(field.column.nullable))
            definitions[name] = field_definition(field, alias=field.public_name, last=last, **options)
            if field.translated:
                shown = dict[str, str] | str if model.mode_of(field) == "dynamic" else str
                definitions[name] = (_or_null(field, shown), definitions[name][1])
    for key, field in model.companions().items():
        if field.readable:
            definitions[key] = (_or_null(field, dict[str, str]), Field(description="Every translation."))
    for name, field in model.expressions.items():
        definitions[name] = _read_only(field.info.annotation, field.public_name, field.info.description)
    for name, spec in model.computed_functions.items():
        definitions[name] = _read_only(spec.annotation, spec.public_name, inspect.getdoc(spec.function))
    for name, computed in model.pydantic_class.model_computed_fields.items():
        definitions[name] = _read_only(return_type(computed), model.computed[name], computed.description)
    for name, relation in model.relations.items():
        record = record_of(relation.target)
        annotation = list[record] if relation.to_many else record | None  # type: ignore[valid-type]
        note = f"Present with `include={relation.public_name}`."
        definitions[name] = optional_definition(annotation, alias=relation.public_name, description=note)
    if any(relation.to_many for relation in model.public_relations.values()):
        note = "Present with `counts=`: the number of rows in each relation that it names."
        definitions["maniflex_counts"] = optional_definition(
            dict[str, int], alias=COUNTS_KEY, description=note
        )
    if model.link_models:
        link = reduce(or_, map(record_of, model.link_models))
        note = f"Present with `include=<relation>.{LINK_KEY}`: the link that led to this row."
        definitions["maniflex_link"] = optional_definition(link | None, alias=LINK_KEY, description=note)

    def relax(schema: dict[str, Any]) -> None:
        required = schema.pop("required", ())
        if optional is not None:
            schema["required"] = [key for key in required if key not in optional]

    config: Any = {"extra": "ignore", "json_schema_extra": relax}
    return build_schema(model, f"{model.name}Record", definitions, members=_serializers(model), **config)


def _read_only(annotation: Any, alias: str, description: str | None) -> tuple[Any, Any]:
    return annotation, Field(alias=alias, description=description, json_schema_extra={"readOnly": True})


def _or_null(field: FieldSpec, annotation: Any) -> Any:
    return annotation | None if field.column.nullable else annotation


def _json_metadata(model: ModelSpec, field: FieldSpec, *, nullable: bool) -> tuple[Any, ...]:
    """Return the metadata that documents a field as it appears in JSON: as base64, or as never null."""
    if binary.uses_base64(model, field):
        return (WithJsonSchema({"anyOf": [_BASE64, {"type": "null"}]} if nullable else _BASE64),)
    if field.is_shown_as_text:
        shown = {"type": "array", "items": _INT64} if field.codec.kind is Kind.ARRAY else _INT64
        return (WithJsonSchema({"anyOf": [shown, {"type": "null"}]} if nullable else shown),)
    return () if nullable else (_NeverNull(),)


class _NeverNull:
    """Removes null from a field's JSON schema. A field like `id: int | None` is None only until stored."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        json = handler(schema)
        choices = [choice for choice in json.get("anyOf", ()) if choice != {"type": "null"}]
        if not choices:
            return json
        rest = {key: value for key, value in json.items() if key != "anyOf"}
        return (choices[0] if len(choices) == 1 else {"anyOf": choices}) | rest


def _schema_extra(field: FieldSpec, **keywords: Any) -> dict[str, Any]:
    """Return the field's own `json_schema_extra` with these keywords added."""
    declared = field.info.json_schema_extra
    return {**(declared if isinstance(declared, Mapping) else {}), **keywords}


def _serializers(model: ModelSpec) -> dict[str, Any]:
    """Copy the class's field serializers, whose return types are the fields' types in a response."""
    members = {}
    for name, serializer in decorators_of(model.pydantic_class).field_serializers.items():
        decorate: Any = field_serializer(*serializer.fields, check_fields=False, **serializer.options)
        members[name] = decorate(serializer.function)
    return members
