"""For a front door that has a login of its own."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.principal import Principal
from fastapi_maniflex.pipeline.vocabulary import Operation
from fastapi_maniflex.routing.endpoint import declaring, new_call
from fastapi_maniflex.routing.internals.solving import OVERRIDES_KEY, Solver, afresh
from fastapi_maniflex.routing.registration import Registrar


def acting_as(host: Registrar, principal: Principal | None) -> dict[str, Any]:
    """In a request's scope, it stands in for the `auth=` of `Maniflex`. A model's own still runs."""

    async def given() -> Principal | None:
        return principal

    usual = host.own.options.auth
    keys = (
        [usual]
        if usual
        else [each.steps.auth for each in host.registrations.values() if each.options.auth is None]
    )
    return {OVERRIDES_KEY: dict.fromkeys(keys, given)}


@asynccontextmanager
async def probing(host: Registrar, scope: Mapping[str, Any]) -> AsyncIterator[Context]:
    """A context that is only for asking the models' guards about a caller."""
    async with afresh(scope) as request:
        needed = {} if host.session is None else {"session": host.session}
        resolved = await Solver.of("", declaring(needed), [], public=False).solve(request)
        call = new_call(host, host.catalog(), resolved.values.get("session"))
        try:
            yield Context(call, call.catalog.entries[App], Operation.ACTION, request, None)
        finally:
            await call.end()
