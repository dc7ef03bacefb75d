"""The state of one request to the admin panel: the caller, their permissions and the response helpers."""

import hmac
import re
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from fastapi_maniflex._compat.fastapi.requests import route_path
from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.adapters.auth import authorization_context
from fastapi_maniflex.adapters.subrequest import Subrequest, key_path
from fastapi_maniflex.admin.panel import HEADERS, Panel
from fastapi_maniflex.admin.sections import Section
from fastapi_maniflex.errors import ApiError, response_too_large
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.pipeline.http.form_data import Form, SubrequestOptions
from fastapi_maniflex.pipeline.related_access import authorize_operation
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

CSRF = "_csrf"
# The `done` query parameter selects one of these, so a crafted link cannot show text of its own.
_NOTICES = {
    "created": "Created.",
    "saved": "Saved.",
    "same": "Nothing was changed.",
    "deleted": "Deleted.",
    "restored": "Restored.",
}

# Changes a subrequest's query, after the route has authorized the caller.
QueryModifier = Callable[[OperationContext], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class SectionPermission:
    """The fields that a caller may not read (`concealed`) or write (`barred`) in a permitted operation."""

    concealed: frozenset[str]
    barred: frozenset[str]


class AdminRequest:
    """One request to the admin panel.

    Templates receive it as `visit`. Apps can override templates, so keep the names of its members.
    """

    def __init__(self, panel: Panel, request: Request, suffix: str) -> None:
        """Wrap a request. `suffix` is the part of its path after the panel's prefix."""
        self.panel = panel
        self.request = request
        self.scope = dict(request.scope)
        path = request.scope.get("root_path", "") + route_path(request.scope)
        self.base = quote(path.removesuffix(suffix).rstrip("/"))
        self.principal: Principal | None = None
        self.can_sign_out = False
        self.menu: list[Section] = []
        cookie = request.cookies.get(CSRF, "")
        self.token = cookie if re.fullmatch(r"[0-9a-f]{64}", cookie) else secrets.token_hex(32)
        self._permissions: dict[tuple[Section, Operation], SectionPermission | None] = {}

    def check_csrf(self, form: Form) -> None:
        """Raise 403 unless the form has the CSRF token and was submitted from this origin."""
        submitted = dict(form.texts).get(CSRF, "")
        # A sibling site can plant a cookie, but cannot change the browser's Sec-Fetch-Site header.
        is_same_origin = self.request.headers.get("sec-fetch-site", "same-origin") in ("same-origin", "none")
        if not (is_same_origin and hmac.compare_digest(submitted.encode(), self.token.encode())):
            raise ApiError(
                403, "CSRF_FAILED", "this form has expired, or is from another site; load it again"
            )

    async def learn_rights(self, current: Section | None) -> None:
        """Load the caller's permissions from the models' guards, and build the menu.

        Only reads are checked for sections other than `current`. Every subrequest runs the guards again.
        """
        async with authorization_context(self.panel.host, self.scope) as ctx:
            for section in self.panel.sections.values():
                operations = Operation if section is current else READING
                for operation in operations:
                    is_enabled = operation in READING or not self.panel.read_only
                    if is_enabled and operation in section.resource.operations:
                        self._permissions[section, operation] = await _authorize(ctx, section, operation)
        sections = sorted(self.panel.sections.values(), key=lambda section: section.title)
        self.menu = [
            section for section in sections if self.may(section, "read" if section.is_singleton else "list")
        ]

    def may(self, section: Section, operation: str) -> SectionPermission | None:
        """Return the caller's permission for an operation, or None if they have none."""
        return self._permissions.get((section, Operation(operation)))

    def need(self, section: Section, operation: str) -> SectionPermission:
        """Return the caller's permission for an operation, or raise 403."""
        if (permission := self.may(section, operation)) is None:
            raise ApiError(403, "FORBIDDEN", f"you may not {operation} {section.title.lower()}")
        return permission

    def section_of(self, model: ModelSpec | None) -> Section | None:
        """Return the model's section, if the caller may list it."""
        sections = (section for section in self.menu if section.model is model and not section.is_singleton)
        return next(sections, None)

    def ask(
        self,
        section: Section,
        key: list[str] | None = None,
        suffix: str = "",
        *,
        shape: QueryModifier | None = None,
        form: Form | None = None,
        **request: Any,
    ) -> Subrequest:
        """Build a subrequest to the section's model, with the caller's credentials."""
        path = ("" if key is None else key_path(section.registration, key)) + suffix
        options = SubrequestOptions(shape, form)
        return Subrequest(
            scope=self.scope, target=section.registration, path=path, options=options, **request
        )

    def url(self, path: str = "", **query: Any) -> str:
        """Return the URL of a page of the panel. Empty query parameters are left out."""
        params = {name: value for name, value in query.items() if value not in (None, "")}
        return f"{self.base}/{path}" + (f"?{urlencode(params)}" if params else "")

    def here(self, **changes: Any) -> str:
        """Return a link to the first page of the current view, with some query parameters changed."""
        kept = {
            name: value for name, value in self.request.query_params.items() if name not in ("page", "done")
        }
        return "?" + urlencode(
            {name: value for name, value in (kept | changes).items() if value not in (None, "")}
        )

    def redirect(self, path: str, **query: Any) -> Response:
        return RedirectResponse(self.url(path, **query), 303, HEADERS)

    def page(self, template: str, status: int = 200, **values: Any) -> Response:
        """Render a template within the response byte limit, and set the CSRF cookie."""
        notice = _NOTICES.get(self.request.query_params.get("done", ""))
        parts = self.panel.environment.get_template(template).generate(
            visit=self, title=self.panel.title, notice=notice, **values
        )
        limit = self.panel.host.limits.response_bytes
        content = bytearray()
        for part in parts:
            content += part.encode(errors="replace")
            # Escaping makes a page larger than the JSON that it shows.
            if len(content) > limit and template != "error.html":
                raise response_too_large(limit)
        response = HTMLResponse(bytes(content), status, HEADERS)
        self.set_cookie(response, CSRF, self.token)
        return response

    def failure(self, error: ApiError) -> Response:
        """Render the error page."""
        response = self.page("error.html", error.status_code, error=error)
        response.headers.update(error.headers or {})
        return response

    def set_cookie(self, response: Response, name: str, value: str, **options: Any) -> None:
        is_secure = self.request.url.scheme == "https"
        response.set_cookie(
            name, value, path=self.base or "/", secure=is_secure, httponly=True, samesite="lax", **options
        )


async def _authorize(
    ctx: OperationContext, section: Section, operation: Operation
) -> SectionPermission | None:
    """Run the model's guards for an operation. Return the permission, or None if they refuse."""
    resource = section.resource
    try:
        await authorize_operation(ctx, resource, operation)
    except (HTTPException, RequestValidationError) as error:
        if getattr(error, "status_code", 422) >= 500:
            raise
        return None
    caller = ctx.shared.callers[resource, operation]
    access = resource.access
    barred = frozenset(name for name, rule in access.writable_by.items() if not rule.allows(caller.principal))
    return SectionPermission(access.concealed_fields(caller), barred)
