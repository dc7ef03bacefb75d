"""`ApiClient`, which calls a JSON API and retries when that may help."""

import asyncio
import json
import re
import uuid
import zlib
from collections.abc import Mapping, Sized
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.integrations.clients import LazyHttpClient
from fastapi_maniflex.stores.base import checked_seconds
from fastapi_maniflex.tasks import backoff

_LONGEST_PAUSE = 30
_MAX_ENCODINGS = 4
_ABSOLUTE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://")


class CallError(Exception):
    """A call made with `ApiClient` failed.

    `status` is None if there was no usable response. `body` is the response's JSON, or else its text.
    """

    def __init__(self, message: str, status: int | None = None, body: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.body = body


class ApiClient:
    """A client for a JSON API, with retries, a timeout and a limit on the size of a response.

    It requests only URLs under `base_url`, and follows no redirects. `options` are passed to
    `httpx.AsyncClient`.
    """

    def __init__(
        self,
        base_url: str,
        *,
        timeout: float = 10,
        attempts: int = 3,
        backoff: float = 0.5,
        max_bytes: int = 4 * 1024 * 1024,
        headers: Mapping[str, str] | None = None,
        params: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if attempts < 1:
            raise ConfigurationError("ApiClient needs at least one attempt")
        self._client = LazyHttpClient("ApiClient", base_url.rstrip("/") + "/", **options)
        self._timeout = checked_seconds("ApiClient", timeout, "timeout")
        self._backoff = checked_seconds("ApiClient", backoff, "backoff")
        self._attempts = attempts
        self._max_bytes = max_bytes
        self._headers = _lowercase_names(headers)
        self._params = params or {}

    async def request(
        self,
        method: str,
        path: str,
        body: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Any:
        """Send a request, and return the response's JSON, or None if it is empty.

        A `bytes` body is sent unchanged, and any other body as JSON. A failed call raises `CallError`.
        """
        host = self._client.url.host
        url = self._build_url(path, params)
        default_headers = {"accept": "application/json", "accept-encoding": "identity"}
        if body is not None and not isinstance(body, bytes):
            body = to_json(body)
            default_headers["content-type"] = "application/json"
        if method.upper() in ("POST", "PATCH"):
            default_headers["idempotency-key"] = uuid.uuid4().hex
        all_headers = default_headers | self._headers | _lowercase_names(headers)
        attempt = 0
        while True:
            attempt += 1
            pause = backoff(attempt, self._backoff, _LONGEST_PAUSE)
            try:
                response, content = await self._send(method, url, content=body, headers=all_headers)
            except self._client.request_errors as error:
                failure = CallError(f"{method} to {host} failed with {type(error).__name__}")
            else:
                if response.is_success:
                    return _parse_json(content, response.status_code)
                status = response.status_code
                failure = CallError(f"{method} to {host} gave {status}", status, _json_or_text(content))
                if not (response.is_server_error or status == 429):
                    raise failure
                pause = max(pause, _parse_retry_after(response.headers.get("retry-after", "")))
            if attempt >= self._attempts or pause > _LONGEST_PAUSE:
                raise failure
            await asyncio.sleep(pause)

    async def get(self, path: str, **options: Any) -> Any:
        return await self.request("GET", path, **options)

    async def post(self, path: str, body: Any = None, **options: Any) -> Any:
        return await self.request("POST", path, body, **options)

    async def put(self, path: str, body: Any = None, **options: Any) -> Any:
        return await self.request("PUT", path, body, **options)

    async def patch(self, path: str, body: Any = None, **options: Any) -> Any:
        return await self.request("PATCH", path, body, **options)

    async def delete(self, path: str, **options: Any) -> Any:
        return await self.request("DELETE", path, **options)

    async def aclose(self) -> None:
        """Close the client's connections. The client may be used again afterwards."""
        await self._client._close()

    def _build_url(self, path: str, params: Mapping[str, Any] | None) -> Any:
        """Return the full URL for a path. Raise `CallError` if it is not under `base_url`."""
        base = self._client.url
        try:
            url = base.join(path if _ABSOLUTE.match(path) else "./" + path.lstrip("/"))
        except (self._client.invalid_url_error, ValueError):
            raise CallError("the path cannot be part of a URL") from None
        # The other server may decode dots and slashes before it resolves them.
        if not str(url).startswith(str(base)) or ".." in re.split(r"[/\\]", url.path):
            raise CallError("the path leads away from base_url")
        query = {**self._params, **(params or {})}
        return url.copy_merge_params(query) if query else url

    async def _send(self, method: str, url: Any, **options: Any) -> tuple[Any, bytes]:
        """Send one request, and return the response and its decompressed body."""
        content = bytearray()
        async with (
            asyncio.timeout(self._timeout),
            self._client.get().stream(method, url, **options) as response,
        ):
            # Decompress here, because httpx would expand each chunk without a size limit.
            # A mock or a hook may have read and decoded the body already.
            encoding = "" if response.is_stream_consumed else response.headers.pop("content-encoding", "")
            async for chunk in response.aiter_bytes():
                content += chunk
                self._check_size(content)
        decoded = bytes(content)
        for name in encoding.lower().split(",")[:_MAX_ENCODINGS]:
            if name.strip() in ("gzip", "deflate"):
                decoded = self._decompress(decoded)
        return response, decoded

    def _decompress(self, content: bytes) -> bytes:
        """Decompress a body, up to the size limit. Damaged data is returned as is, and so fails as JSON."""
        # Try a gzip or zlib header first, then raw deflate.
        for window in zlib.MAX_WBITS | 32, -zlib.MAX_WBITS:
            with suppress(zlib.error):
                decompressor = zlib.decompressobj(window)
                decoded = decompressor.decompress(content, self._max_bytes + 1)
                self._check_size(decoded)
                if decompressor.eof:
                    return decoded
        return content

    def _check_size(self, content: Sized) -> None:
        if len(content) > self._max_bytes:
            raise CallError(f"the reply has more than {self._max_bytes} bytes")


def _lowercase_names(headers: Mapping[str, str] | None) -> dict[str, str]:
    return {name.lower(): value for name, value in (headers or {}).items()}


def _parse_json(content: bytes, status: int) -> Any:
    try:
        return json.loads(content) if content.strip() else None
    except (ValueError, RecursionError):
        raise CallError("the reply is not JSON", status, content.decode(errors="replace")) from None


def _json_or_text(content: bytes) -> Any:
    """Return an error response's JSON, or its text if it is not JSON."""
    try:
        return _parse_json(content, 0)
    except CallError as error:
        return error.body


def _parse_retry_after(header: str) -> float:
    """Return the seconds to wait for a `Retry-After` header, which is a number of seconds or a date."""
    with suppress(ValueError, TypeError):
        if header.isdigit():
            return float(int(header[:9]))
        return (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
    return 0
