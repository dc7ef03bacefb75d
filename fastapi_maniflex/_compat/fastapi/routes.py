"""A route that knows which `include_router` call it was reached through.

FastAPI keeps one context for each inclusion of a route, with that call's prefix and dependencies. It shows
the context to `get_route_handler` through a private context variable only.
"""

import dataclasses
from typing import Any

from fastapi import params, routing
from starlette.types import ASGIApp, Scope

from fastapi_maniflex._compat.checks import required

with required("fastapi", "tell which dependencies guard a route"):
    from fastapi.routing import (
        _effective_route_context_var,
        _EffectiveRouteContext,
        _get_scope_effective_route_context,
    )
    from fastapi.utils import create_model_field


class InclusionAwareRoute(routing.APIRoute):
    """A route whose `get_route_handler` is called once for each inclusion, on every version of FastAPI."""

    def current_inclusion(self) -> Any:
        """Inside `get_route_handler`, return the route as it is being included, or else the route itself."""
        context = _effective_route_context_var.get()
        return context if context is not None and context.original_route is self else self

    def selected_app(self, scope: Scope) -> ASGIApp:
        """Return the ASGI app of the inclusion that matched. It skips FastAPI's check of the method."""
        context = _get_scope_effective_route_context(scope)
        app: ASGIApp = context.app if context is not None and context.original_route is self else self.app
        return app


def embeds_body(inclusion: Any) -> bool:
    """Return whether the body parameters of a route's dependencies are members of one JSON object."""
    return bool(inclusion._embed_body_fields)


def body_field(annotation: Any) -> Any:
    """Return the field from which FastAPI documents a request body of this type."""
    return create_model_field("body", annotation, field_info=params.Body(annotation=annotation))


def _build_handlers_at_inclusion() -> None:
    """Make an older FastAPI build the handlers of our routes when it includes them, as a newer one does.

    It builds a handler for every request instead, and none before it writes the OpenAPI document. It has no
    hook for an inclusion, so its constructor is wrapped. Other routes are left as they are.
    """
    construct = _EffectiveRouteContext.from_api_route

    def from_api_route(*, original_route: Any, **options: Any) -> Any:
        context = construct(original_route=original_route, **options)
        if isinstance(original_route, InclusionAwareRoute):
            token = _effective_route_context_var.set(context)
            try:
                context.app = routing.request_response(original_route.get_route_handler())
            finally:
                _effective_route_context_var.reset(token)
        return context

    _EffectiveRouteContext.from_api_route = staticmethod(from_api_route)  # type: ignore[method-assign]


with required("fastapi", "tell which dependencies guard a route"):
    if "app" not in {field.name for field in dataclasses.fields(_EffectiveRouteContext)}:
        _build_handlers_at_inclusion()
