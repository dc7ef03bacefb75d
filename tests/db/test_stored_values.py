"""Whatever another program has stored can be listed, found, sent back, exported and imported."""

import json
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Annotated, Any
from uuid import UUID

import pytest
import sqlalchemy as sa
from pydantic import field_serializer
from sqlalchemy.dialects import mysql
from sqlalchemy.dialects import postgresql as pg
from sqlalchemy.orm import Session, with_loader_criteria
from sqlmodel import Field

from fastapi_maniflex import Aggregate, Batch, Export, Filterable, History, Import, Public, Sortable, Style
from fastapi_maniflex.admin import admin_router
from tests.support.harness import Site, column, created, data, error, new_base, recorded_statements

MARKED = {"*": [Filterable, Sortable]}


class Named(sa.types.UserDefinedType):
    cache_ok = True

    def __init__(self, name):
        self.name = name

    def get_col_spec(self):
        return self.name


class Choice:
    def __init__(self, code):
        self.code = code

    def __str__(self):
        return "A label"


class ChoiceType(sa.TypeDecorator):
    impl = sa.String
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return getattr(value, "code", value)

    def process_result_value(self, value, dialect):
        return value and Choice(value)


# Each column's Python type, its SQL type, and what it holds as SQL.
COMMON = {
    "text": (str, sa.Text, ["''", "' a, \"b\" '", "'=1+1'", "'null'"]),
    "padded": (str, sa.CHAR(6), ["'ab'"]),
    "big": (int, sa.BigInteger, ["9223372036854775807", "-1"]),
    "flag": (bool, sa.Boolean, ["true", "false"]),
    "money": (Decimal, sa.Numeric(14, 8), ["0", "0.00000001", "1200"]),
    "choice": (str, ChoiceType, ["'a'"]),
    "clock": (time, sa.Time, ["'24:00:00'", "'09:30:00.500000'", "'10:00:00'"]),
    "document": (Any, sa.JSON(none_as_null=True), ["""'{"a": [1, null]}'"""]),
}
COLUMNS = {
    "sqlite": {
        "ratio": (float, sa.Float, ["9e999", "-9e999", "0.1"]),
        "day": (date, sa.Date, ["''", "'2030-03-04'", "'2030-03-05 09:30:00'", "'0000-00-00'"]),
        "moment": (
            datetime,
            sa.DateTime,
            ["'2030-03-04'", "'2030-03-04T09:30:00'", "'2030-03-05T00:30:00.000+02:00'", "''"],
        ),
        "octets": (bytes, sa.LargeBinary, ["x'00ff'"]),
        "untyped": (Any, Named("ANYTHING"), ["'a'", "7"]),
    },
    "mysql": {
        "ratio": (float, sa.Double, ["1e300", "0.1"]),
        "day": (date, sa.Date, ["'2030-03-04'", "'0000-00-00'"]),
        "moment": (datetime, sa.DateTime, ["'2030-03-04 09:30:00.5'", "'0000-00-00 00:00:00'"]),
        "octets": (bytes, sa.LargeBinary, ["x'00ff'"]),
        "mood": (str, sa.Enum("ok", "sad"), ["'sad'"]),
        "counter": (int, mysql.INTEGER(unsigned=True), ["4294967295"]),
        "flags": (str, Named("SET('a', 'b')"), ["'a,b'"]),
        "season": (str, Named("YEAR"), ["2030"]),
        "clock": (time, sa.Time, ["'09:30:00.5'"]),
    },
    "postgresql": {
        "ratio": (float, sa.Double, ["'NaN'", "'Infinity'", "'-Infinity'", "0.1"]),
        "single": (float, sa.REAL, ["0.1"]),
        "exact": (Decimal, sa.Numeric, ["'NaN'", "1e-9", "1e21"]),
        "day": (date, sa.Date, ["'infinity'", "'-infinity'", "'0044-03-15 BC'", "'12030-01-01'"]),
        "moment": (datetime, sa.DateTime(timezone=True), ["'infinity'", "'2030-03-04 09:30+02'"]),
        "span": (timedelta, sa.Interval, ["'1 day 02:00'"]),
        "octets": (bytes, sa.LargeBinary, ["'\\x00ff'"]),
        "uuid": (UUID, sa.Uuid, ["'00000000-0000-0000-0000-000000000001'"]),
        "year": (int, pg.DOMAIN("year", sa.Integer(), check="VALUE > 1900"), ["1990"]),
        "mail": (str, pg.DOMAIN("mail", sa.Text(), check="VALUE LIKE '_@_'"), ["'a@b'"]),
        "mood": (str, sa.Enum("ok", "sad", name="mood"), ["'sad'"]),
        "seats": (Any, pg.INT4RANGE, ["'[1,5)'", "'empty'", "'(,3)'"]),
        "stay": (pg.Range[datetime], pg.TSTZRANGE, ["'[2030-01-01 00:00+00,)'"]),
        "free": (Any, pg.DATEMULTIRANGE, ["'{[2030-01-01,2030-01-05),[2030-02-01,2030-02-02)}'"]),
        "nick": (str, pg.CITEXT, ["'Ada'"]),
        "tags": (dict[str, str | None], pg.HSTORE, ["'a=>1,b=>NULL'"]),
        "path": (str, Named("ltree"), ["'a.b'"]),
        "pair": (str, Named("pair"), ["'(1,\"a b\")'"]),
        "place": (Any, Named("point"), ["'(1,2)'"]),
        "page": (str, Named("xml"), ["'<a/>'"]),
        "address": (Any, pg.INET, ["'10.0.0.1'"]),
        "price": (str, pg.MONEY, ["'1.50'"]),
        "words": (str, pg.TSVECTOR, ["'a b'"]),
        "scores": (list[float], pg.ARRAY(sa.Double), ["'{1.5,NaN}'"]),
        "days": (list[date], pg.ARRAY(sa.Date), ["'{2030-01-01,infinity}'"]),
    },
}
EXTENSIONS = ["CREATE EXTENSION citext", "CREATE EXTENSION hstore", "CREATE EXTENSION ltree"]


