"""Runs the app's `SessionSetup` function at the start of each of a session's transactions."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sqlalchemy import Connection, event
from sqlalchemy.orm import Mapper, ORMExecuteState, Session, SessionTransaction


class BoundSetup(NamedTuple):
    """The app's function, and how to find the principal to pass to it. An Auth hook may change that."""

    function: Callable[[Session, Any], Any]
    principal: Callable[[], Any]

    def apply(self, session: Session) -> None:
        # Pending objects must not be written before the settings are in place.
        with session.no_autoflush:
            self.function(session, self.principal())

    def apply_to_connection(self, connection: Connection) -> None:
        """Run the function on a connection that is in a transaction, through a session made for that."""
        with Session(connection, join_transaction_mode="rollback_only") as session:
            self.apply(session)


class SetupTracker:
    """Keeps one session set up, also after the app's code commits or rolls it back."""

    def __init__(self, setup: BoundSetup, mapper: Mapper[Any] | None) -> None:
        self.setup = setup
        # A statement that must come before those of the app's function, such as an isolation level.
        self.first_sql: str | None = None
        self._mapper = mapper
        # The transaction or savepoint whose end undoes the settings, and whom they are for.
        self._transaction: SessionTransaction | None = None
        self._principal: Any = None
        self._is_running = False
        self._watched: Session | None = None

    def ensure(self, session: Session) -> bool:
        """Run the app's function unless it has run in this transaction for this principal. Say if it ran."""
        principal = self.setup.principal()
        is_current = self._transaction is not None and self._transaction.is_active
        if self._is_running or (is_current and principal == self._principal):
            return False
        listens = self.first_sql is not None and self._watched is None
        if listens:
            event.listen(session, "after_begin", self._after_begin)
        self._is_running = True
        try:
            self.setup.apply(session)
            session.connection({"mapper": self._mapper})
        finally:
            self._is_running = False
            if listens:
                event.remove(session, "after_begin", self._after_begin)
        self._transaction = session.get_nested_transaction() or session.get_transaction()
        self._principal = principal
        return True

    def watch(self, session: Session) -> None:
        """Set up the transactions that the app's own statements begin."""
        if self._watched is None:
            self._watched = session
            for name, listener in self._listeners():
                event.listen(session, name, listener)

    def stop_watching(self) -> None:
        if self._watched is not None:
            for name, listener in self._listeners():
                event.remove(self._watched, name, listener)
            self._watched = None

    def _listeners(self) -> list[tuple[str, Callable[..., Any]]]:
        return [
            ("do_orm_execute", self._before_execute),
            ("before_flush", self._before_flush),
            ("after_begin", self._after_begin),
        ]

    def _before_execute(self, state: ORMExecuteState) -> Any:
        if not self.ensure(state.session):
            return None
        # The function may have added a listener, such as one for loader criteria, too late for this call.
        return Session.execute(
            state.session,
            state.statement,
            state.parameters,
            execution_options=state.local_execution_options,
            bind_arguments=state.bind_arguments,
        )

    def _before_flush(self, session: Session, *_: Any) -> None:
        self.ensure(session)

    def _after_begin(self, session: Session, transaction: SessionTransaction, connection: Connection) -> None:
        if transaction.nested:
            return
        if self.first_sql is not None:
            connection.exec_driver_sql(self.first_sql)
        if not self._is_running:
            # The app's code asked for the connection itself. The session cannot be used until it has one.
            self.setup.apply_to_connection(connection)
