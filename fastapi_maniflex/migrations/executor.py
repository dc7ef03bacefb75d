"""Executes this library's migration operations, for both revisions and auto-migration."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import sqlalchemy as sa
from alembic.operations import BatchOperations, Operations
from sqlalchemy.exc import DBAPIError
from sqlalchemy.schema import CreateSchema, CreateTable

from fastapi_maniflex._compat.alembic import caller_began_transaction, set_enum_exists
from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.migrations import enum_sql, ledger
from fastapi_maniflex.migrations.audit_fields import rename_audit_field
from fastapi_maniflex.migrations.connections import create_schema
from fastapi_maniflex.migrations.directives import RenameColumn, mysql_rename_sql
from fastapi_maniflex.migrations.expressions import escape_colons
from fastapi_maniflex.migrations.rebuild import rebuild_table

# The error numbers for a column, and for a table, that does not exist.
_MYSQL_MISSING = (1091, 1146)
_BATCH_ROWS = 5_000


class OperationExecutor:
    """Implements the functions of `migrations.ops`, which documents them, on Alembic's `Operations`."""

    def __init__(self, operations: Operations) -> None:
        self._operations = operations
        self._context = operations.get_context()
        self._dialect = get_dialect(self._context.dialect.name).name

    def alter_table(self, table: str, schema: str | None) -> AbstractContextManager[BatchOperations]:
        if self._dialect == "sqlite" and not self._context.as_sql and schema in (None, "main"):
            return rebuild_table(self._operations, table)
        return self._operations.batch_alter_table(table, schema=schema)

    def rename_column(self, step: RenameColumn) -> None:
        if self._dialect == "mysql":
            self._run([mysql_rename_sql(self._context.dialect, step)])
        else:
            self._operations.alter_column(
                step.table_name, step.old, new_column_name=step.new, schema=step.schema
            )

    def fill(self, table: str, column: str, type_: Any, value: Any, schema: str | None) -> None:
        target = sa.column(column, type_)
        rows = sa.table(table, target, schema=schema)
        is_empty: Any = target.is_(None)
        if isinstance(type_, sa.JSON):
            # SQLAlchemy stores None as JSON's null.
            is_empty |= sa.cast(target, sa.Text) == "null"
        update = sa.update(rows).where(is_empty)
        if value is None:
            if not self._context.as_sql and self._scalar(sa.select(sa.exists().where(is_empty))):
                raise ConfigurationError(
                    f"{table}.{column} is required, and rows that exist have no value for it. "
                    "Give the field a default, or put a value in the revision's fill()"
                )
        elif callable(value) and self._dialect == "mysql":
            self._fill_by_key(update.values({column: sa.bindparam("made")}), rows, is_empty, value)
        elif callable(value):
            address: Any = sa.literal_column("rowid" if self._dialect == "sqlite" else "ctid")
            connection = self._operations.get_bind()
            by_address = update.where(address == sa.bindparam("address"))
            update_row = by_address.values({column: sa.bindparam("made")})
            # Read the addresses first, because an update changes a PostgreSQL row's ctid.
            addresses = connection.scalars(sa.select(address).select_from(rows).where(is_empty))
            for batch in addresses.partitions(_BATCH_ROWS):
                connection.execute(update_row, [{"address": row, "made": value()} for row in batch])
        else:
            self._operations.execute(update.values({column: value}))

    def _fill_by_key(self, update: Any, rows: Any, is_empty: Any, make: Callable[[], Any]) -> None:
        """Run an update for each empty row, with a new value each time. MySQL has no row addresses."""
        connection = self._operations.get_bind()
        names = sa.inspect(connection).get_pk_constraint(rows.name, rows.schema)["constrained_columns"]
        key: list[Any] = list(map(sa.column, names))
        update_row = update.where(*(column == sa.bindparam(f"key_{n}") for n, column in enumerate(key)))
        for batch in connection.execute(sa.select(*key).select_from(rows).where(is_empty)).partitions(
            _BATCH_ROWS
        ):
            keys = [{f"key_{n}": part for n, part in enumerate(row)} for row in batch]
            connection.execute(update_row, [each | {"made": make()} for each in keys])

    def create_schema(self, name: str) -> None:
        if not self._context.as_sql:
            create_schema(self._operations.get_bind(), name)
        elif self._dialect == "postgresql":
            self._operations.execute(CreateSchema(name, if_not_exists=True))

    def rename_audit_field(self, model: str, old: str, new: str) -> None:
        if self._context.as_sql:
            note = f"-- The audit records of {model!r} keep the name {old!r}: renaming it needs a connection."
            self._context.impl.static_output(note)
        else:
            rename_audit_field(self._operations.get_bind(), model, old, new)

    def create_enum(self, name: str, labels: Sequence[str], schema: str | None) -> None:
        if self._dialect == "postgresql":
            self._run([enum_sql.create(name, labels, schema)])
            set_enum_exists(self._context, name, schema, exists=True)

    def drop_enum(self, name: str, schema: str | None) -> None:
        if self._dialect == "postgresql":
            self._run([enum_sql.drop(name, schema)])
            set_enum_exists(self._context, name, schema, exists=False)

    def alter_enum(
        self,
        name: str,
        old: Sequence[str],
        new: Sequence[str],
        schema: str | None,
        columns: Sequence[Sequence[str]] = (),
    ) -> None:
        if self._dialect != "postgresql":
            if not self._context.as_sql:
                for table, column in columns:
                    self._check_labels_unused(table, column, [label for label in old if label not in new])
                    if self._dialect == "mysql":
                        self._set_labels(table, column, new)
            return
        if not enum_sql.only_adds(old, new):
            self._run([enum_sql.replace(name, new, schema)])
            return
        # A new label cannot be used until it is committed. Never end a transaction that the caller began.
        with nullcontext() if caller_began_transaction(self._context) else self._context.autocommit_block():
            self._run(enum_sql.add(name, old, new, schema))

    def _set_labels(self, table: str, column: str, labels: Sequence[str]) -> None:
        """Give a MySQL column, whose type is its own, these enum labels. Skip one that is no enum yet."""
        inspector = sa.inspect(self._operations.get_bind())
        for old in inspector.get_columns(table) if inspector.has_table(table) else ():
            if old["name"] == column and isinstance(old["type"], sa.Enum):
                default: Any = None if old["default"] is None else sa.text(escape_colons(old["default"]))
                self._operations.alter_column(
                    table,
                    column,
                    type_=sa.Enum(*labels),
                    existing_nullable=old["nullable"],
                    existing_server_default=default,
                    existing_comment=old.get("comment"),
                )

    def _check_labels_unused(self, table: str, column: str, labels: list[str]) -> None:
        """Raise `ConfigurationError` if any row still has one of these enum labels."""
        inspector = sa.inspect(self._operations.get_bind())
        if not labels or not inspector.has_table(table):
            return
        if any(reflected["name"] == column for reflected in inspector.get_columns(table)):
            value: Any = sa.column(column)
            query = sa.select(value).select_from(sa.table(table)).where(value.in_(labels)).limit(1)
            if label := self._scalar(query):
                raise ConfigurationError(f"{table}.{column} still holds {label!r}. Change those rows first")

    def install(self, raw: RawSchema) -> None:
        self._run(raw.create.get(self._dialect, ()))
        self._operations.execute(CreateTable(ledger.LEDGER, if_not_exists=True))
        self._operations.execute(ledger.LEDGER.insert().values(name=raw.name, definition=ledger.encode(raw)))

    def uninstall(self, raw: RawSchema) -> None:
        try:
            self._run(raw.drop.get(self._dialect, ()))
        except DBAPIError as error:
            # MySQL has no DROP COLUMN IF EXISTS.
            if not (self._dialect == "mysql" and getattr(error.orig, "args", [None])[0] in _MYSQL_MISSING):
                raise
        self._operations.execute(ledger.LEDGER.delete().where(ledger.LEDGER.c.name == raw.name))
        count = sa.select(sa.func.count()).select_from(ledger.LEDGER)
        if not self._context.as_sql and not self._scalar(count):
            self._operations.drop_table(ledger.LEDGER.name)

    def _scalar(self, statement: Any) -> Any:
        return self._operations.get_bind().scalar(statement)

    def _run(self, commands: Iterable[str]) -> None:
        for command in commands:
            self._operations.execute(sa.DDL(command.replace("%", "%%")))  # type: ignore[no-untyped-call]
