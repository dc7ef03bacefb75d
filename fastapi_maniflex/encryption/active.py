"""Tracks which `Maniflex` is running the current code, by its cipher.

A column type is shared by every `Maniflex` that registers the model, and SQLAlchemy does not tell the type
who is calling.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fastapi_maniflex.encryption.envelopes import Cipher

active_cipher: ContextVar[Cipher | None] = ContextVar("maniflex_active_cipher", default=None)


@contextmanager
def using_cipher(cipher: Cipher | None) -> Iterator[None]:
    """Mark the block as the work of the `Maniflex` that has this cipher."""
    previous = active_cipher.get()
    active_cipher.set(cipher)
    try:
        yield
    finally:
        # `reset` would raise if the block ends in another task, as it may in an async fixture.
        active_cipher.set(previous)
