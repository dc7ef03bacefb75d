"""Calls a JSON API, and tries again when that may help."""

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

from pydantic_core import to_json

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.integrations.clients import Client
from fastapi_maniflex.stores.base import checked_seconds
from fastapi_maniflex.tasks import backoff

_LONGEST_PAUSE = 30
_MAX_ENCODINGS = 4
_ABSOLUTE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://")


class CallError(Exception):
    """`status` is None if there was no usable reply. `body` is the reply's JSON, or else its text."""

    def __init__(self, message: str, status: int | None = None, body: Any = None) -> None:
        super().__init__(message)
        self.status, self.body = status, body


class ApiClient:
    """It stays beneath `base_url`, and follows no redirect. `options` go to `httpx.AsyncClient`."""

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
        self._client = Client("ApiClient", base_url.rstrip("/") + "/", **options)
        self._timeout, self._backoff = (
            checked_seconds("ApiClient", timeout, "timeout"),
            checked_seconds("ApiClient", backoff, "backoff"),
        )
        self._attempts, self._max_bytes = attempts, max_bytes
        self._headers, self._params = _lowered(headers), params or {}

    async def request(
        self,
        method: str,
        path: str,
        body: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Any:
        """The reply's JSON, or None if it is empty. `bytes` are sent as they are, and all else as JSON."""
        base, url = self._client.url, self._beneath(path, params)
        usual = {"accept": "application/json", "accept-encoding": "identity"}
        if body is not None and not isinstance(body, bytes):
            body, usual["content-type"] = to_json(body), "application/json"
        if method.upper() in ("POST", "PATCH"):
            usual["idempotency-key"] = uuid.uuid4().hex
        sent = usual | self._headers | _lowered(headers)
        attempt = 0
        while True:
            attempt += 1
            pause = backoff(attempt, self._backoff, _LONGEST_PAUSE)
            try:
                reply, content = await self._send(method, url, content=body, headers=sent)
            except self._client.failures as error:
                failure = CallError(f"{method} to {base.host} failed with {type(error).__name__}")
            else:
                if reply.is_success:
                    return _parsed(content, reply.status_code)
                failure = CallError(
                    f"{method} to {base.host} gave {reply.status_code}",
                    reply.status_code,
                    _leniently(content),
                )
                if not (reply.is_server_error or reply.status_code == 429):
                    raise failure
                pause = max(pause, _asked_pause(reply.headers.get("retry-after", "")))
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
        """Close its connections. It may be used again."""
        await self._client._close()

    def _beneath(self, path: str, params: Mapping[str, Any] | None) -> Any:
        base = self._client.url
        try:
            url = base.join(path if _ABSOLUTE.match(path) else "./" + path.lstrip("/"))
        except (self._client.bad_url, ValueError):
            raise CallError("the path cannot be part of a URL") from None
        # The other server may decode dots and slashes before it resolves them.
        if not str(url).startswith(str(base)) or ".." in re.split(r"[/\\]", url.path):
            raise CallError("the path leads away from base_url")
        added = {**self._params, **(params or {})}
        return url.copy_merge_params(added) if added else url

    async def _send(self, method: str, url: Any, **options: Any) -> tuple[Any, bytes]:
        content = bytearray()
        async with asyncio.timeout(self._timeout), self._client.get().stream(method, url, **options) as reply:
            # httpx would unpack each piece whole, to any size. A mock or a hook may have read it already.
            encoding = "" if reply.is_stream_consumed else reply.headers.pop("content-encoding", "")
            async for piece in reply.aiter_bytes():
                content += piece
                self._check_size(content)
        plain = bytes(content)
        for each in encoding.lower().split(",")[:_MAX_ENCODINGS]:
            plain = self._unpacked(plain) if each.strip() in ("gzip", "deflate") else plain
        return reply, plain

    def _unpacked(self, content: bytes) -> bytes:
        """What is damaged stays as it came, and so is not JSON."""
        # With a header of gzip or zlib, or with none.
        for window in zlib.MAX_WBITS | 32, -zlib.MAX_WBITS:
            with suppress(zlib.error):
                unpacker = zlib.decompressobj(window)
                self._check_size(plain := unpacker.decompress(content, self._max_bytes + 1))
                if unpacker.eof:
                    return plain
        return content

    def _check_size(self, content: Sized) -> None:
        if len(content) > self._max_bytes:
            raise CallError(f"the reply has more than {self._max_bytes} bytes")


def _lowered(headers: Mapping[str, str] | None) -> dict[str, str]:
    return {name.lower(): value for name, value in (headers or {}).items()}


def _parsed(content: bytes, status: int) -> Any:
    try:
        return json.loads(content) if content.strip() else None
    except (ValueError, RecursionError):
        raise CallError("the reply is not JSON", status, content.decode(errors="replace")) from None


def _leniently(content: bytes) -> Any:
    try:
        return _parsed(content, 0)
    except CallError as error:
        return error.body


def _asked_pause(header: str) -> float:
    """`Retry-After` is a number of seconds or a date."""
    with suppress(ValueError, TypeError):
        return (
            float(int(header[:9]))
            if header.isdigit()
            else (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
        )
    return 0
