"""Services, background work, health and logs."""

import asyncio
import logging

import pytest
from fastapi.testclient import TestClient

from fastapi_maniflex import ApiError, ConfigurationError, Maniflex, Settings, Step, health_router
from tests.support.blog_models import Tag
from tests.support.harness import created, error
from tests.support.servers import eventually


def recorded_service(events, name, start=None, stop=None):
    async def service():
        if start:
            await start()
        events.append(f"start {name}")
        try:
            yield
            if stop:
                await stop()
        finally:
            events.append(f"stop {name}")

    service.__name__ = name
    return service


async def fail():
    raise RuntimeError("broken")


def test_services_start_in_order_and_stop_in_reverse_after_background_work(one_site):
    mfx, events = one_site.maniflex(Tag), []
    mfx.service(recorded_service(events, "a", start=lambda: asyncio.sleep(0.05)))
    mfx.service(recorded_service(events, "b", stop=fail))

    async def announce(label):
        await asyncio.sleep(0.2)
        events.append(label)

    @mfx.after(Step.DB)
    async def later(ctx):
        ctx.in_background(fail)
        ctx.in_background(announce, ctx.result.label)
        if ctx.result.label == "undone":
            raise ApiError(409, "NO", "no")

    with TestClient(one_site.app(mfx)) as client:
        error(client.post("/tags", json={"label": "undone"}), 409)
        created(client.post("/tags", json={"label": "kept"}))
    assert events == ["start a", "start b", "kept", "stop b", "stop a"]


def test_a_failed_start_stops_what_had_started(one_site):
    mfx, events = one_site.maniflex(Tag), []
    for name, start in ("a", None), ("b", fail), ("c", None):
        mfx.service(recorded_service(events, name, start))
    with pytest.raises(RuntimeError, match="broken"):
        one_site.serve(mfx)
    assert events == ["start a", "stop a"]


def test_a_loop_that_fails_is_started_again_and_cancelled_at_shutdown(one_site, caplog):
    mfx, runs = one_site.maniflex(Tag), []

    @mfx.service
    async def poll():
        runs.append("began")
        if len(runs) < 3:
            raise RuntimeError if len(runs) == 1 else asyncio.CancelledError
        try:
            await asyncio.Event().wait()
        finally:
            runs.append("ended")

    with TestClient(one_site.app(mfx)):
        eventually(lambda: len(runs) == 3)
    assert (runs[3:], caplog.messages) == (["ended"], ["The service poll failed"] * 2)


def test_services_share_one_deadline(one_site, caplog):
    mfx, events = one_site.maniflex(Tag, settings=Settings(shutdown_timeout=0.3)), []
    # The first would fit in a deadline of its own.
    mfx.service(recorded_service(events, "a", stop=lambda: asyncio.sleep(0.2)))
    mfx.service(recorded_service(events, "b", stop=lambda: asyncio.Event().wait()))
    with TestClient(one_site.app(mfx)):
        pass
    assert (caplog.messages, sorted(events[2:])) == (
        ["Shutdown ran out of time, and cancels: a, b"],
        ["stop a", "stop b"],
    )


def test_a_sync_service_is_refused(one_site):
    mfx = one_site.maniflex(Tag)
    mfx.service(lambda: None)
    with pytest.raises(ConfigurationError, match="async def"):
        one_site.serve(mfx)


@pytest.mark.parametrize("site", ["sync", "async"], indirect=True)
def test_health_uses_the_apps_session_when_there_is_no_engine(site):
    app = site.app()
    app.include_router(health_router(Maniflex(session=site.get_session)))
    assert site.serve(app).get("/health").json() == {"status": "ok"}


def test_health_names_nothing_when_a_database_is_missing(one_site, tmp_path, caplog):
    mfx, app = Maniflex(one_site.url), one_site.app()
    mfx.register(Tag, database=f"sqlite:///{tmp_path}/no/such/folder.db")
    app.include_router(health_router(mfx))
    reply = one_site.serve(app).get("/health/ready")
    assert (reply.status_code, reply.json(), "unable to open" in caplog.text) == (
        503,
        {"status": "unavailable"},
        True,
    )


def test_log_records_say_whose_request_it_was(one_site, caplog):
    mfx, trace = (
        one_site.maniflex(Tag, settings=Settings(service_name="shop")),
        "4bf92f3577b34da6a3ce929d0e0e4736",
    )

    @mfx.before(Step.SERVICE)
    async def speak(ctx):
        ctx.logger.warning("hello", extra={"own": ctx.trace_id})
        await fail()

    client = one_site.serve(mfx)
    client.get("/tags", headers={"X-Request-Id": "r1", "traceparent": f"00-{trace}-00f067aa0ba902b7-01"})
    client.get("/tags", headers={"X-Request-Id": "r2", "traceparent": "not one"})
    seen = [(record.request_id, record.trace_id, record.service) for record in caplog.records]
    assert (seen, caplog.records[0].own) == ([("r1", trace, "shop")] * 2 + [("r2", None, "shop")] * 2, trace)


@pytest.mark.parametrize("trace", [False, True])
def test_tracing_logs_each_stage_and_where_one_aborted(one_site, caplog, trace):
    mfx = one_site.maniflex(Tag, settings=Settings(trace=trace))

    @mfx.before(Step.SERVICE)
    def refuse(ctx):
        raise ApiError(409, "NO", "no")

    client = one_site.serve(mfx)
    caplog.set_level(logging.DEBUG, "fastapi_maniflex")
    client.post("/tags", json={"label": "private"})
    stages = [record.stage for record in caplog.records if record.name == "fastapi_maniflex"]
    assert stages == (["authorize", "deserialize", "admit", "validate", "refuse"] if trace else [])
    assert (f"raised NO at {__file__}:" in caplog.text, "private" in caplog.text) == (trace, False)
