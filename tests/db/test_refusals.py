"""What a client sees when the database refuses a statement."""

import sqlite3
import uuid
from itertools import islice

import pytest
from sqlalchemy import event
from sqlmodel import Field

from fastapi_maniflex import Batch
from tests.support.harness import Site, created, data, error, new_base

Base = new_base()


class Entry(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    amount: int = 0


@pytest.fixture(params=["sync", "async"])
def postgres_site(request, postgres_url):
    """The app's own engine, on psycopg and on asyncpg."""
    with Site(postgres_url, request.param) as site:
        yield site


@pytest.fixture(params=["sync", "async"])
def sqlite_site(request, sqlite_url):
    """The app's own engine, on sqlite3 and on aiosqlite."""
    with Site(sqlite_url, request.param) as site:
        yield site


@pytest.fixture
def role(postgres_server):
    """A database role that is not a superuser, so that grants and policies apply to it."""
    name = f"maniflex_test_{uuid.uuid4().hex}"
    with postgres_server.connect() as connection:
        connection.exec_driver_sql(f"CREATE ROLE {name}")
    yield name
    with postgres_server.connect() as connection:
        connection.exec_driver_sql(f"DROP OWNED BY {name}; DROP ROLE {name}")


def serve(site):
    mfx = site.maniflex()
    mfx.register(Entry, path="/entries").use(Batch())
    client = site.serve(mfx)
    created(client.post("/entries", json={"amount": 1}))
    return client


def begin_with(site, statement):
    """Run a statement at the start of each of the app's transactions."""
    engine = getattr(site.app_engine, "sync_engine", site.app_engine)
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql(statement))


def add_trigger(site, body, when="BEFORE INSERT OR UPDATE OR DELETE"):
    site.sql(
        f"CREATE OR REPLACE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$"
    )
    site.sql(f"CREATE OR REPLACE TRIGGER guard {when} ON entry FOR EACH ROW EXECUTE FUNCTION guard()")


def restrict(site, role, *policies):
    site.sql(f"GRANT USAGE ON SCHEMA public TO {role}")
    site.sql(f"GRANT ALL ON entry, entry_id_seq TO {role}")
    site.sql("ALTER TABLE entry ENABLE ROW LEVEL SECURITY")
    for number, policy in enumerate(policies):
        site.sql(f"CREATE POLICY secret_{number} ON entry {policy}")
    begin_with(site, f"SET LOCAL ROLE {role}")


def writes(client):
    yield client.post("/entries", json={"amount": 777})
    yield client.patch("/entries/1", json={"amount": 777})
    yield client.post("/entries/_batch", json={"items": [{"amount": 777}, {"amount": 777}]})
    yield client.delete("/entries/1")


def assert_refused(response, status, code=None):
    error(response, status, code)
    assert not any(word in response.text for word in ("secret", "777", "entry", "INSERT"))


@pytest.mark.not_mysql
def test_a_trigger_that_raises_gives_409(site):
    client = serve(site)
    if site.is_sqlite:
        for verb, action in ("INSERT", "ABORT"), ("UPDATE", "FAIL"), ("DELETE", "ROLLBACK"):
            site.sql(
                f"CREATE TRIGGER no_{verb} BEFORE {verb} ON entry BEGIN SELECT RAISE({action}, 'secret'); END"
            )
    else:
        add_trigger(site, "RAISE EXCEPTION 'secret'")
    for response in writes(client):
        assert_refused(response, 409, "CONFLICT")
    assert site.sql("SELECT amount FROM entry") == [(1,)]


def test_a_deferred_trigger_refuses_the_commit(postgres_site):
    client = serve(postgres_site)
    postgres_site.sql(
        "CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'secret'; END $$"
    )
    postgres_site.sql(
        "CREATE CONSTRAINT TRIGGER late AFTER INSERT OR UPDATE OR DELETE ON entry "
        "INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()"
    )
    for response in writes(client):
        assert_refused(response, 409, "CONFLICT")


def test_a_trigger_chooses_the_status_with_its_sqlstate(postgres_site):
    client = serve(postgres_site)
    codes = {
        403: "42501 28000",
        409: "P0001 P0002 U1234 45000 09000 0A000 55000 23514 23P01 44000 40001 40P01 72000",
        422: "22023 23502 54000",
        503: "25006 53100 55P03 55006 58030 40003 HV00N",
        504: "57014 25P04",
    }
    for status, states in codes.items():
        for state in states.split():
            add_trigger(postgres_site, f"RAISE 'secret' USING ERRCODE = '{state}', DETAIL = 'secret'")
            assert_refused(client.post("/entries", json={"amount": 777}), status)


def test_a_fault_of_the_schema_gives_500(postgres_site):
    client = serve(postgres_site)
    for fault in (
        "ASSERT false, 'secret'",
        "PERFORM * FROM secret",
        "SELECT 1 INTO STRICT NEW.amount WHERE false",
        "PERFORM (SELECT generate_series(1, 2))",
        "NULL",
    ):
        add_trigger(postgres_site, fault)
        assert_refused(client.post("/entries", json={"amount": 777}), 500, "DATABASE_ERROR")
    postgres_site.sql("DROP TRIGGER guard ON entry")
    postgres_site.sql("SELECT setval('entry_id_seq', 2147483647)")
    assert_refused(client.post("/entries", json={"amount": 777}), 500, "DATABASE_ERROR")


