"""A request stays within the app's own tenancy, whether that is in a dependency or in `SessionSetup`."""

from enum import Enum

import pytest
from fastapi import Depends, Header
from sqlalchemy import event, make_url, orm, text
from sqlmodel import Field, Session, select

from fastapi_maniflex import (
    Batch,
    ConfigurationError,
    Export,
    History,
    Isolation,
    Maniflex,
    Principal,
    QueryCache,
    SessionSetup,
    Settings,
    Step,
)
from fastapi_maniflex.events import Emit, MemoryBus
from fastapi_maniflex.realtime import realtime_router
from tests.support.harness import (
    Site,
    by_headers,
    column,
    created,
    data,
    error,
    new_base,
    recorded_statements,
)
from tests.support.tenancy import MODES, SCHEMA_MODES, Tenancy
from tests.tenancy.deals import A, B, Deal

in_every_mode = pytest.mark.parametrize("mode", MODES)
in_both_places = pytest.mark.parametrize("where", ["dependency", "SessionSetup"])


@in_every_mode
@in_both_places
def test_history_of_another_tenants_erased_row_is_hidden(deals, mode, where):
    app = deals(mode, where)
    app.resource.use(History())
    client = app.serve()
    erased = app.add(B, "merger")
    kept = app.add(B, "takeover")
    assert client.delete(f"/deals/{erased}", headers=B).status_code == 204
    assert len(data(client.get(f"/deals/{kept}/history", headers=B))) == 1
    error(client.get(f"/deals/{erased}/history", headers=A), 404)
    assert client.get("/deal_histories", headers=A).json()["meta"]["total"] == 0
    # Only a schema of its own proves whose an erased row was.
    assert client.get(f"/deals/{erased}/history", headers=B).status_code == (
        200 if mode in SCHEMA_MODES else 404
    )


def test_history_obeys_a_listener_that_narrows_only_queries_for_the_model(deals):
    app = deals("loader criteria")

    def set_up(session, principal):
        @event.listens_for(session, "do_orm_execute")
        def narrow(state):
            if state.is_select and state.bind_mapper is orm.class_mapper(Deal):
                state.statement = state.statement.where(Deal.org == principal.tenant_id)

    mfx = app.site.maniflex(auth=by_headers).use(SessionSetup(set_up, list))
    mfx.register(Deal).use(History())
    app.client = client = app.site.serve(mfx)
    key = app.add(B, "merger")
    assert len(data(client.get(f"/deals/{key}/history", headers=B))) == 1
    error(client.get(f"/deals/{key}/history", headers=A), 404)
    page = client.get("/deal_histories", headers=A).json()
    assert (page["data"], page["meta"]["total"]) == ([], 0)


def test_a_history_table_that_schemas_share_is_hidden(deals):
    app = deals("search_path")
    app.tenancy.schemas = {"a": "tenant_a", "b": "tenant_b"}
    app.resource.use(History())
    client = app.serve()
    app.site.sql("DROP TABLE tenant_a.deal_history, tenant_b.deal_history")
    app.tenancy.schemas = {"a": "tenant_a, public", "b": "tenant_b, public"}
    app.site.sql("INSERT INTO tenant_a.deal (id, org, title, state) VALUES (1, 'a', 'ours', 'open')")
    assert app.add(B, "merger") == 1
    assert data(client.get("/deals/1/history", headers=A)) == []


@in_every_mode
@in_both_places
def test_a_shared_cache_keeps_tenants_apart(deals, mode, where):
    app = deals(mode, where)
    app.resource.use(QueryCache(shared=True))
    client = app.serve()
    app.add(B, "merger")
    assert column(client.get("/deals", headers=B), "title") == ["merger"]
    assert data(client.get("/deals", headers=A)) == []
    with recorded_statements() as statements:
        assert column(client.get("/deals", headers=B), "title") == ["merger"]
    assert not [statement for statement in statements if "deal." in statement]


def test_the_cache_keeps_apart_tenants_that_only_the_session_dependency_knows(deals):
    app = deals("loader criteria")

    def get_session(x_org: str = Header()):
        with Session(app.site.app_engine) as session:
            app.tenancy.set_up(session, Principal(tenant_id=x_org))
            yield session

    app.site.get_session = get_session
    mfx = app.site.maniflex()
    mfx.register(Deal).use(QueryCache())
    app.client = client = app.site.serve(mfx)
    app.add(B, "merger")
    assert [len(data(client.get("/deals", headers=caller))) for caller in (B, A)] == [1, 0]


