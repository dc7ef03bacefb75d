"""Work outside a request visits each tenant, in a session that is set up for it."""

import os
import sys
import types
from typing import Annotated
from unittest import mock

import pytest
from sqlalchemy import Engine, event
from sqlmodel import Field

from fastapi_maniflex import Encrypted, SessionSetup
from fastapi_maniflex.cli import main
from fastapi_maniflex.encryption import EnvKeyProvider
from fastapi_maniflex.events import Emit, MemoryBus, Outbox
from fastapi_maniflex.jobs import JobError, Jobs
from tests.support.harness import Site, by_headers, column, created, data, error, new_base
from tests.support.servers import eventually
from tests.support.tenancy import MODES, SCHEMA_MODES, Tenancy
from tests.tenancy.deals import A, B, Deal

in_every_mode = pytest.mark.parametrize("mode", MODES)


def add_report(app, jobs):
    """Add a job that lists the deals, and a route that enqueues it."""
    app.mfx.use(jobs)

    @jobs.handler
    async def report(job, system: bool):
        async with job.transaction(system=system) as ctx:
            return [deal.title for deal in await ctx.repo(Deal).list()]

    @app.mfx.action("/report")
    async def start(ctx, system: bool = False):
        return await report.enqueue(system, ctx=ctx)


def result_of(client, job_id, caller):
    def finished():
        status = data(client.get(f"/job_statuses/{job_id}", headers=caller))
        return status["completed_at"] and status

    return eventually(finished)["result"]


@in_every_mode
@pytest.mark.parametrize("driver", ["owned", "async"])
def test_a_job_runs_in_its_tenants_session(deals, mode, driver):
    app = deals(mode, driver=driver)
    add_report(app, Jobs())
    client = app.serve()
    app.add(A, "ours")
    app.add(B, "merger")
    for caller, other, title in (A, B, "ours"), (B, A, "merger"):
        for system in False, True:
            job_id = data(client.post(f"/report?system={system}", headers=caller))
            assert result_of(client, job_id, caller) == [title]
            error(client.get(f"/job_statuses/{job_id}", headers=other), 404)
        assert len(data(client.get("/job_statuses", headers=caller))) == 2


@pytest.mark.parametrize("mode", SCHEMA_MODES)
def test_work_that_another_process_stored_is_found_past_a_broken_tenant(deals, caplog, mode):
    web = deals(mode)
    add_report(web, Jobs(worker=False))
    client = web.serve()
    web.add(B, "merger")
    job_id = data(client.post("/report", headers=B))
    worker = deals(mode)
    worker.tenants = [*range(60), "b"]
    add_report(worker, Jobs())
    worker.site.serve(worker.mfx)
    assert result_of(client, job_id, B) == ["merger"]
    assert "Work on maniflex_jobs failed for the tenant 59" in caplog.text
    assert "The tenant 0 lacks tables that the library needs" in caplog.text


def test_a_jobs_result_survives_an_outage_while_it_is_recorded(deals):
    app = deals("search_path")
    jobs = Jobs()
    app.mfx.use(jobs)
    runs, outages = [], []

    @jobs.handler
    async def count(job):
        runs.append(1)
        outages.append(1)
        return len(runs)

    @app.mfx.action("/count")
    async def start(ctx):
        return await count.enqueue(ctx=ctx)

    @event.listens_for(Engine, "before_cursor_execute")
    def disconnect(connection, cursor, statement, *_):
        if outages and statement.startswith("UPDATE maniflex_jobs"):
            outages.clear()
            app.site.sql(f"SELECT pg_terminate_backend({cursor.connection.info.backend_pid}, 5000)")

    app.site.callback(event.remove, Engine, "before_cursor_execute", disconnect)
    client = app.serve()
    assert result_of(client, data(client.post("/count", headers=A)), A) == 1
    assert not outages


