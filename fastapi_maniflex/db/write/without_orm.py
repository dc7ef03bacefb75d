"""Inserts or updates a row with a single statement, for models that need no ORM object."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import (
    Boolean,
    DefaultClause,
    TextClause,
    bindparam,
    column,
    exists,
    func,
    insert,
    literal_column,
    select,
    table,
    type_coerce,
    update,
)
from sqlalchemy.orm.exc import StaleDataError

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.errors import refused_by_rule
from fastapi_maniflex.db.read.reader import WriteResult
from fastapi_maniflex.db.sql.filters import field_parameter
from fastapi_maniflex.db.sql.where import key_parameters
from fastapi_maniflex.model.spec import Key, ModelSpec


def insert_row(db: Executor, model: ModelSpec, columns: Mapping[str, Any]) -> WriteResult:
    if len(columns) < len(model.fields):
        columns = {**_defaults(model, columns), **columns}
    if not db.dialect.has_returning:
        return WriteResult(insert_for_key(db, model, columns))

    def build() -> Any:
        target: Any = model.mapper.local_table
        return insert(target).values(_assignments(model, columns)).returning(*_returning(db, model))

    statement = db.statements.get(("insert", db.dialect, db.has_met_odd_values, model, *columns), (), build)
    records = db.run(statement, _parameters(model, columns))
    if not records:
        # A trigger skipped the row.
        raise refused_by_rule()
    return _write_result(model, records[0])


def default_key_values(db: Executor, model: ModelSpec, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Evaluate the server defaults of a key, which could not be read back without RETURNING."""
    return {
        field.name: db.connection.scalar(select(type_coerce(_as_sql(default.arg), field.column.type)))
        for field in model.key
        if columns.get(field.name) is None
        and isinstance(default := field.column.server_default, DefaultClause)
    }


def _as_sql(default: Any) -> Any:
    return literal_column(default.text) if isinstance(default, TextClause) else default


def insert_for_key(db: Executor, model: ModelSpec, columns: Mapping[str, Any]) -> Key:
    """Insert a row without RETURNING, and return its key."""
    columns = {**columns, **default_key_values(db, model, columns)}
    values = {model.fields[name].column.key: value for name, value in columns.items()}
    key: Any = db.connection.execute(insert(model.table), values).inserted_primary_key
    return tuple(columns.get(field.name, key._mapping.get(field.column.key)) for field in model.key)


def update_row(db: Executor, model: ModelSpec, key: Key, changes: Mapping[str, Any]) -> WriteResult:
    """Update one row by primary key. Raise `StaleDataError` if no row was updated."""

    def build() -> Any:
        target: Any = model.mapper.local_table
        matches = [field.column == field_parameter(field, f"key_{n}") for n, field in enumerate(model.key)]
        statement = update(target).where(*matches).values(_assignments(model, changes))
        return statement.returning(*_returning(db, model)) if db.dialect.has_returning else statement

    statement = db.statements.get(("update", db.dialect, db.has_met_odd_values, model, *changes), (), build)
    parameters = {**_parameters(model, changes), **key_parameters(key)}
    if db.dialect.has_returning:
        records = db.run(statement, parameters)
    else:
        records = [key] * db.connection.execute(statement, parameters).rowcount
    if not records:
        # A trigger or a row security policy skipped the row.
        raise StaleDataError
    return _write_result(model, records[0])


def _returning(db: Executor, model: ModelSpec) -> list[Any]:
    """Return the columns for RETURNING, starting with the primary key.

    On PostgreSQL, the whole row follows. A last column says whether the table has triggers, which could
    change the row after RETURNING.
    """
    key = [field.column.label(f"key_column_{n}") for n, field in enumerate(model.key)]
    # Unlike a read, a write cannot be repeated if Python cannot hold one of the values that it returns.
    defaults = [getattr(field.column.server_default, "arg", "") for field in model.fields.values()]
    may_fail = db.has_met_odd_values or any("infinity" in str(default) for default in defaults)
    if not db.dialect.has_pg_catalog or may_fail:
        return key
    triggers = table("pg_trigger", column("tgrelid"), column("tgisinternal", Boolean))
    has_triggers = exists().where(triggers.c.tgrelid == table_id(model), ~triggers.c.tgisinternal)
    return [*key, *(field.column for field in model.fields.values()), has_triggers]


def table_id(model: ModelSpec) -> Any:
    """Return the SQL for the OID of a model's table in PostgreSQL."""
    # Look the table up by name, since a view has no `tableoid`.
    target: Any = model.mapper.local_table
    quoted = ".".join('"' + part.replace('"', '""') + '"' for part in (target.schema, target.name) if part)
    return func.to_regclass(quoted)


def _write_result(model: ModelSpec, record: Sequence[Any]) -> WriteResult:
    """Convert a RETURNING record to a result. The row is left out if a trigger could have changed it."""
    key = tuple(record[: len(model.key)])
    rest = record[len(model.key) :]
    is_final = rest and not rest[-1]
    return WriteResult(key, dict(zip(model.fields, rest, strict=False)) if is_final else None)


def _defaults(model: ModelSpec, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that the class's constructor would give to the fields missing from `columns`.

    Fields can be missing if the app has replaced the Validate step.
    """
    values = {}
    for name, field in model.fields.items():
        if name not in columns and not field.info.is_required():
            values[field] = field.info.get_default(call_default_factory=True, validated_data=dict(columns))
    return {field.name: field.codec.to_column(value) for field, value in values.items() if value is not None}


def _assignments(model: ModelSpec, columns: Mapping[str, Any]) -> dict[Any, Any]:
    fields = [model.fields[name] for name in columns]
    return {field.column: bindparam(f"new_{field.serial}", type_=field.column.type) for field in fields}


def _parameters(model: ModelSpec, columns: Mapping[str, Any]) -> dict[str, Any]:
    return {f"new_{model.fields[name].serial}": value for name, value in columns.items()}
