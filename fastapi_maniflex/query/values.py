"""Converts the values in filters and primary keys between text and their columns' types."""

import re
from collections.abc import Sequence
from typing import Any

from fastapi_maniflex._compat.pydantic_json import to_json, to_jsonable_python
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.validation import LongNumber
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.model.types.column_limits import check_comparable
from fastapi_maniflex.model.types.kinds import Kind

# An unescaped "+" in a query string arrives as a space.
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$")
_INTEGER = re.compile(r"-?[0-9]+")


def to_comparable(field: FieldSpec, value: Any) -> Any:
    """Convert a value to what the column binds in a comparison. Raise `ValueError` if it does not fit."""
    if isinstance(value, str) and field.codec.kind is Kind.DATETIME:
        value = _LOST_PLUS.sub(r"\1+\2", value)
    value = field.codec.to_column(value)
    if value is None:
        raise ValueError("Input should not be null")
    check_comparable(field.codec, value)
    return value


def comparable_item(field: FieldSpec, value: Any) -> Any:
    """Convert a value for comparison with an array column's items, or raise `ValueError`."""
    value = field.codec.item.to_column(value)
    check_comparable(field.codec.item, value)
    return value


def as_text(value: Any) -> str:
    """Format a string, number or boolean as it is written in a URL. Raise `ValueError` for other JSON."""
    if isinstance(value, LongNumber):
        return value.text
    json = to_jsonable_python(value)
    if json is None or isinstance(json, dict | list):
        raise ValueError("Input should be a string, a number or a boolean")
    text = json if isinstance(json, str) else to_json(json).decode()
    if "\x00" in text:
        raise ValueError("Text cannot contain the NUL character")
    return text


def parse_key(model: ModelSpec, parts: Sequence[Any]) -> Key:
    """Parse a primary key from one value per key column. A malformed key names no row, so it raises a 404."""
    try:
        return tuple(_key_part(field, part) for field, part in zip(model.key, parts, strict=True))
    except ValueError:
        raise not_found(model.name) from None


def _key_part(field: FieldSpec, part: Any) -> Any:
    # Pydantic would also accept "1.0" and "1_0", which would give one row many URLs.
    if isinstance(part, str) and field.codec.kind is Kind.INTEGER and not _INTEGER.fullmatch(part):
        raise ValueError(part)
    return to_comparable(field, binary.decode(part) if field.codec.kind is Kind.BYTES else part)


def key_text(key: Key) -> str:
    """Format a primary key as it appears in the row's URL path. This is a stored format."""
    return "/".join(str(binary.encode(part)) if isinstance(part, bytes) else as_text(part) for part in key)
