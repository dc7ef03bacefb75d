"""The library's own state for one request, kept out of the `Context` that hooks see."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from fastapi_maniflex.db.failures import Intent
from fastapi_maniflex.db.unit import UnitOfWork
from fastapi_maniflex.db.writes import Locked
from fastapi_maniflex.pipeline.catalog import Catalog
from fastapi_maniflex.pipeline.vocabulary import Operation

INTENTS: dict[Operation, Intent] = {
    Operation.LIST: "read",
    Operation.READ: "read",
    Operation.CREATE: "write",
    Operation.UPDATE: "write",
    Operation.RESTORE: "write",
    Operation.DELETE: "delete",
}


@dataclass(eq=False, slots=True)
class Call:
    catalog: Catalog
    unit: UnitOfWork
    request_id: str
    # The query parameters that the route's dependencies take.
    declared_parameters: Collection[str] = ()
    locked: Locked | None = None
    # Keys in the client's body that name no field.
    unknown_keys: Collection[str] = ()
    failed: bool = False
    after_commit: list[Callable[[], Any]] = field(default_factory=list)
