"""What the SQL functions are handed: a way to run statements, whatever stands behind it."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

from sqlalchemy import Connection
from sqlalchemy.orm import Session

from fastapi_maniflex.db.direct import DirectStatement, connection_has_no_listeners, is_quiet
from fastapi_maniflex.db.sql.dialects import Dialect

T = TypeVar("T")

_CAPACITY = 500
Records = Sequence[Sequence[Any]]


class StatementCache:
    """Holds statements by shape, never by value, and forgets the oldest when it is full."""

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}
        self._mutex = threading.Lock()

    def get(self, shape: tuple[Hashable, ...], scopes: Hashable | None, build: Callable[[], T]) -> T:
        """`scopes` is None when a condition with its values built in is part of the statement."""
        if scopes is None:
            return build()
        key = (shape, scopes)
        statement: T | None = self._built.get(key)
        if statement is None:
            statement = build()
            with self._mutex:
                if len(self._built) >= _CAPACITY:
                    del self._built[next(iter(self._built))]
                self._built[key] = statement
        return statement


class Executor:
    """It lasts for one call, during which none of the app's code can add a listener or an object."""

    __slots__ = ("_is_unobserved", "connection", "dialect", "is_quiet", "opened_session", "statements")

    def __init__(
        self,
        connection: Connection,
        dialect: Dialect,
        statements: StatementCache,
        session: Session | None = None,
    ) -> None:
        self.connection = connection
        self.dialect = dialect
        self.statements = statements
        # None where nothing needs the ORM.
        self.opened_session = session
        self.is_quiet = session is None or is_quiet(session)
        self._is_unobserved = connection_has_no_listeners(connection)

    @property
    def session(self) -> Session:
        if self.opened_session is None:
            raise RuntimeError("The ORM was needed where no session is open")
        # What is done with it may leave changes to flush.
        self.is_quiet = False
        return self.opened_session

    def fetch(self, statement: Any, parameters: Mapping[str, Any]) -> Records:
        """Through the session if it has a say, so that its events and loader criteria apply."""
        if self.is_quiet:
            return self.run(statement, parameters)
        return self.session.execute(statement, parameters).all()

    def run(self, statement: Any, parameters: Mapping[str, Any]) -> Records:
        """On the connection, past any session."""
        if self._is_unobserved and (direct := DirectStatement.of(statement, self.connection.dialect)):
            return direct.run(self.connection, parameters)
        result = self.connection.execute(statement, parameters)
        return result.all() if result.returns_rows else []
