"""The calendar periods that dates and times can be grouped by."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from fastapi_maniflex.errors import invalid_query, quoted

PERIOD_UNITS = ("hour", "day", "week", "month", "quarter", "year")


@dataclass(frozen=True, slots=True)
class Period:
    """One of `PERIOD_UNITS`, on the clocks of a time zone. Weeks start on Monday."""

    unit: str
    # None stands for UTC.
    timezone: str | None = None

    def start(self, moment: datetime) -> datetime:
        """Return the start of an aware time's period, in UTC, as PostgreSQL's `date_trunc` finds it."""
        zone = ZoneInfo(self.timezone) if self.timezone else UTC
        local = moment.astimezone(zone).replace(minute=0, second=0, microsecond=0)
        if self.unit == "hour":
            return local.astimezone(UTC)
        local = local.replace(hour=0)
        if self.unit == "week":
            local -= timedelta(days=local.weekday())
        elif self.unit != "day":
            months = {"month": 1, "quarter": 3, "year": 12}[self.unit]
            local = local.replace(month=local.month - (local.month - 1) % months, day=1)
        # Where the clocks change at midnight, that time has two readings. PostgreSQL takes the later one.
        return max(local.replace(fold=fold).astimezone(UTC) for fold in (0, 1))


def checked_timezone(name: str) -> str | None:
    """Return a time zone's name for `Period`, or raise an invalid-query error if it is not a known one."""
    if name == "UTC":
        return None
    # PostgreSQL reads a short name such as "CET" as a fixed offset, with no summer time.
    if "/" not in name or name not in _known_timezones():
        raise invalid_query(f"there is no time zone {quoted(name)}; write one like 'Europe/Paris' or 'UTC'")
    return name


_known_timezones = cache(available_timezones)
