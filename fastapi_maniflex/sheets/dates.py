"""Reads dates and times as people write them, and refuses those that could be two."""

import re
from collections.abc import Iterable
from datetime import date, datetime, time
from typing import Any

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_TIME = r"(?P<clock>\d{1,2}:\d\d(?::\d\d(?:[.,]\d{1,9})?)?|\d{1,2}(?= ?[ap]\.?m))"
_TIME += r"\s?(?P<half>[ap]\.?m\.?)?\s?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
_FLAGS = re.IGNORECASE | re.ASCII
_WITH_TIME = re.compile(rf"(?P<day>.*?[^\s,])(?:(?:t|,? (?:at )?){_TIME})?", _FLAGS)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?|(\d\d)(\d\d))", _FLAGS)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", _FLAGS)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?", r"(?P<year>\d{4}|\d\d)"
_WITH_NAME = [
    re.compile(rf"{_WEEKDAY}{first}[-/ .]+{second}[-/ ,]+{_YEAR}", _FLAGS)
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]


def _split(text: str) -> re.Match[str]:
    found = _WITH_TIME.fullmatch(" ".join(text.split())) if len(text) < 80 else None
    if found is None:
        raise ValueError("This is not a date. Write it like 2030-12-31")
    return found


def orders_in(cells: Iterable[Any]) -> set[str]:
    """The orders of day and month that some cell leaves no doubt of."""
    orders: set[str] = set()
    dotted, has_others = set(orders), False
    for cell in {cell for cell in cells if isinstance(cell, str) and 0 < len(cell.strip()) < 80}:
        if (found := _YEAR_LAST.match(cell.strip())) and not _may_begin_with_year(found):
            if (int(found[1]) > 12) != (int(found[3]) > 12):
                orders.add("dmy" if int(found[1]) > 12 else "mdy")
            elif found[2] == ".":
                dotted = {"dmy"}
            has_others |= found[2] != "."
    # What holds for dates with slashes says nothing of those with dots.
    return orders | dotted if has_others and orders == {"mdy"} else orders


def _may_begin_with_year(found: re.Match[str]) -> bool:
    return found[2] == "-" and len(found[1]) == len(found[4]) == 2


def read_datetime(text: str, order: str | None, century: int | None) -> datetime:
    """`order` is the column's, if that is known. Raises `ValueError`."""
    parts = _split(text)
    year, month, day = _day(parts["day"], order)
    if len(year) == 2 and century is None:
        raise ValueError("This year has two digits. Say which century with century=2000 or century=1900")
    try:
        found = date(int(year) + (century or 0 if len(year) == 2 else 0), month, day)
    except ValueError:
        raise ValueError("There is no such date" + (f" in the order {order}" if order else "")) from None
    return datetime.combine(found, _clock(parts) if parts["clock"] else time())


def _day(text: str, order: str | None) -> tuple[str, int, int]:
    if found := _YEAR_FIRST.fullmatch(text):
        return found[1], int(found[2] or found[4]), int(found[3] or found[5])
    if found := _YEAR_LAST.fullmatch(text):
        first, second = int(found[1]), int(found[3])
        if order == "ymd" and len(found[4]) == 2:
            return found[1], second, int(found[4])
        if order == "ymd" or (order is None and _may_begin_with_year(found)):
            raise ValueError("The year may be first or last. Say which with dates=ymd, dmy or mdy")
        # Nobody who writes dots puts the month first.
        if order is None and first != second and found[2] != ".":
            raise ValueError("The day or the month could be first. Say which with dates=dmy or dates=mdy")
        return (found[4], first, second) if order == "mdy" else (found[4], second, first)
    for shape in _WITH_NAME:
        if found := shape.fullmatch(text):
            for number, name in enumerate(_MONTHS, start=1):
                if name.startswith(found["month"].lower()):
                    return found["year"], number, int(found["day"])
    raise ValueError("This is not a date. Write it like 2030-12-31")


def read_time(text: str) -> time:
    if (parts := re.fullmatch(_TIME, " ".join(text.split()), _FLAGS)) is None:
        raise ValueError("This is not a time. Write it like 14:30")
    return _clock(parts)


def _clock(parts: re.Match[str]) -> time:
    hour, _, rest = parts["clock"].partition(":")
    half, zone = (parts["half"] or "").lower()[:1], (parts["zone"] or "").upper()
    try:
        if half and not 1 <= int(hour) <= 12:
            raise ValueError
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        return time.fromisoformat(f"{hours:02}:{rest or '00'}{'Z' if zone.isalpha() else zone}")
    except ValueError:
        raise ValueError("There is no such time") from None
