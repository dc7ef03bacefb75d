"""Reads a default or a bound as a value of its field's type."""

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
from fastapi_maniflex.blueprints.sections import flag, whole_number
from fastapi_maniflex.blueprints.spec import Field

# SQLite keeps a decimal as a float, which is exact to this many digits.
DECIMAL_DIGITS = 15

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,4})?")
_JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")


def reader(field: Field) -> Callable[[str], Any]:
    readers: dict[str, Callable[[str], Any]] = {
        "int": whole_number(-(2**31), 2**31 - 1),
        "float": _float,
        "decimal": partial(_decimal, field.decimal_places),
        "bool": flag,
        "uuid": partial(_parsed, UUID, "a UUID"),
        "date": partial(_parsed, date.fromisoformat, "a date like 2030-01-31"),
        "timestamp": partial(_parsed, _moment, "a time like 2030-01-31T09:00:00Z"),
    }
    return readers.get(field.type, str)


def json_value(node: Node) -> Any:
    if isinstance(node.value, dict):
        return {key: json_value(each) for key, each in node.value.items()}
    if isinstance(node.value, list):
        return [json_value(each) for each in node.value]
    if node.is_bare and node.value.lower() in ("true", "false"):
        return flag(node.value)
    if node.is_bare and _JSON_NUMBER.fullmatch(node.value):
        return json.loads(node.value)
    return None if node.is_null else node.value


def _float(text: str) -> float:
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError("a number like 2.5")
    return float(text)


def _decimal(places: int, text: str) -> Decimal:
    whole = DECIMAL_DIGITS - places
    if _NUMBER.fullmatch(text) and (value := Decimal(text)).copy_abs() < 10**whole:
        rounded = round(value, places)
        if rounded == value:
            return rounded
    raise ValueError(f"a number with at most {whole} digits before the point and {places} after it")


def _moment(text: str) -> datetime:
    value = datetime.fromisoformat(text)
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _parsed(parse: Callable[[str], Any], wanted: str, text: str) -> Any:
    with suppress(ValueError, OverflowError):
        return parse(text)
    raise ValueError(wanted)
