"""Encrypts bytes into text that says how to open it. This is a stored format.

    enc:1:<"-", or "d" and a digest>:<key name>:<key reference>:<nonce, ciphertext and tag>

All before the last colon is authenticated.
"""

import base64
import hmac
import logging
import os
import re
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy.exc import DontWrapMixin

from fastapi_maniflex.encryption.keys import KEY_NAME, EncryptionError, KeyProvider
from fastapi_maniflex.errors import ApiError, extra_needed

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

PREFIX, WITH_DIGEST, DIGEST_LENGTH = "enc:", "enc:1:d", 43

_NONCE_BYTES = 12
_ENVELOPE = re.compile(
    rf"(?P<header>enc:1:(?:-|d(?P<digest>[\w-]{{{DIGEST_LENGTH}}})):(?P<name>{KEY_NAME.pattern}):(?P<reference>.+))"
    r":(?P<payload>[\w-]{38,})",
    re.ASCII,
)


class KeysUnavailable(DontWrapMixin, ApiError):
    def __init__(self) -> None:
        super().__init__(503, "KEYS_UNAVAILABLE", "the keys are unavailable", headers={"Retry-After": "5"})


class Cipher:
    def __init__(self, provider: KeyProvider) -> None:
        with extra_needed("encryption"):
            from cryptography.exceptions import InvalidTag
            from cryptography.hazmat.primitives.ciphers.aead import AESGCM
        self.provider, self._aes, self._invalid = provider, AESGCM, InvalidTag

    def seal(self, plain: bytes, name: str, *, with_digest: bool = False) -> str:
        key, nonce = _asking(self.provider.current, name), os.urandom(_NONCE_BYTES)
        start = WITH_DIGEST + self.digest(plain) if with_digest else "enc:1:-"
        header = f"{start}:{name}:{key.reference}"
        return f"{header}:{_text(nonce + self._aes(key.secret).encrypt(nonce, plain, header.encode()))}"

    def open(self, envelope: str) -> bytes:
        parts = _parts(envelope)
        key = _asking(self.provider.find, parts["name"], parts["reference"])
        try:
            raw = base64.urlsafe_b64decode(parts["payload"] + "==")
            nonce, rest = raw[:_NONCE_BYTES], raw[_NONCE_BYTES:]
            return self._aes(key.secret).decrypt(nonce, rest, parts["header"].encode())
        except (self._invalid, ValueError):
            raise EncryptionError("the value is damaged, or its key is wrong") from None

    def digest(self, plain: bytes) -> str:
        return _text(hmac.digest(_asking(self.provider.digest_key), plain, "sha256"))

    def renewed(self, stored: str, name: str, *, with_digest: bool) -> str | None:
        """An envelope under the current key, for an old one or for plaintext. None if it is one already."""
        if not stored.startswith(PREFIX):
            return self.seal(stored.encode(), name, with_digest=with_digest)
        parts, plain = _parts(stored), self.open(stored)
        found = _asking(self.provider.find, parts["name"], parts["reference"])
        wanted = (
            name,
            _asking(self.provider.current, name).version,
            self.digest(plain) if with_digest else None,
        )
        is_current = (parts["name"], found.version, parts["digest"]) == wanted
        return None if is_current else self.seal(plain, name, with_digest=with_digest)


def _parts(envelope: str) -> re.Match[str]:
    if parts := _ENVELOPE.fullmatch(envelope):
        return parts
    raise EncryptionError("the value is damaged, or was written by a later release")


def _asking(method: Callable[..., T], *arguments: str) -> T:
    try:
        return method(*arguments)
    except LookupError as error:
        raise EncryptionError(str(error)) from None
    except OSError as error:
        logger.error("The key provider failed: %s", error)
        raise KeysUnavailable from error


def _text(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")
