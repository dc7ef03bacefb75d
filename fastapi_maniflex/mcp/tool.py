"""The description of one MCP tool."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.routing.endpoint import Endpoint
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route import GeneratedRoute
from fastapi_maniflex.routing.route_keys import RouteKey

_DESCRIPTIONS = {
    Operation.LIST: "List {} rows, a page at a time.",
    Operation.READ: "Get one {}.",
    Operation.CREATE: "Create one {}.",
    Operation.UPDATE: "Change one {}. The fields that you leave out stay as they are.",
    Operation.DELETE: "Delete one {}.",
}


@dataclass(frozen=True, eq=False)
class Tool:
    """An MCP tool, which calls one generated route."""

    name: str
    registration: Registration
    route_key: RouteKey

    @property
    def resource(self) -> CompiledResource:
        return self.registration.host.catalog().resources[self.registration.resource_id]

    @property
    def model(self) -> ModelSpec:
        return self.resource.model

    @property
    def operation(self) -> Operation:
        return self.route_key.operation

    @property
    def endpoint(self) -> Endpoint:
        return self.registration.endpoint(*self.route_key)

    @cached_property
    def route(self) -> GeneratedRoute:
        routes = (route for route in self.registration.router.routes if isinstance(route, GeneratedRoute))
        return next(route for route in routes if route.pipeline.key == self.route_key)

    @property
    def key(self) -> tuple[FieldSpec, ...]:
        """The primary key fields that identify the tool's row. Empty if it takes no key."""
        return self.model.key if self.route_key.address.has_key and self.registration.key_path else ()

    @property
    def description(self) -> str:
        if action := self.route_key.action:
            return str(action.options.get("description") or action.options["summary"])
        model_doc = inspect.cleandoc(self.model.cls.__doc__ or "")
        return f"{_DESCRIPTIONS[self.operation].format(self.model.name)}\n\n{model_doc}".strip()

    @property
    def hints(self) -> dict[str, Any]:
        """The tool's MCP annotations. An action is the app's own code, so one that writes may do anything."""
        is_read_only = self.route_key.address.method == "GET"
        return {
            "read_only_hint": is_read_only,
            "destructive_hint": not is_read_only and self.operation is not Operation.CREATE,
            "idempotent_hint": is_read_only or self.operation in (Operation.UPDATE, Operation.DELETE),
            "open_world_hint": self.route_key.action is not None,
        }
