"""The search route, which searches several models at once."""

from collections.abc import Collection, Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from fastapi_maniflex.adapters.auth import request_state
from fastapi_maniflex.errors import ConfigurationError, hint, invalid_query, quoted
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import SearchHit
from fastapi_maniflex.pipeline.hook_context import HookContext
from fastapi_maniflex.pipeline.search import search
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RequestState
from fastapi_maniflex.query.parse import is_prefix_mode
from fastapi_maniflex.query.values import parse_whole_number
from fastapi_maniflex.routing.dependencies import function_depending_on
from fastapi_maniflex.routing.included_route import DefaultTag, Handler, IncludedRoute
from fastapi_maniflex.routing.openapi.error_responses import error_responses
from fastapi_maniflex.routing.openapi.parameters import SEARCH_MODE, Parameter, code_list, query_parameter
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route import EnvelopedRoute, body_for

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex
    from fastapi_maniflex.runtime import Runtime


class ManiflexSearchEnvelope(BaseModel):
    data: list[SearchHit]


def search_router(
    mfx: "Maniflex",
    *,
    models: Iterable[type[Any]] | None = None,
    path: str = "/search",
    per_model: int | None = None,
) -> APIRouter:
    """Return a router with `GET /search?q=`.

    The route searches `models`, or by default every searchable model whose list route is served.
    """
    if per_model is not None and (type(per_model) is not int or per_model < 0):
        raise ConfigurationError(
            f"search_router: per_model is {per_model!r}. Give a whole number of 0 or more"
        )
    runtime = mfx._runtime
    classes = None if models is None else tuple(models)
    runtime.declare("search_router()")
    runtime.checks.append(lambda: _problems(runtime, classes))
    model_auths = [registration.options.auth for registration in runtime.registrations.values()]
    auth_dependencies = [auth for auth in dict.fromkeys([mfx._auth, *model_auths]) if auth]
    router = APIRouter(lifespan=runtime.lifespan)
    router.routes.append(_SearchRoute(path, runtime, classes, per_model, auth_dependencies))
    return router


def _searchable(runtime: "Runtime") -> dict[type[Any], Registration]:
    return {
        registration.cls: registration
        for registration in runtime.registrations.values()
        if registration.model and registration.model.search and registration.first is None
    }


def _problems(runtime: "Runtime", models: Collection[type[Any]] | None) -> list[str]:
    searchable = list(_searchable(runtime))
    if not (searchable if models is None else models):
        return ["search_router has no model to search. Mark a text field Searchable"]
    return [
        f"search_router: {getattr(cls, '__name__', cls)} is not a registered model with a Searchable field"
        for cls in models or ()
        if cls not in searchable
    ]


class _SearchRoute(EnvelopedRoute):
    """The route that `search_router` adds. Each model authenticates and authorizes the caller separately."""

    allowed = ("GET", "HEAD", "OPTIONS")

    def __init__(
        self,
        path: str,
        runtime: "Runtime",
        models: Collection[type[Any]] | None,
        per_model: int | None,
        auth_dependencies: list[Any],
    ) -> None:
        self.host = self._runtime = runtime
        self.extensions = runtime.app_registration.extensions
        self.labels = (runtime.app_registration.name, "search")
        self._models = models
        self._per_model = per_model
        # These are declared only so that OpenAPI shows their security schemes. Each model runs its own.
        all_auth = function_depending_on({f"login_{n}": auth for n, auth in enumerate(auth_dependencies)})
        session = {} if runtime.session is None else {"session": runtime.session}
        super().__init__(
            path,
            function_depending_on({"logins": all_auth, **session}),
            methods=["GET"],
            name="search",
            description="The best matches among the models that the caller may list.",
            response_class=JSONResponse,
            response_model=ManiflexSearchEnvelope,
            responses=error_responses([400]),
            tags=[DefaultTag("Search")],
        )

    def get_route_handler(self) -> Handler:
        inclusion = IncludedRoute(self)
        inclusion.document(body=None, extra=lambda: {"parameters": self._parameters()})
        solver = cache(lambda: inclusion.solver(public=False).dropping("logins"))

        async def handler(request: Request) -> Response:
            catalog = await self.host.ready(request.app)
            resolved = await solver().solve(request, await body_for(inclusion, request, catalog.limits))
            async with request_state(self.host, resolved) as shared:
                hits = await self._search(shared, request)
            body = ManiflexSearchEnvelope(data=hits).model_dump_json()
            return resolved.finish(Response(body, media_type="application/json"))

        return handler

    def _searched_models(self) -> dict[str, type[Any]]:
        """Return the models that this route can search, by class name."""
        if self._models is not None:
            return {cls.__name__: cls for cls in self._models}
        return {
            cls.__name__: cls
            for cls, registration in _searchable(self._runtime).items()
            if registration.is_included and Operation.LIST in registration.operations
        }

    async def _search(self, shared: RequestState, request: Request) -> list[SearchHit]:
        """Parse the query string, and search the models that the caller may list."""
        query = request.query_params
        limits = shared.catalog.limits
        available = self._searched_models()
        if not (text := query.get("q", "").strip()):
            raise invalid_query("q is needed: the words to search for")
        limit = parse_whole_number("limit", query["limit"]) if "limit" in query else limits.default_page_size
        requested = [
            name for value in query.getlist("models") for part in value.split(",") if (name := part.strip())
        ]
        for name in requested:
            if name not in available:
                raise invalid_query(f"there is no searchable model {quoted(name)}; {hint(name, available)}")
        models = [available[name] for name in dict.fromkeys(requested or available)]
        if not models:
            return []

        def anonymous_context(resource: CompiledResource) -> OperationContext:
            return HookContext(shared, resource, Operation.LIST, request, None)

        async def authorize(resource: CompiledResource) -> OperationContext:
            caller = await shared.authorizer.authorize(anonymous_context(resource), resource, Operation.LIST)
            shared.callers.setdefault((resource, Operation.LIST), caller)
            # Also run the stages that follow Auth on the model's list route, such as a rate limit.
            endpoint = self._runtime.registrations[resource.model.resource_id].endpoint(Operation.LIST)
            for stage in endpoint.feature_stages:
                if stage.position.follows_auth:
                    await stage.run(caller)
            return caller

        refusals: list[HTTPException] = []
        ctx = anonymous_context(shared.catalog.resource(models[0]))
        limit = min(limit, limits.search_hits)
        is_prefix = is_prefix_mode(query.get("q_mode", ""))
        hits = await search(
            ctx, text, models, limit, self._per_model, authorize, refusals, is_prefix=is_prefix
        )
        # An empty result would mislead a caller who only lacks credentials.
        if refusals and (requested or len(refusals) == len(models)):
            raise refusals[0]
        return hits

    def _parameters(self) -> list[Parameter]:
        """Return the route's OpenAPI parameters."""
        limits = self._runtime.limits
        words = query_parameter(
            "q", "The words to find.", type="string", minLength=1, maxLength=limits.search_length
        )
        model_names = code_list(self._searched_models())
        default = min(limits.default_page_size, limits.search_hits)
        return [
            words | {"required": True},
            SEARCH_MODE,
            query_parameter(
                "limit",
                f"How many hits, cut to {limits.search_hits}.",
                type="integer",
                minimum=1,
                default=default,
            ),
            query_parameter("models", f"Only these, separated by commas: {model_names}.", type="string"),
        ]
