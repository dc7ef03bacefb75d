"""Keys in environment variables."""

import base64
import hmac
import os

from fastapi_maniflex.encryption.keys import DIGEST, KEY_BYTES, Key

_ADVICE = "Make one with: openssl rand -base64 32"


class EnvKeyProvider:
    """The key `patient-pii` is `MFX_KEY_PATIENT_PII`, in base64. Older keys may follow it, after commas."""

    def __init__(self, *, prefix: str = "MFX_KEY") -> None:
        self._prefix = prefix.rstrip("_")
        self._read: dict[str, list[Key]] = {}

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
        if name not in self._read:
            variable = self._variable(name)
            if not (texts := os.environ.get(variable, "").replace(",", " ").split()):
                raise LookupError(f"{variable} is not set. {_ADVICE}")
            try:
                self._read[name] = [_key(text) for text in texts]
            except ValueError:
                raise LookupError(f"{variable} is not {KEY_BYTES} bytes in base64. {_ADVICE}") from None
        return self._read[name]


def _key(text: str) -> Key:
    secret = base64.b64decode(text.rstrip("=") + "=", altchars=b"-_", validate=True)
    fingerprint = hmac.digest(secret, b"fastapi-maniflex key", "sha256")[:6].hex()
    return Key(secret=secret, reference=fingerprint, version=fingerprint)
