import asyncio
import base64
import gzip
import hmac
import time
import tracemalloc
import zlib
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from typing import Annotated

import pytest
import standardwebhooks
from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.testclient import TestClient
from sqlmodel import Field

from fastapi_maniflex import Batch, ConfigurationError, MemoryStore, WriteOnly
from fastapi_maniflex.integrations import (
    ApiClient,
    CallError,
    Delivery,
    Mail,
    Mailer,
    Poller,
    SendMail,
    Webhook,
    WebhookReceiver,
)
from fastapi_maniflex.jobs import Jobs
from tests.support.harness import created, error, new_base, running
from tests.support.servers import eventually

pytestmark = pytest.mark.usefixtures("quick")

SECRET = "whsec_" + "c2VjcmV0" * 4


class User(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    email: str = Field(unique=True)
    name: str = ""
    pin: Annotated[str, WriteOnly] = ""


@pytest.fixture
def remote():
    """A server that answers with each of `replies` in turn, and then with 200."""
    app, state = FastAPI(), SimpleNamespace(replies=[], seen=[])

    @app.api_route("/{path:path}", methods=["GET", "POST"])
    async def answer(request: Request):
        state.seen.append((request.url.path, dict(request.headers), await request.body()))
        state.query = dict(request.query_params)
        reply = state.replies.pop(0) if state.replies else Response('{"ok": true}')
        return await asyncio.sleep(reply) if isinstance(reply, float) else reply

    with running(app) as state.url:
        yield state


def test_a_webhook_is_signed_and_tried_until_a_2xx(owned_site, remote):
    remote.replies += [
        Response(status_code=429),
        Response(status_code=307, headers={"Location": "/moved"}),
        0.8,
    ]
    hook = Webhook(f"{remote.url}/in", secret=["an-older-secret-too", SECRET], backoff=0.01, timeout=0.5)
    client = owned_site.serve(owned_site.maniflex(User).use(hook))
    created(client.post("/users", json={"email": "a", "pin": "secret"}))
    client.delete("/users/1")
    eventually(lambda: len(remote.seen) == 5 and owned_site.count("maniflex_outbox") == 0)
    events = [standardwebhooks.Webhook(SECRET).verify(body, headers) for _, headers, body in remote.seen]
    assert [each["type"] for each in events] == ["user.created"] * 4 + ["user.deleted"]
    assert {path for path, _, _ in remote.seen} == {"/in"} and len({each["id"] for each in events}) == 2
    assert events[0]["data"] == {"id": 1, "email": "a", "name": ""}


def test_a_webhook_that_is_never_taken_is_kept_as_a_dead_letter(one_site, remote):
    remote.replies += [Response(status_code=404)] * 2
    hook = Webhook(remote.url, secret=SECRET, backoff=0.01, attempts=2)
    client = one_site.serve(one_site.maniflex(User).use(hook))
    created(client.post("/users", json={"email": "a"}))
    (letter,) = eventually(lambda: client.portal.call(hook.outbox.dead_letters))
    assert (letter.event.type, letter.error) == ("user.created", "the receiver answered 404")
    assert client.portal.call(hook.outbox.retry_dead_letters) == 1
    eventually(lambda: one_site.count("maniflex_outbox") == 0)


def signed(scheme, body, age=0):
    now = datetime.now(UTC) - timedelta(seconds=age)
    stamp = str(int(now.timestamp()))
    if scheme == "standard":
        signature = standardwebhooks.Webhook(SECRET).sign("m1", now, body)
        return {"webhook-id": "m1", "webhook-timestamp": stamp, "webhook-signature": f"v1,other {signature}"}
    digest = hmac.digest(
        SECRET.encode(), (f"{stamp}." * (scheme == "stripe") + body).encode(), "sha256"
    ).hex()
    return (
        {"stripe-signature": f"t={stamp},v1={digest},v0=x"}
        if scheme == "stripe"
        else {"x-hub-signature-256": f"sha256={digest}"}
    )


@pytest.mark.parametrize("scheme", ["standard", "github", "stripe"])
def test_a_receiver_takes_a_good_webhook_once(scheme, store):
    app, failures = FastAPI(), [HTTPException(500)]
    receiver = WebhookReceiver(SECRET, scheme=scheme, max_bytes=100, store=store)
    app.router.add_event_handler("shutdown", store._close)

    @app.post("/in")
    async def take(delivery: Annotated[Delivery, Depends(receiver)]):
        if failures:
            raise failures.pop()
        return delivery.json()

    with TestClient(app) as client:

        def post(body, headers=None):
            return client.post(
                "/in", content=body, headers=signed(scheme, body) if headers is None else headers
            ).status_code

        good = signed(scheme, '{"a": 1}')
        assert [post('{"a": 1}', good) for _ in range(3)] == [500, 200, 409]
        odd = dict.fromkeys(good, b"\xe9")
        assert [post('{"a": 2}', headers) for headers in (good, {}, odd)] == [401] * 3
        assert [post("1" * 101), post("{")] == [413, 400]
        ages = [
            post(str(abs(age) + n), signed(scheme, str(abs(age) + n), age))
            for n, age in enumerate((400, -400))
        ]
        assert ages == [200 if scheme == "github" else 401] * 2


@pytest.mark.parametrize(("algorithm", "other"), [("sha256", "sha512"), ("sha512", "sha256")])
def test_a_receiver_takes_a_plain_hmac_however_it_is_spelt(algorithm, other):
    app, receiver = FastAPI(), WebhookReceiver(SECRET, scheme=f"hmac-{algorithm}", header="X-Signature")
    app.post("/in", dependencies=[Depends(receiver)])(lambda: None)
    client = TestClient(app)

    def spellings(body, algorithm=algorithm):
        digest = hmac.digest(SECRET.encode(), body, algorithm)
        return [digest.hex(), digest.hex().upper(), f"{algorithm}={digest.hex()}", base64.b64encode(digest)]

    def post(body, signature, header="x-signature"):
        return client.post("/in", content=body, headers={header: signature}).status_code

    assert [post(b"%d" % n, spellings(b"%d" % n)[n]) for n in range(4)] == [200] * 4
    assert [post(b"0", each) for each in spellings(b"0")] == [409] * 4
    wrong = [*spellings(b"0"), *spellings(b"9", other), "", b"\xe9"]
    assert {post(b"9", each) for each in wrong} | {post(b"9", spellings(b"9")[0], "x-other")} == {401}


@pytest.mark.parametrize("options", [{"scheme": "hmac-sha256"}, {"scheme": "github", "header": "X-Own"}])
def test_a_receivers_header_goes_with_a_plain_hmac_and_nothing_else(options):
    with pytest.raises(ConfigurationError, match="header= names"):
        WebhookReceiver(SECRET, **options)


@pytest.mark.anyio
async def test_an_api_client_retries_what_may_pass_and_nothing_else(remote):
    client = ApiClient(
        f"{remote.url}/v1", backoff=0.01, timeout=0.5, max_bytes=100, attempts=4, headers={"X-Key": "k"}
    )
    remote.replies += [
        Response(status_code=503),
        Response(status_code=429, headers={"Retry-After": "0"}),
        0.8,
    ]
    assert await client.post("/pay", {"day": datetime(2030, 1, 1).date()}) == {"ok": True}
    sent = {(path, headers["x-key"], headers["idempotency-key"], body) for path, headers, body in remote.seen}
    assert len(remote.seen) == 4 and [each[::3] for each in sent] == [("/v1/pay", b'{"day":"2030-01-01"}')]
    for reply, status, body in [
        (Response('{"error": "no"}', 404), 404, {"error": "no"}),
        (Response(status_code=302, headers={"Location": "/v1/other"}), 302, None),
        (Response("later", 429, {"Retry-After": "3600"}), 429, "later"),
        (Response("<html>"), 200, "<html>"),
        (Response("1" * 101), None, None),
    ]:
        remote.replies, remote.seen = [reply], []
        with pytest.raises(CallError) as raised:
            await client.get("thing")
        assert (raised.value.status, raised.value.body, len(remote.seen)) == (status, body, 1)
    for path in "../admin", "/%2e%2e/admin", "a%2F..%2F..", f"{remote.url}/v2", f"{remote.url}/v1x":
        with pytest.raises(CallError, match="leads away"):
            await client.get(path)
    with pytest.raises(CallError, match="cannot be part"):
        await client.get("a\nb")
    await client.aclose()


@pytest.mark.anyio
async def test_an_api_client_keeps_its_own_headers_and_every_parameter(remote):
    client = ApiClient(remote.url, headers={"Accept": "application/vnd.api+json"}, params={"key": "k"})
    await client.get("/a?next=https://example.com", params={"page": 2})
    assert remote.seen[0][1]["accept"] == "application/vnd.api+json"
    assert remote.query == {"next": "https://example.com", "key": "k", "page": "2"}
    await client.aclose()


def test_a_poller_outlives_a_failure_and_ends_with_the_app(one_site):
    calls = []

    def poll():
        calls.append(1)
        raise RuntimeError

    with TestClient(one_site.app(one_site.maniflex().use(Poller(poll, interval=0.01, run_on_start=True)))):
        eventually(lambda: len(calls) > 2)
    time.sleep(0.02)
    count = len(calls)
    time.sleep(0.05)
    assert len(calls) == count


def welcome(ctx, user):
    return Mail(to=user.email, subject=f"Hello {user.name}", text=f"Hi {user.name}", html="<p>Hi</p>")


def test_mail_goes_after_the_commit_and_a_users_text_stays_text(one_site, inbox):
    with TestClient(
        one_site.app(one_site.maniflex(User).use(SendMail(inbox.mailer, welcome), Batch()))
    ) as client:
        error(client.post("/users/_batch", json={"items": [{"email": "b@example.com"}] * 2}), 409)
        for bad in "a@example.com,b@example.com", "a@example.com\nBcc: b@example.com":
            error(client.post("/users", json={"email": bad}), 422)
        name = "Zoë\r\nBcc: b@example.com =?utf-8?q?=0ABcc:_b?="
        created(client.post("/users", json={"email": "a@example.com", "name": name}))
    ((recipients, mail),) = inbox.mails
    assert (recipients, mail["Bcc"]) == (["a@example.com"], None) and mail["Subject"].startswith(
        "Hello Zoë Bcc: b"
    )
    assert mail.get_body("plain").get_content().startswith("Hi Zoë")


def test_mail_through_a_job_is_tried_again_unless_the_address_is_refused(one_site, inbox, monkeypatch):
    monkeypatch.setattr("fastapi_maniflex.jobs.worker.backoff", lambda *_: 0.01)
    inbox.busy = 2
    client = one_site.serve(one_site.maniflex(User).use(SendMail(inbox.mailer, welcome, jobs=Jobs())))
    for address in "a@example.com", "nobody@example.com":
        created(client.post("/users", json={"email": address}))
    ended = "SELECT status, attempts FROM maniflex_jobs WHERE due_at IS NULL ORDER BY created_at"
    eventually(lambda: one_site.sql(ended) == [("succeeded", 3), ("dead", 1)])
    assert len(inbox.mails) == 1


def test_a_weak_secret_or_an_odd_address_is_refused():
    for make in (
        lambda: Webhook("https://example.invalid", secret="short"),
        lambda: Webhook("ftp://example.invalid", secret=SECRET),
        lambda: WebhookReceiver(""),
        lambda: Mailer("example.invalid", sender="a@example.invalid"),
    ):
        with pytest.raises(ConfigurationError):
            make()


@pytest.mark.anyio
async def test_an_api_client_unpacks_no_more_than_its_limit(remote):
    client, text = ApiClient(remote.url, max_bytes=100_000), b'{"a": 1}'
    packed = [gzip.compress(text), zlib.compress(text), zlib.compress(text, wbits=-15)]
    for encoding, content in zip(("gzip", "deflate", "deflate"), packed, strict=True):
        remote.replies.append(Response(content, headers={"Content-Encoding": encoding}))
        assert await client.get("a") == {"a": 1}
    for content, cause in (packed[0][:-9], "not JSON"), (gzip.compress(b" " * 20_000_000), "more than"):
        remote.replies.append(Response(content, headers={"Content-Encoding": "gzip"}))
        tracemalloc.start()
        try:
            with pytest.raises(CallError, match=cause):
                await client.get("a")
            assert tracemalloc.get_traced_memory()[1] < 5_000_000
        finally:
            tracemalloc.stop()
    await client.aclose()


def test_a_receivers_store_is_closed_with_the_app(one_site):
    closed = []

    class Watched(MemoryStore):
        async def _close(self):
            closed.append(True)

    app = one_site.app(one_site.maniflex(User))
    app.post("/in", dependencies=[Depends(WebhookReceiver(SECRET, store=Watched()))])(lambda: None)
    with TestClient(app) as client:
        assert client.post("/in", content="1", headers=signed("standard", "1")).status_code == 200
    assert closed == [True]
