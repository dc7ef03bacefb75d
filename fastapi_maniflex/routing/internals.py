"""The FastAPI, Starlette and pydantic names that are not public, kept together for upgrades."""

import inspect
from collections.abc import Callable, Coroutine, Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, params, routing
from fastapi.dependencies.models import Dependant
from fastapi.dependencies.utils import (
    SolvedDependency,
    get_flat_params,
    get_typed_signature,
    solve_dependencies,
)
from fastapi.exceptions import RequestValidationError
from fastapi.utils import create_model_field
from pydantic import BaseModel
from pydantic_core import CoreSchema, PydanticUndefined, core_schema
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Scope

_HANDLERS_KEY = "starlette.exception_handlers"
_NO_HANDLERS: tuple[dict[Any, Any], dict[Any, Any]] = ({}, {})

NO_BODY: Any = PydanticUndefined
Handler = Callable[[Request], Coroutine[Any, Any, Response]]


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """With string annotations resolved the way FastAPI resolves them."""
    return get_typed_signature(function)


def stand_in_schema(model: Callable[[], type[BaseModel]]) -> CoreSchema:
    """Accepts anything, and is documented as a reference to a model that is built only then."""
    functions = [lambda _, handler: _json_schema_of(model(), handler)]
    return core_schema.any_schema(metadata={"pydantic_js_annotation_functions": functions})


def _json_schema_of(model: type[BaseModel], handler: Any) -> Any:
    """Add a model to the document that pydantic is generating, and return a reference to it."""
    generator = handler.generate_json_schema
    schema: Any = model.__pydantic_core_schema__
    core = schema["schema"] if schema["type"] == "definitions" else schema
    reference = core.get("ref") or core["schema_ref"]
    # Generating each model at its first mention would recurse as deep as the chain of relations is long.
    queue = vars(generator).setdefault("_maniflex_queue", [])
    seen = vars(generator).setdefault("_maniflex_seen", set())
    name, pointer = generator.get_cache_defs_ref_schema(reference)
    if name not in seen:
        seen.add(name)
        queue.append((name, schema))
        is_outermost = len(queue) == 1
        while is_outermost and queue:
            generator.definitions.pop(queue[0][0], None)
            generator.generate_inner(queue[0][1])
            del queue[0]
    # Pydantic follows each reference that it is handed, so one that still waits needs a placeholder.
    generator.definitions.setdefault(name, {})
    return pointer


def take_exception_handlers(scope: Scope) -> tuple[Mapping[Any, Any], Mapping[int, Any]]:
    """The app's handlers by class and by status. Until they are put back, exceptions reach our route."""
    handlers: tuple[Mapping[Any, Any], Mapping[int, Any]] = scope.get(_HANDLERS_KEY, _NO_HANDLERS)
    scope[_HANDLERS_KEY] = _NO_HANDLERS
    return handlers


def restore_exception_handlers(scope: Scope, handlers: object) -> None:
    scope[_HANDLERS_KEY] = handlers


def selected_app(route: routing.APIRoute, scope: Scope) -> ASGIApp:
    """The ASGI app of the inclusion that matched, without FastAPI's check of the method."""
    context = routing._get_scope_effective_route_context(scope)
    app: ASGIApp = context.app if context is not None and context.original_route is route else route.app
    return app


def included_router(route: BaseRoute) -> APIRouter | None:
    return route.original_router if isinstance(route, routing._IncludedRouter) else None


class Inclusion:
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
        self._state.openapi_extra = _Deferred(extra)
        if not self._state.tags and not isinstance(self._state, routing.APIRoute):
            self._state.tags = [default_tag]

    async def resolve(self, request: Request, body: Any) -> "Resolved":
        solved = await solve_dependencies(
            request=request,
            dependant=self._dependant,
            body=body,
            dependency_overrides_provider=self._state.dependency_overrides_provider,
            async_exit_stack=request.scope["fastapi_inner_astack"],
            embed_body_fields=self._state._embed_body_fields,
        )
        if solved.errors:
            raise RequestValidationError(solved.errors)
        return Resolved(request, solved)


def _body_field(annotation: Any) -> Any:
    if "_field" not in vars(annotation):
        annotation._field = create_model_field(
            "body", annotation, field_info=params.Body(annotation=annotation)
        )
    return annotation._field


@dataclass(slots=True)
class Resolved:
    """A request whose dependencies have been resolved."""

    request: Request
    _solved: SolvedDependency

    @property
    def values(self) -> dict[str, Any]:
        return self._solved.values

    def finish(self, response: Response) -> Response:
        """Apply what dependencies did to their `Response` and `BackgroundTasks` parameters."""
        theirs = self._solved.response
        response.raw_headers.extend(theirs.raw_headers)
        if theirs.status_code and response.status_code < 300:
            response.status_code = theirs.status_code
        if response.background is None:
            response.background = self._solved.background_tasks
        return response


class _Deferred(MutableMapping[str, Any]):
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


class LiveRouter(APIRouter):
    """A router whose routes follow declarations made after it was included."""

    _stale = False

    def refresh(self, routes: list[BaseRoute]) -> list[BaseRoute]:
        """Given the current routes, return the up-to-date ones."""
        raise NotImplementedError

    def invalidate(self) -> None:
        self._stale = True

    def attach(self, router: APIRouter) -> None:
        """`include_router`, without building the child's routes or nesting its lifespan in ours."""
        context = routing._RouterIncludeContext.for_include(parent_router=self, included_router=router)
        self._routes.append(routing._IncludedRouter(original_router=router, include_context=context))

    @property
    def routes(self) -> list[BaseRoute]:
        self._catch_up()
        return self._routes

    @routes.setter
    def routes(self, routes: list[BaseRoute]) -> None:
        self._routes = routes

    def _catch_up(self) -> None:
        if self._stale:
            self._stale = False
            self._routes = self.refresh(self._routes)
            self._routes_version += 1

    def _mark_routes_changed(self) -> None:
        # The app added a route of its own, which has to be sorted in among ours.
        self.invalidate()

    def _get_routes_version(self, seen: set[int] | None = None) -> int:
        self._catch_up()
        return super()._get_routes_version(seen)

    def _contains_router(self, router: APIRouter, seen: set[int] | None = None) -> bool:
        # Being included is no reason to build the routes yet.
        stale, self._stale = self._stale, False
        try:
            return super()._contains_router(router, seen)
        finally:
            self._stale = stale
