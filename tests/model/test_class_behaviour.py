"""A class's own validators, serialisers, aliases and settings keep working."""

import logging
import warnings
from datetime import UTC, date, datetime
from typing import Annotated, Optional

import pydantic
import pytest
from pydantic import (
    AfterValidator,
    computed_field,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic.alias_generators import to_camel
from sqlmodel import Field, Relationship

from fastapi_maniflex import Filterable, Hidden, Immutable, ReadOnly, Sortable, WriteOnly
from tests.support.harness import bad_fields, column, created, data, error, new_base

Base = new_base()


class Stay(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    guest: Annotated[str, AfterValidator(str.title)]
    pin: Annotated[str, WriteOnly] = Field(default="0000", max_length=12)
    first: date
    last: date
    booked: datetime | None = None
    nights: Annotated[int, ReadOnly] = 0

    @field_validator("pin")
    @classmethod
    def scramble(cls, value):
        return f"#{value}"

    @field_validator("booked")
    @classmethod
    def not_in_the_future(cls, value):
        if value and value > datetime.now(UTC):
            raise ValueError("cannot be in the future")
        return value

    @field_validator("last")
    @classmethod
    def same_year(cls, value, info):
        if "first" in info.data and value.year != info.data["first"].year:
            raise ValueError("must be in the same year")
        return value

    @model_validator(mode="before")
    @classmethod
    def accept_a_single_day(cls, values):
        return {**values, "first": values["day"], "last": values["day"]} if "day" in values else values

    @model_validator(mode="after")
    def count_nights(self):
        if self.length() < 0:
            raise ValueError("the stay ends before it starts")
        self.nights = self.length()
        return self

    def length(self):
        return (self.last - self.first).days

    @field_serializer("first")
    def in_words(self, value) -> str:
        return f"{value:%d %B} for {self.nights}"

    @computed_field
    @property
    def initial(self) -> str:
        return self.guest[0]


STAY = {"guest": "ann lee", "pin": "1234", "first": "2024-05-01", "last": "2024-05-03"}


@pytest.fixture
def client(site):
    return site.serve(site.maniflex(Stay))


def test_validators_and_serialisers_run(client):
    stay = created(client.post("/stays", json=STAY))
    assert (stay["guest"], stay["first"], stay["initial"]) == ("Ann Lee", "01 May for 2", "A")
    assert created(client.post("/stays", json={"guest": "b", "day": "2024-01-02"}))["last"] == "2024-01-02"
    assert data(client.get("/stays/1?select=initial,first")) == {"first": "01 May for 2", "initial": "A"}
    refusal = error(client.post("/stays", json=STAY | {"booked": "2999-01-01T00:00:00"}), 422)
    assert refusal["details"] == [{"field": "booked", "message": "cannot be in the future"}]


def test_validators_see_the_merged_row_on_patch(client):
    created(client.post("/stays", json=STAY))
    refusal = error(client.patch("/stays/1", json={"first": "2024-06-01"}), 422)
    assert refusal["details"] == [{"field": "", "message": "the stay ends before it starts"}]
    assert bad_fields(client.patch("/stays/1", json={"last": "2025-05-03"})) == ["last"]
    assert data(client.patch("/stays/1", json={"last": "2024-05-09"}))["nights"] == 8


def test_a_stored_value_does_not_meet_its_validator_again(client, site):
    created(client.post("/stays", json=STAY))
    site.sql("UPDATE stay SET guest = 'written by hand'")
    data(client.patch("/stays/1", json={"last": "2024-05-04"}))
    assert site.sql("SELECT pin, guest FROM stay") == [("#1234", "written by hand")]


def test_attribute_column_and_public_names_are_three_things(site):
    class Thing(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        meta: Annotated[str, Filterable, Sortable] = Field(
            alias="metaData", sa_column_kwargs={"name": "metadata"}, unique=True
        )
        level: Annotated[int, Hidden] = Field(default=0, alias="Level")

    client = site.serve(site.maniflex(Thing))
    assert bad_fields(client.post("/things", json={"meta": "x"})) == ["metaData"]
    assert created(client.post("/things", json={"metaData": "x", "Level": 9, "level": 9})) == {
        "id": 1,
        "metaData": "x",
    }
    assert bad_fields(client.post("/things", json={"metaData": "x"}), 409) == ["metaData"]
    assert data(client.patch("/things/1", json={"metaData": "y"}))["metaData"] == "y"
    assert data(client.get("/things?filter=metaData:eq:y&sort=metaData&select=metaData")) == [
        {"metaData": "y"}
    ]
    assert site.sql("SELECT metadata, level FROM thing") == [("y", 0)]


def test_model_config_is_honoured(one_site):
    class Note(new_base(), table=True):
        model_config = {
            "extra": "forbid",
            "str_strip_whitespace": True,
            "alias_generator": to_camel,
            "validate_assignment": True,
        }
        id: int | None = Field(default=None, primary_key=True)
        full_text: Annotated[str, AfterValidator(lambda text: text + "!")]

    client = one_site.serve(one_site.maniflex(Note))
    note = created(client.post("/notes", json={"fullText": " a "}))
    assert note == {"id": 1, "fullText": "a!"}
    assert data(client.patch("/notes/1", json=note))["fullText"] == "a!!"
    assert bad_fields(client.patch("/notes/1", json={"fulltext": "b"})) == ["fulltext"]


def test_old_style_validators(one_site):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")

        class Range(new_base(), table=True):
            id: int | None = Field(default=None, primary_key=True)
            low: int
            high: int

            @pydantic.validator("low")
            def positive(cls, value):
                return abs(value)

            @pydantic.root_validator(skip_on_failure=True)
            def ordered(cls, values):
                assert values["low"] <= values["high"]
                return values

    client = one_site.serve(one_site.maniflex(Range))
    assert created(client.post("/ranges", json={"low": -1, "high": 2}))["low"] == 1
    error(client.patch("/ranges/1", json={"high": 0}), 422)


Secret = Annotated[str, Hidden]


def test_markers_count_wherever_they_stand(one_site):
    class Vault(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        outer: Annotated[str | None, Hidden] = "s"
        inner: Annotated[str, Hidden] | None = "s"
        optional: Optional[Annotated[str, Hidden()]] = "s"  # noqa: UP045
        aliased: Secret | None = "s"
        excluded: str = Field(default="s", exclude=True)
        overruled: Annotated[str, Filterable] = "s"
        pin: Annotated[str, WriteOnly, Immutable] = "s"

    mfx = one_site.maniflex()
    mfx.register(Vault, fields={"overruled": [Hidden]})
    client = one_site.serve(mfx)
    assert created(client.post("/vaults", json={"inner": "x", "aliased": "x"})) == {"id": 1}
    assert data(client.get("/vaults?select=id,outer,pin")) == [{"id": 1}]
    assert one_site.sql('SELECT "inner", aliased FROM vault') == [("s", "s")]
    error(client.get("/vaults?filter=overruled:eq:s"), 400)
    # A right guess and a wrong one must look alike.
    assert (
        client.patch("/vaults/1", json={"pin": "s"}).json()
        == client.patch("/vaults/1", json={"pin": "t"}).json()
    )


def test_a_model_serialiser_cannot_let_a_hidden_field_out(one_site):
    class Card(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        number: Annotated[str, WriteOnly]

        @model_serializer
        def everything(self):
            return {"id": self.id, "number": self.number, "ends": self.number[-2:]}

    client = one_site.serve(one_site.maniflex(Card))
    assert created(client.post("/cards", json={"number": "1234"})) == {"id": 1, "ends": "34"}


def test_a_computed_field_sees_related_rows_and_is_left_out_when_it_fails(one_site, caplog):
    base = new_base()

    class Team(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        heroes: list["Hero"] = Relationship()

        @computed_field
        @property
        def size(self) -> int:
            return 1 // len(self.heroes)

    class Hero(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        team_id: int = Field(foreign_key="team.id")

    client = one_site.serve(one_site.maniflex(Team, Hero))
    one_site.add(Team(), Hero(team_id=1))
    assert column(client.get("/teams?include=heroes"), "size") == [1]
    one_site.add(Team())
    with caplog.at_level(logging.ERROR):
        assert data(client.get("/teams")) == [{"id": 1, "size": 1}, {"id": 2}]
    assert "Team.size failed" in caplog.text
