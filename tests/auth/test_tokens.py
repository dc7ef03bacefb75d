import base64
import hashlib
import hmac
import json
import time
from datetime import timedelta
from typing import Annotated

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from fastapi import Depends, FastAPI, HTTPException, Response
from fastapi.responses import RedirectResponse
from fastapi.security import OAuth2PasswordBearer
from jose import jwk, jwt

from fastapi_maniflex import ConfigurationError, HasRole, Principal, Public, Step
from fastapi_maniflex.auth import APIKeyAuth, JWTAuth, first_of, from_user, jwks
from tests.support.blog_models import Tag
from tests.support.harness import created, error, running

SECRET = "s" * 32
RSA_KEYS = [rsa.generate_private_key(65537, 2048) for _ in range(2)]


def private(key):
    encoding = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(*encoding).decode()


def public(key):
    encoding = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(*encoding).decode()


def token(key=SECRET, algorithm="HS256", headers=None, **claims):
    return jwt.encode({"sub": "ann", "exp": time.time() + 600} | claims, key, algorithm, headers)


def forged(header, claims, secret=SECRET):
    """A token that the library under test would not write."""
    parts = [base64.urlsafe_b64encode(json.dumps(part).encode()).rstrip(b"=") for part in (header, claims)]
    signature = hmac.digest(secret.encode(), b".".join(parts), hashlib.sha256)
    return b".".join([*parts, base64.urlsafe_b64encode(signature).rstrip(b"=")]).decode()


def bearer(text):
    return {"Authorization": f"Bearer {text}"}


@pytest.fixture
def serve(one_site):
    """Reads are public, and `meta.caller` says who asked."""

    def serve(auth, **access):
        mfx = one_site.maniflex(auth=auth)

        @mfx.register(Tag, access={"read": Public, **access}).after(Step.DB)
        async def tell(ctx):
            parts = ("user_id", "tenant_id", "roles", "scopes", "permissions")
            ctx.meta["caller"] = ctx.principal and [getattr(ctx.principal, part) for part in parts]

        client = one_site.serve(mfx)
        client.who = lambda headers: client.get("/tags", headers=headers).json()["meta"]["caller"]
        return client

    return serve


@pytest.mark.parametrize(
    ("key", "algorithm"),
    [(None, "HS256"), (None, "HS512"), (RSA_KEYS[0], "RS256"), (RSA_KEYS[0], "RS384")]
    + [
        (ec.generate_private_key(curve()), name)
        for curve, name in [(ec.SECP256R1, "ES256"), (ec.SECP521R1, "ES512")]
    ],
)
def test_an_issued_token_comes_back_as_its_principal(serve, key, algorithm):
    options = {"algorithms": [algorithm], "issuer": "us", "audience": "api", "tenant_claim": "org"}
    principal = Principal(user_id=7, tenant_id="a", roles=["r"], scopes=["x", "y"], permissions=["p"])
    issued = JWTAuth(private(key) if key else SECRET, **options).issue(principal)
    client = serve(JWTAuth(public(key) if key else SECRET, **options))
    assert client.who(bearer(issued)) == ["7", "a", ["r"], ["x", "y"], ["p"]]


@pytest.mark.anyio
async def test_a_token_has_only_the_extra_claims_that_are_named():
    auth = JWTAuth(SECRET, roles_claim="realm.roles", leeway=30)
    old = {"realm": {"roles": ["admin"]}, "user": {"password": "hash"}}
    issued = auth.issue(Principal(user_id=1, claims=old), expires_in=-10, claims={"plan": "pro"})
    principal = await auth.verify(issued)
    assert (principal.roles, set(principal.claims)) == ((), {"sub", "iat", "exp", "plan"})
    with pytest.raises(ValueError, match="comes from the principal's roles"):
        auth.issue(principal, claims=old)


