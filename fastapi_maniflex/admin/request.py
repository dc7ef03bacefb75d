"""One request to the panel: who makes it, what they may do, and the page that answers it."""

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

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.adapters.auth import authorization_context
from fastapi_maniflex.adapters.subrequest import Subrequest, key_path
from fastapi_maniflex.admin.panel import HEADERS, Panel
from fastapi_maniflex.admin.sections import Section
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.pipeline.http.form_data import Form, SubrequestOptions
from fastapi_maniflex.pipeline.related_access import authorize_operation
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.internals.matching import route_path

CSRF = "_csrf"
# A link can only choose among these, so it cannot put words in the panel's mouth.
_NOTICES = {
    "created": "Created.",
    "saved": "Saved.",
    "same": "Nothing was changed.",
    "deleted": "Deleted.",
    "restored": "Restored.",
}

Shape = Callable[[OperationContext], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class Right:
    """The fields that a caller who may do something may still not read, or not write."""

    concealed: frozenset[str]
    barred: frozenset[str]


class Visit:
    def __init__(self, panel: Panel, request: Request, suffix: str) -> None:
        """`suffix` is the part of the path that is the panel's own."""
        self.panel, self.request, self.scope = panel, request, dict(request.scope)
        path = request.scope.get("root_path", "") + route_path(request.scope)
        self.base = quote(path.removesuffix(suffix).rstrip("/"))
        self.principal: Principal | None = None
        self.can_sign_out = False
        self.menu: list[Section] = []
        given = request.cookies.get(CSRF, "")
        self.token = given if re.fullmatch(r"[0-9a-f]{64}", given) else secrets.token_hex(32)
        self._rights: dict[tuple[Section, Operation], Right | None] = {}

    def check_csrf(self, form: Form) -> None:
        sent = dict(form.texts).get(CSRF, "")
        # A sibling site can plant a cookie, but cannot change what the browser says of the request.
        is_ours = self.request.headers.get("sec-fetch-site", "same-origin") in ("same-origin", "none")
        if not (is_ours and hmac.compare_digest(sent.encode(), self.token.encode())):
            raise ApiError(
                403, "CSRF_FAILED", "this form has expired, or is from another site; load it again"
            )

    async def learn_rights(self, current: Section | None) -> None:
        """From the models' own guards. They are asked again for each read and write."""
        async with authorization_context(self.panel.host, self.scope) as ctx:
            for section in self.panel.sections.values():
                wanted = Operation if section is current else READING
                for operation in (each for each in wanted if each in section.resource.operations):
                    if operation in READING or not self.panel.read_only:
                        self._rights[section, operation] = await _right(ctx, section, operation)
        listed = (
            each
            for each in self.panel.sections.values()
            if self.may(each, "read" if each.is_singleton else "list")
        )
        self.menu = sorted(listed, key=lambda each: each.title)

    def may(self, section: Section, operation: str) -> Right | None:
        return self._rights.get((section, Operation(operation)))

    def need(self, section: Section, operation: str) -> Right:
        if (right := self.may(section, operation)) is None:
            raise ApiError(403, "FORBIDDEN", f"you may not {operation} {section.title.lower()}")
        return right

    def section_of(self, model: ModelSpec | None) -> Section | None:
        return next((each for each in self.menu if each.model is model and not each.is_singleton), None)

    def ask(
        self,
        section: Section,
        key: list[str] | None = None,
        suffix: str = "",
        *,
        shape: Shape | None = None,
        form: Form | None = None,
        **request: Any,
    ) -> Subrequest:
        path = ("" if key is None else key_path(section.registration, key)) + suffix
        return Subrequest(
            scope=self.scope,
            target=section.registration,
            path=path,
            options=SubrequestOptions(shape, form),
            **request,
        )

    def url(self, path: str = "", **query: Any) -> str:
        given = {name: value for name, value in query.items() if value not in (None, "")}
        return f"{self.base}/{path}" + (f"?{urlencode(given)}" if given else "")

    def here(self, **changes: Any) -> str:
        """This page with some parameters changed, from its first rows."""
        kept = {
            name: value for name, value in self.request.query_params.items() if name not in ("page", "done")
        }
        return "?" + urlencode(
            {name: value for name, value in (kept | changes).items() if value not in (None, "")}
        )

    def redirect(self, path: str, **query: Any) -> Response:
        return RedirectResponse(self.url(path, **query), 303, HEADERS)

    def page(self, template: str, status: int = 200, **values: Any) -> Response:
        notice = _NOTICES.get(self.request.query_params.get("done", ""))
        text = self.panel.environment.get_template(template).render(
            visit=self, title=self.panel.title, notice=notice, **values
        )
        response = HTMLResponse(text.encode(errors="replace"), status, HEADERS)
        self.set_cookie(response, CSRF, self.token)
        return response

    def failure(self, error: ApiError) -> Response:
        response = self.page("error.html", error.status_code, error=error)
        response.headers.update(error.headers or {})
        return response

    def set_cookie(self, response: Response, name: str, value: str, **options: Any) -> None:
        is_secure = self.request.url.scheme == "https"
        response.set_cookie(
            name, value, path=self.base or "/", secure=is_secure, httponly=True, samesite="lax", **options
        )


async def _right(ctx: OperationContext, section: Section, operation: Operation) -> Right | None:
    resource = section.resource
    try:
        await authorize_operation(ctx, resource, operation)
    except (HTTPException, RequestValidationError) as refusal:
        if getattr(refusal, "status_code", 422) >= 500:
            raise
        return None
    view, access = ctx.shared.callers[resource, operation], resource.access
    barred = frozenset(name for name, rule in access.writable_by.items() if not rule.allows(view.principal))
    return Right(access.concealed_fields(view), barred)
