"""Reads a JSON request body within its limits."""

import json
import math
import re
from typing import Any, NoReturn

from starlette.requests import ClientDisconnect, Request

from fastapi_maniflex._compat.fastapi.requests import keep_body
from fastapi_maniflex.errors import ApiError, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.input.validation import LongNumber

_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
_EXACT_FLOAT_LENGTH = 15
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


def _invalid(message: str) -> ApiError:
    return ApiError(400, "INVALID_JSON", message)


def decode_json(raw: bytes, max_depth: int) -> Any:
    """Parse JSON strictly: no NaN, no lone surrogates, and no nesting beyond `max_depth`."""
    too_deep = f"the body may be nested at most {max_depth} deep"
    try:
        text = raw.decode(json.detect_encoding(raw))
        value = _DECODER.decode(text)
    except UnicodeDecodeError as error:
        raise _invalid(f"the body is not valid {error.encoding.upper()} at byte {error.start}") from None
    except json.JSONDecodeError as error:
        raise _invalid(
            f"the body is not JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except RecursionError:
        raise _invalid(too_deep) from None
    except ValueError:
        raise _invalid("the body has a number with too many digits") from None
    if text.count("{") + text.count("[") > max_depth and _deeper_than(value, max_depth):
        raise _invalid(too_deep)
    if _SURROGATE_ESCAPE.search(text):
        try:
            json.dumps(value, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            raise _invalid("the body has half of a surrogate pair, which is not a character") from None
    return value


def _deeper_than(value: Any, depth: int) -> bool:
    level = [value]
    for _ in range(depth + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return False
        level = []
        for container in containers:
            level += container.values() if isinstance(container, dict) else container
    return True


def _number(text: str) -> float:
    """Parse a JSON number. One with more digits than a float holds keeps its text, for decimal fields."""
    number = float(text)
    if math.isinf(number):
        raise _invalid(f"the number {quoted(text)} is too large")
    if len(text) <= _EXACT_FLOAT_LENGTH and "e" not in text.lower():
        return number
    long_number = LongNumber(number)
    long_number.text = text
    return long_number


def _constant(name: str) -> NoReturn:
    raise _invalid(f"{name} is not a JSON value")


_DECODER = json.JSONDecoder(parse_float=_number, parse_constant=_constant)
