"""One search box for several models."""

from collections.abc import Collection, Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from sqlmodel import SQLModel
from starlette.exceptions import HTTPException

from fastapi_maniflex.errors import ConfigurationError, hint, invalid_query, quoted
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import SearchHit
from fastapi_maniflex.pipeline.hook_context import HookContext
from fastapi_maniflex.pipeline.search import search
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RequestState
from fastapi_maniflex.query.parse import parse_positive_int
from fastapi_maniflex.routing.dependencies import function_depending_on
from fastapi_maniflex.routing.endpoint import request_state
from fastapi_maniflex.routing.internals.routes import Handler, IncludedRoute
from fastapi_maniflex.routing.openapi.parameters import Parameter, code_list, query_parameter
from fastapi_maniflex.routing.openapi.route_docs import error_responses
from fastapi_maniflex.routing.route import EnvelopedRoute, body_for

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex
    from fastapi_maniflex.runtime import Runtime


class ManiflexSearchEnvelope(BaseModel):
    data: list[SearchHit]


def search_router(
    mfx: "Maniflex",
    *,
    models: Iterable[type[SQLModel]] | None = None,
    path: str = "/search",
    per_model: int | None = None,
) -> APIRouter:
    """`GET /search?q=`, over `models` or else every searchable model whose list route is served."""
    if per_model is not None and (type(per_model) is not int or per_model < 0):
        raise ConfigurationError(
            f"search_router: per_model is {per_model!r}. Give a whole number of 0 or more"
        )
    runtime, chosen = mfx._runtime, None if models is None else tuple(models)
    runtime.declare("search_router()")
    runtime.checks.append(lambda: _problems(runtime, chosen))
    logins = dict.fromkeys([mfx._auth, *(each.options.auth for each in runtime.registrations.values())])
    router = APIRouter(lifespan=runtime.lifespan)
    router.routes.append(_SearchRoute(path, runtime, chosen, per_model, [each for each in logins if each]))
    return router


def _problems(registry: "Runtime", models: Collection[type[Any]] | None) -> list[str]:
    searchable = [cls for cls, each in registry.registrations.items() if each.model and each.model.search]
    if not (searchable if models is None else models):
        return ["search_router has no model to search. Mark a text field Searchable"]
    return [
        f"search_router: {getattr(cls, '__name__', cls)} is not a registered model with a Searchable field"
        for cls in models or ()
        if cls not in searchable
    ]


class _SearchRoute(EnvelopedRoute):
    allowed = ("GET", "HEAD", "OPTIONS")

    def __init__(
        self,
        path: str,
        runtime: "Runtime",
        models: Collection[type[Any]] | None,
        per_model: int | None,
        logins: list[Any],
    ) -> None:
        self.host = self._runtime = runtime
        self.extensions, self.labels = (
            runtime.app_registration.extensions,
            (runtime.app_registration.name, "search"),
        )
        self._models, self._per_model = models, per_model
        # Only so that OpenAPI has their schemes. Each model runs its own.
        every_login = function_depending_on({f"login_{n}": login for n, login in enumerate(logins)})
        session = {} if runtime.session is None else {"session": runtime.session}
        super().__init__(
            path,
            function_depending_on({"logins": every_login, **session}),
            methods=["GET"],
            name="search",
            description="The best matches among the models that the caller may list.",
            response_class=JSONResponse,
            response_model=ManiflexSearchEnvelope,
            responses=error_responses([400]),
        )

    def get_route_handler(self) -> Handler:
        inclusion = IncludedRoute(self)
        inclusion.document(body=None, extra=lambda: {"parameters": self._parameters()}, default_tag="Search")
        solver = cache(lambda: inclusion.solver(public=False).dropping("logins"))

        async def handler(request: Request) -> Response:
            catalog = await self.host.ready(request.app)
            resolved = await solver().solve(request, await body_for(inclusion, request, catalog.limits))
            async with request_state(self.host, resolved) as shared:
                hits = await self._search(shared, request)
            body = ManiflexSearchEnvelope(data=hits).model_dump_json()
            return resolved.finish(Response(body, media_type="application/json"))

        return handler

    def _offered(self) -> dict[str, type[Any]]:
        served = [
            cls
            for cls, each in self._runtime.registrations.items()
            if each.model and each.model.search and each.is_included and Operation.LIST in each.operations
        ]
        return {cls.__name__: cls for cls in (served if self._models is None else self._models)}

    async def _search(self, shared: RequestState, request: Request) -> list[SearchHit]:
        given, limits, offered = request.query_params, shared.catalog.limits, self._offered()
        if not (text := given.get("q", "").strip()):
            raise invalid_query("q is needed: the words to search for")
        limit = parse_positive_int("limit", given["limit"]) if "limit" in given else limits.default_page_size
        named = [
            name for value in given.getlist("models") for part in value.split(",") if (name := part.strip())
        ]
        for name in named:
            if name not in offered:
                raise invalid_query(f"there is no searchable model {quoted(name)}; {hint(name, offered)}")
        models = [offered[name] for name in dict.fromkeys(named or offered)]
        if not models:
            return []

        def stranger(resource: CompiledResource) -> OperationContext:
            return HookContext(shared, resource, Operation.LIST, request, None)

        async def enter(resource: CompiledResource) -> OperationContext:
            view = await shared.authorizer.authorize(stranger(resource), resource, Operation.LIST)
            # What follows Auth on the model's list route, as a rate limit does.
            for insert in (
                self._runtime.registrations[resource.model.cls].endpoint(Operation.LIST).feature_stages
            ):
                if insert.position.follows_auth:
                    await insert.run(view)
            return view

        refusals: list[HTTPException] = []
        hits = await search(
            stranger(shared.catalog.resource(models[0])),
            text,
            models,
            min(limit, limits.search_hits),
            self._per_model,
            enter,
            refusals,
        )
        # An empty result would look like an answer to a caller who only lacks credentials.
        if refusals and (named or len(refusals) == len(models)):
            raise refusals[0]
        return hits

    def _parameters(self) -> list[Parameter]:
        limits = self._runtime.limits
        words = query_parameter(
            "q", "The words to find.", type="string", minLength=1, maxLength=limits.search_length
        )
        default = min(limits.default_page_size, limits.search_hits)
        return [
            words | {"required": True},
            query_parameter(
                "limit",
                f"How many hits, cut to {limits.search_hits}.",
                type="integer",
                minimum=1,
                default=default,
            ),
            query_parameter(
                "models", f"Only these, separated by commas: {code_list(self._offered())}.", type="string"
            ),
        ]
