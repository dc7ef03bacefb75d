"""Authentication with static API keys."""

import hashlib
import hmac
from collections.abc import Mapping

from fastapi.security import APIKeyHeader
from fastapi.security.base import SecurityBase
from starlette.requests import HTTPConnection

from fastapi_maniflex.access.permissions import Principal, unauthorized
from fastapi_maniflex.errors import ConfigurationError


class APIKeyAuth(SecurityBase):
    """An auth dependency that maps the API key in a header to its `Principal`."""

    _is_self_contained = True

    def __init__(self, keys: Mapping[str, Principal], *, header: str = "X-API-Key") -> None:
        for key, principal in keys.items():
            if not isinstance(key, str) or not key.strip() or not isinstance(principal, Principal):
                raise ConfigurationError("APIKeyAuth: map each key, which must not be empty, to a Principal")
        self.model = APIKeyHeader(name=header).model
        self.scheme_name = header
        self._header = header
        # All digests have the same length, so comparing them does not reveal a key's length.
        self._keys = [(hashlib.sha256(key.strip().encode()).digest(), owner) for key, owner in keys.items()]

    async def __call__(self, request: HTTPConnection) -> Principal | None:
        key = request.headers.get(self._header)
        if key is None:
            return None
        digest = hashlib.sha256(key.strip().encode("latin-1")).digest()
        matches = [principal for known, principal in self._keys if hmac.compare_digest(known, digest)]
        if not matches:
            raise unauthorized("the API key is not valid", "APIKey")
        return matches[0]
