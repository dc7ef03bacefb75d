"""Sends a stored file, or a range of it, so that a browser runs nothing in it."""

import re
from collections.abc import AsyncIterator, Iterator

import anyio
import anyio.to_thread
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import digest
from fastapi_maniflex.features.files.keys import Shelf, file_error
from fastapi_maniflex.storage.protocol import FileInfo, is_key

_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")


class Download(StreamingResponse):
    """Reads its pieces in a thread, and closes their source however the sending ends."""

    def __init__(
        self, pieces: Iterator[bytes], status: int, headers: dict[str, str], first: bytes = b""
    ) -> None:
        self._pieces, self._first = pieces, first
        super().__init__(self._read(), status, {"X-Content-Type-Options": "nosniff", **headers})

    async def _read(self) -> AsyncIterator[bytes]:
        yield self._first
        while piece := await anyio.to_thread.run_sync(next, self._pieces, b""):
            yield piece

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if scope["method"] == "HEAD":
                await send(
                    {"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers}
                )
                await send({"type": "http.response.body", "body": b""})
            else:
                await super().__call__(scope, receive, send)
        finally:
            if close := getattr(self._pieces, "close", None):
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(close)


def not_stored() -> ApiError:
    return file_error(404, "FILE_NOT_FOUND", "the file is not in the storage")


async def described(shelf: Shelf, key: str) -> FileInfo:
    if not is_key(key) or (info := await shelf.run(shelf.storage.stat, key)) is None:
        raise not_stored()
    return info


async def file_response(shelf: Shelf, key: str, info: FileInfo) -> Response:
    # A key's bytes never change.
    given, tag = shelf.ctx.request.headers, f'"{digest(key, info.size)[:32]}"'
    headers = {"ETag": tag, "Cache-Control": "private, no-cache", "Accept-Ranges": "bytes"}
    if tag in given.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    span = _span(given.get("range", "") if given.get("if-range", tag) == tag else "", info.size)
    start, stop = span or (0, info.size)
    headers |= {
        "Content-Type": info.content_type,
        "Content-Disposition": info.disposition,
        "Content-Length": str(stop - start),
    }
    if not info.disposition.startswith("inline"):
        headers["Content-Security-Policy"] = "default-src 'none'; sandbox"
    if span is not None:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{info.size}"

    def begin() -> tuple[Iterator[bytes], bytes] | None:
        """Before the status is sent, in case the file has just been replaced."""
        try:
            pieces = iter(shelf.storage.read(key, start, stop))
            return pieces, next(pieces, b"")
        except FileNotFoundError:
            return None

    if (begun := await shelf.run(begin)) is None:
        raise not_stored()
    return Download(begun[0], 200 if span is None else 206, headers, begun[1])


def _span(header: str, size: int) -> tuple[int, int] | None:
    """None for the whole file, which is also the answer to several ranges or a malformed one."""
    found = _RANGE.fullmatch(header.strip())
    if found is None or not any(found.groups()) or (all(found.groups()) and int(found[2]) < int(found[1])):
        return None
    first, last = found.groups()
    start = int(first) if first else max(0, size - int(last))
    stop = min(size, int(last) + 1) if first and last else size
    if start >= stop:
        raise ApiError(
            416,
            "RANGE_NOT_SATISFIABLE",
            f"the file has {size} bytes",
            headers={"Content-Range": f"bytes */{size}"},
        )
    return start, stop
