"""Everything declared about one model, and the routes that follow from it."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol

from fastapi import params
from pydantic import BaseModel

from fastapi_maniflex import fast_paths
from fastapi_maniflex.access.options import AccessOption, Through, read_rules
from fastapi_maniflex.access.permissions import UNGUARDED, Authenticated, Principal, Public
from fastapi_maniflex.access.session_setup import SetupFunctions
from fastapi_maniflex.db.connection.database import Database, DatabaseSource
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.describe import ExtraMarkers, describe, describe_again
from fastapi_maniflex.model.naming import plural_name
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.spec import AliasGenerator, ModelSpec, ResourceId
from fastapi_maniflex.model.types.annotations import is_subclass
from fastapi_maniflex.operations import CRUD, READING, SINGLETON, Operation, Operations, parse_members
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Hook
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource, Encoder
from fastapi_maniflex.pipeline.state.extensions import Action, ResourceExtensions
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.dependencies import Dependency, make_steps
from fastapi_maniflex.routing.endpoint import Endpoint, RouteHost
from fastapi_maniflex.routing.included_route import DefaultTag
from fastapi_maniflex.routing.openapi.route_docs import RouteDocs
from fastapi_maniflex.routing.openapi.schemas import ResourceSchemas
from fastapi_maniflex.routing.route import GeneratedRoute
from fastapi_maniflex.routing.route_keys import ROUTES, ExtraRoute, RouteKey
from fastapi_maniflex.routing.routers import CombinedRouter, ResourceRouter
from fastapi_maniflex.storage.protocol import Storage

_PATH = re.compile(r"(/[\w.~-]+)+")
# A path that also names the key's parameters, such as `/heroes/{hero_id}`.
_WITH_KEY_NAMES = re.compile(rf"(?P<path>{_PATH.pattern})(?P<names>(/\{{[A-Za-z_][A-Za-z0-9_]*\}})+)")

ScopePart = Callable[[Context], Any] | Through
ScopeOption = ScopePart | Sequence[ScopePart]


class Closable(Protocol):
    """Something that holds connections, and is closed when the app stops."""

    async def _close(self) -> None: ...


class RegistrationHost(RouteHost, Protocol):
    """What registrations and features need from the `Maniflex` object. `Runtime` implements it."""

    router: CombinedRouter
    registrations: "dict[ResourceId, Registration]"
    problems: list[str]
    checks: list[Callable[[], Iterable[str]]]
    limits: Limits
    alias_generator: AliasGenerator
    storage: Storage | None
    # Holds the actions that belong to no model.
    app_registration: "Registration"
    # Called with the app when it starts.
    on_start: list[Callable[[Any], Any]]
    # Called in a thread before the database is first used. Each returns a list of problems.
    on_prepare: list[Callable[[], list[str]]]
    # The names of the keys that encrypted fields use.
    key_names: list[str]
    session_setup: SetupFunctions | None
    background_work: set[str]

    @property
    def is_serving(self) -> bool: ...
    def database_for(self, source: DatabaseSource | None) -> Database: ...
    def add_hook(self, hook: Hook) -> None: ...
    def use(self, features: Collection[Any]) -> None: ...
    async def prepared(self) -> Catalog: ...
    def add_service(self, function: Callable[[], Any]) -> None: ...
    def transaction(
        self, principal: Principal | None, session: Any = None, tenant: Any = None
    ) -> AbstractAsyncContextManager[OperationContext]: ...
    def close_at_stop(self, closable: Closable) -> None: ...
    def add_commit_listener(self, listener: Any) -> None: ...
    def schemas_of(self, resource_id: ResourceId) -> ResourceSchemas: ...


@dataclass(kw_only=True)
class RegistrationOptions:
    """The keyword arguments of `Maniflex.register`."""

    path: str | None = None
    name: str | None = None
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


class Registration:
    """Collects what is declared about one model, and generates its routes.

    A bad declaration does not raise. It is added to `problems`, which start-up reports together.
    """

    def __init__(self, host: RegistrationHost, cls: type[Any], options: RegistrationOptions) -> None:
        self.host = host
        self.cls = cls
        self.options = options
        self.name: str = options.name or getattr(cls, "__name__", repr(cls))
        # Set if the class was registered before.
        self.first = host.registrations.get(cls)
        self.resource_id: ResourceId = cls if self.first is None else (cls, self.name)
        self.problems: list[str] = []
        self.model = self._describe()
        self.path = self._checked_path()
        usual: Operations = SINGLETON if options.singleton else CRUD
        if self.model and self.model.view:
            usual = READING
        chosen = usual if options.operations is None else options.operations
        self.operations = set(parse_members(Operation, chosen, self.name, self.problems))
        default = UNGUARDED if options.auth is None else Authenticated
        self.rules = read_rules(
            options.access, default, self.name, self.problems, has_list=not options.singleton
        )
        self.database = host.database_for(options.database)
        if self.first is not None and options.database is None:
            self.database = self.first.database
        self.isolation: str | None = None
        self.policy: dict[str, frozenset[str]] = {}
        self.encoders: dict[str, Encoder] = {}
        self.default_sort: str | None = None
        # What `Locales` said for the app, and for this model.
        self.locale_options: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
        self.extra_routes: dict[str, ExtraRoute | Action] = {}
        # For each extra route, the feature that added it. None for an action of the app's.
        self.added_by: dict[str, str | None] = {}
        self.extensions = ResourceExtensions(is_singleton=options.singleton)
        # What features keep about this model, each under a key of its own.
        self.feature_options: dict[Any, Any] = {}
        # Called once every model is known. Each returns a list of problems.
        self.checks: list[Callable[[CompiledResource], Iterable[str]]] = []
        self._endpoints: dict[tuple[RouteKey, bool], Endpoint] = {}
        self.steps = make_steps(options.auth)
        # The classes that `Schemas` gave, by the name of its argument.
        self.app_classes: dict[str, type[BaseModel]] = {}
        self.schemas = ResourceSchemas(
            self.name, self.resource_id, self.app_classes, host.catalog, host.schemas_of
        )
        self.router = ResourceRouter(
            self,
            self._generate_routes,
            prefix=self.path,
            dependencies=options.dependencies,
            lifespan=host.lifespan,
        )
        self.router.is_indexed = fast_paths.can_index_routes(host.settings)

    @property
    def hooks(self) -> list[Hook]:
        return [hook for hook in self.host.hooks if hook.is_for(self.cls, self.resource_id)]

    @property
    def is_included(self) -> bool:
        """Whether some app or router has been given this model's routes."""
        return bool(self.operations) and (self.router.is_included or self.host.router.is_included)

    def invalidate(self) -> None:
        """Have the routes generated again, after a new declaration."""
        self._endpoints.clear()
        self.router.invalidate()

    def add_route(self, route: ExtraRoute | Action, feature: str | None) -> None:
        """Add an action or a feature's route. A name that is taken is a problem, unless by that feature."""
        name = route.name
        if name in self.extra_routes and (feature is None or feature != self.added_by[name]):
            owner = feature or self.added_by[name]
            other = "another" if owner is None else f"a route of {owner}"
            self.problems.append(f"{self.name}: the action {name}: {other} has that name. Give it a name=")
        else:
            self.extra_routes[name] = route
            self.added_by[name] = feature

    def response_class(self, operation: Operation) -> type[BaseModel] | None:
        """Return the app's class for the rows that an operation responds with, if it has given one."""
        classes = [self.extensions.route_options.get(operation, {}).get("response_model")]
        if operation is Operation.LIST:
            page = self.extensions.page
            classes += [self.app_classes.get("list"), page and page.row_type]
        classes.append(self.app_classes.get("read"))
        return next((cls for cls in classes if is_subclass(cls, BaseModel)), None)

    def methods(self, key: RouteKey) -> tuple[str, ...]:
        """Return the HTTP methods of a route. Only an update can have more than one."""
        return (
            self.extensions.wire.update_methods
            if key == RouteKey(Operation.UPDATE)
            else (key.address.method,)
        )

    def route_keys(self) -> list[RouteKey]:
        """Return the model's routes in order. Literal paths come first, or `/{id}` would swallow them."""
        extra = [
            RouteKey(Operation.ACTION if isinstance(route, Action) else route.operation, route)
            for route in self.extra_routes.values()
        ]
        extra.sort(key=lambda key: ["{" in segment for segment in self.route_path(*key).split("/")])
        return [
            key
            for key in (*extra, *map(RouteKey, ROUTES))
            if (key.action and not key.action.is_batch)
            or (key.governing_operation if key.action else key.operation) in self.operations
        ]

    def endpoint(
        self, operation: Operation, extra: ExtraRoute | Action | None = None, *, for_system: bool = False
    ) -> Endpoint:
        """Return the endpoint of an operation or an extra route, whether or not it is served."""
        key = RouteKey(operation, extra)
        if (key, for_system) not in self._endpoints:
            rule = Public if for_system else self.rules[key.governing_operation]
            if key.action and key.action.rule is not None:
                rule = key.action.rule
            self._endpoints[key, for_system] = Endpoint(
                self.host, self.steps, key, self.hooks, rule, self.extensions, for_system=for_system
            )
        return self._endpoints[key, for_system]

    def route_path(self, operation: Operation, extra: ExtraRoute | Action | None = None) -> str:
        address = RouteKey(operation, extra).address
        rest = (self.key_path if address.has_key else "") + address.suffix
        return (address.base or self.path) + (rest or self.collection_suffix)

    @property
    def collection_suffix(self) -> str:
        return "/" if self.extensions.wire.has_trailing_slash else ""

    def route_dependencies(self, key: RouteKey) -> list[Any]:
        """Return the guards of a route: the router's, those of its operation, and then its own."""
        options = self.extensions.route_options
        # Each row of a batch passes the guards of its operation by itself.
        names = [key.name] if key.action and key.action.is_batch else [key.governing_operation, key.name]
        guards = [
            guard for name in dict.fromkeys(names) for guard in options.get(name, {}).get("dependencies", ())
        ]
        own = key.action.options.get("dependencies", ()) if key.action else ()
        return [*self.router.dependencies, *guards, *own]

    def literal_paths(self) -> set[str] | None:
        """Return the fixed paths beneath the model's, such as `export`, or None if no route takes a key."""
        if not any(key.address.has_key for key in self.route_keys()):
            return None
        paths = [getattr(route, "path", "") for route in self.router.routes]
        beneath = [path.removeprefix(f"{self.path}/") for path in paths if path.startswith(f"{self.path}/")]
        return {path for path in beneath if "{" not in path}

    @property
    def key_path(self) -> str:
        names = self.model.key_parameters.values() if self.model and not self.options.singleton else ()
        return "".join(f"/{{{name}}}" for name in names)

    def _describe(self) -> ModelSpec | None:
        """Return the model's description, or None after adding to `problems` why it has none."""
        options = self.options
        try:
            if options.name is not None and not (
                isinstance(options.name, str) and options.name.isidentifier()
            ):
                raise ConfigurationError(f"name={options.name!r} is not usable. Write one like 'AdminUser'")
            if self.first is not None:
                first = self.first.model
                return first and describe_again(first, self.name, options.fields, self.problems)
            model = describe(self.cls, options.fields, self.problems, self.host.alias_generator)
        except ConfigurationError as error:
            self.problems += error.problems
            return None
        model.name = self.name
        return model

    def _checked_path(self) -> str:
        if self.cls is App:
            return ""
        default = f"/{plural_name(self.name)}" if self.model else "/invalid"
        path = default if self.options.path is None else "/" + self.options.path.strip("/")
        if self.model and (match := _WITH_KEY_NAMES.fullmatch(path)):
            names = re.findall(r"\w+", match["names"])
            if len(set(names)) == len(names) == len(self.model.key):
                self.model.key_parameters = dict(zip(self.model.key, names, strict=True))
                return match["path"]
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
        routes = []
        for key in self.route_keys():
            endpoint = self.endpoint(*key)
            row_class = self.response_class(key.operation) if key.extra is None else None
            docs = RouteDocs(
                self.model, endpoint, collection_name, self.schemas, self.host.catalog, row_class
            )
            options = {"tags": self.router.tags, "deprecated": self.router.deprecated, **docs.route_options()}
            options["tags"] = options["tags"] or [DefaultTag(self.name)]
            is_documented = options.get("include_in_schema", self.router.include_in_schema)
            options["include_in_schema"] = is_documented and not endpoint.is_blocked
            options["dependencies"] = self.route_dependencies(key)
            for position, method in enumerate(self.methods(key)):
                for name in ("name", "operation_id") if position else ():
                    # Operation ids must be unique, and an app may make them from the name alone.
                    options[name] = options.get(name) and f"{options[name]}_{method.lower()}"
                routes.append(
                    GeneratedRoute(self.route_path(*key), endpoint, docs, methods=[method], **options)
                )
        return routes
