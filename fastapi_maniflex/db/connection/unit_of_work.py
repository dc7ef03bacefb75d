"""One request's use of one database: one session, one transaction, one call at a time."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, TypeVar, cast

import anyio
from sqlalchemy import Connection, Engine, event
from sqlalchemy.exc import DBAPIError, SQLAlchemyError, StatementError, UnboundExecutionError
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession
from sqlalchemy.orm import Mapper, Session, SessionTransaction
from sqlmodel import Session as ModelSession
from sqlmodel.ext.asyncio.session import AsyncSession as AsyncModelSession

from fastapi_maniflex import fast_paths
from fastapi_maniflex._compat.sqlalchemy_orm import has_connection
from fastapi_maniflex.db import errors
from fastapi_maniflex.db.connection.commits import (
    TransactionOutcome,
    commit_session,
    end_failed_transaction,
    outcome_of_failed_commit,
)
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.deadline import Deadline
from fastapi_maniflex.db.connection.engines import sync_engine_of
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.queues import FairSemaphore
from fastapi_maniflex.db.connection.session_setup import BoundSetup, SetupTracker
from fastapi_maniflex.db.connection.session_tenancy import LostSettingsGuard, may_be_set_up_for_caller
from fastapi_maniflex.db.connection.threads import on_event_loop
from fastapi_maniflex.db.errors import Intent
from fastapi_maniflex.db.sql.dialects import Dialect, get_dialect
from fastapi_maniflex.tasks import run_shielded

T = TypeVar("T")


class UnitOfWork:
    """Runs synchronous SQL functions in one transaction: in a thread, or by `run_sync` for an async driver.

    `session` is the app's own, if it has one. It is committed here but never closed.
    """

    def __init__(
        self,
        database: Database,
        mapper: Mapper[Any] | None,
        intent: Intent,
        session: Any = None,
        *,
        deadline: Deadline | None = None,
        isolation: str | None = None,
        setup: BoundSetup | None = None,
    ) -> None:
        self._borrowed = isinstance(session, Session | AsyncSession)
        if not self._borrowed and (session is not None or database.engine is None):
            raise TypeError(f"The session= dependency gave a {type(session).__name__}, not a session")
        self._database = database
        self._mapper = mapper
        self._intent = intent
        self._session: Session | AsyncSession | None = session
        self._deadline = deadline
        self.is_writing = intent != "read"
        self._isolation = isolation if self.is_writing else None
        self.outcome = TransactionOutcome.ROLLED_BACK
        self.is_finished = self._has_written = self._has_failed = False
        # Whether the statement that opens a write transaction has run.
        self._write_begun = False
        self._write_transaction: SessionTransaction | None = None
        # Whether the app's code has had the session, and may have done anything with it.
        self._exposed = False
        self._held_slots: list[FairSemaphore] = []
        self._call_lock = asyncio.Lock()
        self._watched_session: Session | None = None
        self._timed_driver: Any = None
        self._setup = setup and SetupTracker(setup, mapper)
        self._settings_guard = None
        if self._setup is not None and self._isolation:
            self._setup.first_sql = self.dialect.isolation_sql(self._isolation)
        if self._borrowed:
            if setup is None and (transaction := self._connected_transaction()):
                self._settings_guard = LostSettingsGuard(transaction, database.models_by_table.values())
            for callback in database.on_session:
                # A hook may bind the session later.
                with suppress(UnboundExecutionError):
                    callback(self.bind().engine)

    @property
    def dialect(self) -> Dialect:
        return get_dialect(self.bind().dialect.name)

    @property
    def uses_threads(self) -> bool:
        return not isinstance(self._session or self._database.engine, AsyncSession | AsyncEngine)

    @property
    def may_have_written(self) -> bool:
        return self._has_written or (self.is_writing and (self._exposed or self._borrowed))

    @property
    def holds_connection(self) -> bool:
        return not self.is_finished and (bool(self._held_slots) or self._connected_transaction() is not None)

    def session(self) -> Session | AsyncSession:
        """Return the session for the app's code. Whatever is done on it commits with the request."""
        self._exposed = True
        self.watch_session()
        return self._open_session()

    def may_differ_by_caller(self) -> bool:
        """Return whether the session could show this caller other rows than it shows the next one."""
        session = self._sync_session() or ModelSession()
        return self._setup is not None or may_be_set_up_for_caller(session, self.bind())

    def release_at_commit(self) -> None:
        """Commit even a read, so that the app's session frees its connection before the response is sent."""
        self._exposed = True

    def watch_session(self) -> None:
        """Make the transaction begin with its set-up, lock and deadline, even if the app begins it."""
        if self._setup is not None:
            self._open_session()
            self._setup.watch(cast(Session, self._sync_session()))
        needs_lock = self.is_writing and self.dialect.has_single_writer
        if self._watched_session is None and (needs_lock or self._deadline or self._isolation):
            self._open_session()
            self._watched_session = self._sync_session()
            event.listen(self._watched_session, "do_orm_execute", self._before_query)
            event.listen(self._watched_session, "before_flush", self._before_query)

    async def run(self, work: Callable[[Executor], T], intent: Intent = "read") -> T:
        """Call `work(db)` without blocking the event loop. Driver errors become API errors."""
        self._has_written |= intent != "read"
        try:
            async with self._call_lock:
                if self.is_finished:
                    raise transaction_ended()
                self.is_writing |= intent != "read"
                if (
                    self._session is None
                    and not self.is_writing
                    and isinstance(self._database.engine, Engine)
                ):
                    return await self._read(self._database.replica or self._database.engine, work)
                await self._wait_for_connection()
                return await self._call(lambda session: work(self._session_executor(session)))
        except (SQLAlchemyError, OverflowError) as error:
            self._has_failed = True
            self.raise_translated(error, intent)

    async def run_and_commit(self, work: Callable[[Executor], None], *, needs_orm: bool) -> None:
        """Call `work(db)` and commit, in one call to the database's thread. The driver must be sync."""

        def in_session(session: Session) -> None:
            work(self._session_executor(session))
            self._time_left()
            self._commit(session)

        def on_connection(engine: Engine) -> None:
            with engine.connect() as connection:
                try:
                    connection.begin()
                    work(self._executor(connection, None))
                    self._time_left()
                finally:
                    self._stop_watching()
                self._send_commit(connection.commit, connection)

        database = self._database
        self._has_written = True
        try:
            await self._wait_for_connection()
            if (
                self._session is None
                and not (needs_orm or self._setup)
                and fast_paths.can_skip_session(database.settings, None)
            ):
                await database.threads.run(on_connection, database.engine)
            else:
                await self._call(in_session)
        except (SQLAlchemyError, OverflowError) as error:
            self.raise_translated(error, self._intent)
        self._finish()

    async def take_snapshot(self) -> None:
        """Make the reads that follow see one moment. On PostgreSQL it is too late after a query."""
        can_set_isolation = not self.dialect.has_single_writer and not self._connected_transaction()
        options = {"isolation_level": "REPEATABLE READ"} if can_set_isolation else None
        self._exposed = True
        if self._setup is not None and options:
            self._setup.first_sql = self.dialect.isolation_sql("repeatable read")
            options = None

        def begin(session: Session) -> None:
            connection = self._connection(session, options)
            driver = connection.connection.driver_connection
            if self.dialect.has_single_writer and not getattr(driver, "in_transaction", True):
                connection.exec_driver_sql("BEGIN")

        try:
            async with self._call_lock:
                await self._wait_for_connection()
                await self._call(begin)
        except SQLAlchemyError as error:
            self.raise_translated(error, "read")

    async def restart_read(self) -> None:
        """Roll back a read after a failed statement, so that it can go on. PostgreSQL needs that."""
        if self._session is not None and not self.is_writing and self.dialect.aborts_on_error:
            async with self._call_lock:
                await self._call(Session.rollback)
                if self._settings_guard is not None:
                    # Now, because the app's code may be the next to use the session.
                    await self._call(self._connection)

    async def rollback_to(self, savepoint: SessionTransaction) -> None:
        """Roll back to a savepoint. Unlike `run`, this works after a failed flush."""
        async with self._call_lock:
            await self._call(lambda _: savepoint.rollback())

    async def commit(self) -> None:
        """Commit, and release the connection. A plain read leaves the app's session as it is."""
        if self._must_end_session():
            try:
                if self.is_writing or self._exposed:
                    # A cancelled statement may have taken the transaction with it.
                    self._time_left()
                await self._wait_for_connection()
                committing = self._call(self._commit)
                # A thread finishes its COMMIT whatever becomes of the request, and an async driver would not.
                await (committing if self.uses_threads or not self.is_writing else run_shielded(committing))
            except SQLAlchemyError as error:
                self.raise_translated(error, self._intent)
        self._finish()

    async def rollback(self) -> None:
        """Roll back, and release the connection. This is safe after `commit` and during cancellation."""
        try:
            if self._must_end_session():
                with anyio.CancelScope(shield=True):
                    await self._call(self._roll_back)
        finally:
            self._finish()

    def raise_translated(self, error: SQLAlchemyError | OverflowError, intent: Intent) -> NoReturn:
        """Raise the API error for a database error, or the error itself if it is the server's own."""
        if isinstance(error, StatementError):
            # The error may be logged, and the app's engine may not hide users' data.
            error.hide_parameters = True
        if isinstance(error, OverflowError):
            # SQLite's driver raises this one bare.
            translated = errors.bad_value_error(intent) if "SQLite" in str(error) else None
        else:
            translated = errors.translate_error(error, intent, self._database.models_by_table)
        if translated:
            raise translated from error
        raise error

    def _must_end_session(self) -> bool:
        # What is pending in the app's session during a plain read is not ours to commit or roll back.
        is_ours = self.is_writing or self._exposed or not self._borrowed
        return self._session is not None and is_ours and not self.is_finished

    def _roll_back(self, session: Session) -> None:
        self._stop_watching()
        try:
            session.rollback() if self._borrowed else session.close()
        except DBAPIError as error:
            # A lost connection has rolled back, and the error that led here is the one to report.
            if not error.connection_invalidated:
                raise

    def _commit(self, session: Session) -> None:
        if (
            self._write_begun
            and not self._exposed
            and session.get_transaction() is not self._write_transaction
        ):
            raise RuntimeError(
                "Another request ended this one's transaction. Make the session= dependency "
                "return a new session for each request"
            )
        if self._setup is not None and (session.new or session.dirty or session.deleted):
            self._setup.ensure(session)
        session.flush()
        if self._deadline is not None:
            self._stop_watching()
        connection = session.connection({"mapper": self._mapper}) if self._write_begun else None
        if connection is not None and (self._has_failed or self._exposed):
            self.dialect.check_transaction(connection)
        self._send_commit(partial(commit_session, session), connection)
        if not self._borrowed:
            session.close()

    def _send_commit(self, commit: Callable[[], None], connection: Connection | None) -> None:
        """Commit, and set `outcome` in this thread, since the task that waits may be cancelled meanwhile."""
        self.outcome = TransactionOutcome.UNKNOWN
        try:
            commit()
        except Exception as error:
            self.outcome = outcome_of_failed_commit(error, connection)
            end_failed_transaction(connection)
            raise
        self.outcome = TransactionOutcome.COMMITTED

    def _finish(self) -> None:
        self.is_finished = True
        if self._setup is not None:
            self._setup.stop_watching()
        self._stop_watching()
        while self._held_slots:
            self._held_slots.pop().release()

    def _stop_watching(self) -> None:
        """Remove our session listeners, and stop the deadline from cancelling a COMMIT or the next user."""
        if self._watched_session is not None:
            event.remove(self._watched_session, "do_orm_execute", self._before_query)
            event.remove(self._watched_session, "before_flush", self._before_query)
            self._watched_session = None
        if self._deadline is not None and self._timed_driver is not None:
            self._deadline.release(self._timed_driver)
            self._timed_driver = None

    def _before_query(self, *_: Any) -> None:
        # Waiting for SQLite's lock on the event loop would stall the request that holds it.
        would_stall = self.uses_threads and on_event_loop() and self.dialect.has_single_writer
        if self._watched_session is not None and not would_stall:
            self._session_executor(self._watched_session)

    def _time_left(self) -> float:
        """Return the seconds until the deadline, or raise if it has passed."""
        return math.inf if self._deadline is None else self._deadline.remaining()

    def bind(self) -> Engine | Connection:
        """Return the engine or the connection that statements go to."""
        if self._borrowed and self._session is not None:
            return self._session.get_bind(self._mapper)
        return sync_engine_of(cast(Engine | AsyncEngine, self._database.engine))

    def _open_session(self) -> Session | AsyncSession:
        if self.is_finished:
            raise transaction_ended()
        if self._session is None:
            engine = self._database.engine
            if isinstance(engine, AsyncEngine):
                self._session = AsyncModelSession(engine, expire_on_commit=False)
            else:
                self._session = ModelSession(engine, expire_on_commit=False)
        return self._session

    def _sync_session(self) -> Session | None:
        return self._session.sync_session if isinstance(self._session, AsyncSession) else self._session

    def _connected_transaction(self) -> SessionTransaction | None:
        """Return the session's transaction, if it has checked out a connection."""
        session = self._sync_session()
        transaction = None if session is None else session.get_transaction()
        return transaction if transaction is not None and has_connection(transaction) else None

    async def _wait_for_connection(self) -> None:
        """Queue on the event loop until the pool can serve this unit without blocking a thread."""
        # Whoever has a connection must not queue: those ahead in the queue may be waiting for it.
        if self.holds_connection:
            return
        queues = self._database.queues(self.bind())
        if self.is_writing and queues.writers is not None:
            await queues.writers.acquire(self._time_left())
            self._held_slots.append(queues.writers)
        await queues.connections.acquire(self._time_left())
        self._held_slots.append(queues.connections)

    async def _call(self, function: Callable[[Session], T]) -> T:
        session = self._open_session()
        if not isinstance(session, AsyncSession):
            return await self._database.threads.run(function, session)
        try:
            return await session.run_sync(function)
        except Exception as error:
            if errors.failed_to_connect(error):
                raise errors.outage_error(error) from error
            raise

    def _session_executor(self, session: Session) -> Executor:
        return self._executor(self._connection(session), session)

    def _connection(self, session: Session, options: Any = None) -> Connection:
        """Return the session's connection, in a transaction that has the app's settings."""
        if self._setup is not None:
            self._setup.ensure(session)
        connection = session.connection({"mapper": self._mapper}, options)
        if self._settings_guard is not None:
            self._settings_guard.check(session, connection)
        return connection

    def _executor(self, connection: Connection, session: Session | None) -> Executor:
        """Prepare a connection, begin the write transaction if that is due, and return an executor."""
        database = self._database
        db = Executor(connection, session, database.statements, database.settings)
        db.dialect.prepare(connection)
        if self.is_writing and not self._write_begun:
            queues = database.queues(self.bind())
            if not queues.checked and (self._borrowed or not database.owns_engine):
                queues.checked = True
                db.dialect.warn_about_settings(connection)
            # With a set-up function, the isolation level was set before that ran.
            if sql := db.dialect.begin_write_sql(connection, None if self._setup else self._isolation):
                db.run_text(sql)
            self._write_begun = True
            self._write_transaction = None if session is None else session.get_transaction()
        if self._borrowed or not database.owns_engine:
            database.time_zones.protect(connection)
        if self._deadline is not None:
            self._timed_driver = self._deadline.watch(connection)
        return db

    async def _read(self, engine: Engine, work: Callable[[Executor], T]) -> T:
        """Run a read on a connection of its own, which is released at once and may be a replica's."""
        slots = self._database.queues(engine).connections
        await slots.acquire(self._time_left())
        try:
            return await self._database.threads.run(self._read_in_thread, engine, work)
        finally:
            slots.release()

    def _read_in_thread(self, engine: Engine, work: Callable[[Executor], T], *, retry: bool = True) -> T:
        with self._database.open_read(engine, self._setup.setup if self._setup else None) as (
            connection,
            session,
        ):
            try:
                return work(self._executor(connection, session))
            except DBAPIError as error:
                # After a restart, the pool holds connections that have died. A read is safe to repeat.
                if not (retry and error.connection_invalidated):
                    raise
            finally:
                self._stop_watching()
        return self._read_in_thread(engine, work, retry=False)


def transaction_ended() -> RuntimeError:
    return RuntimeError("This request's transaction has ended. Later work needs a session of its own")
