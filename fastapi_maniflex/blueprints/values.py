"""Parses a default or a bound as a value of its field's type."""

import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from fastapi_maniflex.blueprints.document import Node
from fastapi_maniflex.blueprints.sections import parse_bool, whole_number
from fastapi_maniflex.blueprints.spec import Field

# SQLite keeps a decimal as a float, which is exact to this many digits.
DECIMAL_DIGITS = 15

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,4})?")
_JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")


def parser_for(field: Field) -> Callable[[str], Any]:
    """Return the function that parses text as the field's type."""
    parsers: dict[str, Callable[[str], Any]] = {
        "int": whole_number(-(2**31), 2**31 - 1),
        "float": _parse_float,
        "decimal": partial(_parse_decimal, field.decimal_places),
        "bool": parse_bool,
        "uuid": partial(_parse_with, UUID, "a UUID"),
        "date": partial(_parse_with, date.fromisoformat, "a date like 2030-01-31"),
        "timestamp": partial(_parse_with, _parse_timestamp, "a time like 2030-01-31T09:00:00Z"),
    }
    return parsers.get(field.type, str)


def json_value(node: Node) -> Any:
    """Convert a node to a JSON value. Only an unquoted scalar can become a boolean, a number or null."""
    if isinstance(node.value, dict):
        return {key: json_value(child) for key, child in node.value.items()}
    if isinstance(node.value, list):
        return [json_value(child) for child in node.value]
    if node.is_bare and node.value.lower() in ("true", "false"):
        return parse_bool(node.value)
    if node.is_bare and _JSON_NUMBER.fullmatch(node.value):
        return json.loads(node.value)
    return None if node.is_null else node.value


def _parse_float(text: str) -> float:
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError("a number like 2.5")
    return float(text)


def _parse_decimal(places: int, text: str) -> Decimal:
    whole = DECIMAL_DIGITS - places
    if _NUMBER.fullmatch(text) and (value := Decimal(text)).copy_abs() < 10**whole:
        rounded = round(value, places)
        if rounded == value:
            return rounded
    raise ValueError(f"a number with at most {whole} digits before the point and {places} after it")


def _parse_timestamp(text: str) -> datetime:
    """Parse an ISO 8601 time into UTC. A time with no zone is taken to be in UTC."""
    value = datetime.fromisoformat(text)
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _parse_with(parse: Callable[[str], Any], expected: str, text: str) -> Any:
    """Call `parse`, and replace its error with a `ValueError` that names the `expected` form."""
    with suppress(ValueError, OverflowError):
        return parse(text)
    raise ValueError(expected)
