"""Selects and locks many rows at once, given a list of their keys."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import Select, bindparam, select, tuple_
from sqlalchemy.orm import lazyload

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.lenient import FETCH_ERRORS, is_unreadable_value
from fastapi_maniflex.model.rows import detached_instance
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
    return load_instances(db, model, statement, parameters)


def load_instances(
    db: Executor, model: ModelSpec, statement: Select[Any], parameters: dict[str, Any]
) -> list[Any]:
    """Run a SELECT for a model's ORM objects, even if a row has a value that the ORM cannot load."""
    try:
        with db.session.execute(statement, parameters) as result:
            return list(result.scalars().all())
    except FETCH_ERRORS as error:
        if not is_unreadable_value(error):
            raise
    columns = select(*(field.attribute for field in model.fields.values())).select_from(model.cls)
    rows = with_row_locks(columns.where(*_conditions_of(statement)), model, deleting=True)
    instances = [
        _detached(model, dict(zip(model.fields, record, strict=True)))
        for record in db.fetch(rows, parameters)
    ]
    return [db.session.merge(instance, load=False) for instance in instances]


def _detached(model: ModelSpec, values: dict[str, Any]) -> Any:
    """Return a row as a detached object of its own class, which with inheritance may be a subclass."""
    mapper = model.mapper
    for field in model.fields.values():
        if field.column is mapper.polymorphic_on and values[field.name] in mapper.polymorphic_map:
            return detached_instance(
                replace(model, mapper=mapper.polymorphic_map[values[field.name]]), values
            )
    return detached_instance(model, values)


def _conditions_of(statement: Select[Any]) -> list[Any]:
    return [] if statement.whereclause is None else [statement.whereclause]
