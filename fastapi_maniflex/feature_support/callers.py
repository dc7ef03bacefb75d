"""Tells callers apart, for keys in a store."""

import hashlib
import ipaddress
import json
from contextlib import suppress
from typing import Any

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

# They differ between two tokens of one caller.
_OF_THE_TOKEN = ("exp", "iat", "jti", "nbf")


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def caller_of(ctx: OperationContext) -> list[Any]:
    """The tenant and the user, or else the client's address."""
    principal = ctx.principal
    if principal is None:
        return ["address", network_of(ctx.request.client.host if ctx.request.client else "")]
    if principal.user_id is None:
        return ["nameless", *all_of(principal)]
    return [
        "user",
        *(None if each is None else str(each) for each in (principal.tenant_id, principal.user_id)),
    ]


def all_of(principal: Principal | None) -> list[Any]:
    if principal is None:
        return []
    grants = [sorted(map(str, each)) for each in (principal.roles, principal.scopes, principal.permissions)]
    claims = sorted(
        (str(name), repr(value)) for name, value in principal.claims.items() if name not in _OF_THE_TOKEN
    )
    return [repr(principal.tenant_id), repr(principal.user_id), *grants, claims]


def network_of(host: str) -> str:
    with suppress(ValueError):
        address = ipaddress.IPv6Address(host)
        # One client can choose any address of its /64.
        return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
    return host
