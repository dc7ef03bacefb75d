"""Inspects the classes inside a field's value: pydantic models, dataclasses and typed dicts.

The fields of such a class are called members, to tell them from the fields of a table model.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any, get_origin, get_type_hints

from pydantic import PlainSerializer, Secret, SecretBytes, SecretStr, WrapSerializer
from pydantic.fields import FieldInfo

from fastapi_maniflex._compat.pydantic import declared_fields, decorators_of, is_excluded_conditionally
from fastapi_maniflex.model.types.annotations import is_subclass, metadata_of, parts_of

SECRETS = (Secret, SecretBytes, SecretStr)


def members_of(cls: Any) -> Mapping[str, FieldInfo]:
    """Return the members of a pydantic model, dataclass or typed dict by name. Other classes have none."""
    declared = declared_fields(cls)
    return _plain_members(cls) if declared is None else declared


@lru_cache(maxsize=1024)
def _plain_members(cls: Any) -> Mapping[str, FieldInfo]:
    """Return the members of a standard dataclass or a typed dict."""
    if not (is_dataclass(cls) or (is_subclass(cls, dict) and hasattr(cls, "__total__"))):
        return {}
    try:
        hints = get_type_hints(cls, include_extras=True)
    except NameError:
        hints = {}
    names = [field.name for field in fields(cls)] if is_dataclass(cls) else cls.__annotations__
    return {name: FieldInfo.from_annotation(hints.get(name, Any)) for name in names}


def nested_members(annotation: Any) -> Iterator[tuple[type, str, FieldInfo]]:
    """Yield (class, name, info) for each member of every class inside the annotation, at any depth."""
    pending = [annotation]
    seen = set()
    while pending:
        for part in parts_of(pending.pop()):
            if isinstance(cls := get_origin(part) or part, type) and cls not in seen:
                seen.add(cls)
                for name, info in members_of(cls).items():
                    yield cls, name, info
                    pending.append(info.annotation)


def has_annotated_serializer(info: FieldInfo) -> bool:
    """Return whether the field's annotation has a `PlainSerializer` or a `WrapSerializer`."""
    metadata = (*info.metadata, *metadata_of(info.annotation))
    return any(isinstance(item, PlainSerializer | WrapSerializer) for item in metadata)


def has_serializer(cls: Any, name: str | None = None, info: FieldInfo | None = None) -> bool:
    """Return whether the app's own code serializes the class, or the one field that is given."""
    if info is not None and has_annotated_serializer(info):
        return True
    decorators = decorators_of(cls)
    names = {field for decorator in decorators.field_serializers.values() for field in decorator.fields}
    return bool(decorators.model_serializers or (name and {name, "*"} & names))


def is_secret(annotation: Any) -> bool:
    """Return whether the annotation has a pydantic secret type, without looking at members of classes."""
    return any(is_subclass(get_origin(part) or part, SECRETS) for part in parts_of(annotation))


def has_secret(annotation: Any) -> bool:
    """Return whether the annotation, or a member of any class inside it, has a pydantic secret type."""
    return is_secret(annotation) or any(is_secret(info.annotation) for *_, info in nested_members(annotation))


def masks_member(cls: Any, name: str, info: FieldInfo) -> bool:
    """Return whether a response may show less of this member than it holds."""
    return bool(
        info.exclude
        or is_excluded_conditionally(info)
        or has_serializer(cls, name, info)
        or is_secret(info.annotation)
    )
