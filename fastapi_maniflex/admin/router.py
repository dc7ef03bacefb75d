"""The admin panel's router, and the dispatch of a path to its view."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse

from fastapi_maniflex._compat.fastapi.dependencies import close_dependencies
from fastapi_maniflex.access.permissions import Authenticated, Predicate, Public, Rule, as_rule
from fastapi_maniflex.adapters.auth import AdapterAuth
from fastapi_maniflex.admin import authentication, delete_views, detail_views, form_views, list_views
from fastapi_maniflex.admin.import_views import import_file
from fastapi_maniflex.admin.panel import HEADERS, Folder, Panel
from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.admin.sections import RESERVED, Section
from fastapi_maniflex.errors import ApiError, ConfigurationError, not_found, requires_extra
from fastapi_maniflex.pipeline.http.forms import FileRule, open_browser_form
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.key_segments import SLASH, with_slashes_marked
from fastapi_maniflex.routing.route import adapter_route_class

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex

View = Callable[..., Awaitable[Response]]

# Views by method and last path segment. The view of a POST also receives the form.
_MODEL_VIEWS: dict[tuple[str, str], View] = {
    ("GET", ""): list_views.list_rows,
    ("POST", ""): lambda admin, section, form: form_views.save(admin, section, None, form),
    ("GET", "new"): partial(form_views.show_form, key=None),
    ("GET", "_options"): list_views.relation_options,
    ("GET", "_export"): list_views.export,
    ("GET", "_import"): import_file,
    ("POST", "_import"): import_file,
    ("POST", "_delete"): delete_views.delete_many,
}
_ROW_VIEWS: dict[tuple[str, str], View] = {
    ("GET", ""): detail_views.detail,
    ("GET", "view"): detail_views.detail,
    ("POST", ""): form_views.save,
    ("POST", "view"): form_views.save,
    ("GET", "edit"): form_views.show_form,
    ("GET", "file"): detail_views.download,
    ("GET", "history"): detail_views.history,
    ("GET", "delete"): delete_views.confirm_delete,
    ("POST", "delete"): delete_views.delete,
    ("POST", "restore"): delete_views.restore,
}


def admin_router(
    mfx: "Maniflex",
    *,
    auth: Dependency | None = None,
    login: Callable[[str, str], Any] | None = None,
    access: Rule | Predicate = Authenticated,
    models: Iterable[type[Any]] | None = None,
    read_only: bool = False,
    title: str = "Admin",
    templates: Folder | None = None,
    static: Folder | None = None,
) -> APIRouter:
    """Return a router that serves the admin panel. Include it under a prefix.

    `login(username, password)` returns a token that `auth` accepts, or None.
    """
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
        # Each subrequest opens its own session, and must not wait for one that this request holds.
        await close_dependencies(request)
        admin = AdminRequest(panel, request, path)
        try:
            return await _dispatch(admin, path)
        except HTTPException as error:
            if error.status_code == 401 and authentication.has_sign_in_form(admin):
                query = f"?{request.url.query}" if request.url.query else ""
                return admin.redirect("_login", next=path + query if request.method == "GET" else None)
            if error.status_code < 400:
                # The app's auth dependency redirects the browser to its own sign-in page.
                return Response(status_code=error.status_code, headers=error.headers)
            return admin.failure(as_api_error(error) or not_found("Page"))

    return router


async def _dispatch(admin: AdminRequest, path: str) -> Response:
    """Authenticate the caller, and call the view that the path names."""
    request = admin.request
    panel = admin.panel
    method = "POST" if request.method == "POST" else "GET"
    if path in ("_login", "_logout") and authentication.has_sign_in_form(admin):
        if method == "GET":
            return admin.page("login.html", given=request.query_params)
        async with open_browser_form(request, {}, panel.host.limits) as form:
            admin.check_csrf(form)
        if path == "_login":
            return await authentication.sign_in(admin, dict(form.texts))
        return authentication.sign_out(admin)
    await authentication.authenticate(admin)
    marked = with_slashes_marked(request.scope, path).rstrip("/")
    slug, *segments = (segment.replace(SLASH, "/") for segment in marked.split("/"))
    section = panel.sections.get(slug)
    await admin.learn_rights(section)
    if not slug and method == "GET":
        return await list_views.dashboard(admin)
    if section is None:
        raise not_found("Page")
    view, arguments = _resolve_view(section, method, segments)
    if method == "GET":
        return await view(admin, section, *arguments)
    if panel.read_only:
        raise ApiError(405, "METHOD_NOT_ALLOWED", "this panel is read-only", headers={"Allow": "GET, HEAD"})
    if view is import_file:
        rules = {"file": FileRule(section.resource.limits.import_bytes)}
    else:
        rules = form_views.file_rules(section)
    async with open_browser_form(request, rules, section.resource.limits) as form:
        admin.check_csrf(form)
        return await view(admin, section, *arguments, form)


def _resolve_view(section: Section, method: str, segments: list[str]) -> tuple[View, list[Any]]:
    """Return the view for the path segments after a section's slug, and its arguments (the row's key)."""
    key_length = 0 if section.is_singleton else len(section.model.key)
    if key_length and (not segments or (len(segments) == 1 and segments[0] in RESERVED)):
        view = _MODEL_VIEWS.get((method, "".join(segments)))
        arguments = []
    else:
        view = _ROW_VIEWS.get((method, "/".join(segments[key_length:])))
        arguments = [segments[:key_length]]
    if view is None or (arguments and len(segments) < key_length):
        raise not_found("Page")
    return view, arguments
