import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi import UploadFile
from fastapi.responses import StreamingResponse
from sqlmodel import Field

from fastapi_maniflex import Batch, ForcedFilter, Idempotency, MemoryStore, RedisStore, Step
from fastapi_maniflex.features.idempotency import claims
from tests.support.harness import by_headers, created, error, new_base
from tests.support.servers import REDIS_URL, free_port

Base = new_base()
KEY = {"Idempotency-Key": "k"}


class Payment(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    amount: int = Field(default=1, gt=0)


@pytest.fixture(params=["database", "memory", "redis"])
def keys(request):
    if request.param == "redis":
        return RedisStore(REDIS_URL, prefix=request.getfixturevalue("redis_prefix"))
    return MemoryStore() if request.param == "memory" else None


def serve(site, idempotency, pause=0):
    mfx = site.maniflex(auth=by_headers).use(Idempotency(MemoryStore()))
    payments = mfx.register(Payment).use(Batch(), idempotency)

    @payments.action("/{id}/raise")
    async def add_one(ctx) -> Payment:
        await asyncio.sleep(pause)
        return await ctx.repo(Payment).increment(ctx.key, "amount")

    mfx.action("/stream", name="stream")(lambda ctx: StreamingResponse(iter(["x"])))
    mfx.after(Step.RESPONSE)(lambda ctx: ctx.response.headers.append("X-Once", "1"))
    return site.serve(mfx)


def test_a_retry_gets_the_first_reply_and_writes_nothing(site, keys):
    client = serve(site, Idempotency(keys))
    error(client.post("/payments", json={"amount": 0}, headers=KEY), 422, "VALIDATION_FAILED")
    for url, body in (
        ("/payments", {}),
        ("/payments/_batch", {"items": [{}, {}]}),
        ("/payments/1/raise", None),
    ):
        first, second = (client.post(url, json=body, headers=KEY) for _ in range(2))
        assert first.is_success and (first.status_code, first.content) == (second.status_code, second.content)
        assert (first.headers.get("Idempotent-Replayed"), second.headers["Idempotent-Replayed"]) == (
            None,
            "true",
        )
        assert second.headers.get_list("X-Once") == ["1"]
    assert site.sql("SELECT amount FROM payment ORDER BY id") == [(2,), (1,), (1,)]


def test_a_key_is_one_callers_and_pins_its_request(owned_site, keys):
    client = serve(owned_site, Idempotency(keys))
    made = [
        created(client.post("/payments", json={}, headers=KEY | other))["id"]
        for other in ({}, {"X-User": "bob"}, {"X-Org": "b"})
    ]
    assert made == [1, 2, 3]
    client.post("/payments/1/raise", headers=KEY)
    for url, body in ("/payments", {"amount": 2}), ("/payments?select=id", {}), ("/payments/2/raise", None):
        error(client.post(url, json=body, headers=KEY), 422, "IDEMPOTENCY_KEY_REUSED")


def test_a_key_expires(owned_site, keys):
    client = serve(owned_site, Idempotency(keys, ttl=0.25))
    for name in "a", "b", "b":
        created(client.post("/payments", json={}, headers={"Idempotency-Key": name}))
        time.sleep(0.3)
    assert owned_site.count("payment") == 3
    assert keys is not None or owned_site.count("maniflex_idempotency") == 1


def test_a_claim_outlasts_its_lease_while_its_request_runs(one_site, store, monkeypatch):
    monkeypatch.setattr(claims, "LEASE_SECONDS", 0.6)
    client = serve(one_site, Idempotency(store), pause=1.3)
    client.post("/payments", json={})
    with ThreadPoolExecutor() as pool:
        replies = list(pool.map(lambda _: client.post("/payments/1/raise", headers=KEY), range(2)))
    assert [reply.json()["data"]["amount"] for reply in replies] == [2, 2]


def test_a_missing_key_a_bad_one_and_a_lost_reply_have_their_codes(one_site):
    client = serve(one_site, Idempotency(required=True))
    error(client.post("/payments", json={}), 400, "IDEMPOTENCY_KEY_REQUIRED")
    error(
        client.post("/payments", json={}, headers={"Idempotency-Key": "x" * 256}),
        400,
        "IDEMPOTENCY_KEY_INVALID",
    )
    assert client.post("/stream", headers=KEY).text == "x"
    error(client.post("/stream", headers=KEY), 409, "IDEMPOTENCY_REPLY_LOST")
    assert "Idempotency-Key" in str(client.get("/openapi.json").json()["paths"]["/payments"]["post"])


@pytest.mark.service
def test_nothing_runs_unguarded_while_the_store_is_down(one_site):
    client = serve(one_site, Idempotency(RedisStore(f"redis://127.0.0.1:{free_port()}")))
    error(client.post("/payments", json={}, headers=KEY), 503, "STORE_UNAVAILABLE")
    assert one_site.count("payment") == 0


def test_a_reply_in_the_first_stored_format_is_replayed(one_site):
    client = serve(one_site, Idempotency())
    client.post("/payments", content=b"{}", headers=KEY | {"Content-Type": "application/json"})
    assert one_site.sql("SELECT key, fingerprint FROM maniflex_idempotency") == [
        (
            "269eefd909397a859b9ea3f4ebf8b6b14ea948aaf7c75b1f24589cfc270583e7",
            "e965b7f753f5e304dae94a887865010a11ce6a996e66db48d6eeb84efbb22f92",
        )
    ]
    stored = b'{"format": 1, "status": 201, "headers": [["content-length", "2"]], "notes": {}}\n{}'
    one_site.sql("UPDATE maniflex_idempotency SET reply = :reply", reply=stored)
    assert client.post("/payments", content=b"{}", headers=KEY).json() == {}


def test_a_key_is_one_scopes_and_ignores_a_forms_boundary(one_site):
    mfx = one_site.maniflex(auth=by_headers).use(Idempotency())
    payments = mfx.register(Payment).use(ForcedFilter("amount", lambda ctx: ctx.request.headers["x-desk"]))

    @payments.action("/scan")
    async def scan(ctx, file: UploadFile) -> Payment:
        return await ctx.repo(Payment).create({})

    client = one_site.serve(mfx)
    replies = [
        client.post("/payments/scan", files={"file": b"x"}, headers=KEY | {"X-Desk": desk}) for desk in "121"
    ]
    assert [reply.json()["data"]["id"] for reply in replies] == [1, 2, 1]
