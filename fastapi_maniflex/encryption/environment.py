"""Reads keys from environment variables."""

import base64
import hmac
import os

from fastapi_maniflex.encryption.keys import DIGEST, KEY_BYTES, Key

_ADVICE = "Make one with: openssl rand -base64 32"


class EnvKeyProvider:
    """Reads each key from an environment variable, in base64.

    The key `patient-pii` is in `MFX_KEY_PATIENT_PII`. Older keys may follow it, after commas.
    """

    def __init__(self, *, prefix: str = "MFX_KEY") -> None:
        self._prefix = prefix.rstrip("_")
        self._cache: dict[str, list[Key]] = {}

    def current(self, name: str) -> Key:
        return self._keys(name)[0]

    def find(self, name: str, reference: str) -> Key:
        for key in self._keys(name):
            if key.reference == reference:
                return key
        raise LookupError(f"{self._variable(name)} does not have the key that this value was encrypted with")

    def digest_key(self) -> bytes:
        return self.current(DIGEST).secret

    def _variable(self, name: str) -> str:
        return f"{self._prefix}_{name.upper().replace('-', '_')}"

    def _keys(self, name: str) -> list[Key]:
        """Return the keys in a name's variable, the current one first. The variable is read once."""
        if name not in self._cache:
            variable = self._variable(name)
            if not (texts := os.environ.get(variable, "").replace(",", " ").split()):
                raise LookupError(f"{variable} is not set. {_ADVICE}")
            try:
                self._cache[name] = [_key(text) for text in texts]
            except ValueError:
                raise LookupError(f"{variable} is not {KEY_BYTES} bytes in base64. {_ADVICE}") from None
        return self._cache[name]


def _key(text: str) -> Key:
    """Decode a key. Its reference is a fingerprint, which does not reveal the secret."""
    # Either alphabet is accepted. From Python 3.15 on, `altchars` warns about the standard one.
    standard = text.replace("-", "+").replace("_", "/")
    secret = base64.b64decode(standard.rstrip("=") + "=", validate=True)
    fingerprint = hmac.digest(secret, b"fastapi-maniflex key", "sha256")[:6].hex()
    return Key(secret=secret, reference=fingerprint, version=fingerprint)
