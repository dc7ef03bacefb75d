"""Sagas: steps that cannot share a transaction, each with a function that undoes it."""

import inspect
import logging
from collections.abc import Awaitable, Callable
from types import TracebackType
from typing import Any, Self, TypeVar

from fastapi_maniflex.db.connection.commits import TransactionOutcome
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.operation_context import internal
from fastapi_maniflex.tasks import run_shielded

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")


class Saga:
    """An async context manager that undoes its finished steps, last first, if its block raises.

    With `ctx`, it also undoes them if that request's transaction later fails to commit.
    """

    def __init__(self, ctx: Context | None = None) -> None:
        self._ctx = ctx
        self._finished: list[tuple[Callable[[Any], Any], Any]] = []

    async def step(self, work: Awaitable[T], *, undo: Callable[[T], Any]) -> T:
        """Await `work` and return its result.

        To undo the step, the saga calls `undo` with that result. It does not if `work` itself raises.
        """
        result = await work
        self._finished.append((undo, result))
        return result

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is not None:
            for failure in await run_shielded(self._undo()):
                error.add_note(f"A step of the saga could not be undone: {failure!r}")
        elif self._ctx is not None:
            internal(self._ctx).shared.on_end.append(self._on_transaction_end)

    async def _on_transaction_end(self, outcome: TransactionOutcome) -> None:
        if outcome is TransactionOutcome.ROLLED_BACK:
            await self._undo()
        elif outcome is TransactionOutcome.UNKNOWN and self._finished:
            results = [result for _, result in self._finished]
            logger.error("A saga was not undone, since its request may have committed. Results: %r", results)

    async def _undo(self) -> list[Exception]:
        """Undo the finished steps, last first. Return the exceptions that the undo functions raised."""
        failures = []
        while self._finished:
            undo, result = self._finished.pop()
            try:
                if inspect.isawaitable(outcome := undo(result)):
                    await outcome
            except Exception as failure:
                logger.exception("A step of a saga could not be undone. Its result was %r", result)
                failures.append(failure)
        return failures
