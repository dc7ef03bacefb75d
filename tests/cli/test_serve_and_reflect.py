"""`maniflex serve` and `maniflex reflect`, on a database with the oddities of one that grew by hand."""

import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
import sqlalchemy as sa

from tests.support.harness import column, created, data, error
from tests.support.projects import Project

pytestmark = pytest.mark.slow

SCHEMA = [
    """CREATE TABLE "Users" ({key}, email text NOT NULL UNIQUE, user_pass text NOT NULL,
        "ReportsTo" integer REFERENCES "Users" (id),
        "class" text DEFAULT ' :a"b', json text, "1st" integer)""",
    'CREATE TABLE profiles (user_id integer PRIMARY KEY REFERENCES "Users" (id), "größe" real)',
    """CREATE TABLE "Order Details" ({key}, "Unit Price" numeric(8, 2) CHECK ("Unit Price" > 0),
        made timestamp,
        seller_id integer REFERENCES "Users" (id) ON DELETE CASCADE, buyer_id integer REFERENCES "Users" (id),
        extra {odd_type}, doubled integer GENERATED ALWAYS AS (buyer_id * 2) STORED)""",
    'CREATE UNIQUE INDEX one_big ON "Order Details" (buyer_id, made DESC) WHERE "Unit Price" > 100',
    "CREATE TABLE tags (name text, lang text, PRIMARY KEY (lang, name))",
    """CREATE TABLE user_tags (user_id integer REFERENCES "Users" (id), name text, lang text,
        PRIMARY KEY (user_id, name, lang), FOREIGN KEY (lang, name) REFERENCES tags (lang, name))""",
    "CREATE TABLE notes (id {serial} PRIMARY KEY, at timestamp(6),"
    " log_id integer REFERENCES Profiles (user_id))",
    "CREATE TABLE log (line text, level integer)",
    "CREATE TABLE sessions (token text PRIMARY KEY, seen integer)",
    'CREATE VIEW sales AS SELECT seller_id, count(*) AS "how many" FROM "Order Details" GROUP BY seller_id',
    """INSERT INTO "Users" (email, user_pass, "ReportsTo")
        VALUES ('a@b', 'h1', NULL), ('c@d', 'h2', 1)""",
    "INSERT INTO profiles VALUES (1, 1.5)",
    """INSERT INTO "Order Details" ("Unit Price", made, seller_id, buyer_id, extra)
        VALUES (9.5, '2030-01-02T03:04:05', 1, 2, '(1,2)'), (3, NULL, 1, 1, NULL)""",
    "INSERT INTO tags VALUES ('a/b', 'en')",
    "INSERT INTO user_tags VALUES (2, 'a/b', 'en')",
    "INSERT INTO log VALUES ('same', NULL), ('same', NULL)",
    "INSERT INTO sessions VALUES ('t0ken', 1)",
]
DRIVERS = {"sqlite": "sqlite", "postgresql": "postgresql+psycopg", "mysql": "mysql+pymysql"}
SPELLINGS = {
    "sqlite": {"key": "id integer PRIMARY KEY", "serial": "integer", "odd_type": "location"},
    "postgresql": {
        "key": "id integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY",
        "serial": "serial",
        "odd_type": "point",
    },
    "mysql": {
        "key": "id integer PRIMARY KEY AUTO_INCREMENT",
        "serial": "bigint unsigned",
        "odd_type": "char(5)",
    },
}
PATHS = ["Order_Details", "Users", "log", "notes", "profiles", "sales", "sessions", "tags", "user_tags"]


def for_mysql(statement):
    statement = re.sub(r'"([\w ]+)"', r"`\1`", statement).replace(" text", " varchar(50)")
    statement = statement.replace("Profiles", "profiles")
    statement = re.sub(r" WHERE `Unit Price` > 100|(?<=made) DESC", "", statement).replace(
        "Profiles", "profiles"
    )
    # MySQL 8 ignores a foreign key that is written on its column.
    inline = r"(\S+) (integer(?: PRIMARY KEY)?) (REFERENCES \S+ \(\w+\)(?: ON DELETE CASCADE)?)"
    return re.sub(inline, lambda m: f"{m[1]} {m[2]}, FOREIGN KEY ({m[1].lstrip('(')}) {m[3]}", statement)


@pytest.fixture
def url(database_url):
    url = sa.make_url(database_url)
    engine = sa.create_engine(url.set(drivername=DRIVERS[url.drivername]), poolclass=sa.NullPool)
    with engine.begin() as connection:
        for statement in SCHEMA:
            if url.drivername == "mysql":
                statement = for_mysql(statement)
            connection.exec_driver_sql(statement.format(**SPELLINGS[url.drivername]))
    return database_url


