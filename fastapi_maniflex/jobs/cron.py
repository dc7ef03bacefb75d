"""Cron schedules, which enqueue a job at set times."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from uuid import UUID, uuid5
from zoneinfo import ZoneInfo

from fastapi_maniflex.errors import ConfigurationError, requires_extra

_NAMESPACE = UUID("6f1d3c0e-7a54-4b8e-9c21-5d0b8e4a7f36")
_ALIASES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


@dataclass
class Cron:
    """The schedule of the task called `name`."""

    name: str
    expression: str
    timezone: str
    # The next run. It stays set until its job is enqueued.
    _due: datetime | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        with requires_extra("cron"):
            from cronsim import CronSimError
        try:
            self._next_after(datetime.now(UTC))
        except (CronSimError, StopIteration, KeyError, ValueError) as error:
            raise ConfigurationError(
                f"{self.name}: {self.expression!r} in {self.timezone!r} never comes ({error}). "
                "Write one like '0 3 * * *'"
            ) from None

    def _next_after(self, time: datetime) -> datetime:
        from cronsim import CronSim

        local = time.astimezone(ZoneInfo(self.timezone))
        return next(CronSim(_ALIASES.get(self.expression, self.expression), local)).astimezone(UTC)

    def reset(self) -> None:
        self._due = None

    async def run(self, enqueue: Callable[[UUID, datetime], Awaitable[None]]) -> None:
        """Call `enqueue(job_id, due_at)` at each scheduled time, until cancelled.

        Every worker derives the same id for a given time, so the queue keeps only one job. If `enqueue`
        raises, the next call of `run` retries that time instead of skipping it.
        """
        while True:
            self._due = due = self._due or self._next_after(datetime.now(UTC))
            # Sleep in short steps, since the clock may be set or the machine suspended.
            while (remaining := (due - datetime.now(UTC)).total_seconds()) > 0:
                await asyncio.sleep(min(remaining, 30))
            await enqueue(uuid5(_NAMESPACE, f"{self.name} {due.isoformat()}"), due)
            self._due = None
