"""Times read the same whichever version of SQLModel made the table, and whatever the time zones are."""

import time
from datetime import UTC, datetime
from typing import Annotated

import pytest
from pydantic import NaiveDatetime
from sqlalchemy import Column, DateTime, MetaData, Table, event, func, inspect
from sqlalchemy.pool import Pool
from sqlmodel import Field

from fastapi_maniflex import (
    Encrypted,
    Expression,
    Filterable,
    History,
    Model,
    SoftDelete,
    Sortable,
)
from fastapi_maniflex._compat.sqlmodel import UTCDateTime
from fastapi_maniflex.encryption import EnvKeyProvider
from fastapi_maniflex.events.outbox_table import OUTBOX
from fastapi_maniflex.features.encryption.columns import codec_of
from fastapi_maniflex.jobs.table import JOBS
from tests.support.harness import Site, column, created, data, new_base, recorded_statements

Base = new_base()

SENT = "2030-06-01T14:00:00+02:00"
SHOWN = "2030-06-01T12:00:00Z"


class Meeting(Base, Model, SoftDelete, table=True):
    plain: Annotated[datetime | None, Filterable, Sortable] = None
    # The columns that SQLModel gives a plain field before 0.0.45, and since.
    before: Annotated[datetime | None, Filterable] = Field(default=None, sa_type=DateTime)
    since: Annotated[datetime | None, Filterable] = Field(default=None, sa_type=UTCDateTime)


class Visit(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    sealed: Annotated[datetime, Encrypted()]
    local: Annotated[datetime, NaiveDatetime] | None = None


@pytest.fixture(autouse=True)
def zones_other_than_utc(monkeypatch):
    """Puts the process in one zone and each new PostgreSQL session in another, as a server's default does."""

    def set_zone(connection, record):
        if "sqlite" not in type(connection).__module__ + type(connection).__name__.lower():
            cursor = connection.cursor()
            # The library's own engine has chosen its zone by now.
            cursor.execute(
                "SELECT set_config(name, 'Asia/Tokyo', false) FROM pg_settings "
                "WHERE name = 'TimeZone' AND source <> 'session'"
            )
            connection.commit()

    event.listen(Pool, "connect", set_zone)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        yield
    time.tzset()
    event.remove(Pool, "connect", set_zone)


def create_meetings(site, *, timezone):
    """Create the table with one type for every time, whatever the model declares."""
    columns = [
        Column(
            each.name, DateTime(timezone) if each.name != "id" else each.type, primary_key=each.primary_key
        )
        for each in Meeting.__table__.columns
    ]
    Table("meetings", MetaData(), *columns).create(site.engine)


def stored(site, name):
    """Return a stored time as it is in UTC, without converting it in Python."""
    seconds = f"strftime('%s', {name})" if site.is_sqlite else f"extract(epoch FROM {name})"
    return datetime.fromtimestamp(float(site.sql(f"SELECT {seconds} FROM meetings")[0][0]), UTC)


def is_recent(moment):
    return abs((datetime.now(UTC) - moment).total_seconds()) < 600


@pytest.mark.parametrize("timezone", [False, True], ids=["timestamp", "timestamptz"])
def test_times_are_the_same_in_a_column_of_either_type(site, timezone):
    create_meetings(site, timezone=timezone)
    assert site.is_sqlite or site.sql("SHOW TimeZone") == [("Asia/Tokyo",)]
    client = site.serve(site.maniflex(Meeting))
    names = "plain", "before", "since"

    row = created(client.post("/meetings", json=dict.fromkeys(names, SENT)))
    path = f"/meetings/{row['id']}"
    for shown in row, data(client.get(path)), data(client.patch(path, json={"plain": "2030-06-01T12:00"})):
        assert (shown["plain"], shown["since"]) == (SHOWN, SHOWN)
        assert datetime.fromisoformat(shown["before"]).replace(tzinfo=UTC) == datetime.fromisoformat(SHOWN)
        assert is_recent(datetime.fromisoformat(shown["created_at"]))
    for name in names:
        assert stored(site, name) == datetime.fromisoformat(SHOWN)
        assert column(client.get("/meetings", params={"filter": f"{name}:eq:{SENT}"}), "id") == [row["id"]]

    assert client.delete(path).status_code == 204
    assert all(is_recent(stored(site, name)) for name in ("created_at", "updated_at", "deleted_at"))


def test_the_zone_of_a_session_changes_only_where_times_would_shift(postgres_url, caplog):
    with Site(postgres_url, "sync") as site:
        client = site.serve(site.maniflex(Meeting))
        with recorded_statements() as statements:
            assert created(client.post("/meetings", json={"plain": SENT}))["plain"] == SHOWN
        assert not any("TimeZone" in statement for statement in statements)
        assert "disagree" not in caplog.text

        site.sql("ALTER TABLE meetings ALTER since TYPE timestamp")
        created(site.serve(site.maniflex(Meeting)).post("/meetings", json={}))
        assert "have a time zone: meetings.since." in caplog.text
        with site.app_engine.connect() as connection:
            assert connection.exec_driver_sql("SHOW TimeZone").scalar() == "Asia/Tokyo"


def test_the_columns_of_the_library_have_a_zone_with_every_sqlmodel(postgres_url):
    with Site(postgres_url, "owned") as site:
        mfx = site.maniflex()
        mfx.register(Meeting).use(History())
        site.serve(mfx)
        for table in JOBS, OUTBOX:
            table.create(site.engine)
        inspector = inspect(site.engine)
        has_zone = {
            each["name"]: each["type"].timezone
            for table in inspector.get_table_names()
            for each in inspector.get_columns(table)
            if isinstance(each["type"], DateTime) and each["name"] not in ("plain", "before")
        }
    assert has_zone.keys() >= {"created_at", "updated_at", "deleted_at", "timestamp", "due_at"}
    assert all(has_zone.values())


def test_an_expression_over_a_plain_field_has_a_zone(owned_site):
    mfx = owned_site.maniflex()
    mfx.register(Meeting).use(Expression("starts", func.coalesce(Meeting.plain, Meeting.plain), datetime))
    client = owned_site.serve(mfx)
    created(client.post("/meetings", json={"plain": SENT}))
    assert column(client.get("/meetings"), "starts") == [SHOWN]


def test_an_encrypted_time_has_one_stored_form(one_site, keys):
    client = one_site.serve(one_site.maniflex(Visit, key_provider=EnvKeyProvider()))
    row = created(client.post("/visits", json={"sealed": SENT}))
    assert row["sealed"] == data(client.get("/visits/1"))["sealed"] == SHOWN
    assert codec_of(Visit.__table__.c.sealed).to_plaintext(datetime.fromisoformat(SENT)) == SHOWN


def test_a_field_that_asks_for_no_zone_gets_none(one_site, keys):
    client = one_site.serve(one_site.maniflex(Visit, key_provider=EnvKeyProvider()))
    sent = {"sealed": SENT, "local": "2030-06-01T12:00:00"}
    assert created(client.post("/visits", json=sent))["local"] == sent["local"]
