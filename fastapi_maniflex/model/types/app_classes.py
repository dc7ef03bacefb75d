"""Inspects and extends the pydantic classes that an app gives to `Schemas`."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    WrapValidator,
    create_model,
)
from pydantic.fields import FieldInfo

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.model.types.annotations import metadata_of

_VALIDATORS = (AfterValidator, BeforeValidator, PlainValidator, WrapValidator)


def input_keys(name: str, info: FieldInfo) -> list[str]:
    """Return the keys under which pydantic looks for a field's value, leaving out paths into other values."""
    alias = info.validation_alias or name
    return [choice for choice in getattr(alias, "choices", [alias]) if isinstance(choice, str)]


def output_keys(cls: type[BaseModel]) -> dict[str, str]:
    """Return the JSON key of each field and computed field that a class dumps, by attribute name."""
    fields = cls.model_fields.items()
    keys = {name: info.serialization_alias or name for name, info in fields if not info.exclude}
    return keys | {name: info.alias or name for name, info in cls.model_computed_fields.items()}


def validators_of(cls: type[BaseModel], name: str) -> set[Any]:
    """Return the functions with which a class validates one field. A subclass shares those of its base."""
    decorators = decorators_of(cls)
    functions = {
        getattr(validator.function, "__func__", validator.function)
        for validator in (*decorators.field_validators.values(), *decorators.validators.values())
        if name in validator.fields or "*" in validator.fields
    }
    info = cls.model_fields[name]
    metadata = (*info.metadata, *metadata_of(info.annotation))
    return functions | {item.func for item in metadata if isinstance(item, _VALIDATORS)}


def accepting_anything(
    cls: type[BaseModel], names: Collection[str], validators: Mapping[str, Any] | None = None
) -> type[BaseModel]:
    """Return a subclass in which these fields are optional and take any value, with more validators."""
    if not (names or validators):
        return cls
    fields: dict[str, Any] = {}
    for name in names:
        info = cls.model_fields[name]
        aliases: Any = {
            "validation_alias": info.validation_alias,
            "serialization_alias": info.serialization_alias,
        }
        fields[name] = (Any, Field(None, **aliases))
    with warnings.catch_warnings():
        # Pydantic has warned about shadowed names once, for the class itself.
        warnings.simplefilter("ignore")
        return create_model(
            cls.__name__,
            __base__=cls,
            __module__=cls.__module__,
            __validators__=dict(validators or {}),
            **fields,
        )
