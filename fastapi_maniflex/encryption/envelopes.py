"""Encrypts bytes into an envelope: text that names the key needed to decrypt it. This is a stored format.

    enc:1:<"-", or "d" and a digest>:<key name>:<key reference>:<nonce, ciphertext and tag>

Everything before the last colon is authenticated.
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
from fastapi_maniflex.errors import ApiError, requires_extra

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

PREFIX = "enc:"
WITH_DIGEST = "enc:1:d"
DIGEST_LENGTH = 43

_NONCE_BYTES = 12
_ENVELOPE = re.compile(
    rf"(?P<header>enc:1:(?:-|d(?P<digest>[\w-]{{{DIGEST_LENGTH}}})):(?P<name>{KEY_NAME.pattern}):(?P<reference>.+))"
    r":(?P<payload>[\w-]{38,})",
    re.ASCII,
)


class KeysUnavailable(DontWrapMixin, ApiError):
    """Answers 503 when the key provider cannot be reached."""

    def __init__(self) -> None:
        super().__init__(503, "KEYS_UNAVAILABLE", "the keys are unavailable", headers={"Retry-After": "5"})


class Cipher:
    """Encrypts and decrypts envelopes with AES-256-GCM, using the keys of one provider."""

    def __init__(self, provider: KeyProvider) -> None:
        with requires_extra("encryption"):
            from cryptography.exceptions import InvalidTag
            from cryptography.hazmat.primitives.ciphers.aead import AESGCM
        self.provider = provider
        self._aes = AESGCM
        self._invalid_tag = InvalidTag

    def encrypt(self, plain: bytes, name: str, *, with_digest: bool = False) -> str:
        """Return an envelope of the bytes, under the current key of that name."""
        key = _call_provider(self.provider.current, name)
        nonce = os.urandom(_NONCE_BYTES)
        start = WITH_DIGEST + self.digest(plain) if with_digest else "enc:1:-"
        header = f"{start}:{name}:{key.reference}"
        ciphertext = self._aes(key.secret).encrypt(nonce, plain, header.encode())
        return f"{header}:{_to_base64(nonce + ciphertext)}"

    def decrypt(self, envelope: str) -> bytes:
        """Return the bytes in an envelope, using the key that it names."""
        parts = _parse_envelope(envelope)
        key = _call_provider(self.provider.find, parts["name"], parts["reference"])
        try:
            raw = base64.urlsafe_b64decode(parts["payload"] + "==")
            nonce = raw[:_NONCE_BYTES]
            ciphertext = raw[_NONCE_BYTES:]
            return self._aes(key.secret).decrypt(nonce, ciphertext, parts["header"].encode())
        except (self._invalid_tag, ValueError):
            raise EncryptionError("the value is damaged, or its key is wrong") from None

    def digest(self, plain: bytes) -> str:
        """Return a keyed hash of the bytes, which is the same for equal values."""
        return _to_base64(hmac.digest(_call_provider(self.provider.digest_key), plain, "sha256"))

    def has_keys_of(self, other: "Cipher", name: str, *, with_digest: bool) -> bool:
        """Return whether this cipher can read what the other one writes under a key name."""
        theirs = _call_provider(other.provider.current, name)
        try:
            ours = _call_provider(self.provider.find, name, theirs.reference)
        except EncryptionError:
            return False
        if with_digest and self.digest(b"") != other.digest(b""):
            return False
        return hmac.compare_digest(ours.secret, theirs.secret)

    def reencrypt(self, stored: str, name: str, *, with_digest: bool) -> str | None:
        """Encrypt an old envelope or plaintext under the current key. Return None if it is up to date."""
        if not stored.startswith(PREFIX):
            return self.encrypt(stored.encode(), name, with_digest=with_digest)
        parts = _parse_envelope(stored)
        plain = self.decrypt(stored)
        found = _call_provider(self.provider.find, parts["name"], parts["reference"])
        current = _call_provider(self.provider.current, name)
        digest = self.digest(plain) if with_digest else None
        if parts["name"] == name and found.version == current.version and parts["digest"] == digest:
            return None
        return self.encrypt(plain, name, with_digest=with_digest)


def _parse_envelope(envelope: str) -> re.Match[str]:
    if parts := _ENVELOPE.fullmatch(envelope):
        return parts
    raise EncryptionError("the value is damaged, or was written by a later release")


def _call_provider(method: Callable[..., T], *arguments: str) -> T:
    """Call a method of the key provider, and translate its errors into the library's."""
    try:
        return method(*arguments)
    except LookupError as error:
        raise EncryptionError(str(error)) from None
    except OSError as error:
        logger.error("The key provider failed: %s", error)
        raise KeysUnavailable from error


def _to_base64(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")
