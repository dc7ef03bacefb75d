"""Pydantic's functions that convert a value of any type to JSON, with the types that old versions refuse.

Pydantic 2.10 knows secrets, URLs, IP addresses, deques and fractions only from a field's annotation.
"""

from collections import deque
from fractions import Fraction
from functools import partial
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import TYPE_CHECKING, Any

import pydantic_core
from pydantic import AnyUrl, PostgresDsn, Secret, SecretBytes, SecretStr, TypeAdapter
from pydantic_core import PydanticSerializationError
from pydantic_core import to_json as to_json
from pydantic_core import to_jsonable_python as to_jsonable_python

# URLs with several hosts have no public base class.
_URLS = (AnyUrl, PostgresDsn.__mro__[1])
_SHOWN_AS_TEXT = (*_URLS, Secret, SecretStr, IPv4Address, IPv4Network, IPv6Address, IPv6Network, Fraction)
_SECRET_BYTES = TypeAdapter(SecretBytes)


def _convert_unknown(value: Any) -> Any:
    """Return what the newest pydantic gives for a value that the installed one cannot convert."""
    if isinstance(value, _SHOWN_AS_TEXT):
        return str(value)
    if isinstance(value, SecretBytes):
        return _SECRET_BYTES.dump_python(value, mode="json")
    if isinstance(value, deque):
        return list(value)
    raise PydanticSerializationError(f"Unable to serialize unknown type: {type(value)}")


def _knows_every_type() -> bool:
    samples = [SecretStr("a"), AnyUrl("a://b"), IPv4Address(1), Fraction(1), deque[int]()]
    try:
        pydantic_core.to_json(samples)
    except PydanticSerializationError:
        return False
    return True


_NEEDS_FALLBACK = not _knows_every_type()


def dump_by_alias(adapter: TypeAdapter[Any], value: Any, exclude: Any = None) -> Any:
    """Convert a value to JSON values with an adapter, whose type may leave parts of the value untyped."""
    if _NEEDS_FALLBACK:
        # These versions have no `fallback` in `dump_python`.
        return adapter.serializer.to_python(
            value, mode="json", exclude=exclude, by_alias=True, warnings=False, fallback=_convert_unknown
        )
    return adapter.dump_python(value, mode="json", exclude=exclude, by_alias=True, warnings=False)


if not TYPE_CHECKING and _NEEDS_FALLBACK:
    to_json = partial(pydantic_core.to_json, fallback=_convert_unknown)
    to_jsonable_python = partial(pydantic_core.to_jsonable_python, fallback=_convert_unknown)
