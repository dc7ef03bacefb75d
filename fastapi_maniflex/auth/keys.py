"""Reads a token key, and settles which algorithms go with it."""

import logging
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from fastapi_maniflex.errors import ConfigurationError

logger = logging.getLogger("fastapi_maniflex")

HMAC = ("HS256", "HS384", "HS512")
RSA = ("RS256", "RS384", "RS512")
CURVES = {"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}

_SHORTEST_SECRET = 32


@dataclass(frozen=True, slots=True)
class FixedKey:
    # By algorithm. The first is the one that signs.
    verifiers: dict[str, Any]
    signer: Any


def pinned(algorithms: Collection[str] | None, possible: Collection[str], subject: str) -> list[str]:
    chosen = [algorithms] if isinstance(algorithms, str) else list(algorithms or list(possible)[:1])
    for algorithm in set(chosen) - set(possible):
        raise ConfigurationError(f"JWTAuth: {algorithm} does not suit {subject}. Use {' or '.join(possible)}")
    return chosen


def read_key(key: str | bytes, algorithms: Collection[str] | None) -> FixedKey:
    from jose import JOSEError, jwk

    raw = key.encode() if isinstance(key, str) else key
    if not raw.strip():
        raise ConfigurationError("JWTAuth: the key is empty. Make one with secrets.token_urlsafe(32)")
    # The key decides the family, so that a public key can never be taken for a shared secret.
    is_secret = b"-----BEGIN" not in raw
    if is_secret and len(raw) < _SHORTEST_SECRET:
        logger.warning("The JWT secret has under %d bytes, so it may be guessed", _SHORTEST_SECRET)
    chosen = pinned(algorithms, HMAC if is_secret else _algorithms_for(raw), "this key")
    try:
        keys: list[Any] = [jwk.construct(raw, algorithm) for algorithm in chosen]
    except JOSEError as error:
        raise ConfigurationError(f"JWTAuth: the key cannot be used: {error}") from None
    verifiers = {name: key if is_secret else key.public_key() for name, key in zip(chosen, keys, strict=True)}
    return FixedKey(verifiers, keys[0] if is_secret or not keys[0].is_public() else None)


def _algorithms_for(pem: bytes) -> Collection[str]:
    from cryptography import x509
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric import ec, rsa

    public: Any
    try:
        if b"PRIVATE KEY" in pem:
            public = serialization.load_pem_private_key(pem, None).public_key()
        elif b"CERTIFICATE" in pem:
            public = x509.load_pem_x509_certificate(pem).public_key()
        else:
            public = serialization.load_pem_public_key(pem)
    except (ValueError, TypeError):
        raise ConfigurationError("JWTAuth: the PEM key is damaged or needs a password") from None
    if isinstance(public, rsa.RSAPublicKey):
        return RSA
    if isinstance(public, ec.EllipticCurvePublicKey) and f"P-{public.key_size}" in CURVES:
        return [CURVES[f"P-{public.key_size}"]]
    raise ConfigurationError("JWTAuth: the key is neither RSA nor on a NIST curve")
