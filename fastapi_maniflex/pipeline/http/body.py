"""Reads a JSON request body within its limits."""

import re
from typing import Any

from starlette.requests import ClientDisconnect, Request

from fastapi_maniflex._compat.fastapi.requests import keep_body
from fastapi_maniflex.errors import ApiError, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.input.strict_json import decode_json

_UNICODE_CHARSETS = ("utf-8", "utf8", "utf-16", "utf-16le", "utf-16be", "utf-32", "us-ascii")


async def read_json(request: Request, limits: Limits) -> Any:
    """Return the request's JSON body, or raise a 4xx error that says what is wrong with it."""
    raw = await read_bytes(request, limits.body_bytes)
    if not raw.strip():
        raise ApiError(400, "EMPTY_BODY", "the request has no body; send a JSON object")
    media_type, _, options = request.headers.get("content-type", "").lower().partition(";")
    media_type = media_type.strip()
    # A missing type is refused too: a browser can send such a request across sites without a preflight.
    if media_type != "application/json" and not re.fullmatch(r"application/[\w.+-]+\+json", media_type):
        sent = f"the body is {quoted(media_type)}" if media_type else "the body has no content type"
        message = f"{sent}; send the header Content-Type: application/json"
        raise ApiError(415, "UNSUPPORTED_MEDIA_TYPE", message)
    charset = re.search(r'charset="?([\w-]+)', options)
    if charset and charset[1] not in _UNICODE_CHARSETS and not raw.isascii():
        raise ApiError(
            415, "UNSUPPORTED_MEDIA_TYPE", f"the body is in {quoted(charset[1])}; send it as UTF-8"
        )
    return decode_json(raw, limits.body_depth)


async def read_bytes(request: Request, limit: int) -> bytes:
    """Return the request's body. It is counted while it is read, since a chunked body has no length."""
    if declared_length(request) > limit:
        raise _too_large(limit)
    chunks = []
    size = 0
    try:
        async for chunk in request.stream():
            size += len(chunk)
            if size > limit:
                raise _too_large(limit)
            chunks.append(chunk)
    except ClientDisconnect:
        raise ApiError(400, "BODY_READ_ERROR", "the connection closed before the body ended") from None
    body = b"".join(chunks)
    # So that `await request.body()` still works in a hook.
    keep_body(request, body)
    return body


def is_multipart(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


def declared_length(request: Request) -> int:
    """Return the Content-Length, or 0 if it is absent or malformed."""
    declared = request.headers.get("content-length", "")
    return int(declared.lstrip("0")[:18] or 0) if declared.isascii() and declared.isdigit() else 0


def _too_large(limit: int) -> ApiError:
    return ApiError(413, "BODY_TOO_LARGE", f"the body may have at most {limit} bytes")
