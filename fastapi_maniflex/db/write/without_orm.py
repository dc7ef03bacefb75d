"""Writes a row with one statement, for a model whose ORM object would add nothing."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Boolean, bindparam, column, exists, func, insert, table, update
from sqlalchemy.orm.exc import StaleDataError

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import WriteResult
from fastapi_maniflex.db.sql.where import key_parameters, parameter
from fastapi_maniflex.model.spec import Key, ModelSpec


def insert_row(db: Executor, model: ModelSpec, columns: Mapping[str, Any]) -> WriteResult:
    if len(columns) < len(model.fields):
        columns = {**_defaults(model, columns), **columns}

    def build() -> Any:
        target: Any = model.mapper.local_table
        return insert(target).values(_assignments(model, columns)).returning(*_returned(db, model))

    statement = db.statements.get(("insert", db.dialect, model, *columns), (), build)
    return _written(model, db.run(statement, _values(model, columns))[0])


def update_row(db: Executor, model: ModelSpec, key: Key, changes: Mapping[str, Any]) -> WriteResult:
    def build() -> Any:
        target: Any = model.mapper.local_table
        matches = [field.column == parameter(field, f"key_{n}") for n, field in enumerate(model.key)]
        return (
            update(target)
            .where(*matches)
            .values(_assignments(model, changes))
            .returning(*_returned(db, model))
        )

    statement = db.statements.get(("update", db.dialect, model, *changes), (), build)
    found = db.run(statement, {**_values(model, changes), **key_parameters(key)})
    if not found:
        # A trigger or a row security policy passed over it.
        raise StaleDataError
    return _written(model, found[0])


def _returned(db: Executor, model: ModelSpec) -> list[Any]:
    """The key, and on PostgreSQL the row too, with whether a trigger could change it after RETURNING."""
    key = [field.column.label(f"key_column_{n}") for n, field in enumerate(model.key)]
    if db.dialect.name != "postgresql":
        return key
    triggers = table("pg_trigger", column("tgrelid"), column("tgisinternal", Boolean))
    own = exists().where(triggers.c.tgrelid == _table_id(model), ~triggers.c.tgisinternal)
    return [*key, *(field.column for field in model.fields.values()), own]


def _table_id(model: ModelSpec) -> Any:
    # By name, since a view has no `tableoid`.
    found: Any = model.mapper.local_table
    quoted = ".".join('"' + part.replace('"', '""') + '"' for part in (found.schema, found.name) if part)
    return func.to_regclass(quoted)


def _written(model: ModelSpec, record: Sequence[Any]) -> WriteResult:
    key, rest = tuple(record[: len(model.key)]), record[len(model.key) :]
    return WriteResult(key, dict(zip(model.fields, rest, strict=False)) if rest and not rest[-1] else None)


def _defaults(model: ModelSpec, given: Mapping[str, Any]) -> dict[str, Any]:
    """What the class's constructor would fill in, had a replaced Validate step left it out."""
    missing = [
        field for name, field in model.fields.items() if name not in given and not field.info.is_required()
    ]
    found = {
        field: field.info.get_default(call_default_factory=True, validated_data=dict(given))
        for field in missing
    }
    return {field.name: field.codec.to_column(value) for field, value in found.items() if value is not None}


def _assignments(model: ModelSpec, columns: Mapping[str, Any]) -> dict[Any, Any]:
    fields = [model.fields[name] for name in columns]
    return {field.column: bindparam(f"new_{field.serial}", type_=field.column.type) for field in fields}


def _values(model: ModelSpec, columns: Mapping[str, Any]) -> dict[str, Any]:
    return {f"new_{model.fields[name].serial}": value for name, value in columns.items()}
