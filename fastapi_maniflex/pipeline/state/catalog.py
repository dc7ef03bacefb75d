"""Holds the registered models in the form that requests use, compiled once at start-up."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastapi_maniflex.access.policy import AccessPolicy
from fastapi_maniflex.access.session_setup import SetupFunctions
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.encryption.envelopes import Cipher
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.input.gate import WriteGate
from fastapi_maniflex.model.output.serializer import Serializer
from fastapi_maniflex.model.spec import ModelSpec, ResourceId
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.extensions import ResourceExtensions
from fastapi_maniflex.query.paging import Paging
from fastapi_maniflex.settings import Settings

_MAX_TASKS = 1_000
# Returns a valid value's stored form, or raises `ValueError` with a message fit for a client.
Encoder = Callable[[Any], Awaitable[Any]]


class BackgroundWork:
    """Tracks the tasks that `ctx.in_background` starts, so that shutdown can wait for them."""

    def __init__(self) -> None:
        # The event loop keeps only weak references to its tasks.
        self.tasks: set[asyncio.Task[None]] = set()
        # Whether something will wait for the tasks before the process ends.
        self.is_awaited = False

    async def start(self, work: Coroutine[Any, Any, None]) -> None:
        """Run the work as a task, or await it now if too many are running or nothing would wait for it."""
        if len(self.tasks) >= _MAX_TASKS or not self.is_awaited:
            # The request waits for its own work, which slows the source of the backlog and loses nothing.
            await work
            return
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)


@dataclass(eq=False, slots=True)
class CompiledResource:
    """Everything that a request needs to know about one registered model."""

    model: ModelSpec
    gate: WriteGate
    serializer: Serializer
    access: AccessPolicy
    # The operations that have routes.
    operations: frozenset[Operation]
    encoders: Mapping[str, Encoder]
    database: Database
    isolation: str | None
    limits: Limits
    extensions: ResourceExtensions
    paging: Paging
    # The models whose scopes make up this one's, itself included.
    scoped_by: "list[CompiledResource]" = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Catalog:
    """All the registered models of one `Maniflex`, and what their requests share."""

    resources: dict[ResourceId, CompiledResource]
    limits: Limits
    settings: Settings
    background: BackgroundWork
    has_scopes: bool
    # Whether any model has such fields. Most requests can skip the work that they bring.
    # Derived fields are SQL expressions, and computed fields that read a relation.
    has_derived_fields: bool
    has_computed_functions: bool
    has_locales: bool
    # Whether any model has a response class of the app's, or is typed.
    has_fixed_responses: bool
    session_setup: SetupFunctions | None = None
    # Whether the `session=` dependency takes anything from the request.
    session_reads_request: bool = False
    # Called after a commit with the transaction's `written_models`.
    commit_listeners: "Sequence[Callable[[Catalog, dict[ModelSpec | None, bool]], Awaitable[None]]]" = ()
    # The cipher and key name for stored responses, since they may hold decrypted fields.
    response_key: tuple[Cipher, str] | None = None
    # The requests that are making an export.
    exports: set[object] = field(default_factory=set)

    @property
    def primary_resources(self) -> list[CompiledResource]:
        """The first registration of each class, for work that is done once for each table."""
        return [resource for resource in self.resources.values() if resource.model.first is None]

    def resource(self, cls: type[Any]) -> CompiledResource:
        """Return the resource for a class that the app names, or raise if it is not registered."""
        if cls not in self.resources:
            raise LookupError(f"{getattr(cls, '__name__', cls)} is not registered. Call register() on it")
        return self.resources[cls]
