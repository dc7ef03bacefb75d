import pytest
from sqlalchemy import NullPool, create_engine, inspect, text
from sqlmodel import Field, Relationship

from fastapi_maniflex import ApiError, ConfigurationError, Maniflex, Settings, Step
from tests.support.blog_models import Tag
from tests.support.harness import Site, created, data, error, new_base
from tests.support.servers import pgbouncer


def test_the_environment_wins_over_a_file_and_that_over_defaults(monkeypatch, tmp_path):
    (tmp_path / ".env").write_text("MFX_POOL_SIZE=3\nMFX_TRACE=yes\nMFX_DATABASE_URL=dev\nOTHER=1\n")
    for name, value in {
        "DATABASE_URL": "sqlite://",
        "MFX_POOL_SIZE": "4",
        "MFX_KEY_MAIN": "k",
        "MFX_PGBOUNCER": "",
    }.items():
        monkeypatch.setenv(name, value)
    settings = Settings.from_env(tmp_path / ".env", trace=False, service_name="shop")
    assert settings == Settings(database_url="sqlite://", pool_size=4, trace=True, service_name="shop")
    assert Settings().pool_size == 10


def test_bad_values_are_reported_together_and_not_repeated(monkeypatch):
    for name, value in {
        "MFX_POOL_SIZE": "many",
        "MFX_POOL_SIEZ": "1",
        "MFX_DATABASE_SCHEMA": "x'; secret",
    }.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ConfigurationError, match="did you mean 'pool_size'") as caught:
        Settings.from_env()
    assert len(caught.value.problems) == 3 and "secret" not in str(caught.value)


def test_settings_that_cannot_apply_are_refused():
    with pytest.raises(ConfigurationError, match="pool_size cannot apply"):
        Maniflex(create_engine("sqlite:///unused.db"), settings=Settings(pool_size=1))
    with pytest.raises(ConfigurationError, match="replica"):
        Maniflex("sqlite://", settings=Settings(replica_url="sqlite://"))


@pytest.mark.parametrize("through_pooler", [False, True])
def test_session_settings_reach_postgresql(postgres_url, postgres_server, through_pooler):
    names = ["statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout", "application_name"]
    question = text("SELECT " + ", ".join(f"current_setting('{name}')" for name in names))
    times = {"statement_timeout": 7, "lock_timeout": 0.5, "idle_transaction_timeout": 9}
    settings = Settings(
        **times, service_name="shop", database_schema="Shop", pool_size=2, pgbouncer=through_pooler
    )
    with Site(postgres_url, "owned") as site:
        url = site.enter_context(pgbouncer(postgres_server.url)) if through_pooler else postgres_url
        site.callback(site.sql, 'DROP SCHEMA "Shop" CASCADE')
        mfx = Maniflex(url, auto_migrate=True, settings=settings)

        @mfx.register(Tag).after(Step.DB)
        async def ask(ctx):
            ctx.meta["settings"] = await ctx.run_sync(
                lambda session: list(session.connection().execute(question).one())
            )

        reply = site.serve(mfx).post("/tags", json={"label": "a"})
        assert reply.json()["meta"]["settings"] == ["7s", "500ms", "9s", "shop"]
        assert (reply.headers["x-service-name"], mfx.engine.pool.size()) == ("shop", 2)
        assert (site.sql('SELECT label FROM "Shop".tag'), inspect(site.engine).get_table_names()) == (
            [("a",)],
            [],
        )
        # Nothing stays behind for the pooler's next client.
        with create_engine(mfx.engine.url, poolclass=NullPool).connect() as other:
            assert other.execute(question).one()[0] == "0"


Base = new_base()


class Ticket(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)


class Reply(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    ticket_id: int = Field(foreign_key="ticket.id")
    ticket: Ticket = Relationship()


def test_a_model_may_live_in_another_database(site, tmp_path):
    other = site.enter_context(Site(f"sqlite:///{tmp_path}/other.db", "owned"))
    mfx = site.maniflex()
    for cls in Ticket, Reply:
        mfx.register(cls, database=other.url)

    @mfx.register(Tag).after(Step.DB)
    async def open_ticket(ctx):
        await ctx.repo(Reply).create({"ticket_id": (await ctx.repo(Ticket).create({})).id})
        if ctx.result.label == "fail":
            raise ApiError(418, "NO", "no")

    client = site.serve(mfx)
    created(client.post("/tags", json={"label": "a"}))
    error(client.post("/tags", json={"label": "fail"}), 418)
    assert data(client.get("/replies?include=ticket")) == [{"id": 1, "ticket_id": 1, "ticket": {"id": 1}}]
    assert sorted(inspect(other.engine).get_table_names()) == ["reply", "ticket"]
    assert (site.count("tag"), inspect(site.engine).has_table("ticket")) == (1, False)


def test_a_model_needs_a_database_and_its_relations_the_same_one(one_site):
    mfx = Maniflex()
    mfx.register(Ticket)
    mfx.register(Reply, database=one_site.url)
    with pytest.raises(ConfigurationError, match=r"(?s)Ticket has no database.*Reply: .* another database"):
        one_site.serve(mfx)


def test_postgres_compiles_no_query(postgres_url):
    engine = Maniflex(postgres_url).engine
    with engine.connect() as connection:
        assert connection.scalar(text("SHOW jit")) == "off"
    engine.dispose()
