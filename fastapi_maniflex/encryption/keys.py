"""Defines keys, and the protocol that a source of keys implements."""

import re
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from sqlalchemy.exc import DontWrapMixin

KEY_BYTES = 32
KEY_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
# The name of the fixed key behind digests.
DIGEST = "digest"


# Without the mixin, SQLAlchemy would wrap it in an error that quotes the statement's values.
class EncryptionError(DontWrapMixin, Exception):
    """A value cannot be encrypted or decrypted: its key is missing or wrong, or it is damaged."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Key:
    """An AES-256 key. `reference` is stored with each value, and `version` changes with a rotation."""

    secret: bytes = field(repr=False)
    reference: str
    version: str

    def __post_init__(self) -> None:
        if len(self.secret) != KEY_BYTES:
            raise ValueError(f"A key has {KEY_BYTES} bytes, not {len(self.secret)}")
        if not (isinstance(self.reference, str) and self.reference and self.reference.isprintable()):
            raise ValueError("A key's reference is one or more printable characters, stored with each value")


@runtime_checkable
class KeyProvider(Protocol):
    """Supplies keys by name.

    It is called for every value, so it must cache. Raise `LookupError` for an unknown key, and `OSError` for
    an outage.
    """

    def current(self, name: str) -> Key:
        """Return the key that new values are encrypted with."""

    def find(self, name: str, reference: str) -> Key:
        """Return a key that `current` once gave, by its reference."""

    def digest_key(self) -> bytes:
        """Return the secret for digests, which must never change. It is needed only for unique fields."""
