"""Keeps a secret and its mask from being taken for each other."""

from collections.abc import Mapping
from typing import Any

from fastapi_maniflex.model.members import SECRETS, members_of

# What pydantic shows for a secret.
_MASK = "**********"


class Unfit:
    """Stored JSON that its class refuses, and that has therefore passed none of that class's masks."""

    @staticmethod
    def of(json: Any) -> Any:
        kinds: dict[Any, Any] = {dict: _UnfitDict, list: _UnfitList, str: _UnfitText}
        return kinds[type(json)](json) if type(json) in kinds else json


class _UnfitDict(dict[str, Any], Unfit): ...


class _UnfitList(list[Any], Unfit): ...


class _UnfitText(str, Unfit): ...


def is_untyped(value: Any) -> bool:
    """Whether it is JSON as a column gives it, which is how the app's own session loads it."""
    if type(value) in (dict, list):
        return all(map(is_untyped, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (str, int, float, bool)


def holds_mask(value: Any) -> bool:
    """Whether a secret in it has the value that replies show in place of any."""
    if isinstance(value, SECRETS):
        return value.get_secret_value() in (_MASK, _MASK.encode())
    if isinstance(value, Mapping | list | tuple | set | frozenset):
        return any(map(holds_mask, value.values() if isinstance(value, Mapping) else value))
    return any(holds_mask(getattr(value, name, None)) for name in members_of(type(value)))
