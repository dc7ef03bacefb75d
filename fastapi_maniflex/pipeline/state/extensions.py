"""What features add to one model's requests."""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from fastapi_maniflex.access.permissions import Principal, Rule
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.http.forms import FileRule

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context
    from fastapi_maniflex.pipeline.state.catalog import CompiledResource

# In order. An action has the first and the last two, which also follow an early answer.
Place = Literal[
    "authorized", "deserialized", "validating", "validated", "executing", "executed", "responded", "closing"
]


@dataclass(frozen=True, eq=False, kw_only=True)
class Action:
    """A route whose handler stands in for the steps between Auth and Response."""

    name: str
    address: RoutePath
    governed_by: Operation
    handler: Callable[..., Any]
    # In place of the rule of `governed_by`.
    rule: Rule | None = None
    hooks: Sequence[Callable[..., Any]] = ()
    status_code: int = 200
    # Gives the JSON values for the handler's result.
    render: "Callable[[Context], Awaitable[Any]] | None" = None
    # Whether it runs its operation's whole pipeline for each of several rows.
    is_batch: bool = False
    # For FastAPI's route, and for OpenAPI.
    options: Mapping[str, Any] = field(default_factory=dict)
    body: Any = None
    response_model: Any = None
    media_types: tuple[str, ...] = ()
    statuses: Mapping[int, str] = field(default_factory=dict)
    parameters: Callable[..., list[dict[str, Any]]] | None = None

    @property
    def writes(self) -> bool:
        return self.address.method != "GET"


@dataclass(frozen=True, kw_only=True)
class FeatureStage:
    """A stage of a feature's. Unlike a hook it has its own place, and no override can drop it."""

    place: Place
    run: Callable[["Context"], Any]
    # Given the operation, and the action if it is one.
    applies_to: Callable[[Operation, Action | None], bool]
    order: int = 0
    # Whether it also runs for a row of a batch or a nested write, and whether it has work for one item.
    runs_for_rows: bool = True
    has_work_for: Callable[[Any], bool] = lambda item: True
    # For OpenAPI: the headers that it reads, and the statuses that it adds, each with its description.
    headers: Mapping[str, str] = field(default_factory=dict)
    statuses: Mapping[int, str] = field(default_factory=dict)


def for_operations(*operations: Operation) -> Callable[[Operation, Action | None], bool]:
    return lambda operation, action: operation in operations


@dataclass(eq=False, kw_only=True, slots=True)
class Change:
    """One row's write, by any entrance."""

    # The caller, as this model sees it.
    ctx: "Context"
    operation: Operation
    stored: Row | None
    values: dict[str, Any] = field(default_factory=dict)
    # The fields that were given rather than defaulted.
    sent: Collection[str] = ()
    from_client: bool = False
    is_checked: bool = True
    # Whether a softly deleting model's row goes for good all the same, with its parent.
    is_erased: bool = False
    # Once it is written, the row as it is stored. None for a deleted one.
    written: Any = None

    @property
    def row(self) -> Row:
        """The row as it will be."""
        return Row({**dict.fromkeys(self.ctx._entry.model.fields), **(self.stored or {}), **self.values})


@dataclass(frozen=True, eq=False, slots=True)
class ChangeRecord:
    """What a write did to one row. Both rows are whole, secrets too, and a deleted row has no `after`."""

    ctx: "Context"
    operation: Operation
    before: Row | None
    after: Row | None
    # Whether the row has left its table.
    is_erased: bool

    @property
    def row(self) -> Row:
        return self.after or self.before or Row()


class WriteRule:
    """Takes part in every write of a model. Each phase runs for all rules before the next begins."""

    # Set for one that only keeps things in order, which `repo.unchecked()` does not lift.
    _always_applies = False

    # Set for one that wants `_record` called.
    _keeps_records = False

    # Set for one that locks other rows, so that two batches must take turns.
    _locks_others = False

    async def _before_lock(self, ctx: "Context", resource: "CompiledResource", key: Key) -> None:
        """A stored row is about to be locked."""

    async def _before_validation(self, change: Change) -> None:
        """The stored row is locked, and the values are not known yet."""

    async def _derive(self, change: Change) -> None:
        """The values are valid, and may be added to."""

    async def _check(self, change: Change) -> None:
        """The values are complete."""

    async def _record(self, change_record: ChangeRecord) -> None:
        """The row has just changed, and nothing else has been written since."""

    async def _after_write(self, change: Change) -> None:
        """The row is written, and not yet committed."""


class RequestReport(NamedTuple):
    """How a request to a generated route ended."""

    scope: Mapping[str, Any]
    model: str
    operation: str
    status: int
    seconds: float
    principal: Principal | None


@dataclass(eq=False, slots=True)
class ResourceExtensions:
    stages: list[FeatureStage] = field(default_factory=list)
    write_rules: list[WriteRule] = field(default_factory=list)
    # Fields that a client need not send, since a rule derives them.
    filled: set[str] = field(default_factory=set)
    # Fields that the write gate drops from a client's body, under whatever key they come.
    stripped: set[str] = field(default_factory=set)
    # Keys that a body may have beside the fields, and the relations that it may write.
    extra_keys: set[str] = field(default_factory=set)
    nested: Callable[[], Collection[str]] = tuple
    limits: dict[str, int] = field(default_factory=dict)
    forced: "dict[str, Callable[[Context], Any]]" = field(default_factory=dict)
    redacted: "dict[str, Callable[[Context], Any]]" = field(default_factory=dict)
    envelope: Callable[..., Any] | None = None
    headers: dict[bytes, bytes] = field(default_factory=dict)
    observers: list[Callable[[RequestReport], None]] = field(default_factory=list)
    is_singleton: bool = False
    # Whether a seed's file creates rows, which needs no route.
    has_seed_file: bool = False
    # Whether a key that names no field is refused.
    is_strict: bool = False
    # The files that a multipart body may have: for an action by its name, and under None for a row.
    forms: "dict[str | None, Callable[[Context], Mapping[str, FileRule]]]" = field(default_factory=dict)
    form_body: "Callable[[Context], Awaitable[dict[str, Any]]] | None" = None
    # For OpenAPI: the schema of such a body, given the operation.
    form_schemas: dict[str | None, Callable[[Operation], dict[str, Any]]] = field(default_factory=dict)
