from datetime import UTC, datetime
from typing import Annotated, Optional

import pytest
from sqlalchemy import ForeignKeyConstraint
from sqlmodel import Field, Relationship

from fastapi_maniflex import Filterable, Limits, Sortable
from tests.support.blog_models import MODELS, Author, Comment, Post, PostTag, Tag
from tests.support.harness import column, data, error, new_base, recorded_statements

GONE = datetime(2020, 1, 1, tzinfo=UTC)


def fill(site):
    site.add(
        Author(name="Zed", password="hunter2"),
        Author(name="Bea", mentor_id=1),
        Author(name="Abe", mentor_id=2),
        Author(name="Aaa gone", deleted_at=GONE),
        *(Tag(label=label) for label in "xyz"),
        *(Post(title=f"p{n}", author_id=author) for n, author in enumerate([1, 2, 2, None, 4], start=1)),
        *(PostTag(post_id=post, tag_id=tag) for post, tag in [(1, 3), (1, 1), (1, 2), (2, 1)]),
        PostTag(post_id=3, tag_id=1, deleted_at=GONE),
        *(Comment(text=text, post_id=1) for text in ("one", "two")),
        Comment(text="gone", post_id=1, deleted_at=GONE),
    )


@pytest.fixture
def client(site):
    client = site.serve(site.maniflex(*MODELS))
    fill(site)
    return client


def test_collections_do_not_multiply_each_other_or_the_page(client):
    reply = client.get("/posts?include=tags,comments&limit=1").json()
    assert reply["meta"] == {"total": 5, "page": 1, "limit": 1, "pages": 5}
    assert [tag["label"] for tag in reply["data"][0]["tags"]] == ["x", "y", "z"]
    assert [comment["text"] for comment in reply["data"][0]["comments"]] == ["one", "two"]


def test_an_included_row_looks_like_a_direct_read(client):
    authors = column(client.get("/posts?include=author"), "author")
    assert authors[0] == data(client.get("/authors/1"))
    assert [author and author["name"] for author in authors] == ["Zed", "Bea", "Bea", None, None]
    assert column(client.get("/posts?include=tags&filter=id:gte:3"), "tags") == [[], [], []]


def test_nested_and_self_relations(client):
    abe = data(client.get("/authors/3?include=mentor.mentor.pupils,mentor.posts.tags,pupils"))
    assert abe["pupils"] == []
    assert [pupil["name"] for pupil in abe["mentor"]["mentor"]["pupils"]] == ["Bea"]
    assert [len(post["tags"]) for post in abe["mentor"]["posts"]] == [1, 0]
    assert data(client.get("/posts/2?select=title&include=author&select=author.name")) == {
        "title": "p2",
        "author": {"name": "Bea"},
    }


def test_filters_go_through_any_relation_without_multiplying_rows(client):
    expectations = {
        "/posts?filter=tags.label:in:x,y,z": [1, 2],
        "/posts?filter=author.mentor.name:eq:Zed": [2, 3],
        "/posts?filter=author.name:starts_with:Aaa": [],
        "/posts?filter=comments.text:eq:gone": [],
        "/posts?filter=comments.deleted_at:not_null": [],
        "/posts?filter=tags.label:eq:y&filter=tags.label:eq:z": [1],
        "/posts?filter=author.posts.title:eq:p3": [2, 3],
        "/posts?filter[0]=tags.label:eq:z&filter[0]=author_id:is_null": [1, 4],
        "/authors?filter=mentor.mentor.name:eq:Zed": [3],
        "/authors?filter=pupils.name:eq:Abe": [2],
        "/tags?filter=posts.tags.label:eq:z": [1, 2, 3],
    }
    for url, expected in expectations.items():
        response = client.get(url)
        assert (column(response, "id"), response.json()["meta"]["total"]) == (expected, len(expected)), url


def test_sorts_go_through_to_one_relations(client):
    assert column(client.get("/posts?sort=author.name"), "id") == [2, 3, 1, 4, 5]
    assert column(client.get("/posts?sort=author.name:desc"), "id") == [1, 2, 3, 4, 5]
    assert column(client.get("/authors?sort=mentor.name"), "id") == [3, 2, 1]
    assert column(client.get("/authors?sort=mentor.mentor.name,name"), "id") == [3, 2, 1]


def test_statements_do_not_grow_with_rows(client, site):
    def count():
        with recorded_statements() as statements:
            data(client.get("/posts?include=author.mentor,tags,comments&limit=200"))
        return len(statements)

    assert count() == 5
    site.add(
        *(
            Post(title="more", author_id=2, comments=[Comment(text="c")], tags=[Tag(label="t")])
            for _ in range(30)
        )
    )
    assert count() == 5


def test_an_unregistered_model_cannot_be_reached(one_site):
    client = one_site.serve(one_site.maniflex(Post))
    for query in ("include=author", "filter=author.name:eq:x", "sort=author.name"):
        assert "no relation" in error(client.get(f"/posts?{query}"), 400)["message"]