@contextmanager
def serving(url, *options):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [Path(sys.executable).with_name("maniflex"), "serve", url, "--port", str(port), *options]
    with subprocess.Popen(command) as process, httpx.Client(base_url=f"http://127.0.0.1:{port}") as client:
        try:
            while True:
                assert process.poll() is None, "the server did not start"
                try:
                    client.get("/")
                    break
                except httpx.TransportError:
                    time.sleep(0.05)
            yield client
        finally:
            process.terminate()


def test_serve_reads_every_table_and_follows_every_foreign_key(url):
    file = Path(sa.make_url(url).database)
    before = file.exists() and file.read_bytes()
    with serving(url) as client:
        paths = client.get("/openapi.json").json()["paths"]
        assert sorted({path.split("/")[2] for path in paths}) == PATHS
        assert {method for methods in paths.values() for method in methods} == {"get"}
        for path in PATHS:
            pages = [client.get(page) for page in (f"/api/{path}", f"/api/{path}/export", f"/admin/{path}")]
            assert [page.status_code for page in pages] == [200] * 3, path
            assert not any(
                secret in page.text for page in pages for secret in (">h1<", '"h1"', ",h1", "t0ken")
            )
        user = data(client.get("/api/Users/2?include=reports_to_row.profile,tags,order_details_by_buyer"))
        assert (user["class"], user["reports_to_row"]["profile"]["größe"]) == (' :a"b', 1.5)
        assert user["tags"] == [data(client.get("/api/tags/en/a%2Fb"))]
        (order,) = user["order_details_by_buyer"]
        assert (order["Unit Price"], order["extra"], order["doubled"]) == ("9.50", "(1,2)", 4)
        assert column(client.get("/api/Users?filter=users_by_reports_to.email:eq:c@d"), "id") == [1]
        query = "filter=seller.email:eq:a@b&sort=Unit Price:asc"
        assert column(client.get(f"/api/Order_Details?{query}"), "id") == [2, 1]
        assert data(client.get("/api/sales?filter=how many:gt:1")) == [{"seller_id": 1, "how many": 2}]
        assert data(client.get("/api/log")) == [{"line": "same", "level": None}] * 2
        assert error(client.get("/api/Users?filter=user_pass:eq:h1"), 400)
        assert client.delete("/api/Users/1").status_code == 405
        assert client.get("/api/Users", headers={"Host": "example.com"}).status_code == 400
    assert (file.exists() and file.read_bytes()) == before


def test_serve_writes_for_a_caller_with_the_token(url):
    with serving(url, "--write", "--token", "s3cret") as client:
        for headers in ({}, {"Authorization": "Bearer other"}):
            assert client.get("/api/Users", headers=headers).status_code == 401
            assert "a@b" not in client.get("/admin/Users", headers=headers).text
        client.headers["Authorization"] = "Bearer s3cret"
        order = created(
            client.post("/api/Order_Details", json={"Unit Price": 2, "buyer_id": 2, "extra": "(3,4)"})
        )
        assert (order["id"], order["doubled"]) == (3, 4)
        assert data(client.patch("/api/Order_Details/3", json=order | {"seller_id": 2}))["seller_id"] == 2
        assert client.post("/api/Order_Details", json={"Unit Price": -1}).status_code == 409
        assert client.delete("/api/Users/2").status_code == 409
        assert column(client.get("/api/Order_Details"), "buyer_id") == [2, 1, 2]
        assert client.delete("/api/Order_Details/3").status_code == 204
        assert client.post("/api/Users", json={"email": "e@f"}).status_code == 405
        assert "a@b" in client.get("/admin/Users").text


def test_reflect_writes_an_app_that_autogenerate_agrees_with(url, tmp_path):
    project = Project(tmp_path, url)
    assert "Users.user_pass" in project.run("maniflex", "reflect", url, "--write")
    project.run("maniflex", "check", "main:app")
    project.run("maniflex", "init", "main:app")
    project.run("alembic", "check")
    program = "import main; from fastapi.testclient import TestClient\n"
    program += "with TestClient(main.app) as client: print(client.get('/api/Users?select=email').text)"
    assert '{"email":"c@d"}' in project.run("python", program)
    (tmp_path / "models.py").write_text("edited")
    assert "nothing was written" in project.run("maniflex", "reflect", url, status=1)
    assert (tmp_path / "models.py").read_text() == "edited"


def test_serve_refuses_what_it_cannot_do_safely(tmp_path):
    project = Project(tmp_path, "")
    (tmp_path / "notes.txt").write_text("This is no database. " * 20)
    (tmp_path / "empty.db").touch()
    cases = {
        ("empty.db", "--host", "0.0.0.0"): "Set MANIFLEX_TOKEN",
        ("missing.db",): "There is no SQLite file",
        ("notes.txt",): "not a database",
        ("empty.db",): "no table or view",
        ("oracle://localhost/db",): "not supported",
    }
    for arguments, cause in cases.items():
        assert cause in project.run("maniflex", "serve", *arguments, status=1)
    assert not (tmp_path / "missing.db").exists()
