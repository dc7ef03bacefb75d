"""Keeps a token in a cookie, and shows it to `auth=` as a client's header would."""

import time
from typing import Any

from fastapi.openapi.models import APIKey, APIKeyIn
from starlette.exceptions import HTTPException
from starlette.responses import Response

from fastapi_maniflex.access.permissions import forbidden, unauthorized
from fastapi_maniflex.adapters.auth import acting_as
from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import network_of
from fastapi_maniflex.routing.internals.solving import AuthDependency
from fastapi_maniflex.tasks import call_function

_COOKIE = "maniflex_admin"
# A browser drops a longer cookie without a word.
_LONGEST_TOKEN = 4_000
_FAILURES, _FAILURE_SECONDS, _ADDRESSES = 10, 60, 10_000


async def identify(visit: Visit, token: str | None = None) -> None:
    """Raises 401 or 403 unless the caller may use the panel."""
    panel = visit.panel
    if panel.auth is None:
        return
    login, token = panel.auth.described, token or visit.request.cookies.get(_COOKIE)
    if token:
        name, value = _header_for(login, token)
        visit.scope["headers"] = [
            *(pair for pair in visit.scope["headers"] if pair[0] != name),
            (name, value),
        ]
        visit.can_sign_out = True
    if (principal := await panel.auth.authenticate(visit.scope)) is None:
        raise unauthorized("sign in to go on", login.challenge)
    visit.principal = principal
    if not panel.access.allows(
        panel.host.catalog().resources[panel.host.app_registration.cls].access.with_permissions(principal)
    ):
        raise forbidden(f"this panel needs {panel.access}")
    visit.scope |= acting_as(panel.host, principal)


def has_form(visit: Visit) -> bool:
    """For Basic the browser has a form of its own, and for a cookie the app has."""
    login = None if visit.panel.auth is None else visit.panel.auth.described
    if login is None or visit.panel.login is not None:
        return login is not None
    return any(
        each.model.in_ is APIKeyIn.header if isinstance(each.model, APIKey) else login.challenge == "Bearer"
        for each in login.schemes[:1]
    )


def _header_for(login: AuthDependency, token: str) -> tuple[bytes, bytes]:
    first: Any = login.schemes[0].model if login.schemes else None
    if isinstance(first, APIKey) and first.in_ is APIKeyIn.header:
        return first.name.lower().encode(), token.encode()
    return b"authorization", f"Bearer {token}".encode()


async def sign_in(visit: Visit, given: dict[str, str]) -> Response:
    panel, client = visit.panel, visit.request.client
    address, now = network_of(client.host if client else ""), time.monotonic()
    # Counted before the check, so that many at once gain nothing.
    recent = [each for each in panel.failures.pop(address, ()) if now - each < _FAILURE_SECONDS]
    panel.failures[address] = [*recent, now][:_FAILURES]
    if len(panel.failures) > _ADDRESSES:
        del panel.failures[next(iter(panel.failures))]
    try:
        if len(recent) >= _FAILURES:
            raise ApiError(429, "RATE_LIMITED", "too many attempts; wait a minute")
        token = await _token_for(visit, given)
        await identify(visit, token)
    except HTTPException as refusal:
        visit.principal, visit.can_sign_out = None, False
        problem = (
            "That did not sign you in."
            if refusal.status_code == 401
            else f"{str(refusal.detail).capitalize()}."
        )
        return visit.page("login.html", refusal.status_code, problem=problem, given=given)
    panel.failures[address] = recent
    # Only a path beneath the panel, so that no link can send a person elsewhere.
    onward = given.get("next", "")
    response = visit.redirect(onward if onward[:1].isalnum() and onward.isprintable() else "")
    visit.set_cookie(response, _COOKIE, token)
    return response


async def _token_for(visit: Visit, given: dict[str, str]) -> str:
    token, login = given.get("token", "").strip(), visit.panel.login
    if login is not None:
        name, password = given.get("username", ""), given.get("password", "")
        token = await call_function(login, name, password) if name.isprintable() else ""
    if not token or not (isinstance(token, str) and token.isascii() and token.isprintable()):
        raise unauthorized("there is no token", "Bearer")
    if len(token) > _LONGEST_TOKEN:
        raise ApiError(
            400, "BAD_REQUEST", f"a token for this panel may have at most {_LONGEST_TOKEN} characters"
        )
    return token


def sign_out(visit: Visit) -> Response:
    response = visit.redirect("_login")
    visit.set_cookie(response, _COOKIE, "", max_age=0)
    return response
