"""Wraps the private FastAPI and Starlette state that a generated route needs.

That is the app's exception handlers, and the `include_router` call that the route came through.
"""

from collections.abc import Callable, Coroutine, Iterator, Mapping, MutableMapping
from typing import Any

from fastapi import params, routing
from fastapi.dependencies.models import Dependant
from fastapi.dependencies.utils import get_flat_params
from fastapi.utils import create_model_field
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Scope

from fastapi_maniflex.routing.internals.solving import PRINCIPAL, AuthDependency, DependencySolver

_HANDLERS_KEY = "starlette.exception_handlers"
_NO_HANDLERS: tuple[dict[Any, Any], dict[Any, Any]] = ({}, {})

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


def take_exception_handlers(scope: Scope) -> tuple[Mapping[Any, Any], Mapping[int, Any]]:
    """Remove the app's exception handlers from an ASGI scope, and return them by class and by status.

    Until they are restored, exceptions propagate to the generated route.
    """
    handlers: tuple[Mapping[Any, Any], Mapping[int, Any]] = scope.get(_HANDLERS_KEY, _NO_HANDLERS)
    scope[_HANDLERS_KEY] = _NO_HANDLERS
    return handlers


def restore_exception_handlers(scope: Scope, handlers: object) -> None:
    scope[_HANDLERS_KEY] = handlers


def exception_handlers_of(app: Any) -> dict[str, Any]:
    """Return the ASGI scope entry in which Starlette passes an app's exception handlers to a route."""
    by_class = {key: value for key, value in app.exception_handlers.items() if key not in (500, Exception)}
    by_status = {key: by_class.pop(key) for key in list(by_class) if isinstance(key, int)}
    return {_HANDLERS_KEY: (by_class, by_status)}


def selected_app(route: routing.APIRoute, scope: Scope) -> ASGIApp:
    """Return the ASGI app of the inclusion that matched. Calling it skips FastAPI's check of the method."""
    context = routing._get_scope_effective_route_context(scope)
    app: ASGIApp = context.app if context is not None and context.original_route is route else route.app
    return app


class IncludedRoute:
    """A route as one `include_router` call included it, with that call's prefix and dependencies.

    Create it inside `get_route_handler`, which FastAPI calls once for each inclusion.
    """

    def __init__(self, route: routing.APIRoute) -> None:
        context = routing._effective_route_context_var.get()
        self._state: Any = context if context is not None and context.original_route is route else route
        self._dependant: Dependant = self._state.dependant
        # Not None when one of the app's own dependencies takes a body.
        self._body_field = self._state.body_field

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
        fields: list[Any] = get_flat_params(self._dependant)
        return frozenset(
            field.alias
            for field in fields
            if getattr(field.field_info, "in_", params.ParamTypes.query).value == location
        )

    def document(self, *, body: Any, extra: Callable[[], dict[str, Any]], default_tag: str) -> None:
        """Document the body and parameters that the pipeline reads itself, which FastAPI cannot see."""
        if body is not None:
            self._state.body_field = _body_field(body)
        self._state.openapi_extra = _LazyExtra(extra)
        if not self._state.tags and not isinstance(self._state, routing.APIRoute):
            self._state.tags = [default_tag]

    def solver(self, *, public: bool) -> DependencySolver:
        """Return a solver for the dependencies of this inclusion."""
        return DependencySolver(self._dependant, public=public, embed_body=self._state._embed_body_fields)


def _body_field(annotation: Any) -> Any:
    """Return FastAPI's body field for a type. It is created once and cached on the type."""
    if "_field" not in vars(annotation):
        field_info = params.Body(annotation=annotation)
        annotation._field = create_model_field("body", annotation, field_info=field_info)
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
