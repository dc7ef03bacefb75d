"""The create, update and read schemas that describe a model to clients."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel, Field, WithJsonSchema, field_serializer
from pydantic_core import PydanticUndefined

from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.gate import WriteGate
from fastapi_maniflex.model.input.schemas import build_schema, default_options, field_definition
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import return_type

_BASE64 = {"type": "string", "contentEncoding": "base64"}
# A factory keeps the default out of the document: leaving a field out is not the same as sending null.
_OPTIONAL: dict[str, Any] = {"default_factory": lambda: None}


def body_schema(
    gate: WriteGate, name_suffix: str, *, creating: bool, more: Mapping[str, Any]
) -> type[BaseModel]:
    """`more` has the definitions of the keys that features accept beside the fields."""
    model, definitions = gate.model, {}
    for name, field in gate.writable.items():
        if not creating and (field.is_key or (field.immutable and not field.readable)):
            continue
        options = dict(_OPTIONAL)
        if creating and field.required and name not in gate.filled:
            options = {}
        elif creating and field.info.default not in (None, PydanticUndefined):
            options = default_options(field)
        if not field.readable:
            options["json_schema_extra"] = _adding(field, writeOnly=True)
        elif field.immutable and not creating:
            options["description"] = f"{field.info.description or ''} Cannot be changed once set.".strip()
        last = _as_sent(model, field, nullable=bool(field.column.nullable))
        definitions[name] = field_definition(field, alias=field.input_names[0], last=last, **options)
        if field.translated:
            definitions[name] = (_or_null(field, dict[str, str] | str), definitions[name][1])
    for key, field in model.companions().items():
        if field.name in definitions:
            described = f"Wins over `{field.public_name}`, so that a reply can be sent back."
            definitions[key] = (dict[str, str], Field(description=described, **_OPTIONAL))
    return build_schema(model, model.name + name_suffix, definitions | dict(more))


def key_definitions(model: ModelSpec, *, required: bool) -> dict[str, Any]:
    options = {} if required else _OPTIONAL
    return {
        field.name: field_definition(
            field, alias=field.public_name, last=_as_sent(model, field, nullable=False), **options
        )
        for field in model.key
    }


def optional_definition(annotation: Any, **options: Any) -> tuple[Any, Any]:
    return annotation, Field(**options, **_OPTIONAL)


def require_nothing(schema: dict[str, Any]) -> None:
    """A `json_schema_extra` for a row in a reply, from which `select` may leave out any field."""
    schema.pop("required", None)


def record_schema(gate: WriteGate, record_of: Callable[[ModelSpec], Any]) -> type[BaseModel]:
    """`record_of` gives a stand-in for a related model's schema, since relations run in circles."""
    model = gate.model
    definitions: dict[str, Any] = {}
    for name, field in model.fields.items():
        if field.readable:
            options: Any = (
                {} if name in gate.writable else {"json_schema_extra": _adding(field, readOnly=True)}
            )
            last = _as_sent(model, field, nullable=bool(field.column.nullable))
            definitions[name] = field_definition(field, alias=field.public_name, last=last, **options)
            if field.translated:
                shown = dict[str, str] | str if model.mode_of(field) == "dynamic" else str
                definitions[name] = (_or_null(field, shown), definitions[name][1])
    for key, field in model.companions().items():
        if field.readable:
            definitions[key] = (_or_null(field, dict[str, str]), Field(description="Every translation."))
    for name, field in model.expressions.items():
        options = {"description": field.info.description}
        described = Field(alias=field.public_name, json_schema_extra={"readOnly": True}, **options)
        definitions[name] = (field.info.annotation, described)
    for name, supplied in model.computed_functions.items():
        options = {"alias": supplied.public_name, "description": inspect.getdoc(supplied.function)}
        definitions[name] = (supplied.annotation, Field(json_schema_extra={"readOnly": True}, **options))
    for name, computed in model.cls.model_computed_fields.items():
        options = {"json_schema_extra": {"readOnly": True}}
        described = Field(alias=model.computed[name], description=computed.description, **options)
        definitions[name] = (return_type(computed), described)
    for name, relation in model.relations.items():
        record = record_of(relation.target)
        annotation = list[record] if relation.to_many else record | None  # type: ignore[valid-type]
        public = relation.public_name
        definitions[name] = optional_definition(
            annotation, alias=public, description=f"Present with `include={public}`."
        )
    return build_schema(
        model,
        f"{model.name}Record",
        definitions,
        members=_serializers(model),
        extra="ignore",
        json_schema_extra=require_nothing,
    )


def _or_null(field: FieldSpec, annotation: Any) -> Any:
    return annotation | None if field.column.nullable else annotation


def _as_sent(model: ModelSpec, field: FieldSpec, *, nullable: bool) -> tuple[Any, ...]:
    if binary.travels_as_base64(model, field):
        return (WithJsonSchema({"anyOf": [_BASE64, {"type": "null"}]} if nullable else _BASE64),)
    return () if nullable else (_NeverNull(),)


class _NeverNull:
    """`id: int | None` is None only until the row is stored."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        json = handler(schema)
        choices = [choice for choice in json.get("anyOf", ()) if choice != {"type": "null"}]
        if not choices:
            return json
        rest = {key: value for key, value in json.items() if key != "anyOf"}
        return (choices[0] if len(choices) == 1 else {"anyOf": choices}) | rest


def _adding(field: FieldSpec, **keywords: Any) -> dict[str, Any]:
    own = field.info.json_schema_extra
    return {**(own if isinstance(own, Mapping) else {}), **keywords}


def _serializers(model: ModelSpec) -> dict[str, Any]:
    """A field serialiser's return type is the field's type in a reply."""
    members = {}
    for name, serializer in model.cls.__pydantic_decorators__.field_serializers.items():
        info = serializer.info
        options: Any = {"mode": info.mode, "return_type": info.return_type, "when_used": info.when_used}
        decorate: Any = field_serializer(*info.fields, check_fields=False, **options)
        members[name] = decorate(serializer.func)
    return members
