"""Fetches and caches an identity provider's public keys (a JWKS)."""

import asyncio
import json
import logging
import math
import threading
import time
import urllib.error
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
# The minimum time between fetches. Anyone can cause a fetch by making up a key id.
_MIN_INTERVAL_SECONDS = 10
# How long expired keys stay in use while the provider cannot be reached.
_GRACE_SECONDS = 3600

# Tuples of key id, algorithm and key.
Keys = list[tuple[Any, str, Any]]


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A urllib handler that turns a redirect into an error."""

    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


class KeySet:
    """The keys at a JWKS URL, cached for `lifetime` seconds."""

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
        """Return the keys that match a token's header, after a refresh if none does or the cache is stale.

        Raise 503 if the keys have never been fetched, or are too old to use.
        """
        keys = self._matching(key_id, algorithm)
        if not keys or self._age() > self._lifetime:
            await self._refresh()
            keys = self._matching(key_id, algorithm)
        if self._age() > self._lifetime + _GRACE_SECONDS:
            raise ApiError(
                503, "AUTH_UNAVAILABLE", "tokens cannot be checked now", headers={"Retry-After": "10"}
            )
        return keys

    def _age(self) -> float:
        return time.monotonic() - self._fetched_at

    def _matching(self, key_id: Any, algorithm: str) -> list[Any]:
        return [key for kid, alg, key in self._keys if alg == algorithm and key_id in (None, kid)]

    async def _refresh(self) -> None:
        """Start a fetch unless one is running or was tried recently, and wait for it.

        All waiting requests share one fetch.
        """
        now = time.monotonic()
        is_idle = self._fetch is None or self._fetch.done()
        if is_idle and now - self._tried_at > min(_MIN_INTERVAL_SECONDS, self._lifetime):
            self._tried_at = now
            self._fetch = Future()
            # A running future cannot be cancelled, so one cancelled request does not affect the others.
            self._fetch.set_running_or_notify_cancel()
            threading.Thread(target=self._load, args=(self._fetch,), daemon=True).start()
        if self._fetch is not None and not self._fetch.done():
            timeout = self._tried_at + _TIMEOUT_SECONDS - now
            with suppress(TimeoutError):
                await asyncio.wait_for(asyncio.wrap_future(self._fetch), timeout)

    def _load(self, done: Future[None]) -> None:
        """Fetch and store the keys, then complete `done`. Runs in its own thread."""
        try:
            self._keys = self._parse_keys(json.loads(self._download())["keys"])
            self._fetched_at = time.monotonic()
        except Exception as error:
            logger.warning("The keys at %s could not be fetched: %r", self._url, error)
        finally:
            done.set_result(None)

    def _download(self) -> bytes:
        proxies = urllib.request.ProxyHandler({} if self._is_local else None)
        # Some providers reject urllib's default user agent.
        request = urllib.request.Request(self._url, headers={"User-Agent": "fastapi-maniflex"})
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        body = b""
        opener = urllib.request.build_opener(_NoRedirects, proxies)
        try:
            response = opener.open(request, timeout=_TIMEOUT_SECONDS)
        except urllib.error.HTTPError as error:
            # The error holds the response, with its connection still open.
            error.close()
            raise
        with response:
            while chunk := response.read1(65536):
                body += chunk
                if len(body) > _MAX_BYTES or time.monotonic() > deadline:
                    raise ValueError("the reply is too large or too slow")
        return body

    def _parse_keys(self, published: list[Any]) -> Keys:
        """Return the published signing keys, once for each accepted algorithm that suits them."""
        from jose import JOSEError, jwk

        keys: Keys = []
        for entry in published:
            # RFC 7517 says to ignore a key that is not understood.
            with suppress(JOSEError, AttributeError, KeyError, TypeError, ValueError):
                family = {"RSA": RSA, "EC": [CURVES.get(entry.get("crv"))]}[entry["kty"]]
                is_for_signing = entry.get("use", "sig") == "sig"
                for algorithm in self._algorithms:
                    if is_for_signing and algorithm in family and entry.get("alg", algorithm) == algorithm:
                        key = jwk.construct(entry, algorithm).public_key()
                        keys.append((entry.get("kid"), algorithm, key))
        return keys
