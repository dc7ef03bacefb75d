"""The present time, moved by an interval. It is worked out here, so the database is given a value."""

import calendar
import re
from datetime import date, datetime, time, timedelta

from fastapi_maniflex.errors import quoted
from fastapi_maniflex.query.operators import Operator
from fastapi_maniflex.resolvespec.sql_parser import refused

_INTERVAL = re.compile(r"(-?[0-9]{1,9}) (second|minute|hour|day|week|month|year)s?")
# For each value of a comparison, whether a moment within a day stands for the next day.
_ROUNDS_UP = {
    Operator.GT: [False],
    Operator.GTE: [True],
    Operator.LT: [True],
    Operator.LTE: [False],
    Operator.BETWEEN: [True, False],
}


def as_day(moment: datetime, operator: Operator, place: int) -> date:
    """The day that a date compares with as it would with the moment. A date is the start of its day."""
    if moment.time() == time():
        return moment.date()
    if operator not in _ROUNDS_UP:
        raise refused("a date never equals a time of day; use CURRENT_DATE")
    is_moved = _ROUNDS_UP[operator][place] and moment.date() < date.max
    return moment.date() + timedelta(days=is_moved)


def moved(moment: datetime, interval: str, sign: int) -> datetime:
    if not (found := _INTERVAL.fullmatch(interval.lower())):
        raise refused(f"{quoted(interval)} is not an interval; write one like '7 days'")
    count, unit = int(found[1]) * sign, found[2]
    try:
        if unit not in ("month", "year"):
            return moment + timedelta(**{f"{unit}s": count})
        year, month = divmod(moment.year * 12 + moment.month - 1 + count * (12 if unit == "year" else 1), 12)
        return moment.replace(year, month + 1, min(moment.day, calendar.monthrange(year, month + 1)[1]))
    except (OverflowError, ValueError):
        raise refused(f"the interval {quoted(interval)} is too long") from None
