import re
import time

import pytest

from examples.bookstore.app import app, mfx  # noqa: F401
from examples.bookstore.models import User
from fastapi_maniflex import Principal

STAFF = Principal(user_id="00000000-0000-0000-0000-000000000001", roles=["admin"])
PNG = b"\x89PNG\r\n\x1a\n" + bytes(32)


def data(reply):
    assert reply.is_success, reply.text
    return reply.json()["data"]


def sign_up(client, name, **more):
    form = {"email": f"{name}@example.com", "password": "long enough", "name": name}
    return client.post("/api/users", json=form | more)


@pytest.fixture
def ann(mfx_client):
    return Principal(user_id=data(sign_up(mfx_client, "ann"))["id"])


@pytest.fixture
def emma(mfx_client):
    with mfx_client.acting_as(STAFF):
        author = data(mfx_client.post("/api/authors", json={"name": "Jane Austen", "bio": "Lived in Bath."}))
        book = {"title": "Emma", "isbn": "9780141439587", "price": "7.99", "stock": 3}
        more = {
            "author_id": author["id"],
            "genres": [{"label": "Romance"}],
            "description": "Not set in Bath.",
        }
        return data(mfx_client.post("/api/books", json=book | more))


def test_a_customer_signs_up_and_logs_in(mfx_client, ann):
    assert sign_up(mfx_client, "ann").status_code == 409
    assert sign_up(mfx_client, "eve", role="admin").status_code == 401
    data(sign_up(mfx_client, "bob"))
    form = {"email": "ann@example.com", "password": "long enough"}
    assert mfx_client.post("/api/login", json=form | {"password": "a guess"}).status_code == 401
    token = data(mfx_client.post("/api/login", json=form))["access_token"]
    (user,) = data(mfx_client.get("/api/users", headers={"Authorization": f"Bearer {token}"}))
    assert (user["id"], "password" in user) == (ann.user_id, False)


def test_anyone_reads_the_catalogue_and_only_staff_change_it(mfx_client, ann, emma):
    url, cover = f"/api/books/{emma['id']}", {"cover": ("emma.png", PNG, "image/png")}
    (book,) = data(mfx_client.get("/api/books?filter=genres.label:eq:Romance&include=author"))
    assert book["author"]["name"] == "Jane Austen"
    with mfx_client.acting_as(ann):
        assert mfx_client.patch(url, files=cover).status_code == 403
    with mfx_client.acting_as(STAFF):
        assert mfx_client.patch(url, files={"cover": ("emma.txt", b"Hi", "text/plain")}).status_code == 415
        data(mfx_client.patch(url, files=cover))
    assert mfx_client.get(f"{url}/cover").content == PNG


def test_a_review_is_its_authors_and_one_search_covers_everything(mfx_client, ann, emma):
    review = {"book_id": emma["id"], "rating": 5, "body": "I read it in the bath."}
    assert mfx_client.post("/api/reviews", json=review).status_code == 401
    with mfx_client.acting_as(ann):
        url = f"/api/reviews/{data(mfx_client.post('/api/reviews', json=review))['id']}"
        assert mfx_client.post("/api/reviews", json=review).status_code == 409
    with mfx_client.acting_as(Principal(user_id=STAFF.user_id)):
        assert mfx_client.patch(url, json={"rating": 1}).status_code == 404
    hits = data(mfx_client.get("/api/search?q=bath"))
    assert sorted(hit["model"] for hit in hits) == ["Author", "Book", "Review"]


def test_an_order_takes_stock_tells_its_buyer_and_has_a_receipt(mfx_client, ann, emma, caplog, monkeypatch):
    monkeypatch.delenv("SMTP_URL", raising=False)
    basket = {"lines": [{"book_id": emma["id"], "quantity": 2}]}
    with mfx_client.acting_as(ann), mfx_client.websocket_connect("/live/ws") as socket:
        socket.send_json({"op": "subscribe", "patterns": ["order.*"]})
        assert socket.receive_json()["op"] == "ack"
        order = data(mfx_client.post("/api/orders", json=basket))
        assert socket.receive_json()["data"]["data"]["total"] == order["total"] == "15.98"
        assert mfx_client.post("/api/orders", json=basket).status_code == 409
    with mfx_client.acting_as(Principal(user_id=STAFF.user_id)):
        assert data(mfx_client.get("/api/orders")) == []
    assert data(mfx_client.get(f"/api/books/{emma['id']}"))["stock"] == 1
    deadline = time.monotonic() + 30
    while "2 x Emma at 7.99" not in caplog.text:
        assert time.monotonic() < deadline, "no receipt was written"
        time.sleep(0.02)


def test_only_staff_get_into_the_admin(mfx_client, ann, emma):
    async def promote():
        async with mfx.transaction(system=True) as ctx:
            await ctx.repo(User).update(ann.user_id, {"role": "admin"})

    with mfx_client.acting_as(ann):
        assert mfx_client.get("/admin/books").status_code == 403
    mfx_client.portal.call(promote)
    page = mfx_client.get("/admin/books")
    form = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text))
    mfx_client.post(page.url.path, data=form | {"username": "ann@example.com", "password": "long enough"})
    assert "Emma" in mfx_client.get("/admin/books").text
