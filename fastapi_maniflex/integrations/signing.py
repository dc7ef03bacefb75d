"""Signatures as the Standard Webhooks specification has them."""

import base64
import hmac
from collections.abc import Sequence

from fastapi_maniflex.errors import ConfigurationError

_SHORTEST_SECRET = 16


def secrets_of(owner: str, given: str | Sequence[str], *, standard: bool = True) -> list[bytes]:
    """Several are for a time of rotation."""
    keys = []
    for text in [given] if isinstance(given, str) else given or [""]:
        try:
            is_encoded = standard and text.startswith("whsec_")
            keys.append(base64.b64decode(text.removeprefix("whsec_") + "==") if is_encoded else text.encode())
        except ValueError:
            raise ConfigurationError(f"{owner}: a secret that begins with whsec_ goes on in base64") from None
    if min(map(len, keys)) < _SHORTEST_SECRET:
        raise ConfigurationError(f"{owner}: a secret needs at least {_SHORTEST_SECRET} bytes")
    return keys


def signature(key: bytes, message_id: str, timestamp: str, body: bytes) -> str:
    signed = f"{message_id}.{timestamp}.".encode() + body
    return "v1," + base64.b64encode(hmac.digest(key, signed, "sha256")).decode()