def table_class(columns, name="Thing", **members):
    fields = {key: Field(default=None, sa_column=sa.Column(sql)) for key, (_, sql, *_) in columns.items()}
    types = {"id": int | None} | {key: python | None for key, (python, *_) in columns.items()}
    namespace = {"__annotations__": types, "id": Field(default=None, primary_key=True), **fields, **members}
    base = new_base()
    namespace["model_config"] = {"arbitrary_types_allowed": True}
    return type(base)(name, (base,), namespace, table=True)


@pytest.fixture
def sql(site):
    engine = sa.create_engine(site.engine.url, isolation_level="AUTOCOMMIT")

    def run(*statements):
        with engine.connect() as connection:
            if site.is_mysql:
                connection.exec_driver_sql("SET sql_mode = ''")
            for statement in statements:
                result = connection.execute(sa.text(statement.replace(":", r"\:")))
            return result.all() if result.returns_rows else None

    run.dialect = engine.dialect.name
    yield run
    engine.dispose()


def test_every_stored_value_makes_a_round_trip(site, sql):
    columns = COMMON | COLUMNS[sql.dialect]
    if sql.dialect == "postgresql":
        if site.mode == "async":
            # asyncpg has no text to fall back to.
            columns = {name: each for name, each in columns.items() if name not in ("clock", "pair", "place")}
            columns["day"] = (date, sa.Date, ["'infinity'"])
        sql(*EXTENSIONS, "CREATE TYPE pair AS (n integer, label text)")
    mfx = site.maniflex()
    mfx.register(table_class(columns), fields=MARKED).use(Export(), Import(), Aggregate())
    client = site.serve(mfx)
    cells = [(name, value) for name, (*_, values) in columns.items() for value in values]
    sql(*(f"INSERT INTO thing ({name}) VALUES ({value})" for name, value in cells))
    template = {"postgresql": "{}::text", "sqlite": "quote({})", "mysql": "hex(concat({}))"}[sql.dialect]
    stored = f"SELECT {', '.join(map(template.format, columns))} FROM thing ORDER BY id"
    before = sql(stored)

    rows = data(client.get("/things?limit=100"))
    assert len(rows) == len(cells)
    for (name, value), row in zip(cells, rows, strict=True):
        assert row[name] is not None, (name, value)
        assert data(client.patch(f"/things/{row['id']}", json=row)) == row
        if name not in ("document", "scores", "days"):
            text = json.dumps(row[name]) if isinstance(row[name], dict | list) else row[name]
            found = client.get("/things", params={"where": json.dumps({name: {"eq": text}})})
            assert column(found, "id") == [row["id"]], (name, value)
    for name in columns.keys() - {"document", "scores", "days", "octets"}:
        assert len(data(client.get(f"/things?sort={name}:asc&limit=100&select=id"))) == len(cells)
    assert sql(stored) == before
    shown = {name: [row[name] for row in rows if row[name] is not None] for name in columns}
    assert (shown["money"], shown["choice"]) == (["0.00000000", "0.00000001", "1200.00000000"], ["a"])
    assert set(shown["ratio"]) >= ({0.1} if site.is_mysql else {"Infinity", "-Infinity", 0.1})
    spec = json.dumps({"group_by": ["day"], "select": [{"op": "max", "field": "ratio"}]})
    assert set(column(client.get("/things/aggregate", params={"spec": spec}), "day")) == {None, *shown["day"]}

    exported = client.get("/things/export").content
    imported = data(client.post("/things/import?upsert=id", files={"file": ("things.csv", exported)}))
    assert imported["updated"] == len(cells)
    assert sql(stored) == before

    odd = next(row for row in rows if row["day"] is not None)
    assert data(client.patch(f"/things/{odd['id']}", json={"big": 1})) == odd | {"big": 1}
    assert error(client.post("/things", json={"ratio": "NaN"}), 422)
    assert client.delete(f"/things/{odd['id']}").status_code == 204


