"""Gets keys from the Transit engine of HashiCorp Vault.

Vault gives a data key together with a wrapped copy, which is stored with each value. So it is asked once
for each data key rather than for each value, and never sees a value.
"""

import base64
import json
import logging
import os
import ssl
import threading
import time
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import anyio.to_thread

from fastapi_maniflex._compat.sqlalchemy_greenlets import check_waiting, is_under_async_driver, wait_for
from fastapi_maniflex.addresses import is_confidential, is_loopback
from fastapi_maniflex.encryption.keys import DIGEST, KEY_BYTES, Key
from fastapi_maniflex.errors import ConfigurationError, requires_extra

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

_TIMEOUT_SECONDS = 5
_CACHED_KEYS = 10_000
_MAX_RESPONSE_BYTES = 64 * 1024
# How often to look whether Vault has rotated a key.
_RECHECK_SECONDS = 300


class VaultKeyProvider:
    """Gets data keys from Vault's Transit engine, and caches them.

    `address` and `token` default to `VAULT_ADDR` and `VAULT_TOKEN`. `token` may be a function.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | Callable[[], str] | None = None,
        mount: str = "transit",
        namespace: str | None = None,
        verify: ssl.SSLContext | None = None,
    ) -> None:
        with requires_extra("vault"):
            import httpx  # noqa: F401
        check_waiting()
        self._address = (address or os.environ.get("VAULT_ADDR", "")).rstrip("/")
        if not is_confidential(self._address):
            raise ConfigurationError("VaultKeyProvider: give it an https address, or set VAULT_ADDR to one")
        self._token = token
        self._mount = mount.strip("/")
        self._namespace = namespace
        self._verify = verify
        self._current: dict[str, Key] = {}
        self._checked_at: dict[str, float] = {}
        self._unwrapped = lru_cache(_CACHED_KEYS)(self._unwrap)
        self._digest_key = cache(self._derive_digest_key)

    def current(self, name: str) -> Key:
        if name not in self._current:
            self._checked_at[name] = time.monotonic()
            self._current.setdefault(name, self._generate(name))
        elif time.monotonic() - self._checked_at[name] > _RECHECK_SECONDS:
            self._checked_at[name] = time.monotonic()
            threading.Thread(target=self._recheck, args=(name,), daemon=True).start()
        return self._current[name]

    def find(self, name: str, reference: str) -> Key:
        own = self._current.get(name)
        if own is not None and own.reference == reference:
            return own
        return self._unwrapped(name, reference)

    def digest_key(self) -> bytes:
        return self._digest_key()

    def _recheck(self, name: str) -> None:
        """Replace the current data key if Vault has rotated the key that wraps it."""
        try:
            key = self._generate(name)
        except (LookupError, OSError) as error:
            logger.warning("The key %s could not be checked, and stays in use: %s", name, error)
            return
        # Every data key in use costs each reader a request, so one is replaced only when it has to be.
        if key.version != self._current[name].version:
            self._current[name] = key

    def _generate(self, name: str) -> Key:
        """Ask Vault for a new data key."""
        return self._post(
            f"datakey/plaintext/{name}",
            {"bits": KEY_BYTES * 8},
            lambda data: _key(data["plaintext"], data["ciphertext"]),
        )

    def _unwrap(self, name: str, reference: str) -> Key:
        """Ask Vault to decrypt a wrapped data key."""
        return self._post(
            f"decrypt/{name}", {"ciphertext": reference}, lambda data: _key(data["plaintext"], reference)
        )

    def _derive_digest_key(self) -> bytes:
        """Ask Vault for the HMAC of a fixed text, to use as the digest key."""
        # The first version, so that it stays the same even if someone rotates that key.
        body = {"input": base64.b64encode(b"fastapi-maniflex digest").decode(), "key_version": 1}
        return self._post(
            f"hmac/{DIGEST}/sha2-256", body, lambda data: base64.b64decode(data["hmac"].rpartition(":")[2])
        )

    def _post(self, path: str, body: dict[str, Any], read: Callable[[Any], T]) -> T:
        """Call a Transit endpoint, and return what `read` makes of the response's data."""
        send = partial(self._send, path, body)
        if is_under_async_driver():
            # Under an async driver, a column's conversions run on the event loop, which must not block.
            status, content = wait_for(anyio.to_thread.run_sync(send))
        else:
            status, content = send()
        try:
            if status == 200:
                return read(json.loads(content)["data"])
            errors = "; ".join(json.loads(content)["errors"])[:300]
        except (ValueError, LookupError, TypeError):
            raise OSError(f"Vault answered {path} with {status}, in a form not known") from None
        # A token that has expired is 403, and says nothing about the key.
        failure = LookupError if status in (400, 404) else OSError
        raise failure(f"Vault answered {path} with {status}: {errors}")

    def _current_token(self) -> str | None:
        if callable(self._token):
            return self._token()
        return self._token or os.environ.get("VAULT_TOKEN")

    def _send(self, path: str, body: dict[str, Any]) -> tuple[int, bytes]:
        """Send one request, and return the status and a body of limited size."""
        import httpx

        token = self._current_token()
        headers = {"X-Vault-Token": token, "X-Vault-Namespace": self._namespace, "X-Vault-Request": "true"}
        headers["Accept-Encoding"] = "identity"
        content = b""
        try:
            with httpx.stream(
                "POST",
                f"{self._address}/v1/{self._mount}/{path}",
                json=body,
                headers={name: value.strip() for name, value in headers.items() if value},
                timeout=_TIMEOUT_SECONDS,
                verify=self._verify or True,
                trust_env=not is_loopback(self._address),
            ) as response:
                # Raw, since a compressed response could unpack to any size in one piece.
                for piece in response.iter_raw():
                    content += piece
                    if len(content) > _MAX_RESPONSE_BYTES:
                        raise OSError(f"Vault answered {path} with more than {_MAX_RESPONSE_BYTES} bytes")
                return response.status_code, content
        except httpx.HTTPError as error:
            raise OSError(f"Vault cannot be reached: {type(error).__name__}") from error


def _key(secret: str, wrapped: str) -> Key:
    return Key(secret=base64.b64decode(secret), reference=wrapped, version=wrapped.split(":")[1])
