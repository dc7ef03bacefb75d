"""Compares the dates and times of SQLite, which are text in whatever spelling their writer chose."""

from datetime import date, datetime, time
from typing import Any

from sqlalchemy import Connection, Text, case, func, literal_column, or_, select, type_coerce
from sqlalchemy.dialects import sqlite

from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import TIMES, Kind

_SQLITE = sqlite.dialect()
_SAMPLE_ROWS = 100_000
_OWN_SPELLING = "????-??-?? ??:??:??." + "[0-9]" * 6
# A time with a "T" or an offset. Any other spelling is the start of our own, and so sorts among it.
_FOREIGN_SPELLINGS = ("??????????T*", "*:*[+Z-]*")


def normalized(value: Any, field: FieldSpec) -> Any:
    """Return the SQL for a date or a timestamp as SQLAlchemy spells it, or None for any other column."""
    if not _is_iso_text(field):
        return None
    text = type_coerce(value, Text)
    if field.codec.kind is Kind.TIME:
        padding = func.substr(_constant(":00.000000"), func.length(text) - literal_column("4"), type_=Text)
        return text.concat(padding)
    if field.codec.kind is Kind.DATE:
        return case((_matches(text, "[0-9][0-9][0-9][0-9]-??-??*"), _day_of(text)))
    return case((_matches(text, _OWN_SPELLING), text), else_=func.maniflex_time(text, type_=Text))


def near(value: Any, low: Any, high: Any, kind: Kind) -> list[Any]:
    """Return the conditions that a time's text has a day near the bounds. An offset may change the day."""
    text = type_coerce(value, Text)
    if kind is Kind.TIME:
        # Every spelling begins with the hour and the minute.
        after = [] if low is None else [text >= func.substr(low, literal_column("1"), literal_column("5"))]
        return after if high is None else [*after, text <= high]
    conditions = []
    if low is not None:
        conditions.append(text >= func.date(_day_of(low), _constant("-1 day")))
    if high is not None:
        # There is no date after the year 9999. A colon sorts after every digit.
        conditions.append(text < func.coalesce(func.date(_day_of(high), _constant("+2 day")), _constant(":")))
    return conditions


def has_foreign_spellings(connection: Connection, field: FieldSpec) -> bool:
    """Return whether a sample of a timestamp column has text that does not sort in time order."""
    if field.codec.kind is not Kind.DATETIME or not _is_iso_text(field):
        return False
    text = select(type_coerce(field.column, Text).label("time")).limit(_SAMPLE_ROWS).subquery().c.time
    rows: Any = select(literal_column("1")).where(or_(*(_matches(text, each) for each in _FOREIGN_SPELLINGS)))
    return bool(connection.scalar(select(rows.exists())))


def _is_iso_text(field: FieldSpec) -> bool:
    codec = field.codec
    if codec.kind not in TIMES or codec.has_custom_type or field.marker(Encrypted):
        return False
    # A column type may have a storage format of its own.
    store = codec.sql_type.dialect_impl(_SQLITE).bind_processor(_SQLITE)
    if codec.kind is Kind.TIME:
        return bool(store and store(time(1, 2)) == "01:02:00.000000")
    if codec.kind is Kind.DATE:
        return bool(store and store(date(2001, 2, 3)) == "2001-02-03")
    return bool(store and store(datetime(2001, 2, 3)) == "2001-02-03 00:00:00.000000")


def _day_of(text: Any) -> Any:
    return func.substr(text, literal_column("1"), literal_column("10"), type_=Text)


def _matches(text: Any, pattern: str) -> Any:
    return text.bool_op("GLOB")(_constant(pattern))


def _constant(text: str) -> Any:
    return literal_column(f"'{text}'", Text)