def test_times_in_any_spelling_are_filtered_and_sorted_as_times(tmp_path):
    thing = table_class({"sent": (datetime, sa.DateTime)})
    sa.Index("by_sent", thing.sent)
    with Site(f"sqlite:///{tmp_path}/old.db", "sync") as site:
        mfx = site.maniflex()
        mfx.register(thing, fields=MARKED, cursor_field="sent")
        client = site.serve(mfx)
        times = ["2030-03-04", "2030-03-05T00:30+02:00", "2030-03-04T09:30:00Z", "2030-03-04 10:00:00.5"]
        with site.app_engine.begin() as connection:
            connection.exec_driver_sql("INSERT INTO thing (sent) VALUES (?)", [(each,) for each in times])
            cases = {
                "on:2030-03-04": [1, 2, 3, 4],
                "gt:2030-03-04T09:30:00": [2, 4],
                "gte:2030-03-04": [1, 2, 3, 4],
                "lt:2030-03-04T10:00:00": [1, 3],
                "lte:9999-12-31T23:59:59": [1, 2, 3, 4],
                "in:2030-03-04T22:30:00,2030-03-04": [1, 2],
                "neq:2030-03-04T09:30:00": [1, 2, 4],
            }
        for condition, expected in cases.items():
            assert column(client.get(f"/things?filter=sent:{condition}"), "id") == expected, condition
        first = client.get("/things?sort=sent:asc&cursor=&limit=2")
        second = client.get("/things?sort=sent:asc&limit=2&cursor=" + first.json()["meta"]["next_cursor"])
        assert column(first, "id") + column(second, "id") == [1, 3, 4, 2]


@pytest.mark.parametrize("query", ["filter=sent:eq:2030-03-04", "filter=sent:gt:2030-03-04&sort=sent:asc"])
def test_times_in_our_own_spelling_are_found_by_their_index(tmp_path, query):
    thing = table_class({"sent": (datetime, sa.DateTime), "note": (int, sa.Integer)})
    thing.__table__.c.sent.nullable = False
    sa.Index("by_sent", thing.sent)
    with Site(f"sqlite:///{tmp_path}/new.db", "sync") as site:
        mfx = site.maniflex()
        mfx.register(thing, fields=MARKED)
        client = site.serve(mfx)
        created(client.post("/things", json={"sent": "2030-03-04T00:00:00"}))
        with recorded_statements() as statements:
            data(client.get(f"/things?count=false&{query}"))
        with site.app_engine.connect() as connection:
            connection.connection.create_function("maniflex_time", 1, str)
            text = str(statements[-1])
            plan = str(
                connection.exec_driver_sql(
                    f"EXPLAIN QUERY PLAN {text}", (1,) * len(re.findall(r"[ (]\?(?!\?)", text))
                ).all()
            )
        assert "SEARCH thing USING INDEX by_sent" in plan
        assert "sort" not in query or "TEMP B-TREE" not in plan


