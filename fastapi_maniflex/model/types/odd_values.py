"""Stored values that their Python type, or JSON, cannot hold."""

import math
import re
from decimal import Decimal
from typing import Any

NON_FINITE = ("NaN", "Infinity", "-Infinity")
# The dates and times that databases commonly hold, and Python cannot.
ODD_TIME = re.compile(r"-?infinity|0000-00-00.*|[0-9]{4}-.* BC|[0-9]{5,}-[0-9]{2}-[0-9]{2}.*|24:00:00|")


class RawValue(str):
    """The text of a stored value that its column's Python type cannot hold, such as the date `infinity`."""

    __slots__ = ()


def exact_number(value: Any, json: Any, *, integers_as_text: bool = False) -> Any:
    """Correct pydantic's JSON for a number or an array of them. `value` is what it was made from.

    A decimal gets no exponent, and a float that is not finite gets its name instead of null.
    """
    if type(value) is float:
        if math.isfinite(value):
            return json
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if type(value) is Decimal:
        return f"{value:f}" if type(json) is str and "E" in json else json
    if type(value) is list and type(json) is list and len(value) == len(json):
        return [
            exact_number(*pair, integers_as_text=integers_as_text) for pair in zip(value, json, strict=True)
        ]
    return str(json) if integers_as_text and type(json) is int else json
