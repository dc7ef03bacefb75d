"""Turns the table changes that Alembic found into ones that work on tables that hold rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import Column, types
from sqlalchemy.dialects import postgresql

from fastapi_maniflex.migrations.directives import AlterTable, Fill
from fastapi_maniflex.migrations.fillers import Filler
from fastapi_maniflex.migrations.names import name_of
from fastapi_maniflex.model.types.kinds import kind_of_column, unwrap

# Given a table's schema and name and a column, as Alembic has it or by its name.
FillerOf = Callable[[str | None, str, Column[Any] | str], Filler | None]


def name_constraints(changes: Sequence[ops.MigrateOperation]) -> None:
    """A constraint without a name cannot be added on SQLite, nor dropped anywhere."""
    named = (ops.CreateForeignKeyOp, ops.CreateUniqueConstraintOp, ops.DropConstraintOp)
    for table in changes:
        for change in table.ops if isinstance(table, ops.ModifyTableOps) else ():
            if isinstance(change, named) and not change.constraint_name:
                constraint = change.to_constraint()
                change.constraint_name = name_of(constraint, constraint.table)


def rewritten(changes: Sequence[ops.MigrateOperation], filler_of: FillerOf) -> Iterator[ops.MigrateOperation]:
    for change in changes:
        if isinstance(change, ops.ModifyTableOps):
            yield from _rewritten_table(change, filler_of)
        else:
            yield change


def _rewritten_table(table: ops.ModifyTableOps, filler_of: FillerOf) -> Iterator[ops.MigrateOperation]:
    """A required column arrives as nullable, is filled, and only then refuses null."""
    name, schema = table.table_name, table.schema
    first: list[ops.MigrateOperation] = []
    fills: list[ops.MigrateOperation] = []
    last: list[ops.MigrateOperation] = []
    for change in table.ops:
        if isinstance(change, ops.AddColumnOp) and _needs_filling(column := change.column):
            loose = Column(column.name, column.type, nullable=True, comment=column.comment)
            first.append(ops.AddColumnOp(name, loose, schema=schema))
            if filler := filler_of(schema, name, column):
                fills.append(Fill(name, column.name, column.type, filler, schema))
                last.append(_refusing_null(table, column.name, column.type))
            continue
        if isinstance(change, ops.AddColumnOp):
            # Its index and constraints are changes of their own, as they are in a written revision.
            change.column = _bare(change.column)
        if isinstance(change, ops.AlterColumnOp):
            _add_cast(change)
            if change.modify_nullable is False and (filler := filler_of(schema, name, change.column_name)):
                sql_type = change.modify_type or change.existing_type
                fills.append(Fill(name, change.column_name, sql_type, filler, schema))
                if change.modify_type is not None:
                    # The default is of the new type.
                    change.modify_nullable = None
                    first.append(change)
                    last.append(_refusing_null(table, change.column_name, sql_type))
                    continue
        last.append(change)
    if first:
        yield AlterTable(name, first, schema=schema)
    yield from fills
    if all(isinstance(change, ops.CreateIndexOp | ops.DropIndexOp) for change in last):
        # These need no rebuild, and may follow the creation of their table.
        yield from last
    else:
        yield AlterTable(name, last, schema=schema)


def _refusing_null(table: ops.ModifyTableOps, column: str, sql_type: Any) -> ops.AlterColumnOp:
    return ops.AlterColumnOp(
        table.table_name, column, schema=table.schema, existing_type=sql_type, modify_nullable=False
    )


def _bare(column: Column[Any]) -> Column[Any]:
    copy = column._copy()
    copy.index = copy.unique = None
    return copy


def _needs_filling(column: Column[Any]) -> bool:
    return not column.nullable and column.server_default is None and not column.primary_key


def _add_cast(change: ops.AlterColumnOp) -> None:
    """PostgreSQL changes a value's kind only when told to. A cast to shorter text would cut it."""
    if change.modify_type is None or change.existing_type is None:
        return
    old, new = (unwrap(each)[0] for each in (change.existing_type, change.modify_type))
    to_enum = isinstance(new, types.Enum) and new.native_enum
    if to_enum or (not isinstance(new, types.String) and kind_of_column(old) is not kind_of_column(new)):
        dialect = postgresql.dialect()  # type: ignore[no-untyped-call]
        quoted = dialect.identifier_preparer.quote(change.column_name)
        step = "::text" if isinstance(old, types.String) else ""
        change.kw["postgresql_using"] = f"{quoted}{step}::{new.compile(dialect)}"
