"""Webhook secrets and signatures, as the Standard Webhooks specification defines them."""

import base64
import hmac
from collections.abc import Sequence

from fastapi_maniflex.errors import ConfigurationError

_MIN_SECRET_BYTES = 16


def parse_secrets(owner: str, secrets: str | Sequence[str], *, standard: bool = True) -> list[bytes]:
    """Return the signing keys for one secret, or for several while a secret is being rotated.

    With `standard`, a secret that begins with `whsec_` is decoded from base64.
    """
    if isinstance(secrets, str):
        secrets = [secrets]
    keys = []
    # No secret at all is reported as one that is too short.
    for text in secrets or [""]:
        try:
            is_encoded = standard and text.startswith("whsec_")
            keys.append(base64.b64decode(text.removeprefix("whsec_") + "==") if is_encoded else text.encode())
        except ValueError:
            raise ConfigurationError(f"{owner}: a secret that begins with whsec_ goes on in base64") from None
    if min(map(len, keys)) < _MIN_SECRET_BYTES:
        raise ConfigurationError(f"{owner}: a secret needs at least {_MIN_SECRET_BYTES} bytes")
    return keys


def signature(key: bytes, message_id: str, timestamp: str, body: bytes) -> str:
    """Return one signature for the `webhook-signature` header."""
    signed = f"{message_id}.{timestamp}.".encode() + body
    return "v1," + base64.b64encode(hmac.digest(key, signed, "sha256")).decode()
