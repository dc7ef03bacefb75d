"""Alembic's private names, which migrations need to render revisions and to rebuild SQLite tables.

Each function raises `ConfigurationError` if its name is missing. `auto_migrate` calls them at start-up, and
everything else from an Alembic command.
"""

import io
from dataclasses import dataclass
from typing import Any

from alembic.autogenerate import render
from alembic.autogenerate.api import AutogenContext
from alembic.operations import BatchOperations, Operations
from alembic.operations.ops import MigrateOperation
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Enum, Integer

from fastapi_maniflex._compat.checks import required, startup_check

# SQLAlchemy 2.0 accepts `Enum(create_type=False)` and ignores it.
_ENUM_HAS_CREATE_TYPE = hasattr(Enum("label"), "create_type")


def render_type(sql_type: Any, context: AutogenContext) -> str:
    """Render a type as Python source. Alembic tries the `render_item` hook first."""
    with required("alembic", "write a revision"):
        # The public functions render only whole operations.
        repr_type = render._repr_type
    return repr_type(sql_type, context)


def render_batch_step(step: MigrateOperation, context: AutogenContext) -> list[str]:
    """Render an operation as statements that call `batch_op`."""
    with required("alembic", "write a revision"):
        # The public functions render these statements only as part of Alembic's own `with` block.
        within_batch = context._within_batch
        render_op = render.render_op
    with within_batch():
        return render_op(context, step)


def is_autogenerating(context: MigrationContext) -> bool:
    """Return whether the revision that is being written was asked for with `--autogenerate`."""
    with required("alembic", "write a revision"):
        # `config.cmd_opts` is public, but is None when the command is called from Python.
        return bool(context.opts["revision_context"].command_args["autogenerate"])


def caller_began_transaction(context: MigrationContext) -> bool:
    """Return whether the connection was in a transaction before it was given to Alembic."""
    with required("alembic", "add a label to an enum type"):
        # The connection cannot tell who began its transaction.
        return context._in_external_transaction


def set_enum_exists(context: MigrationContext, name: str, schema: str | None, *, exists: bool) -> None:
    """Record whether a PostgreSQL enum type exists, so that `op.create_table` does not create it again.

    A revision says that with `Enum(create_type=False)`, which is enough from SQLAlchemy 2.1 on.
    """
    if _ENUM_HAS_CREATE_TYPE:
        return
    with required("alembic", "create an enum type"):
        # SQLAlchemy 2.0 skips the types that it has noted here. The public way is a `postgresql.ENUM` in
        # the revision, which would not help the revisions that are already written.
        created = context.impl.memo.setdefault("pg_enum", set())
    if exists:
        created.add((schema, name))
    else:
        created.discard((schema, name))


@dataclass(frozen=True)
class BatchChanges:
    """The parts of a batch that matter after SQLite has rebuilt the table."""

    dropped_indexes: set[str]
    dropped_constraints: set[str]
    # The new type of each retyped column, by the name that the column has after the batch.
    new_types: dict[str, Any]


def batch_changes(batch: BatchOperations) -> BatchChanges:
    """Return what a batch is about to do. Call this before its `with` block ends."""
    _check_batch_changes()
    return _read_batch(batch)


def _read_batch(batch: BatchOperations) -> BatchChanges:
    changes = BatchChanges(set(), set(), {})
    # No public API lists the operations that a batch has collected.
    for operation, arguments, options in batch.impl.batch:
        if operation == "drop_index":
            changes.dropped_indexes.add(arguments[0].name)
        elif operation == "drop_constraint":
            changes.dropped_constraints.add(arguments[0].name)
        elif operation == "alter_column" and (sql_type := options.get("type_")) is not None:
            column = options.get("name") or arguments[1]
            changes.new_types[column] = sql_type() if isinstance(sql_type, type) else sql_type
    return changes


@startup_check("alembic", "rebuild a SQLite table")
def _check_batch_changes() -> bool:
    """Read a known batch, because a renamed operation or option would otherwise be passed over."""
    offline = {"as_sql": True, "output_buffer": io.StringIO()}
    operations = Operations(MigrationContext.configure(dialect_name="postgresql", opts=offline))
    sql_type = Integer()
    with operations.batch_alter_table("probe") as batch:
        batch.drop_index("index")
        batch.drop_constraint("check", type_="check")
        batch.alter_column("old", new_column_name="new", type_=sql_type)
        return _read_batch(batch) == BatchChanges({"index"}, {"check"}, {"new": sql_type})
