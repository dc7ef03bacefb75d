"""The models that the ResolveSpec tests share."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Annotated

from sqlmodel import Field, Relationship

from fastapi_maniflex import Batch, Expression, Filterable, Hidden, NestedWrites, Sortable
from fastapi_maniflex.resolvespec import ClientSql, resolvespec_router
from tests.support.harness import new_base

Base, NOW = new_base(), datetime.now(UTC).replace(microsecond=0)


class Keyed(Base):
    id: int | None = Field(default=None, primary_key=True)


class PostTag(Base, table=True):
    post_id: int = Field(foreign_key="post.id", primary_key=True)
    tag_id: int = Field(foreign_key="tag.id", primary_key=True)


class Tag(Keyed, table=True):
    name: str


class Profile(Keyed, table=True):
    user_id: int = Field(foreign_key="user.id", unique=True)
    bio: Annotated[str, Filterable] = ""


class Post(Keyed, table=True):
    user_id: int = Field(foreign_key="user.id")
    title: Annotated[str, Filterable, Sortable] = Field(min_length=1)
    status: Annotated[str, Filterable] = "published"
    user: "User" = Relationship(back_populates="posts")
    tags: list[Tag] = Relationship(link_model=PostTag)


class User(Keyed, table=True):
    first_name: Annotated[str, Filterable, Sortable]
    last_name: str | None = None
    email: Annotated[str | None, Filterable] = None
    age: Annotated[int | None, Filterable, Sortable] = None
    balance: Decimal = Field(default=0, max_digits=28, decimal_places=2)
    birth_date: date | None = None
    is_staff: bool | None = None
    created_at: Annotated[datetime, Filterable, Sortable] = NOW
    secret: Annotated[str, Hidden] = ""
    posts: list[Post] = Relationship(back_populates="user")
    profile: Profile | None = Relationship()


def rows():
    # Ann turns 32 in two days, and Bob has just done so.
    ann, bob = ((NOW + timedelta(days=days)).date() for days in (2, -2))
    return [
        User(
            first_name="Ann",
            last_name="Ash",
            email="Ann@Example.com",
            age=18,
            is_staff=True,
            balance=Decimal("2.50"),
            birth_date=ann.replace(ann.year - 32),
        ),
        User(
            first_name="Bob",
            email="",
            age=40,
            birth_date=bob.replace(bob.year - 32),
            created_at=NOW - timedelta(days=9),
        ),
        User(first_name="Çem", email="çem@other.org", age=65, created_at=NOW - timedelta(days=1)),
        User(first_name="Dee", age=40),
        User(first_name="Eve"),
        Profile(user_id=1, bio="reader"),
        *(Post(user_id=user, title=title) for user in (1, 2) for title in "abc"),
        Post(user_id=1, title="d", status="draft"),
    ]


class Door:
    def __init__(self, site, *features, plain=False, **options):
        mfx = site.maniflex(Post, Profile, Tag).use(*features)
        users = mfx.register(User).use(
            Expression("is_adult", User.age > 20, Annotated[bool | None, Filterable])
        )
        if not plain:
            mfx.use(Batch(), NestedWrites())
            users.use(ClientSql())
        app = site.app(mfx)
        app.include_router(resolvespec_router(mfx, **{"schema": "core"} | options), prefix="/rs")
        self.client = site.serve(app)
        site.add(*rows())

    def send(self, path="users", operation="read", data=None, **options):
        return self.client.post(
            f"/rs/{path}", json={"operation": operation, "data": data, "options": options}
        )

    def data(self, *arguments, **options):
        response = self.send(*arguments, **options)
        assert (response.status_code, response.json()["success"]) == (200, True), response.text
        return response.json()["data"]

    def ids(self, *arguments, **options):
        return [row["id"] for row in self.data(*arguments, **options)]

    def refusal(self, *arguments, status=400, **options):
        response = self.send(*arguments, **options)
        assert (response.status_code, response.json()["success"]) == (status, False), response.text
        return response.json()["error"]["message"]
