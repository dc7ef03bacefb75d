"""SQLModel's private names, and the differences between its versions."""

from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import DateTime, Dialect, Interval, TypeDecorator
from sqlalchemy.types import TypeEngine
from sqlmodel.sql import sqltypes


class _UTCDateTime(TypeDecorator[datetime]):
    """Stores aware datetimes and returns them in UTC, exactly as SQLModel's own type does from 0.0.45."""

    impl = DateTime
    cache_ok = True

    def __init__(self) -> None:
        super().__init__(timezone=True)

    def coerce_compared_value(self, op: Any, value: Any) -> TypeEngine[Any]:
        return Interval() if isinstance(value, timedelta) else self

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        if value.utcoffset() is None:
            raise ValueError("Datetime values must have timezone information. Use datetime.now(UTC)")
        return value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        if value.utcoffset() is None:
            return value.replace(tzinfo=UTC)
        return value.astimezone(UTC)


# SQLModel's own type where it has one, so that a column is the same as one that SQLModel would make.
UTCDateTime: type[TypeEngine[datetime]] = getattr(sqltypes, "UTCDateTime", _UTCDateTime)
