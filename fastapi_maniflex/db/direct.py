"""Runs a kept statement on the driver's cursor, when nobody is listening for it in SQLAlchemy.

That skips most of the cost of a small query. The private SQLAlchemy names that it takes are all here.
"""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, cast

from sqlalchemy import ClauseElement, Connection, Dialect
from sqlalchemy.orm import Session
from sqlmodel import Session as ModelSession
from sqlmodel import SQLModel

from fastapi_maniflex.model.spec import ModelSpec

_KEPT = "_maniflex_direct"
# A statement that is built for one request is not worth compiling outside SQLAlchemy's cache.
_USES_BEFORE_COMPILING = 1
_session_listeners = attrgetter(*cast(Any, Session().dispatch)._event_names)
_STATEMENT_EVENTS = ("before_execute", "after_execute", "before_cursor_execute", "after_cursor_execute")
_DRIVER_EVENTS = ("do_execute", "do_execute_no_params", "do_setinputsizes")
_ROW_EVENTS = ("before_insert", "after_insert", "before_update", "after_update")
_OBJECT_EVENTS = ("load", "refresh", "refresh_flush", "expire")
_SESSION_METHODS = ("add", "flush", "get_bind", "commit")


def connection_has_no_listeners(connection: Connection) -> bool:
    """Whether a statement that passed SQLAlchemy by would be missed by a listener, a log or an option."""
    if connection._echo or "schema_translate_map" in connection._execution_options:
        return False
    if connection.dialect._has_events and any(
        getattr(connection.dialect.dispatch, name) for name in _DRIVER_EVENTS
    ):
        return False
    has_events = connection._has_events or connection.engine._has_events
    return not has_events or not any(getattr(connection.dispatch, name) for name in _STATEMENT_EVENTS)


def is_quiet(session: Session) -> bool:
    """Whether the session would only pass a statement on: no listener, nothing to flush, no routing."""
    cls, events = type(session), session.dispatch
    is_stock = cls in (Session, ModelSession) or (
        cls.execute in (Session.execute, ModelSession.execute)
        and all(getattr(cls, name) is getattr(Session, name) for name in _SESSION_METHODS)
    )
    return (
        is_stock
        and session._is_clean()
        and not (session.binds or session.execution_options)
        and not any(_session_listeners(events))
    )


def has_no_orm_hooks(model: ModelSpec) -> bool:
    """Whether writing a row through its ORM object would run no code of the app's, nor a version check."""
    mapper, cls = model.mapper, model.cls
    manager = mapper.class_manager
    return not (
        mapper.version_id_col is not None
        or mapper.inherits
        or mapper.polymorphic_on is not None
        or not mapper.local_table.implicit_returning  # type: ignore[attr-defined]
        or manager.original_init is not SQLModel.__init__
        or cls.__setattr__ is not SQLModel.__setattr__
        or cls.__pydantic_post_init__
        # The ORM has one of its own.
        or len(manager.dispatch.init) > 1
        or any(getattr(mapper.dispatch, name) for name in _ROW_EVENTS)
        or any(getattr(manager.dispatch, name) for name in _OBJECT_EVENTS)
        or any(field.attribute.dispatch.set for field in model.fields.values())
    )


def run_text(connection: Connection, text: str) -> None:
    if connection.dialect.driver != "aiosqlite" or not connection_has_no_listeners(connection):
        connection.exec_driver_sql(text)
        return
    try:
        _in_one_visit(connection, text, ())
    except BaseException as error:
        connection._handle_dbapi_exception(error, text, (), None, None)


def _in_one_visit(connection: Connection, text: str, values: Any) -> Sequence[Sequence[Any]]:
    """A cursor would visit aiosqlite's thread four times: to open, to execute, to fetch and to close."""
    adapter: Any = connection.connection.dbapi_connection
    try:
        rows: Sequence[Sequence[Any]] = adapter.run_async(
            lambda driver: driver.execute_fetchall(text, values)
        )
    except Exception as error:
        adapter._handle_exception(error)
    return rows


