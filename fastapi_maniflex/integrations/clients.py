"""An HTTP client that is made when it is first needed."""

import asyncio
from typing import Any

from fastapi_maniflex.addresses import is_loopback
from fastapi_maniflex.errors import ConfigurationError, requires_extra


class Client:
    def __init__(self, owner: str, url: str, **options: Any) -> None:
        with requires_extra("http"):
            import httpx
        try:
            self.url = httpx.URL(url)
        except httpx.InvalidURL:
            self.url = httpx.URL()
        if self.url.scheme not in ("http", "https") or not self.url.host:
            raise ConfigurationError(f"{owner} needs a URL that begins with https:// or http://")
        self.failures, self.bad_url = (httpx.HTTPError, TimeoutError), httpx.InvalidURL
        self._make: Any = httpx.AsyncClient
        self._options = {"trust_env": not is_loopback(url), "timeout": None} | options
        self._made: tuple[asyncio.AbstractEventLoop, httpx.AsyncClient] | None = None

    def get(self) -> Any:
        # A connection belongs to the event loop that opened it.
        if self._made is None or self._made[0] is not asyncio.get_running_loop():
            self._made = asyncio.get_running_loop(), self._make(**self._options)
        return self._made[1]

    async def _close(self) -> None:
        made, self._made = self._made, None
        if made is not None and made[0] is asyncio.get_running_loop():
            await made[1].aclose()
