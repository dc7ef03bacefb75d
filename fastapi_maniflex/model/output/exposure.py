"""Tells whether responses show a value as it is stored.

Only then may anything else, such as a search, an aggregate or a cursor, reveal that value.
"""

import re
from collections.abc import Mapping, Sequence
from typing import get_args, get_origin

from pydantic import BaseModel, RootModel

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation, ResponseSchema
from fastapi_maniflex.model.types.annotations import bare_type, is_plain_json, is_subclass
from fastapi_maniflex.model.types.app_classes import validators_of
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.model.types.members import masks_member

# A key in a JSON path that can also be a position in a list. A negative one counts from the end.
LIST_INDEX = re.compile(r"0|-?[1-9][0-9]{0,8}")


def is_masked(model: ModelSpec, field: FieldSpec) -> bool:
    """Return whether a transform, serializer, exclusion or secret type may alter the field in responses."""
    if field.name in model.transforms:
        return True
    schema = model.read_schema
    if (
        schema
        and field.name in schema.field_names
        and field.sources is None
        and _changes_value(model, schema, field.name)
    ):
        return True
    return field.sources is None and masks_member(model.pydantic_class, field.name, field.info)


def is_shown_through(relations: Sequence[Relation], field: FieldSpec | Relation) -> bool:
    """Return whether the nested response classes along a path of relations show the member at its end."""
    schemas: list[ResponseSchema] | None = None
    for relation in relations:
        if schemas is None:
            schemas = relation.shown_as
        else:
            nested = [schema.nested[relation] for schema in schemas if relation.name in schema.keys]
            schemas = None if None in nested else [schema for schema in nested if schema]
    return schemas is None or any(field.name in schema.keys for schema in schemas)


def stored_keys(model: ModelSpec, field: FieldSpec, keys: Sequence[str]) -> tuple[str, ...] | None:
    """Convert a path of keys in a response's JSON value to the keys that the column stores it under.

    Return None if responses do not show the value at that path as it is stored.
    """
    if field.codec.has_custom_type or is_masked(model, field):
        return None
    annotation = field.info.annotation
    stored: list[str] = []
    for position, key in enumerate(keys):
        bare = bare_type(annotation)
        if is_plain_json(bare):
            return (*stored, *keys[position:])
        if is_subclass(get_origin(bare), Mapping):
            stored.append(key)
            annotation = get_args(bare)[-1]
            continue
        if get_origin(bare) in (list, Sequence) and LIST_INDEX.fullmatch(key):
            stored.append(key)
            annotation = get_args(bare)[0]
            continue
        if not is_subclass(bare, BaseModel) or issubclass(bare, RootModel):
            return None
        names = {info.serialization_alias or name: name for name, info in bare.model_fields.items()}
        if key not in names or masks_member(bare, names[key], info := bare.model_fields[names[key]]):
            return None
        stored.append(info.validation_alias if isinstance(info.validation_alias, str) else names[key])
        annotation = info.annotation
    return tuple(stored)


def _changes_value(model: ModelSpec, schema: ResponseSchema, source: str) -> bool:
    """Return whether a response class may show a field as something other than its stored value."""
    name = schema.field_names[source]
    info = schema.cls.model_fields[name]
    field = model.fields[source]
    is_retyped = bare_type(info.annotation) != bare_type(field.info.annotation)
    return (
        masks_member(schema.cls, name, info)
        or not validators_of(schema.cls, name) <= validators_of(model.pydantic_class, source)
        or (is_retyped and field.codec.kind in (Kind.JSON, Kind.ARRAY))
    )
