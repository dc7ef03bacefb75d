"""A model's history table. This is a stored format."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Annotated, Any
from uuid import UUID

from sqlalchemy import JSON, Column, Index, Table, bindparam, func, insert, select, update
from sqlalchemy.orm import registry
from sqlmodel import Field, SQLModel

from fastapi_maniflex._compat.sqlmodel import UTCDateTime
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.exact_text import exactly_equal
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


# The columns that every history table has.
class _HistoryColumns(SQLModel):
    id: UUID = Field(primary_key=True)
    record_id: Annotated[str, Filterable, Sortable]
    version: Annotated[int, Filterable, Sortable]
    operation: Annotated[str, Filterable]
    actor_id: Annotated[str | None, Filterable] = None
    timestamp: Annotated[datetime, Filterable, Sortable] = Field(sa_type=UTCDateTime)
    request_id: Annotated[str | None, Filterable] = None
    diff: dict[str, Any] = Field(sa_type=_JSON)
    snapshot: dict[str, Any] | None = Field(default=None, sa_type=_JSON)
    # Set once the row has left its table, since its key may then be reused by another row.
    is_erased: Annotated[bool, Hidden]
    owner_id: Annotated[str | None, Hidden] = None
    tenant_id: Annotated[str | None, Hidden] = None


def key_column_name(position: int) -> str:
    """Return the name of the column for one part of the row's key.

    That column has the key's own type, so that a join can use the key's index.
    """
    return f"key_{position + 1}"


def describe_history(parent: ModelSpec) -> ModelSpec:
    """Build the table model for `<table>_history`, and return its spec."""
    source: Any = parent.mapper.local_table
    name = f"{source.name}_history"

    # A separate registry keeps this model apart from the app's own.
    class Base(_HistoryColumns, registry=registry()):
        pass

    key_columns = [
        Column(key_column_name(n), field.column.type, nullable=False) for n, field in enumerate(parent.key)
    ]
    indexes = [Index(None, "record_id", "version", unique=True), Index(None, "timestamp")]
    namespace = {"__tablename__": name, "__table_args__": (*key_columns, *indexes, {"schema": source.schema})}
    metaclass: Any = type(Base)
    cls = metaclass(f"{parent.name}History", (Base,), namespace | {"__module__": __name__}, table=True)
    return describe(cls, {}, [])


@dataclass(frozen=True)
class HistoryTable:
    """One model's history table."""

    model: ModelSpec

    @property
    def table(self) -> Table:
        table: Any = self.model.mapper.local_table
        return table  # type: ignore[no-any-return]

    @cached_property
    def _insert_version(self) -> Any:
        # The row is locked, or is new and holds its key, so no other writer can take this version number.
        table = self.table
        values: dict[Any, Any] = {
            column: bindparam(f"new_{column.name}", type_=column.type)
            for column in table.c
            if column.name != "version"
        }
        values[table.c.version] = self._next_version.scalar_subquery()
        return insert(table).values(values).returning(table.c.version)

    @cached_property
    def _next_version(self) -> Any:
        columns = self.table.c
        return select(func.coalesce(func.max(columns.version), 0) + 1).where(
            columns.record_id == bindparam("record")
        )

    def _insert(self, values: dict[str, Any], db: Executor) -> int:
        """Insert a version under the next number, and return that."""
        record = {"record": values["record_id"]}
        if db.dialect.has_returning:
            parameters = {f"new_{name}": value for name, value in values.items()}
            ((version,),) = db.run(self._insert_version, parameters | record)
        else:
            ((version,),) = db.run(self._next_version, record)
            db.connection.execute(insert(self.table), values | {"version": version})
        return int(version)

    def append(
        self, record: ChangeRecord, diff: dict[str, Any], snapshot: dict[str, Any] | None, db: Executor
    ) -> UUID:
        """Insert the row's next version and return its id. Mark the versions of an erased row as such."""
        entry_id = uuid7()
        resource = record.ctx.resource
        table = self.table
        key = key_of(resource.model, record.row)
        values = {
            "id": entry_id,
            "record_id": key_text(key),
            "operation": record.operation.value,
            "actor_id": change_records.actor_of(record),
            "timestamp": utc_now(),
            "request_id": record.ctx.request_id,
            "diff": diff,
            "snapshot": snapshot,
            "is_erased": False,
            "owner_id": change_records.scope_value_text(resource.access.owner, record.row),
            "tenant_id": change_records.scope_value_text(resource.access.tenant, record.row),
            **{key_column_name(position): part for position, part in enumerate(key)},
        }
        version = self._insert(values, db)
        is_rows = exactly_equal(table.c.record_id, values["record_id"])
        update_versions = update(table).where(is_rows, ~table.c.is_erased)
        if record.is_erased:
            db.connection.execute(update_versions.values(is_erased=True))
        elif record.operation is Operation.CREATE and version > 1:
            # An earlier row had this key, and may have been deleted without the library's knowledge.
            db.connection.execute(update_versions.where(table.c.version < version).values(is_erased=True))
        return entry_id

    def replace_diff(self, entry_id: UUID, diff: dict[str, Any], db: Executor) -> None:
        """Replace the `diff` of a version that this transaction has inserted."""
        db.connection.execute(update(self.table).where(self.table.c.id == entry_id).values(diff=diff))
