"""Runs statements for the read and write functions, and caches the statements that they build."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

from sqlalchemy import Connection, Select
from sqlalchemy.orm import Session

from fastapi_maniflex import fast_paths
from fastapi_maniflex._compat.sqlalchemy_direct import DirectStatement, run_text_on_aiosqlite
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.db.sql.lenient import (
    FETCH_ERRORS,
    is_unreadable_value,
    lenient_driver,
    with_lenient_columns,
)
from fastapi_maniflex.settings import Settings

T = TypeVar("T")
Records = Sequence[Sequence[Any]]

_CAPACITY = 500
_MET_ODD_VALUES = "maniflex_met_odd_values"


class StatementCache:
    """Caches built statements by their shape, since building one costs more than running it."""

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}
        self._mutex = threading.Lock()

    def get(self, shape: tuple[Hashable, ...], scopes: Hashable | None, build: Callable[[], T]) -> T:
        """Return the cached statement, or build it. When the cache is full, the oldest is dropped.

        `scopes` is None if a scope condition has a caller's values built in. That statement is not cached.
        """
        if scopes is None:
            return build()
        statement: T | None = self._built.get((shape, scopes))
        if statement is None:
            statement = build()
            with self._mutex:
                if len(self._built) >= _CAPACITY:
                    del self._built[next(iter(self._built))]
                self._built[shape, scopes] = statement
        return statement


class Executor:
    """The `db` argument of the read and write functions: a connection, and a session if one is open.

    It lasts for one call to the database, during which no hook can add a listener or an object.
    """

    def __init__(
        self, connection: Connection, session: Session | None, statements: StatementCache, settings: Settings
    ) -> None:
        self.connection = connection
        self.dialect = get_dialect(connection.dialect.name)
        self.statements = statements
        self.settings = settings
        self.opened_session = session
        self.skips_session = session is None or fast_paths.can_skip_session(settings, session)
        self._runs_directly = fast_paths.can_run_directly(settings, connection)

    @property
    def session(self) -> Session:
        """The session. Once it has been used it may have changes to flush, so it is skipped no more."""
        if self.opened_session is None:
            raise RuntimeError("The ORM was needed where no session is open")
        self.skips_session = False
        return self.opened_session

    def fetch(self, statement: Any, parameters: Mapping[str, Any]) -> Records:
        """Run a query so that the session's events and loader criteria apply."""
        if self.skips_session:
            return self.run(statement, parameters)
        try:
            return self._fetch_in_session(statement, parameters)
        except FETCH_ERRORS as error:
            return self._retry_leniently(error, self._fetch_in_session, statement, parameters)

    def run(self, statement: Any, parameters: Mapping[str, Any]) -> Records:
        """Run a statement on the connection, past any session."""
        try:
            return self._run(statement, parameters)
        except FETCH_ERRORS as error:
            return self._retry_leniently(error, self._run, statement, parameters)

    @property
    def has_met_odd_values(self) -> bool:
        """Whether this connection has fetched a value that Python cannot hold."""
        return _MET_ODD_VALUES in self.connection.info

    def _retry_leniently(
        self, error: Exception, run: Callable[..., Records], statement: Any, parameters: Mapping[str, Any]
    ) -> Records:
        """Run a query again if a stored value failed it. One such value must not fail a whole page."""
        if not (isinstance(statement, Select) and is_unreadable_value(error)):
            raise error
        self.connection.info[_MET_ODD_VALUES] = True
        with lenient_driver(self.connection):
            return run(with_lenient_columns(statement), parameters)

    def _fetch_in_session(self, statement: Any, parameters: Mapping[str, Any]) -> Records:
        with self.session.execute(statement, parameters) as result:
            return result.all()

    def _run(self, statement: Any, parameters: Mapping[str, Any]) -> Records:
        if self._runs_directly and (direct := DirectStatement.of(statement, self.connection.dialect)):
            return direct.run(self.connection, parameters)
        result = self.connection.execute(statement, parameters)
        return result.all() if result.returns_rows else []

    def run_text(self, sql: str) -> None:
        """Run SQL that has no parameters and no result."""
        if self._runs_directly and self.connection.dialect.driver == "aiosqlite":
            run_text_on_aiosqlite(self.connection, sql)
        else:
            self.connection.exec_driver_sql(sql)
