"""Turns the table changes that Alembic found into ones that work on tables that hold rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import Column, types
from sqlalchemy.dialects import postgresql

from fastapi_maniflex._compat.sqlalchemy_schema import copy_column
from fastapi_maniflex.migrations.directives import AlterTable, ChangeCheck, Fill
from fastapi_maniflex.migrations.fillers import Filler
from fastapi_maniflex.migrations.names import default_constraint_name
from fastapi_maniflex.model.types.kinds import kind_of_column, unwrap

# Returns the filler for a schema, a table name, and a new column or the name of an existing one.
FillerOf = Callable[[str | None, str, Column[Any] | str], Filler | None]


def name_constraints(changes: Sequence[ops.MigrateOperation]) -> None:
    """Give each unnamed constraint its default name.

    A constraint without a name cannot be added on SQLite, or dropped on either database.
    """
    constraint_ops = (ops.CreateForeignKeyOp, ops.CreateUniqueConstraintOp, ops.DropConstraintOp)
    for table in (table for table in changes if isinstance(table, ops.ModifyTableOps)):
        for change in table.ops:
            if isinstance(change, constraint_ops) and not change.constraint_name:
                constraint = change.to_constraint()
                change.constraint_name = default_constraint_name(constraint, constraint.table)


def rewrite_changes(
    changes: Sequence[ops.MigrateOperation], filler_of: FillerOf
) -> Iterator[ops.MigrateOperation]:
    """Yield the changes, with those to each existing table rewritten to work when it has rows."""
    for change in changes:
        if isinstance(change, ops.ModifyTableOps):
            yield from _rewrite_table(change, filler_of)
        else:
            yield change


def _rewrite_table(table: ops.ModifyTableOps, filler_of: FillerOf) -> Iterator[ops.MigrateOperation]:
    """Split a table's changes so that a required column is added as nullable, filled, and made NOT NULL."""
    name = table.table_name
    schema = table.schema
    before_fill: list[ops.MigrateOperation] = []
    fills: list[ops.MigrateOperation] = []
    after_fill: list[ops.MigrateOperation] = []
    # An old check may refuse the new type or the value that is filled in.
    dropped_checks = [change for change in table.ops if isinstance(change, ChangeCheck) and not change.adds]
    for change in (change for change in table.ops if change not in dropped_checks):
        if isinstance(change, ops.AddColumnOp) and _needs_filling(column := change.column):
            nullable = Column(column.name, column.type, nullable=True, comment=column.comment)
            before_fill.append(ops.AddColumnOp(name, nullable, schema=schema))
            if filler := filler_of(schema, name, column):
                fills.append(Fill(name, column.name, column.type, filler, schema))
                after_fill.append(_set_not_null(table, column.name, column.type))
            continue
        if isinstance(change, ops.AddColumnOp):
            # Its index and constraints are changes of their own, as they are in a written revision.
            change.column = _without_indexes(change.column)
        if isinstance(change, ops.AlterColumnOp):
            _add_cast(change)
            if (
                needs_cast(change)
                and change.existing_server_default
                and change.modify_server_default is not False
            ):
                # PostgreSQL does not apply the cast to the old default.
                before_fill.append(_drop_default(table, change))
            if change.modify_nullable is False and (filler := filler_of(schema, name, change.column_name)):
                sql_type = change.modify_type or change.existing_type
                fills.append(Fill(name, change.column_name, sql_type, filler, schema))
                if change.modify_type is not None:
                    # The default is of the new type.
                    change.modify_nullable = None
                    before_fill.append(change)
                    after_fill.append(_set_not_null(table, change.column_name, sql_type))
                    continue
        after_fill.append(change)
    (before_fill if before_fill or fills else after_fill)[:0] = dropped_checks
    if before_fill:
        yield AlterTable(name, before_fill, schema=schema)
    yield from fills
    if all(isinstance(change, ops.CreateIndexOp | ops.DropIndexOp) for change in after_fill):
        # These need no rebuild, and may follow the creation of their table.
        yield from after_fill
    else:
        yield AlterTable(name, after_fill, schema=schema)


def _set_not_null(table: ops.ModifyTableOps, column: str, sql_type: Any) -> ops.AlterColumnOp:
    return ops.AlterColumnOp(
        table.table_name, column, schema=table.schema, existing_type=sql_type, modify_nullable=False
    )


def _drop_default(table: ops.ModifyTableOps, change: ops.AlterColumnOp) -> ops.AlterColumnOp:
    return ops.AlterColumnOp(
        table.table_name,
        change.column_name,
        schema=table.schema,
        existing_type=change.existing_type,
        modify_server_default=None,
    )


def _without_indexes(column: Column[Any]) -> Column[Any]:
    """Copy a column without its `index` and `unique` flags."""
    copy = copy_column(column)
    copy.index = copy.unique = None
    return copy


def _needs_filling(column: Column[Any]) -> bool:
    return not column.nullable and column.server_default is None and not column.primary_key


def needs_cast(change: ops.AlterColumnOp) -> bool:
    """Return whether a column changes to another kind of type, or to an enum."""
    if change.modify_type is None or change.existing_type is None:
        return False
    old, new = (unwrap(sql_type)[0] for sql_type in (change.existing_type, change.modify_type))
    return kind_of_column(old) is not kind_of_column(new) or isinstance(new, types.Enum)


def _add_cast(change: ops.AlterColumnOp) -> None:
    """Add the USING clause that PostgreSQL needs to change a column to another kind of type.

    A change to a text type gets no cast, because a cast to shorter text would truncate values.
    """
    if change.modify_type is None or change.existing_type is None:
        return
    old, new = (unwrap(sql_type)[0] for sql_type in (change.existing_type, change.modify_type))
    to_enum = isinstance(new, types.Enum) and new.native_enum
    dialect = postgresql.dialect()  # type: ignore[no-untyped-call]
    quoted = dialect.identifier_preparer.quote(change.column_name)
    if isinstance(old, types.DateTime) and isinstance(new, types.DateTime) and old.timezone != new.timezone:
        # A column with no zone holds UTC. PostgreSQL would take it to be in the session's zone.
        change.kw["postgresql_using"] = f"{quoted} AT TIME ZONE 'UTC'"
    elif to_enum or (not isinstance(new, types.String) and kind_of_column(old) is not kind_of_column(new)):
        via_text = "::text" if isinstance(old, types.String) else ""
        change.kw["postgresql_using"] = f"{quoted}{via_text}::{new.compile(dialect)}"
