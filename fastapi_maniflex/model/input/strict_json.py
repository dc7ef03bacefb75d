"""Parses JSON from a client, and refuses what could not be stored or sent back."""

import json
import math
import re
from typing import Any, NoReturn

from fastapi_maniflex.errors import ApiError, invalid_query, quoted
from fastapi_maniflex.model.input.validation import LongNumber

_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
_EXACT_FLOAT_LENGTH = 15


def decode_json_parameter(name: str, text: str, max_depth: int) -> Any:
    """Parse the JSON in a query parameter, or raise an invalid-query error that names the parameter."""
    try:
        return decode_json(text.encode(), max_depth)
    except ApiError as error:
        raise invalid_query(error.message.replace("the body", name)) from None


def _invalid(message: str) -> ApiError:
    return ApiError(400, "INVALID_JSON", message)


def decode_json(raw: bytes, max_depth: int) -> Any:
    """Parse JSON strictly: no NaN, no lone surrogates, and no nesting beyond `max_depth`."""
    too_deep = f"the body may be nested at most {max_depth} deep"
    try:
        text = raw.decode(json.detect_encoding(raw))
        value = _DECODER.decode(text)
    except UnicodeDecodeError as error:
        raise _invalid(f"the body is not valid {error.encoding.upper()} at byte {error.start}") from None
    except json.JSONDecodeError as error:
        raise _invalid(
            f"the body is not JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except RecursionError:
        raise _invalid(too_deep) from None
    except ValueError:
        raise _invalid("the body has a number with too many digits") from None
    if text.count("{") + text.count("[") > max_depth and _deeper_than(value, max_depth):
        raise _invalid(too_deep)
    if _SURROGATE_ESCAPE.search(text):
        try:
            json.dumps(value, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            raise _invalid("the body has half of a surrogate pair, which is not a character") from None
    return value


def _deeper_than(value: Any, depth: int) -> bool:
    level = [value]
    for _ in range(depth + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return False
        level = []
        for container in containers:
            level += container.values() if isinstance(container, dict) else container
    return True


def _number(text: str) -> float:
    """Parse a JSON number. One with more digits than a float holds keeps its text, for decimal fields."""
    number = float(text)
    if math.isinf(number):
        raise _invalid(f"the number {quoted(text)} is too large")
    if len(text) <= _EXACT_FLOAT_LENGTH and "e" not in text.lower():
        return number
    long_number = LongNumber(number)
    long_number.text = text
    return long_number


def _constant(name: str) -> NoReturn:
    raise _invalid(f"{name} is not a JSON value")


_DECODER = json.JSONDecoder(parse_float=_number, parse_constant=_constant)
