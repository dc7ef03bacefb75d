"""The present time, moved by an interval. It is worked out here, so the database is given a value."""

import calendar
import re
from datetime import datetime, timedelta

from fastapi_maniflex.errors import quoted
from fastapi_maniflex.resolvespec.parsing import refused

_INTERVAL = re.compile(r"(-?[0-9]{1,9}) (second|minute|hour|day|week|month|year)s?")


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
