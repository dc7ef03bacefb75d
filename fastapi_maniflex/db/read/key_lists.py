"""Selects and locks many rows at once, given a list of their keys."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import Select, bindparam, select, tuple_
from sqlalchemy.orm import lazyload

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.model.spec import Key, ModelSpec

# SQLite and asyncpg take about 32,000 parameters in a statement.
MAX_VALUES = 30_000


def in_key_batch(columns: Sequence[Any], dialect: Dialect) -> Any:
    """Return the condition that the columns hold one of the keys that `key_batches` binds."""
    if len(columns) == 1:
        return dialect.in_list(columns[0], "wanted")
    return tuple_(*columns).in_(bindparam("wanted", expanding=True))


def key_batches(keys: Collection[Key]) -> Iterator[dict[str, Any]]:
    """Split keys into batches that fit in one statement, and yield the parameters for each."""
    distinct = list(dict.fromkeys(keys))
    width = len(distinct[0]) if distinct else 1
    # PostgreSQL runs out of stack on a long list of row values.
    size = MAX_VALUES if width == 1 else 1_000
    for start in range(0, len(distinct), size):
        yield {"wanted": [key[0] if width == 1 else key for key in distinct[start : start + size]]}


def with_row_locks(rows: Select[Any], model: ModelSpec, *, deleting: bool) -> Select[Any]:
    """Add a row lock to a SELECT.

    Rows are locked in primary key order, so that two requests for the same rows cannot deadlock.
    """
    ordered = rows.order_by(*(field.attribute for field in model.key))
    return ordered.with_for_update(of=model.tables, key_share=not deleting)


def locked_instances(
    db: Executor, model: ModelSpec, conditions: Sequence[Any], parameters: dict[str, Any]
) -> list[Any]:
    """Load the matching rows as up-to-date ORM objects, and lock them for deletion."""
    rows = select(model.cls).options(lazyload("*")).execution_options(populate_existing=True)
    statement = with_row_locks(rows.where(*conditions), model, deleting=True)
    return list(db.session.execute(statement, parameters).scalars())
