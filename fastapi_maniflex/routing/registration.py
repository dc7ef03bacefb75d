"""Everything declared about one model, and the routes that follow from it."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from fastapi import params

from fastapi_maniflex.access.options import AccessOption, ScopeOption, read_rules
from fastapi_maniflex.access.permissions import UNGUARDED, Authenticated, Principal
from fastapi_maniflex.db.connection.database import Database, DatabaseSource
from fastapi_maniflex.encryption.envelopes import Cipher
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.describe import ExtraMarkers, describe
from fastapi_maniflex.model.naming import plural_name
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.spec import AliasGenerator, ModelSpec
from fastapi_maniflex.operations import CRUD, READING, SINGLETON, Operation, Operations, parse_members
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Hook
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource, Encoder
from fastapi_maniflex.pipeline.state.extensions import Action, ResourceExtensions
from fastapi_maniflex.routing.dependencies import Dependency, make_steps
from fastapi_maniflex.routing.endpoint import Endpoint, RouteHost
from fastapi_maniflex.routing.openapi.route_docs import RouteDocs
from fastapi_maniflex.routing.openapi.schemas import ResourceSchemas
from fastapi_maniflex.routing.route import GeneratedRoute
from fastapi_maniflex.routing.route_keys import ROUTES, ExtraRoute, RouteKey
from fastapi_maniflex.routing.routers import CombinedRouter, ResourceRouter
from fastapi_maniflex.setup.feature import Feature, not_a_feature
from fastapi_maniflex.storage.protocol import Storage

_PATH = re.compile(r"(/[\w.~-]+)+")


class Closable(Protocol):
    async def _close(self) -> None: ...


class RegistrationHost(RouteHost, Protocol):
    router: CombinedRouter
    registrations: "dict[type[Any], Registration]"
    problems: list[str]
    limits: Limits
    alias_generator: AliasGenerator
    storage: Storage | None
    # It holds the app's own actions.
    app_registration: "Registration"
    # Each is given the app when that starts.
    on_start: list[Callable[[Any], Any]]
    # Each may block, and gives what would stop any use of the database.
    on_prepare: list[Callable[[], list[str]]]
    cipher: Cipher | None
    # Those of all encrypted fields.
    key_names: list[str]

    def database_for(self, source: DatabaseSource | None) -> Database: ...

    def add_hook(self, hook: Hook) -> None: ...

    async def prepared(self) -> Catalog: ...

    def add_service(self, function: Callable[[], Any]) -> None: ...

    def transaction(
        self, principal: Principal | None, session: Any = None
    ) -> AbstractAsyncContextManager[Context]: ...

    def close_at_stop(self, resource: Closable) -> None: ...

    def add_commit_listener(self, watcher: Any) -> None: ...

    def schemas_of(self, cls: type[Any]) -> ResourceSchemas: ...


@dataclass(kw_only=True)
class RegistrationOptions:
    path: str | None = None
    operations: Operations | None = None
    fields: ExtraMarkers = field(default_factory=dict)
    auth: Dependency | None = None
    dependencies: Sequence[params.Depends] = ()
    access: AccessOption | None = None
    owner_field: str | None = None
    tenant_field: str | None = None
    scope: ScopeOption | None = None
    cursor_field: str | None = None
    optimistic_lock: bool = False
    singleton: bool = False
    database: DatabaseSource | None = None


class _Installed(NamedTuple):
    """A feature that applies once."""

    is_shared: bool
    # Each thing that it added, with the list that holds it.
    added: list[tuple[list[Any], Any]]


class Registration:
    """Nothing here raises for a bad declaration. It joins `problems`, which start-up reports together."""

    def __init__(self, host: RegistrationHost, cls: type[Any], options: RegistrationOptions) -> None:
        self.host = host
        self.cls = cls
        self.options = options
        self.name: str = getattr(cls, "__name__", repr(cls))
        self.problems: list[str] = []
        self.model: ModelSpec | None = None
        try:
            self.model = describe(cls, options.fields, self.problems, host.alias_generator)
        except ConfigurationError as error:
            self.problems += error.problems
        self.path = self._checked_path()
        usual = READING if self.model and self.model.view else SINGLETON if options.singleton else CRUD
        chosen = usual if options.operations is None else options.operations
        self.operations = set(parse_members(Operation, chosen, self.name, self.problems))
        default = UNGUARDED if options.auth is None else Authenticated
        self.rules = read_rules(
            options.access, default, self.name, self.problems, has_list=not options.singleton
        )
        self.database = host.database_for(options.database)
        self.isolation: str | None = None
        self.policy: dict[str, frozenset[str]] = {}
        self.encoders: dict[str, Encoder] = {}
        self.default_sort: str | None = None
        # What `Locales` said for the app, and for this model.
        self.locale_options: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
        self.extra_routes: dict[str, ExtraRoute | Action] = {}
        # By a variant's name, the feature that added it. None for an action of the app's.
        self.added_by: dict[str, str | None] = {}
        self.extensions = ResourceExtensions(is_singleton=options.singleton)
        # What was chosen for a feature that has a default, under a key of that feature's.
        self.feature_options: dict[Any, Any] = {}
        # Each gives what is wrong once every model is known.
        self.checks: list[Callable[[CompiledResource], Iterable[str]]] = []
        self._installed: dict[object, _Installed] = {}
        self._endpoints: dict[RouteKey, Endpoint] = {}
        self.steps = make_steps(options.auth)
        self.schemas = ResourceSchemas(self.name, cls, host.catalog, host.schemas_of)
        self.router = ResourceRouter(
            self,
            self._generate_routes,
            prefix=self.path,
            dependencies=options.dependencies,
            lifespan=host.lifespan,
        )

    @property
    def hooks(self) -> list[Hook]:
        return [hook for hook in self.host.hooks if hook.models is None or self.cls in hook.models]

    @property
    def is_included(self) -> bool:
        """Whether some app or router has been given this model's routes."""
        return bool(self.operations) and (self.router.is_included or self.host.router.is_included)

    def invalidate(self) -> None:
        self._endpoints.clear()
        self.router.invalidate()

    def add_route(self, variant: ExtraRoute | Action, feature: str | None) -> None:
        """A feature may replace its own route. Any other name that is taken is a problem."""
        name = variant.name
        if name in self.extra_routes and (feature is None or feature != self.added_by[name]):
            owner = feature or self.added_by[name]
            other = "another" if owner is None else f"a route of {owner}"
            self.problems.append(f"{self.name}: the action {name}: {other} has that name. Give it a name=")
        else:
            self.extra_routes[name], self.added_by[name] = variant, feature

    def route_keys(self) -> list[RouteKey]:
        """Literal paths come first, or `/{id}` would swallow them."""
        added = [
            RouteKey(Operation.ACTION if isinstance(each, Action) else each.operation, each)
            for each in self.extra_routes.values()
        ]
        added.sort(key=lambda each: ["{" in segment for segment in self.route_path(*each).split("/")])
        return [
            each
            for each in (*added, *map(RouteKey, ROUTES))
            if (each.action and not each.action.is_batch)
            or (each.governing_operation if each.action else each.operation) in self.operations
        ]

    def endpoint(self, operation: Operation, variant: ExtraRoute | Action | None = None) -> Endpoint:
        served = RouteKey(operation, variant)
        if served not in self._endpoints:
            own = served.action.rule if served.action else None
            rule = self.rules[served.governing_operation] if own is None else own
            self._endpoints[served] = Endpoint(
                self.host, self.cls, self.steps, served, self.hooks, rule, self.extensions
            )
        return self._endpoints[served]

    def route_path(self, operation: Operation, variant: ExtraRoute | Action | None = None) -> str:
        address = RouteKey(operation, variant).address
        return (address.base or self.path) + (self.key_path if address.has_key else "") + address.suffix

    @property
    def key_path(self) -> str:
        key = self.model.key if self.model and not self.options.singleton else ()
        return "".join(f"/{{{field.name}}}" for field in key)

    def use(self, features: Iterable[Feature], *, shared: bool = False) -> None:
        self.host.declare("use()")
        for feature in features:
            if not isinstance(feature, Feature):
                self.problems.append(f"{self.name}: {not_a_feature(feature)}")
            elif self.model is not None:
                self._install(feature, shared)
        self.invalidate()

    def _install(self, feature: Feature, shared: bool) -> None:
        """Of features that apply once, the model's own wins over the app's, and otherwise the later."""
        install = feature._install_shared if shared else feature._install
        if not feature._applies_once:
            install(self)
            return
        if (earlier := self._installed.get(feature._kind)) is not None:
            if shared and not earlier.is_shared:
                return
            # What it assigned, the new one assigns again.
            for holder, item in earlier.added:
                holder.remove(item)
        extensions = self.extensions
        holders: list[list[Any]] = [
            extensions.stages,
            extensions.write_rules,
            extensions.observers,
            self.checks,
        ]
        lengths = [len(holder) for holder in holders]
        install(self)
        added = [(holder, item) for holder, n in zip(holders, lengths, strict=True) for item in holder[n:]]
        self._installed[feature._kind] = _Installed(shared, added)

    def _checked_path(self) -> str:
        if self.cls is App:
            return ""
        default = f"/{plural_name(self.name)}" if self.model else "/invalid"
        path = default if self.options.path is None else "/" + self.options.path.strip("/")
        if not _PATH.fullmatch(path):
            self.problems.append(
                f"{self.name}: path={self.options.path!r} is not usable. Write one like {default!r}"
            )
            return default
        return path

    def _generate_routes(self) -> list[GeneratedRoute]:
        if self.model is None:
            return []
        collection_name = re.sub(r"\W+", "_", self.path).strip("_")
        router, routes = self.router, []
        for served in self.route_keys():
            endpoint = self.endpoint(*served)
            docs = RouteDocs(self.model, endpoint, collection_name, self.schemas, self.host.catalog)
            options = {
                "tags": router.tags,
                "deprecated": router.deprecated,
                **docs.route_options(),
                **(served.action.options if served.action else {}),
            }
            options["dependencies"] = [*router.dependencies, *options.get("dependencies", ())]
            options["include_in_schema"] = (
                options.get("include_in_schema", router.include_in_schema) and not endpoint.is_blocked
            )
            routes.append(
                GeneratedRoute(
                    self.route_path(*served), endpoint, docs, methods=[served.address.method], **options
                )
            )
        return routes
