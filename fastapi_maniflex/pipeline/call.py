"""The library's own state for one request, kept out of the `Context` that hooks see."""

from collections.abc import Callable, Collection
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from fastapi_maniflex.db.database import Database
from fastapi_maniflex.db.deadline import Deadline
from fastapi_maniflex.db.failures import Intent
from fastapi_maniflex.db.unit import UnitOfWork, transaction_ended
from fastapi_maniflex.model.locales import Wish
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.pipeline.catalog import Catalog, Entry
from fastapi_maniflex.pipeline.vocabulary import Operation

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context

INTENTS: dict[Operation, Intent] = {
    Operation.LIST: "read",
    Operation.READ: "read",
    Operation.CREATE: "write",
    Operation.UPDATE: "write",
    Operation.RESTORE: "write",
    Operation.DELETE: "delete",
}


class Doors(Protocol):
    """The way to the Auth step of a model other than the request's own."""

    async def enter(self, ctx: "Context", entry: Entry, operation: Operation) -> "Context":
        """Pass all of the model's guards and rules, or raise."""

    async def identify(self, ctx: "Context", entry: Entry, operation: Operation) -> None:
        """Only find out who the caller is to the model, and add that to `views`."""


@dataclass(eq=False, slots=True)
class Call:
    catalog: Catalog
    doors: Doors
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
    failed: bool = False
    wish: Wish | None = None
    after_commit: list[Callable[[], Any]] = field(default_factory=list)
    # The caller as other models have met it, and those whose every guard it has passed.
    views: "dict[tuple[Entry, Operation], Context]" = field(default_factory=dict)
    entered: set[tuple[Entry, Operation]] = field(default_factory=set)
    # Stored forms that were worked out ahead, by field and value.
    encoded: dict[tuple[FieldSpec, Any], Any] = field(default_factory=dict)

    def unit(self, entry: Entry, intent: Intent = "read") -> UnitOfWork:
        unit = self.units.get(entry.database)
        if unit is None:
            if self.ended:
                raise transaction_ended()
            session = self.session if entry.database is self.session_database else None
            unit = self.units[entry.database] = UnitOfWork(
                entry.database,
                entry.model.mapper,
                intent,
                session,
                deadline=self.deadline,
                isolation=entry.isolation,
            )
        return unit

    @property
    def holds_connection(self) -> bool:
        return any(unit.holds_connection for unit in self.units.values())

    async def commit(self) -> None:
        for unit in self.units.values():
            await unit.commit()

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
