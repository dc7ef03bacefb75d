"""Verifies incoming webhooks."""

import base64
import hashlib
import hmac
import json
import re
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args
from weakref import WeakSet

from fastapi import FastAPI
from starlette.datastructures import Headers
from starlette.requests import Request

from fastapi_maniflex.discovery import runtimes_of
from fastapi_maniflex.errors import ApiError, ConfigurationError, hint
from fastapi_maniflex.integrations.signing import parse_secrets, signature
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.input.strict_json import decode_json
from fastapi_maniflex.pipeline.http.body import read_bytes
from fastapi_maniflex.stores.base import Store, checked_seconds, checked_store
from fastapi_maniflex.stores.memory import MemoryStore

Scheme = Literal["standard", "github", "stripe", "hmac-sha256", "hmac-sha512"]

# How long a webhook with no signed timestamp is remembered. Nothing else stops a replay of it.
_REPLAY_SECONDS = 86_400


@dataclass(frozen=True, slots=True)
class Delivery:
    """A webhook whose signature is valid. If the sender gives an `id`, it stays the same across retries."""

    id: str | None
    body: bytes

    def json(self) -> Any:
        """Parse the body as JSON. Raise `ApiError` with status 400 if it is not JSON."""
        decode_json(self.body, Limits().body_depth)
        return json.loads(self.body)


class WebhookReceiver:
    """A FastAPI dependency that verifies a webhook's signature, rejects replays, and gives a `Delivery`.

    With several workers, pass a shared `store`, so that each one knows what the others have received.
    """

    def __init__(
        self,
        secret: str | Sequence[str],
        *,
        scheme: Scheme = "standard",
        header: str | None = None,
        tolerance: float = 300,
        max_bytes: int = 1024 * 1024,
        store: Store | None = None,
    ) -> None:
        if scheme not in get_args(Scheme):
            raise ConfigurationError(
                f"WebhookReceiver has no scheme {scheme!r}; {hint(scheme, get_args(Scheme))}"
            )
        if scheme.startswith("hmac-") != bool(header):
            raise ConfigurationError(
                "WebhookReceiver: header= names the signature's header. The hmac schemes need it, "
                "and the others have their own"
            )
        self._header = header
        self._keys = parse_secrets("WebhookReceiver", secret, standard=scheme == "standard")
        self._scheme = scheme
        self._max_bytes = max_bytes
        self._tolerance = checked_seconds("WebhookReceiver", tolerance, "tolerance")
        self._store = MemoryStore() if store is None else checked_store("WebhookReceiver", store)
        self._apps: WeakSet[FastAPI] = WeakSet()

    async def __call__(self, request: Request) -> AsyncIterator[Delivery]:
        self._close_with(request.app)
        body = await read_bytes(request, self._max_bytes)
        headers = request.headers
        timestamp, received = self._parse_headers(headers)
        expected = [text for key in self._keys for text in self._sign(key, headers, timestamp or "", body)]
        if not any(hmac.compare_digest(a.encode(), b.encode()) for a in expected for b in received):
            raise ApiError(401, "UNAUTHORIZED", "the webhook's signature is missing or wrong")
        if timestamp is not None and not (
            re.fullmatch(r"[0-9]{1,12}", timestamp) and abs(time.time() - int(timestamp)) <= self._tolerance
        ):
            raise ApiError(401, "UNAUTHORIZED", "the webhook's timestamp is too far from now")
        # Identify the webhook by what was signed, since a replay may drop or reorder signatures.
        key = "webhook:" + hashlib.sha256(expected[0].encode()).hexdigest()
        seconds = _REPLAY_SECONDS if timestamp is None else 2 * self._tolerance
        if await self._store._compare_and_swap(key, None, b"seen", seconds) is not None:
            raise ApiError(409, "CONFLICT", "this webhook has been received before")
        try:
            yield Delivery(headers.get("webhook-id") or headers.get("x-github-delivery"), body)
        except BaseException:
            # Forget the webhook, so that the sender can try again.
            await self._store._compare_and_swap(key, b"seen", None, seconds)
            raise

    def _close_with(self, app: FastAPI) -> None:
        """Arrange for the store to be closed when the app stops.

        This happens during a request, because a dependency does not see its app any earlier.
        """
        if app not in self._apps:
            self._apps.add(app)
            for _, runtime in runtimes_of(app):
                runtime.close_at_stop(self._store)

    def _parse_headers(self, headers: Headers) -> tuple[str | None, list[str]]:
        """Return the signed timestamp, or None if the scheme has none, and the signatures that were sent."""
        if self._header:
            return None, [re.sub(r"^sha\d+=", "", headers.get(self._header, ""))]
        if self._scheme == "github":
            return None, [headers.get("x-hub-signature-256", "").removeprefix("sha256=")]
        if self._scheme == "stripe":
            pairs = [
                item.strip().partition("=")[::2] for item in headers.get("stripe-signature", "").split(",")
            ]
            return dict(pairs).get("t", ""), [value for name, value in pairs if name == "v1"]
        return headers.get("webhook-timestamp", ""), headers.get("webhook-signature", "").split()

    def _sign(self, key: bytes, headers: Headers, timestamp: str, body: bytes) -> list[str]:
        """Return the expected signature, in each format that the scheme allows."""
        if self._scheme == "standard":
            return [signature(key, headers.get("webhook-id", ""), timestamp, body)]
        if self._header:
            digest = hmac.digest(key, body, self._scheme.removeprefix("hmac-"))
            return [digest.hex(), digest.hex().upper(), base64.b64encode(digest).decode()]
        prefix = f"{timestamp}." if self._scheme == "stripe" else ""
        return [hmac.digest(key, prefix.encode() + body, "sha256").hex()]
