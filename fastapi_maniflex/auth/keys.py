"""Loads the key that signs or verifies tokens, and chooses its algorithms."""

import base64
import json
import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

from fastapi_maniflex.errors import ConfigurationError

logger = logging.getLogger("fastapi_maniflex")

HMAC = ("HS256", "HS384", "HS512")
RSA = ("RS256", "RS384", "RS512")
CURVES = {"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}

_MIN_SECRET_BYTES = 32


@dataclass(frozen=True, slots=True)
class FixedKey:
    """A secret or a PEM key that the app passed to `JWTAuth`, ready for use."""

    # The verification key for each algorithm. The first algorithm is the one that signs.
    verifiers: dict[str, Any]
    # None if only a public key was given.
    signer: Any


def choose_algorithms(
    algorithms: Collection[str] | None, possible: Collection[str], subject: str
) -> list[str]:
    """Return `algorithms` as a list, or by default the first possible one.

    Raise `ConfigurationError` for one that is not possible. `subject` describes the key in that message.
    """
    chosen = [algorithms] if isinstance(algorithms, str) else list(algorithms or list(possible)[:1])
    for algorithm in set(chosen) - set(possible):
        raise ConfigurationError(f"JWTAuth: {algorithm} does not suit {subject}. Use {' or '.join(possible)}")
    return chosen


def read_key(key: str | bytes, algorithms: Collection[str] | None) -> FixedKey:
    """Load a shared secret or a PEM key, and raise `ConfigurationError` if it cannot be used."""
    from jose import JOSEError, jwk

    raw = key.encode() if isinstance(key, str) else key
    if not raw.strip():
        raise ConfigurationError("JWTAuth: the key is empty. Make one with secrets.token_urlsafe(32)")
    # The key decides the algorithm family, so that a public key can never be taken for a shared secret.
    is_secret = b"-----BEGIN" not in raw
    if is_secret:
        _refuse_bare_key(raw)
        if len(raw) < _MIN_SECRET_BYTES:
            logger.warning("The JWT secret has under %d bytes, so it may be guessed", _MIN_SECRET_BYTES)
    subject = "a shared secret (a key that is not PEM)" if is_secret else "this key"
    chosen = choose_algorithms(algorithms, HMAC if is_secret else _algorithms_for(raw), subject)
    try:
        keys: list[Any] = [jwk.construct(raw, algorithm) for algorithm in chosen]
    except JOSEError as error:
        raise ConfigurationError(f"JWTAuth: the key cannot be used: {error}") from None
    verifiers = {name: key if is_secret else key.public_key() for name, key in zip(chosen, keys, strict=True)}
    return FixedKey(verifiers, keys[0] if is_secret or not keys[0].is_public() else None)


def _refuse_bare_key(raw: bytes) -> None:
    """Raise `ConfigurationError` if a supposed secret is really a DER key, a certificate or a JWK.

    If a public key were taken for a shared secret, anyone who has it could sign tokens.
    """
    if label := _pem_label(raw):
        raise ConfigurationError(
            f"JWTAuth: this is a {label.lower()} without its PEM lines, and no shared secret. "
            f"Put its base64 between the lines -----BEGIN {label}----- and -----END {label}-----"
        )
    with suppress(ValueError):
        if isinstance(parsed := json.loads(raw), dict) and parsed.keys() & {"kty", "keys"}:
            raise ConfigurationError(
                "JWTAuth: this is a JWK, and no shared secret. Pass jwks_url=, or make it PEM with "
                'jose.jwk.construct(json.loads(key), "RS256").to_pem()'
            )


def _pem_label(raw: bytes) -> str | None:
    """Return the PEM label for DER bytes, which may be in base64. Return None for anything else."""
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives import serialization

    loaders: dict[str, Callable[[bytes], object]] = {
        "PUBLIC KEY": serialization.load_der_public_key,
        "CERTIFICATE": x509.load_der_x509_certificate,
        "PRIVATE KEY": lambda der: serialization.load_der_private_key(der, None),
    }
    candidates = [raw]
    with suppress(ValueError):
        candidates.append(base64.b64decode(raw.replace(b"-", b"+").replace(b"_", b"/") + b"=="))
    for der, (label, load) in product(candidates, loaders.items()):
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            load(der)
            return label
    return None


def _algorithms_for(pem: bytes) -> Collection[str]:
    """Return the algorithms that suit a PEM key or certificate."""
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
