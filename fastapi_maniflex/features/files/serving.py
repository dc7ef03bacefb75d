"""Serves a stored file or a range of it, with headers that stop a browser from running its content."""

import re
from collections.abc import AsyncIterator, Iterator

import anyio
import anyio.to_thread
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import digest
from fastapi_maniflex.features.files.keys import RequestStorage, file_error
from fastapi_maniflex.storage.protocol import FileInfo, is_key

_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")


class DownloadResponse(StreamingResponse):
    """Streams chunks that are read in a thread, and closes their iterator however the response ends."""

    def __init__(
        self, chunks: Iterator[bytes], status: int, headers: dict[str, str], first: bytes = b""
    ) -> None:
        self._chunks = chunks
        self._first = first
        super().__init__(self._read(), status, {"X-Content-Type-Options": "nosniff", **headers})

    async def _read(self) -> AsyncIterator[bytes]:
        yield self._first
        while chunk := await anyio.to_thread.run_sync(next, self._chunks, b""):
            yield chunk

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
            if close := getattr(self._chunks, "close", None):
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(close)


def file_not_found() -> ApiError:
    return file_error(404, "FILE_NOT_FOUND", "the file is not in the storage")


async def stat_or_404(files: RequestStorage, key: str) -> FileInfo:
    if not is_key(key) or (info := await files.run(files.storage.stat, key)) is None:
        raise file_not_found()
    return info


async def file_response(files: RequestStorage, key: str, info: FileInfo) -> Response:
    """Return the response for a stored file, honouring `If-None-Match`, `Range` and `If-Range`."""
    request_headers = files.ctx.request.headers
    # The content under a key never changes, so the ETag need not hash it.
    etag = f'"{digest(key, info.size)[:32]}"'
    headers = {"ETag": etag, "Cache-Control": "private, no-cache", "Accept-Ranges": "bytes"}
    if etag in request_headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    is_current = request_headers.get("if-range", etag) == etag
    byte_range = _parse_range(request_headers.get("range", ""), info.size) if is_current else None
    start, stop = byte_range or (0, info.size)
    headers |= {
        "Content-Type": info.content_type,
        "Content-Disposition": info.disposition,
        "Content-Length": str(stop - start),
    }
    if not info.disposition.startswith("inline"):
        headers["Content-Security-Policy"] = "default-src 'none'; sandbox"
    if byte_range is not None:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{info.size}"

    def open_file() -> tuple[Iterator[bytes], bytes] | None:
        """Read the first chunk before the status is sent, in case the file has just been replaced."""
        try:
            chunks = iter(files.storage.read(key, start, stop))
            return chunks, next(chunks, b"")
        except FileNotFoundError:
            return None

    if (opened := await files.run(open_file)) is None:
        raise file_not_found()
    chunks, first = opened
    return DownloadResponse(chunks, 200 if byte_range is None else 206, headers, first)


def _parse_range(header: str, size: int) -> tuple[int, int] | None:
    """Return the start and stop offsets of a `Range` header, or None to send the whole file.

    Several ranges, or a malformed one, also get the whole file. A range outside the file raises 416.
    """
    match = _RANGE.fullmatch(header.strip())
    if match is None or not any(match.groups()) or (all(match.groups()) and int(match[2]) < int(match[1])):
        return None
    first, last = match.groups()
    start = int(first) if first else max(0, size - int(last))
    stop = min(size, int(last) + 1) if first and last else size
    if start >= stop:
        headers = {"Content-Range": f"bytes */{size}"}
        raise ApiError(416, "RANGE_NOT_SATISFIABLE", f"the file has {size} bytes", headers=headers)
    return start, stop
