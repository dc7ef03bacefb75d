"""The panel's routes."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from sqlmodel import SQLModel
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse

from fastapi_maniflex.access.permissions import Authenticated, Predicate, Public, Rule, as_rule
from fastapi_maniflex.adapters.auth import AdapterAuth
from fastapi_maniflex.admin import authentication, delete_views, detail_views, form_views, list_views
from fastapi_maniflex.admin.import_views import import_file
from fastapi_maniflex.admin.panel import HEADERS, Folder, Panel
from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.admin.sections import RESERVED, Section
from fastapi_maniflex.errors import ApiError, ConfigurationError, not_found, requires_extra
from fastapi_maniflex.pipeline.http.forms import FileRule, open_browser_form
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.internals.solving import close_dependencies
from fastapi_maniflex.routing.route import adapter_route_class

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex

Page = Callable[..., Awaitable[Response]]

# By method and last segment. A POST is also given its form.
_OF_MODEL: dict[tuple[str, str], Page] = {
    ("GET", ""): list_views.rows,
    ("POST", ""): lambda visit, section, form: form_views.save(visit, section, None, form),
    ("GET", "new"): partial(form_views.show_form, key=None),
    ("GET", "_options"): list_views.options,
    ("GET", "_export"): list_views.export,
    ("GET", "_import"): import_file,
    ("POST", "_import"): import_file,
    ("POST", "_delete"): delete_views.delete_many,
}
_OF_ROW: dict[tuple[str, str], Page] = {
    ("GET", ""): detail_views.detail,
    ("GET", "view"): detail_views.detail,
    ("POST", ""): form_views.save,
    ("POST", "view"): form_views.save,
    ("GET", "edit"): form_views.show_form,
    ("GET", "file"): detail_views.file,
    ("GET", "history"): detail_views.history,
    ("GET", "delete"): delete_views.confirm,
    ("POST", "delete"): delete_views.delete,
    ("POST", "restore"): delete_views.restore,
}


def admin_router(
    mfx: "Maniflex",
    *,
    auth: Dependency | None = None,
    login: Callable[[str, str], Any] | None = None,
    access: Rule | Predicate = Authenticated,
    models: Iterable[type[SQLModel]] | None = None,
    read_only: bool = False,
    title: str = "Admin",
    templates: Folder | None = None,
    static: Folder | None = None,
) -> APIRouter:
    """Include it under a prefix. `login(username, password)` gives a token that `auth` accepts, or None."""
    with requires_extra("admin"):
        import jinja2  # noqa: F401
        import python_multipart  # noqa: F401
    if auth is None and (login is not None or access is not Public):
        raise ConfigurationError(
            "admin_router needs auth=. For a panel that anyone may open, say access=Public"
        )
    runtime = mfx._runtime
    runtime.declare("admin_router()")
    panel = Panel(
        host=runtime,
        auth=None if auth is None else AdapterAuth(auth),
        login=login,
        access=as_rule(access),
        models=None if models is None else tuple(models),
        read_only=read_only,
        title=title,
        templates=templates,
        static=static,
    )
    runtime.checks.append(panel.problems)
    router = APIRouter(
        lifespan=runtime.lifespan, include_in_schema=False, route_class=adapter_route_class(runtime, "admin")
    )

    @router.get("/static/{name:path}")
    async def admin_asset(name: str) -> Response:
        if name not in panel.assets:
            raise not_found("File")
        return FileResponse(panel.assets[name], headers=HEADERS | {"Cache-Control": "max-age=300"})

    @router.api_route("/{path:path}", methods=["GET", "POST"])
    async def admin_page(request: Request, path: str) -> Response:
        await runtime.ready(request.app)
        # Each read and write opens its own session, and must not wait for one that this request holds.
        await close_dependencies(request)
        visit = Visit(panel, request, path)
        try:
            return await _answer(visit, path)
        except HTTPException as failure:
            if failure.status_code == 401 and authentication.has_form(visit):
                query = f"?{request.url.query}" if request.url.query else ""
                return visit.redirect("_login", next=path + query if request.method == "GET" else None)
            if failure.status_code < 400:
                # The app's login sends the browser to its own page.
                return Response(status_code=failure.status_code, headers=failure.headers)
            return visit.failure(as_api_error(failure) or not_found("Page"))

    return router


async def _answer(visit: Visit, path: str) -> Response:
    request, panel = visit.request, visit.panel
    method = "POST" if request.method == "POST" else "GET"
    if path in ("_login", "_logout") and authentication.has_form(visit):
        if method == "GET":
            return visit.page("login.html", given=request.query_params)
        async with open_browser_form(request, {}, panel.host.limits) as form:
            visit.check_csrf(form)
        return (
            await authentication.sign_in(visit, dict(form.texts))
            if path == "_login"
            else authentication.sign_out(visit)
        )
    await authentication.identify(visit)
    slug, *rest = path.rstrip("/").split("/")
    await visit.learn_rights(section := panel.sections.get(slug))
    if not slug and method == "GET":
        return await list_views.dashboard(visit)
    if section is None:
        raise not_found("Page")
    page, arguments = _route(section, method, rest)
    if method == "GET":
        return await page(visit, section, *arguments)
    if panel.read_only:
        raise ApiError(405, "METHOD_NOT_ALLOWED", "this panel is read-only", headers={"Allow": "GET, HEAD"})
    rules = (
        {"file": FileRule(section.resource.limits.import_bytes)}
        if page is import_file
        else form_views.file_rules(section)
    )
    async with open_browser_form(request, rules, section.resource.limits) as form:
        visit.check_csrf(form)
        return await page(visit, section, *arguments, form)


def _route(section: Section, method: str, rest: list[str]) -> tuple[Page, list[Any]]:
    width = 0 if section.is_singleton else len(section.model.key)
    if width and (not rest or (len(rest) == 1 and rest[0] in RESERVED)):
        page, arguments = _OF_MODEL.get((method, "".join(rest))), []
    else:
        page, arguments = _OF_ROW.get((method, "/".join(rest[width:]))), [rest[:width]]
    if page is None or (arguments and len(rest) < width):
        raise not_found("Page")
    return page, arguments
