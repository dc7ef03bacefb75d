"""Parses dates and times as people write them, and rejects ambiguous ones."""

import re
from collections.abc import Iterable
from datetime import date, datetime, time
from typing import Any

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TIME = r"(?P<clock>\d{1,2}:\d\d(?::\d\d(?:[.,]\d{1,9})?)?|\d{1,2}(?= ?[ap]\.?m))"
_TIME += r"\s?(?P<half>[ap]\.?m\.?)?\s?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
_FLAGS = re.IGNORECASE | re.ASCII
_WITH_TIME = re.compile(rf"(?P<day>.*?[^\s,])(?:(?:t|,? (?:at )?){_TIME})?", _FLAGS)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?|(\d\d)(\d\d))", _FLAGS)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", _FLAGS)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WITH_NAME = [
    re.compile(rf"{_WEEKDAY}{first}[-/ .]+{second}[-/ ,]+{_YEAR}", _FLAGS)
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]


def _split_date_and_time(text: str) -> re.Match[str]:
    """Split text into its date and its optional time."""
    match = _WITH_TIME.fullmatch(" ".join(text.split())) if len(text) < 80 else None
    if match is None:
        raise ValueError("This is not a date. Write it like 2030-12-31")
    return match


def detect_date_orders(cells: Iterable[Any]) -> set[str]:
    """Return the day and month orders ("dmy", "mdy") that at least one cell shows unambiguously."""
    orders: set[str] = set()
    dotted: set[str] = set()
    has_undotted = False
    for cell in {cell for cell in cells if isinstance(cell, str) and 0 < len(cell.strip()) < 80}:
        if (match := _YEAR_LAST.match(cell.strip())) and not _may_begin_with_year(match):
            if (int(match[1]) > 12) != (int(match[3]) > 12):
                orders.add("dmy" if int(match[1]) > 12 else "mdy")
            elif match[2] == ".":
                dotted = {"dmy"}
            has_undotted |= match[2] != "."
    # Month-first dates with slashes do not make the dates with dots month-first too.
    return orders | dotted if has_undotted and orders == {"mdy"} else orders


def _may_begin_with_year(match: re.Match[str]) -> bool:
    return match[2] == "-" and len(match[1]) == len(match[4]) == 2


def read_datetime(text: str, order: str | None, century: int | None) -> datetime:
    """Parse a date with an optional time, or raise `ValueError`.

    `order` is the column's day and month order, if known. `century` is added to a two-digit year.
    """
    parts = _split_date_and_time(text)
    year, month, day = _parse_date(parts["day"], order)
    if len(year) == 2 and century is None:
        raise ValueError("This year has two digits. Say which century with century=2000 or century=1900")
    try:
        parsed = date(int(year) + (century or 0 if len(year) == 2 else 0), month, day)
    except ValueError:
        raise ValueError("There is no such date" + (f" in the order {order}" if order else "")) from None
    return datetime.combine(parsed, _parse_time(parts) if parts["clock"] else time())


def _parse_date(text: str, order: str | None) -> tuple[str, int, int]:
    """Return a date's year, month and day. The year stays text, so that its digits can be counted."""
    if match := _YEAR_FIRST.fullmatch(text):
        return match[1], int(match[2] or match[4]), int(match[3] or match[5])
    if match := _YEAR_LAST.fullmatch(text):
        first = int(match[1])
        second = int(match[3])
        if order == "ymd" and len(match[4]) == 2:
            return match[1], second, int(match[4])
        if order == "ymd" or (order is None and _may_begin_with_year(match)):
            raise ValueError("The year may be first or last. Say which with dates=ymd, dmy or mdy")
        # Nobody who writes dots puts the month first.
        if order is None and first != second and match[2] != ".":
            raise ValueError("The day or the month could be first. Say which with dates=dmy or dates=mdy")
        return (match[4], first, second) if order == "mdy" else (match[4], second, first)
    for pattern in _WITH_NAME:
        if match := pattern.fullmatch(text):
            for number, name in enumerate(_MONTHS, start=1):
                if name.startswith(match["month"].lower()):
                    return match["year"], number, int(match["day"])
    raise ValueError("This is not a date. Write it like 2030-12-31")


def read_time(text: str) -> time:
    """Parse a time of day, or raise `ValueError`."""
    if (parts := re.fullmatch(_TIME, " ".join(text.split()), _FLAGS)) is None:
        raise ValueError("This is not a time. Write it like 14:30")
    return _parse_time(parts)


def _parse_time(parts: re.Match[str]) -> time:
    hour, _, rest = parts["clock"].partition(":")
    meridiem = (parts["half"] or "").lower()[:1]
    zone = (parts["zone"] or "").upper()
    try:
        if meridiem and not 1 <= int(hour) <= 12:
            raise ValueError
        hours = int(hour) % 12 + 12 * (meridiem == "p") if meridiem else int(hour)
        return time.fromisoformat(f"{hours:02}:{rest or '00'}{'Z' if zone.isalpha() else zone}")
    except ValueError:
        raise ValueError("There is no such time") from None
