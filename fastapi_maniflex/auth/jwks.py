"""Keeps an identity provider's published keys."""

import asyncio
import json
import logging
import math
import threading
import time
import urllib.request
from collections.abc import Collection
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from fastapi_maniflex.addresses import is_confidential, is_loopback
from fastapi_maniflex.auth.keys import CURVES, RSA
from fastapi_maniflex.errors import ApiError, ConfigurationError

logger = logging.getLogger("fastapi_maniflex")

_TIMEOUT_SECONDS = 5
_MAX_BYTES = 1024 * 1024
# Anyone can make up a key id, so fetches need a floor between them.
_PAUSE_SECONDS = 10
_GRACE_SECONDS = 3600

# Each key with its id and its algorithm.
Keys = list[tuple[Any, str, Any]]


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


class KeySet:
    def __init__(self, url: str, algorithms: Collection[str], lifetime: float) -> None:
        self._is_local = is_loopback(url)
        if not is_confidential(url):
            raise ConfigurationError("JWTAuth: jwks_url must use https, or anyone on the way could add a key")
        self._url = url
        self._algorithms = algorithms
        self._lifetime = lifetime
        self._keys: Keys = []
        self._fetched_at = self._tried_at = -math.inf
        self._fetch: Future[None] | None = None

    async def find(self, key_id: Any, algorithm: str) -> list[Any]:
        found = self._matching(key_id, algorithm)
        if not found or self._age() > self._lifetime:
            await self._refresh()
            found = self._matching(key_id, algorithm)
        if self._age() > self._lifetime + _GRACE_SECONDS:
            raise ApiError(
                503, "AUTH_UNAVAILABLE", "tokens cannot be checked now", headers={"Retry-After": "10"}
            )
        return found

    def _age(self) -> float:
        return time.monotonic() - self._fetched_at

    def _matching(self, key_id: Any, algorithm: str) -> list[Any]:
        return [key for name, suits, key in self._keys if suits == algorithm and key_id in (None, name)]

    async def _refresh(self) -> None:
        """One fetch at a time, which every waiting request shares."""
        now = time.monotonic()
        if now - self._tried_at > min(_PAUSE_SECONDS, self._lifetime) and (
            self._fetch is None or self._fetch.done()
        ):
            self._tried_at, self._fetch = now, Future()
            # Running, so that one waiter's cancellation does not cancel it for the others.
            self._fetch.set_running_or_notify_cancel()
            threading.Thread(target=self._load, args=(self._fetch,), daemon=True).start()
        if self._fetch is not None and not self._fetch.done():
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    asyncio.wrap_future(self._fetch), self._tried_at + _TIMEOUT_SECONDS - now
                )

    def _load(self, done: Future[None]) -> None:
        try:
            self._keys, self._fetched_at = (
                self._usable(json.loads(self._download())["keys"]),
                time.monotonic(),
            )
        except Exception as error:
            logger.warning("The keys at %s could not be fetched: %r", self._url, error)
        finally:
            done.set_result(None)

    def _download(self) -> bytes:
        proxies = urllib.request.ProxyHandler({} if self._is_local else None)
        # Some providers refuse urllib's own name.
        request = urllib.request.Request(self._url, headers={"User-Agent": "fastapi-maniflex"})
        deadline, body = time.monotonic() + _TIMEOUT_SECONDS, b""
        with urllib.request.build_opener(_NoRedirects, proxies).open(
            request, timeout=_TIMEOUT_SECONDS
        ) as reply:
            while chunk := reply.read1(65536):
                body += chunk
                if len(body) > _MAX_BYTES or time.monotonic() > deadline:
                    raise ValueError("the reply is too large or too slow")
        return body

    def _usable(self, published: list[Any]) -> Keys:
        from jose import JOSEError, jwk

        keys: Keys = []
        for entry in published:
            # RFC 7517 says to pass over a key that is not understood.
            with suppress(JOSEError, AttributeError, KeyError, TypeError, ValueError):
                family = {"RSA": RSA, "EC": [CURVES.get(entry.get("crv"))]}[entry["kty"]]
                for algorithm in self._algorithms:
                    if algorithm in family and (entry.get("use", "sig"), entry.get("alg", algorithm)) == (
                        "sig",
                        algorithm,
                    ):
                        keys.append(
                            (entry.get("kid"), algorithm, jwk.construct(entry, algorithm).public_key())
                        )
        return keys
