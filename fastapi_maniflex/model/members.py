"""Looks inside the classes that a value is made of: models, dataclasses and typed dicts."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any, get_origin, get_type_hints

from pydantic import PlainSerializer, WrapSerializer
from pydantic.fields import FieldInfo

from fastapi_maniflex.model.annotations import is_subclass, metadata_of, parts_of

_MASKS = ("serialization", "serialization_exclude", "serialization_exclude_if")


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


def has_serializer(cls: Any, name: str | None = None, info: FieldInfo | None = None) -> bool:
    """Whether the class's own code writes its JSON, or that of this one field."""
    declared = getattr(cls, "__pydantic_decorators__", None)
    metadata = () if info is None else (*info.metadata, *metadata_of(info.annotation))
    return any(isinstance(item, PlainSerializer | WrapSerializer) for item in metadata) or (
        declared is not None
        and (
            bool(declared.model_serializers)
            or any(
                name and {name, "*"} & set(each.info.fields) for each in declared.field_serializers.values()
            )
        )
    )


def may_mask(schema: Any) -> bool:
    """Whether a pydantic core schema has a secret, an exclusion or a serialiser anywhere."""
    if isinstance(schema, dict):
        return any(schema.get(key) for key in _MASKS) or any(map(may_mask, schema.values()))
    return isinstance(schema, list | tuple) and any(map(may_mask, schema))
