"""Authentication with JSON Web Tokens."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from datetime import timedelta
from typing import Any

from fastapi.security import APIKeyHeader, HTTPBearer, OAuth2PasswordBearer
from fastapi.security.base import SecurityBase
from starlette.requests import HTTPConnection

from fastapi_maniflex.access.permissions import Principal, unauthorized
from fastapi_maniflex.auth.jwks import KeySet
from fastapi_maniflex.auth.keys import CURVES, RSA, choose_algorithms, read_key
from fastapi_maniflex.errors import ApiError, ConfigurationError, requires_extra

_MAX_TOKEN_LENGTH = 16_384


class JWTAuth(SecurityBase):
    """An auth dependency that converts a bearer token to a `Principal`.

    It returns None if the request has no token, and raises 401 for an invalid one. `key` is a shared secret
    or a PEM key. A claim's name may be a dotted path.
    """

    # This dependency needs only the request, and returns None if that has no credentials.
    _is_self_contained = True

    def __init__(
        self,
        key: str | bytes | None = None,
        *,
        jwks_url: str | None = None,
        jwks_lifetime: timedelta | float = timedelta(minutes=10),
        algorithms: Collection[str] | None = None,
        issuer: str | None = None,
        audience: str | None = None,
        leeway: timedelta | float = timedelta(0),
        user_claim: str = "sub",
        tenant_claim: str = "tenant_id",
        user_type: Callable[[str], Any] | None = None,
        tenant_type: Callable[[str], Any] | None = None,
        roles_claim: str = "roles",
        scopes_claim: str = "scope",
        permissions_claim: str = "permissions",
        header: str = "Authorization",
        token_url: str | None = None,
    ) -> None:
        with requires_extra("auth"):
            from jose import jwt
        if (key is None) == (jwks_url is None):
            raise ConfigurationError("JWTAuth needs either a key or jwks_url=")
        self._jwt = jwt
        self._key = None if key is None else read_key(key, algorithms)
        self._key_set = None
        if self._key is not None:
            self._algorithms = list(self._key.verifiers)
        elif jwks_url is not None:
            self._algorithms = choose_algorithms(algorithms, [*RSA, *CURVES.values()], "published keys")
            self._key_set = KeySet(jwks_url, self._algorithms, _seconds("jwks_lifetime", jwks_lifetime))
        self._issuer = issuer
        self._audience = audience
        self._options = {
            "require_exp": True,
            # Without this, a token that names no audience would pass.
            "require_aud": audience is not None,
            "verify_sub": False,
            "verify_at_hash": False,
            "leeway": _seconds("leeway", leeway),
        }
        self._id_claims = {"user_id": user_claim, "tenant_id": tenant_claim}
        self._id_types = {"user_id": user_type, "tenant_id": tenant_type}
        self._list_claims = {"roles": roles_claim, "scopes": scopes_claim, "permissions": permissions_claim}
        self._header = header.lower()
        if self._header != "authorization":
            self.model = APIKeyHeader(name=header).model
            self.scheme_name = header
        elif token_url is not None:
            self.model = OAuth2PasswordBearer(token_url).model
            self.scheme_name = "Login"
        else:
            self.model = HTTPBearer(bearerFormat="JWT").model
            self.scheme_name = "JWT"

    async def __call__(self, request: HTTPConnection) -> Principal | None:
        value = request.headers.get(self._header)
        if value is None:
            return None
        match value.split():
            case [scheme, token] if scheme.lower() == "bearer":
                return await self.verify(token)
            case [token] if self._header != "authorization":
                return await self.verify(token)
        raise _invalid_token("send it as 'Bearer <token>'")

    async def verify(self, token: str) -> Principal:
        """Return the token's principal. Raise `ApiError` with 401 if the token is not valid."""
        from jose import ExpiredSignatureError, JOSEError

        if len(token) > _MAX_TOKEN_LENGTH:
            raise _invalid_token(f"it has more than {_MAX_TOKEN_LENGTH} characters")
        try:
            header = self._jwt.get_unverified_header(token)
            algorithm = header.get("alg", "")
            # "crit" lists extensions that a verifier must understand, and this one supports none.
            if algorithm not in self._algorithms or "crit" in header:
                raise _invalid_token("its algorithm is not accepted")
            keys: Any = self._key and self._key.verifiers[algorithm]
            if self._key_set is not None:
                keys = await self._key_set.find(header.get("kid"), algorithm)
            claims = self._jwt.decode(token, keys, [algorithm], self._options, self._audience, self._issuer)
        except ExpiredSignatureError:
            raise _invalid_token("it has expired") from None
        except JOSEError as error:
            raise _invalid_token(str(error)[:100]) from None
        except (TypeError, ValueError, OverflowError, RecursionError):
            raise _invalid_token("it is malformed") from None
        attributes = {
            name: _identifier(_claim(claims, path), self._id_types[name])
            for name, path in self._id_claims.items()
        }
        for name, path in self._list_claims.items():
            attributes[name] = _names(_claim(claims, path), spaced=name == "scopes")
        return Principal(claims=claims, **attributes)

    def issue(
        self,
        principal: Principal,
        *,
        expires_in: timedelta | float = timedelta(hours=1),
        claims: Mapping[str, Any] | None = None,
    ) -> str:
        """Return a signed token with the principal's ids as text, its grants, and the extra `claims`.

        `principal.claims` is left out, since it may hold a whole user and anyone who has the token can read
        it.
        """
        if self._key is None or self._key.signer is None:
            raise ConfigurationError("Issuing a token needs JWTAuth with a secret or a private key")
        now = int(time.time())
        claims = {name: value for name, value in (claims or {}).items() if value is not None}
        claims |= {"iat": now, "exp": now + int(_seconds("expires_in", expires_in))}
        for name, path in (self._id_claims | self._list_claims).items():
            if _claim(claims, path) is not None:
                raise ValueError(
                    f"claims= has {path!r}, which comes from the principal's {name}. Leave it out"
                )
        claims |= {name: value for name, value in (("iss", self._issuer), ("aud", self._audience)) if value}
        for name, path in self._id_claims.items():
            value = getattr(principal, name)
            claims[path] = None if value is None else str(value)
        for name, path in self._list_claims.items():
            names = sorted(getattr(principal, name))
            claims[path] = (" ".join(names) if name == "scopes" else names) or None
        payload = {name: value for name, value in claims.items() if value is not None}
        return self._jwt.encode(payload, self._key.signer, self._algorithms[0])


