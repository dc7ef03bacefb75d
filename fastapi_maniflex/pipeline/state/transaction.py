"""The library's own state for one request, kept out of the `Context` that hooks see."""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import anyio

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.deadline import Deadline
from fastapi_maniflex.db.connection.unit_of_work import TransactionOutcome, UnitOfWork, transaction_ended
from fastapi_maniflex.db.errors import Intent
from fastapi_maniflex.model.locales import LocalePreference
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.query.query import Query

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context

INTENTS: dict[Operation, Intent] = {
    Operation.LIST: "read",
    Operation.READ: "read",
    Operation.CREATE: "write",
    Operation.UPDATE: "write",
    Operation.RESTORE: "write",
    Operation.DELETE: "delete",
    Operation.ACTION: "write",
}


@dataclass(eq=False, kw_only=True, slots=True)
class RowOperation:
    """One row of a batch or a nested write."""

    resource: CompiledResource
    operation: Operation
    key: Key | None = None
    # Its body as the client sent it, and what the server sets over that.
    item: dict[str, Any] = field(default_factory=dict)
    forced: dict[str, Any] = field(default_factory=dict)
    # None if the row's own reply is not shown.
    query: Query | None = None
    # The operation that the model must have a route for, if that is another.
    offered_as: Operation | None = None
    depth: int = 0
    reached_response: bool = False


class Authorizer(Protocol):
    """The way to the Auth step of a model other than the request's own."""

    async def authorize(self, ctx: "Context", resource: CompiledResource, operation: Operation) -> "Context":
        """Pass all of the model's guards and rules, or raise."""

    async def authenticate(self, ctx: "Context", resource: CompiledResource, operation: Operation) -> None:
        """Only find out who the caller is to the model, and add that to `views`."""

    async def open_row(self, ctx: "Context", part: RowOperation) -> "tuple[Context, list[Any], list[Any]]":
        """Resolve what the row's own request would. Gives its context, its stages and its closing stages."""

    def is_bare(self, ctx: "Context", part: RowOperation, items: Collection[Any]) -> bool:
        """Whether none of the app's code, nor a feature's, would run for such rows."""


@dataclass(eq=False, slots=True)
class RequestState:
    catalog: Catalog
    authorizer: Authorizer
    # The app's own session, and the database that it stands for.
    session: Any = None
    session_database: Database | None = None
    deadline: Deadline | None = None
    # One for each database in use, that of the model in the path first.
    units: dict[Database, UnitOfWork] = field(default_factory=dict)
    ended: bool = False
    # Whether any hook or overridden step takes part.
    runs_app_code: bool = True
    # The query parameters that the route's dependencies take.
    declared_parameters: Collection[str] = ()
    # False where the query string is about something other than the model.
    parses_query: bool = True
    failed: bool = False
    has_committed: bool = False
    locale_preference: LocalePreference | None = None
    # What a database's first use is for. Outside a request, `is_system` lifts scopes and guards.
    intent: Intent = "read"
    is_system: bool = False
    written_models: dict[ModelSpec | None, bool] = field(default_factory=dict)
    write_counts: dict[ModelSpec | None, int] = field(default_factory=dict)
    # Each is called once the transaction has ended.
    on_end: list[Callable[[TransactionOutcome], Awaitable[None]]] = field(default_factory=list)
    # What features keep for the length of the request, each under a key of its own.
    notes: dict[Any, Any] = field(default_factory=dict)
    after_commit: list[Callable[[], Any]] = field(default_factory=list)
    # The caller as other models have met it, and those whose every guard it has passed.
    callers: "dict[tuple[CompiledResource, Operation], Context]" = field(default_factory=dict)
    authorized: set[tuple[CompiledResource, Operation]] = field(default_factory=set)
    # Stored forms that were worked out ahead, by field and value.
    encoded: dict[tuple[FieldSpec, Any], Any] = field(default_factory=dict)

    def unit(self, resource: CompiledResource, intent: Intent | None = None) -> UnitOfWork:
        unit = self.units.get(resource.database)
        if unit is None:
            if self.ended:
                raise transaction_ended()
            session = self.session if resource.database is self.session_database else None
            unit = self.units[resource.database] = UnitOfWork(
                resource.database,
                self._mapper_for(resource),
                intent or self.intent,
                session,
                deadline=self.deadline,
                isolation=resource.isolation,
            )
        return unit

    def _mapper_for(self, resource: CompiledResource) -> Any:
        """A session may choose its engine by mapper, and knows none for a model that has no table."""
        if resource.model.view is None:
            return resource.model.mapper
        beside = (
            each.model for each in self.catalog.resources.values() if each.database is resource.database
        )
        return next((model.mapper for model in beside if model.view is None), None)

    def mark_written(self, model: ModelSpec | None, *, deleting: bool = False) -> None:
        self.write_counts[model] = self.write_counts.get(model, 0) + 1
        self.written_models[model] = deleting or self.written_models.get(model, False)

    @property
    def holds_connection(self) -> bool:
        return any(unit.holds_connection for unit in self.units.values())

    async def commit(self) -> None:
        for unit in self.units.values():
            await unit.commit()
        self.has_committed = True

    @property
    def outcome(self) -> TransactionOutcome:
        if self.has_committed:
            return TransactionOutcome.COMMITTED
        outcomes = {unit.outcome for unit in self.units.values() if unit.may_have_written}
        return (
            TransactionOutcome.UNKNOWN
            if len(outcomes) > 1
            else next(iter(outcomes), TransactionOutcome.ROLLED_BACK)
        )

    @asynccontextmanager
    async def savepoint(self, resource: CompiledResource) -> AsyncIterator[None]:
        """If the block raises, undo what it wrote in this model's database, and what waits for the commit."""
        unit, waiting = self.unit(resource), len(self.after_commit)
        savepoint = await unit.run(lambda db: db.session.begin_nested(), "write")
        try:
            yield
        except BaseException:
            del self.after_commit[waiting:]
            with anyio.CancelScope(shield=True):
                await unit.rollback_to(savepoint)
            raise
        await unit.run(lambda db: savepoint.commit(), "write")

    async def end(self) -> None:
        """Roll back whatever has not been committed."""
        self.ended = True
        unfinished = [unit for unit in self.units.values() if not unit.is_finished]
        try:
            if unfinished:
                async with AsyncExitStack() as stack:
                    for unit in unfinished:
                        stack.push_async_callback(unit.rollback)
        finally:
            if self.deadline is not None:
                self.deadline.stop()
