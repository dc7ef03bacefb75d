"""Claims jobs, runs them, and records how they ended."""

import asyncio
import json
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from inspect import iscoroutinefunction
from typing import Any

from pydantic_core import to_json

from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.publisher import Publisher
from fastapi_maniflex.jobs.records import Claim, Outcome, Queue
from fastapi_maniflex.jobs.tasks import JobError, Task
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.tasks import backoff, call_function, cancel_all, is_cancelled, wait_for_event

logger = logging.getLogger("fastapi_maniflex")

_POLL_SECONDS = 1.0
_LONGEST_PAUSE = 300
# A worker of another release may know the type.
_BOUNCES = 20
_LAST_WRITE_SECONDS = 0.4


@dataclass(eq=False, kw_only=True)
class Worker:
    queue: Queue
    tasks: Mapping[str, Task[Any]]
    concurrency: int
    lease: float
    result_bytes: int
    bus: Publisher | None
    alarm: asyncio.Event = field(default_factory=asyncio.Event)
    is_stopping: bool = False
    _running: dict[Claim, asyncio.Task[None]] = field(default_factory=dict)
    _finished: list[Outcome] = field(default_factory=list)
    _renewed_at: float = 0
    _announcing: set[asyncio.Task[None]] = field(default_factory=set)

    async def run(self) -> None:
        """Until it is stopping and its jobs have ended. If it is cancelled first, it hands them back."""
        failures = 0
        try:
            while not self.is_stopping or self._running or self._finished:
                try:
                    # Running jobs are stopped when their lease ends, even if the queue does not answer.
                    left = self._renewed_at + self.lease - time.monotonic()
                    async with asyncio.timeout(left if self._running else None):
                        await self._turn()
                    failures = 0
                except Exception as error:
                    failures += 1
                    logger.warning("The queue of jobs is held up: %r", error)
                    self._abandon_if_overdue()
                    await asyncio.sleep(backoff(failures, 0.2, min(5, self.lease / 4)))
                    continue
                if not self.is_stopping or self._running:
                    await wait_for_event(self.alarm, min(_POLL_SECONDS, self.lease / 4))
            await asyncio.gather(*self._announcing)
        finally:
            await self._hand_back()

    async def _turn(self) -> None:
        if not self._running:
            self._renewed_at = time.monotonic()
        elif time.monotonic() - self._renewed_at > self.lease / 3:
            began, claims = time.monotonic(), list(self._running)
            held = await self.queue._renew(claims, self.lease)
            self._renewed_at = began
            self._abandon([each for each in claims if each.id not in held])
        outcomes, wanted = (
            list(self._finished),
            0 if self.is_stopping else self.concurrency - len(self._running),
        )
        if outcomes or wanted:
            counted, claims = await self.queue._exchange(outcomes, wanted, self.lease)
            del self._finished[: len(outcomes)]
            for claim in claims:
                self._running[claim] = asyncio.create_task(self._work(claim))
            ended = [each for each in outcomes if each.claim.id in counted and each.due_at is None]
            if ended and self.bus is not None:
                self._announcing.add(task := asyncio.create_task(_announce(self.bus, ended)))
                task.add_done_callback(self._announcing.discard)

    def _abandon_if_overdue(self) -> None:
        """By now another worker may have them, and a group must not have two running."""
        if time.monotonic() - self._renewed_at > self.lease * 0.99:
            self._abandon(list(self._running))

    def _abandon(self, claims: list[Claim]) -> None:
        for claim in claims:
            if (task := self._running.pop(claim, None)) is not None:
                logger.warning("The job %s has lost its lease, and is stopped", claim.id)
                task.cancel()

    async def _hand_back(self) -> None:
        running, self._running = self._running, {}
        unfinished = [Outcome(each, "enqueued", each.attempts - 1, utc_now()) for each in running]
        with suppress(Exception):
            async with asyncio.timeout(_LAST_WRITE_SECONDS):
                await cancel_all([*running.values(), *self._announcing])
                if outcomes := [*self._finished, *unfinished]:
                    await self.queue._exchange(outcomes, 0, self.lease)

    async def _work(self, claim: Claim) -> None:
        outcome = await self._outcome_of(claim)
        if self._running.pop(claim, None) is not None:
            self._finished.append(outcome)
            self.alarm.set()

    async def _outcome_of(self, claim: Claim) -> Outcome:
        if (task := self.tasks.get(claim.type)) is None:
            bounces, error = claim.token - claim.attempts + 1, "no worker has a handler for this type"
            logger.warning("The job %s is of the type %r, which has no handler here", claim.id, claim.type)
            if bounces >= _BOUNCES:
                return Outcome(claim, "dead", claim.attempts - 1, error=error)
            return Outcome(
                claim,
                "enqueued",
                claim.attempts - 1,
                _after(backoff(bounces, 1, _LONGEST_PAUSE)),
                error=error,
            )
        if claim.attempts > task._attempts:
            return Outcome(claim, "dead", claim.attempts - 1, error="its worker stopped while it was running")
        try:
            # A thread cannot be stopped, and its group must wait for as long as it runs.
            async with asyncio.timeout(task._timeout if iscoroutinefunction(task.function) else None):
                result = await call_function(task.function, *task._arguments(claim))
            return Outcome(claim, "succeeded", claim.attempts, result=self._kept(result))
        except JobError as error:
            logger.error("The job %s (%s) is dead: %r", claim.id, claim.type, str(error))
            return Outcome(claim, "dead", claim.attempts, error=_printable(str(error)))
        except (Exception, asyncio.CancelledError) as error:
            if is_cancelled():
                raise
            logger.exception("The job %s (%s) failed, attempt %s", claim.id, claim.type, claim.attempts)
            # Clients see this, and a message may have SQL or a secret in it.
            name, pause = (
                type(error).__name__,
                backoff(claim.attempts, task._backoff, max(task._backoff, _LONGEST_PAUSE)),
            )
            if claim.attempts >= task._attempts:
                return Outcome(claim, "dead", claim.attempts, error=name)
            return Outcome(claim, "failed", claim.attempts, _after(pause), error=name)

    def _kept(self, result: Any) -> str | None:
        """The work is done, so a bad result must not make it run again."""
        try:
            text = to_json(result, inf_nan_mode="null")
        except ValueError:
            raise JobError("its result is not JSON") from None
        if len(text) > self.result_bytes:
            raise JobError(f"its result has more than {self.result_bytes} bytes")
        return None if result is None else text.decode()


def _after(seconds: float) -> Any:
    return utc_now() + timedelta(seconds=seconds)


def _printable(message: str) -> str:
    return "".join(each if each.isprintable() else " " for each in message[:1_000])


async def _announce(bus: Publisher, outcomes: list[Outcome]) -> None:
    for claim, status, attempts, _, result, error in outcomes:
        data = {
            "id": claim.id,
            "status": status,
            "attempts": attempts,
            "result": result and json.loads(result),
            "error": error,
        }
        try:
            await bus.publish(
                Event(
                    type=f"job.{claim.type}.{status}",
                    subject=str(claim.id),
                    data=data,
                    ownerid=claim.actor_id,
                    tenantid=claim.tenant_id,
                )
            )
        except Exception as failure:
            logger.error("The end of the job %s could not be published: %r", claim.id, failure)
