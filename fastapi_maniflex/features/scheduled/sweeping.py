"""Makes the changes that are due, each in a transaction of its own."""

import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import select

from fastapi_maniflex.db.sql.scope import is_live
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.features.scheduled.plans import Plan
from fastapi_maniflex.model.rows import Row, detached_instance
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_store import RowStore
from fastapi_maniflex.query.values import key_text

logger = logging.getLogger("fastapi_maniflex")

_PAGE_ROWS = 500
_LOGGED_FAILURES = 10


@dataclass
class SweepReport:
    """How many rows a sweep changed, and how many are still due because their change failed."""

    updated: int = 0
    deleted: int = 0
    failed: int = 0


@dataclass(kw_only=True)
class Sweep:
    transaction: Callable[[], AbstractAsyncContextManager[OperationContext]]
    now: datetime
    on_set: Callable[[Any, str], Any] | None
    on_delete: Callable[[Any], Any] | None
    report: SweepReport

    async def run(self, resource: CompiledResource, plan: Plan) -> None:
        seen: set[Key] = set()
        # Rows that stay due come first in every page.
        stuck = 0
        while keys := await self._due_keys(resource, plan, stuck):
            stuck += len(seen.intersection(keys))
            for key in (each for each in keys if each not in seen):
                seen.add(key)
                await self._attempt(resource, plan, key)

    async def _due_keys(self, resource: CompiledResource, plan: Plan, offset: int) -> list[Key]:
        page = self._due(plan).order_by(plan.time.attribute, *(each.attribute for each in resource.model.key))
        page = page.offset(offset).limit(_PAGE_ROWS)
        async with self.transaction() as ctx:
            found = await ctx.shared.unit(resource, "read").run(lambda db: db.connection.execute(page).all())
        return [tuple(record) for record in found]

    def _due(self, plan: Plan) -> Any:
        model, mark = plan.model, plan.model.deletion_mark
        live = [] if mark is None or plan.marker.delete == "hard" else [is_live(mark)]
        return select(*(each.attribute for each in model.key)).where(*plan.due(self.now), *live)

    async def _attempt(self, resource: CompiledResource, plan: Plan, key: Key) -> None:
        try:
            async with self.transaction() as ctx:
                is_changed = await self._change(ctx, resource, plan, key)
        except Exception as error:
            if isinstance(error, ApiError) and error.status_code == 503:
                raise
            self.report.failed += 1
            if self.report.failed <= _LOGGED_FAILURES:
                label = f"{resource.model.name}.{plan.time.name}"
                logger.exception("What %s schedules failed for %r, and stays due", label, key_text(key))
            return
        self.report.updated += is_changed and plan.target is not None
        self.report.deleted += is_changed and plan.target is None

    async def _change(self, ctx: OperationContext, resource: CompiledResource, plan: Plan, key: Key) -> bool:
        model, target, erase = resource.model, plan.target, plan.marker.delete == "hard"
        writes = RowStore(ctx, resource, scoped=False)
        operation = Operation.UPDATE if target else Operation.DELETE
        try:
            locked = await writes.lock(operation, key, or_deleted=erase)
        except ApiError as error:
            if error.status_code != 404:
                raise
            return False
        # Another worker may have made the change, or a user may have put it off.
        again = self._due(plan).where(
            *(each.attribute == part for each, part in zip(model.key, key, strict=True))
        )
        if not await ctx.shared.unit(resource).run(lambda db: db.connection.execute(again).all(), "write"):
            return False
        if target is None:
            await writes.delete(locked, erase=erase)
            self._tell(ctx, self.on_delete, resource, locked.row)
        else:
            self._tell(
                ctx,
                self.on_set,
                resource,
                await writes.update(locked, {target.name: plan.marker.to}),
                target.name,
            )
        return True

    def _tell(
        self,
        ctx: OperationContext,
        callback: Callable[..., Any] | None,
        resource: CompiledResource,
        row: Row,
        *more: Any,
    ) -> None:
        if callback is not None:
            ctx.after_commit(callback, detached_instance(resource.model, row), *more)