def _seconds(option: str, span: timedelta | float) -> float:
    """Convert a duration option to seconds."""
    if isinstance(span, timedelta):
        return span.total_seconds()
    if isinstance(span, bool) or not isinstance(span, int | float) or not math.isfinite(span):
        raise ConfigurationError(f"JWTAuth: {option} is {span!r}. Give a number of seconds, or a timedelta")
    return span


def _invalid_token(reason: str) -> ApiError:
    return unauthorized(f"the token is not valid: {reason}", 'Bearer error="invalid_token"')


def _claim(claims: Mapping[str, Any], path: str) -> Any:
    """Return the claim at a name or a dotted path, or None if it is missing."""
    # Namespaced claims are URLs, which have dots of their own.
    if path in claims or "." not in path:
        return claims.get(path)
    value: Any = claims
    for step in path.split("."):
        value = value.get(step) if isinstance(value, Mapping) else None
    return value


def _identifier(value: Any, convert: Callable[[str], Any] | None) -> Any:
    """Return an id claim, passed through `convert`. Return None unless it is a string or an integer."""
    if type(value) not in (str, int):
        return None
    try:
        return convert(str(value)) if convert else value
    except ValueError:
        raise _invalid_token("an id in it is malformed") from None


def _names(value: Any, *, spaced: bool) -> tuple[str, ...]:
    """Return the strings in a claim. With `spaced`, a single string is split at whitespace."""
    if isinstance(value, str):
        return tuple(value.split()) if spaced else (value,)
    return tuple(name for name in value if isinstance(name, str)) if isinstance(value, list) else ()
