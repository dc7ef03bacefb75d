"""Finds out whether an app keeps tenants apart in its session, where the library's scopes do not see it.

It can do so by loader criteria, by row-level security, or by giving each tenant a schema.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

from sqlalchemy import Connection, Engine, Table, event, select, text
from sqlalchemy.orm import ORMExecuteState, Session, SessionTransaction

from fastapi_maniflex._compat.sqlalchemy_events import has_listener, may_have_listener, may_route_statements
from fastapi_maniflex._compat.sqlalchemy_orm import connections_of
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.model.spec import ModelSpec

_CATALOG = text(
    "SELECT bool_or(found.relrowsecurity), count(DISTINCT found.relnamespace), "
    "min(used.relnamespace::regnamespace::text), coalesce(bool_or(row_security_active(used.oid)), false) "
    "FROM unnest(CAST(:names AS text[]), CAST(:paths AS text[])) WITH ORDINALITY AS wanted(name, path, n) "
    "LEFT JOIN pg_class AS found ON found.relname = name AND found.relkind IN ('r', 'p', 'v') "
    "LEFT JOIN pg_class AS used ON used.oid = to_regclass(path) GROUP BY n ORDER BY n"
)
_SEARCH_PATH_WAS_SET = text("SELECT setting <> reset_val FROM pg_settings WHERE name = 'search_path'")


class TableTenancy(NamedTuple):
    """What PostgreSQL's catalog says about a table, as one connection sees it."""

    has_row_security: bool | None = False
    # How many schemas have a table of this name.
    copies: int = 1
    # The schema that the connection reads it from, or None if it finds no such table.
    schema: str | None = ""
    # Whether a row policy applies to the connection's role. An owner or a superuser bypasses it.
    policy_applies: bool = False

    @property
    def is_in_other_schemas(self) -> bool:
        return self.copies > 1 or (self.copies == 1 and self.schema is None)


def inspect_tables(connection: Connection, tables: Iterable[Any]) -> list[TableTenancy]:
    """Return the `TableTenancy` of each table."""
    listed: list[Table] = list(tables)
    if not get_dialect(connection.dialect.name).has_pg_catalog:
        return [TableTenancy()] * len(listed)
    quote = connection.dialect.identifier_preparer.quote
    schemas = translated_schemas(connection)
    parts = [(schemas.get(table.schema, table.schema), table.name) for table in listed]
    parameters = {
        "names": [str(table.name) for table in listed],
        "paths": [".".join(quote(part) for part in pair if part) for pair in parts],
    }
    return [TableTenancy(*record) for record in connection.execute(_CATALOG, parameters)]


def translated_schemas(connection: Connection) -> dict[str | None, str | None]:
    return dict(connection.get_execution_options().get("schema_translate_map") or {})


class _Intercepted(Exception):
    """Ends a statement before it is sent, and carries what the session's listeners made of it."""


def session_narrows(db: Executor, model: ModelSpec) -> bool:
    """Return whether the session's listeners change a query for this model, as loader criteria do."""
    session = db.opened_session
    if session is None or not may_have_listener(session, "do_orm_execute"):
        return False

    def intercept(state: ORMExecuteState) -> None:
        if state.is_select and state.bind_mapper is model.mapper:
            raise _Intercepted(state.statement)

    statement = select(model.cls).limit(0)
    event.listen(session, "do_orm_execute", intercept)
    try:
        session.execute(statement)
    except _Intercepted as intercepted:
        dialect = db.connection.dialect
        return str(intercepted.args[0].compile(dialect=dialect)) != str(statement.compile(dialect=dialect))
    finally:
        event.remove(session, "do_orm_execute", intercept)
    # A listener answered in the database's place.
    return True


class RowIsolation(Enum):
    """How a session keeps a model's rows from other callers."""

    # Loader criteria or a row policy leave out some rows of a table that all callers share.
    FILTERED = auto()
    # The session reads one of several tables, so the same key may mean another row for the next caller.
    OWN_TABLE = auto()


def row_isolation(model: ModelSpec, db: Executor) -> RowIsolation | None:
    """Return how this session isolates a model's rows, or None if it sees them all."""
    if translated_schemas(db.connection):
        return RowIsolation.OWN_TABLE
    (table,) = inspect_tables(db.connection, [model.table])
    if table.copies > 1:
        return RowIsolation.OWN_TABLE
    if table.policy_applies or session_narrows(db, model):
        return RowIsolation.FILTERED
    # The first tenant's table has no copy yet.
    if db.dialect.has_pg_catalog and db.connection.scalar(_SEARCH_PATH_WAS_SET):
        return RowIsolation.OWN_TABLE
    return None


def may_be_set_up_for_caller(session: Session, bind: Engine | Connection) -> bool:
    """Return whether anything about a session or its engine could differ between callers. Runs no SQL."""
    return bool(
        session.in_transaction()
        or session.info
        or bind.get_execution_options().get("schema_translate_map")
        or isinstance(bind, Connection)
        or type(session).get_bind is not Session.get_bind
        or may_route_statements(session)
        or any(may_have_listener(session, name) for name in ("do_orm_execute", "after_begin"))
        or any(may_have_listener(bind, name) for name in ("begin", "engine_connect"))
        or may_have_listener(bind.engine.pool, "checkout")
    )


class LostSettingsGuard:
    """Stops a request whose transaction has ended, if the app's dependencies had set it up for a tenant."""

    def __init__(self, transaction: SessionTransaction, models: Iterable[ModelSpec]) -> None:
        self._transaction: SessionTransaction | None = transaction
        self._models = models
        self._schemas = {each.engine: translated_schemas(each) for each in connections_of(transaction)}

    def check(self, session: Session, connection: Connection) -> None:
        """Raise if the connection is in a new transaction that may lack the first one's settings."""
        if session.get_transaction() is self._transaction:
            return
        if schemas := self._schemas.get(connection.engine):
            connection.execution_options(schema_translate_map=schemas)
        elif not _keeps_settings(session, connection) and self._has_tenant_tables(connection):
            raise RuntimeError(
                "The transaction that the app's dependencies began has ended in the middle of the request, "
                "and settings such as SET LOCAL have ended with it. Make them in mfx.use(SessionSetup(...))"
            )
        self._transaction = session.get_transaction()

    def _has_tenant_tables(self, connection: Connection) -> bool:
        tables = [model.table for model in self._models if model.view is None]
        return any(
            table.has_row_security or table.is_in_other_schemas
            for table in inspect_tables(connection, tables)
        )


def _keeps_settings(session: Session, connection: Connection) -> bool:
    """Return whether the app has a listener of the kind that repeats its settings in each transaction."""
    return has_listener(session, "after_begin") or has_listener(connection, "begin")
