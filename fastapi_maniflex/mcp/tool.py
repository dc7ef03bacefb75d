"""One tool, which stands for one generated route."""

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

_PURPOSES = {
    Operation.LIST: "List {} rows, a page at a time.",
    Operation.READ: "Get one {}.",
    Operation.CREATE: "Create one {}.",
    Operation.UPDATE: "Change one {}. The fields that you leave out stay as they are.",
    Operation.DELETE: "Delete one {}.",
}


@dataclass(frozen=True, eq=False)
class Tool:
    name: str
    registration: Registration
    served: RouteKey

    @property
    def resource(self) -> CompiledResource:
        return self.registration.host.catalog().resources[self.registration.cls]

    @property
    def model(self) -> ModelSpec:
        return self.resource.model

    @property
    def operation(self) -> Operation:
        return self.served.operation

    @property
    def endpoint(self) -> Endpoint:
        return self.registration.endpoint(*self.served)

    @cached_property
    def route(self) -> GeneratedRoute:
        generated = (each for each in self.registration.router.routes if isinstance(each, GeneratedRoute))
        return next(each for each in generated if each.pipeline.key == self.served)

    @property
    def key(self) -> tuple[FieldSpec, ...]:
        """The fields that name the row which it works on."""
        return self.model.key if self.served.address.has_key and self.registration.key_path else ()

    @property
    def description(self) -> str:
        if action := self.served.action:
            return str(action.options.get("description") or action.options["summary"])
        about = inspect.cleandoc(self.model.cls.__doc__ or "")
        return f"{_PURPOSES[self.operation].format(self.model.name)}\n\n{about}".strip()

    @property
    def hints(self) -> dict[str, Any]:
        """An action is the app's own code, so one that writes may do anything."""
        is_read_only, is_action = self.served.address.method == "GET", self.served.action is not None
        return {
            "read_only_hint": is_read_only,
            "destructive_hint": not is_read_only and self.operation is not Operation.CREATE,
            "idempotent_hint": is_read_only or self.operation in (Operation.UPDATE, Operation.DELETE),
            "open_world_hint": is_action,
        }
