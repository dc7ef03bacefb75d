"""Twenty requests at once, shared between two server processes."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from tests.support.harness import created, data
from tests.support.servers import REDIS_URL, served

CLIENTS = 20


def test_each_race_has_one_winner(database_url, redis_prefix, subtests):
    environment = {"DATABASE_URL": database_url, "REDIS_URL": REDIS_URL, "REDIS_PREFIX": redis_prefix}
    # A port each, so that both are sure to get their share of the requests.
    with (
        served("tests.support.apps.races:app", **environment) as one,
        served("tests.support.apps.races:app", **environment) as other,
    ):

        def race(method, url, body=lambda n: {}, **headers):
            start = Barrier(CLIENTS)

            def send(n):
                start.wait()
                return (one, other)[n % 2].request(
                    method, url(n) if callable(url) else url, json=body(n), headers=headers
                )

            with ThreadPoolExecutor(CLIENTS) as pool:
                replies = list(pool.map(send, range(CLIENTS)))
            return Counter(reply.status_code for reply in replies), replies

        def total(path):
            return one.get(path, headers={"X-User": "counter"}).json()["meta"]["total"]

        tag = one.post("/products", json={}).headers["ETag"]
        created(other.post("/products", json={}))
        with subtests.test("If-Match"):
            assert race("PATCH", "/products/1", lambda n: {"stock": n + 2}, **{"If-Match": tag})[0] == {
                200: 1,
                412: 19,
            }
        with subtests.test("the last unit"):
            assert race("POST", "/products/buy?product=2")[0] == {200: 1, 409: 19}
        with subtests.test("a transition"):
            statuses, _ = race("PATCH", "/products/2", lambda n: {"status": "paid" if n < 10 else "void"})
            # Those who ask for the winner's state change nothing.
            assert (statuses, data(one.get("/products/2"))["settled"]) == ({200: 10, 422: 10}, 1)
        with subtests.test("a locked parent"):
            assert race("POST", "/bookings", lambda n: {"product_id": 1})[0] == {201: 1, 409: 19}
        for path in "/payments", "/refunds":
            with subtests.test("retries", path=path):
                statuses, replies = race("POST", path, **{"Idempotency-Key": "k"})
                assert (statuses, len({reply.text for reply in replies}), total(path)) == ({201: 20}, 1, 1)
                assert sum("Idempotent-Replayed" in reply.headers for reply in replies) == 19
        with subtests.test("a rate limit"):
            assert race("GET", "/payments")[0] == {200: 5, 429: 15}
        with subtests.test("a unique value"):
            assert race("POST", "/members", lambda n: {"name": "ann"})[0] == {201: 1, 409: 19}
        with subtests.test("an upsert"):
            statuses, _ = race(
                "POST", "/members/_batch?upsert=code", lambda n: {"items": [{"code": "c", "name": str(n)}]}
            )
            assert (statuses, total("/members")) == ({200: 20}, 2)
        with subtests.test("batches in opposite orders"):
            assert race(
                "PATCH",
                "/products/_batch",
                lambda n: {"items": [{"id": 1}, {"id": 2}][:: 1 if n % 4 < 2 else -1]},
            )[0] == {200: 20}
        with subtests.test("no deadlock around a locked parent"):
            parts = [{"product_id": 1}, {"product_id": 2}]
            assert race("POST", "/parts/_batch", lambda n: {"items": parts[:: 1 if n % 4 < 2 else -1]})[
                0
            ] == {201: 20}
            key = data(one.get("/products/1?include=parts"))["parts"][0]["id"]
            urls = [f"/parts/{key}"] * 2 + ["/products/1"] * 2
            assert race("PATCH", lambda n: urls[n % 4], lambda n: {"parts": [{"id": key}]})[0] == {200: 20}
        with subtests.test("a singleton"):
            assert len({data(reply)["id"] for reply in race("GET", "/settings")[1]}) == 1
