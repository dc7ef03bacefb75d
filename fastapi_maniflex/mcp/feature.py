"""Which routes become tools, and what they are called."""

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
_SPELLINGS = {spelling: each for each, verb in _VERBS.items() for spelling in (each.value, verb)}
_TOOL_NAME = re.compile(r"[A-Za-z0-9_.-]{1,128}")
_OWN, _SHARED = "McpTools of a model", "McpTools of the app"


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
        given = [each.lower() for each in _several(operations or ())]
        for each in given:
            if each not in _SPELLINGS:
                raise ConfigurationError(f"McpTools has no operation {each!r}; {hint(each, _SPELLINGS)}")
        self._operations = None if operations is None else {_SPELLINGS[each] for each in given}
        self._actions, self._name = _several(actions), name

    def _install(self, registration: Registration) -> None:
        registration.feature_options.setdefault(_OWN, []).append(self)

    def _install_shared(self, registration: Registration) -> None:
        registration.feature_options.setdefault(_SHARED, []).append(self)


def _several(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else [str(each) for each in given]


def tools_of(host: RegistrationHost) -> Iterator[Tool]:
    for registration in host.registrations.values():
        # What is said for one model replaces what is said for all.
        choices: list[McpTools] = registration.feature_options.get(_OWN) or registration.feature_options.get(
            _SHARED, []
        )
        usual = re.sub(r"\W+", "_", registration.path).strip("_")
        entity = next((each._name for each in choices if each._name), usual)
        for served in registration.route_keys():
            if served.action and any(served.name in each._actions for each in choices):
                name = served.name if registration is host.app_registration else f"{entity}_{served.name}"
                yield Tool(name, registration, served)
            elif served.extra is None and any(
                served.operation in (CRUD if each._operations is None else each._operations)
                for each in choices
            ):
                yield Tool(f"{entity}_{_VERBS[served.operation]}", registration, served)


def problems_of(host: RegistrationHost) -> list[str]:
    everywhere = [name for each in host.registrations.values() for name in _actions_of(each)]
    problems = [
        f"McpTools: there is no action {name!r}; {hint(name, everywhere)}"
        for choice in host.app_registration.feature_options.get(_SHARED, ())
        for name in choice._actions
        if name not in everywhere
    ]
    for registration in host.registrations.values():
        problems += [f"{registration.name}: McpTools {fault}" for fault in _faults(registration)]
    named: dict[str, Tool] = {}
    for tool in tools_of(host):
        fix = "Give McpTools or the action a name="
        if (first := named.setdefault(tool.name, tool)) is not tool:
            problems.append(f"{_origin(first)} and {_origin(tool)} are both the tool {tool.name!r}. {fix}")
        if not _TOOL_NAME.fullmatch(tool.name):
            problems.append(
                f"{_origin(tool)}: the tool {tool.name!r} may have up to 128 ASCII letters, digits and _.- "
                f"in its name. {fix}"
            )
        if (action := tool.served.action) and (action.is_batch or _takes_a_form(tool)):
            problems.append(
                f"{_origin(tool)} is a batch or takes a form, so it cannot be a tool. Drop it from actions="
            )
    return problems


def _actions_of(registration: Registration) -> list[str]:
    return [name for name, each in registration.extra_routes.items() if isinstance(each, Action)]


def _faults(registration: Registration) -> Iterator[str]:
    actions = _actions_of(registration)
    for choice in registration.feature_options.get(_OWN, ()):
        for operation in sorted((choice._operations or set()) - registration.operations):
            yield f"names {operation}, which the model does not offer. Change either operations="
        for name in choice._actions:
            if name not in actions:
                yield f"names {name!r}, which is none of its actions; {hint(name, actions)}"


def _takes_a_form(tool: Tool) -> bool:
    body = APIRoute(tool.route.path, tool.endpoint.function, dependencies=tool.route.dependencies).body_field
    is_declared = body is not None and isinstance(body.field_info, params.Form)
    return is_declared or tool.served.name in tool.registration.extensions.forms


def _origin(tool: Tool) -> str:
    return f"{tool.served.name} of {tool.registration.name}"
