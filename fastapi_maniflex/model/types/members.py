"""Looks inside the classes that a value is made of: models, dataclasses and typed dicts."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any, get_origin, get_type_hints

from pydantic import PlainSerializer, Secret, SecretBytes, SecretStr, WrapSerializer
from pydantic.fields import FieldInfo

from fastapi_maniflex.model.types.annotations import is_subclass, metadata_of, parts_of

SECRETS = (Secret, SecretBytes, SecretStr)


def members_of(cls: Any) -> Mapping[str, FieldInfo]:
    """Empty for a class of any other kind."""
    declared: Mapping[str, FieldInfo] | None = getattr(cls, "__pydantic_fields__", None)
    return _plain_members(cls) if declared is None else declared


@lru_cache(maxsize=1024)
def _plain_members(cls: Any) -> Mapping[str, FieldInfo]:
    if not (is_dataclass(cls) or (is_subclass(cls, dict) and hasattr(cls, "__total__"))):
        return {}
    try:
        hints = get_type_hints(cls, include_extras=True)
    except NameError:
        hints = {}
    names = [each.name for each in fields(cls)] if is_dataclass(cls) else cls.__annotations__
    return {name: FieldInfo.from_annotation(hints.get(name, Any)) for name in names}


def nested_members(annotation: Any) -> Iterator[tuple[type, str, FieldInfo]]:
    """The fields of every class inside the annotation, at any depth."""
    pending, seen = [annotation], set()
    while pending:
        for part in parts_of(pending.pop()):
            if isinstance(cls := get_origin(part) or part, type) and cls not in seen:
                seen.add(cls)
                for name, info in members_of(cls).items():
                    yield cls, name, info
                    pending.append(info.annotation)


def serialises(info: FieldInfo) -> bool:
    """Whether its annotation names a serialiser."""
    metadata = (*info.metadata, *metadata_of(info.annotation))
    return any(isinstance(item, PlainSerializer | WrapSerializer) for item in metadata)


def has_serializer(cls: Any, name: str | None = None, info: FieldInfo | None = None) -> bool:
    """Whether the app's own code writes the class's JSON, or that of this one field."""
    if info is not None and serialises(info):
        return True
    if (declared := getattr(cls, "__pydantic_decorators__", None)) is None:
        return False
    served = {field for each in declared.field_serializers.values() for field in each.info.fields}
    return bool(declared.model_serializers or (name and {name, "*"} & served))


def is_secret(annotation: Any) -> bool:
    return any(is_subclass(get_origin(part) or part, SECRETS) for part in parts_of(annotation))


def has_secret(annotation: Any) -> bool:
    """At any depth."""
    return is_secret(annotation) or any(is_secret(info.annotation) for *_, info in nested_members(annotation))


def masks(cls: Any, name: str, info: FieldInfo) -> bool:
    """Whether a reply may show less of this field than it holds."""
    return bool(
        info.exclude or info.exclude_if or has_serializer(cls, name, info) or is_secret(info.annotation)
    )


def may_mask(schema: Any) -> bool:
    """The same for any part of a value. Only its core schema has every way to declare a serialiser."""
    if isinstance(schema, list | tuple):
        return any(map(may_mask, schema))
    if not isinstance(schema, dict):
        return False
    if isinstance(declared := schema.get("serialization"), dict) and (function := declared.get("function")):
        # Those that pydantic gives to URLs, paths and their like show the whole value.
        is_stock = (getattr(function, "__module__", None) or "").startswith("pydantic.")
        if not is_stock or "secret" in getattr(function, "__qualname__", "").lower():
            return True
    is_excluded = schema.get("serialization_exclude") or schema.get("serialization_exclude_if")
    return bool(is_excluded) or any(map(may_mask, schema.values()))
