"""The internal interface to a request, for the library's own stages and features."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, cast

from starlette.requests import Request

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.unit_of_work import UnitOfWork
from fastapi_maniflex.db.sql.scope import Scope
from fastapi_maniflex.db.write.writer import LockedRow
from fastapi_maniflex.model.locales import NO_PREFERENCE, LocalePreference
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.operations import Operation, governing_operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.pipeline.state.transaction import Transaction
from fastapi_maniflex.query.paging import STANDARD_PAGING, Paging
from fastapi_maniflex.query.parse import parse_locale_preference
from fastapi_maniflex.query.query import Query, Selection
from fastapi_maniflex.query.values import parse_key

# The key in an ASGI scope for the options of a subrequest.
SUBREQUEST_KEY = "maniflex.subrequest"


@dataclass(eq=False, kw_only=True, slots=True)
class RowOperation:
    """One row of a batch, an import or a nested write. It runs its model's pipeline by itself."""

    resource: CompiledResource
    operation: Operation
    key: Key | None = None
    # The row's body as the client sent it, and the values that the server sets over that.
    item: dict[str, Any] = field(default_factory=dict)
    forced: dict[str, Any] = field(default_factory=dict)
    # None if the row's own response is not shown.
    query: Query | None = None
    # The operation that the model must have a route for, if that is not `operation`.
    offered_as: Operation | None = None
    depth: int = 0
    reached_response: bool = False


class OperationContext(Context):
    """One operation on one model, as the library sees it: `Context` plus the members that are not public.

    A request has one for its own route, and one more for each other model or row that it touches.
    `HookContext` implements the public methods.
    """

    __slots__ = (
        *("action_spec", "authenticated_as", "cached_scope", "catalog", "forbidden_values", "given_key"),
        *("locked_row", "notes", "resource", "row_operation", "shared", "unknown_keys", "write"),
        "expected_bytes",
    )

    def __init__(
        self,
        shared: "RequestState",
        resource: CompiledResource,
        operation: Operation,
        request: Request,
        principal: Principal | None,
    ) -> None:
        self.shared = shared
        self.catalog = shared.catalog
        if self.catalog.session_setup is not None and shared.first_context is None:
            shared.first_context = self
        self.resource = resource
        self.operation = operation
        self.request = request
        # Hooks and policies may change `principal`, for this model alone.
        self.principal = self.authenticated_as = principal
        limits = resource.limits
        self.query = Query(Selection(resource.model), min(limits.default_page_size, limits.page_size))
        self.body = {}
        self.meta = {}
        self.state = {}
        self.result = self.response = None
        # A rough size of the response, which decides whether it is built in a thread.
        self.expected_bytes = 0
        self.action_spec: Action | None = None
        self.row_operation: RowOperation | None = None
        # A key that replaces the one in the path.
        self.given_key: Key | None = None
        self.locked_row: LockedRow | None = None
        # The operation's `RowWrite`. Get it with `write_of`.
        self.write: Any = None
        self.cached_scope: tuple[Principal | None, Scope] | None = None
        # Keys in the client's body that name no field, and values that this caller may not write.
        self.unknown_keys: Collection[str] = ()
        self.forbidden_values: dict[str, Any] = {}
        # What one stage of a feature leaves for a later one, under a key of that feature's.
        self.notes: dict[Any, Any] = {}

    @property
    def unit(self) -> UnitOfWork:
        """The request's unit of work on this model's database."""
        return self.shared.unit(self.resource)

    @property
    def governing_operation(self) -> Operation:
        """The operation whose access rules cover this one."""
        return self.action_spec.governed_by if self.action_spec else governing_operation(self.operation)

    @property
    def locale_preference(self) -> LocalePreference:
        """The locales that the request asks for."""
        shared = self.shared
        if not self.catalog.has_locales:
            return NO_PREFERENCE
        if shared.locale_preference is None:
            shared.locale_preference = parse_locale_preference(
                self.request.query_params.get("locale"),
                self.request.headers.get("accept-language", ""),
                strict="locale" not in shared.declared_parameters,
            )
        return shared.locale_preference

    @property
    def has_key(self) -> bool:
        """Whether the operation is about one row that exists already."""
        if self.given_key is not None or self.resource.extensions.is_singleton:
            return self.given_key is not None
        if self.operation is Operation.ACTION:
            return self.action_spec is not None and self.action_spec.address.has_key
        return self.operation not in (Operation.LIST, Operation.CREATE)

    @property
    def is_internal(self) -> bool:
        """Whether the library reads the response itself, which therefore keeps the standard format."""
        return self.row_operation is not None or SUBREQUEST_KEY in self.request.scope

    @property
    def paging(self) -> Paging:
        """The paging parameters of the request. Only the model's own list route can change them."""
        paging = self.resource.paging
        if paging is STANDARD_PAGING or self.is_internal or self.shared.is_extra_route:
            return STANDARD_PAGING
        return paging

    @property
    def path_values(self) -> dict[str, Any]:
        """The foreign key values that the path's parent gives this operation's row, by attribute name."""
        scope = self.path_scope(self.resource.model)
        return {} if scope is None else {spec.name: value for spec, value in scope.equal.items()}

    def path_scope(self, model: ModelSpec) -> Scope | None:
        """Return the scope that the path's parents put on a model. A nested row has another parent."""
        narrowed = self.shared.path_scope
        if narrowed is None or narrowed[0] is not model or (self.row_operation and self.row_operation.depth):
            return None
        return narrowed[1]

    def row_key(self) -> Key:
        """Return that row's primary key. A malformed one raises 404."""
        model = self.resource.model
        return self.given_key or parse_key(
            model, [*map(self.request.path_params.get, model.key_parameters.values())]
        )

    def scope(self) -> Scope:
        """Return the rows that the current principal may touch in this operation."""
        if self.cached_scope is None or self.cached_scope[0] is not self.principal:
            # A scope function that is written for delete must also hold for restore.
            governing = self
            if self.governing_operation is not self.operation:
                governing = self.derive(self.resource, self.governing_operation, self.principal)
                governing.given_key = self.given_key
            self.cached_scope = (self.principal, self.resource.access.scope(governing))
        return self.cached_scope[1]

    def resource_for(self, cls: type[Any]) -> CompiledResource:
        """Return the resource for a class that the app names. The context's own class means its resource."""
        return self.resource if cls is self.resource.model.cls else self.catalog.resource(cls)

    def is_for(self, resource: CompiledResource, operation: Operation) -> bool:
        return resource is self.resource and operation is self.operation

    def represents(self, resource: CompiledResource, operation: Operation) -> bool:
        """Return whether this context has the principal and the scope of that operation."""
        return resource is self.resource and operation in (self.operation, self.governing_operation)

    def derive(self, resource: CompiledResource, operation: Operation, principal: Principal | None) -> Self:
        """Return a context for another model or operation in the same request."""
        derived = type(self)(self.shared, resource, operation, self.request, principal)
        derived.state = self.state
        return derived


