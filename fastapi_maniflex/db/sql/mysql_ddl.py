"""Makes tables on MySQL hold what their columns' types promise on the other databases."""

import re
from functools import cache
from typing import Any

from sqlalchemy import Index
from sqlalchemy.engine import Dialect

from fastapi_maniflex.model.naming import truncate_identifier

# The prefix of the invisible columns that stand in for the conditions of partial indexes.
CONDITION_PREFIX = "maniflex_where_"


def use_portable_ddl(dialect: Dialect) -> None:
    """Make a MySQL dialect create wide enough columns for generic types, and partial unique indexes."""
    target: Any = dialect
    if dialect.name in ("mysql", "mariadb") and not issubclass(target.ddl_compiler, _Constraints):
        types = _with_mixin(_WideTypes, target.type_compiler_cls)(dialect)
        target.type_compiler_instance = target.type_compiler = types
        target.ddl_compiler = _with_mixin(_Constraints, target.ddl_compiler)


@cache
def _with_mixin(mixin: type, base: type) -> Any:
    return type(base.__name__, (mixin, base), {})


class _WideTypes:
    """By itself, MySQL would drop a time's fraction, a float's digits, a decimal's places and long text."""

    def visit_datetime(self: Any, sql_type: Any, **options: Any) -> str:
        return "DATETIME(6)"

    def visit_time(self: Any, sql_type: Any, **options: Any) -> str:
        return "TIME(6)"

    def visit_float(self: Any, sql_type: Any, **options: Any) -> str:
        return str(self.visit_FLOAT(sql_type, **options) if sql_type.precision else "DOUBLE")

    def visit_numeric(self: Any, sql_type: Any, **options: Any) -> str:
        return str(self.visit_NUMERIC(sql_type, **options) if sql_type.precision else "NUMERIC(65, 30)")

    def visit_string(self: Any, sql_type: Any, **options: Any) -> str:
        sized = sql_type if sql_type.length else type(sql_type)(255, collation=sql_type.collation)
        return str(self.visit_VARCHAR(sized, **options))

    def visit_text(self: Any, sql_type: Any, **options: Any) -> str:
        return str((self.visit_TEXT if sql_type.length else self.visit_LONGTEXT)(sql_type, **options))

    def visit_large_binary(self: Any, sql_type: Any, **options: Any) -> str:
        column = options.get("type_expression")
        if any(getattr(column, flag, False) for flag in ("primary_key", "unique", "index", "foreign_keys")):
            # A BLOB cannot be a key.
            return f"VARBINARY({sql_type.length or 255})"
        return str(self.visit_BLOB(sql_type, **options) if sql_type.length else "LONGBLOB")


def partial_condition(index: Index) -> Any:
    """Return the condition of a partial unique index, or None for any other index."""
    return index.dialect_kwargs.get("sqlite_where") if index.unique else None


def _condition_column(index: Index) -> str:
    return truncate_identifier(f"{CONDITION_PREFIX}{index.name}")


class _Constraints:
    """Creates constraints that are never deferred, and partial unique indexes.

    Such an index gets a column that is null where its condition fails, since it ignores a row with a null.
    """

    def get_column_default_string(self: Any, column: Any) -> str | None:
        default: str | None = super().get_column_default_string(column)  # type: ignore[misc]
        if default and self.dialect.type_compiler_instance.process(column.type) == "DATETIME(6)":
            # The clock must have the column's precision.
            return re.sub(r"(?i)\b(now\(\)|current_timestamp(\(\))?(?!\())", "CURRENT_TIMESTAMP(6)", default)
        return default

    def define_constraint_deferrability(self: Any, constraint: Any) -> str:
        return ""

    def visit_create_index(self: Any, create: Any, **options: Any) -> str:
        index = create.element
        if (condition := partial_condition(index)) is None:
            return str(super().visit_create_index(create, **options))  # type: ignore[misc]

        def sql(element: Any) -> str:
            return str(self.sql_compiler.process(element, include_table=False, literal_binds=True))

        flag = self.preparer.quote(_condition_column(index))
        columns = ", ".join([*map(sql, index.expressions), flag])
        where = re.sub(r'"(\w+)"', r"`\1`", sql(condition))
        return (
            f"ALTER TABLE {self.preparer.format_table(index.table)} "
            f"ADD COLUMN {flag} TINYINT AS (CASE WHEN {where} THEN 1 END) STORED INVISIBLE, "
            f"ADD UNIQUE INDEX {self.preparer.format_index(index)} ({columns})"
        )

    def visit_drop_index(self: Any, drop: Any, **options: Any) -> str:
        index = drop.element
        if index.dialect_kwargs.get("sqlite_where") is None:
            return str(super().visit_drop_index(drop, **options))  # type: ignore[misc]
        table = self.preparer.format_table(index.table)
        flag = self.preparer.quote(_condition_column(index))
        return f"ALTER TABLE {table} DROP INDEX {self.preparer.format_index(index)}, DROP COLUMN {flag}"
