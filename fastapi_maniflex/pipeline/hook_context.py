"""Implements the public methods of `Context`."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial
from typing import Any, cast

import anyio.from_thread
from sqlalchemy import Executable, orm
from sqlmodel import Session

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.threads import on_event_loop
from fastapi_maniflex.db.sql.binding import bound_text
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.pipeline.context import M, P, SearchHit, T
from fastapi_maniflex.pipeline.http.encoding import unshared
from fastapi_maniflex.pipeline.http.responses import serialize
from fastapi_maniflex.pipeline.logs import RequestLogger
from fastapi_maniflex.pipeline.related_access import authorize_list
from fastapi_maniflex.pipeline.repository import Repository
from fastapi_maniflex.pipeline.search import search
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_store import RowStore


class HookContext(OperationContext):
    """The class of every context at run time. `Context` documents its methods."""

    __slots__ = ()

    @property
    def model(self) -> type[Any]:
        return self.resource.model.cls

    @property
    def action(self) -> str | None:
        return None if self.action_spec is None else self.action_spec.name

    @property
    def key(self) -> Any:
        if not self.has_key:
            return None
        key = self.row_key()
        return key[0] if len(key) == 1 else key

    @property
    def stored(self) -> Row | None:
        return None if self.locked_row is None else self.locked_row.row

    @property
    def locale(self) -> str:
        return self.resource.model.locales.chain(self.locale_preference)[0]

    @property
    def logger(self) -> "logging.LoggerAdapter[logging.Logger]":
        return RequestLogger(self.request, self.catalog.settings.service_name)

    @property
    def session(self) -> Any:
        session = self._expose_session()
        if isinstance(session, orm.Session) and not self.unit.holds_connection and not on_event_loop():
            # A `def` hook waits its turn for a connection like any other statement.
            anyio.from_thread.run(self.unit.run, lambda _: None)
        return session

    def repo(self, model: type[M]) -> Repository[M]:
        return Repository(RowStore(self, self.resource_for(model), scoped=not self.shared.is_system))

    async def run_sync(self, work: Callable[[Session], T]) -> T:
        self._expose_session()
        return await self.unit.run(lambda db: work(cast(Session, db.session)))

    async def execute(
        self, statement: str | Executable, parameters: Mapping[str, Any] | None = None
    ) -> list[Row]:
        executable: Any = statement
        if isinstance(statement, str):
            executable = bound_text(statement, parameters or {})
            parameters = None

        def run(db: Executor) -> list[Row]:
            db.session.flush()
            result = db.connection.execute(executable, parameters)
            return [Row(row) for row in result.mappings()] if result.returns_rows else []

        self._expose_session()
        return await self.unit.run(run, "write" if self.unit.is_writing else "read")

    async def search(
        self,
        words: str,
        *,
        models: Iterable[type[Any]] | None = None,
        limit: int = 20,
        per_model: int | None = None,
        prefix: bool = False,
    ) -> list[SearchHit]:
        return await search(
            self, words, models, limit, per_model, partial(authorize_list, self), is_prefix=prefix
        )

    def serialize(self, result: Any) -> Any:
        if isinstance(result, list | tuple):
            return unshared(self, serialize(self, self.query.selection, result))
        return unshared(self, serialize(self, self.query.selection, [result])[0])

    def after_commit(self, callback: Callable[P, Any], *args: P.args, **kwargs: P.kwargs) -> None:
        self.shared.after_commit.append(partial(callback, *args, **kwargs))

    def in_background(self, work: Callable[P, Awaitable[Any]], *args: P.args, **kwargs: P.kwargs) -> None:
        log = self.logger

        async def run() -> None:
            try:
                await work(*args, **kwargs)
            except Exception:
                log.exception("Background work failed")

        async def start() -> None:
            await self.catalog.background.start(run())

        self.shared.after_commit.append(start)

    def _expose_session(self) -> Any:
        """Return the session for the app's code, which may write to any table with it."""
        self.shared.app_has_session = True
        if self.unit.is_writing:
            self.shared.mark_written(None)
        return self.unit.session()
