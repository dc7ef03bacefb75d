"""A parsed form, and the options of a subrequest, which can carry one."""

import hashlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from tempfile import SpooledTemporaryFile
from typing import IO, Any, NamedTuple

from starlette.requests import HTTPConnection

from fastapi_maniflex.pipeline.state.operation_context import SUBREQUEST_KEY, OperationContext

# How much of an uploaded file is held in memory.
BUFFER_BYTES = 1024 * 1024


@dataclass(frozen=True, slots=True)
class SubrequestOptions:
    """What an adapter passes to a route that it calls within the process. No client can set this."""

    # Adds to the parsed query, before access to it is checked.
    extend_query: "Callable[[OperationContext], Awaitable[None]] | None" = None
    # Replaces a multipart body.
    form: "Form | None" = None
    # Whether the client gets the body twice, the second time as a JSON string. Both count towards the limit.
    is_also_sent_as_text: bool = False
    # The route adds a large body here, so that the adapter need not parse it.
    large_bodies: "list[LargeBody]" = field(default_factory=list)


class LargeBody(NamedTuple):
    """A response body with the values that it was encoded from, in which rows may be shared."""

    body: bytes
    envelope: dict[str, Any]
    # The part of `body` that is the JSON of the envelope's `data`.
    data: memoryview


def subrequest_options(request: HTTPConnection) -> SubrequestOptions | None:
    """Return the options of a subrequest, or None for a client's own request."""
    options: SubrequestOptions | None = request.scope.get(SUBREQUEST_KEY)
    return options


@dataclass(eq=False, slots=True)
class UploadedFile:
    """One file of a multipart body, in a temporary file."""

    filename: str
    # None until enough of the content has arrived to detect it.
    content_type: str | None
    content: IO[bytes] = field(default_factory=lambda: SpooledTemporaryFile(BUFFER_BYTES))  # noqa: SIM115
    size: int = 0
    digest: Any = field(default_factory=hashlib.sha256)

    def write(self, data: bytes | bytearray) -> None:
        self.digest.update(data)
        self.content.write(data)


@dataclass(eq=False, slots=True)
class Form:
    """The text parts and files of a form body."""

    texts: list[tuple[str, str]] = field(default_factory=list)
    files: dict[str, UploadedFile] = field(default_factory=dict)
    # The names of the file parts that no rule was given for.
    unwanted: list[str] = field(default_factory=list)
    # From an adapter: values as JSON has them, which text cannot always say.
    values: dict[str, Any] = field(default_factory=dict)

    def fingerprint(self) -> list[Any]:
        """Return a summary of the content that is the same for a retry, although its boundary differs."""
        return [
            self.texts,
            [
                (name, each.filename, each.content_type, each.digest.hexdigest())
                for name, each in self.files.items()
            ],
        ]
