"""Turns typed values into JSON for storage, where a reply's masks and omissions would lose data."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, RootModel, Secret, SecretBytes, SecretStr
from pydantic_core import to_jsonable_python

_SECRETS = (Secret, SecretBytes, SecretStr)
_SEQUENCES = (list, tuple, set, frozenset)


def stored_json(value: Any) -> Any:
    if isinstance(value, _SECRETS):
        return stored_json(value.get_secret_value())
    if isinstance(value, RootModel):
        return stored_json(value.root)
    if isinstance(value, BaseModel):
        return _model_json(value)
    if isinstance(value, Mapping):
        return to_jsonable_python({key: stored_json(item) for key, item in value.items()})
    if isinstance(value, _SEQUENCES):
        return [stored_json(item) for item in value]
    return to_jsonable_python(value)


def _model_json(model: BaseModel) -> Any:
    json = model.model_dump(mode="json", by_alias=True, round_trip=True)
    for name, info in type(model).model_fields.items() if isinstance(json, dict) else ():
        written = info.serialization_alias or name
        read = info.validation_alias if isinstance(info.validation_alias, str) else name
        value = getattr(model, name)
        if written not in json or _holds_more(value):
            json[written] = stored_json(value)
        json[read] = json.pop(written)
    return json


def _holds_more(value: Any) -> bool:
    """Whether a dump of the value could hide a part of it."""
    if isinstance(value, (Mapping, *_SEQUENCES)):
        return any(map(_holds_more, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, (BaseModel, *_SECRETS))
