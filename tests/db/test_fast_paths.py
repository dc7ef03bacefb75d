"""The shortcuts for plain models step aside for anything that would notice them."""

import logging

import pytest
from fastapi import FastAPI
from sqlalchemy import event
from sqlmodel import Field, Session

from fastapi_maniflex._compat.sqlalchemy_direct import DirectStatement
from tests.support.harness import Site, created, data, error, new_base


def note_class(**members):
    fields = {"id": Field(default=None, primary_key=True), "text": "", "stamp": ""}
    annotations = {"id": int | None, "text": str, "stamp": str}
    base = new_base()
    return type(base)(
        "Note",
        (base,),
        {"__module__": __name__, "__annotations__": annotations, **fields, **members},
        table=True,
    )


def write_twice(client):
    key = created(client.post("/notes", json={"text": "a"}))["id"]
    return data(client.patch(f"/notes/{key}", json={"text": "b"}))


@pytest.mark.parametrize(
    ("target", "name", "times"),
    [
        (lambda cls, mfx: cls, "before_insert", 1),
        (lambda cls, mfx: cls, "after_update", 1),
        (lambda cls, mfx: cls, "init", 1),
        (lambda cls, mfx: cls, "load", 1),
        (lambda cls, mfx: cls.text, "set", 2),
        (lambda cls, mfx: Session, "before_flush", 2),
        (lambda cls, mfx: Session, "after_commit", 2),
        (lambda cls, mfx: mfx.engine, "commit", 2),
        (lambda cls, mfx: mfx.engine, "before_cursor_execute", 3),
        (lambda cls, mfx: mfx.engine, "do_execute", 3),
    ],
)
def test_a_listener_added_while_serving_is_heard(owned_site, target, name, times):
    cls, calls = note_class(), []
    mfx = owned_site.maniflex(cls)
    client = owned_site.serve(mfx)
    for _ in range(3):
        write_twice(client)

    def listener(*arguments, **options):
        calls.append(name)

    event.listen(target(cls, mfx), name, listener)
    owned_site.callback(event.remove, target(cls, mfx), name, listener)
    assert write_twice(client)["text"] == "b"
    assert len(calls) >= times


def test_statements_do_run_directly_until_they_are_logged(owned_site, monkeypatch, caplog):
    real, runs = DirectStatement.run, []
    monkeypatch.setattr(DirectStatement, "run", lambda *arguments: runs.append(1) or real(*arguments))
    client = owned_site.serve(owned_site.maniflex(note_class()))
    # A statement runs directly from its second use.
    write_twice(client)
    runs.clear()
    write_twice(client)
    assert len(runs) == (5 if owned_site.is_sqlite else 3)
    with caplog.at_level(logging.INFO, "sqlalchemy.engine"):
        write_twice(client)
    assert "UPDATE note" in caplog.text


def test_a_constructor_of_the_classs_own_runs(owned_site):
    def construct(self, **values):
        super(type(self), self).__init__(**values | {"stamp": "built"})

    assert (
        write_twice(owned_site.serve(owned_site.maniflex(note_class(__init__=construct))))["stamp"] == "built"
    )


def test_a_reply_shows_what_a_trigger_did_afterwards(postgres_url):
    with Site(postgres_url, "owned") as site:
        client = site.serve(site.maniflex(note_class()))
        assert write_twice(client)["stamp"] == ""
        site.sql(
            "CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN UPDATE note SET stamp = new.text WHERE id = new.id; RETURN NULL; END $$;"
            "CREATE TRIGGER stamp AFTER INSERT OR UPDATE OF text ON note "
            "FOR EACH ROW EXECUTE FUNCTION stamp()"
        )
        assert created(client.post("/notes", json={"text": "c"}))["stamp"] == "c"
        assert write_twice(client)["stamp"] == "b"


def test_routing_follows_routes_that_are_added_after_the_first_request(one_site):
    mfx, app = one_site.maniflex(), FastAPI()
    notes = mfx.register(note_class())
    app.include_router(mfx.router, prefix="/notes/{shelf}")
    client = one_site.serve(app)
    error(client.get("/notes/a/notes/latest"), 404)
    assert client.get("/notes/a/notes/", follow_redirects=False).status_code == 307
    notes.router.get("/latest")(lambda shelf: shelf)
    assert client.get("/notes/a/notes/latest").json() == "a"
    assert data(client.get("/notes/a/notes")) == []
