import asyncio
from collections import deque
from collections.abc import Iterable
from datetime import timedelta, timezone
from decimal import Decimal
from typing import Annotated, Any

import pytest
from fastapi import BackgroundTasks, Depends, HTTPException, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel
from sqlmodel import Field, Session, select

from fastapi_maniflex import (
    ApiError,
    ConfigurationError,
    Expression,
    HasRole,
    Hidden,
    Maniflex,
    Model,
    Operation,
    Principal,
    Public,
    ReadableBy,
    Saga,
    Step,
)
from tests.support.harness import bad_fields, by_headers, data, error, new_base

Base = new_base()


class Order(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    owner: str = "ann"
    status: str = "open"
    stock: int = Field(default=3, ge=0)
    price: Decimal = Field(default=Decimal(1), max_digits=6, decimal_places=2)
    token: Annotated[str, Hidden] = "secret-token"
    cost: Annotated[str, ReadableBy(HasRole("boss"))] = "secret-cost"


class Reason(BaseModel):
    text: str = Field(min_length=1)


class Holder(BaseModel):
    held: Any


class Receipt(BaseModel):
    order: Order
    note: str


def shop(site, **options):
    mfx = site.maniflex(auth=by_headers)
    return mfx, mfx.register(Order, owner_field="owner", **options)


def serve(site, mfx):
    client = site.serve(mfx)
    site.add(Order(), Order(owner="bob"))
    return client


@pytest.mark.not_mysql
def test_an_action_runs_in_one_transaction_on_a_row_in_scope(site):
    mfx, orders = shop(site)

    @orders.action("/{id}/cancel")
    async def cancel(ctx, id: int, reason: Reason, fail: bool = False) -> Order:
        assert (ctx.stored.id, ctx.key, ctx.operation, ctx.action) == (id, id, Operation.ACTION, "cancel")
        await ctx.execute(
            'UPDATE "order" SET price = 0 WHERE status = :status AND id = :id', {"status": "open", "id": id}
        )
        order = await ctx.repo(Order).update(id, {"status": reason.text})
        if fail:
            raise ApiError(409, "LATE", "too late")
        return order

    client, reason = serve(site, mfx), {"text": "'; --"}
    error(client.post("/orders/1/cancel?fail=true", json=reason), 409, "LATE")
    assert data(client.get("/orders/1"))["price"] == "1.00"
    error(client.post("/orders/2/cancel", json=reason), 404)
    assert bad_fields(client.post("/orders/1/cancel", json={"text": ""})) == ["text"]
    error(
        client.post("/orders/1/cancel", content="{", headers={"Content-Type": "application/json"}),
        400,
        "INVALID_JSON",
    )
    error(client.get("/orders/1/cancel"), 405)
    reply = data(client.post("/orders/1/cancel", json=reason))
    assert reply == data(client.get("/orders/1")) and (reply["status"], reply["price"]) == ("'; --", "0.00")


def test_rows_pass_the_serialiser_wherever_they_are_returned(one_site):
    mfx, orders = shop(one_site)
    orders.use(Expression("double", Order.stock * 2, int))

    @orders.action("/{id}/plain", method="GET")
    async def plain(ctx):
        order = await ctx.repo(Order).read(ctx.key)
        return {"stored": ctx.stored, "rows": [(order, 1)], "receipt": Receipt(order=order, note="n")}

    @mfx.action("/receipts", method="GET")
    async def receipts(ctx) -> list[Receipt]:
        return [Receipt(order=order, note="n") for order in await ctx.repo(Order).list()]

    @orders.action("/{id}/odd", method="GET")
    async def odd(ctx) -> Iterable[Any]:
        order = ctx.meta["row"] = await ctx.repo(Order).read(ctx.key)
        return [reversed([order]), deque([order]), Holder(held=ctx.stored), {**ctx.stored, "more": order}]

    client = serve(one_site, mfx)
    read = data(client.get("/orders/1"))
    assert client.get("/orders/1/odd").json() == {
        "data": [[read], [read], {"held": read}, read | {"more": read}],
        "meta": {"row": read},
    }
    assert read["double"] == 6
    assert data(client.get("/orders/1/plain")) == {
        "stored": read,
        "rows": [[read, 1]],
        "receipt": {"order": read, "note": "n"},
    }
    assert data(client.get("/receipts")) == [{"order": read, "note": "n"}]
    assert "secret-cost" in client.get("/receipts", headers={"X-Role": "boss"}).text


def test_an_action_has_the_rules_and_auth_hooks_of_its_operation(one_site):
    mfx, orders = shop(one_site, access={"update": HasRole("boss"), "see_all": Public})
    seen = []
    orders.after(Step.AUTH, operations=["update"])(lambda ctx: seen.append(ctx.action))
    orders.before(Step.SERVICE)(lambda ctx: seen.append("service"))
    for name, options in {
        "ship": {},
        "like": {"governed_by": "read"},
        "own": {"access": HasRole("staff")},
    }.items():
        orders.action(f"/{{id}}/{name}", name=name, **options)(lambda ctx: ctx.stored.owner)
    client = serve(one_site, mfx)
    assert [client.post(f"/orders/1/{name}").status_code for name in ("ship", "like", "own")] == [
        403,
        200,
        200,
    ]
    assert [client.post(f"/orders/2/{name}").status_code for name in ("like", "own")] == [200, 404]
    assert seen == ["ship", "own", "own"]


def test_a_public_action_needs_no_scope_until_it_reads(one_site):
    mfx = one_site.maniflex(auth=lambda: None)
    orders = mfx.register(Order, owner_field="owner")
    orders.action("/ping", access=Public, name="ping")(lambda ctx: "pong")
    orders.action("/count", access=Public, name="count")(lambda ctx: ctx.repo(Order).count())
    mfx.action("/closed", name="closed")(lambda ctx: 1)
    client = serve(one_site, mfx)
    assert [client.post(path).status_code for path in ("/orders/ping", "/orders/count", "/closed")] == [
        200,
        401,
        401,
    ]


def test_hooks_dependencies_and_replies_work_as_in_fastapi(site):
    mfx, orders = shop(site)
    events = []

    def guard(allow: bool = True):
        if not allow:
            raise HTTPException(403)

    async def around(ctx, label: str = "in"):
        events.append(label)
        yield
        events.append("out")

    @orders.action("/stats", method="GET", hooks=[around], dependencies=[Depends(guard)])
    async def stats(ctx, tasks: BackgroundTasks) -> dict[str, Decimal]:
        tasks.add_task(events.append, "task")
        ctx.meta["page"] = 1
        return {"total": "1.50"}

    @orders.action("/{id}", method="PUT")
    async def touch(ctx, response: Response, status: int = 0) -> None:
        await ctx.repo(Order).increment(ctx.key, "stock")
        response.status_code, response.headers["X-Done"] = status, "yes"

    mfx.action("/orders/notes", method="GET", name="notes")(lambda ctx: PlainTextResponse("plain"))
    mfx.after(Step.RESPONSE, operations=["action"])(
        lambda ctx: ctx.response.headers.update({"X-Action": ctx.action})
    )
    client = serve(site, mfx)
    assert client.get("/orders/stats").json() == {"data": {"total": "1.50"}, "meta": {"page": 1}}
    assert events == ["in", "out", "task"]
    error(client.get("/orders/stats?allow=false"), 403)
    assert client.get("/orders/notes").text == "plain"
    done = client.put("/orders/1")
    assert (done.status_code, done.headers.get_list("X-Done"), done.headers["X-Action"]) == (
        204,
        ["yes"],
        "touch",
    )
    assert client.put("/orders/1?status=409").status_code == 409
    assert data(client.get("/orders/1"))["stock"] == 4
    assert "PUT" in client.options("/orders/1").headers["Allow"]


def test_openapi_has_an_actions_parameters_body_and_reply(one_site):
    mfx, orders = shop(one_site)

    @orders.action("/{id}/cancel", status_code=202)
    async def cancel(ctx, reason: Reason, notify: bool = False) -> list[Order] | None:
        """Calls it off."""

    document = serve(one_site, mfx).get("/openapi.json").json()
    route = document["paths"]["/orders/{id}/cancel"]["post"]
    assert (route["description"], route["tags"]) == ("Calls it off.", ["Order"])
    assert {"id", "notify"} <= {each["name"] for each in route["parameters"]}
    assert route["requestBody"]["content"]["application/json"]["schema"]["$ref"].endswith("/Reason")
    assert route["responses"]["202"]["content"]["application/json"]["schema"]["$ref"].endswith(
        "/OrderCancelEnvelope"
    )
    assert "OrderRecord" in str(document["components"]["schemas"]["OrderCancelEnvelope"])


def test_an_increment_keeps_within_its_bounds(owned_site):
    mfx, orders = shop(owned_site)

    @orders.action("/{id}/add")
    async def add(ctx, by: int, minimum: int | None = None) -> Order:
        await ctx.repo(Order).increment(ctx.key, "price", 0.1)
        return await ctx.repo(Order).increment(ctx.key, "stock", by, minimum=minimum, maximum=5)

    client = serve(owned_site, mfx)
    error(client.post("/orders/1/add?by=3"), 409, "OUT_OF_RANGE")
    error(client.post("/orders/1/add?by=-3&minimum=1"), 409, "OUT_OF_RANGE")
    assert bad_fields(client.post("/orders/1/add?by=-4")) == ["stock"]
    reply = data(client.post("/orders/1/add?by=2"))
    assert (reply["stock"], reply["price"]) == (5, "1.10")


@pytest.mark.not_mysql
def test_a_transaction_outside_a_request_has_a_principal_or_is_the_systems(site):
    mfx, _ = shop(site)
    client, told = serve(site, mfx), []

    async def job():
        async with mfx.transaction(Principal(user_id="bob")) as ctx:
            assert [order.id for order in await ctx.repo(Order).list()] == [2]
            assert (await ctx.repo(Order).create({"owner": "ann"})).owner == "bob"
            ctx.after_commit(told.append, "committed")
        with pytest.raises(ApiError, match="not found"):
            async with mfx.transaction(system=True) as ctx:
                await ctx.repo(Order).delete(1)
                assert await ctx.execute('SELECT count(*) AS n FROM "order"') == [{"n": 2}]
                ctx.after_commit(told.append, "never")
                await ctx.repo(Order).read(1)
        with pytest.raises(TypeError, match="Say who"):
            async with mfx.transaction():
                pass

    client.portal.call(job)
    assert (site.count("order"), told) == (3, ["committed"])


def test_a_script_needs_no_app(database_url):
    mfx = Maniflex(database_url, auto_migrate=True)
    mfx.register(Order)

    async def script():
        async with mfx.transaction(system=True) as ctx:
            return (await ctx.repo(Order).create({})).id

    assert [asyncio.run(script()) for _ in range(2)] == [1, 2]
    with Session(mfx.engine) as session:
        assert len(session.exec(select(Order)).all()) == 2
    mfx.engine.dispose()


@pytest.mark.parametrize(
    ("failing", "undone"), [("step", ["b", "a"]), ("request", ["b", "a"]), ("undo", ["a"]), ("none", [])]
)
def test_a_saga_undoes_its_steps_last_first(one_site, failing, undone):
    mfx, _ = shop(one_site)
    log = []

    async def work(name):
        if name == "c" and failing in ("step", "undo"):
            raise ApiError(502, "DOWN", "it is down")
        return name

    async def undo(name):
        if (name, failing) == ("b", "undo"):
            raise OSError
        log.append(name)

    @mfx.action("/trip")
    async def trip(ctx) -> None:
        async with Saga(ctx) as saga:
            for name in "ab":
                await saga.step(work(name), undo=undo)
            await work("c")
        if failing == "request":
            await ctx.repo(Order).read(9)

    assert (serve(one_site, mfx).post("/trip").is_success, log) == (failing == "none", undone)


@pytest.mark.parametrize(
    ("path", "options", "problem"),
    [
        ("/{order_id}/x", {}, "Begin it with /{id}"),
        ("x", {}, "not usable"),
        ("/{id}", {"method": "PATCH"}, "two routes serve PATCH"),
        ("/x", {"method": "FETCH"}, "no method"),
        ("/x", {"acess": Public}, "did you mean 'access'"),
        ("/x", {"access": "admin"}, "not a rule"),
        ("/x", {"governed_by": "reed"}, "did you mean"),
    ],
)
def test_an_action_that_cannot_work_stops_start_up(one_site, path, options, problem):
    mfx, orders = shop(one_site)
    orders.action(path, **options)(lambda ctx: None)
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(mfx)


def test_an_action_of_the_apps_may_not_hide_a_generated_route(one_site):
    mfx, _ = shop(one_site)
    mfx.action("/orders")(lambda ctx: None)
    with pytest.raises(ConfigurationError, match="hides a generated route"):
        one_site.serve(mfx)


def test_parameters_of_raw_sql_match_what_columns_hold(site):
    class Sale(Model, new_base(), table=True):
        price: Decimal = Field(default=Decimal("1.50"), max_digits=6, decimal_places=2)

    mfx = site.maniflex()

    @mfx.register(Sale).action("/{id}/find")
    async def find(ctx):
        at = ctx.stored.created_at.astimezone(timezone(timedelta(hours=2)))
        values = {"ids": [ctx.key], "price": ctx.stored.price, "at": at}
        return len(
            await ctx.execute(
                "SELECT 1 FROM sales WHERE id IN :ids AND price = :price AND created_at = :at", values
            )
        )

    client = site.serve(mfx)
    assert data(client.post(f"/sales/{client.post('/sales', json={}).json()['data']['id']}/find")) == 1


def test_a_repository_pages_within_the_scope(owned_site):
    mfx, orders = shop(owned_site)

    @orders.action("/some", method="GET")
    async def some(ctx, offset: int = 0, limit: int | None = None) -> list[int]:
        found = await ctx.repo(Order).list(order_by=[Order.id.desc()], limit=limit, offset=offset)
        return [order.id for order in found]

    client = serve(owned_site, mfx)
    owned_site.add(Order(), Order(owner="bob"), Order())
    pages = [
        data(client.get(f"/orders/some?{each}")) for each in ("offset=1", "offset=1&limit=1", "offset=3")
    ]
    assert (pages, data(client.get(f"/orders/some?offset={2**62}"))) == ([[3, 1], [3], []], [])
    for each in "offset=-1", "limit=-1", f"offset={2**64}", f"limit={2**64}":
        error(client.get(f"/orders/some?{each}"), 400, "INVALID_QUERY")
