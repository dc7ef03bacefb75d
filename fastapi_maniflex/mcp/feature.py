"""The `McpTools` feature, which decides which routes become tools and what they are called."""

import re
from collections.abc import Iterable, Iterator

from fastapi import params
from fastapi.routing import APIRoute

from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.operations import CRUD, Operation
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import Feature

_VERBS = {operation: operation.value for operation in CRUD} | {Operation.READ: "get"}
_OPERATIONS = {name: operation for operation, verb in _VERBS.items() for name in (operation.value, verb)}
_TOOL_NAME = re.compile(r"[A-Za-z0-9_.-]{1,128}")
# Keys in `feature_options`.
_MODEL_KEY = "McpTools of a model"
_APP_KEY = "McpTools of the app"


class McpTools(Feature):
    """Offers a model's operations, and the named actions, as the tools of `mcp_router`."""

    _applies_to_actions = True

    def __init__(
        self,
        *,
        operations: Iterable[Operation | str] | None = None,
        actions: Iterable[str] = (),
        name: str | None = None,
    ) -> None:
        names = [operation.lower() for operation in _as_list(operations or ())]
        for operation in names:
            if operation not in _OPERATIONS:
                raise ConfigurationError(
                    f"McpTools has no operation {operation!r}; {hint(operation, _OPERATIONS)}"
                )
        self._operations = None if operations is None else {_OPERATIONS[operation] for operation in names}
        self._actions = _as_list(actions)
        self._name = name

    def _install(self, registration: Registration) -> None:
        registration.feature_options.setdefault(_MODEL_KEY, []).append(self)

    def _install_shared(self, registration: Registration) -> None:
        registration.feature_options.setdefault(_APP_KEY, []).append(self)


def _as_list(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def tools_of(host: RegistrationHost) -> Iterator[Tool]:
    """Yield a tool for each operation and action that an `McpTools` selects."""
    for registration in host.registrations.values():
        # A model's own `McpTools` replace the app's.
        options = registration.feature_options
        features: list[McpTools] = options.get(_MODEL_KEY) or options.get(_APP_KEY, [])
        default_name = re.sub(r"\W+", "_", registration.path).strip("_")
        prefix = next((feature._name for feature in features if feature._name), default_name)
        for key in registration.route_keys():
            if key.action and any(key.name in feature._actions for feature in features):
                name = key.name if registration is host.app_registration else f"{prefix}_{key.name}"
                yield Tool(name, registration, key)
            elif key.extra is None and any(
                key.operation in (CRUD if feature._operations is None else feature._operations)
                for feature in features
            ):
                yield Tool(f"{prefix}_{_VERBS[key.operation]}", registration, key)


def configuration_problems(host: RegistrationHost) -> list[str]:
    """Return the configuration problems of the app's tools, to report at start-up."""
    all_actions = [
        name for registration in host.registrations.values() for name in _action_names(registration)
    ]
    problems = [
        f"McpTools: there is no action {name!r}; {hint(name, all_actions)}"
        for feature in host.app_registration.feature_options.get(_APP_KEY, ())
        for name in feature._actions
        if name not in all_actions
    ]
    for registration in host.registrations.values():
        problems += [f"{registration.name}: McpTools {problem}" for problem in _model_problems(registration)]
    by_name: dict[str, Tool] = {}
    for tool in tools_of(host):
        fix = "Give McpTools or the action a name="
        if (first := by_name.setdefault(tool.name, tool)) is not tool:
            problems.append(f"{_origin(first)} and {_origin(tool)} are both the tool {tool.name!r}. {fix}")
        if not _TOOL_NAME.fullmatch(tool.name):
            problems.append(
                f"{_origin(tool)}: the tool {tool.name!r} may have up to 128 ASCII letters, digits and _.- "
                f"in its name. {fix}"
            )
        if (action := tool.route_key.action) and (action.is_batch or _takes_a_form(tool)):
            problems.append(
                f"{_origin(tool)} is a batch or takes a form, so it cannot be a tool. Drop it from actions="
            )
    return problems


def _action_names(registration: Registration) -> list[str]:
    return [name for name, route in registration.extra_routes.items() if isinstance(route, Action)]


def _model_problems(registration: Registration) -> Iterator[str]:
    """Yield a problem for each operation or action that a model's `McpTools` names but the model lacks."""
    actions = _action_names(registration)
    for feature in registration.feature_options.get(_MODEL_KEY, ()):
        for operation in sorted((feature._operations or set()) - registration.operations):
            yield f"names {operation}, which the model does not offer. Change either operations="
        for name in feature._actions:
            if name not in actions:
                yield f"names {name!r}, which is none of its actions; {hint(name, actions)}"


def _takes_a_form(tool: Tool) -> bool:
    body = APIRoute(tool.route.path, tool.endpoint.function, dependencies=tool.route.dependencies).body_field
    is_declared = body is not None and isinstance(body.field_info, params.Form)
    return is_declared or tool.route_key.name in tool.registration.extensions.forms


def _origin(tool: Tool) -> str:
    return f"{tool.route_key.name} of {tool.registration.name}"
