"""What history shows of fields that have been renamed or removed."""

import json
from typing import Annotated

import pytest
from sqlmodel import Field

from fastapi_maniflex import ConfigurationError, HasRole, Hidden, History, ReadableBy, RenamedFrom, Transform
from tests.support.harness import by_headers, created, data, new_base

FOR_BOSS = ReadableBy(HasRole("boss"))


def release(site, history=None, **fields):
    """Serve a release of an app whose model has these text fields, each with its markers."""
    annotations = {name: Annotated[(str | None, *markers, "")] for name, markers in fields.items()}
    namespace = {"__annotations__": {"id": int | None, "step": int, **annotations}, "step": 0}
    namespace |= {"id": Field(default=None, primary_key=True), **dict.fromkeys(fields)}
    base = new_base()
    card = type(base)("Card", (base,), namespace, table=True)
    return site.serve(site.maniflex(card, auth=by_headers).use(history or History()))


def first_version(client, role="staff"):
    """Return the text values that the first version shows, in its snapshot and its diff alike."""
    version = data(client.get("/cards/1/history", headers={"x-role": role}))[-1]
    values = {name: change["new"] for name, change in version["diff"].items() if name != "step"}
    assert version["snapshot"] == {"id": 1, "step": 0, **values}
    return values


def forget_notes(site):
    """Make every version one of format 1."""
    for version, text in site.sql("SELECT version, CAST(diff AS text) FROM card_history"):
        diff = {name: change for name, change in json.loads(text).items() if name != "$fields"}
        site.sql("UPDATE card_history SET diff = :diff WHERE version = :n", diff=json.dumps(diff), n=version)


def test_a_removed_field_is_shown_unless_it_was_restricted(owned_site):
    values = {"größe": "a", "pay": "b", "later": "c", "secret": "d", "left_out": "e"}
    client = release(owned_site, **dict.fromkeys(values, ()) | {"pay": [FOR_BOSS]})
    created(client.post("/cards", json=values))
    restricted = {"pay": [FOR_BOSS], "later": [FOR_BOSS], "secret": [Hidden]}
    client = release(owned_site, History(exclude=["left_out"]), **dict.fromkeys(values, ()) | restricted)
    data(client.patch("/cards/1", json={"step": 1}))
    client = release(owned_site, text=())
    # A value that looks like a note proves nothing.
    data(client.patch("/cards/1", json={"text": "+pay"}))
    assert first_version(client) == first_version(client, "boss") == {"größe": "a"}


def test_a_masked_field_stays_hidden_once_it_is_removed(one_site):
    class Card(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        step: int = 0
        number: str
        colour: str

    mfx = one_site.maniflex()
    mfx.register(Card).use(History(), Transform("number", lambda value: "****"))
    created(one_site.serve(mfx).post("/cards", json={"number": "4111", "colour": "red"}))
    assert first_version(release(one_site)) == {"colour": "red"}


def test_format_1_shows_a_removed_field_only_if_something_says_that_it_was_open(one_site):
    client = release(one_site, early=(), late=(), pay=[FOR_BOSS])
    created(client.post("/cards", json={"early": "a", "late": "b", "pay": "c"}))
    forget_notes(one_site)
    assert first_version(release(one_site)) == {}
    created(release(one_site, late=(), pay=[FOR_BOSS]).post("/cards", json={}))
    assert first_version(release(one_site)) == {"late": "b"}
    assert first_version(release(one_site, History(removed={"early": "show", "late": "hide"}))) == {
        "early": "a"
    }


def test_a_renamed_field_keeps_its_old_values_under_its_present_rules(one_site):
    created(release(one_site, wage=()).post("/cards", json={"wage": "9"}))
    client = release(one_site, History(exclude=["wage"]), pay=[RenamedFrom("wage")])
    assert first_version(client) == {}
    client = release(one_site, pay=[RenamedFrom("wage")])
    assert first_version(client) == {"pay": "9"}
    data(client.patch("/cards/1", json={"step": 1}))
    # The version just written remembers the rename, so the marker can go.
    client = release(one_site, pay=[FOR_BOSS])
    assert (first_version(client), first_version(client, "boss")) == ({}, {"pay": "9"})


@pytest.mark.parametrize("removed", [["name"], {"name": True}])
def test_removed_takes_show_or_hide(removed):
    with pytest.raises(ConfigurationError, match='"show" or "hide"'):
        History(removed=removed)
