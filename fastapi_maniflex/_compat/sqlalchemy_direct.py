"""A fast path: runs a cached statement on the driver's cursor, which skips most of a small query's cost.

SQLAlchemy does not publish how it converts a compiled statement's values, results and errors. The private
names here are only for speed: unless `is_available()`, `fast_paths.can_run_directly` leaves them unused.
"""

import logging
from collections.abc import Mapping, Sequence
from functools import cache
from inspect import signature
from typing import Any

from sqlalchemy import (
    ClauseElement,
    Column,
    Connection,
    Dialect,
    MetaData,
    String,
    Table,
    TypeDecorator,
    bindparam,
)
from sqlalchemy.dialects import sqlite

logger = logging.getLogger("fastapi_maniflex")

# The attribute of a statement that holds its `DirectStatement`, or None after its first use.
_DIRECT = "_maniflex_direct"


def _run_on_aiosqlite(connection: Connection, text: str, values: Any) -> Sequence[Sequence[Any]]:
    """Run SQL with one call to aiosqlite's thread. A cursor takes four: open, execute, fetch and close."""
    adapter: Any = connection.connection.dbapi_connection
    try:
        rows: Sequence[Sequence[Any]] = adapter.run_async(lambda db: db.execute_fetchall(text, values))
    except Exception as error:
        adapter._handle_exception(error)
    return rows


def run_text_on_aiosqlite(connection: Connection, sql: str) -> None:
    """Run SQL that has no parameters and no result, and raise errors as SQLAlchemy would."""
    try:
        _run_on_aiosqlite(connection, sql, ())
    except BaseException as error:
        connection._handle_dbapi_exception(error, sql, (), None, None)


class DirectStatement:
    """A statement compiled once, with the conversions that SQLAlchemy would apply to values and results."""

    def __init__(self, statement: Any, dialect: Dialect) -> None:
        self.statement = statement
        self.dialect = dialect
        self._compiled = compiled = statement.compile(dialect=dialect)
        self._expands = bool(compiled.post_compile_params or compiled.literal_execute_params)
        self._defaults = [(column.key, column.default) for column in compiled.insert_prefetch]
        self._defaults += [(column.key, column.onupdate) for column in compiled.update_prefetch]
        self._constants = {
            name: bind.effective_value for bind, name in compiled.bind_names.items() if not bind.required
        }
        self._names: list[str] = compiled.positiontup or list(dict.fromkeys(compiled.bind_names.values()))
        self._converters: list[tuple[int, Any]] | None = None
        # A default that needs an execution context never comes here: its model is written by the ORM.
        has_simple_defaults = all(default.is_scalar or default.is_callable for _, default in self._defaults)
        self.is_supported = has_simple_defaults and not any(bind.callable for bind in compiled.bind_names)

    @classmethod
    def of(cls, statement: ClauseElement, dialect: Dialect) -> "DirectStatement | None":
        """Return the compiled form of a statement, or None if it has to go through SQLAlchemy."""
        if _DIRECT not in statement.__dict__:
            # A statement that is built for one request is not worth compiling outside SQLAlchemy's cache.
            statement.__dict__[_DIRECT] = None
            return None
        direct: DirectStatement | None = statement.__dict__[_DIRECT]
        # A copy of a statement inherits its attributes.
        if direct is None or direct.statement is not statement or direct.dialect is not dialect:
            direct = statement.__dict__[_DIRECT] = cls(statement, dialect)
        return direct if direct.is_supported else None

    def run(self, connection: Connection, parameters: Mapping[str, Any]) -> Sequence[Sequence[Any]]:
        text = self._compiled.string
        values = cursor = None
        try:
            text, values = self._bind(parameters)
            if self._converters is not None and self.dialect.driver == "aiosqlite":
                rows = _run_on_aiosqlite(connection, text, values)
            else:
                cursor = connection.connection.cursor()
                cursor.execute(text, values)
                rows = cursor.fetchall() if self._compiled._result_columns else []
                if self._compiled._result_columns and self._converters is None:
                    self._converters = self._result_converters(cursor.description)
                cursor.close()
        except BaseException as error:
            # This wraps the error, and discards the pool's connections if they are dead.
            connection._handle_dbapi_exception(error, text, values, cursor, None)
        if not self._converters:
            return rows
        converted = [list(row) for row in rows]
        for position, convert in self._converters:
            for row in converted:
                row[position] = convert(row[position])
        return converted

    def _bind(self, parameters: Mapping[str, Any]) -> tuple[str, Any]:
        """Return the SQL text and its values, in the form that the driver takes."""
        compiled = self._compiled
        values = {**self._constants, **parameters}
        for name, default in self._defaults:
            values[name] = default.arg if default.is_scalar else default.arg(None)
        text = compiled.string
        names = self._names
        processors = compiled._bind_processors
        if self._expands:
            expanded = compiled._process_parameters_for_postcompile({name: values[name] for name in names})
            text = expanded.statement
            values = expanded.parameters
            names = expanded.positiontup or list(values)
            processors = {**processors, **expanded.processors}
        bound = [processors[name](values[name]) if name in processors else values[name] for name in names]
        if compiled.positional:
            return text, tuple(bound)
        if escaped := compiled.escaped_bind_names:
            names = [escaped.get(name, name) for name in names]
        return text, dict(zip(names, bound, strict=True))

    def _result_converters(self, description: Any) -> list[tuple[int, Any]]:
        """Return each column's position with its type's result processor, for those that have one."""
        columns = zip(self._compiled._result_columns, description, strict=True)
        found = [column.type._cached_result_processor(self.dialect, seen[1]) for column, seen in columns]
        return [(position, convert) for position, convert in enumerate(found) if convert]


