"""What a front door hands to a route that it calls within the process. No client can set it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from starlette.requests import HTTPConnection

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context
    from fastapi_maniflex.pipeline.http.forms import Form

SUBREQUEST_KEY = "maniflex.errand"


@dataclass(frozen=True, slots=True)
class SubrequestOptions:
    """Its reply has the library's own envelope, whatever the app's is."""

    # Adds to the parsed query, before that is held to the rules.
    extend_query: "Callable[[Context], Awaitable[None]] | None" = None
    # In place of a multipart body.
    form: "Form | None" = None


def subrequest_options(request: HTTPConnection) -> SubrequestOptions | None:
    options: SubrequestOptions | None = request.scope.get(SUBREQUEST_KEY)
    return options
