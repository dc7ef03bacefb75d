"""Converts the values in filters and primary keys between text and their columns' types."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

from fastapi_maniflex._compat.pydantic_json import to_json, to_jsonable_python
from fastapi_maniflex.errors import InvalidParameter, not_found, quoted
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.validation import LongNumber
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.model.types.codec import ColumnCodec
from fastapi_maniflex.model.types.column_limits import check_comparable
from fastapi_maniflex.model.types.kinds import Kind

# An unescaped "+" in a query string arrives as a space.
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_INTEGER = re.compile(r"-?[0-9]+")


def to_comparable(field: FieldSpec, value: Any) -> Any:
    """Convert a value to what the column binds in a comparison. Raise `ValueError` if it does not fit."""
    return _comparable(field.codec, value)


def _comparable(codec: ColumnCodec, value: Any) -> Any:
    if isinstance(value, str) and codec.kind is Kind.DATETIME:
        value = _LOST_PLUS.sub(r"\1+\2", value)
    value = codec.to_column(value)
    if value is None:
        raise ValueError("Input should not be null")
    check_comparable(codec, value)
    return value


def comparable_item(field: FieldSpec, value: Any) -> Any:
    """Convert a value for comparison with an array column's items, or raise `ValueError`."""
    value = field.codec.item.to_column(value)
    check_comparable(field.codec.item, value)
    return value


class Interval(NamedTuple):
    """A range to compare with a range column. A bound of None leaves that side open."""

    lower: Any
    upper: Any
    # As in PostgreSQL, a square bracket includes its bound and a round one excludes it.
    brackets: str


def comparable_to_range(bound: ColumnCodec, value: Any) -> Any:
    """Convert `a,b`, `[a,b]` or a pair to an `Interval`, and anything else to a single point."""
    brackets = "[)"
    if isinstance(value, str) and "," in value:
        if value[0] in "[(" and value[-1] in "])":
            brackets = value[0] + value[-1]
            value = value[1:-1]
        value = [part.strip() for part in value.split(",")]
    if not isinstance(value, list | tuple):
        return _comparable(bound, value)
    if len(value) != 2:
        raise ValueError("A range has two bounds")
    lower, upper = (None if part in (None, "") else _comparable(bound, part) for part in value)
    if lower is not None and upper is not None and lower > upper:
        raise ValueError("The lower bound should not be above the upper one")
    return Interval(lower, upper, brackets)


def bare_date(value: Any) -> date | None:
    """Return the day that a value names if it has no time of day, and otherwise None."""
    if isinstance(value, str) and _DATE.fullmatch(value):
        with suppress(ValueError):
            return date.fromisoformat(value)
    return value if type(value) is date else None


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


def split_items(values: list[str]) -> list[str]:
    """Split comma-separated parameter values into their distinct, non-empty items."""
    items = (item.strip() for value in values for item in value.split(","))
    return list(dict.fromkeys(filter(None, items)))