def test_a_missing_token_passes_a_public_route_and_a_bad_one_does_not(serve):
    client = serve(JWTAuth(SECRET, issuer="us", audience="api"))
    good = {"iss": "us", "aud": "api"}
    later = good | {"exp": time.time() + 600}
    assert client.who({}) is None
    assert client.who({"Authorization": f"bEARER   {token(**good)}"})[0] == "ann"
    assert client.who(bearer(forged({"alg": "HS256"}, later)))[0] is None
    error(client.post("/tags", json={"label": "a"}), 401)
    for bad in [
        token("t" * 32, **good),
        token(algorithm="HS384", **good),
        token(**good, exp=1),
        token(**good, nbf=time.time() + 600),
        token(iss="them", aud="api"),
        token(iss="us", aud="other"),
        token(iss="us"),
        token(aud="api"),
        token(**good, padding="x" * 20_000),
        *(
            forged({"alg": "HS256"}, good | expiry)
            for expiry in ({}, {"exp": None}, {"exp": []}, {"exp": 1e999})
        ),
        *(
            forged(header, later)
            for header in ({"alg": "none"}, {}, {"alg": []}, [], {"alg": "HS256", "crit": ["x"]})
        ),
        forged({"alg": "HS256"}, []),
        base64.urlsafe_b64encode(b"[" * 9000).decode() + ".a.b",
        *("", "a", "a.b", "a.b.c", "a b"),
    ]:
        response = client.get("/tags", headers=bearer(bad))
        assert (response.status_code, response.headers["www-authenticate"][:6]) == (401, "Bearer"), bad
    error(client.get("/tags", headers={"Authorization": b"Bearer \xff.\xfe.\xfd"}), 401)


def test_ids_can_be_converted(serve):
    client = serve(JWTAuth(SECRET, user_type=int, tenant_type=int))
    assert client.who(bearer(token(sub="7")))[:2] == [7, None]
    error(client.get("/tags", headers=bearer(token(sub="7", tenant_id="x"))), 401)


def test_a_public_key_is_never_taken_for_a_secret(serve):
    pem = public(RSA_KEYS[0])
    confused = forged({"alg": "HS256"}, {"exp": time.time() + 600}, pem)
    error(serve(JWTAuth(pem)).get("/tags", headers=bearer(confused)), 401)


def test_claims_of_other_providers_and_a_header_of_ones_own(serve):
    auth = JWTAuth(
        SECRET,
        roles_claim="realm.roles",
        tenant_claim="https://a.test/org",
        scopes_claim="scp",
        header="X-Token",
    )
    sent = token(
        **{"realm": {"roles": ["a", 1]}, "https://a.test/org": 5, "scp": ["x"], "permissions": "not admin"}
    )
    client = serve(auth)
    assert (
        client.who({"X-Token": sent})
        == client.who({"X-Token": f"Bearer {sent}"})
        == ["ann", 5, ["a"], ["x"], ["not admin"]]
    )
    assert client.who({"X-Token": token(sub={"a": 1}, realm="x")}) == [None, None, [], [], []]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: JWTAuth(""), "empty"),
        (lambda: JWTAuth(SECRET, leeway="30s"), "number of seconds"),
        (lambda: JWTAuth("".join(public(RSA_KEYS[0]).splitlines()[1:-1])), "BEGIN PUBLIC KEY"),
        (lambda: JWTAuth(public(RSA_KEYS[0]).split("-----")[2], algorithms=["RS256"]), "BEGIN PUBLIC KEY"),
        (lambda: JWTAuth(json.dumps(jwk.construct(public(RSA_KEYS[0]), "RS256").to_dict())), "is a JWK"),
        (lambda: JWTAuth(None), "either a key"),
        (lambda: JWTAuth(SECRET, algorithms=["none"]), "does not suit"),
        (lambda: JWTAuth(public(RSA_KEYS[0]), algorithms=["RS256", "HS256"]), "HS256 does not suit"),
        (lambda: JWTAuth("-----BEGIN PUBLIC KEY-----"), "damaged"),
        (lambda: JWTAuth(jwks_url="http://keys.invalid/"), "https"),
        (lambda: JWTAuth(jwks_url="https://keys.invalid/", algorithms=["HS256"]), "does not suit"),
        (lambda: JWTAuth(public(RSA_KEYS[0])).issue(Principal()), "private key"),
        (lambda: APIKeyAuth({"": Principal()}), "must not be empty"),
    ],
)
def test_unsafe_settings_are_refused(build, message):
    with pytest.raises(ConfigurationError, match=message):
        build()


def test_a_short_secret_is_warned_about(caplog):
    JWTAuth("short")
    assert "under 32 bytes" in caplog.text


