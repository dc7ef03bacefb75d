"""Everything declared about one model, and the routes that follow from it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from fastapi import params

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.describe import ExtraMarkers, describe
from fastapi_maniflex.model.naming import plural_name
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.hooks import Hook
from fastapi_maniflex.pipeline.vocabulary import CRUD, Operation
from fastapi_maniflex.routing.dependencies import Dependency, make_steps
from fastapi_maniflex.routing.endpoint import Endpoint, Host
from fastapi_maniflex.routing.hookable import Operations, members
from fastapi_maniflex.routing.openapi import RouteDocs
from fastapi_maniflex.routing.route import GeneratedRoute
from fastapi_maniflex.routing.routers import ResourceRouter
from fastapi_maniflex.routing.schemas import Schemas

_PATH = re.compile(r"(/[\w.~-]+)+")
# The method, whether the key is in the path, and what follows it.
_ROUTES = {
    Operation.LIST: ("GET", False, ""),
    Operation.CREATE: ("POST", False, ""),
    Operation.READ: ("GET", True, ""),
    Operation.UPDATE: ("PATCH", True, ""),
    Operation.DELETE: ("DELETE", True, ""),
    Operation.RESTORE: ("POST", True, "/restore"),
}


class Feature:
    """Something to `use`. It installs itself through hooks and operations."""

    def suits(self, model: ModelSpec) -> bool:
        """`mfx.use` passes over the models that a feature does not suit."""
        return True

    def install(self, registration: "Registration") -> None:
        raise NotImplementedError


class Registrar(Host, Protocol):
    def add_hook(self, hook: Hook) -> None: ...

    def schemas_of(self, cls: type[Any]) -> Schemas: ...


@dataclass(kw_only=True)
class Options:
    path: str | None = None
    operations: Operations | None = None
    fields: ExtraMarkers = field(default_factory=dict)
    auth: Dependency | None = None
    dependencies: Sequence[params.Depends] = ()


class Registration:
    """Nothing here raises for a bad declaration. It joins `problems`, which start-up reports together."""

    def __init__(self, host: Registrar, cls: type[Any], options: Options) -> None:
        self.host = host
        self.cls = cls
        self.options = options
        self.name: str = getattr(cls, "__name__", repr(cls))
        self.problems: list[str] = []
        self.model: ModelSpec | None = None
        try:
            self.model = describe(cls, options.fields, self.problems)
        except ConfigurationError as error:
            self.problems += error.problems
        self.path = self._checked_path()
        chosen = CRUD if options.operations is None else options.operations
        self.operations = set(members(Operation, chosen, self.name, self.problems))
        self.steps = make_steps(options.auth)
        self.schemas = Schemas(self.name, cls, host.catalog, host.schemas_of)
        self.router = ResourceRouter(
            self._generate_routes, prefix=self.path, dependencies=options.dependencies, lifespan=host.lifespan
        )

    @property
    def hooks(self) -> list[Hook]:
        return [hook for hook in self.host.hooks if hook.models is None or self.cls in hook.models]

    def use(self, features: Iterable[Feature]) -> None:
        self.host.changed("use()")
        for feature in features:
            if not isinstance(feature, Feature):
                self.problems.append(f"{self.name}: {not_a_feature(feature)}")
            elif self.model is not None:
                feature.install(self)
        self.router.invalidate()

    def _checked_path(self) -> str:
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
        key = "".join(f"/{{{field.name}}}" for field in self.model.key)
        collection_name = re.sub(r"\W+", "_", self.path).strip("_")
        hooks, router = self.hooks, self.router
        return [
            GeneratedRoute(
                self.path + (key if has_key else "") + suffix,
                Endpoint(self.host, self.cls, self.steps, operation, hooks),
                RouteDocs(self.model, operation, collection_name, self.schemas, self.host.catalog),
                methods=[method],
                dependencies=router.dependencies,
                tags=router.tags,
                include_in_schema=router.include_in_schema,
                deprecated=router.deprecated,
            )
            for operation, (method, has_key, suffix) in _ROUTES.items()
            if operation in self.operations
        ]


def not_a_feature(candidate: object) -> str:
    if isinstance(candidate, type) and issubclass(candidate, Feature):
        return f"use() takes an instance. Write {candidate.__name__}()"
    return f"use() was given {candidate!r}, which is not a feature. Pass one such as Restore()"
