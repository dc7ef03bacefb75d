"""Turns the addition and the drop of a column whose field has `RenamedFrom` into a rename."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from alembic.operations import ops
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column, Table, types

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.migrations.directives import ChangeCheck, RenameAuditField, RenameColumn
from fastapi_maniflex.migrations.target import TargetSchema


def pending_renames(target: TargetSchema, table: Table, existing: Collection[str]) -> dict[Column[Any], str]:
    """Return the present name of each column that the database still has under a former name."""
    declared = {column.name for column in table.columns}
    renames: dict[Column[Any], str] = {}
    for column in table.columns:
        if column.name in existing:
            continue
        found = [name for name in target.former_names.get(column, ()) if name in existing]
        if len(found) > 1 or any(name in declared or name in renames.values() for name in found):
            raise ConfigurationError(
                f"{table.fullname}.{column.name} cannot be renamed from {' and '.join(found)}. "
                "RenamedFrom must name one column of the table, which no other field uses"
            )
        if found:
            renames[column] = found[0]
    return renames


def rename_steps(
    target: TargetSchema, column: Column[Any], old: str
) -> Iterator[RenameColumn | RenameAuditField]:
    """Yield the steps that rename a column, and its field in the audit table."""
    yield RenameColumn(column.table.name, old, column.name, column.table.schema)
    if (model := target.audited.get(column)) is None:
        return
    field = target.fields[column]
    # The audit table has the names that responses use, which an alias or a column's own name sets apart.
    if field.public_name == model.alias_generator(column.name):
        # The column's present name comes last, so that a downgrade returns to it.
        for name in map(model.alias_generator, sorted(field.former_names, key=lambda name: name == old)):
            if name not in model.public_fields:
                yield RenameAuditField(model.name, name, field.public_name)


def replace_with_rename(
    context: MigrationContext, changes: ops.ModifyTableOps, column: Column[Any], reflected: Column[Any]
) -> bool:
    """Replace a column's addition and drop with whatever else changed in it.

    Return False, and change nothing, if a filter of the environment has left out either of the two.
    """
    pair = [
        change
        for change in changes.ops
        if (isinstance(change, ops.AddColumnOp) and change.column.name == column.name)
        or (isinstance(change, ops.DropColumnOp) and change.column_name == reflected.name)
    ]
    if len(pair) < 2:
        return False
    change = ops.AlterColumnOp(
        changes.table_name,
        column.name,
        schema=changes.schema,
        existing_type=reflected.type,
        existing_nullable=reflected.nullable,
        existing_comment=reflected.comment,
    )
    if _type_changed(context, column, reflected):
        change.modify_type = column.type
    if column.nullable != reflected.nullable:
        change.modify_nullable = column.nullable
    if context.dialect.supports_comments and column.comment != reflected.comment:
        change.modify_comment = column.comment
    changes.ops[changes.ops.index(pair[0])] = change
    changes.ops.remove(pair[1])
    return True


def _type_changed(context: MigrationContext, column: Column[Any], reflected: Column[Any]) -> bool:
    compare: Callable[..., bool | None] | None = context.opts.get("compare_type")
    if not compare or isinstance(reflected.type, types.NullType):
        return False
    differs = compare(context, reflected, column, reflected.type, column.type)
    return context.impl.compare_type(reflected, column) if differs is None else differs


def around_renames(
    changes: Sequence[ops.MigrateOperation], renames: Sequence[ops.MigrateOperation]
) -> list[ops.MigrateOperation]:
    """Return the changes with the renames after every drop that may mention an old name.

    Each step then has the names that are right at its time, and so has its reverse in the downgrade.
    """
    if not renames:
        return list(changes)
    foreign_keys: list[ops.MigrateOperation] = []
    drops: list[ops.ModifyTableOps] = []
    dropped_tables: list[ops.DropTableOp] = []
    rest: list[ops.MigrateOperation] = []
    for change in changes:
        if isinstance(change, ops.DropTableOp):
            dropped_tables.append(change)
        elif isinstance(change, ops.ModifyTableOps):
            dropping = [step for step in change.ops if _drops(step)]
            keys = [step for step in dropping if getattr(step, "constraint_type", None) == "foreignkey"]
            foreign_keys += _part_of(change, keys)
            drops += _part_of(change, [step for step in dropping if step not in keys])
            rest += _part_of(change, [step for step in change.ops if step not in dropping])
        else:
            rest.append(change)
    # A dropped table may refer to a unique constraint that is dropped too, so it goes before that.
    gone = {(table.schema, table.table_name) for table in dropped_tables}
    of_gone = [table for table in drops if (table.schema, table.table_name) in gone]
    of_kept = [table for table in drops if table not in of_gone]
    return [*foreign_keys, *of_gone, *dropped_tables, *of_kept, *renames, *rest]


def _part_of(table: ops.ModifyTableOps, steps: list[ops.MigrateOperation]) -> list[ops.ModifyTableOps]:
    return [ops.ModifyTableOps(table.table_name, steps, schema=table.schema)] if steps else []


def _drops(step: ops.MigrateOperation) -> bool:
    """Return whether a step drops an index or a constraint."""
    if isinstance(step, ChangeCheck):
        return not step.adds
    return isinstance(step, ops.DropIndexOp | ops.DropConstraintOp)
