"""Which batches and imports wait for each other on PostgreSQL. SQLite has one writer at a time."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Annotated

import pytest
from fastapi import Header
from sqlalchemy import UniqueConstraint
from sqlmodel import Field, Session

from fastapi_maniflex import Batch, Context, HasRole, Import, LockParent, Maniflex, Settings, Step, Through
from tests.support.harness import Site, by_headers, new_base

Base = new_base()


class Depot(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = ""


class Crate(Base, table=True):
    __table_args__ = (UniqueConstraint("org", "code"),)
    id: int | None = Field(default=None, primary_key=True)
    org: str = ""
    keeper: str = ""
    code: str
    depot_id: int | None = Field(default=None, foreign_key="depot.id")


@pytest.fixture
def site(postgres_url):
    with Site(postgres_url, "owned", settings=Settings(lock_timeout=0.2)) as site:
        yield site


@contextmanager
def paused_import(site, mfx, crates, key="code"):
    """Hold open an import by `ann` of tenant `a`. Yield a function that returns an upsert's status."""
    started, may_finish = threading.Event(), threading.Event()

    @crates.use(Batch(), Import()).after(Step.DB, operations=["create"])
    def pause(ctx: Context):
        if "x-user" not in ctx.request.headers:
            started.set()
            may_finish.wait(30)

    def upsert(user, org, role="staff", depot=None):
        item = {"code": f"{user} {org}", "org": org, "depot_id": depot}
        headers = {"X-User": user, "X-Org": org, "X-Role": role}
        return client.post(
            f"/crates/_batch?upsert={key}", json={"items": [item]}, headers=headers
        ).status_code

    client = site.serve(mfx)
    site.add(Depot(org="a"), Depot(org="b"))
    with ThreadPoolExecutor() as threads:
        file = {
            "file": (
                "crates.csv",
                "code,depot_id\nfirst,1\n" if key == "code" else "code,org,depot_id\nx,a,1\n",
            )
        }
        importing = threads.submit(client.post, f"/crates/import?upsert={key}", files=file)
        try:
            assert started.wait(10), importing.result().text
            yield upsert
        finally:
            may_finish.set()
        assert importing.result().status_code < 300


def test_only_callers_whose_scopes_overlap_take_turns(site):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Depot)
    crates = mfx.register(
        Crate, tenant_field="org", owner_field="keeper", access={"manage_all": HasRole("boss")}
    )
    with paused_import(site, mfx, crates) as upsert:
        assert [upsert("ann", "b"), upsert("bob", "a"), upsert("cy", "b", "boss")] == [200] * 3
        assert [upsert("ann", "a"), upsert("cy", "a", "boss")] == [503] * 2


def test_a_model_with_no_scope_has_one_lock(site):
    mfx = site.maniflex(Depot, auth=by_headers)
    with paused_import(site, mfx, mfx.register(Crate), "code,org") as upsert:
        assert upsert("bob", "b") == 503


def test_a_scope_through_a_parent(site):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Depot, tenant_field="org")
    with paused_import(site, mfx, mfx.register(Crate, scope=Through("depot_id")), "code,org") as upsert:
        assert [upsert("bob", "b", depot=2), upsert("bob", "a", depot=1)] == [200, 503]


@pytest.mark.parametrize(("depot_options", "status"), [({"tenant_field": "org"}, 200), ({}, 503)])
def test_tenants_take_turns_only_if_they_share_the_parents_that_they_lock(site, depot_options, status):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Depot, **depot_options)
    crates = mfx.register(Crate, tenant_field="org").use(LockParent("depot_id"))
    with paused_import(site, mfx, crates) as upsert:
        assert upsert("bob", "b", depot=2) == status


@pytest.mark.parametrize("way", ["search_path", "schema_translate_map"])
def test_each_schema_has_its_own_lock(site, way):
    site.sql("DROP SCHEMA IF EXISTS tenant_b CASCADE; CREATE SCHEMA tenant_b")
    site.callback(site.sql, "DROP SCHEMA tenant_b CASCADE")
    translated = site.engine.execution_options(schema_translate_map={None: "tenant_b"})
    Base.metadata.create_all(site.engine)
    Base.metadata.create_all(translated)

    def get_session(x_org: Annotated[str, Header()] = "a"):
        is_translated = x_org == "b" and way == "schema_translate_map"
        with Session(translated if is_translated else site.engine) as session:
            session.connection().exec_driver_sql("SET LOCAL lock_timeout = 200")
            if x_org == "b" and not is_translated:
                session.connection().exec_driver_sql("SET LOCAL search_path = tenant_b")
            yield session

    mfx = Maniflex(session=get_session, auth=by_headers)
    mfx.register(Depot)
    with paused_import(site, mfx, mfx.register(Crate), "code,org") as upsert:
        assert [upsert("bob", "b"), upsert("bob", "a")] == [200, 503]
