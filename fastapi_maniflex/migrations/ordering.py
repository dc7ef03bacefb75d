"""Orders the creation and dropping of tables so that their foreign keys allow it."""

from collections.abc import Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import ForeignKeyConstraint


def sort_by_dependency(changes: Sequence[ops.MigrateOperation]) -> list[ops.MigrateOperation]:
    """Return the changes with table creations first and drops last, each in dependency order."""
    creations = [change for change in changes if isinstance(change, ops.CreateTableOp)]
    # Drops are sorted as if they were creations, and then reversed.
    reversed_drops = [change.reverse() for change in changes if isinstance(change, ops.DropTableOp)]
    others = [change for change in changes if not isinstance(change, ops.CreateTableOp | ops.DropTableOp)]
    created, late_keys = _sort_creations(creations)
    dropped, early_keys = _sort_creations(reversed_drops)
    return [
        *created,
        *(change.reverse() for change in early_keys),
        *others,
        *late_keys,
        *(change.reverse() for change in reversed(dropped)),
    ]


def _sort_creations(
    creations: list[ops.CreateTableOp],
) -> tuple[list[ops.CreateTableOp], list[ops.ModifyTableOps]]:
    """Sort table creations with parents first, and return them with the foreign keys to add afterwards.

    A key is deferred if it has `use_alter`, or refers to a table that is created later.
    """
    pending = list(creations)
    ordered = []
    keys = []
    while pending:
        table = min(pending, key=lambda candidate: len(_premature_keys(candidate, pending)))
        deferred = _premature_keys(table, pending)
        deferred += [key for key in _foreign_keys(table) if key.use_alter and key not in deferred]
        if deferred:
            table.columns = [item for item in table.columns if not any(item is key for key in deferred)]
            additions = [ops.CreateForeignKeyOp.from_constraint(key) for key in deferred]
            keys.append(ops.ModifyTableOps(table.table_name, additions, schema=table.schema))
        pending.remove(table)
        ordered.append(table)
    return ordered, keys


def _foreign_keys(table: ops.CreateTableOp) -> list[Any]:
    return [item for item in table.columns if isinstance(item, ForeignKeyConstraint)]


def _premature_keys(table: ops.CreateTableOp, pending: list[ops.CreateTableOp]) -> list[Any]:
    """Return the table's foreign keys that refer to tables not yet created."""
    absent = {other.table_name for other in pending if other is not table}
    return [key for key in _foreign_keys(table) if key.elements[0].target_fullname.split(".")[-2] in absent]
