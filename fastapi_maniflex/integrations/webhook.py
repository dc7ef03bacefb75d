"""Posts a model's events to a URL."""

import asyncio
import hashlib
import time
from collections.abc import Collection, Mapping, Sequence

from fastapi_maniflex.events.broker import CONTENT_TYPE
from fastapi_maniflex.events.emit import VERBS, Emit
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.outbox import Outbox
from fastapi_maniflex.integrations.clients import LazyHttpClient
from fastapi_maniflex.integrations.signing import parse_secrets, signature
from fastapi_maniflex.operations import Operations
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.stores.base import checked_seconds

_CONCURRENT_POSTS = 10


class Webhook(Emit):
    """Signs each of a model's events and posts it to a URL, through an outbox of its own.

    Only a 2xx response counts as delivered.
    """

    def __init__(
        self,
        url: str,
        *,
        secret: str | Sequence[str],
        headers: Mapping[str, str] | None = None,
        operations: Operations = tuple(VERBS),
        exclude: Collection[str] = (),
        name: str | None = None,
        attempts: int = 30,
        backoff: float = 5,
        timeout: float = 10,
    ) -> None:
        self._client = LazyHttpClient("Webhook", url, headers=headers)
        self._keys = parse_secrets("Webhook", secret)
        self._timeout = checked_seconds("Webhook", timeout, "timeout")
        # The default name is a hash, because the URL may have a secret in it.
        name = name or f"webhook-{hashlib.sha256(url.encode()).hexdigest()[:12]}"
        self.outbox = Outbox(self, name=name, attempts=attempts, backoff=backoff, lease=3 * timeout)
        self.outbox._batch_size = _CONCURRENT_POSTS
        super().__init__(self.outbox, operations=operations, exclude=exclude)

    def _add_to(self, registration: Registration) -> None:
        super()._add_to(registration)
        registration.host.close_at_stop(self._client)

    async def _deliver(self, events: Sequence[Event]) -> list[str | None]:
        # The outbox never passes two events of the same row, so they can be posted concurrently.
        return list(await asyncio.gather(*map(self._post, events)))

    async def _post(self, event: Event) -> str | None:
        """Post one event, and return the reason why that failed, or None."""
        body = event.to_json()
        now = str(int(time.time()))
        headers = {
            "content-type": CONTENT_TYPE,
            "webhook-id": event.id,
            "webhook-timestamp": now,
            "webhook-signature": " ".join(signature(key, event.id, now, body) for key in self._keys),
        }
        try:
            # The response's body is never read, so it can be of any size.
            posting = self._client.get().stream("POST", self._client.url, content=body, headers=headers)
            async with asyncio.timeout(self._timeout), posting as response:
                return None if response.is_success else f"the receiver answered {response.status_code}"
        except self._client.request_errors as error:
            return f"the receiver failed with {type(error).__name__}"
