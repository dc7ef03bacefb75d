"""One request's use of one database: one session, one transaction, one call at a time."""

import asyncio
import math
from collections.abc import Callable, Coroutine
from enum import Enum, auto
from functools import partial
from typing import Any, NoReturn, TypeVar, cast

import anyio
from sqlalchemy import Connection, Engine, event
from sqlalchemy.exc import DBAPIError, SQLAlchemyError, StatementError
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, async_scoped_session
from sqlalchemy.orm import Mapper, Session, SessionTransaction, scoped_session
from sqlalchemy.orm.session import SessionTransactionState
from sqlmodel import Session as ModelSession
from sqlmodel.ext.asyncio.session import AsyncSession as AsyncModelSession

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.deadline import Deadline
from fastapi_maniflex.db.connection.engines import sync_engine_of
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.queues import FairSemaphore
from fastapi_maniflex.db.connection.threads import on_event_loop
from fastapi_maniflex.db.direct import is_quiet
from fastapi_maniflex.db.errors import (
    Intent,
    bad_value,
    failed_to_connect,
    lost_contact,
    outage,
    translate_error,
)
from fastapi_maniflex.db.sql.dialects import Dialect, dialect_named
from fastapi_maniflex.tasks import run_shielded

T = TypeVar("T")

# Never used. It shows what listeners a new session would have.
_STOCK_SESSION = ModelSession()


def transaction_ended() -> RuntimeError:
    return RuntimeError("This request's transaction has ended. Later work needs a session of its own")


class TransactionOutcome(Enum):
    """How a transaction ended."""

    ROLLED_BACK = auto()
    COMMITTED = auto()
    # The COMMIT was sent and no answer came, or only one of several databases committed.
    UNKNOWN = auto()