def test_a_row_policy_gives_403_and_a_missing_grant_500(role, postgres_site):
    client = serve(postgres_site)
    restrict(postgres_site, role, "USING (true) WITH CHECK (amount < 100)")
    *refused, deleted = writes(client)
    for response in refused:
        assert_refused(response, 403, "FORBIDDEN")
    assert deleted.status_code == 204
    postgres_site.sql(f"REVOKE ALL ON entry FROM {role}")
    for response in (*writes(client), client.get("/entries")):
        assert_refused(response, 500, "DATABASE_ERROR")


def test_a_policy_function_that_raises_during_a_read_gives_403(role, postgres_site):
    client = serve(postgres_site)
    postgres_site.sql(
        "CREATE FUNCTION may() RETURNS bool LANGUAGE plpgsql AS $$ BEGIN RAISE 'secret'; END $$"
    )
    restrict(postgres_site, role, "USING (may())")
    assert_refused(client.get("/entries"), 403, "FORBIDDEN")


def test_a_views_check_option_gives_409(postgres_site):
    client = serve(postgres_site)
    postgres_site.sql("ALTER TABLE entry RENAME TO secret")
    postgres_site.sql("CREATE VIEW entry AS SELECT * FROM secret WHERE amount < 100 WITH CHECK OPTION")
    assert_refused(client.patch("/entries/1", json={"amount": 777}), 409, "CONFLICT")


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_read_only_database_gives_503_and_still_serves_reads(database_url, mode):
    with Site(database_url, mode) as site:
        client = serve(site)
        begin_with(site, "PRAGMA query_only = ON" if site.is_sqlite else "SET TRANSACTION READ ONLY")
        for response in writes(client):
            assert_refused(response, 503, "DATABASE_UNAVAILABLE")
            assert response.headers["Retry-After"]
        assert data(client.get("/entries/1"))["amount"] == 1


@pytest.mark.skipif(sqlite3.sqlite_version_info < (3, 37), reason="needs STRICT tables")
def test_a_value_that_a_strict_table_refuses_gives_422(sqlite_site):
    client = serve(sqlite_site)
    sqlite_site.sql("DROP TABLE entry")
    sqlite_site.sql("CREATE TABLE entry (id INTEGER PRIMARY KEY, amount BLOB) STRICT")
    assert_refused(client.post("/entries", json={"amount": 777}), 422, "VALIDATION_FAILED")


def test_an_extended_result_code_means_what_its_primary_code_does(sqlite_site):
    client = serve(sqlite_site)
    engine = getattr(sqlite_site.app_engine, "sync_engine", sqlite_site.app_engine)
    statuses = {
        "BUSY_RECOVERY BUSY_TIMEOUT LOCKED_SHAREDCACHE PROTOCOL": 503,
        "READONLY_DBMOVED IOERR_FSYNC CANTOPEN_ISDIR FULL": 503,
        "BUSY_SNAPSHOT CONSTRAINT_ROWID CONSTRAINT_COMMITHOOK CONSTRAINT_VTAB": 409,
        "ERROR AUTH PERM CORRUPT_INDEX NOTADB": 500,
    }
    # A failing disk cannot be arranged here, so the driver's error is made by hand.
    failure = sqlite3.OperationalError("secret")

    @event.listens_for(engine, "do_execute")
    def fail(*_):
        raise failure

    for names, status in statuses.items():
        for name in names.split():
            failure.sqlite_errorname = f"SQLITE_{name}"
            failure.sqlite_errorcode = getattr(sqlite3, failure.sqlite_errorname)
            assert_refused(client.post("/entries", json={"amount": 777}), status)


def test_a_delete_that_a_row_policy_skips_gives_403(role, postgres_site):
    client = serve(postgres_site)
    for amount in 2, 2, 2:
        created(client.post("/entries", json={"amount": amount}))
    restrict(postgres_site, role, "USING (true)", "AS RESTRICTIVE FOR DELETE USING (amount = 2)")
    assert_refused(client.delete("/entries/1"), 403, "FORBIDDEN")
    assert_refused(client.request("DELETE", "/entries/_batch", json={"ids": [2, 1]}), 403, "FORBIDDEN")
    assert postgres_site.count("entry") == 4
    assert client.delete("/entries/2").status_code == 204
    assert client.request("DELETE", "/entries/_batch", json={"ids": [3, 4]}).status_code == 204
    assert postgres_site.count("entry") == 1


@pytest.mark.parametrize("mode", ["owned", "observed", "async"])
def test_an_insert_that_a_trigger_skips_gives_409(postgres_url, mode):
    with Site(postgres_url, mode) as site:
        client = serve(site)
        add_trigger(site, "RETURN NULL")
        for response in islice(writes(client), 3):
            assert_refused(response, 409, "CONFLICT")
