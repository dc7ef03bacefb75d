"""Authentication dependencies for `auth=`, and password hashing.

Tokens and passwords need the `auth` extra.
"""

from fastapi_maniflex.auth.adapters import first_of, from_user
from fastapi_maniflex.auth.api_keys import APIKeyAuth
from fastapi_maniflex.auth.passwords import HashField, Passwords
from fastapi_maniflex.auth.tokens import JWTAuth

__all__ = ["APIKeyAuth", "HashField", "JWTAuth", "Passwords", "first_of", "from_user"]
