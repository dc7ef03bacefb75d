"""The library's own state for one request, kept out of the `Context` that hooks see."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from fastapi_maniflex.db.failures import Intent
from fastapi_maniflex.db.unit import UnitOfWork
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

    async def identify(self, ctx: "Context", entry: Entry) -> "Context":
        """Only find out who the caller is to the model."""


@dataclass(eq=False, slots=True)
class Call:
    catalog: Catalog
    unit: UnitOfWork
    doors: Doors
    request_id: str
    # The query parameters that the route's dependencies take.
    declared_parameters: Collection[str] = ()
    failed: bool = False
    after_commit: list[Callable[[], Any]] = field(default_factory=list)
    # The caller as other models have met it.
    entered: "dict[tuple[Entry, Operation], Context]" = field(default_factory=dict)
    identified: "dict[Entry, Context]" = field(default_factory=dict)
    # Stored forms that were worked out ahead, by field and value.
    encoded: dict[tuple[FieldSpec, Any], Any] = field(default_factory=dict)
