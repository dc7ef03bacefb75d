"""Pydantic's private names, and the differences between its versions.

`check_pydantic` proves all of them by behaviour. It runs when a model is registered.
"""

import inspect
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import fields
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

from pydantic import (
    AliasGenerator,
    BaseModel,
    Field,
    PlainSerializer,
    PrivateAttr,
    Secret,
    SecretBytes,
    SecretStr,
    TypeAdapter,
    WrapSerializer,
    computed_field,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic.dataclasses import dataclass, is_pydantic_dataclass
from pydantic.fields import FieldInfo
from pydantic_core import PydanticUndefined, SchemaSerializer, SchemaValidator

from fastapi_maniflex._compat.checks import startup_check, unsupported

# Pydantic 2.12 added `Field(exclude_if=)`.
_HAS_CONDITIONAL_EXCLUSION = "exclude_if" in inspect.signature(Field).parameters


def is_excluded_conditionally(info: FieldInfo) -> bool:
    """Return whether a field has a function that decides if it is left out of a dump."""
    return _HAS_CONDITIONAL_EXCLUSION and info.exclude_if is not None


class Decorated(NamedTuple):
    """A function with one of pydantic's decorators, and the decorator's arguments."""

    function: Any
    fields: tuple[str, ...]
    options: dict[str, Any]


class Decorators(NamedTuple):
    """A class's decorated functions of each kind, by name."""

    field_validators: Mapping[str, Decorated] = {}
    model_validators: Mapping[str, Decorated] = {}
    # The next two are in the style of pydantic 1.
    validators: Mapping[str, Decorated] = {}
    root_validators: Mapping[str, Decorated] = {}
    field_serializers: Mapping[str, Decorated] = {}
    model_serializers: Mapping[str, Decorated] = {}
    computed_fields: Mapping[str, Decorated] = {}


_NO_DECORATORS = Decorators()


def decorators_of(cls: type) -> Decorators:
    """Return a class's validators, serializers and computed fields. Pydantic has no public list of them.

    Raise if the class uses a kind of decorator that is unknown here, since it would be left out silently.
    """
    return _read_decorators(cls) if hasattr(cls, "__pydantic_decorators__") else _NO_DECORATORS


@lru_cache(maxsize=1024)
def _read_decorators(cls: Any) -> Decorators:
    try:
        declared = cls.__pydantic_decorators__
        used = {kind.name for kind in fields(declared) if getattr(declared, kind.name)}
        decorators = Decorators(
            _read(declared.field_validators, "mode", has_fields=True),
            _read(declared.model_validators, "mode"),
            _read(declared.validators, "mode", "each_item", "always", has_fields=True),
            _read(declared.root_validators, "mode"),
            _read(declared.field_serializers, "mode", "return_type", "when_used", has_fields=True),
            _read(declared.model_serializers),
            _read(declared.computed_fields, "alias"),
        )
    except (AttributeError, TypeError) as error:
        raise unsupported("pydantic", f"read the decorators of {cls.__name__}") from error
    if unknown := used.difference(Decorators._fields):
        raise unsupported("pydantic", f"apply the {', '.join(sorted(unknown))} of {cls.__name__}")
    return decorators


def _read(declared: Mapping[str, Any], *options: str, has_fields: bool = False) -> dict[str, Decorated]:
    return {
        name: Decorated(
            decorator.func,
            decorator.info.fields if has_fields else (),
            {option: getattr(decorator.info, option) for option in options},
        )
        for name, decorator in declared.items()
    }


def declared_fields(cls: Any) -> Mapping[str, FieldInfo] | None:
    """Return the fields of a pydantic model or dataclass, or None. A dataclass has no `model_fields`."""
    declared: Mapping[str, FieldInfo] | None = getattr(cls, "__pydantic_fields__", None)
    if declared and not _DATACLASS_FIELDS_HAVE_ALIASES and is_pydantic_dataclass(cls):
        return _with_generated_aliases(cls)
    return declared


def _dataclass_fields_have_aliases() -> bool:
    """Return whether the fields of a dataclass show what its `alias_generator` gave, unlike in 2.10."""

    @dataclass(config={"alias_generator": str.upper})
    class AliasProbe:
        number: int

    return any(info.alias for info in getattr(AliasProbe, "__pydantic_fields__", {}).values())


_DATACLASS_FIELDS_HAVE_ALIASES = _dataclass_fields_have_aliases()


@lru_cache(maxsize=1024)
def _with_generated_aliases(cls: Any) -> Mapping[str, FieldInfo]:
    """Return copies of a dataclass's fields, with the aliases that its `alias_generator` gives them."""
    declared = {name: copy(info) for name, info in cls.__pydantic_fields__.items()}
    generator = getattr(cls, "__pydantic_config__", {}).get("alias_generator")
    if generator is not None:
        if not isinstance(generator, AliasGenerator):
            generator = AliasGenerator(generator)
        for name, info in declared.items():
            alias, for_input, for_output = generator.generate_aliases(name)
            info.validation_alias = info.validation_alias or for_input or alias
            info.serialization_alias = info.serialization_alias or for_output or alias
    return declared


def validator_of(cls: Any) -> SchemaValidator | None:
    """Return the validator of a pydantic model or dataclass, or None.

    A dataclass has no `model_validate`, and SQLModel and apps override that of a model.
    """
    return getattr(cls, "__pydantic_validator__", None)


def serializer_of(cls: Any) -> SchemaSerializer:
    """Return a model's serializer. Unlike `model_dump`, an app does not override it."""
    serializer: SchemaSerializer = cls.__pydantic_serializer__
    return serializer


def bare_instance(cls: type[BaseModel], values: dict[str, Any]) -> Any:
    """Build an instance that is fit only to be serialized. `model_construct` would fill in defaults."""
    instance = BaseModel.__new__(cls)
    object.__setattr__(instance, "__dict__", values)
    object.__setattr__(instance, "__pydantic_extra__", None)
    return instance


def set_private_defaults(instance: Any) -> None:
    """Give private attributes their defaults. `model_post_init` would run the app's own code as well."""
    if private := type(instance).__private_attributes__:
        defaults = {name: _private_default(attribute, instance) for name, attribute in private.items()}
        initial = {name: value for name, value in defaults.items() if value is not PydanticUndefined}
        object.__setattr__(instance, "__pydantic_private__", initial)


# In later versions, the default factory of a private attribute may read the instance's fields.
_PRIVATE_DEFAULTS_TAKE_DATA = "validated_data" in inspect.signature(PrivateAttr().get_default).parameters


def _private_default(attribute: Any, instance: Any) -> Any:
    if _PRIVATE_DEFAULTS_TAKE_DATA:
        return attribute.get_default(call_default_factory=True, validated_data=instance.__dict__)
    return attribute.get_default()


def class_may_mask(cls: Any) -> bool:
    """Return whether a dump may show less than the whole of a pydantic model or dataclass."""
    return schema_may_mask(getattr(cls, "__pydantic_core_schema__", None))


def schema_may_mask(schema: Any) -> bool:
    """Return whether a dump may show less than the whole of a value with this core schema.

    Only the core schema reflects every way to declare a serializer, and pydantic may change its layout.
    """
    if isinstance(schema, list | tuple):
        return any(map(schema_may_mask, schema))
    if not isinstance(schema, dict):
        return False
    serializer = schema.get("serialization")
    if isinstance(serializer, dict) and (function := serializer.get("function")):
        # Apart from secrets, pydantic's own serializers (for URLs, paths and so on) show the whole value.
        is_builtin = (getattr(function, "__module__", None) or "").startswith("pydantic.")
        if not is_builtin or "secret" in getattr(function, "__qualname__", "").lower():
            return True
    is_excluded = schema.get("serialization_exclude") or schema.get("serialization_exclude_if")
    return bool(is_excluded) or any(map(schema_may_mask, schema.values()))


@startup_check("pydantic", "read a model's fields, validators and serializers")
def _check_models() -> bool:
    class ModelProbe(BaseModel):
        number: int
        _note: list[str] = PrivateAttr(default_factory=list)

        @field_validator("number", mode="before")
        @classmethod
        def check_field(cls, value: Any) -> Any:
            return value

        @model_validator(mode="after")
        def check_model(self) -> Any:
            return self

        @field_serializer("number")
        def show_field(self, value: int) -> int:
            return -value

        @model_serializer(mode="wrap")
        def show_model(self, handler: Callable[[Any], Any]) -> Any:
            return handler(self)

        @computed_field(alias="twice")
        def double(self) -> int:
            return 2 * self.number

    @dataclass(config={"alias_generator": str.upper})
    class Member:
        number: int

        @field_serializer("number")
        def show_field(self, value: int) -> int:
            return value

    found = decorators_of(ModelProbe)
    instance = bare_instance(ModelProbe, {"number": 1})
    set_private_defaults(instance)
    constructed = ModelProbe.model_construct(number=1)
    constructed.model_fields_set.clear()
    return (
        found.field_validators["check_field"] == (ModelProbe.check_field, ("number",), {"mode": "before"})
        and found.model_validators["check_model"].options == {"mode": "after"}
        and found.field_serializers["show_field"].fields == ("number",)
        and "show_model" in found.model_serializers
        and found.computed_fields["double"].options == {"alias": "twice"}
        and "show_field" in decorators_of(Member).field_serializers
        and (declared_fields(Member) or {})["number"].serialization_alias == "NUMBER"
        and serializer_of(ModelProbe).to_python(instance, by_alias=True) == {"number": -1, "twice": 2}
        and instance.model_extra is None
        and instance._note == []
        # The library changes which fields count as set through this property.
        and not constructed.model_dump(exclude_unset=True).get("number")
        and all(
            list(declared_fields(cls) or ()) == ["number"] and validator_of(cls) and class_may_mask(cls)
            for cls in (ModelProbe, Member)
        )
    )


@startup_check("pydantic", "tell which values a response masks")
def _check_masks() -> bool:
    class Excluding(BaseModel):
        number: int = Field(exclude=True)

    class Serializing(BaseModel):
        @model_serializer
        def show(self) -> str:
            return ""

    def hide(value: Any, handler: Any) -> str:
        return ""

    masking: list[Any] = [Excluding, Serializing, SecretStr, SecretBytes, Secret[int]]
    masking += [Annotated[int, PlainSerializer(lambda value: "")], Annotated[int, WrapSerializer(hide)]]
    # An option with a similar name may be this one renamed, so it must not be taken for a missing one.
    if _HAS_CONDITIONAL_EXCLUSION or any(name.startswith("exclude_") for name in dir(Field())):

        class Conditional(BaseModel):
            number: int = Field(exclude_if=bool)

        if not is_excluded_conditionally(Conditional.model_fields["number"]):
            return False
        masking.append(Conditional)
    return all(schema_may_mask(TypeAdapter(each).core_schema) for each in masking)


def check_pydantic() -> None:
    """Raise unless everything in this module works with the installed pydantic."""
    _check_models()
    _check_masks()