class DirectStatement:
    """A statement compiled once, with the conversions that SQLAlchemy would apply to values and results."""

    def __init__(self, statement: Any, dialect: Dialect) -> None:
        self.statement, self.dialect = statement, dialect
        self._compiled = compiled = statement.compile(dialect=dialect)
        self._expands = bool(compiled.post_compile_params or compiled.literal_execute_params)
        self._defaults = [(column.key, column.default) for column in compiled.insert_prefetch]
        self._defaults += [(column.key, column.onupdate) for column in compiled.update_prefetch]
        # A default that reads the execution context needs SQLAlchemy to make one.
        self.is_possible = all(
            each.is_scalar or hasattr(getattr(each, "arg", None), "__wrapped__") for _, each in self._defaults
        )
        self._constants = {
            name: bind.effective_value for bind, name in compiled.bind_names.items() if not bind.required
        }
        self.is_possible &= not any(bind.callable for bind in compiled.bind_names)
        self._names: list[str] = compiled.positiontup or list(dict.fromkeys(compiled.bind_names.values()))
        self._converters: list[tuple[int, Any]] | None = None

    @classmethod
    def of(cls, statement: ClauseElement, dialect: Dialect) -> "DirectStatement | None":
        """None if it has to go through SQLAlchemy."""
        kept = statement.__dict__.get(_KEPT, 0)
        if isinstance(kept, int) and kept < _USES_BEFORE_COMPILING:
            statement.__dict__[_KEPT] = kept + 1
            return None
        if isinstance(kept, int) or kept.statement is not statement or kept.dialect is not dialect:
            kept = statement.__dict__[_KEPT] = cls(statement, dialect)
        direct: DirectStatement = kept
        return direct if direct.is_possible else None

    def run(self, connection: Connection, parameters: Mapping[str, Any]) -> Sequence[Sequence[Any]]:
        text, values, cursor = self._compiled.string, None, None
        try:
            text, values = self._bound(parameters)
            if self._converters is not None and self.dialect.driver == "aiosqlite":
                rows = _in_one_visit(connection, text, values)
            else:
                cursor = connection.connection.cursor()
                cursor.execute(text, values)
                rows = cursor.fetchall() if self._compiled._result_columns else []
                if self._compiled._result_columns and self._converters is None:
                    self._converters = self._result_converters(cursor.description)
                cursor.close()
        except BaseException as error:
            # It wraps the error, and gives up the pool's connections if they are dead.
            connection._handle_dbapi_exception(error, text, values, cursor, None)
        if not self._converters:
            return rows
        converted = [list(row) for row in rows]
        for position, convert in self._converters:
            for row in converted:
                row[position] = convert(row[position])
        return converted

    def _bound(self, parameters: Mapping[str, Any]) -> tuple[str, Any]:
        compiled = self._compiled
        given = {**self._constants, **parameters}
        for name, default in self._defaults:
            given[name] = default.arg if default.is_scalar else default.arg(None)
        text, names, convert = compiled.string, self._names, compiled._bind_processors
        if self._expands:
            state = compiled._process_parameters_for_postcompile({name: given[name] for name in names})
            text, given, convert = state.statement, state.parameters, {**convert, **state.processors}
            names = state.positiontup or list(given)
        values = [convert[name](given[name]) if name in convert else given[name] for name in names]
        if compiled.positional:
            return text, tuple(values)
        escaped = compiled.escaped_bind_names
        return text, dict(
            zip([escaped.get(name, name) for name in names] if escaped else names, values, strict=True)
        )

    def _result_converters(self, description: Any) -> list[tuple[int, Any]]:
        columns = zip(self._compiled._result_columns, description, strict=True)
        found = [column.type._cached_result_processor(self.dialect, seen[1]) for column, seen in columns]
        return [(position, convert) for position, convert in enumerate(found) if convert]