@cache
def is_available() -> bool:
    """Return whether `DirectStatement` works with the installed SQLAlchemy."""
    try:
        signature(Connection._handle_dbapi_exception).bind("self", "error", "SQL", (), None, None)
        signature(sqlite.aiosqlite.AsyncAdapt_aiosqlite_connection._handle_exception).bind("self", "error")
        works = _converts_values("qmark") and _converts_values("named")
    except Exception:
        logger.debug("Statements cannot run directly with this SQLAlchemy", exc_info=True)
        return False
    return works


def _converts_values(paramstyle: str) -> bool:
    """Return whether defaults, lists and a column type's conversions all take effect."""

    class Shouted(TypeDecorator[str]):
        impl = String
        cache_ok = True

        def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
            return value.upper()

        def process_result_value(self, value: Any, dialect: Dialect) -> Any:
            return value.lower()

    # The space makes SQLAlchemy escape the parameter's name.
    column: Any = Column("a b", Shouted(), default="new", onupdate=lambda: "changed")
    other: Any = Column("other", Shouted())
    table = Table("probe", MetaData(), column, other)
    dialect = sqlite.dialect(paramstyle=paramstyle)
    query = table.select().where(other.in_(bindparam("given", expanding=True)))
    cases: list[tuple[Any, Any, list[str]]] = [
        (table.insert().values(other=bindparam("given")), "x", ["NEW", "X"]),
        (table.update().values(other=bindparam("given")), "x", ["CHANGED", "X"]),
        (query, ["x", "y"], ["X", "Y"]),
    ]
    for statement, given, expected in cases:
        direct = DirectStatement(statement, dialect)
        text, values = direct._bind({"given": given})
        if isinstance(values, dict):
            values = [value for name, value in values.items() if f":{name}" in text]
        if not direct.is_supported or sorted(values) != expected:
            return False
    converters = DirectStatement(query, dialect)._result_converters([("a b", None), ("other", None)])
    return [(position, convert("X")) for position, convert in converters] == [(0, "x"), (1, "x")]
