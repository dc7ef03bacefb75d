"""The `RouteOptions` feature: pass FastAPI's route options to generated routes."""

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from functools import partial
from typing import Any, TypedDict, Unpack

from fastapi import params
from pydantic import BaseModel

from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.types.annotations import is_subclass
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ROUTES
from fastapi_maniflex.setup.feature import Feature


class _Options(TypedDict, total=False):
    status_code: int
    name: str
    summary: str
    description: str
    response_description: str
    tags: list[str | Enum]
    operation_id: str
    responses: dict[int | str, dict[str, Any]]
    deprecated: bool
    dependencies: Sequence[params.Depends]
    include_in_schema: bool
    response_model: type[BaseModel]
    response_body: Any
    not_found: str
    forbidden: bool | str


_WITH_KEY = ("read", "update", "delete")
# The routes that each of these options suits. The other options suit every route.
_ONLY_FOR = {
    "status_code": tuple(ROUTES),
    "response_model": ("list", "create", "read", "update", "restore"),
    "response_body": ("delete",),
    "not_found": _WITH_KEY,
    "forbidden": _WITH_KEY,
}


class RouteOptions(Feature):
    """Sets options of one generated route, or of several. Most are those of FastAPI's route decorators.

    Args:
        operation: An operation, the name of a feature's route such as "export", or a list of those.
        response_model: A class for the route's rows, which may show no more columns than the `read` class.
        response_body: What a delete responds with: a JSON value, a pydantic object, or a function of `ctx`.
        not_found: The message of the 404 for a missing row.
        forbidden: True or a message, to respond with 403 rather than 404 for another owner's row.
    """

    def __init__(
        self, operation: Operation | str | Iterable[Operation | str], **options: Unpack[_Options]
    ) -> None:
        names = [operation] if isinstance(operation, str) else operation
        self._routes = [str(name) for name in names]
        self._options: dict[str, Any] = dict(options)
        if problems := list(self._argument_problems()):
            raise ConfigurationError(*(f"RouteOptions: {problem}" for problem in problems))

    def _argument_problems(self) -> Iterator[str]:
        options = self._options
        for name in options.keys() - _Options.__annotations__.keys():
            yield f"there is no option {name!r}; {hint(name, _Options.__annotations__)}"
        for name in options.keys() & _ONLY_FOR.keys():
            if not set(self._routes) <= set(_ONLY_FOR[name]):
                yield f"{name}= applies only to {', '.join(_ONLY_FOR[name])}"
        if len(self._routes) != 1 and (not self._routes or options.keys() & {"name", "operation_id"}):
            yield "name one operation. Two routes cannot share a name or an operation_id"
        if options.get("status_code", 200) not in range(200, 300):
            yield "status_code= is the status of a success, from 200 to 299"
        if "response_body" in options and options.get("status_code") in (204, 205):
            yield "this status_code= allows no response_body="
        if not is_subclass(options.get("response_model", BaseModel), BaseModel):
            yield "response_model= takes a pydantic class, for one row"
        if not all(isinstance(each, params.Depends) for each in options.get("dependencies", ())):
            yield "dependencies= takes a list of Depends(...)"

    def _install(self, registration: Registration) -> None:
        self._add_to(registration, is_own=True)
        registration.checks.append(partial(self._problems, registration))

    def _install_shared(self, registration: Registration) -> None:
        if named := self._options.keys() & {"name", "operation_id", "response_model"}:
            registration.host.problems.append(
                f"RouteOptions: {min(named)}= belongs to one route. Pass it to that resource's use()"
            )
        registration.host.checks.append(
            partial(self._unknown_routes, registration.host.registrations.values())
        )
        self._add_to(registration, is_own=False)

    def _add_to(self, registration: Registration, *, is_own: bool) -> None:
        """Merge the options with earlier ones. A model's own win over the app's, and dependencies add up."""
        declared = registration.feature_options.setdefault(RouteOptions, [])
        declared.append((is_own, self))
        merged: dict[str, dict[str, Any]] = {}
        for _, feature in sorted(declared, key=lambda pair: pair[0]):
            for route in feature._routes:
                merged[route] = _merged(merged.get(route, {}), feature._options)
        registration.extensions.route_options = merged

    def _problems(self, registration: Registration, resource: CompiledResource) -> Iterator[str]:
        yield from (f"{registration.name}: {problem}" for problem in self._unknown_routes([registration]))
        if self._options.get("forbidden") and not any(each.access.owner for each in resource.scoped_by):
            yield f"{registration.name}: forbidden= needs rows that have an owner. Add owner_field="

    def _unknown_routes(self, registrations: Iterable[Registration]) -> Iterator[str]:
        known = {key.name for registration in registrations for key in registration.route_keys()}
        for name in self._routes:
            if name not in known:
                yield f"RouteOptions names no route {name!r}; {hint(name, known)}"


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    options = earlier | later
    options["dependencies"] = [*earlier.get("dependencies", ()), *later.get("dependencies", ())]
    options["responses"] = earlier.get("responses", {}) | later.get("responses", {})
    return options
