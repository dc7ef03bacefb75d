"""The HTTP client that `ApiClient` and `Webhook` use."""

import asyncio
from typing import Any

from fastapi_maniflex.addresses import is_loopback
from fastapi_maniflex.errors import ConfigurationError, requires_extra


class LazyHttpClient:
    """Holds a validated URL, and an `httpx.AsyncClient` that is created when it is first needed."""

    def __init__(self, owner: str, url: str, **options: Any) -> None:
        with requires_extra("http"):
            import httpx
        try:
            self.url = httpx.URL(url)
        except httpx.InvalidURL:
            self.url = httpx.URL()
        if self.url.scheme not in ("http", "https") or not self.url.host:
            raise ConfigurationError(f"{owner} needs a URL that begins with https:// or http://")
        # httpx is optional, so callers catch its errors through these attributes.
        self.request_errors = (httpx.HTTPError, TimeoutError)
        self.invalid_url_error = httpx.InvalidURL
        self._client_class: Any = httpx.AsyncClient
        self._options = {"trust_env": not is_loopback(url), "timeout": None} | options
        self._current: tuple[asyncio.AbstractEventLoop, httpx.AsyncClient] | None = None

    def get(self) -> Any:
        """Return the httpx client for the running event loop."""
        # A connection belongs to the event loop that opened it.
        if self._current is None or self._current[0] is not asyncio.get_running_loop():
            self._current = asyncio.get_running_loop(), self._client_class(**self._options)
        return self._current[1]

    async def _close(self) -> None:
        current = self._current
        self._current = None
        if current is not None and current[0] is asyncio.get_running_loop():
            await current[1].aclose()
