"""Lets an encrypted column see the statements that write to it, and replaces a mapped column's type.

SQLAlchemy shows a column neither the statement that is being compiled nor the connection that runs it. Its
events do, but they belong to an engine, and the column cannot know all of the app's engines. So this module
reads the call stack. That happens when a statement is compiled, and once for each engine.

Nothing public says what a statement assigns either. The encryption feature proves that its guard refuses
each form of statement, and with that every name here, before the first column relies on it.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any, TypeVar

from sqlalchemy import Column, Insert, Integer, String, Update, quoted_name
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.engine import Compiled, Dialect
from sqlalchemy.orm import Mapper
from sqlalchemy.sql import visitors
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.types import TypeEngine

from fastapi_maniflex._compat.checks import required, startup_check

T = TypeVar("T")

# SQLAlchemy 2.0 keeps what `ordered_values()` assigns apart from what `values()` does.
_HAS_ORDERED_VALUES = hasattr(Update, "_ordered_values")


def calling_instances(cls: type[T]) -> Iterator[T]:
    """Yield the instances of a SQLAlchemy class whose methods are running, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("sqlalchemy."):
            instance = frame.f_locals.get("self")
            if isinstance(instance, cls):
                yield instance
        frame = frame.f_back


def watched_name_class(check: Callable[[Insert | Update], None]) -> type[quoted_name]:
    """Return a class of column names that pass each INSERT or UPDATE that renders them to `check`."""

    class WatchedName(quoted_name):
        __slots__ = ("_wants_quotes",)

        # The compiler reads this whenever it renders the name.
        @property
        def quote(self) -> bool | None:
            for statement in _writes_being_compiled():
                check(statement)
            return self._wants_quotes

        @quote.setter
        def quote(self, value: bool | None) -> None:
            self._wants_quotes = value

    return WatchedName


def _writes_being_compiled() -> list[Insert | Update]:
    """Return each INSERT and UPDATE that the calling compiler is working on, if there is such a caller."""
    compiler = next(calling_instances(Compiled), None)
    if not isinstance(compiler, SQLCompiler):
        return []
    # The stack has statements inside CTEs, and ORM statements with their attributes resolved to columns.
    statements: list[Any] = [entry["selectable"] for entry in compiler.stack]
    if not statements:
        # A `@compiles` rule is rendering the statement without the compiler's own method.
        statements.append(compiler.statement)
    return [statement for statement in statements if isinstance(statement, Insert | Update)]


def given_values(statement: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each column, or column key, with its value in VALUES, SET and ON CONFLICT DO UPDATE."""
    if statement._values:
        yield from statement._values.items()
    if _HAS_ORDERED_VALUES and isinstance(statement, Update):
        yield from statement._ordered_values or ()  # type: ignore[attr-defined]
    for rows in statement._multi_values:
        for row in rows:
            if isinstance(row, Mapping):
                yield from row.items()
            else:
                yield from zip(statement.table.c, row, strict=False)
    # SQLite allows several ON CONFLICT clauses.
    for clause in visitors.iterate(statement._post_values_clause):
        if isinstance(clause, postgresql.dml.OnConflictDoUpdate | sqlite.dml.OnConflictDoUpdate):
            # This is a list of pairs in SQLAlchemy 2.0, and a dict later.
            yield from dict(clause.update_values_to_set).items()


def selected_values(statement: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each column key of an INSERT ... SELECT with the expression that is selected for it."""
    if statement._select_names:
        yield from zip(statement._select_names, statement.select.selected_columns, strict=False)


def compile_plainly(statement: Insert | Update, dialect: Dialect) -> None:
    """Compile a statement by calling the compiler directly, so that no `@compiles` rule sees it."""
    compiler: Any = dialect.statement_compiler(dialect, None)
    if isinstance(statement, Update):
        compiler.visit_update(statement)
    else:
        compiler.visit_insert(statement)


def replace_type(mapper: Mapper[Any], name: str, sql_type: TypeEngine[Any]) -> None:
    """Set the type on a mapped column and on SQLAlchemy's copies of it."""
    _check_retyping()
    # The class may have been used already, and SQLAlchemy keeps copies of what it has used.
    attribute = getattr(mapper.class_, name)
    with required("SQLAlchemy", "encrypt a column"):
        for column in (mapper.columns[name], attribute.expression, attribute.comparator.__clause_element__()):
            _set_type(column, sql_type)
        # The statements that the ORM has compiled for flushes would go on using the old type.
        mapper.base_mapper._compiled_cache.clear()


def _set_type(column: Any, sql_type: TypeEngine[Any]) -> None:
    column.type = sql_type
    # A column remembers the operators of its type.
    vars(column).pop("comparator", None)


@startup_check("SQLAlchemy", "encrypt a column")
def _check_retyping() -> bool:
    column: Any = Column("probe", Integer())
    added = str(column + column)
    _set_type(column, String())
    return "+" in added and "||" in str(column + column)