@in_every_mode
def test_jobs_can_be_managed_in_every_tenant_and_in_none(deals, mode):
    app = deals(mode)
    jobs = Jobs()
    app.mfx.use(jobs)
    attempts = []

    @jobs.handler
    async def fail(job):
        attempts.append(job.id)
        raise JobError("no")

    app.mfx.action("/fail", name="fail")(lambda ctx: fail.enqueue(ctx=ctx))
    client = app.serve()
    call = client.portal.call
    ids = {str(call(fail.enqueue)), *(data(client.post("/fail", headers=caller)) for caller in (A, B))}
    dead = eventually(lambda: len(found := call(jobs.dead_letters)) == 3 and found)
    assert {str(status.id) for status in dead} == ids
    assert call(jobs.status, dead[0].id).status == "dead"
    assert call(jobs.retry, dead[0].id)
    eventually(lambda: attempts.count(dead[0].id) == 2)


@in_every_mode
def test_scheduled_changes_and_their_events_reach_every_tenant(deals, mode):
    app = deals(mode)
    bus = MemoryBus()
    heard = []
    app.resource.use(Emit(Outbox(bus)))

    @bus.subscribe("deal.updated")
    async def hear(event):
        heard.append((event.tenantid, event.data["title"]))

    client = app.serve()
    app.add(A, "ours", ends="2020-01-01T00:00:00Z")
    app.add(B, "merger", ends="2020-01-01T00:00:00Z")
    assert client.portal.call(app.mfx.sweep).failed == 0
    assert [column(client.get("/deals", headers=caller), "state") for caller in (A, B)] == [["over"]] * 2
    eventually(lambda: len(heard) == 2)
    assert sorted(heard) == [("a", "ours"), ("b", "merger")]


def run_command(mfx, *arguments):
    module = types.ModuleType("tenant_app")
    module.mfx = mfx
    with mock.patch.dict(sys.modules, tenant_app=module), mock.patch.object(sys, "path", list(sys.path)):
        return main([*arguments, "tenant_app:mfx"])


@pytest.mark.parametrize("mode", MODES[1:])
def test_a_key_rotation_reaches_every_tenant(postgres_url, capsys, mode):
    def build(site, key):
        class Patient(new_base(), table=True):
            id: int | None = Field(default=None, primary_key=True)
            org: str
            code: Annotated[str, Encrypted(key=key)]

        tenancy.models = [Patient]
        mfx = site.maniflex(Patient, auth=by_headers, key_provider=EnvKeyProvider())
        return mfx.use(SessionSetup(tenancy.set_up, lambda: ["a", "b"]))

    with (
        Site(postgres_url, "owned") as site,
        mock.patch.dict(os.environ, MFX_KEY_OLD="A" * 43, MFX_KEY_NEW="Q" * 43),
    ):
        tenancy = Tenancy(site, mode, [])
        client = site.serve(build(site, "old"))
        tenancy.migrate()
        for caller in A, B:
            created(client.post("/patients", json={"org": caller["x-org"], "code": "secret"}, headers=caller))
        assert run_command(build(site, "new"), "rotate-key") == 0
        assert "2 encrypted under the current key" in capsys.readouterr().out
        del os.environ["MFX_KEY_OLD"]
        client = site.serve(build(site, "new"))
        assert [column(client.get("/patients", headers=caller), "code") for caller in (A, B)] == [
            ["secret"]
        ] * 2


@pytest.mark.parametrize(
    ("mode", "where", "problem"),
    [
        ("loader criteria", "dependency", "depends on the caller"),
        ("row security", "nowhere", "Row-level security is on for deal"),
        ("row security", "SessionSetup", None),
        ("search_path", "SessionSetup", None),
        ("search_path", "SessionSetup without tenants", "Other schemas have the table deal"),
        ("loader criteria", "nowhere", None),
    ],
)
def test_work_that_would_bypass_the_session_is_reported(deals, caplog, capsys, mode, where, problem):
    app = deals(mode, where)
    app.serve()
    warnings = {
        record.message for record in caplog.records if getattr(record, "finding", "") == "session-setup"
    }
    allowed = ["check", "--production", "--allow", "auto-migrate"]
    status = run_command(deals(mode, where).mfx, *allowed)
    if problem is None:
        assert (status, warnings) == (0, set())
    else:
        assert [problem in warning for warning in warnings] == [True]
        assert status == 1
        assert problem in capsys.readouterr().err
        assert run_command(deals(mode, where).mfx, *allowed, "--allow", "session-setup") == 0
