import asyncio
import io
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

import pytest
from sqlalchemy import String, inspect
from sqlmodel import Field

from fastapi_maniflex import (
    AuditLog,
    ConfigurationError,
    History,
    LockedWhen,
    Restore,
    Scheduled,
    Scheduler,
    SoftDelete,
    Upload,
)
from fastapi_maniflex.features.scheduled import sweeping
from fastapi_maniflex.storage import LocalStorage
from tests.support.harness import by_headers, column, created, data, new_base
from tests.support.servers import eventually

NOW = datetime(2030, 1, 1, tzinfo=UTC)
PAST, EARLIER, FUTURE = (NOW + timedelta(hours=hours) for hours in (-1, -2, 1))


class Post(new_base(), SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    status: Literal["draft", "live", "old", "held"] = Field(default="draft", sa_type=String)
    is_frozen: bool = False
    cover: Annotated[str | None, Upload] = None
    publish_at: Annotated[datetime | None, Scheduled(field="status", from_="draft", to="live")] = None
    archive_at: Annotated[datetime | None, Scheduled(field="status", to="old")] = None
    hold_at: Annotated[datetime | None, Scheduled(field="status", to="held")] = None
    expire_at: Annotated[datetime | None, Scheduled(delete="soft")] = None
    purge_at: Annotated[datetime | None, Scheduled(delete="hard")] = None


@pytest.fixture
def start(tmp_path):
    def start(site, *features, interval=None, **options):
        mfx = site.maniflex(auth=by_headers, storage=LocalStorage(tmp_path / "files"))
        mfx.register(Post, tenant_field="org").use(History(), Restore(), *features)
        client = site.serve(mfx.use(Scheduler(interval=interval, clock=lambda: NOW, **options)))
        client.mfx, client.sweep = mfx, lambda: tuple(vars(client.portal.call(mfx.sweep)).values())
        return client

    return start


def test_a_sweep_makes_each_due_change_once_in_every_tenant(site, start):
    told, audited = [], []
    client = start(
        site,
        AuditLog(audited.append),
        on_set=lambda post, field: told.append((post.id, post.org, getattr(post, field))),
        on_delete=lambda post: told.append((post.id, post.org, "gone")),
    )
    site.add(
        Post(publish_at=PAST),
        Post(publish_at=NOW, org="b"),
        Post(publish_at=FUTURE),
        Post(publish_at=PAST, status="old"),
        Post(expire_at=PAST),
        Post(purge_at=PAST),
        Post(purge_at=PAST, deleted_at=PAST),
        Post(publish_at=PAST, deleted_at=PAST),
    )
    assert (client.sweep(), client.sweep()) == ((2, 3, 0), (0, 0, 0))
    assert told == [(1, "a", "live"), (2, "b", "live"), *((key, "a", "gone") for key in (5, 6, 7))]
    assert site.sql("SELECT id FROM post WHERE deleted_at IS NOT NULL OR id > 5 ORDER BY id") == [(5,), (8,)]
    (entry,) = data(client.get("/posts/1/history"))
    assert (entry["actor_id"], entry["diff"]) == (None, {"status": {"old": "draft", "new": "live"}})
    assert eventually(lambda: len(audited) == 5) and {each.tenant_id for each in audited} == {"a", "b"}


def test_of_two_changes_to_one_field_the_later_stands(owned_site, start):
    client = start(owned_site)
    times = [(PAST, EARLIER), (EARLIER, PAST), (PAST, PAST), (PAST, None), (PAST, FUTURE)]
    owned_site.add(*(Post(archive_at=archive, hold_at=hold) for archive, hold in times))
    client.sweep()
    assert column(client.get("/posts"), "status") == ["old", "held", "held", "old", "old"]
    assert client.sweep() == (0, 0, 0)


def test_a_row_that_fails_holds_up_no_other(owned_site, start, monkeypatch, caplog):
    monkeypatch.setattr(sweeping, "_PAGE_ROWS", 2)
    client = start(owned_site, LockedWhen(is_frozen=True), on_set=lambda post, field: 1 / 0)
    owned_site.add(*(Post(publish_at=PAST, is_frozen=n in (0, 1, 2, 5)) for n in range(8)))
    assert (client.sweep(), client.sweep()) == ((4, 0, 4), (0, 0, 4))
    assert "What Post.publish_at schedules failed for '6'" in caplog.text


def test_a_row_that_is_put_off_or_deleted_meanwhile_is_left(owned_site, start):
    def interfere(post, field):
        owned_site.sql("UPDATE post SET publish_at = NULL WHERE id = 2")
        owned_site.sql("DELETE FROM post WHERE id = 3")

    client = start(owned_site, on_set=interfere)
    owned_site.add(*(Post(publish_at=PAST) for _ in range(4)))
    assert client.sweep() == (2, 0, 0)
    assert column(client.get("/posts"), "status") == ["live", "draft", "live"]


def test_several_runners_share_the_work(owned_site, start):
    told = []
    clients = [
        start(owned_site, interval=0.01, on_set=lambda post, field: told.append(post.id)) for _ in range(3)
    ]
    owned_site.add(*(Post(publish_at=PAST) for _ in range(40)))
    eventually(lambda: len(told) >= 40)
    assert [client.sweep() for client in clients] == [(0, 0, 0)] * 3
    assert (sorted(told), owned_site.count("post_history")) == (list(range(1, 41)), 40)


def test_an_erased_row_loses_its_file_and_a_restored_one_stays(owned_site, start, tmp_path):
    client = start(owned_site)
    for field in "expire_at", "purge_at":
        created(
            client.post("/posts", data={field: PAST.isoformat()}, files={"cover": (field, io.BytesIO(b"x"))})
        )
    client.sweep()
    assert [each.name for each in tmp_path.glob("files/uploads/*/[!.]*")] == ["expire_at"]
    assert data(client.post("/posts/1/restore"))["expire_at"] is None
    assert client.sweep() == (0, 0, 0)
    indexes = [each["column_names"] for each in inspect(owned_site.engine).get_indexes("post")]
    assert ["status", "publish_at"] in indexes and ["purge_at"] in indexes


def test_the_marker_alone_starts_a_runner(one_site):
    class Token(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        until: Annotated[datetime, Scheduled(delete="hard")]

    Token.metadata.create_all(one_site.engine)
    one_site.add(Token(until=datetime.now(UTC)))
    one_site.serve(one_site.maniflex(Token))
    eventually(lambda: one_site.count("token") == 0)


def test_a_bad_schedule_stops_start_up(one_site):
    class Odd(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        status: Literal["a"] = Field(sa_type=String)
        a: Annotated[str, Scheduled(delete="hard")]
        b: Annotated[datetime, Scheduled(delete="soft")]
        c: Annotated[datetime, Scheduled]
        d: Annotated[datetime, Scheduled(field="state", to="a")]
        e: Annotated[datetime, Scheduled(field="status", to="b")]
        f: Annotated[datetime, Scheduled(field="status", to="a", from_="z")]
        g: Annotated[datetime, Scheduled(field="status", to="a", delete="hard")]
        h: Annotated[datetime, Scheduled(field="status", to=None)]

    with pytest.raises(ConfigurationError) as raised:
        asyncio.run(one_site.maniflex(Odd).sweep())
    assert [problem[4] for problem in raised.value.problems] == list("abcdefgh")
