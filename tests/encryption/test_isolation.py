"""Encryption leaves the rest of the process alone, and each Maniflex keeps its own keys."""

import asyncio
import base64
import os
import subprocess
import sys
import textwrap
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import pytest
from sqlalchemy import (
    Column,
    Insert,
    MetaData,
    String,
    Table,
    Update,
    create_engine,
    func,
    insert,
    literal,
    update,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import InvalidRequestError
from sqlalchemy.ext.compiler import compiles, deregister
from sqlalchemy.orm import aliased
from sqlmodel import Field, Session, select

from fastapi_maniflex import Encrypted, Maniflex, Step
from fastapi_maniflex.encryption import EncryptionError, EnvKeyProvider
from fastapi_maniflex.jobs import Job, Jobs
from tests.support.harness import Site, column, created, new_base
from tests.support.servers import eventually

REFUSED = r"Chart\.note is encrypted, and what a SQL expression"
AMBIGUOUS = "more than one Maniflex, with different keys"


@pytest.fixture
def chart():
    """A new class for each test, so that no earlier test has registered it."""

    class Chart(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        name: str = "plain"
        note: Annotated[str | None, Encrypted] = Field(default=None, unique=True)

    return Chart


@pytest.fixture(autouse=True)
def two_sets_of_keys(monkeypatch):
    for variable in "NORTH_DEFAULT", "NORTH_DIGEST", "SOUTH_DEFAULT", "SOUTH_DIGEST":
        monkeypatch.setenv(variable, base64.b64encode(os.urandom(32)).decode())


def maniflex(model, prefix, *database, **options):
    mfx = Maniflex(*database, key_provider=EnvKeyProvider(prefix=prefix), **options)
    mfx.register(model)
    return mfx


def keys_used(site):
    """Name the keys that each stored value was encrypted with."""
    prefixes = {EnvKeyProvider(prefix=each).current("default").reference: each for each in ("NORTH", "SOUTH")}
    return [prefixes[note.split(":")[4]] for (note,) in site.sql("SELECT note FROM chart ORDER BY id")]


def notes(engine, model):
    with Session(engine) as session:
        return session.exec(select(model.note).order_by(model.id)).all()


def run_python(source, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(source), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.fixture(params=["no rule", "a rule", "a rule for one dialect"])
def compile_rules(request, owned_site):
    """Give INSERT and UPDATE the app's own compile rules. Yields the statements that those rules saw."""
    if request.param == "no rule":
        yield None
        return
    dialects = [owned_site.engine.dialect.name] if "dialect" in request.param else []
    seen = []
    with ExitStack() as stack:
        for cls in Insert, Update, postgresql.Insert, sqlite.Insert:
            stack.callback(deregister, cls)

            @compiles(cls, *dialects)
            def rule(statement, compiler, **options):
                seen.append(statement)
                visit = compiler.visit_insert if statement.is_insert else compiler.visit_update
                return visit(statement, **options)

        yield seen


def test_plaintext_is_refused_on_a_plain_engine_under_any_compile_rule(owned_site, chart, compile_rules):
    chart.metadata.create_all(owned_site.engine)
    owned_site.sql("INSERT INTO chart (id, name) VALUES (1, 'plain')")
    value = func.upper("plain")
    upsert = (sqlite if owned_site.is_sqlite else postgresql).insert(chart).values(id=1, name="a")
    copy = chart.__table__.to_metadata(MetaData())
    lookalike = Table("chart", MetaData(), Column("name", String), Column("note", copy.c.note.type))
    statements = [
        update(chart).values(note=chart.name),
        update(aliased(chart)).values(note=value),
        update(chart.__table__.alias()).values(note=value),
        chart.__table__.update().ordered_values(("note", value)),
        update(chart).ordered_values((chart.note, value)),
        update(copy).values(note=value),
        insert(lookalike).values(name="a", note=value),
        insert(chart).values(name="a", note=literal("plain")),
        insert(chart).values([{"name": "a", "note": None}, {"name": "b", "note": value}]),
        insert(chart.__table__).values([(2, "a", None), (3, "b", value)]),
        insert(chart).from_select(["name", "note"], select(chart.name, chart.name.label("again"))),
        upsert.on_conflict_do_update(index_elements=["id"], set_={"note": upsert.excluded.name}),
        upsert.on_conflict_do_update(index_elements=["id"], set_={chart.note: value}),
        select(update(chart).values(note=value).returning(chart.id).cte()),
        select(insert(chart).values(name="a", note=value).returning(chart.id).cte()),
    ]
    if owned_site.is_sqlite:
        second_clause = upsert.on_conflict_do_nothing(index_elements=["note"])
        # SQLAlchemy 2.0 cannot build a statement with two ON CONFLICT clauses.
        with suppress(InvalidRequestError):
            both = second_clause.on_conflict_do_update(index_elements=["id"], set_={"note": value})
            statements.append(both)
    with Session(owned_site.engine) as session:
        for statement in statements:
            with pytest.raises(EncryptionError, match=REFUSED):
                session.exec(statement)
        for row in chart(), session.get(chart, 1):
            row.note = value
            session.add(row)
            with pytest.raises(EncryptionError, match=REFUSED):
                session.flush()
            session.rollback()
        session.exec(update(chart).values(name=value, note=None))
        session.commit()
    assert owned_site.sql("SELECT name, note FROM chart") == [("PLAIN", None)]
    assert compile_rules is None or compile_rules


def test_plaintext_is_refused_by_a_rule_that_renders_the_statement_itself(chart):
    class Replace(Update):
        inherit_cache = True

    @compiles(Replace)
    def render(statement, compiler, **options):
        return f"UPDATE chart SET {compiler.preparer.format_column(statement.table.c.note)} = name"

    with pytest.raises(EncryptionError, match=REFUSED):
        Replace(chart).values(note=chart.name).compile(dialect=sqlite.dialect())


def test_a_column_with_another_name_than_its_field_is_guarded_and_still_quoted(owned_site):
    class Chart(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        note: Annotated[str, Encrypted] = Field(sa_column=Column("Order", String))

    client = owned_site.serve(maniflex(Chart, "NORTH", owned_site.url, auto_migrate=True))
    assert created(client.post("/charts", json={"note": "a"}))["note"] == "a"
    with Session(owned_site.engine) as session, pytest.raises(EncryptionError, match=REFUSED):
        session.exec(update(Chart).values(note=func.upper("plain")))


MODEL = """
        from typing import Annotated
        from sqlmodel import Field, SQLModel
        from fastapi_maniflex import Encrypted

        class Chart(SQLModel, table=True):
            id: int | None = Field(default=None, primary_key=True)
            note: Annotated[str, Encrypted]
"""


def test_an_encrypted_model_changes_no_class_of_sqlalchemy():
    before = """
        from sqlalchemy import Column, Insert, Table, Update
        from sqlalchemy.sql.compiler import SQLCompiler

        def methods():
            classes = Column, Insert, SQLCompiler, Table, Update
            return {(cls, name): each for cls in classes for name, each in vars(cls).items()}

        original = methods()
    """
    after = """
        print([key for key, each in methods().items() if original.get(key, each) is not each])
    """
    done = run_python(before + MODEL + after)
    assert done.stdout.strip() == "[]", done.stderr


def test_a_sqlalchemy_that_bypasses_the_guard_is_refused_when_the_model_is_defined():
    change = """
        from sqlalchemy.sql.compiler import IdentifierPreparer

        IdentifierPreparer.quote = lambda self, name: f'"{name}"'
    """
    message = "cannot keep plaintext out of an Encrypted column with SQLAlchemy 2."
    assert message in run_python(change + MODEL).stderr


@pytest.fixture(params=["url", "engine", "async engine", "session", "async session"])
def place(request, database_url, chart):
    """A database with the table, and the arguments that give it to a Maniflex in each possible way."""
    with Site(database_url, "async" if "async" in request.param else "sync") as site:
        chart.metadata.create_all(site.engine)
        options = {"database": site.app_engine}
        if request.param == "url":
            options = {"database": site.url}
        elif "session" in request.param:
            options = {"session": site.get_session}
        yield SimpleNamespace(site=site, options=options)


@pytest.fixture
def elsewhere(tmp_path, chart):
    with Site(f"sqlite:///{tmp_path / 'elsewhere.db'}", "sync") as site:
        chart.metadata.create_all(site.engine)
        yield site


@pytest.mark.parametrize("other", ["url", "session"])
def test_two_apps_and_their_own_sessions_keep_their_keys(place, elsewhere, chart, other):
    site = place.site
    north = site.serve(maniflex(chart, "NORTH", **place.options))
    options = {"database": elsewhere.url} if other == "url" else {"session": elsewhere.get_session}
    south = elsewhere.serve(maniflex(chart, "SOUTH", **options))
    for client, its_site in (north, site), (south, elsewhere):
        created(client.post("/charts", json={"note": "route"}))
        # No Maniflex was given this engine. Its first statement is a read.
        assert notes(its_site.engine, chart) == ["route"]
        its_site.add(chart(note="own"))
        assert column(client.get("/charts"), "note") == ["route", "own"]
    assert (keys_used(site), keys_used(elsewhere)) == (["NORTH"] * 2, ["SOUTH"] * 2)


def test_an_app_that_starts_with_its_own_session_keeps_its_keys(place, elsewhere, chart):
    place.site.serve(maniflex(chart, "NORTH", **place.options))
    elsewhere.serve(maniflex(chart, "SOUTH", elsewhere.url))
    place.site.add(chart(note="own"))
    assert keys_used(place.site) == ["NORTH"]


def test_two_apps_on_one_database_keep_their_keys_and_other_code_is_refused(place, chart):
    site = place.site
    apps = site.app()
    apps.include_router(maniflex(chart, "NORTH", **place.options).router, prefix="/north")
    apps.include_router(maniflex(chart, "SOUTH", **place.options).router, prefix="/south")
    client = site.serve(apps)
    for name in "north", "south":
        key = created(client.post(f"/{name}/charts", json={"note": name}))["id"]
        assert client.get(f"/{name}/charts/{key}").json()["data"]["note"] == name
    with pytest.raises(EncryptionError, match=AMBIGUOUS):
        site.add(chart(note="whose"))
    with pytest.raises(EncryptionError, match=AMBIGUOUS):
        notes(site.engine, chart)
    assert keys_used(site) == ["NORTH", "SOUTH"]


def test_two_apps_with_equal_keys_share_a_database_with_other_code(owned_site, chart):
    for _ in range(2):
        client = owned_site.serve(maniflex(chart, "NORTH", owned_site.engine, auto_migrate=True))
    owned_site.add(chart(note="own"))
    assert column(client.get("/charts"), "note") == ["own"]


@pytest.mark.parametrize("is_served", [True, False])
def test_one_maniflex_after_another_as_in_a_test_suite(place, chart, is_served):
    site = place.site
    earlier = []
    for prefix in "NORTH", "SOUTH", "NORTH":
        earlier.append(maniflex(chart, prefix, **place.options))
        site.add(chart(note="before"))
        if is_served:
            with Site(site.url, "owned") as lifetime:
                client = lifetime.serve(site.app(earlier[-1]))
                assert column(client.get("/charts"), "note") == ["before"]
        site.add(chart(note="after"))
        assert keys_used(site) == [prefix] * 2
        site.sql("DELETE FROM chart")


def test_transactions_on_one_engine_keep_their_keys(owned_site, chart):
    chart.metadata.create_all(owned_site.engine)
    north = maniflex(chart, "NORTH", owned_site.engine)
    south = maniflex(chart, "SOUTH", owned_site.engine)

    async def write():
        for number, mfx in enumerate([north, south, north]):
            async with mfx.transaction(system=True) as ctx:
                await ctx.repo(chart).create({"note": f"repository {number}"})
                ctx.session.add(chart(note=f"session {number}"))

    asyncio.run(write())
    assert keys_used(owned_site) == ["NORTH", "NORTH", "SOUTH", "SOUTH", "NORTH", "NORTH"]


def test_a_job_keeps_its_keys_beside_another_app_on_the_same_engine(owned_site, chart, quick):
    jobs = Jobs()
    north = maniflex(chart, "NORTH", owned_site.engine, auto_migrate=True).use(jobs)

    @jobs.handler()
    async def write(job: Job) -> None:
        owned_site.add(chart(note="own session"))
        async with job.transaction(system=True) as ctx:
            await ctx.repo(chart).create({"note": "repository"})

    client = owned_site.serve(north)
    owned_site.serve(maniflex(chart, "SOUTH", owned_site.engine))
    client.portal.call(write.enqueue)
    eventually(lambda: owned_site.count("chart") == 2)
    assert keys_used(owned_site) == ["NORTH", "NORTH"]


def test_a_hook_that_writes_to_another_apps_database_uses_that_apps_keys(place, elsewhere, chart):
    elsewhere.serve(maniflex(chart, "SOUTH", elsewhere.url))
    north = maniflex(chart, "NORTH", **place.options)

    @north.before(Step.DB)
    def copy(ctx):
        elsewhere.add(chart(note=ctx.body["note"]))

    created(place.site.serve(north).post("/charts", json={"note": "a"}))
    assert (keys_used(place.site), keys_used(elsewhere)) == (["NORTH"], ["SOUTH"])


def test_a_single_maniflex_gives_its_keys_to_any_engine(elsewhere, chart):
    maniflex(chart, "NORTH", create_engine("sqlite:///unused.db"))
    elsewhere.add(chart(note="own"))
    assert keys_used(elsewhere) == ["NORTH"]


def test_rotation_uses_the_keys_of_the_app_that_it_was_given(owned_site, chart, tmp_path):
    chart.metadata.create_all(owned_site.engine)
    owned_site.sql("INSERT INTO chart (name, note) VALUES ('a', 'old plaintext')")
    apps = f"""
        from fastapi import FastAPI
        from sqlalchemy import create_engine
        from fastapi_maniflex import Maniflex
        from fastapi_maniflex.encryption import EnvKeyProvider

        engine = create_engine({owned_site.engine.url.render_as_string(hide_password=False)!r})
        north, south = FastAPI(), FastAPI()
        for app, prefix in (north, "NORTH"), (south, "SOUTH"):
            mfx = Maniflex(engine, key_provider=EnvKeyProvider(prefix=prefix))
            mfx.register(Chart)
            app.include_router(mfx.router)
    """
    (tmp_path / "clinics.py").write_text(textwrap.dedent(MODEL + apps))
    command = [Path(sys.executable).with_name("maniflex"), "rotate-key", "clinics:north"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert keys_used(owned_site) == ["NORTH"]
