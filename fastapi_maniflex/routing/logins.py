"""For a front door that has a login of its own."""

from typing import Any

from fastapi_maniflex.pipeline.principal import Principal
from fastapi_maniflex.routing.internals.solving import OVERRIDES_KEY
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
