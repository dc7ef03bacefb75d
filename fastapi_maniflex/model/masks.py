"""Tells stored JSON that has not been through its class, and so through none of its masks."""

from typing import Any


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
