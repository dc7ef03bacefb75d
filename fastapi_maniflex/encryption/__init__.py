"""Provides the keys for `Encrypted` fields."""

from fastapi_maniflex.encryption.environment import EnvKeyProvider
from fastapi_maniflex.encryption.keys import EncryptionError, Key, KeyProvider
from fastapi_maniflex.encryption.vault import VaultKeyProvider

__all__ = ["EncryptionError", "EnvKeyProvider", "Key", "KeyProvider", "VaultKeyProvider"]
