"""Inspects and extends the pydantic classes that an app gives to `Schemas`."""

import warnings
from collections.abc import Collection, Mapping
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    WrapValidator,
    create_model,
    model_validator,
)
from pydantic.fields import FieldInfo

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.model.types.annotations import metadata_of

_KEPT_OPTIONS = (
    "validation_alias",
    "serialization_alias",
    "title",
    "description",
    "examples",
    "discriminator",
)
VALIDATORS = (AfterValidator, BeforeValidator, PlainValidator, WrapValidator)


def input_keys(name: str, info: FieldInfo) -> list[str]:
    """Return the keys under which pydantic looks for a field's value, leaving out paths into other values."""
    alias = info.validation_alias or name
    return [choice for choice in getattr(alias, "choices", [alias]) if isinstance(choice, str)]


def output_keys(cls: type[BaseModel]) -> dict[str, str]:
    """Return the JSON key of each field and computed field that a class dumps, by attribute name."""
    fields = cls.model_fields.items()
    keys = {name: info.serialization_alias or name for name, info in fields if not info.exclude}
    return keys | {name: info.alias or name for name, info in cls.model_computed_fields.items()}


def plain_function(function: Any) -> Any:
    """Return the function behind a class method, which is the same for all the classes that inherit it."""
    return getattr(function, "__func__", function)


def validators_of(cls: type[BaseModel], name: str) -> set[Any]:
    """Return the functions with which a class validates one field. A subclass shares those of its base."""
    decorators = decorators_of(cls)
    functions = {
        plain_function(validator.function)
        for validator in (*decorators.field_validators.values(), *decorators.validators.values())
        if name in validator.fields or "*" in validator.fields
    }
    info = cls.model_fields[name]
    metadata = (*info.metadata, *metadata_of(info.annotation))
    return functions | {item.func for item in metadata if isinstance(item, VALIDATORS)}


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
    return _subclass(cls, cls.__name__, fields, validators or {})


def with_optional_fields(cls: type[BaseModel], name: str) -> type[BaseModel]:
    """Return a subclass for a partial update: no field is required, and no model validator runs.

    A model validator was written for a whole body.
    """
    fields: dict[str, Any] = {}
    for field_name, info in cls.model_fields.items():
        annotation: Any = Annotated[info.annotation, *info.metadata] if info.metadata else info.annotation
        options = {option: getattr(info, option) for option in _KEPT_OPTIONS}
        # A factory keeps the default out of the document: leaving a field out differs from sending null.
        fields[field_name] = (
            annotation,
            Field(default_factory=lambda: None, validate_default=False, **options),
        )
    decorators = decorators_of(cls)
    disabled = {
        validator: model_validator(mode="before")(staticmethod(lambda data: data))
        for validator in decorators.model_validators
    }
    return _subclass(cls, name, fields, disabled)


def _subclass(
    cls: type[BaseModel], name: str, fields: Mapping[str, Any], validators: Mapping[str, Any]
) -> type[BaseModel]:
    with warnings.catch_warnings():
        # Pydantic has warned about shadowed names once, for the class itself.
        warnings.simplefilter("ignore")
        return create_model(
            name, __base__=cls, __module__=cls.__module__, __validators__=dict(validators), **fields
        )
