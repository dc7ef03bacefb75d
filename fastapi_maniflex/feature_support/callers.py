"""Functions that identify a request's caller, for use in a store's keys."""

import hashlib
import ipaddress
import json
from contextlib import suppress
from typing import Any

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

# Claims that differ between two tokens of the same caller.
_PER_TOKEN_CLAIMS = ("exp", "iat", "jti", "nbf")


def digest(*parts: Any) -> str:
    """Return the SHA-256 of the values' JSON, in hexadecimal."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def caller_identity(ctx: OperationContext) -> list[Any]:
    """Return the values that identify the caller: the tenant and the user.

    An anonymous caller is identified by the client's address, and a principal without a user id by all of its
    contents.
    """
    principal = ctx.principal
    if principal is None:
        return ["address", network_of(ctx.request.client.host if ctx.request.client else "")]
    if principal.user_id is None:
        return ["nameless", *principal_parts(principal)]
    tenant_id = None if principal.tenant_id is None else str(principal.tenant_id)
    return ["user", tenant_id, str(principal.user_id)]


def principal_parts(principal: Principal | None) -> list[Any]:
    """Return a principal's ids, grants and claims, in a form that is the same for each of its tokens."""
    if principal is None:
        return []
    grants = [sorted(map(str, names)) for names in (principal.roles, principal.scopes, principal.permissions)]
    claims = sorted(
        (str(name), repr(value)) for name, value in principal.claims.items() if name not in _PER_TOKEN_CLAIMS
    )
    return [repr(principal.tenant_id), repr(principal.user_id), *grants, claims]


def network_of(host: str) -> str:
    """Return the /64 network of an IPv6 address, or the IPv4 address it maps. Other hosts are unchanged."""
    with suppress(ValueError):
        address = ipaddress.IPv6Address(host)
        # One client can choose any address of its /64.
        return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
    return host
