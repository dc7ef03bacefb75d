"""A model's history table. This is a stored format."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Annotated, Any
from uuid import UUID

from sqlalchemy import JSON, Column, Index, Table, bindparam, func, insert, select, update
from sqlalchemy.orm import registry
from sqlmodel import Field, SQLModel

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.model.describe import describe
from fastapi_maniflex.model.markers import Filterable, Hidden, Sortable
from fastapi_maniflex.model.mixins import utc_now, uuid7
from fastapi_maniflex.model.rows import key_of
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord
from fastapi_maniflex.query.values import key_text

_JSON: Any = JSON(none_as_null=True)


class _Columns(SQLModel):
    id: UUID = Field(primary_key=True)
    record_id: Annotated[str, Filterable, Sortable]
    version: Annotated[int, Filterable, Sortable]
    operation: Annotated[str, Filterable]
    actor_id: Annotated[str | None, Filterable] = None
    timestamp: Annotated[datetime, Filterable, Sortable]
    request_id: Annotated[str | None, Filterable] = None
    diff: dict[str, Any] = Field(sa_type=_JSON)
    snapshot: dict[str, Any] | None = Field(default=None, sa_type=_JSON)
    # The row may leave its table, and its key may then become another's.
    is_erased: Annotated[bool, Hidden]
    owner_id: Annotated[str | None, Hidden] = None
    tenant_id: Annotated[str | None, Hidden] = None


def link_name(position: int) -> str:
    """The column that holds one part of the row's key in its own type, so that a join can use its index."""
    return f"key_{position + 1}"


def describe_history(parent: ModelSpec) -> ModelSpec:
    source: Any = parent.mapper.local_table
    name = f"{source.name}_history"

    class Base(_Columns, registry=registry()):
        pass

    links = [Column(link_name(n), field.column.type, nullable=False) for n, field in enumerate(parent.key)]
    indexes = [Index(None, "record_id", "version", unique=True), Index(None, "timestamp")]
    namespace = {"__tablename__": name, "__table_args__": (*links, *indexes, {"schema": source.schema})}
    metaclass: Any = type(Base)
    cls = metaclass(f"{parent.name}History", (Base,), namespace | {"__module__": __name__}, table=True)
    return describe(cls, {}, [])


@dataclass(frozen=True)
class Ledger:
    model: ModelSpec

    @property
    def table(self) -> Table:
        table: Any = self.model.mapper.local_table
        return table  # type: ignore[no-any-return]

    @cached_property
    def _append(self) -> Any:
        # The row is locked, or is new and holds its key, so no other writer can take this number.
        table = self.table
        latest = select(func.coalesce(func.max(table.c.version), 0) + 1).where(
            table.c.record_id == bindparam("record")
        )
        given = {
            each: bindparam(f"new_{each.name}", type_=each.type) for each in table.c if each.name != "version"
        }
        return (
            insert(table)
            .values({**given, table.c.version: latest.scalar_subquery()})
            .returning(table.c.version)
        )

    def append(
        self, change_record: ChangeRecord, diff: dict[str, Any], snapshot: dict[str, Any] | None, db: Executor
    ) -> None:
        resource, table = change_record.ctx.resource, self.table
        key = key_of(resource.model, change_record.row)
        values = {
            "id": uuid7(),
            "record_id": key_text(key),
            "operation": change_record.operation.value,
            "actor_id": change_records.actor_of(change_record),
            "timestamp": utc_now(),
            "request_id": change_record.ctx.request_id,
            "diff": diff,
            "snapshot": snapshot,
            "is_erased": False,
            "owner_id": change_records.scope_value_text(resource.access.owner, change_record.row),
            "tenant_id": change_records.scope_value_text(resource.access.tenant, change_record.row),
            **{link_name(position): part for position, part in enumerate(key)},
        }
        parameters = {f"new_{name}": value for name, value in values.items()} | {
            "record": values["record_id"]
        }
        ((version,),) = db.run(self._append, parameters)
        closing = update(table).where(table.c.record_id == values["record_id"], ~table.c.is_erased)
        if change_record.is_erased:
            db.connection.execute(closing.values(is_erased=True))
        elif change_record.operation is Operation.CREATE and version > 1:
            # An earlier row had this key, and may have been deleted behind the library's back.
            db.connection.execute(closing.where(table.c.version < version).values(is_erased=True))
