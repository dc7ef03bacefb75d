"""The audit log, which records who changed what."""

import asyncio
import json
import logging
import re
from collections import deque
from collections.abc import Callable, Collection
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel
from sqlalchemy import insert

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.feature_support.audit_table import AUDIT
from fastapi_maniflex.feature_support.field_features import ChangeListener
from fastapi_maniflex.model.mixins import utc_now, uuid7
from fastapi_maniflex.model.rows import key_of
from fastapi_maniflex.pipeline.logs import trace_id
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord
from fastapi_maniflex.query.values import key_text
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.tasks import call_function

_SINK_TIMEOUT_SECONDS = 5

_INSERT = insert(AUDIT)


class AuditRecord(BaseModel, frozen=True):
    """One row's write. `result` is the row, and `changes` has `from` and `to` for each field."""

    timestamp: datetime
    model: str
    operation: str
    resource_id: str
    actor: str | None
    tenant_id: str | None
    request_id: str
    trace_id: str | None
    service_name: str | None
    result: dict[str, Any]
    changes: dict[str, dict[str, Any]] | None


class AuditLog(ChangeListener):
    """Records every write of a row, and who made it.

    `sink` is a logger, `"table"`, or a function that takes an `AuditRecord`.
    """

    def __init__(
        self,
        sink: logging.Logger | Literal["table"] | Callable[[AuditRecord], Any] | None = None,
        *,
        changes: bool = False,
        exclude: Collection[str] = (),
    ) -> None:
        super().__init__(exclude)
        self._sink = logging.getLogger("fastapi_maniflex.audit") if sink is None else sink
        if not (self._sink == "table" or isinstance(self._sink, logging.Logger) or callable(self._sink)):
            raise ConfigurationError(f'AuditLog: {sink!r} is no sink. Pass a logger, "table" or a function')
        self._changes = changes

    def _add_to(self, registration: Registration) -> None:
        registration.extensions.write_rules.append(self)
        if self._sink == "table":
            registration.database.schema.add(AUDIT)

    async def _record(self, change_record: ChangeRecord) -> None:
        """Insert the audit record in the request's transaction, or deliver it after the commit."""
        ctx = change_record.ctx
        record = self._build_record(change_record)
        if self._sink == "table":
            values = {"id": uuid7(), **dict(record)}
            await ctx.unit.run(lambda db: db.connection.execute(_INSERT, values), "write")
        else:
            ctx.after_commit(self._deliver, ctx, record)

    def _build_record(self, change_record: ChangeRecord) -> AuditRecord:
        ctx = change_record.ctx
        model = ctx.resource.model
        transform = ctx.resource.serializer.apply_transform
        fields = change_records.recordable_fields(model, self._exclude)
        snapshot = change_records.row_snapshot(change_record, fields)
        changes = None
        if self._changes:
            changes = {
                model.fields[name].public_name: {"from": transform(name, old), "to": transform(name, new)}
                for name, (old, new) in change_records.changes_in(change_record, fields).items()
            }
        return AuditRecord(
            timestamp=utc_now(),
            model=model.name,
            operation=change_record.operation.value,
            resource_id=key_text(key_of(model, change_record.row)),
            actor=change_records.actor_of(change_record),
            tenant_id=change_records.tenant_of(change_record),
            request_id=ctx.request_id,
            trace_id=trace_id(ctx.request),
            service_name=ctx.catalog.settings.service_name,
            result=change_records.by_public_name(
                model, {name: transform(name, value) for name, value in snapshot.items()}
            ),
            changes=changes,
        )

    async def _deliver(self, ctx: OperationContext, record: AuditRecord) -> None:
        """Log the record, or queue it for the sink function."""
        if isinstance(self._sink, logging.Logger):
            # JSON escapes line breaks, so a value cannot forge a log line.
            self._sink.info("%s", _ascii_json(record), extra={"audit": record})
            return
        # One task sends all of a request's records, which keeps them in order.
        pending: deque[AuditRecord] = ctx.shared.notes.setdefault(self, deque())
        pending.append(record)
        if len(pending) == 1:
            await ctx.catalog.background.start(self._drain(ctx, self._sink, pending))

    async def _drain(self, ctx: OperationContext, sink: Any, pending: deque[AuditRecord]) -> None:
        """Pass each pending record to the sink function. A failure is logged, and loses that record."""
        while pending:
            record = pending[0]
            try:
                async with asyncio.timeout(_SINK_TIMEOUT_SECONDS):
                    await call_function(sink, record)
            except Exception:
                ctx.logger.exception("The audit record of %s %r is lost", record.model, record.resource_id)
            pending.popleft()


def _ascii_json(record: AuditRecord) -> str:
    """Return a record as JSON in which every character outside ASCII is escaped."""
    return re.sub(r"[^\x00-\x7f]+", lambda match: json.dumps(match[0])[1:-1], record.model_dump_json())
