import random
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal

import pytest
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Batch,
    ConfigurationError,
    HasRole,
    History,
    Isolation,
    LockedWhen,
    NestedWrites,
    Restore,
    Rollup,
    SoftDelete,
)
from tests.support.harness import Site, created, data, new_base
from tests.support.projects import Project

Base = new_base()


class Product(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)


class Line(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    cart_id: int | None = Field(default=None, foreign_key="cart.id", ondelete="CASCADE", index=True)
    product_id: int | None = Field(default=None, foreign_key="product.id", ondelete="CASCADE")
    amount: Decimal = Field(default=0, max_digits=8, decimal_places=2)
    due: date | None = None
    is_gift: bool = False


class Cart(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    status: str = "open"
    size: int = 0
    gifts: int = 0
    total: Decimal = Field(default=Decimal(0), max_digits=8, decimal_places=2)
    mean: Decimal | None = Field(default=None, max_digits=8, decimal_places=2)
    largest: float | None = None
    first_due: date | None = None
    lines: list[Line] = Relationship()


class Folder(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    parent_id: int | None = Field(default=None, foreign_key="folder.id")
    link_id: int | None = Field(default=None, foreign_key="folder.id")
    size: int = 0


ROLLUPS = [
    Rollup("size", count=Line),
    Rollup("gifts", count=Line, where=Line.is_gift),
    Rollup("total", sum=Line.amount),
    Rollup("mean", avg=Line.amount),
    Rollup("largest", max=Line.amount),
    Rollup("first_due", min=Line.due),
]


def shop(site, *features, rollups=ROLLUPS, **options):
    mfx = site.maniflex().use(Batch(), Restore(), NestedWrites())
    mfx.register(Cart, **options).use(*rollups, *features)
    # The child comes after the rollups on purpose.
    mfx.register(Line)
    mfx.register(Product)
    return mfx


def summary(client, key=1):
    cart = data(client.get(f"/carts/{key}"))
    return cart["size"], cart["total"]


def test_rollups_follow_every_write_of_a_child(site):
    client = site.serve(shop(site))
    lines = [{"amount": "0.10", "due": "2030-02-01"}, {"amount": "0.25", "is_gift": True}]
    cart = created(client.post("/carts", json={"lines": lines, "total": "99"}))
    expected = {
        "size": 2,
        "gifts": 1,
        "total": "0.35",
        "mean": "0.18",
        "largest": 0.25,
        "first_due": "2030-02-01",
    }
    assert {name: cart[name] for name in expected} == expected
    created(client.post("/carts", json={}))
    data(client.patch("/lines/1", json={"amount": {"$inc": 1}}))
    assert summary(client) == (2, "1.35")
    data(client.patch("/lines/2", json={"cart_id": 2}))
    assert (summary(client), summary(client, 2)) == ((1, "1.10"), (1, "0.25"))
    client.delete("/lines/1")
    empty = data(client.get("/carts/1"))
    assert [empty[name] for name in expected] == [0, 0, "0.00", None, None, None]
    data(client.post("/lines/1/restore"))
    created(client.post("/products", json={}))
    created(
        client.post(
            "/lines/_batch", json={"items": [{"cart_id": 1, "product_id": 1, "amount": 2}] * 2 + [{}]}
        )
    )
    assert summary(client) == (3, "5.10")
    data(client.patch("/lines/_batch", json={"where": {"id": {"gt": 3}}, "set": {"amount": 3}}))
    assert summary(client) == (3, "6.10")
    client.delete("/products/1")
    assert summary(client) == (1, "1.10")


def test_a_rollup_is_the_servers_write_and_is_recorded(one_site):
    client = one_site.serve(
        shop(one_site, History(), LockedWhen(status="paid"), access={"update": HasRole("admin")})
    )
    created(client.post("/carts", json={"status": "paid"}))
    created(client.post("/lines", json={"cart_id": 1, "amount": 2}))
    assert data(client.get("/carts/1/history"))[0]["diff"]["size"] == {"old": 0, "new": 1}
    # The total would not fit its column, so the line is not stored either.
    assert client.post("/lines", json={"cart_id": 1, "amount": "999999"}).status_code == 422
    assert one_site.count("line") == 1


def test_a_rollup_follows_a_column_that_a_trigger_changes(one_site):
    client = one_site.serve(shop(one_site, rollups=[Rollup("total", sum=Line.amount)]))
    created(client.post("/carts", json={"lines": [{"amount": 1}]}))
    one_site.sql("CREATE TRIGGER free AFTER UPDATE OF is_gift ON line BEGIN UPDATE line SET amount = 0; END")
    data(client.patch("/lines/1", json={"is_gift": True}))
    assert data(client.get("/carts/1"))["total"] == "0.00"


def test_a_restored_parent_catches_up(one_site):
    client = one_site.serve(shop(one_site))
    created(client.post("/products", json={}))
    created(client.post("/carts", json={"lines": [{"amount": 1}, {"amount": 2, "product_id": 1}]}))
    client.delete("/carts/1")
    client.delete("/products/1")
    assert data(client.post("/carts/1/restore"))["total"] == "1.00"


def test_a_tree_counts_its_children_even_in_a_cycle(one_site):
    mfx = one_site.maniflex()
    mfx.register(Folder).use(Rollup("size", count=Folder, via="parent_id"))
    client = one_site.serve(mfx)
    for parent_id in None, 1, 1:
        created(client.post("/folders", json={"parent_id": parent_id}))
    data(client.patch("/folders/1", json={"parent_id": 2}))
    data(client.patch("/folders/3", json={"parent_id": 2}))
    assert one_site.sql("SELECT size FROM folder ORDER BY id") == [(1,), (2,), (0,)]


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "level"), [("owned", None), ("async", None), ("owned", "REPEATABLE READ")])
def test_rollups_stay_right_under_concurrent_writes(database_url, mode, level):
    with Site(database_url, mode) as site:
        mfx = shop(site)
        client = site.serve(mfx.use(Isolation(level)) if level else mfx)
        for _ in range(2):
            created(client.post("/carts", json={"lines": [{"amount": 1}] * 4}))

        def write(seed):
            rng = random.Random(seed)
            line, cart, amount = rng.randint(1, 8), rng.randint(1, 2), rng.randint(1, 9)
            method, path, body = rng.choice(
                [
                    ("POST", "/lines", {"cart_id": cart, "amount": amount}),
                    ("PATCH", f"/lines/{line}", {"cart_id": cart, "amount": amount}),
                    ("PATCH", f"/carts/{cart}", {"lines": [{"amount": amount}]}),
                    ("DELETE", f"/lines/{line + 8}", None),
                ]
            )
            return client.request(method, path, json=body).status_code

        with ThreadPoolExecutor(6) as pool:
            statuses = list(pool.map(write, range(60)))
        assert set(statuses) <= {200, 201, 204, 404, 409}
        assert statuses.count(200) + statuses.count(201) > 8
        children = (
            "SELECT count(*), sum(amount), max(amount) FROM line WHERE deleted_at IS NULL GROUP BY cart_id"
        )
        assert site.sql("SELECT size, total, largest FROM cart ORDER BY id") == site.sql(
            f"{children} ORDER BY cart_id"
        )


def test_a_backfill_updates_the_rows_that_are_wrong(owned_site, monkeypatch):
    monkeypatch.setattr("fastapi_maniflex.features.rollups.backfill._BATCH_ROWS", 2)
    mfx = shop(owned_site)
    client = owned_site.serve(mfx)
    owned_site.add(Cart(size=5), Cart(), Cart(), Line(cart_id=3, amount=4), Line(cart_id=3, amount=1))
    assert client.portal.call(mfx.backfill_rollups) == 2
    assert [summary(client, key) for key in (1, 2, 3)] == [(0, "0.00"), (0, "0.00"), (2, "5.00")]
    assert client.portal.call(mfx.backfill_rollups) == 0


@pytest.mark.slow
def test_the_backfill_command(tmp_path, sqlite_url):
    project = Project(tmp_path, sqlite_url)
    (tmp_path / "main.py").write_text(
        "from fastapi_maniflex import Maniflex, Rollup\n"
        "from tests.features.test_rollups import Folder\n"
        f"mfx = Maniflex({sqlite_url!r}, auto_migrate=True)\n"
        "mfx.register(Folder).use(Rollup('size', count=Folder, via='parent_id'))\n"
    )
    assert "Updated 0 rows" in project.run("maniflex", "backfill", "main:mfx")
    with Site(sqlite_url, "owned") as site:
        site.add(Folder(), Folder(parent_id=1))
        assert "Updated 1 rows" in project.run("maniflex", "backfill", "main:mfx")
        assert site.sql("SELECT size FROM folder ORDER BY id") == [(1,), (0,)]


@pytest.mark.parametrize(
    ("rollups", "problem"),
    [
        (lambda: [Rollup("sise", count=Line)], "did you mean 'size'"),
        (lambda: [Rollup("size")], "exactly one of"),
        (lambda: [Rollup("size", sum=Line)], "takes a child's column"),
        (lambda: [Rollup("size", sum=Line.amount)], "Change its type"),
        (lambda: [Rollup("total", sum=Line.due)], "cannot be computed"),
        (lambda: [Rollup("size", max=Line.id)], "Let size be None"),
        (lambda: [Rollup("largest", count=Line)], "must be 0"),
        (lambda: [Rollup("size", count=Folder)], "needs Folder to be registered"),
        (lambda: [Rollup("size", count=Product)], "finds 0 foreign keys"),
        (lambda: [Rollup("size", count=Line, where=Cart.size > 0)], "only the columns of Line"),
        (lambda: [Rollup("size", count=Line)] * 2, "two rollups"),
    ],
)
def test_a_rollup_that_cannot_work_stops_start_up(one_site, rollups, problem):
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(shop(one_site, rollups=rollups()))