def test_a_long_collection_is_cut_and_flagged(site):
    client = site.serve(site.maniflex(*MODELS, limits=Limits(included_per_parent=2)))
    fill(site)
    reply = client.get("/authors?include=posts.tags,posts.comments").json()
    assert reply["meta"]["truncated"] == ["posts.tags"]
    assert [tag["id"] for tag in reply["data"][0]["posts"][0]["tags"]] == [1, 2]
    assert client.get("/posts/1?include=tags").json()["meta"] == {"truncated": ["tags"]}
    assert "meta" not in client.get("/posts/2?include=tags").json()


def test_includes_that_multiply_are_refused(owned_site):
    client = owned_site.serve(owned_site.maniflex(*MODELS, limits=Limits(included_rows=10)))
    fill(owned_site)
    data(client.get("/posts?include=tags.posts"))
    assert "more than 10" in error(client.get("/posts?include=tags.posts.tags"), 400)["message"]


Base = new_base()


class Shelf(Base, table=True):
    room: str = Field(primary_key=True)
    number: int = Field(primary_key=True)
    boxes: list["Box"] = Relationship(
        back_populates="shelf", sa_relationship_kwargs={"order_by": "desc(Box.weight)"}
    )
    heavy_boxes: list["Box"] = Relationship(
        sa_relationship_kwargs={
            "primaryjoin": "and_(Shelf.room == Box.room, Shelf.number == Box.number, "
            "Box.weight > Shelf.number * 10)",
            "viewonly": True,
        }
    )


class Pairing(Base, table=True):
    left_id: int = Field(foreign_key="box.id", primary_key=True)
    right_id: int = Field(foreign_key="box.id", primary_key=True)


class Box(Base, table=True):
    __table_args__ = (ForeignKeyConstraint(["room", "number"], ["shelf.room", "shelf.number"]),)
    id: int | None = Field(default=None, primary_key=True)
    room: str
    number: int
    weight: Annotated[int, Filterable]
    shelf: Shelf = Relationship(back_populates="boxes")
    lid: Optional["Lid"] = Relationship(sa_relationship_kwargs={"uselist": False})
    partners: list["Box"] = Relationship(
        link_model=Pairing,
        sa_relationship_kwargs={
            "primaryjoin": "Box.id == Pairing.left_id",
            "secondaryjoin": "Box.id == Pairing.right_id",
        },
    )
    heavier_partners: list["Box"] = Relationship(
        link_model=Pairing,
        sa_relationship_kwargs={
            "primaryjoin": "and_(Box.id == Pairing.left_id, Pairing.right_id > Box.id)",
            "secondaryjoin": "Box.id == Pairing.right_id",
            "viewonly": True,
        },
    )


class Lid(Base, table=True):
    box_id: int = Field(foreign_key="box.id", primary_key=True)
    colour: Annotated[str, Sortable]


def test_composite_custom_one_to_one_and_self_many_to_many_relations(site):
    client = site.serve(site.maniflex(Shelf, Box, Lid))
    site.add(*(Shelf(room=room, number=number) for room, number in [("a", 1), ("a", 2), ("b", 1), ("b", 2)]))
    boxes = [("a", 1, 5), ("a", 1, 15), ("a", 2, 15), ("b", 1, 1)]
    site.add(*(Box(room=room, number=number, weight=weight) for room, number, weight in boxes))
    site.add(
        Lid(box_id=3, colour="red"),
        Lid(box_id=4, colour="blue"),
        Pairing(left_id=1, right_id=2),
        Pairing(left_id=2, right_id=1),
    )

    def ids(url, relation):
        return [[box["id"] for box in boxes] for boxes in column(client.get(url), relation)]

    assert ids("/shelves?include=boxes", "boxes") == [[2, 1], [3], [4], []]
    assert ids("/shelves?include=heavy_boxes", "heavy_boxes") == [[2], [], [], []]
    assert ids("/boxes?include=partners", "partners") == [[2], [1], [], []]
    assert ids("/boxes?include=heavier_partners", "heavier_partners") == [[2], [], [], []]
    assert data(client.get("/shelves?filter=heavy_boxes.weight:eq:15")) == [{"room": "a", "number": 1}]
    assert column(client.get("/boxes?filter=partners.weight:eq:15"), "id") == [1]
    assert column(client.get("/boxes?filter=heavier_partners.weight:gt:0"), "id") == [1]
    assert column(client.get("/boxes?include=shelf&page=2&limit=2"), "shelf") == [
        {"room": "a", "number": 2},
        {"room": "b", "number": 1},
    ]
    assert [
        lid and lid["colour"] for lid in column(client.get("/boxes?include=lid&sort=lid.colour"), "lid")
    ] == ["blue", "red", None, None]
