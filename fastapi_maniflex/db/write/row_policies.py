"""Notices when a row-level security policy makes PostgreSQL skip a row in a DELETE, which raises no error."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Delete, Integer, column, event, exists, func, inspect, select, table
from sqlalchemy.orm import Session

from fastapi_maniflex.db.errors import refused_by_policy
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.db.write.without_orm import table_id
from fastapi_maniflex.model.spec import Key, ModelSpec

# The bits of `pg_trigger.tgtype` for ROW, BEFORE and DELETE.
_BEFORE_DELETE_OF_ROW = 1 | 2 | 8


@contextmanager
def refusing_skipped_deletes(session: Session, model: ModelSpec, instances: Sequence[Any]) -> Iterator[None]:
    """Raise a 403 if the flush in this block fails to delete one of the objects because of a row policy.

    The ORM would only warn, and the client would be told that the row is gone.
    """
    connection = session.connection({"mapper": model.mapper})
    if not get_dialect(connection.dialect.name).has_pg_catalog:
        yield
        return
    keys = {inspect(instance).identity for instance in instances}
    key_names = [field.column.key for field in model.key]

    def check(_: Connection, statement: Any, many: Any, one: Any, options: Any, result: Any) -> None:
        if not isinstance(statement, Delete) or statement.table is not model.table:
            return
        # The ORM names each parameter of its DELETE after the column.
        sent = [tuple(parameters.get(name) for name in key_names) for parameters in many or [one]]
        if result.rowcount != len(sent) and _kept_by_policy(connection, model, keys.intersection(sent)):
            raise refused_by_policy()

    event.listen(connection, "after_execute", check)
    try:
        yield
    finally:
        event.remove(connection, "after_execute", check)


def _kept_by_policy(connection: Connection, model: ModelSpec, keys: set[Key]) -> bool:
    """Return whether one of the rows is still there, in a table whose policies apply to this session."""
    triggers = table("pg_trigger", column("tgrelid"), column("tgtype", Integer))
    # A trigger that skips the DELETE usually marks the row as deleted instead, which is no refusal.
    may_replace_delete = exists().where(
        triggers.c.tgrelid == table_id(model),
        triggers.c.tgtype.bitwise_and(_BEFORE_DELETE_OF_ROW) == _BEFORE_DELETE_OF_ROW,
    )
    columns = [field.column for field in model.key]
    has_key = in_key_batch(columns, get_dialect(connection.dialect.name))
    kept = select(*columns).where(has_key, func.row_security_active(table_id(model)), ~may_replace_delete)
    return any(connection.execute(kept.limit(1), batch).first() for batch in key_batches(keys))
