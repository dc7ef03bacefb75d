import asyncio
import json
import logging
from enum import Enum
from typing import Annotated

from fastapi.testclient import TestClient
from sqlmodel import Field

from fastapi_maniflex import AuditLog, Batch, Settings, WriteOnly
from tests.support.harness import by_headers, created, data, error, new_base

TRACE = "1" * 32


class Account(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    name: str = Field(unique=True)
    token: str = ""
    password: Annotated[str, WriteOnly] = ""


def build(site, audit, **options):
    mfx = site.maniflex(auth=by_headers, **options)
    mfx.register(Account, tenant_field="org").use(audit, Batch())
    return mfx


def test_a_logger_gets_one_line_for_each_committed_write(one_site, caplog):
    caplog.set_level(logging.INFO, "fastapi_maniflex.audit")
    audit = AuditLog(changes=True, exclude=["token"])
    client = one_site.serve(build(one_site, audit, settings=Settings(service_name="bank")))
    created(client.post("/accounts", json={"name": "a", "token": "secret", "password": "secret"}))
    error(client.post("/accounts/_batch", json={"items": [{"name": "b"}, {"name": "a"}]}), 409)
    headers = {"X-Request-Id": "r1", "traceparent": f"00-{TRACE}-{'2' * 16}-01"}
    data(client.patch("/accounts/1", json={"name": "x\n\u2028%s"}, headers=headers))
    _, line = [each.getMessage() for each in caplog.records if each.name.endswith("audit")]
    assert line.isprintable() and "secret" not in caplog.text
    assert json.loads(line) | {"timestamp": 0} == {
        "timestamp": 0,
        "model": "Account",
        "operation": "update",
        "resource_id": "1",
        "actor": "ann",
        "tenant_id": "a",
        "request_id": "r1",
        "trace_id": TRACE,
        "service_name": "bank",
        "result": {"id": 1, "org": "a", "name": "x\n\u2028%s"},
        "changes": {"name": {"from": "a", "to": "x\n\u2028%s"}},
    }


def test_the_table_is_written_in_the_same_transaction(site):
    client = site.serve(build(site, AuditLog("table")))
    created(client.post("/accounts", json={"name": "a"}))
    error(client.post("/accounts/_batch", json={"items": [{"name": "b"}, {"name": "a"}]}), 409)
    client.delete("/accounts/1")
    rows = site.sql("SELECT operation, resource_id, actor, changes FROM maniflex_audit ORDER BY timestamp")
    assert rows == [("create", "1", "ann", None), ("delete", "1", "ann", None)]
    site.sql("DROP TABLE maniflex_audit")
    error(client.post("/accounts", json={"name": "c"}), 500)
    assert site.count("account") == 0


def test_a_sink_delays_no_reply_keeps_its_order_and_is_drained_at_shutdown(one_site, caplog):
    got, released = [], asyncio.Event()

    async def sink(record):
        await released.wait()
        await asyncio.sleep(0.01)
        if record.result["name"] == "1":
            raise RuntimeError("down")
        got.append(record.result["name"])

    with TestClient(one_site.app(build(one_site, AuditLog(sink)))) as client:
        created(client.post("/accounts/_batch", json={"items": [{"name": name} for name in "0123"]}))
        assert got == []
        client.portal.call(released.set)
    assert got == ["0", "2", "3"] and "record of Account '2' is lost" in caplog.text


def test_a_script_waits_for_the_sink(one_site):
    got = []
    mfx = build(one_site, AuditLog(got.append))

    async def script():
        async with mfx.transaction(system=True) as ctx:
            await ctx.repo(Account).create({"name": "a", "org": "b"})

    asyncio.run(script())
    mfx.engine.dispose()
    assert [(each.actor, each.tenant_id) for each in got] == [(None, "b")]


def test_a_tenant_is_spelled_as_in_replies(one_site):
    class Region(str, Enum):  # noqa: UP042
        EUROPE = "a"

    class Depot(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        region: Region

    records = []

    async def keep(record):
        records.append(record)

    mfx = one_site.maniflex(auth=by_headers)
    mfx.register(Depot, tenant_field="region").use(AuditLog(keep))
    with TestClient(one_site.app(mfx)) as client:
        created(client.post("/depots", json={}))
    assert [record.tenant_id for record in records] == ["a"]
