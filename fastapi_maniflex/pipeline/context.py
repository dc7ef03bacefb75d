"""What the steps and hooks of one request share."""

import logging
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, ParamSpec, TypeVar, cast

import anyio.from_thread
from sqlalchemy import Executable
from sqlalchemy.orm import Session
from sqlmodel import Session as ModelSession
from sqlmodel import SQLModel
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.threads import on_event_loop
from fastapi_maniflex.db.connection.unit_of_work import UnitOfWork
from fastapi_maniflex.db.sql.binding import bound_text
from fastapi_maniflex.db.sql.scope import Scope
from fastapi_maniflex.db.write.writer import LockedRow
from fastapi_maniflex.model.locales import NO_PREFERENCE, LocalePreference
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation, governing_operation
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY, RequestLogger, trace_id
from fastapi_maniflex.pipeline.related_access import authorize_list, concealed_in, serialize
from fastapi_maniflex.pipeline.repository import Repository
from fastapi_maniflex.pipeline.search import SearchHit, search
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.pipeline.state.transaction import RequestState, RowOperation
from fastapi_maniflex.query.parse import parse_locale_preference
from fastapi_maniflex.query.query import Query, Selection
from fastapi_maniflex.query.values import parse_key

M = TypeVar("M", bound=SQLModel)
P = ParamSpec("P")
T = TypeVar("T")