@in_every_mode
@in_both_places
def test_realtime_sends_a_tenant_its_own_events_only(deals, mode, where):
    app = deals(mode, where)
    bus = MemoryBus()
    app.resource.use(Emit(bus))
    client = app.serve(realtime_router(app.mfx, bus))
    old = app.add(A, "old")
    if mode in SCHEMA_MODES:
        # The tenants' rows get the same key.
        app.site.sql("ALTER SEQUENCE deal_id_seq RESTART")
    with client.websocket_connect("/ws", headers=A) as socket:
        socket.send_json({"op": "subscribe", "patterns": ["*"]})
        socket.receive_json()
        client.delete(f"/deals/{app.add(B, 'merger')}", headers=B)
        app.add(A, "ours")
        assert socket.receive_json()["data"]["data"]["title"] == "ours"
        client.delete(f"/deals/{old}", headers=A)
        assert socket.receive_json()["data"]["data"] == {"id": old}


@pytest.mark.parametrize("mode", SCHEMA_MODES)
def test_realtime_does_not_mistake_another_schemas_equal_row_for_the_callers(deals, mode):
    app = deals(mode)
    bus = MemoryBus()
    app.resource.use(Emit(bus))
    client = app.serve(realtime_router(app.mfx, bus))
    key = app.add(A, "same")
    app.site.sql("ALTER SEQUENCE deal_id_seq RESTART")
    with client.websocket_connect("/ws", headers=A) as socket:
        socket.send_json({"op": "subscribe", "patterns": ["*"]})
        socket.receive_json()
        assert app.add(B, "same", org="a") == key
        client.delete(f"/deals/{key}", headers=B)
        app.add(A, "next")
        assert socket.receive_json()["data"]["data"]["title"] == "next"


