"""A generated route as one `include_router` call included it."""

from collections.abc import Callable, Coroutine, Iterator, MutableMapping
from typing import Any

from fastapi import params
from fastapi.datastructures import DefaultPlaceholder
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex._compat.fastapi.dependencies import Dependant, parameter_names
from fastapi_maniflex._compat.fastapi.routes import InclusionAwareRoute, body_field, embeds_body
from fastapi_maniflex.routing.solving import PRINCIPAL, AuthDependency, DependencySolver

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class DefaultTag(str):
    """The tag of a route for which the app gives none. An app's operation ids may be made from tags."""


class IncludedRoute:
    """A route as one `include_router` call included it, with that call's prefix and dependencies.

    Create it inside `get_route_handler`, which FastAPI calls once for each inclusion.
    """

    def __init__(self, route: InclusionAwareRoute) -> None:
        self._state = route.current_inclusion()
        self._dependant: Dependant = self._state.dependant
        # Not None when one of the app's own dependencies takes a body.
        self._body_field = self._state.body_field
        # The parameters in the prefixes of the `include_router` calls.
        self.prefix_parameters = frozenset(
            self._state.param_convertors.keys() - route.param_convertors.keys()
        )

    @property
    def wants_body(self) -> bool:
        return self._body_field is not None

    @property
    def wants_form(self) -> bool:
        return self._body_field is not None and isinstance(self._body_field.field_info, params.Form)

    @property
    def has_security_scheme(self) -> bool:
        """Whether the authentication dependency declares an OpenAPI security scheme."""
        return any(
            AuthDependency(child).schemes for child in self._dependant.dependencies if child.name == PRINCIPAL
        )

    def declared_parameters(self, location: str) -> frozenset[str]:
        """Return the names that the route's dependencies read from the `path`, `query` or `header`."""
        return parameter_names(self._dependant, location)

    def document(self, *, body: Any, extra: Callable[[], dict[str, Any]]) -> None:
        """Document the body and parameters that the pipeline reads itself, which FastAPI cannot see."""
        if body is not None:
            self._state.body_field = _cached_body_field(body)
        self._state.openapi_extra = _LazyExtra(extra)
        self.drop_default_tag()

    def drop_default_tag(self) -> None:
        """Leave only the app's own tags if it has given any, and make the operation id from those."""
        state = self._state
        own_tags = [tag for tag in state.tags if not isinstance(tag, DefaultTag)]
        if own_tags and len(own_tags) < len(state.tags):
            state.tags = own_tags
            generate = state.generate_unique_id_function
            if isinstance(generate, DefaultPlaceholder):
                generate = generate.value
            state.unique_id = state.operation_id or generate(state)

    def solver(self, *, public: bool) -> DependencySolver:
        """Return a solver for the dependencies of this inclusion."""
        return DependencySolver(self._dependant, public=public, embed_body=embeds_body(self._state))


def _cached_body_field(annotation: Any) -> Any:
    """Return FastAPI's body field for a type. It is created once and cached on the type."""
    if "_field" not in vars(annotation):
        annotation._field = body_field(annotation)
    return annotation._field


class _LazyExtra(MutableMapping[str, Any]):
    """An `openapi_extra` that is computed when the document is generated, once every model is known."""

    def __init__(self, compute: Callable[[], dict[str, Any]]) -> None:
        self._compute = compute
        self._assigned: dict[str, Any] = {}

    def items(self) -> Any:
        return (self._compute() | self._assigned).items()

    def __getitem__(self, key: str) -> Any:
        return dict(self.items())[key]

    def __setitem__(self, key: str, value: Any) -> None:
        self._assigned[key] = value

    def __delitem__(self, key: str) -> None:
        del self._assigned[key]

    def __iter__(self) -> Iterator[str]:
        return iter(dict(self.items()))

    def __len__(self) -> int:
        return len(self.items())

    def __bool__(self) -> bool:
        return True
