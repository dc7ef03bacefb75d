"""What features and actions add to one model's requests.

A context holds these values, so this module cannot import its type. A function that takes one is typed
with `Any`.
"""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, NamedTuple

from fastapi_maniflex.access.permissions import Principal, Rule
from fastapi_maniflex.model.output.page_schema import PageSchema
from fastapi_maniflex.model.spec import ResponseSchema
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.wire_format import STANDARD_FORMAT, WireFormat


class StagePosition(IntEnum):
    """The places where features' stages run, in order. Stages at one position run as they were added."""

    # After the Auth step. An action has these too.
    RATE_LIMIT = auto()
    AUTHORIZED = auto()
    IDEMPOTENCY = auto()
    FIND_ROW = auto()
    ACTION_PRECONDITION = auto()
    # After the Deserialize step and its hooks.
    DESERIALIZED = auto()
    # Just before the Validate step.
    PRECONDITION = auto()
    RULES_BEFORE_VALIDATION = auto()
    STRICT_KEYS = auto()
    # Just after the Validate step.
    RULES_AFTER_VALIDATION = auto()
    # Just before the DB step.
    CACHE_LOOKUP = auto()
    REFRESH_ROW = auto()
    # Just after the DB step.
    RECORD_CHANGE = auto()
    NESTED_WRITES = auto()
    RULES_AFTER_WRITE = auto()
    ROW_STATE = auto()
    # After the Response step. From here on, stages also run for an action and after an early response.
    RESPONDED = auto()
    # After the hooks that follow the Response step.
    ETAG = auto()
    CACHE_CONTROL = auto()
    NOT_MODIFIED = auto()

    @property
    def follows_auth(self) -> bool:
        return self < StagePosition.DESERIALIZED


@dataclass(frozen=True, eq=False, kw_only=True)
class Action:
    """A route whose handler replaces the steps between Auth and Response."""

    name: str
    address: RoutePath
    governed_by: Operation
    handler: Callable[..., Any]
    # Replaces the rule of `governed_by`.
    rule: Rule | None = None
    hooks: Sequence[Callable[..., Any]] = ()
    status_code: int = 200
    # Takes the context, and returns the JSON values for the handler's result.
    render: Callable[[Any], Awaitable[Any]] | None = None
    # Whether the handler runs its operation's whole pipeline for each of several rows.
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


@dataclass(frozen=True)
class FeatureStage:
    """A stage that a feature adds to the pipeline. Unlike a step, it cannot be overridden."""

    position: StagePosition
    # Takes the context.
    run: Callable[[Any], Any]
    # Takes the operation, and the action if it is one.
    applies_to: Callable[[Operation, Action | None], bool]
    # Whether it also runs for a row of a batch or a nested write, and whether it has work for one such body.
    runs_for_rows: bool = True
    has_work_for: Callable[[Any], bool] = lambda item: True
    # For OpenAPI: the headers that it reads, and the statuses that it adds, each with its description.
    headers: Mapping[str, str] = field(default_factory=dict)
    statuses: Mapping[int, str] = field(default_factory=dict)


def for_operations(*operations: Operation) -> Callable[[Operation, Action | None], bool]:
    """Return an `applies_to` function that accepts these operations."""
    return lambda operation, action: operation in operations


class RequestReport(NamedTuple):
    """How a request to a generated route ended, for access logs and metrics."""

    scope: Mapping[str, Any]
    model: str
    operation: str
    status: int
    seconds: float
    principal: Principal | None


@dataclass(eq=False, slots=True)
class ResourceExtensions:
    """Everything that features have added to one model."""

    stages: list[FeatureStage] = field(default_factory=list)
    # Instances of `WriteRule`.
    write_rules: list[Any] = field(default_factory=list)
    # Fields that a client need not send, since a write rule derives them.
    filled: set[str] = field(default_factory=set)
    # Fields that the write gate drops from a client's body, under whatever key they come.
    stripped: set[str] = field(default_factory=set)
    # For each key of a body that is no column and is stored as a hash, the field that holds the hash.
    hashed_inputs: dict[str, str] = field(default_factory=dict)
    # Keys that a body may have beside the fields, and the relations that it may write.
    extra_keys: set[str] = field(default_factory=set)
    nested: Callable[[], Collection[str]] = tuple
    limits: dict[str, int] = field(default_factory=dict)
    # By field: a function of the context that gives the value it must have, or says whether to hide it.
    forced: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    redacted: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    envelope: Callable[..., Any] | None = None
    wire: WireFormat = STANDARD_FORMAT
    page: PageSchema | None = None
    # What `RouteOptions` said, by the name of the route.
    route_options: dict[str, dict[str, Any]] = field(default_factory=dict)
    # For an operation whose rows have another class than the model's `read` class, that class.
    response_schemas: dict[Operation, ResponseSchema] = field(default_factory=dict)
    headers: dict[bytes, bytes] = field(default_factory=dict)
    observers: list[Callable[[RequestReport], None]] = field(default_factory=list)
    is_singleton: bool = False
    # Whether a seed's file creates rows, which needs no route.
    has_seed_file: bool = False
    # Whether a body key that names no field is rejected.
    is_strict: bool = False
    # Functions of the context that give the `FileRule`s of a multipart body: by action name, None for a row.
    forms: dict[str | None, Callable[[Any], Mapping[str, Any]]] = field(default_factory=dict)
    # Takes the context, and reads a multipart body into the shape of a JSON one.
    form_body: Callable[[Any], Awaitable[dict[str, Any]]] | None = None
    # For OpenAPI: the schema of a multipart body, given the operation.
    form_schemas: dict[str | None, Callable[[Operation], dict[str, Any]]] = field(default_factory=dict)
