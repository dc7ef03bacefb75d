"""`SetField` and `StripField` hold however a body reaches the field."""

import pytest
from pydantic import AliasChoices, AliasPath
from sqlalchemy import JSON
from sqlmodel import Field, Relationship

from fastapi_maniflex import Batch, ConfigurationError, LocaleString, NestedWrites, SetField, StripField
from tests.support.harness import bad_fields, created, data, new_base

Base = new_base()


class Author(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    posts: list["Post"] = Relationship(back_populates="author")


class Post(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    label: LocaleString | None = Field(default=None, sa_type=JSON)
    rank: int = Field(default=0, schema_extra={"validation_alias": AliasChoices("rank", AliasPath("at", 0))})
    author_id: int | None = Field(default=None, foreign_key="author.id")
    author: Author | None = Relationship(back_populates="posts")


def serve(site, *features):
    mfx = site.maniflex()
    mfx.register(Author).use(NestedWrites())
    mfx.register(Post).use(Batch(), *features)
    client = site.serve(mfx)
    site.add(Author(), Author())
    return client


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("feature", [SetField("author_id", 1), StripField("author_id")])
def test_a_nested_parent_does_not_set_the_key(one_site, feature, order):
    client = serve(one_site, *[feature, NestedWrites("author")][::order])
    assert bad_fields(client.post("/posts", json={"author": {"id": 2, "_request": "update"}})) == ["author"]
    assert one_site.count("post") == 0


def test_a_child_goes_only_under_the_parent_that_the_server_sets(one_site):
    client = serve(one_site, SetField("author_id", 1))
    assert bad_fields(client.patch("/authors/2", json={"posts": [{}]})) == ["posts.0.author_id"]
    client.patch("/authors/1", json={"posts": [{}]})
    assert one_site.sql("SELECT author_id FROM post") == [(1,)]


@pytest.mark.parametrize(
    ("feature", "label"), [(SetField("label", {"en": "server"}), "server"), (StripField("label"), None)]
)
def test_another_key_for_the_field_is_dropped_too(one_site, feature, label):
    client = serve(one_site, feature, StripField("rank"))
    body = {"label_i18n": {"en": "client"}, "at": [9]}
    rows = [
        created(client.post("/posts", json=body)),
        *created(client.post("/posts/_batch", json={"items": [body]})),
    ]
    assert [(row["label"], row["rank"]) for row in rows] == [(label, 0)] * 2


def test_an_upsert_can_go_by_a_stripped_field(one_site):
    client = serve(one_site, StripField("id"))
    created(client.post("/posts", json={}))
    (row,) = data(client.post("/posts/_batch?upsert=id", json={"items": [{"id": 1, "rank": 5}]}))
    assert (row["id"], row["rank"]) == (1, 5)


def test_an_app_wide_strip_holds_for_a_model_that_has_one_of_its_fields(one_site):
    class Badge(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        verified: bool = False

    client = one_site.serve(one_site.maniflex(Author, Post, Badge).use(StripField("rank", "verified")))
    assert created(client.post("/badges", json={"verified": True}))["verified"] is False
    assert created(client.post("/posts", json={"rank": 5}))["rank"] == 0
    with pytest.raises(ConfigurationError, match="StripField suits none"):
        one_site.serve(one_site.maniflex(Post).use(StripField("rank", "lable")))
