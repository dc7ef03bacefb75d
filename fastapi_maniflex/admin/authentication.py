"""Signing in to the admin panel.

The token is kept in a cookie, and passed to `auth=` in the header that an API client would send.
"""

import time
from typing import Any

from fastapi.openapi.models import APIKey, APIKeyIn
from starlette.exceptions import HTTPException
from starlette.responses import Response

from fastapi_maniflex.access.permissions import forbidden, unauthorized
from fastapi_maniflex.adapters.auth import auth_override_scope
from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import network_of
from fastapi_maniflex.routing.solving import AuthDependency
from fastapi_maniflex.tasks import call_function

_COOKIE = "maniflex_admin"
# A browser silently drops a longer cookie.
_MAX_TOKEN_LENGTH = 4_000
_MAX_FAILURES = 10
_FAILURE_SECONDS = 60
_MAX_ADDRESSES = 10_000


async def authenticate(admin: AdminRequest, token: str | None = None) -> None:
    """Authenticate the caller. Raise 401 or 403 unless they may use the panel."""
    panel = admin.panel
    if panel.auth is None:
        return
    dependency = panel.auth.described
    token = token or admin.request.cookies.get(_COOKIE)
    if token:
        name, value = _header_for(dependency, token)
        other_headers = [pair for pair in admin.scope["headers"] if pair[0] != name]
        admin.scope["headers"] = [*other_headers, (name, value)]
        admin.can_sign_out = True
    if (principal := await panel.auth.authenticate(admin.scope)) is None:
        raise unauthorized("sign in to go on", dependency.challenge)
    admin.principal = principal
    app_access = panel.host.catalog().resources[panel.host.app_registration.resource_id].access
    if not panel.access.allows(app_access.with_permissions(principal)):
        raise forbidden(f"this panel needs {panel.access}")
    admin.scope |= auth_override_scope(panel.host, principal)


def has_sign_in_form(admin: AdminRequest) -> bool:
    """Return whether the panel shows its own sign-in form.

    Without `login=`, it does so only for a bearer token or an API key in a header. The browser has its own
    form for Basic authentication, and an app that uses a cookie has its own too.
    """
    auth = admin.panel.auth
    if auth is None:
        return False
    if admin.panel.login is not None:
        return True
    if not auth.described.schemes:
        return False
    scheme = auth.described.schemes[0].model
    return (
        scheme.in_ is APIKeyIn.header if isinstance(scheme, APIKey) else auth.described.challenge == "Bearer"
    )


def _header_for(dependency: AuthDependency, token: str) -> tuple[bytes, bytes]:
    """Return the name and value of the header in which the auth dependency expects a token."""
    scheme: Any = dependency.schemes[0].model if dependency.schemes else None
    if isinstance(scheme, APIKey) and scheme.in_ is APIKeyIn.header:
        return scheme.name.lower().encode(), token.encode()
    return b"authorization", f"Bearer {token}".encode()


async def sign_in(admin: AdminRequest, submitted: dict[str, str]) -> Response:
    """Check the submitted credentials and set the cookie. Failed attempts are rate-limited by address."""
    panel = admin.panel
    client = admin.request.client
    address = network_of(client.host if client else "")
    now = time.monotonic()
    # Count the attempt before checking it, so that concurrent attempts cannot exceed the limit.
    recent = [moment for moment in panel.failures.pop(address, ()) if now - moment < _FAILURE_SECONDS]
    panel.failures[address] = [*recent, now][:_MAX_FAILURES]
    if len(panel.failures) > _MAX_ADDRESSES:
        del panel.failures[next(iter(panel.failures))]
    try:
        if len(recent) >= _MAX_FAILURES:
            raise ApiError(429, "RATE_LIMITED", "too many attempts; wait a minute")
        token = await _token_for(admin, submitted)
        await authenticate(admin, token)
    except HTTPException as error:
        admin.principal = None
        admin.can_sign_out = False
        problem = f"{str(error.detail).capitalize()}."
        if error.status_code == 401:
            problem = "That did not sign you in."
        return admin.page("login.html", error.status_code, problem=problem, given=submitted)
    panel.failures[address] = recent
    # Accept only a path beneath the panel, to prevent an open redirect.
    next_path = submitted.get("next", "")
    response = admin.redirect(next_path if next_path[:1].isalnum() and next_path.isprintable() else "")
    admin.set_cookie(response, _COOKIE, token)
    return response


async def _token_for(admin: AdminRequest, submitted: dict[str, str]) -> str:
    """Return the submitted token, or the one that `login=` gives for the username and password."""
    token = submitted.get("token", "").strip()
    login = admin.panel.login
    if login is not None:
        name = submitted.get("username", "")
        password = submitted.get("password", "")
        token = await call_function(login, name, password) if name.isprintable() else ""
    if not token or not (isinstance(token, str) and token.isascii() and token.isprintable()):
        raise unauthorized("there is no token", "Bearer")
    if len(token) > _MAX_TOKEN_LENGTH:
        raise ApiError(
            400, "BAD_REQUEST", f"a token for this panel may have at most {_MAX_TOKEN_LENGTH} characters"
        )
    return token


def sign_out(admin: AdminRequest) -> Response:
    response = admin.redirect("_login")
    admin.set_cookie(response, _COOKIE, "", max_age=0)
    return response
