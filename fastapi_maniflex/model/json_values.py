"""Turns typed values into JSON for storage, where a reply's masks and omissions would lose data."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any

from pydantic import BaseModel, RootModel, Secret, SecretBytes, SecretStr
from pydantic_core import PydanticSerializationError, to_jsonable_python

from fastapi_maniflex.model.members import has_serializer, members_of

_SECRETS = (Secret, SecretBytes, SecretStr)
_SEQUENCES = (list, tuple, set, frozenset)


def stored_json(value: Any, *, bare: bool = False) -> Any:
    """With `bare`, the classes' own serialisers are passed over wherever JSON can do without them."""
    if isinstance(value, _SECRETS):
        return stored_json(value.get_secret_value(), bare=bare)
    if isinstance(value, RootModel):
        return stored_json(value.root, bare=bare)
    if isinstance(value, BaseModel) or is_dataclass(value):
        return _object_json(value, bare)
    if isinstance(value, Mapping):
        return to_jsonable_python({key: stored_json(item, bare=bare) for key, item in value.items()})
    if isinstance(value, _SEQUENCES):
        return [stored_json(item, bare=bare) for item in value]
    return to_jsonable_python(value)


def _object_json(instance: Any, bare: bool) -> Any:
    cls = type(instance)
    if bare and has_serializer(cls):
        json = stored_json(getattr(instance, "model_extra", None) or {}, bare=bare)
    elif isinstance(instance, BaseModel):
        json = instance.model_dump(mode="json", by_alias=True, round_trip=True)
    else:
        json = to_jsonable_python(instance, round_trip=True)
    for name, info in members_of(cls).items() if isinstance(json, dict) else ():
        written = info.serialization_alias or name
        read = info.validation_alias if isinstance(info.validation_alias, str) else name
        value = getattr(instance, name)
        if written not in json or _holds_more(value):
            json[written] = stored_json(value, bare=bare)
        elif bare and has_serializer(cls, name, info):
            with suppress(PydanticSerializationError):
                json[written] = stored_json(value, bare=bare)
        json[read] = json.pop(written)
    return json


def _holds_more(value: Any) -> bool:
    """Whether a dump of the value could hide a part of it."""
    if isinstance(value, (Mapping, *_SEQUENCES)):
        return any(map(_holds_more, value.values() if isinstance(value, Mapping) else value))
    if is_dataclass(value) and not hasattr(value, "__pydantic_fields__"):
        # The class that holds it may give its fields aliases, which only that one's dump knows.
        return any(_holds_more(getattr(value, name)) for name in members_of(type(value)))
    return isinstance(value, (BaseModel, *_SECRETS)) or is_dataclass(value)


class Unfit:
    """Stored JSON that its class refuses, and that has therefore passed none of that class's masks."""

    @staticmethod
    def of(json: Any) -> Any:
        kinds: dict[Any, Any] = {dict: _UnfitDict, list: _UnfitList, str: _UnfitText}
        return kinds[type(json)](json) if type(json) in kinds else json


class _UnfitDict(dict[str, Any], Unfit): ...


class _UnfitList(list[Any], Unfit): ...


class _UnfitText(str, Unfit): ...
