"""Refuses an INSERT or UPDATE in which SQL would compute an encrypted column's value.

The column's type encrypts parameters only, so the result of a SQL expression would be stored as plaintext.

The check is attached to the column's name, because a statement cannot assign a column without rendering
its name. It therefore runs on every engine and under any `@compiles` rule, and never for other tables.
SQLAlchemy has no public way to read what a statement assigns, so `_verify_guard` proves that the private
names used here still work before the first column relies on them.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import sqlalchemy
from sqlalchemy import (
    BindParameter,
    ClauseElement,
    Column,
    ColumnClause,
    Insert,
    Label,
    MetaData,
    Null,
    String,
    Table,
    TypeDecorator,
    Update,
    func,
    quoted_name,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.sql import visitors
from sqlalchemy.sql.compiler import Compiled, SQLCompiler
from sqlalchemy.types import NullType

from fastapi_maniflex.encryption.keys import EncryptionError
from fastapi_maniflex.features.encryption.callers import calling_instances

_UPSERT_CLAUSES = (postgresql.dml.OnConflictDoUpdate, sqlite.dml.OnConflictDoUpdate)


class GuardedType(TypeDecorator[Any]):
    """The base class of column types that accept only parameters, not SQL expressions."""

    impl: Any = String
    cache_ok = True
    # The model and the field, for error messages.
    label: str


class _GuardedName(quoted_name):
    """A column name that checks the statement being compiled whenever SQLAlchemy renders the name."""

    __slots__ = ("_quote",)

    @property
    def quote(self) -> bool | None:
        _check_statements_being_compiled()
        return self._quote

    @quote.setter
    def quote(self, value: bool | None) -> None:
        self._quote = value


def guard_column(column: Column[Any]) -> None:
    """Refuse statements that assign a SQL expression to a column of a `GuardedType`."""
    _verify_guard()
    _guard_name(column)


def _guard_name(column: Column[Any]) -> None:
    quote = column.name.quote if isinstance(column.name, quoted_name) else None
    column.name = _GuardedName(column.name, quote)


@cache
def _verify_guard() -> None:
    """Raise unless the guard refuses each form of statement on the installed SQLAlchemy."""
    column: Column[Any] = Column("secret", GuardedType())
    column.type.label = "probe.secret"  # type: ignore[attr-defined]
    table = Table("probe", MetaData(), column)
    _guard_name(column)
    values = {"secret": func.upper("text")}
    dialect_modules: list[Any] = [postgresql, sqlite]
    for module in dialect_modules:
        dialect = module.dialect()
        # The compiler is called directly, so that the app's `@compiles` rules never see these statements.
        for statement in (
            table.update().values(values),
            table.insert().values(values),
            table.insert().values([{"secret": None}, values]),
            table.insert().from_select(["secret"], select(values["secret"])),
            module.insert(table).on_conflict_do_update(index_elements=[column], set_=values),
        ):
            compiler = dialect.statement_compiler(dialect, None)
            visit = compiler.visit_update if isinstance(statement, Update) else compiler.visit_insert
            try:
                visit(statement)
            except EncryptionError:
                continue
            raise RuntimeError(
                f"Encrypted cannot keep plaintext out of the database with SQLAlchemy "
                f"{sqlalchemy.__version__}. Upgrade fastapi-maniflex, or install an earlier SQLAlchemy"
            )


def _check_statements_being_compiled() -> None:
    """Check each INSERT and UPDATE that the calling compiler is working on, if there is such a caller."""
    compiler = next(calling_instances(Compiled), None)
    if not isinstance(compiler, SQLCompiler):
        return
    # The stack has statements inside CTEs, and ORM statements with their attributes resolved to columns.
    statements: list[Any] = [resource["selectable"] for resource in compiler.stack]
    if not statements:
        # A `@compiles` rule is rendering the statement without the compiler's own method.
        statements.append(compiler.statement)
    for statement in statements:
        if isinstance(statement, Insert | Update):
            _check_statement(statement)


def _check_statement(statement: Insert | Update) -> None:
    for target, value in _assignments(statement):
        column = statement.table.c.get(target) if isinstance(target, str) else target
        if column is not None and isinstance(column.type, GuardedType) and not _is_safe_to_store(value):
            raise EncryptionError(
                f"{column.type.label} is encrypted, and what a SQL expression gives would be "
                "stored as plaintext. Assign a Python value"
            )


def _assignments(statement: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each column, or column key, with the value that the statement gives it.

    A parameter with no type is left out, because it takes its column's type. Inside a SELECT it does not.
    """
    for target, value in _given_values(statement):
        is_untyped_parameter = isinstance(value, BindParameter) and isinstance(value.type, NullType)
        if not is_untyped_parameter:
            yield target, value
    if statement._select_names:
        yield from zip(statement._select_names, statement.select.selected_columns, strict=False)


def _given_values(statement: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the assignments in VALUES, SET and ON CONFLICT DO UPDATE."""
    if statement._values:
        yield from statement._values.items()
    for rows in statement._multi_values:
        for row in rows:
            if isinstance(row, Mapping):
                yield from row.items()
            else:
                yield from zip(statement.table.c, row, strict=False)
    # SQLite allows several ON CONFLICT clauses.
    for clause in visitors.iterate(statement._post_values_clause):
        if isinstance(clause, _UPSERT_CLAUSES):
            yield from dict(clause.update_values_to_set).items()


def _is_safe_to_store(value: Any) -> bool:
    """Return whether the value is null, a parameter that will be encrypted, or another encrypted column."""
    if hasattr(value, "__clause_element__"):
        value = value.__clause_element__()
    if isinstance(value, Label):
        return _is_safe_to_store(value.element)
    if isinstance(value, BindParameter | ColumnClause):
        return isinstance(value.type, GuardedType)
    return isinstance(value, Null) or not isinstance(value, ClauseElement)
