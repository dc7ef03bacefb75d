"""Converts the values in filters and primary keys between text and their columns' types."""

import re
from collections.abc import Sequence
from typing import Any

from fastapi_maniflex._compat.pydantic_json import to_json, to_jsonable_python
from fastapi_maniflex.errors import InvalidParameter, not_found, quoted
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
        return tuple(parse_path_value(field, part) for field, part in zip(model.key, parts, strict=True))
    except ValueError:
        raise not_found(model.name) from None


def parse_path_value(field: FieldSpec, part: Any) -> Any:
    """Convert one segment of a URL's path to a field's value, or raise `ValueError`."""
    # Pydantic would also accept "1.0" and "1_0", which would give one row many URLs.
    if isinstance(part, str) and field.codec.kind is Kind.INTEGER and not _INTEGER.fullmatch(part):
        raise ValueError(part)
    return to_comparable(field, binary.decode(part) if field.codec.kind is Kind.BYTES else part)


def key_text(key: Key) -> str:
    """Format a primary key as it appears in the row's URL path. This is a stored format."""
    return "/".join(str(binary.encode(part)) if isinstance(part, bytes) else as_text(part) for part in key)


def parse_bool(name: str, text: str) -> bool:
    """Parse the value of a boolean query parameter."""
    if text.lower() not in ("true", "false", "1", "0"):
        raise InvalidParameter(
            name, text, "bool_parsing", f"{name} should be true or false, not {quoted(text)}"
        )
    return text.lower() in ("true", "1")


def parse_whole_number(name: str, text: str, *, minimum: int = 1) -> int:
    """Parse the value of a query parameter that must be a whole number of `minimum` or more."""
    # 18 digits already exceed every limit, and Python refuses to convert a very long number.
    if text.isascii() and text.isdigit() and (number := int(text.lstrip("0")[:18] or 0)) >= minimum:
        return number
    kind = "greater_than_equal" if _INTEGER.fullmatch(text) else "int_parsing"
    message = f"{name} should be a whole number of {minimum} or more, not {quoted(text)}"
    raise InvalidParameter(name, text, kind, message)
