"""Identifies a model's routes: the standard ones, and those that features and actions add."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath, governing_operation
from fastapi_maniflex.pipeline.hooks import Stage
from fastapi_maniflex.pipeline.state.extensions import Action

ROUTES = {
    Operation.LIST: RoutePath("GET"),
    Operation.CREATE: RoutePath("POST"),
    Operation.READ: RoutePath("GET", has_key=True),
    Operation.UPDATE: RoutePath("PATCH", has_key=True),
    Operation.DELETE: RoutePath("DELETE", has_key=True),
    Operation.RESTORE: RoutePath("POST", has_key=True, suffix="/restore"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ExtraRoute:
    """A feature's route that is one of the model's operations with another response, such as an export.

    It has that operation's rules and its hooks, up to those before the DB step, and those after Response.
    The hooks in between were written for rows, which this route does not have.
    """

    name: str
    operation: Operation
    address: RoutePath
    # Runs after Deserialize, so that access to what it adds to the query is checked like the rest.
    parse: Stage
    # Sets the response, in place of the Response step.
    respond: Stage
    # Whether the DB step runs first. If not, `respond` runs its own query.
    uses_db: bool = False
    # False if the query string is not about the model, so that `parse` reads it.
    parses_query: bool = True
    # Its own query parameters, which may have the name of a field.
    parameter_names: tuple[str, ...] = ()
    # For OpenAPI. The response is a model, or else one of some media types.
    description: str
    response_model: Any = None
    media_types: tuple[str, ...] = ()
    statuses: Mapping[int, str] = field(default_factory=dict)
    parameters: Callable[[ModelSpec, Limits], list[dict[str, Any]]] | None = None


class RouteKey(NamedTuple):
    """Identifies one of a model's routes."""

    operation: Operation
    extra: ExtraRoute | Action | None = None

    @property
    def action(self) -> Action | None:
        return self.extra if isinstance(self.extra, Action) else None

    @property
    def governing_operation(self) -> Operation:
        """The operation whose access rules cover the route."""
        return self.action.governed_by if self.action else governing_operation(self.operation)

    @property
    def name(self) -> str:
        return self.extra.name if self.extra else self.operation.value

    @property
    def address(self) -> RoutePath:
        return self.extra.address if self.extra else ROUTES[self.operation]
