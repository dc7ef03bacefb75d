"""A request's transaction, across all the databases that it uses."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

import anyio

from fastapi_maniflex.db.connection.commits import TransactionOutcome
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.deadline import Deadline
from fastapi_maniflex.db.connection.session_setup import BoundSetup
from fastapi_maniflex.db.connection.unit_of_work import UnitOfWork, transaction_ended
from fastapi_maniflex.db.errors import Intent
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource

INTENTS: dict[Operation, Intent] = dict.fromkeys(Operation, "write")
INTENTS |= {**dict.fromkeys(READING, "read"), Operation.DELETE: "delete"}


@dataclass(eq=False, kw_only=True, slots=True)
class Transaction:
    """Holds one unit of work for each database in use, and commits or rolls them back together."""

    catalog: Catalog
    # The app's own session, and the database that it is for.
    session: Any = None
    session_database: Database | None = None
    deadline: Deadline | None = None
    # What the first use of a database is for.
    intent: Intent = "read"
    units: dict[Database, UnitOfWork] = field(default_factory=dict)
    # Set when the transaction must not commit, whatever the response is.
    failed: bool = False
    has_committed: bool = False
    ended: bool = False
    # For each model that was written: whether it lost rows, and how often. None stands for any model.
    written_models: dict[ModelSpec | None, bool] = field(default_factory=dict)
    write_counts: dict[ModelSpec | None, int] = field(default_factory=dict)
    after_commit: list[Callable[[], Any]] = field(default_factory=list)
    # Called once the transaction has ended, whatever the outcome.
    on_end: list[Callable[[TransactionOutcome], Awaitable[None]]] = field(default_factory=list)

    def unit(self, resource: CompiledResource, intent: Intent | None = None) -> UnitOfWork:
        """Return the unit of work for a model's database, and create it on first use."""
        unit = self.units.get(resource.database)
        if unit is None:
            if self.ended:
                raise transaction_ended()
            setup = self.catalog.session_setup
            unit = self.units[resource.database] = UnitOfWork(
                resource.database,
                self._mapper_for(resource),
                intent or self.intent,
                self.session if resource.database is self.session_database else None,
                deadline=self.deadline,
                isolation=resource.isolation,
                setup=BoundSetup(setup.function, self.session_principal) if setup else None,
            )
        return unit

    def session_principal(self) -> Any:
        """Return the principal to pass to the app's `SessionSetup` function."""
        raise NotImplementedError

    def _mapper_for(self, resource: CompiledResource) -> Any:
        """Return a mapper by which a session can choose its engine. A query model borrows another's."""
        if resource.model.view is None:
            return resource.model.mapper
        for other in self.catalog.resources.values():
            if other.database is resource.database and other.model.view is None:
                return other.model.mapper
        return None

    def mark_written(self, model: ModelSpec | None, *, deleting: bool = False) -> None:
        """Note a write to a model's table, for cache invalidation."""
        model = model and model.primary
        self.write_counts[model] = self.write_counts.get(model, 0) + 1
        self.written_models[model] = deleting or self.written_models.get(model, False)

    @property
    def holds_connection(self) -> bool:
        return any(unit.holds_connection for unit in self.units.values())

    @property
    def outcome(self) -> TransactionOutcome:
        if self.has_committed:
            return TransactionOutcome.COMMITTED
        outcomes = {unit.outcome for unit in self.units.values() if unit.may_have_written}
        if len(outcomes) > 1:
            return TransactionOutcome.UNKNOWN
        return next(iter(outcomes), TransactionOutcome.ROLLED_BACK)

    @asynccontextmanager
    async def savepoint(self, resource: CompiledResource) -> AsyncIterator[None]:
        """If the block raises, undo its writes to this model's database and its `after_commit` callbacks."""
        unit = self.unit(resource)
        callback_count = len(self.after_commit)
        savepoint = await unit.run(lambda db: db.session.begin_nested(), "write")
        try:
            yield
        except BaseException:
            del self.after_commit[callback_count:]
            with anyio.CancelScope(shield=True):
                await unit.rollback_to(savepoint)
            raise
        await unit.run(lambda db: savepoint.commit(), "write")

    async def commit(self) -> None:
        for unit in self.units.values():
            await unit.commit()
        self.has_committed = True

    async def end(self) -> None:
        """Roll back whatever has not been committed."""
        self.ended = True
        try:
            if unfinished := [unit for unit in self.units.values() if not unit.is_finished]:
                async with AsyncExitStack() as stack:
                    for unit in unfinished:
                        stack.push_async_callback(unit.rollback)
        finally:
            if self.deadline is not None:
                self.deadline.stop()
