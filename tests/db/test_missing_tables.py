"""Start-up reports the library's tables that the database lacks, and goes on."""

from typing import Annotated

import pytest
from sqlmodel import Field

from fastapi_maniflex import AuditLog, History, Maniflex, Searchable
from tests.support.harness import Site, created, new_base


class Memo(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: Annotated[str, Searchable] = ""


def serve(site, database, **options):
    mfx = Maniflex(database, **options)
    mfx.register(Memo).use(History(), AuditLog("table"))
    return site.serve(mfx)


def test_missing_tables_are_named_and_may_be_created_later(site, caplog):
    Memo.metadata.create_all(site.engine)
    if site.mode == "owned":
        client = serve(site, site.url)
    else:
        client = serve(site, site.app_engine, session=site.get_session)
    (message,) = caplog.messages
    assert "maniflex_audit, " in message and "memo_history." in message
    assert ("maniflex_search_memo" in message) == site.is_sqlite
    serve(site, site.url, auto_migrate=True)
    created(client.post("/memos", json={}))
    serve(site, site.url)
    assert caplog.messages == [message]


@pytest.mark.parametrize("has_session", [False, True])
def test_tables_in_a_tenants_schema_count_if_the_app_has_its_own_session(postgres_url, caplog, has_session):
    with Site(postgres_url, "sync") as site:
        site.sql("CREATE SCHEMA tenant")
        site.callback(site.sql, "DROP SCHEMA tenant CASCADE")
        serve(site, f"{postgres_url}?options=-csearch_path%3Dtenant", auto_migrate=True)
        serve(site, site.app_engine, session=site.get_session if has_session else None)
        assert ("memo_history" in caplog.text) != has_session


def test_a_database_that_cannot_be_opened_does_not_stop_start_up(one_site, tmp_path, caplog):
    serve(one_site, f"sqlite:///{tmp_path}/absent/app.db")
    assert "could not be checked" in caplog.text
