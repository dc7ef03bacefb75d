"""What a generated route needs to know about the `include_router` call that it came through."""

from collections.abc import Callable, Coroutine, Iterator, Mapping, MutableMapping
from typing import Any

from fastapi import params, routing
from fastapi.dependencies.models import Dependant
from fastapi.dependencies.utils import (
    get_flat_params,
)
from fastapi.utils import create_model_field
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Scope

from fastapi_maniflex.routing.internals.solving import PRINCIPAL, AuthDependency, DependencySolver

_HANDLERS_KEY = "starlette.exception_handlers"
_NO_HANDLERS: tuple[dict[Any, Any], dict[Any, Any]] = ({}, {})

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


def take_exception_handlers(scope: Scope) -> tuple[Mapping[Any, Any], Mapping[int, Any]]:
    """The app's handlers by class and by status. Until they are put back, exceptions reach our route."""
    handlers: tuple[Mapping[Any, Any], Mapping[int, Any]] = scope.get(_HANDLERS_KEY, _NO_HANDLERS)
    scope[_HANDLERS_KEY] = _NO_HANDLERS
    return handlers


def restore_exception_handlers(scope: Scope, handlers: object) -> None:
    scope[_HANDLERS_KEY] = handlers


def exception_handlers_of(app: Any) -> dict[str, Any]:
    """What a scope has of the app's handlers before a route sets them aside."""
    by_class = {key: each for key, each in app.exception_handlers.items() if key not in (500, Exception)}
    by_status = {key: by_class.pop(key) for key in list(by_class) if isinstance(key, int)}
    return {_HANDLERS_KEY: (by_class, by_status)}


def selected_app(route: routing.APIRoute, scope: Scope) -> ASGIApp:
    """The ASGI app of the inclusion that matched, without FastAPI's check of the method."""
    context = routing._get_scope_effective_route_context(scope)
    app: ASGIApp = context.app if context is not None and context.original_route is route else route.app
    return app


class IncludedRoute:
    """A route as one `include_router` call made it, with that call's prefix and dependencies."""

    def __init__(self, route: routing.APIRoute) -> None:
        """Make it inside `get_route_handler`, which FastAPI calls once for each inclusion."""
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
    def has_login(self) -> bool:
        """Whether the Auth step has a security scheme."""
        return any(
            AuthDependency(child).schemes for child in self._dependant.dependencies if child.name == PRINCIPAL
        )

    def declared_parameters(self, location: str) -> frozenset[str]:
        """The names that the route's dependencies take from the `query` or the `path`."""
        fields: list[Any] = get_flat_params(self._dependant)
        return frozenset(
            field.alias
            for field in fields
            if getattr(field.field_info, "in_", params.ParamTypes.query).value == location
        )

    def document(self, *, body: Any, extra: Callable[[], dict[str, Any]], default_tag: str) -> None:
        """Add to OpenAPI what the pipeline reads for itself."""
        if body is not None:
            self._state.body_field = _body_field(body)
        self._state.openapi_extra = _LazyExtra(extra)
        if not self._state.tags and not isinstance(self._state, routing.APIRoute):
            self._state.tags = [default_tag]

    def solver(self, *, public: bool) -> DependencySolver:
        return DependencySolver(self._dependant, public=public, embed_body=self._state._embed_body_fields)


def _body_field(annotation: Any) -> Any:
    if "_field" not in vars(annotation):
        annotation._field = create_model_field(
            "body", annotation, field_info=params.Body(annotation=annotation)
        )
    return annotation._field


class _LazyExtra(MutableMapping[str, Any]):
    """An `openapi_extra` that is worked out when the document is, by which time every model is known."""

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
