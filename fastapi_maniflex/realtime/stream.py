"""`EventStream`: the feature that streams one model's events from a route under the model's path."""

from collections.abc import Collection

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.adapters.auth import AdapterAuth, validate_origins
from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.events import Bus
from fastapi_maniflex.events.event import Patterns
from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.realtime.hub import Hub
from fastapi_maniflex.realtime.sse import EventSource
from fastapi_maniflex.realtime.viewer import RealtimeOptions, Viewer
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ExtraRoute
from fastapi_maniflex.setup.feature import Feature

_LIST_OPTIONS = {"filter", "where", "q", "include", "counts"}


class EventStream(Feature):
    """Adds `GET /_events`, which sends the model's events from this bus as server-sent events."""

    _applies_once = True

    def __init__(self, bus: Bus, *, origins: Collection[str] = ()) -> None:
        self._bus = bus
        self._origins = validate_origins(origins)

    def _applies_to(self, model: ModelSpec) -> bool:
        return model.view is None

    def _install(self, registration: Registration) -> None:
        if Operation.LIST not in registration.operations:
            registration.problems.append(
                f"{registration.name}: EventStream needs the list operation. Add that, or drop it"
            )
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        auth = AdapterAuth(registration.steps.auth)
        options = RealtimeOptions(hub=Hub.of(registration.host, self._bus), auth=auth, origins=self._origins)
        patterns = Patterns([f"{snake_case(registration.name)}.*"])

        async def reject_query_options(ctx: OperationContext) -> None:
            if ctx.query.needs_authorization and ctx.request.query_params.keys() & _LIST_OPTIONS:
                raise invalid_query("a stream of events takes no filter, search or include")

        async def stream(ctx: OperationContext) -> None:
            if ctx.query.filters:
                raise forbidden("a hook narrows this list in a way that events cannot follow")
            viewer = Viewer(options, ctx.request)
            await viewer.authenticate()
            ctx.response = EventSource(viewer, ctx.request, patterns)

        route = ExtraRoute(
            name="events",
            operation=Operation.LIST,
            address=RoutePath("GET", suffix="/_events"),
            parse=reject_query_options,
            respond=stream,
            description="Each change to a row that the caller may read. It takes `Last-Event-ID`.",
            media_types=(EventSource.media_type,),
        )
        registration.add_route(route, "EventStream")
