"""A change of many-to-many links makes a version."""

from uuid import UUID

from sqlmodel import Field, Relationship

from fastapi_maniflex import Batch, HasRole, History, NestedWrites
from tests.support.harness import by_headers, column, created, data, error, new_base

Base = new_base()
EDITION = "00000000-0000-0000-0000-00000000000a"


class Topic(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    owner: str = "ann"


class Edition(Base, table=True):
    id: UUID = Field(primary_key=True)


class EssayTopic(Base, table=True):
    essay_id: int = Field(foreign_key="essay.id", primary_key=True)
    topic_id: int = Field(foreign_key="topic.id", primary_key=True)
    owner: str = "ann"


class EssayEdition(Base, table=True):
    essay_id: int = Field(foreign_key="essay.id", primary_key=True)
    edition_id: UUID = Field(foreign_key="edition.id", primary_key=True)


class Essay(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: str = "a"
    topics: list[Topic] = Relationship(link_model=EssayTopic)
    editions: list[Edition] = Relationship(link_model=EssayEdition)


def serve(site, link=None, **topic_options):
    mfx = site.maniflex(Edition, auth=by_headers)
    mfx.register(Topic, **topic_options)
    if link is not None:
        mfx.register(EssayTopic, **link)
    mfx.register(Essay).use(History(), NestedWrites(), Batch())
    Base.metadata.create_all(site.engine)
    client = site.serve(mfx)
    site.add(Topic(id=1), Topic(id=2), Topic(id=3, owner="bob"), Edition(id=UUID(EDITION)))
    return client


def diffs(client, **headers):
    return column(client.get("/essays/1/history?sort=version:asc", headers=headers), "diff")


def test_each_write_that_changes_links_makes_one_version(site):
    client = serve(site)
    created(client.post("/essays", json={"topics": [1]}))
    data(client.patch("/essays/1", json={"topics": [2, 1], "editions": [EDITION]}))
    data(client.patch("/essays/1", json={"topics": [1, 2]}))
    error(client.patch("/essays/1", json={"topics": [], "editions": [1]}), 422)
    data(client.patch("/essays/_batch", json={"items": [{"id": 1, "title": "b", "topics": []}]}))
    assert diffs(client) == [
        {"title": {"old": None, "new": "a"}, "topics": {"old": [], "new": [1]}},
        {"topics": {"old": [1], "new": [1, 2]}, "editions": {"old": [], "new": [EDITION]}},
        {"title": {"old": "a", "new": "b"}, "topics": {"old": [1, 2], "new": []}},
    ]
    (version,) = data(client.get("/essay_histories?filter=version:eq:2"))
    assert (version["operation"], version["actor_id"]) == ("update", "ann")
    assert version["snapshot"] == {"id": 1, "title": "a"}
    assert data(client.get(f"/essay_histories/{version['id']}")) == version
    assert data(client.get("/essays/1/history?select=version&limit=1")) == [{"version": 3}]


def test_a_caller_sees_only_the_keys_in_its_scope(owned_site):
    client = serve(owned_site, link={"operations": []}, owner_field="owner")
    created(client.post("/essays", json={}))
    data(client.patch("/essays/1", json={"topics": [1]}))
    data(client.patch("/essays/1", json={"topics": [3]}, headers={"X-User": "bob"}))
    assert diffs(client)[1:] == [{"topics": {"old": [], "new": [1]}}, {}]
    assert diffs(client, **{"X-User": "bob"})[1:] == [{}, {"topics": {"old": [], "new": [3]}}]


def test_a_caller_who_may_not_include_the_relation_sees_no_keys(one_site):
    client = serve(one_site, access=HasRole("staff"))
    created(client.post("/essays", json={}))
    data(client.patch("/essays/1", json={"topics": [1]}))
    assert diffs(client)[1] == {"topics": {"old": [], "new": [1]}}
    assert diffs(client, **{"X-Role": "guest"})[1] == {}


def test_links_that_have_an_owner_are_not_shown(one_site):
    client = serve(one_site, link={"owner_field": "owner"})
    created(client.post("/essays", json={}))
    data(client.patch("/essays/1", json={"topics": [1]}))
    assert diffs(client, **{"X-User": "bob"})[1:] == [{}]
