"""Runs statements for the read and write functions, and caches the statements that they build."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

from sqlalchemy import Connection
from sqlalchemy.orm import Session

from fastapi_maniflex import fast_paths
from fastapi_maniflex._compat.sqlalchemy_direct import DirectStatement, run_text_on_aiosqlite
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.settings import Settings

T = TypeVar("T")
Records = Sequence[Sequence[Any]]

_CAPACITY = 500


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
        return self.session.execute(statement, parameters).all()

    def run(self, statement: Any, parameters: Mapping[str, Any]) -> Records:
        """Run a statement on the connection, past any session."""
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