def internal(ctx: Context) -> OperationContext:
    """Return the internal interface of a context that the app passed to a public function."""
    return cast(OperationContext, ctx)


class Authorizer(Protocol):
    """Runs the Auth step of a model other than the request's own. `RouteAuthorizer` implements it."""

    async def authorize(
        self, ctx: OperationContext, resource: CompiledResource, operation: Operation
    ) -> OperationContext:
        """Pass all of the model's guards and rules, or raise. Return the caller's context there."""

    async def authenticate(
        self, ctx: OperationContext, resource: CompiledResource, operation: Operation
    ) -> None:
        """Find out who the caller is to the model, without checking rules, and add that to `callers`."""

    def shares_auth(self, ctx: OperationContext, resource: CompiledResource, operation: Operation) -> bool:
        """Return whether `authenticate` can reuse the request's principal, and so runs no app code."""

    async def open_row(
        self, ctx: OperationContext, row: RowOperation
    ) -> tuple[OperationContext, list[Any], list[Any]]:
        """Solve a row's dependencies. Return its context, its stages and its closing stages."""

    def row_runs_code(self, ctx: OperationContext, row: RowOperation, items: Sequence[Any]) -> bool:
        """Return whether a hook, an override, a feature or a guard would run for each of such rows."""


@dataclass(eq=False, kw_only=True, slots=True)
class RequestState(Transaction):
    """What all the contexts of one request share: the transaction, and what is known of the caller."""

    authorizer: Authorizer
    # A job, a script or a seed has no credentials. With `is_system`, scopes and rules do not apply to it.
    is_standalone: bool = False
    is_system: bool = False
    # Whether any hook, feature stage or overridden step takes part.
    runs_app_code: bool = True
    # Whether the app's code has been given a session, with which it may have written.
    app_has_session: bool = False
    # The query parameters that the route's dependencies take.
    declared_parameters: Collection[str] = ()
    # Those that a feature's route reads by itself, such as the format of an export.
    route_parameters: Collection[str] = ()
    # False where the query string is about something other than the model.
    parses_query: bool = True
    # Whether the route is a feature's, such as an export, and so has a response of its own kind.
    is_extra_route: bool = False
    # The path parameters that `include_router` put before the route, and the rows that they leave.
    prefix_parameters: Collection[str] = ()
    path_scope: tuple[ModelSpec, Scope] | None = None
    locale_preference: LocalePreference | None = None
    # The caller's context for each other model, and those whose every guard it has passed.
    callers: dict[tuple[CompiledResource, Operation], OperationContext] = field(default_factory=dict)
    authorized: set[tuple[CompiledResource, Operation]] = field(default_factory=set)
    # Password hashes that were computed before the row was locked, by field and value.
    encoded: dict[tuple[FieldSpec, Any], Any] = field(default_factory=dict)
    # If this is not None, it collects the JSON keys that each model's rows are serialized with.
    serialized_keys: dict[ModelSpec, set[str]] | None = None
    # What features keep for the length of the request, each under a key of its own.
    notes: dict[Any, Any] = field(default_factory=dict)
    # The context of the request's own route. It is kept only for `SessionSetup`.
    first_context: OperationContext | None = None
    # The tenant that a system transaction works for.
    tenant: Any = None

    def session_principal(self) -> Principal | None:
        if self.tenant is not None:
            return Principal(tenant_id=self.tenant)
        # A batch or a search leaves authentication to the contexts of its models.
        contexts = [self.first_context, *self.callers.values()]
        principals = [ctx.principal for ctx in contexts if ctx is not None and ctx.principal is not None]
        with_tenant = (principal for principal in principals if principal.tenant_id is not None)
        return next(with_tenant, next(iter(principals), None))
