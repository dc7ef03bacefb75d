"""The worker, which claims jobs, runs them, and records how they ended."""

import asyncio
import json
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from inspect import iscoroutinefunction
from typing import Any

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.publisher import Publisher
from fastapi_maniflex.jobs.records import ClaimedJob, Outcome, Queue
from fastapi_maniflex.jobs.tasks import JobError, Task
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.tasks import backoff, call_function, cancel_all, is_cancelled, wait_for_event

logger = logging.getLogger("fastapi_maniflex")

_POLL_SECONDS = 1.0
_LONGEST_PAUSE = 300
# How often a job of an unknown type is put back, since a worker of another release may know the type.
_MAX_REQUEUES = 20
# How long a worker that is stopping may take to cancel its jobs and hand them back.
_HAND_BACK_SECONDS = 0.4


@dataclass(eq=False, kw_only=True)
class Worker:
    """Runs up to `concurrency` jobs at once in this process, and keeps their leases renewed."""

    queue: Queue
    tasks: Mapping[str, Task[Any]]
    concurrency: int
    lease: float
    result_bytes: int
    bus: Publisher | None
    # Set this to make the worker poll the queue at once.
    wakeup: asyncio.Event = field(default_factory=asyncio.Event)
    is_stopping: bool = False
    _running: dict[ClaimedJob, asyncio.Task[None]] = field(default_factory=dict)
    _finished: list[Outcome] = field(default_factory=list)
    _renewed_at: float = 0
    _publishing: set[asyncio.Task[None]] = field(default_factory=set)

    async def run(self) -> None:
        """Process jobs until `is_stopping` is set and the running ones have ended.

        If the worker is cancelled first, it returns its unfinished jobs to the queue.
        """
        failures = 0
        try:
            while not self.is_stopping or self._running or self._finished:
                try:
                    # Running jobs are stopped when their lease ends, even if the queue does not answer.
                    lease_left = self._renewed_at + self.lease - time.monotonic()
                    async with asyncio.timeout(lease_left if self._running else None):
                        await self._poll()
                    failures = 0
                except Exception as error:
                    failures += 1
                    logger.warning("The queue of jobs is held up: %r", error)
                    self._abandon_if_overdue()
                    await asyncio.sleep(backoff(failures, 0.2, min(5, self.lease / 4)))
                    continue
                if not self.is_stopping or self._running:
                    await wait_for_event(self.wakeup, min(_POLL_SECONDS, self.lease / 4))
            await asyncio.gather(*self._publishing)
        finally:
            await self._hand_back()

    async def _poll(self) -> None:
        """Renew the leases if that is due, record finished jobs, and start new ones."""
        if not self._running:
            self._renewed_at = time.monotonic()
        elif time.monotonic() - self._renewed_at > self.lease / 3:
            began = time.monotonic()
            claims = list(self._running)
            renewed = await self.queue._renew(claims, self.lease)
            self._renewed_at = began
            self._abandon([claim for claim in claims if claim.id not in renewed])
        outcomes = list(self._finished)
        wanted = 0 if self.is_stopping else self.concurrency - len(self._running)
        if outcomes or wanted:
            recorded, claims = await self.queue._exchange(outcomes, wanted, self.lease)
            del self._finished[: len(outcomes)]
            for claim in claims:
                self._running[claim] = asyncio.create_task(self._run_job(claim))
            ended = [
                outcome for outcome in outcomes if outcome.claim.id in recorded and outcome.due_at is None
            ]
            if ended and self.bus is not None:
                task = asyncio.create_task(_publish_outcomes(self.bus, ended))
                self._publishing.add(task)
                task.add_done_callback(self._publishing.discard)

    def _abandon_if_overdue(self) -> None:
        """Cancel the running jobs if their lease has run out.

        Another worker may have claimed them by now, and a group must not have two jobs running.
        """
        if time.monotonic() - self._renewed_at > self.lease * 0.99:
            self._abandon(list(self._running))

    def _abandon(self, claims: list[ClaimedJob]) -> None:
        for claim in claims:
            if (task := self._running.pop(claim, None)) is not None:
                logger.warning("The job %s has lost its lease, and is stopped", claim.id)
                task.cancel()

    async def _hand_back(self) -> None:
        """Cancel the running jobs and return them to the queue, without using up an attempt."""
        running = self._running
        self._running = {}
        unfinished = [Outcome(claim, "enqueued", claim.attempts - 1, utc_now()) for claim in running]
        with suppress(Exception):
            async with asyncio.timeout(_HAND_BACK_SECONDS):
                await cancel_all([*running.values(), *self._publishing])
                if outcomes := [*self._finished, *unfinished]:
                    await self.queue._exchange(outcomes, 0, self.lease)

    async def _run_job(self, claim: ClaimedJob) -> None:
        outcome = await self._attempt(claim)
        if self._running.pop(claim, None) is not None:
            self._finished.append(outcome)
            self.wakeup.set()

    async def _attempt(self, claim: ClaimedJob) -> Outcome:
        """Call the job's handler, and return whether the job succeeded, will be retried or is dead."""
        if (task := self.tasks.get(claim.type)) is None:
            # Putting a job back undoes its attempt, but its token keeps rising.
            requeues = claim.token - claim.attempts + 1
            error = "no worker has a handler for this type"
            logger.warning("The job %s is of the type %r, which has no handler here", claim.id, claim.type)
            if requeues >= _MAX_REQUEUES:
                return Outcome(claim, "dead", claim.attempts - 1, error=error)
            due_at = _from_now(backoff(requeues, 1, _LONGEST_PAUSE))
            return Outcome(claim, "enqueued", claim.attempts - 1, due_at, error=error)
        if claim.attempts > task._attempts:
            return Outcome(claim, "dead", claim.attempts - 1, error="its worker stopped while it was running")
        try:
            # A sync handler has no timeout: its thread cannot be stopped, and its group must wait for it.
            async with asyncio.timeout(task._timeout if iscoroutinefunction(task.function) else None):
                result = await call_function(task.function, *task._load_arguments(claim))
            return Outcome(claim, "succeeded", claim.attempts, result=self._dump_result(result))
        except JobError as error:
            logger.error("The job %s (%s) is dead: %r", claim.id, claim.type, str(error))
            return Outcome(claim, "dead", claim.attempts, error=_printable(str(error)))
        except (Exception, asyncio.CancelledError) as error:
            if is_cancelled():
                raise
            logger.exception("The job %s (%s) failed, attempt %s", claim.id, claim.type, claim.attempts)
            # Record only the class: clients see it, and the message may hold SQL or a secret.
            name = type(error).__name__
            pause = backoff(claim.attempts, task._backoff, max(task._backoff, _LONGEST_PAUSE))
            if claim.attempts >= task._attempts:
                return Outcome(claim, "dead", claim.attempts, error=name)
            return Outcome(claim, "failed", claim.attempts, _from_now(pause), error=name)

    def _dump_result(self, result: Any) -> str | None:
        """Convert a handler's result to JSON.

        A bad result raises `JobError`, because the work is done and must not run again.
        """
        try:
            text = to_json(result, inf_nan_mode="null")
        except ValueError:
            raise JobError("its result is not JSON") from None
        if len(text) > self.result_bytes:
            raise JobError(f"its result has more than {self.result_bytes} bytes")
        return None if result is None else text.decode()


def _from_now(seconds: float) -> datetime:
    return utc_now() + timedelta(seconds=seconds)


def _printable(message: str) -> str:
    return "".join(char if char.isprintable() else " " for char in message[:1_000])


async def _publish_outcomes(bus: Publisher, outcomes: list[Outcome]) -> None:
    """Publish a `job.<type>.<status>` event for each job that has ended."""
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
