"""Date arithmetic for a client's SQL. It is done in Python, so the database receives a plain value."""

import calendar
import re
from datetime import date, datetime, time, timedelta

from fastapi_maniflex.errors import quoted
from fastapi_maniflex.query.operators import Operator
from fastapi_maniflex.resolvespec.sql_parser import invalid_sql

_INTERVAL = re.compile(r"(-?[0-9]{1,9}) (second|minute|hour|day|week|month|year)s?")
# For each operand of an operator, whether a datetime after midnight rounds up to the next day.
_ROUNDS_UP = {
    Operator.GT: [False],
    Operator.GTE: [True],
    Operator.LT: [True],
    Operator.LTE: [False],
    Operator.BETWEEN: [True, False],
}


def round_to_date(moment: datetime, operator: Operator, position: int) -> date:
    """Round a datetime to the date that gives the same result when compared with a date column.

    A date counts as the start of its day. `position` is the index of the operand, for BETWEEN.
    """
    if moment.time() == time():
        return moment.date()
    if operator not in _ROUNDS_UP:
        raise invalid_sql("a date never equals a time of day; use CURRENT_DATE")
    rounds_up = _ROUNDS_UP[operator][position] and moment.date() < date.max
    return moment.date() + timedelta(days=rounds_up)


def add_interval(moment: datetime, interval: str, sign: int) -> datetime:
    """Add an interval such as '7 days' to a datetime, or subtract it if `sign` is -1."""
    if not (match := _INTERVAL.fullmatch(interval.lower())):
        raise invalid_sql(f"{quoted(interval)} is not an interval; write one like '7 days'")
    count = int(match[1]) * sign
    unit = match[2]
    try:
        if unit not in ("month", "year"):
            return moment + timedelta(**{f"{unit}s": count})
        year, month = divmod(moment.year * 12 + moment.month - 1 + count * (12 if unit == "year" else 1), 12)
        return moment.replace(year, month + 1, min(moment.day, calendar.monthrange(year, month + 1)[1]))
    except (OverflowError, ValueError):
        raise invalid_sql(f"the interval {quoted(interval)} is too long") from None
