"""A row inside an action's own classes goes through the serialiser, or is not sent at all."""

from typing import Annotated

import pydantic
import pytest
from pydantic import BaseModel, RootModel, model_serializer
from pydantic.alias_generators import to_camel
from sqlmodel import Field
from typing_extensions import TypedDict

from fastapi_maniflex import WriteOnly
from tests.support.harness import data, error, new_base

SHOWN = {"id": 1}


class User(new_base(), table=True):
    id: int | None = Field(None, primary_key=True)
    password: Annotated[str, WriteOnly]


@pydantic.dataclasses.dataclass(config={"alias_generator": to_camel, "validate_by_name": True})
class Aliased:
    the_user: User


class Shifted(TypedDict):
    remark: Annotated[str, pydantic.Field(exclude=True)]
    user: User


class Excluded(BaseModel):
    user: User = pydantic.Field(exclude=True)


class Wrapped(BaseModel):
    user: User

    @model_serializer(mode="wrap")
    def wrap(self, dump):
        return {"result": dump(self)}


class Numbered(RootModel[list[User]]):
    @model_serializer(mode="wrap")
    def number(self, dump):
        return {f"no{position}": user for position, user in enumerate(dump(self))}


class Spelled(BaseModel):
    user: User

    @model_serializer(mode="wrap")
    def spell(self, dump):
        return str(dump(self))


class Moved(Excluded):
    @model_serializer(mode="wrap")
    def move(self, dump):
        return {"who": self.user}


class Brief(BaseModel):
    number: int = 1


class Full(Brief):
    user: User


class Inner(BaseModel):
    user: User
    data: None = None


class Outer(BaseModel):
    inner: Inner

    @pydantic.field_serializer("inner")
    def move(self, inner):
        return {"data": inner.user}


def reply_with(site, kind, make):
    mfx = site.maniflex(User)

    @mfx.action("/result", method="GET")
    async def result(ctx) -> kind:
        return make(await ctx.repo(User).read(1))

    client = site.serve(mfx)
    site.add(User(password="hush"))
    return client.get("/result")


@pytest.mark.parametrize(
    ("kind", "make", "shown"),
    [
        (Aliased, Aliased, {"theUser": SHOWN}),
        (Shifted, lambda user: {"remark": "", "user": user}, {"user": SHOWN}),
        (Excluded, lambda user: Excluded(user=user), {}),
        (Brief, lambda user: Full(user=user), {"number": 1}),
        (dict[int, User], lambda user: {7: user}, {"7": SHOWN}),
    ],
)
def test_a_row_is_found_under_any_key(one_site, kind, make, shown):
    assert data(reply_with(one_site, kind, make)) == shown


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (Wrapped, lambda user: Wrapped(user=user)),
        (Moved, lambda user: Moved(user=user)),
        (Outer, lambda user: Outer(inner=Inner(user=user))),
        (Numbered, lambda user: Numbered([user])),
        (Spelled, lambda user: Spelled(user=user)),
    ],
)
def test_a_row_that_a_serialiser_has_moved_is_not_sent(one_site, kind, make, caplog):
    error(reply_with(one_site, kind, make), 500)
    assert "the row cannot be checked" in caplog.text
