"""Describes PostgreSQL's range types, and reads their values."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic_core import from_json
from sqlalchemy import types
from sqlalchemy.dialects import postgresql

_KEYS = ("lower", "upper", "bounds", "empty")
_LITERAL = re.compile(r"[\[(](?P<lower>[^,{]*),(?P<upper>[^,{]*)[\])]")


class RangeType(NamedTuple):
    """The name of a range type, which is also that of its constructor, and the type of its bounds."""

    name: str
    bound: types.TypeEngine[Any]


_RANGE_TYPES = {
    (postgresql.INT4RANGE, postgresql.INT4MULTIRANGE): RangeType("int4range", types.Integer()),
    (postgresql.INT8RANGE, postgresql.INT8MULTIRANGE): RangeType("int8range", types.BigInteger()),
    (postgresql.NUMRANGE, postgresql.NUMMULTIRANGE): RangeType("numrange", types.Numeric()),
    (postgresql.DATERANGE, postgresql.DATEMULTIRANGE): RangeType("daterange", types.Date()),
    (postgresql.TSRANGE, postgresql.TSMULTIRANGE): RangeType("tsrange", types.DateTime()),
    (postgresql.TSTZRANGE, postgresql.TSTZMULTIRANGE): RangeType("tstzrange", types.DateTime(timezone=True)),
}


def range_type_of(sql_type: types.TypeEngine[Any]) -> RangeType | None:
    """Return the range type of a range or multirange column, or None for any other."""
    return next((each for classes, each in _RANGE_TYPES.items() if isinstance(sql_type, classes)), None)


def is_multirange(sql_type: types.TypeEngine[Any]) -> bool:
    return isinstance(sql_type, postgresql.ranges.AbstractMultiRange)


def to_range(value: Any, to_bound: Callable[[Any], Any], *, is_multirange: bool = False) -> Any:
    """Convert a range as a response shows it, or as text such as `[1,5)`. Otherwise raise `ValueError`."""
    if isinstance(value, str):
        value = _parse_text(value.strip())
    if is_multirange:
        if not isinstance(value, list):
            raise ValueError("Input should be a list of ranges")
        return [to_range(item, to_bound) for item in value]
    if isinstance(value, postgresql.Range):
        value = {key: getattr(value, key) for key in _KEYS}
    is_valid = isinstance(value, dict) and value and value.keys() <= set(_KEYS)
    if not is_valid or value.get("bounds", "[)") not in ("[)", "[]", "(]", "()"):
        raise ValueError('Input should be a range, such as "[1,5)" or {"lower": 1, "upper": 5}')
    if value.get("empty"):
        return postgresql.Range(empty=True)
    lower, upper = to_bound(value.get("lower")), to_bound(value.get("upper"))
    with suppress(ArithmeticError):
        if lower is not None and upper is not None and lower > upper:
            raise ValueError("The lower bound should not be above the upper one")
    return postgresql.Range(lower, upper, bounds=value.get("bounds", "[)"))


def _parse_text(text: str) -> Any:
    """Parse a range literal of PostgreSQL's, or JSON. Return other text as it is."""
    if text == "empty":
        return {"empty": True}
    if match := _LITERAL.fullmatch(text):
        lower, upper = (match[name].strip(' "') or None for name in ("lower", "upper"))
        return {"lower": lower, "upper": upper, "bounds": text[0] + text[-1]}
    try:
        return from_json(text)
    except ValueError:
        return text
