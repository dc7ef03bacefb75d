"""Enqueues a job at set times."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from uuid import UUID, uuid5
from zoneinfo import ZoneInfo

from fastapi_maniflex.errors import ConfigurationError, requires_extra

_NAMESPACE = UUID("6f1d3c0e-7a54-4b8e-9c21-5d0b8e4a7f36")
_NAMED = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


@dataclass
class Cron:
    name: str
    expression: str
    timezone: str
    _due: datetime | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        with requires_extra("cron"):
            from cronsim import CronSimError
        try:
            self._after(datetime.now(UTC))
        except (CronSimError, StopIteration, KeyError, ValueError) as error:
            raise ConfigurationError(
                f"{self.name}: {self.expression!r} in {self.timezone!r} never comes ({error}). "
                "Write one like '0 3 * * *'"
            ) from None

    def _after(self, time: datetime) -> datetime:
        from cronsim import CronSim

        local = time.astimezone(ZoneInfo(self.timezone))
        return next(CronSim(_NAMED.get(self.expression, self.expression), local)).astimezone(UTC)

    def reset(self) -> None:
        self._due = None

    async def run(self, add: Callable[[UUID, datetime], Awaitable[None]]) -> None:
        """Every worker adds each job under the same id, so there is one. A failure skips no time."""
        while True:
            self._due = due = self._due or self._after(datetime.now(UTC))
            # In short steps, since the clock may be set or the machine suspended.
            while (left := (due - datetime.now(UTC)).total_seconds()) > 0:
                await asyncio.sleep(min(left, 30))
            await add(uuid5(_NAMESPACE, f"{self.name} {due.isoformat()}"), due)
            self._due = None