class UnitOfWork:
    """Runs synchronous SQL functions: in a thread for a sync driver, through `run_sync` for an async one."""

    def __init__(
        self,
        database: Database,
        mapper: Mapper[Any] | None,
        intent: Intent,
        session: Any = None,
        *,
        deadline: Deadline | None = None,
        isolation: str | None = None,
    ) -> None:
        """`session` is the app's own, if it has one. It is committed here but never closed."""
        if isinstance(session, scoped_session | async_scoped_session):
            session = session()
        if not isinstance(session, Session | AsyncSession) and (
            session is not None or database.engine is None
        ):
            raise TypeError(f"The session= dependency gave a {type(session).__name__}, not a session")
        self._database = database
        self._mapper = mapper
        self._intent = intent
        self._session: Session | AsyncSession | None = session
        self._borrowed = session is not None
        self._writing = intent != "read"
        self._write_locked = False
        self._has_written = False
        self._exposed = False
        self._has_failed = False
        self._admitted = False
        self.is_finished = False
        self.outcome = TransactionOutcome.ROLLED_BACK
        self._held: list[FairSemaphore] = []
        self._turn = asyncio.Lock()
        self._watched: Session | None = None
        self._deadline = deadline
        self._timed_driver: Any = None
        # Set while steps run inside the database's thread.
        self._at_hand: Executor | None = None
        self._isolation = isolation if self._writing else None

    @property
    def dialect(self) -> Dialect:
        return dialect_named(self._bind().dialect.name)

    @property
    def is_writing(self) -> bool:
        return self._writing

    @property
    def may_have_written(self) -> bool:
        return self._has_written or (self._writing and (self._exposed or self._borrowed))

    @property
    def holds_connection(self) -> bool:
        return not self.is_finished and (self._admitted or self._has_checked_out())

    def session(self) -> Session | AsyncSession:
        """Hand the session to the app's code. Whatever is done on it commits with the request."""
        self._exposed = True
        self.watch_session()
        return self._open_session()

    def release_at_commit(self) -> None:
        """The app's session would keep its connection for as long as the reply takes to send."""
        self._exposed = True

    def watch_session(self) -> None:
        """The app's code may use the session next. Its transaction must begin the way that ours would."""
        locks = self._writing and self.dialect.name == "sqlite"
        if self._watched is None and (locks or self._deadline or self._isolation):
            session = self._open_session()
            self._watched = session.sync_session if isinstance(session, AsyncSession) else session
            event.listen(self._watched, "do_orm_execute", self._before_query)
            event.listen(self._watched, "before_flush", self._before_query)

    def _before_query(self, *_: Any) -> None:
        # Waiting for SQLite's lock on the event loop would stall the request that holds it.
        may_wait = (
            isinstance(self._session, AsyncSession) or not on_event_loop() or self.dialect.name != "sqlite"
        )
        if may_wait and self._watched is not None:
            self._executor(self._watched)

    async def run(self, work: Callable[[Executor], T], intent: Intent = "read") -> T:
        self._has_written |= intent != "read"
        try:
            if self._at_hand is not None:
                return work(self._at_hand)
            async with self._turn:
                self._refuse_if_finished()
                self._writing |= intent != "read"
                if self._session is None and not self._writing and isinstance(self._database.engine, Engine):
                    return await self._read(self._database.replica or self._database.engine, work)
                await self._wait_for_connection()
                return await self._call(lambda session: work(self._executor(session)))
        except SQLAlchemyError as error:
            self._has_failed = True
            self.raise_translated(error, intent)
        except OverflowError as error:
            # SQLite's driver raises this one bare.
            if "SQLite" in str(error):
                raise bad_value(intent) from error
            raise

    @property
    def uses_threads(self) -> bool:
        return not isinstance(self._session or self._database.engine, AsyncSession | AsyncEngine)

    async def conclude(self, steps: Callable[[], Coroutine[Any, Any, None]], *, needs_orm: bool) -> None:
        """Run steps that wait for nothing but this unit, and commit, in one visit to its thread."""

        def drive(db: Executor) -> None:
            self._at_hand = db
            try:
                steps().send(None)
            except StopIteration:
                self._time_left()
                return
            finally:
                self._at_hand = None
            raise RuntimeError("A step waited for the event loop inside the database's thread")

        def in_session(session: Session) -> None:
            drive(self._executor(session))
            self._commit(session)

        def on_connection(engine: Engine) -> None:
            with engine.connect() as connection:
                try:
                    connection.begin()
                    drive(self._begun(connection, None))
                finally:
                    self._stop_timing()
                self._send_commit(connection.commit, connection)

        engine = self._database.engine
        try:
            await self._wait_for_connection()
            if self._session is None and not needs_orm and is_quiet(_STOCK_SESSION):
                await self._database.threads.run(on_connection, engine)
            else:
                await self._call(in_session)
        except SQLAlchemyError as error:
            self.raise_translated(error, self._intent)
        self._finish()

    async def take_snapshot(self) -> None:
        """Make the reads that follow see one moment. On PostgreSQL it is too late after a query."""
        is_unused, self._exposed = not self._has_checked_out(), True

        def begin(session: Session) -> None:
            options = (
                {"isolation_level": "REPEATABLE READ"}
                if is_unused and self.dialect.name == "postgresql"
                else None
            )
            connection = session.connection({"mapper": self._mapper}, options)
            if self.dialect.name == "sqlite" and not getattr(
                connection.connection.driver_connection, "in_transaction", True
            ):
                connection.exec_driver_sql("BEGIN")

        try:
            async with self._turn:
                await self._wait_for_connection()
                await self._call(begin)
        except SQLAlchemyError as error:
            self.raise_translated(error, "read")

    async def restart_read(self) -> None:
        """For a read that goes on after a failed statement, which PostgreSQL's transaction would not."""
        if self._session is not None and not self._writing and self.dialect.name == "postgresql":
            async with self._turn:
                await self._call(Session.rollback)

    async def rollback_to(self, savepoint: SessionTransaction) -> None:
        """It needs no connection of the session's, which refuses one after a failed flush."""
        async with self._turn:
            await self._call(lambda _: savepoint.rollback())

    async def commit(self) -> None:
        has_work = self._writing or self._exposed or not self._borrowed
        if self._session is not None and has_work and not self.is_finished:
            try:
                if self._writing or self._exposed:
                    # A cancelled statement may have taken the transaction with it.
                    self._time_left()
                await self._wait_for_connection()
                committing = self._call(self._commit)
                # A thread finishes its COMMIT whatever becomes of the request, and an async driver would not.
                await (committing if self.uses_threads or not self._writing else run_shielded(committing))
            except SQLAlchemyError as error:
                self.raise_translated(error, self._intent)
        self._finish()

    async def rollback(self) -> None:
        """Safe to call at any point, also after `commit` and while being cancelled."""
        try:
            # A failed read leaves the app's session as it is: what is pending there is not ours.
            untouched = self._borrowed and not (self._writing or self._exposed)
            if self._session is not None and not self.is_finished and not untouched:
                with anyio.CancelScope(shield=True):
                    await self._call(self._roll_back)
        finally:
            self._finish()

    def raise_translated(self, error: SQLAlchemyError, intent: Intent) -> NoReturn:
        if isinstance(error, StatementError):
            # It may be logged, and the app's engine may not hide them.
            error.hide_parameters = True
        if explained := translate_error(error, intent, self._database.models_by_table):
            raise explained from error
        raise error

    def _roll_back(self, session: Session) -> None:
        self._stop_timing()
        try:
            session.rollback() if self._borrowed else session.close()
        except DBAPIError as error:
            # A lost connection has rolled back, and the error that led here is the one to report.
            if not error.connection_invalidated:
                raise

    def _commit(self, session: Session) -> None:
        session.flush()
        if self._deadline is not None:
            self._stop_timing()
        connection = session.connection({"mapper": self._mapper}) if self._write_locked else None
        if connection is not None and (self._has_failed or self._exposed):
            self.dialect.check_transaction(connection)
        self._send_commit(partial(_commit_session, session), connection)
        if not self._borrowed:
            session.close()

    def _send_commit(self, commit: Callable[[], None], connection: Connection | None) -> None:
        """The outcome is noted here, since whoever waits for it may be cancelled meanwhile."""
        self.outcome = TransactionOutcome.UNKNOWN
        try:
            commit()
        except Exception as error:
            # Any other error is a listener's, which may have run before the COMMIT or after it.
            is_refused = isinstance(error, DBAPIError) or (connection and connection.in_transaction())
            if is_refused and not lost_contact(error):
                self.outcome = TransactionOutcome.ROLLED_BACK
            # SQLite stays in a transaction whose COMMIT failed, though SQLAlchemy counts it as ended.
            if connection is not None and not (connection.closed or connection.invalidated):
                connection.connection.rollback()
            raise
        self.outcome = TransactionOutcome.COMMITTED

    def _finish(self) -> None:
        self.is_finished = True
        self._stop_timing()
        while self._held:
            self._held.pop().release()

    def _stop_timing(self) -> None:
        """Nothing may cancel a COMMIT, whose outcome would be unknown, or the connection's next user."""
        if self._watched is not None:
            event.remove(self._watched, "do_orm_execute", self._before_query)
            event.remove(self._watched, "before_flush", self._before_query)
            self._watched = None
        if self._deadline is not None and self._timed_driver is not None:
            self._deadline.release(self._timed_driver)
            self._timed_driver = None

    def _time_left(self) -> float:
        return math.inf if self._deadline is None else self._deadline.remaining()

    def _refuse_if_finished(self) -> None:
        if self.is_finished:
            raise transaction_ended()

    def _bind(self) -> Engine | Connection:
        if self._borrowed and self._session is not None:
            return self._session.get_bind(self._mapper)
        return sync_engine_of(cast(Engine | AsyncEngine, self._database.engine))

    def _open_session(self) -> Session | AsyncSession:
        self._refuse_if_finished()
        if self._session is None:
            engine = self._database.engine
            if isinstance(engine, AsyncEngine):
                self._session = AsyncModelSession(engine, expire_on_commit=False)
            else:
                self._session = ModelSession(engine, expire_on_commit=False)
        return self._session

    async def _wait_for_connection(self) -> None:
        # Whoever has a connection must not queue: those ahead in the queue may be waiting for it.
        if self.holds_connection:
            return
        admission = self._database.queues(self._bind())
        for slots in (admission.writers if self._writing else None, admission.connections):
            if slots is not None:
                await slots.acquire(self._time_left())
                self._held.append(slots)
        self._admitted = True

    def _has_checked_out(self) -> bool:
        session = self._session.sync_session if isinstance(self._session, AsyncSession) else self._session
        transaction = None if session is None else session.get_transaction()
        # `session.add` begins a transaction without a connection, and nothing public tells the two apart.
        return transaction is not None and bool(getattr(transaction, "_connections", True))

    async def _call(self, function: Callable[[Session], T]) -> T:
        session = self._open_session()
        if isinstance(session, AsyncSession):
            try:
                return await session.run_sync(function)
            except Exception as error:
                if failed_to_connect(error):
                    raise outage(error) from error
                raise
        return await self._database.threads.run(function, session)

    def _executor(self, session: Session) -> Executor:
        return self._begun(session.connection(bind_arguments={"mapper": self._mapper}), session)

    def _begun(self, connection: Connection, session: Session | None) -> Executor:
        dialect = dialect_named(connection.dialect.name)
        dialect.prepare(connection)
        if self._writing and not self._write_locked:
            admission = self._database.queues(self._bind())
            if not admission.checked and (self._borrowed or not self._database.owns_engine):
                admission.checked = True
                dialect.check(connection)
            dialect.begin_writing(connection, self._isolation)
            self._write_locked = True
        if self._deadline is not None:
            self._timed_driver = self._deadline.watch(connection)
        return Executor(connection, dialect, self._database.statements, session)

    async def _read(self, engine: Engine, work: Callable[[Executor], T]) -> T:
        slots = self._database.queues(engine).connections
        await slots.acquire(self._time_left())
        try:
            return await self._database.threads.run(self._read_on_connection, engine, work)
        finally:
            slots.release()

    def _read_on_connection(self, engine: Engine, work: Callable[[Executor], T], *, retry: bool = True) -> T:
        with engine.connect() as connection, self._database.reading(connection):
            try:
                return work(self._begun(connection, None))
            except DBAPIError as error:
                # After a restart, the pool holds connections that have died. A read is safe to repeat.
                if not (retry and error.connection_invalidated):
                    raise
            finally:
                self._stop_timing()
        return self._read_on_connection(engine, work, retry=False)


def _commit_session(session: Session) -> None:
    transaction = session.get_transaction()
    try:
        session.commit()
    except DBAPIError as error:
        # A listener's own statement must not pass for a refusal of our write.
        if transaction is not None and transaction._state is SessionTransactionState.COMMITTED:
            raise RuntimeError("A listener failed after the commit") from error
        raise


async def run_in_own_transaction(
    database: Database, work: Callable[[Executor], T], *, writing: bool = True
) -> T:
    """In a transaction of its own, on the primary, after waiting its turn like a request."""
    unit = UnitOfWork(database, None, "write" if writing else "read")
    try:
        # With a session, a read does not go to a replica, which may lag.
        unit.session()
        result = await unit.run(work, "write" if writing else "read")
        await unit.commit()
        return result
    finally:
        await unit.rollback()
