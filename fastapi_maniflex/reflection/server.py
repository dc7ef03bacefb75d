"""Builds the app that `maniflex serve` runs."""

import hmac
import sys
from ipaddress import ip_address
from types import ModuleType
from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import Depends, FastAPI
from fastapi.responses import PlainTextResponse, RedirectResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from sqlalchemy import URL
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from fastapi_maniflex.access.permissions import Authenticated, Principal, Public, unauthorized
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.app import Maniflex
from fastapi_maniflex.features.aggregate import Aggregate
from fastapi_maniflex.features.export import Export
from fastapi_maniflex.model.markers import Filterable, Sortable
from fastapi_maniflex.reflection.modules import models_module
from fastapi_maniflex.reflection.plan import Plans

_MODULE_NAME = "maniflex_reflected_models"


def build_app(plans: Plans, url: URL, *, may_write: bool, token: str | None) -> FastAPI:
    """Return an app for the classes that `maniflex reflect` would write, so that the two cannot differ."""
    module = sys.modules[_MODULE_NAME] = ModuleType(_MODULE_NAME)
    exec(compile(models_module(plans), _MODULE_NAME, "exec"), vars(module))
    auth = None if token is None else _token_auth(token)
    mfx = Maniflex(url, auth=auth)
    mfx.use(Aggregate(), Export())
    for plan in plans.values():
        operations: Any = plan.operations(may_write=may_write)
        cls = getattr(module, plan.class_name)
        mfx.register(cls, path=plan.path, operations=operations, fields={"*": [Filterable, Sortable]})
    app = FastAPI(title="Database")
    app.include_router(mfx.router, prefix="/api")
    access = Public if auth is None else Authenticated
    app.include_router(admin_router(mfx, auth=auth, access=access, read_only=not may_write), prefix="/admin")
    app.add_api_route("/", lambda: RedirectResponse("/docs"), include_in_schema=False)
    if token is None:
        app.add_middleware(_LoopbackNamesOnly)
    return app


def _token_auth(token: str) -> Any:
    scheme = HTTPBearer(auto_error=False)

    async def check(
        sent: Annotated[HTTPAuthorizationCredentials | None, Depends(scheme)],
    ) -> Principal | None:
        if sent is None:
            return None
        if not hmac.compare_digest(sent.credentials.encode(), token.encode()):
            raise unauthorized("the token is not valid", "Bearer")
        return Principal(user_id="token")

    return check


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


class _LoopbackNamesOnly:
    """Refuses a request for another host name. A web page could otherwise point its own name at loopback."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or is_loopback(_host_name(scope)):
            await self._app(scope, receive, send)
        else:
            message = "Without a token, this server answers only at localhost or a loopback address"
            await PlainTextResponse(message, 400)(scope, receive, send)


def _host_name(scope: Scope) -> str:
    try:
        return urlsplit("//" + Headers(scope=scope).get("host", "")).hostname or ""
    except ValueError:
        return ""