class Provider:
    """Publishes keys on loopback, and stands in for the clock that they age by."""

    def __init__(self):
        self.published, self.fetches, self.reply, self.skipped = [0], 0, None, 0
        self.app = FastAPI()
        self.app.get("/keys")(self.keys)

    def keys(self):
        self.fetches += 1
        keys = [
            jwk.construct(public(RSA_KEYS[n]), "RS256").to_dict() | {"kid": f"k{n}"} for n in self.published
        ]
        return self.reply or {"keys": [{"kty": "OKP"}, {"kty": "RSA"}, "junk", *keys]}

    def monotonic(self):
        return time.monotonic() + self.skipped


@pytest.fixture
def provider(monkeypatch, serve):
    provider = Provider()
    monkeypatch.setattr(jwks, "time", provider)
    with running(provider.app) as address:
        client = serve(JWTAuth(jwks_url=f"{address}/keys", jwks_lifetime=timedelta(minutes=5)))
        tokens = [token(private(key), "RS256", {"kid": f"k{n}"}) for n, key in enumerate(RSA_KEYS)]
        provider.status = lambda n: client.get("/tags", headers=bearer(tokens[n])).status_code
        yield provider


def test_published_keys_are_cached_and_follow_a_rotation(provider):
    assert ([provider.status(n) for n in (0, 0, 1, 1)], provider.fetches) == ([200, 200, 401, 401], 1)
    provider.published, provider.skipped = [0, 1], 11
    assert (provider.status(1), provider.fetches) == (200, 2)
    provider.published, provider.skipped = [1], 400
    assert (provider.status(0), provider.status(1), provider.fetches) == (401, 200, 3)


@pytest.mark.parametrize(
    "reply",
    [Response(status_code=500), Response("<html>"), RedirectResponse("/keys"), Response(b" " * 2_000_000)],
)
def test_known_keys_outlive_a_short_outage_of_the_provider(provider, reply):
    assert provider.status(0) == 200
    provider.reply, provider.skipped = reply, 400
    assert (provider.status(0), provider.status(0), provider.fetches) == (200, 200, 2)
    provider.skipped = 4000
    assert provider.status(0) == 503
    provider.reply, provider.skipped = None, 4011
    assert provider.status(0) == 200


def get_current_user(sent: Annotated[str, Depends(OAuth2PasswordBearer("/login"))]):
    if sent != "cookie":
        raise HTTPException(401, "who?")
    return {"pk": 3, "role": "admin", "team": {"id": 9}}


OWN_LOGIN = from_user(get_current_user, user_id="pk", roles="role", tenant_id=lambda user: user["team"]["id"])


def test_an_apps_own_login_serves_public_routes_too(serve):
    client = serve(OWN_LOGIN, write=HasRole("admin"))
    assert (client.who({}), client.who(bearer("cookie"))) == (None, [3, 9, ["admin"], [], []])
    error(client.get("/tags", headers=bearer("bad")), 401)
    error(client.post("/tags", json={"label": "a"}), 401)
    client.app.dependency_overrides[get_current_user] = lambda: {"pk": 4, "role": "admin", "team": {"id": 1}}
    assert client.who({})[0] == 4
    created(client.post("/tags", json={"label": "a"}))


def test_the_first_of_several_wins_and_each_is_documented(serve):
    auth = first_of(OWN_LOGIN, JWTAuth(SECRET), APIKeyAuth({"key-é": Principal(user_id="service")}))
    client = serve(auth)

    @client.app.get("/me")
    def me(principal: Annotated[Principal | None, Depends(auth)]):
        return principal.user_id

    sent = [bearer("cookie"), bearer(token()), {"X-API-Key": "key-é".encode()}]
    assert [client.who(headers)[0] for headers in sent] == [3, "ann", "service"]
    assert [client.get("/me", headers=headers).json() for headers in sent] == [3, "ann", "service"]
    assert client.who({}) is None
    for bad in bearer("bad"), {"X-API-Key": "key-"}, {"X-API-Key": ""}:
        error(client.get("/tags", headers=bad), 401)

    document = client.app.openapi()
    schemes = [{"OAuth2PasswordBearer": []}, {"JWT": []}, {"X-API-Key": []}]
    assert [{name: []} for name in document["components"]["securitySchemes"]] == schemes
    operations = document["paths"]["/tags"]
    assert (operations["post"]["security"], operations["get"]["security"]) == (schemes, [*schemes, {}])
    assert {"401", "403"} <= set(operations["post"]["responses"])