@pytest.mark.parametrize("driver", ["postgresql", "postgresql+asyncpg"])
def test_each_schema_may_have_its_own_enum_type(postgres_url, driver):
    class Stage(Enum):
        won = "won"

    class Lead(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        stage: Stage

    with Site(postgres_url, "sync") as site:
        tenancy = Tenancy(site, "search_path", [Lead])
        for schema in tenancy.schemas.values():
            site.sql(f"CREATE SCHEMA {schema}")
            site.callback(site.sql, f"DROP SCHEMA {schema} CASCADE")
            site.sql(f"CREATE TYPE {schema}.stage AS ENUM ('won')")
            site.sql(f"CREATE TABLE {schema}.lead (id serial PRIMARY KEY, stage {schema}.stage NOT NULL)")
        url = make_url(postgres_url).set(drivername=driver)
        mfx = Maniflex(url, auth=by_headers, settings=Settings(pool_size=1))
        mfx.use(SessionSetup(tenancy.set_up)).register(Lead)
        client = site.serve(mfx)
        # psycopg prepares a statement after five uses.
        for caller in [A] * 7 + [B]:
            created(client.post("/leads", json={"stage": "won"}, headers=caller))
        assert len(data(client.get("/leads", headers=B))) == 1


@in_every_mode
@pytest.mark.parametrize("driver", ["owned", "sync", "async"])
def test_a_transaction_that_restarts_is_set_up_again(deals, mode, driver):
    app = deals(mode, driver=driver)

    @app.resource.computed
    async def broken(ctx, row) -> int:
        return await ctx.execute("SELECT 1 / 0")

    @app.resource.computed
    async def titles(ctx, row) -> list[str]:
        return [deal.title for deal in await ctx.repo(Deal).list()]

    @app.mfx.action("/restart")
    async def restart(ctx):
        def work(session):
            loaded = session.scalars(select(Deal)).one()
            session.rollback()
            # The object has expired, and reloading it begins the next transaction.
            seen = [loaded.title]
            for end in session.rollback, session.commit:
                end()
                seen += session.scalars(select(Deal.title))
            return seen

        return await ctx.run_sync(work)

    client = app.serve()
    prefix = {"a": "tenant_a.", "b": "tenant_b."} if mode in SCHEMA_MODES else {"a": "", "b": ""}
    for org, title in ("a", "ours"), ("b", "merger"):
        app.site.sql(f"INSERT INTO {prefix[org]}deal (org, title, state) VALUES ('{org}', '{title}', 'open')")
    assert column(client.get("/deals", headers=A), "titles") == [["ours"]]
    assert data(client.post("/restart", headers=A)) == ["ours"] * 3


@in_every_mode
def test_a_hooks_own_first_statement_is_set_up(deals, mode):
    app = deals(mode)

    @app.resource.before(Step.DB, operations=["list"])
    def look(ctx, session=Depends(app.site.get_session), raw: bool = False):
        source = session.connection() if raw else session
        ctx.meta["seen"] = source.scalars(select(Deal.title)).all()

    client = app.serve()
    app.add(A, "ours")
    app.add(B, "merger")
    assert client.get("/deals", headers=A).json()["meta"]["seen"] == ["ours"]
    if mode != "loader criteria":
        assert client.get("/deals?raw=1", headers=A).json()["meta"]["seen"] == ["ours"]


@in_every_mode
@pytest.mark.parametrize("end", ["commit", "rollback", "failed query"])
def test_a_request_does_not_go_on_without_its_dependencys_settings(deals, caplog, mode, end):
    app = deals(mode, "dependency")

    @app.resource.before(Step.DB, operations=["list"])
    def restart(ctx):
        if end != "failed query":
            getattr(ctx.session, end)()

    @app.resource.computed
    async def broken(ctx, row) -> int:
        return await ctx.execute("SELECT 1 / 0") if ctx.operation == "list" and end == "failed query" else 0

    @app.resource.computed
    async def titles(ctx, row) -> list[str]:
        return await ctx.run_sync(lambda session: session.scalars(select(Deal.title)).all())

    client = app.serve()
    app.add(A, "ours")
    app.add(B, "merger")
    response = client.get("/deals", headers=A)
    if mode in ("row security", "search_path"):
        error(response, 500)
        assert "SessionSetup" in caplog.text
    else:
        assert column(response, "titles") == [["ours"]]


def test_a_hook_may_commit_a_session_that_has_no_settings(postgres_url):
    with Site(postgres_url, "sync") as site:

        def current_user(session=Depends(site.get_session)):
            return Principal(user_id=session.scalar(text("SELECT 1")))

        mfx = site.maniflex(auth=current_user)
        mfx.register(Deal).before(Step.DB)(lambda ctx: ctx.session.commit())
        created(site.serve(mfx).post("/deals", json={"org": "a", "title": "ours"}))


@pytest.mark.parametrize("driver", ["owned", "sync", "async"])
def test_the_isolation_level_is_set_before_the_function_queries(deals, driver):
    app = deals("row security", driver=driver)
    app.resource.use(Isolation("serializable"), Export())

    @app.resource.computed
    async def level(ctx, row) -> str:
        return (await ctx.execute("SHOW transaction_isolation"))[0]["transaction_isolation"]

    client = app.serve()
    assert (
        created(client.post("/deals", json={"org": "a", "title": "x"}, headers=A))["level"] == "serializable"
    )
    assert "repeatable read" in client.get("/deals/export", headers=A).text
    error(client.post("/deals", json={"org": "b", "title": "x"}, headers=A), 403)


def test_the_function_gets_the_principal_that_an_auth_hook_chose(site):
    seen = []
    mfx = site.maniflex().use(SessionSetup(lambda session, principal: seen.append(principal), list))

    @mfx.register(Deal).use(Batch()).before(Step.AUTH)
    async def choose(ctx):
        ctx.principal = Principal(user_id=1, tenant_id="chosen")

    client = site.serve(mfx)
    deal = {"org": "a", "title": "ours"}
    created(client.post("/deals", json=deal))
    data(client.get("/deals"))
    created(client.post("/deals/_batch", json={"items": [deal, deal]}))
    assert [principal and principal.tenant_id for principal in seen] == ["chosen"] * 3


def test_nothing_is_written_if_the_function_fails(one_site):
    def refuse(session, principal):
        raise LookupError

    client = one_site.serve(one_site.maniflex(Deal).use(SessionSetup(refuse, list)))
    error(client.post("/deals", json={"org": "a", "title": "ours"}), 500)
    assert one_site.count("deal") == 0


async def is_async(session, principal): ...


@pytest.mark.parametrize("arguments", [(is_async,), (None,), (print, ["a"])])
def test_a_mistake_in_the_arguments_is_refused(arguments):
    with pytest.raises(ConfigurationError, match="SessionSetup"):
        SessionSetup(*arguments)