class Context:
    """The first argument of every hook."""

    # Slots turn a misspelt assignment into an error. A hook's own values go in `state`.
    __slots__ = (
        *("body", "meta", "operation", "principal", "query", "request", "response", "result", "state"),
        *("_call", "_entry", "_known_scope", "_locked", "_signed_in", "_unknown_keys", "_withheld"),
        *("_action", "_given_key", "_notes", "_part"),
    )

    def __init__(
        self,
        shared: RequestState,
        resource: CompiledResource,
        operation: Operation,
        request: Request,
        principal: Principal | None,
    ) -> None:
        self._call = shared
        self._entry = resource
        self.operation = operation
        self.request = request
        # Hooks and policies may change the first, for this model alone.
        self.principal = self._signed_in = principal
        limits = resource.limits
        self.query = Query(Selection(resource.model), min(limits.default_page_size, limits.page_size))
        self.body: dict[str, Any] = {}
        self.result: Any = None
        self.meta: dict[str, Any] = {}
        self.response: Response | None = None
        self.state: dict[str, Any] = {}
        self._locked: LockedRow | None = None
        self._known_scope: tuple[Principal | None, Scope] | None = None
        # Keys in the client's body that name no field, and values that this caller may not write.
        self._unknown_keys: Collection[str] = ()
        self._withheld: dict[str, Any] = {}
        self._action: Action | None = None
        self._part: RowOperation | None = None
        # In place of the one in the path.
        self._given_key: Key | None = None
        # What one stage of a feature leaves for another.
        self._notes: dict[Any, Any] = {}

    @property
    def action(self) -> str | None:
        """The action's name, if the operation is `ACTION`."""
        return None if self._action is None else self._action.name

    @property
    def model(self) -> type[SQLModel]:
        return self._entry.model.cls

    @property
    def key(self) -> Any:
        """The key in the path: a value, a tuple for a composite key, or None for list and create."""
        if not self._has_key:
            return None
        key = self._key()
        return key[0] if len(key) == 1 else key

    @property
    def stored(self) -> Row | None:
        """From Validate on, the locked row that an update, delete or restore is about to change."""
        return None if self._locked is None else self._locked.row

    @property
    def request_id(self) -> str:
        return str(self.request.scope[REQUEST_ID_KEY])

    @property
    def trace_id(self) -> str | None:
        """That of the current OpenTelemetry span, or else of the `traceparent` header."""
        return trace_id(self.request)

    @property
    def logger(self) -> "logging.LoggerAdapter[logging.Logger]":
        """Adds `request_id`, `trace_id` and `service` to each record."""
        return RequestLogger(self.request, self._call.catalog.settings.service_name)

    @property
    def locale(self) -> str:
        """The locale that the request asks for, if the model supports it, or else the default."""
        return self._entry.model.locales.chain(self._wish)[0]

    @property
    def session(self) -> Any:
        """The request's `Session` or `AsyncSession`. Do not commit it: the pipeline does."""
        unit, session = self._unit, self._shared_session()
        if isinstance(session, Session) and not unit.holds_connection and not on_event_loop():
            # A `def` hook waits its turn for a connection like any other statement.
            anyio.from_thread.run(unit.run, lambda _: None)
        return session

    async def run_sync(self, work: Callable[[ModelSession], T]) -> T:
        """Call `work(session)` in the request's transaction without blocking, whatever the driver."""
        self._shared_session()
        return await self._unit.run(lambda db: work(cast(ModelSession, db.session)))

    async def execute(
        self, statement: str | Executable, parameters: Mapping[str, Any] | None = None
    ) -> list[Row]:
        """Run SQL in the request's transaction, with no scope. In text, `:name` stands for a parameter."""
        executable: Any = statement
        if isinstance(statement, str):
            executable, parameters = bound_text(statement, parameters or {}), None

        def run(db: Executor) -> list[Row]:
            db.session.flush()
            result = db.connection.execute(executable, parameters)
            return [Row(row) for row in result.mappings()] if result.returns_rows else []

        self._shared_session()
        return await self._unit.run(run, "write" if self._unit.is_writing else "read")

    def repo(self, model: type[M]) -> Repository[M]:
        """Reads and writes a registered model in this transaction, within the caller's scope."""
        return Repository(self, self._call.catalog.resource(model), scoped=not self._call.is_system)

    async def search(
        self,
        words: str,
        *,
        models: Iterable[type[SQLModel]] | None = None,
        limit: int = 20,
        per_model: int | None = None,
    ) -> list[SearchHit]:
        """The best matches among the searchable models that the caller may list."""
        return await search(self, words, models, limit, per_model, partial(authorize_list, self))

    def after_commit(self, callback: Callable[P, Any], *args: P.args, **kwargs: P.kwargs) -> None:
        """Call a function once the transaction has committed, and never if it rolls back."""
        self._call.after_commit.append(partial(callback, *args, **kwargs))

    def in_background(self, work: Callable[P, Awaitable[Any]], *args: P.args, **kwargs: P.kwargs) -> None:
        """Start an async function after the commit, without delaying the reply. Shutdown waits for it."""
        log = self.logger

        async def run() -> None:
            try:
                await work(*args, **kwargs)
            except Exception:
                log.exception("Background work failed")

        async def start() -> None:
            await self._call.catalog.background.start(run())

        self._call.after_commit.append(start)

    def serialize(self, result: Any) -> Any:
        """A row, or a list of rows, as the JSON values that this caller would be sent."""
        many = isinstance(result, list | tuple)
        rows = result if many else [result]
        output = serialize(
            self.query.selection,
            rows,
            self._call.catalog.serializer_of,
            partial(concealed_in, self),
            self._wish,
        )
        return output if many else output[0]

    @property
    def _unit(self) -> UnitOfWork:
        return self._call.unit(self._entry)

    @property
    def _wish(self) -> LocalePreference:
        shared = self._call
        if not shared.catalog.has_locales:
            return NO_PREFERENCE
        if shared.locale_preference is None:
            named, header = (
                self.request.query_params.get("locale"),
                self.request.headers.get("accept-language", ""),
            )
            shared.locale_preference = parse_locale_preference(
                named, header, strict="locale" not in shared.declared_parameters
            )
        return shared.locale_preference

    def _shared_session(self) -> Any:
        if self._unit.is_writing:
            self._call.mark_written(None)
        return self._unit.session()

    @property
    def _governing(self) -> Operation:
        return governing_operation(self.operation) if self._action is None else self._action.governed_by

    @property
    def _has_key(self) -> bool:
        if self._given_key is not None or self._entry.extensions.is_singleton:
            return self._given_key is not None
        if self.operation is Operation.ACTION:
            return self._action is not None and self._action.address.has_key
        return self.operation not in (Operation.LIST, Operation.CREATE)

    def _key(self) -> Key:
        model, given = self._entry.model, self.request.path_params
        return self._given_key or parse_key(model, [given.get(field.name) for field in model.key])

    def _scope(self) -> Scope:
        if self._known_scope is None or self._known_scope[0] is not self.principal:
            # A scope that is written for delete must also hold for restore.
            asked = self
            if self._governing is not self.operation:
                asked = self._as(self._entry, self._governing, self.principal)
                asked._given_key = self._given_key
            self._known_scope = (self.principal, self._entry.access.scope(asked))
        return self._known_scope[1]

    def _is(self, resource: CompiledResource, operation: Operation) -> bool:
        return resource is self._entry and operation is self.operation

    def _speaks_for(self, resource: CompiledResource, operation: Operation) -> bool:
        """Whether its principal and its scope are those of that operation."""
        return resource is self._entry and (operation is self.operation or operation is self._governing)

    def _as(self, resource: CompiledResource, operation: Operation, principal: Principal | None) -> "Context":
        """The same request, as another model or operation sees it."""
        view = Context(self._call, resource, operation, self.request, principal)
        view.state = self.state
        return view
