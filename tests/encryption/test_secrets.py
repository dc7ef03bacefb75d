"""Secrets go in by every entrance, and then everything that is kept is searched for them."""

import logging
import re
from datetime import UTC, datetime
from typing import Annotated

import redis
from sqlalchemy import inspect
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    AccessLog,
    AuditLog,
    Batch,
    Encrypted,
    Export,
    Hidden,
    History,
    Idempotency,
    Import,
    NestedWrites,
    QueryCache,
    RedisStore,
    Scheduled,
    Scheduler,
    Settings,
    WriteOnly,
)
from fastapi_maniflex.encryption import EnvKeyProvider
from fastapi_maniflex.events import Emit, MemoryBus, Outbox
from tests.support.harness import by_headers, created, data, error, new_base
from tests.support.servers import REDIS_URL, eventually


class Keyed(new_base()):
    id: int | None = Field(default=None, primary_key=True)


class Team(Keyed, table=True):
    members: list["Member"] = Relationship()


class Member(Keyed, table=True):
    team_id: int | None = Field(default=None, foreign_key="team.id", ondelete="CASCADE")
    ssn: Annotated[str, Encrypted] = Field(unique=True)
    password: Annotated[str, WriteOnly] = ""
    flag: Annotated[str, Hidden] = "MARK-hidden"
    until: Annotated[datetime | None, Scheduled(delete="hard")] = None


def kinds_in(content):
    return set(re.findall(r"MARK-([a-z]+)", str(content)))


def test_no_secret_is_kept_where_it_should_not_be(site, keys, redis_prefix, caplog):
    caplog.set_level(logging.DEBUG, "fastapi_maniflex")
    sunk, store = [], RedisStore(REDIS_URL, prefix=redis_prefix)
    mfx = site.maniflex(auth=by_headers, key_provider=EnvKeyProvider(), settings=Settings(trace=True))
    mfx.register(Team).use(Idempotency(store))
    members = mfx.register(Member).use(Idempotency())
    mfx.use(
        History(),
        Batch(),
        NestedWrites(),
        Import(),
        Export(),
        QueryCache(store),
        AccessLog(),
        Scheduler(interval=None),
    )
    mfx.use(*(AuditLog(sink, changes=True) for sink in (None, "table", sunk.append)))

    bus, events = MemoryBus(), []
    bus.subscribe("*", group="all")(events.append)
    mfx.use(Emit(Outbox(bus)))

    def body(n):
        return {"ssn": f"MARK-encrypted{n}", "password": f"MARK-password{n}"}

    @members.action("/{id}/reset")
    async def reset(ctx) -> Member:
        return await ctx.repo(Member).update(ctx.key, body(0) | {"flag": "MARK-hidden0"})

    client, once = site.serve(mfx), {"Idempotency-Key": "k"}
    for _ in range(2):
        assert created(client.post("/members", json=body(1), headers=once))["ssn"] == "MARK-encrypted1"
        created(client.post("/teams", json={"members": [body(2)]}, headers=once))
        assert kinds_in(data(client.get("/teams?include=members"))) == {"encrypted"}
    data(client.patch("/members/1", json=body(3)))
    created(
        client.post("/members/_batch", json={"items": [body(4), body(5) | {"until": str(datetime.now(UTC))}]})
    )
    data(client.post("/members/import", files={"file": b"ssn,password\nMARK-encrypted6,MARK-password6\n"}))
    data(client.post("/members/1/reset"))
    error(client.post("/members", json=body(4)), 409)
    assert client.delete("/teams/1").is_success and client.portal.call(mfx.sweep).deleted == 1
    eventually(lambda: len(sunk) == site.count("maniflex_audit") == len(events) == 11)

    tables = {name: site.sql(f"SELECT * FROM {name}") for name in inspect(site.engine).get_table_names()}
    tables["maniflex_idempotency"] = [
        bytes(reply) for (reply,) in site.sql("SELECT reply FROM maniflex_idempotency")
    ]
    assert kinds_in(tables.pop("member")) == {"password", "hidden"}
    assert kinds_in(client.get("/members/export").text) == {"encrypted"}
    with redis.Redis.from_url(REDIS_URL) as cache:
        kept = [cache.get(key) for key in cache.scan_iter(f"{redis_prefix}*")]
    assert sum(b"enc:1:" in each for each in kept) >= 2
    history = data(client.get("/member_histories?limit=200"))
    site.sql("ALTER TABLE member RENAME COLUMN flag TO lost")
    error(client.post("/members", json=body(7)), 500)
    places = tables | {"redis": kept, "history": history, "sink": sunk, "events": events, "log": caplog.text}
    assert (
        len(history) == 9 and {name: kinds_in(each) for name, each in places.items() if kinds_in(each)} == {}
    )
