"""Puts the making and dropping of tables in an order that their foreign keys allow."""

from collections.abc import Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import ForeignKeyConstraint


def in_working_order(changes: Sequence[ops.MigrateOperation]) -> list[ops.MigrateOperation]:
    creations = [change for change in changes if isinstance(change, ops.CreateTableOp)]
    # Dropping tables is making them, backwards.
    undone = [change.reverse() for change in changes if isinstance(change, ops.DropTableOp)]
    others = [change for change in changes if not isinstance(change, ops.CreateTableOp | ops.DropTableOp)]
    made, late_keys = _untangled(creations)
    dropped, early_keys = _untangled(undone)
    return [
        *made,
        *(change.reverse() for change in early_keys),
        *others,
        *late_keys,
        *(change.reverse() for change in reversed(dropped)),
    ]


def _untangled(
    creations: list[ops.CreateTableOp],
) -> tuple[list[ops.CreateTableOp], list[ops.ModifyTableOps]]:
    """Parents first. A key that would have to precede its table is added afterwards."""
    pending, ordered, keys = list(creations), [], []
    while pending:
        table = min(pending, key=lambda each: len(_premature_keys(each, pending)))
        late = _premature_keys(table, pending)
        late += [key for key in _foreign_keys(table) if key.use_alter and key not in late]
        if late:
            table.columns = [item for item in table.columns if not any(item is key for key in late)]
            extensions = [ops.CreateForeignKeyOp.from_constraint(key) for key in late]
            keys.append(ops.ModifyTableOps(table.table_name, extensions, schema=table.schema))
        pending.remove(table)
        ordered.append(table)
    return ordered, keys


def _foreign_keys(table: ops.CreateTableOp) -> list[Any]:
    return [item for item in table.columns if isinstance(item, ForeignKeyConstraint)]


def _premature_keys(table: ops.CreateTableOp, pending: list[ops.CreateTableOp]) -> list[Any]:
    absent = {other.table_name for other in pending if other is not table}
    return [key for key in _foreign_keys(table) if key.elements[0].target_fullname.split(".")[-2] in absent]
