"""One request's use of one database: one session, one transaction, one call at a time."""

import asyncio
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import anyio
from sqlalchemy import Connection, Engine, event
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, async_scoped_session
from sqlalchemy.orm import Mapper, ORMExecuteState, Session, scoped_session
from sqlmodel import Session as ModelSession
from sqlmodel.ext.asyncio.session import AsyncSession as AsyncModelSession

from fastapi_maniflex.db.admission import Slots
from fastapi_maniflex.db.database import Database
from fastapi_maniflex.db.dialects import Dialect, dialect_named
from fastapi_maniflex.db.engines import sync_engine_of
from fastapi_maniflex.db.executor import Executor
from fastapi_maniflex.db.failures import Intent, bad_value, translate
from fastapi_maniflex.db.threads import on_event_loop

T = TypeVar("T")


class UnitOfWork:
    """Runs synchronous SQL functions: in a thread for a sync driver, through `run_sync` for an async one."""

    def __init__(self, database: Database, mapper: Mapper[Any], intent: Intent, session: Any = None) -> None:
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
        self._exposed = False
        self._admitted = False
        self._finished = False
        self._held: list[Slots] = []
        self._turn = asyncio.Lock()
        self._watched: Session | None = None

    @property
    def dialect(self) -> Dialect:
        return dialect_named(self._bind().dialect.name)

    @property
    def holds_connection(self) -> bool:
        return not self._finished and (self._admitted or self._has_checked_out())

    def session(self) -> Session | AsyncSession:
        """Hand the session to the app's code. Whatever is done on it commits with the request."""
        self._exposed = True
        self.share()
        return self._open_session()

    def share(self) -> None:
        """The app's code may query the session next. On SQLite, that too must take the write lock first."""
        if self._watched is None and self._writing and self.dialect.name == "sqlite":
            session = self._open_session()
            self._watched = session.sync_session if isinstance(session, AsyncSession) else session
            event.listen(self._watched, "do_orm_execute", self._lock_before_query)

    def _lock_before_query(self, state: ORMExecuteState) -> None:
        # Waiting for the lock on the event loop would stall the request that holds it.
        if isinstance(self._session, AsyncSession) or not on_event_loop():
            self._executor(state.session)

    async def run(self, work: Callable[[Executor], T], intent: Intent = "read") -> T:
        async with self._turn:
            self._refuse_if_finished()
            self._writing |= intent != "read"
            try:
                if self._session is None and not self._writing and isinstance(self._database.engine, Engine):
                    return await self._read(self._database.engine, work)
                await self._admit()
                return await self._call(lambda session: work(self._executor(session)))
            except SQLAlchemyError as error:
                self.raise_explained(error, intent)
            except OverflowError as error:
                # SQLite's driver raises this one bare.
                if "SQLite" in str(error):
                    raise bad_value(intent) from error
                raise

    async def commit(self) -> None:
        if self._session is not None and (self._writing or self._exposed or not self._borrowed):
            try:
                await self._admit()
                await self._call(self._commit)
            except SQLAlchemyError as error:
                self.raise_explained(error, self._intent)
        self._finish()

    async def rollback(self) -> None:
        """Safe to call at any point, also after `commit` and while being cancelled."""
        try:
            # A failed read leaves the app's session as it is: what is pending there is not ours.
            untouched = self._borrowed and not (self._writing or self._exposed)
            if self._session is not None and not self._finished and not untouched:
                with anyio.CancelScope(shield=True):
                    await self._call(Session.rollback if self._borrowed else Session.close)
        finally:
            self._finish()

    def raise_explained(self, error: SQLAlchemyError, intent: Intent) -> NoReturn:
        if explained := translate(error, intent, self._database.models_by_table):
            raise explained from error
        raise error

    def _commit(self, session: Session) -> None:
        connection = session.connection({"mapper": self._mapper}) if self._write_locked else None
        try:
            session.commit()
        except SQLAlchemyError:
            # SQLite stays in a transaction whose COMMIT failed, though SQLAlchemy counts it as ended.
            if connection is not None and not (connection.closed or connection.invalidated):
                connection.connection.rollback()
            raise
        if not self._borrowed:
            session.close()

    def _finish(self) -> None:
        self._finished = True
        if self._watched is not None:
            event.remove(self._watched, "do_orm_execute", self._lock_before_query)
            self._watched = None
        while self._held:
            self._held.pop().release()

    def _refuse_if_finished(self) -> None:
        if self._finished:
            raise RuntimeError("This request's transaction has ended. Later work needs a session of its own")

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

    async def _admit(self) -> None:
        # Whoever has a connection must not queue: those ahead in the queue may be waiting for it.
        if self.holds_connection:
            return
        admission = self._database.admission(self._bind())
        for slots in (admission.writers if self._writing else None, admission.connections):
            if slots is not None:
                await slots.acquire()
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
            return await session.run_sync(function)
        return await self._database.threads.run(function, session)

    def _executor(self, session: Session) -> Executor:
        connection = session.connection(bind_arguments={"mapper": self._mapper})
        dialect = dialect_named(connection.dialect.name)
        dialect.prepare(connection)
        if self._writing and not self._write_locked:
            admission = self._database.admission(self._bind())
            if not admission.checked and (self._borrowed or not self._database.owns_engine):
                admission.checked = True
                dialect.check(connection)
            dialect.lock_for_writing(connection)
            self._write_locked = True
        return Executor(connection, dialect, self._database.statements, session)

    async def _read(self, engine: Engine, work: Callable[[Executor], T]) -> T:
        slots = self._database.admission(engine).connections
        await slots.acquire()
        try:
            return await self._database.threads.run(self._read_on_connection, engine, work)
        finally:
            slots.release()

    def _read_on_connection(self, engine: Engine, work: Callable[[Executor], T]) -> T:
        dialect = dialect_named(engine.dialect.name)
        with engine.connect() as connection:
            dialect.prepare(connection)
            return work(Executor(connection, dialect, self._database.statements))