def test_an_odd_value_gets_past_neither_a_mask_nor_the_sessions_criteria(tmp_path):
    hide = field_serializer("born")(lambda self, value: value and value.year)
    thing = table_class({"born": (date, sa.Date), "name": (str, sa.Text), "n": (int, sa.Integer)}, hide=hide)
    with Site(f"sqlite:///{tmp_path}/old.db", "sync") as site:

        def get_session():
            with Session(site.app_engine) as session:

                @sa.event.listens_for(session, "do_orm_execute")
                def add_criteria(state):
                    state.statement = state.statement.options(with_loader_criteria(thing, thing.id < 3))

                yield session

        site.get_session = get_session
        mfx = site.maniflex()
        mfx.register(thing).use(Export())
        client = site.serve(mfx)
        with site.app_engine.begin() as connection:
            rows = "('2001-02-03', 'a', 'many'), ('3 May 2001', CAST(x'e9' AS text), x'ff'), ('', 'c', 3)"
            connection.exec_driver_sql(f"INSERT INTO thing (born, name, n) VALUES {rows}")
        assert data(client.get("/things")) == [
            {"id": 1, "born": 2001, "name": "a", "n": "many"},
            {"id": 2, "name": "\ufffd", "n": "/w=="},
        ]
        assert len(client.get("/things/export").text.splitlines()) == 3
        assert client.patch("/things/3", json={"n": 1}).status_code == 404


def test_64_bit_integers_can_be_strings(one_site):
    mfx = one_site.maniflex()
    thing = table_class({"big": (int, sa.BigInteger), "small": (int, sa.Integer)})
    mfx.register(thing, fields=MARKED).use(Style(int64_as_string=True), Aggregate())
    client = one_site.serve(mfx)
    row = created(client.post("/things", json={"big": "9007199254740993", "small": 1}))
    assert row == {"id": 1, "big": "9007199254740993", "small": 1}
    spec = json.dumps({"select": [{"op": "sum", "field": "big"}, {"op": "count", "field": "big"}]})
    assert data(client.get("/things/aggregate", params={"spec": spec})) == [
        {"sum_big": row["big"], "count_big": 1}
    ]
    record = client.get("/openapi.json").json()["components"]["schemas"]["ThingRecord"]["properties"]
    assert record["big"]["anyOf"][0]["type"] == "string"


def test_a_stored_key_with_a_slash_is_addressed_by_escaping_it(owned_site):
    class Code(new_base(), table=True):
        id: str = Field(primary_key=True)
        label: Annotated[str, Filterable] = ""

    mfx = owned_site.maniflex()
    mfx.register(Code).use(History())
    app = owned_site.app(mfx)
    app.include_router(admin_router(mfx, access=Public), prefix="/admin")
    client = owned_site.serve(app)
    owned_site.add(Code(id="a"), Code(id="a/history"), Code(id="N/A é"))
    assert data(client.get("/codes/a%2Fhistory"))["id"] == "a/history"
    assert data(client.get("/codes/a/history")) == []
    assert data(client.patch("/codes/N%2fA%20é", json={"id": "N/A é", "label": "None"}))["label"] == "None"
    assert len(data(client.get("/codes/N%2FA%20é/history"))) == 1
    assert "None" in client.get("/admin/codes/N%2FA%20é").text
    assert client.get("/codes/a%00history").status_code == 404
    assert client.delete("/codes/a%2Fhistory").status_code == 204
    assert sorted(column(client.get("/codes"), "id")) == ["N/A é", "a"]


def test_a_materialized_view_that_was_never_refreshed_says_so(postgres_url):
    with Site(postgres_url, "owned") as site:
        with site.engine.begin() as connection:
            connection.exec_driver_sql("CREATE MATERIALIZED VIEW thing AS SELECT 1 AS id WITH NO DATA")
        client = site.serve(site.maniflex(table_class({})))
        assert "needs a refresh" in error(client.get("/things"), 409)["message"]


def test_a_batch_deletes_rows_with_odd_values(one_site):
    mfx = one_site.maniflex()
    mfx.register(table_class({"day": (date, sa.Date)})).use(Batch())
    client = one_site.serve(mfx)
    one_site.sql("INSERT INTO thing (day) VALUES (''), ('2030-01-01')")
    assert client.request("DELETE", "/things/_batch", json={"ids": [1, 2]}).status_code == 204
    assert one_site.count("thing") == 0


def test_a_type_with_a_conversion_of_its_own_keeps_it_in_filters(one_site):
    class Lower(Named):
        cache_ok = True

        def bind_processor(self, dialect):
            return lambda value: value and value.lower()

    mfx = one_site.maniflex()
    mfx.register(table_class({"code": (str, Lower("TEXT"))}), fields=MARKED)
    client = one_site.serve(mfx)
    created(client.post("/things", json={"code": "Abc"}))
    assert column(client.get("/things?filter=code:eq:ABC"), "code") == ["abc"]
