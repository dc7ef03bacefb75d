"""SQLAlchemy's and pydantic's extension points work as they would without the fast paths."""

import asyncio
import enum
import functools
import warnings
from typing import Annotated

import pydantic
import pytest
import sqlalchemy
from fastapi import HTTPException
from pydantic_core import core_schema
from sqlalchemy import event, orm
from sqlmodel import Field, Relationship, Session

from fastapi_maniflex import Batch, Filterable, Settings
from tests.support.harness import Site, by_headers, column, created, data, error, new_base


def listen(site, target, name, function):
    event.listen(target, name, function)
    site.callback(event.remove, target, name, function)


@pytest.fixture(params=["owned", "engine"])
def engine_site(request, database_url):
    """A site on which the library opens the sessions."""
    with Site(database_url, request.param) as site:
        yield site


def memo_class(**column_options):
    class Memo(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        text: Annotated[str, Filterable]
        stamp: str | None = Field(default=None, sa_column_kwargs=column_options)

    return Memo


@pytest.mark.parametrize("session_class", [Session, orm.Session])
def test_loader_criteria_on_the_session_class_apply_to_reads(engine_site, session_class):
    cls = memo_class()
    client = engine_site.serve(engine_site.maniflex(cls))
    for text in ("open", "embargoed"):
        created(client.post("/memos", json={"text": text}))
        assert text in column(client.get("/memos"), "text")

    def hide(state):
        if state.is_select:
            state.statement = state.statement.options(orm.with_loader_criteria(cls, cls.text != "embargoed"))

    listen(engine_site, session_class, "do_orm_execute", hide)
    page = client.get("/memos").json()
    assert ([row["text"] for row in page["data"]], page["meta"]["total"]) == (["open"], 1)
    assert data(client.get("/memos?filter=text:eq:embargoed")) == []
    for method in ("GET", "PATCH", "DELETE"):
        error(client.request(method, "/memos/2", json={"text": "x"}), 404)


def set_local(connection):
    connection.exec_driver_sql("SET LOCAL app.tenant = 'north'")


def set_on_cursor(cursor):
    cursor.execute("SET LOCAL app.tenant = 'north'")


@pytest.mark.parametrize(
    ("target", "name", "listener"),
    [
        (Session, "after_begin", lambda session, transaction, connection: set_local(connection)),
        (None, "begin", lambda connection: set_on_cursor(connection.connection.cursor())),
        (None, "engine_connect", lambda connection: set_on_cursor(connection.connection.cursor())),
        (None, "before_cursor_execute", lambda connection, cursor, *_: set_on_cursor(cursor)),
        (None, "checkout", lambda driver, *_: set_on_cursor(driver.cursor())),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_listener_can_set_a_variable_for_a_reads_transaction(postgres_url, target, name, listener):
    cls = memo_class()
    with Site(postgres_url, "owned") as site:
        mfx = site.maniflex(cls)
        client = site.serve(mfx)
        site.sql(
            "ALTER TABLE memo RENAME TO stored; INSERT INTO stored (text) VALUES ('north'), ('south');"
            "CREATE VIEW memo AS SELECT * FROM stored WHERE text = current_setting('app.tenant', true)"
        )
        assert data(client.get("/memos")) == []
        listen(site, target or mfx.engine, name, listener)
        for _ in range(3):
            assert column(client.get("/memos"), "text") == ["north"]


def test_an_error_listener_gets_the_execution_context(owned_site):
    mfx = owned_site.maniflex(memo_class(unique=True))
    client = owned_site.serve(mfx)
    contexts = []
    listen(owned_site, mfx.engine, "handle_error", lambda failure: contexts.append(failure.execution_context))
    statuses = [client.post("/memos", json={"text": "a", "stamp": "same"}).status_code for _ in range(4)]
    assert statuses == [201, 409, 409, 409]
    assert len(contexts) == 3 and all(contexts)


def upper_text(context):
    return context.get_current_parameters()["text"].upper()


def decorated(function):
    @functools.wraps(function)
    def wrapper(context):
        return function(context)

    return wrapper


class UpperText:
    def __call__(self, context):
        return upper_text(context)


@pytest.mark.parametrize(
    "default", [upper_text, decorated(upper_text), UpperText()], ids=["plain", "wraps", "object"]
)
def test_a_column_default_can_read_the_rows_other_values(engine_site, default):
    mfx = engine_site.maniflex()
    mfx.register(memo_class(default=default, onupdate=default)).use(Batch())
    client = engine_site.serve(mfx)
    for text in "abc":
        assert created(client.post("/memos", json={"text": text}))["stamp"] == text.upper()
    for text in "def":
        assert data(client.patch("/memos/1", json={"text": text}))["stamp"] == text.upper()
    items = [{"id": 2, "text": "g"}, {"id": 3, "text": "h"}]
    assert column(client.patch("/memos/_batch", json={"items": items}), "stamp") == ["G", "H"]


def test_a_natural_key_that_the_orm_passes_on_reaches_the_children(one_site):
    base = new_base()

    class Shelf(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        code: str = Field(unique=True)
        books: list["Book"] = Relationship(
            sa_relationship_kwargs={
                "passive_updates": False,
                "primaryjoin": "Shelf.code == foreign(Book.code)",
            }
        )

    class Book(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        code: str

    client = one_site.serve(one_site.maniflex(Shelf, Book))
    one_site.add(Shelf(code="a"), Book(code="a"))
    data(client.patch("/shelves/1", json={"code": "b"}))
    assert column(client.get("/books"), "code") == ["b"]


def route_values(values):
    return values | {"queue_id": 1} if values.get("urgent") else values


def route_instance(ticket):
    if ticket.urgent:
        ticket.queue_id = 1
    return ticket


def route_through_info(cls, value, info):
    if value:
        info.data["queue_id"] = 1
    return value


VALIDATORS = {
    "root": lambda: pydantic.root_validator(skip_on_failure=True)(lambda cls, values: route_values(values)),
    "pre root": lambda: pydantic.root_validator(pre=True)(lambda cls, values: route_values(values)),
    "before": lambda: pydantic.model_validator(mode="before")(classmethod(lambda cls, v: route_values(v))),
    "after": lambda: pydantic.model_validator(mode="after")(lambda self: route_instance(self)),
    "wrap": lambda: pydantic.model_validator(mode="wrap")(
        classmethod(lambda cls, v, h: route_instance(h(v)))
    ),
    "field": lambda: pydantic.field_validator("urgent")(classmethod(route_through_info)),
}


@pytest.mark.parametrize("queue_has_own_auth", [False, True])
@pytest.mark.parametrize("kind", VALIDATORS)
def test_any_validator_may_set_a_foreign_key_to_a_scoped_model(one_site, kind, queue_has_own_auth):
    base = new_base()

    class Queue(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        org: str

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)

        class Ticket(base, table=True):
            id: int | None = Field(default=None, primary_key=True)
            queue_id: int | None = Field(default=None, foreign_key="queue.id")
            urgent: bool = False
            route = VALIDATORS[kind]()

    mfx = one_site.maniflex(Ticket, auth=by_headers)
    mfx.register(
        Queue, tenant_field="org", auth=functools.partial(by_headers) if queue_has_own_auth else None
    )
    client = one_site.serve(mfx)
    one_site.add(Queue(org="a"), Ticket(), Ticket())
    assert data(client.patch("/tickets/1", json={"urgent": True}))["queue_id"] == 1
    error(client.patch("/tickets/2", json={"urgent": True}, headers={"x-org": "b"}), 422)


def test_a_missing_row_is_reported_before_a_related_models_auth_runs(one_site):
    base = new_base()

    class Queue(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        org: str

    class Ticket(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        queue_id: int | None = Field(default=None, foreign_key="queue.id")

    def reject():
        raise HTTPException(429)

    mfx = one_site.maniflex(Ticket)
    mfx.register(Queue, tenant_field="org", auth=reject)
    client = one_site.serve(mfx)
    error(client.patch("/tickets/1", json={"queue_id": 1}), 404)
    one_site.add(Ticket())
    error(client.patch("/tickets/1", json={"queue_id": 1}), 429)


@pytest.mark.parametrize("fast_paths", [True, False])
def test_a_column_default_applies_to_an_omitted_field_and_not_to_a_null(engine_site, fast_paths):
    class Memo(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        extra: dict | None = Field(
            default=None, sa_column=sqlalchemy.Column(sqlalchemy.JSON(none_as_null=True), default={"a": 1})
        )
        text: str | None = Field(
            default=None, sa_column=sqlalchemy.Column(sqlalchemy.String().evaluates_none(), default="text")
        )

    mfx = engine_site.maniflex(settings=Settings(fast_paths=fast_paths))
    mfx.register(Memo)
    client = engine_site.serve(mfx)
    assert created(client.post("/memos", json={})) == {"id": 1, "extra": {"a": 1}, "text": "text"}
    nulls = {"extra": None, "text": None}
    assert created(client.post("/memos", json=nulls)) == {"id": 2, **nulls}


def test_an_enum_may_serialize_itself(engine_site):
    class Colour(enum.Enum):
        red = "red"

        @classmethod
        def __get_pydantic_core_schema__(cls, source, handler):
            shout = core_schema.plain_serializer_function_ser_schema(lambda colour: colour.value.upper())
            return {**handler(source), "serialization": shout}

    class Memo(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        colour: Colour

    mfx = engine_site.maniflex()
    mfx.register(Memo)
    assert created(engine_site.serve(mfx).post("/memos", json={"colour": "red"}))["colour"] == "RED"


def test_a_validator_runs_on_the_event_loop_for_an_update_too(engine_site):
    def needs_loop(text):
        asyncio.get_running_loop()
        return text

    class Memo(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        text: Annotated[str, pydantic.AfterValidator(needs_loop)]

    client = engine_site.serve(engine_site.maniflex(Memo))
    created(client.post("/memos", json={"text": "a"}))
    assert data(client.patch("/memos/1", json={"text": "b"}))["text"] == "b"
