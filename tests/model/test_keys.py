import uuid
from datetime import date

import pytest
from sqlalchemy import Column, Integer, String, text
from sqlmodel import Field

from tests.support.harness import bad_fields, column, created, data, error, new_base

Base = new_base()


class Job(Base, table=True):
    job_id: int | None = Field(default=None, primary_key=True)
    name: str


class Ticket(Base, table=True):
    number: int = Field(primary_key=True)


class Account(Base, table=True):
    id: uuid.UUID = Field(default_factory=uuid.uuid4, primary_key=True)


class Country(Base, table=True):
    code: str = Field(primary_key=True, max_length=12)
    name: str = ""


class Page(Base, table=True):
    site_id: int = Field(primary_key=True)
    uri: str = Field(primary_key=True)
    title: str = ""


class Day(Base, table=True):
    on: date = Field(primary_key=True)


class Token(Base, table=True):
    value: str | None = Field(
        default=None, sa_column=Column("Value", String, primary_key=True, server_default=text("'made'"))
    )
    uses: int = Field(sa_column=Column(Integer, nullable=False, server_default="3"))


@pytest.fixture
def client(site):
    return site.serve(site.maniflex(Job, Ticket, Account, Country, Page, Day, Token))


def test_a_key_made_by_the_database_or_by_python_is_not_the_clients_to_choose(client):
    assert created(client.post("/jobs", json={"job_id": 50, "name": "a"})) == {"job_id": 1, "name": "a"}
    assert data(client.patch("/jobs/1", json={"job_id": 50, "name": "b"})) == {"job_id": 1, "name": "b"}
    wanted = str(uuid.uuid4())
    account = created(client.post("/accounts", json={"id": wanted}))
    assert account["id"] != wanted
    assert data(client.get(f"/accounts/{account['id']}")) == account
    assert created(client.post("/tokens", json={"value": "mine"})) == {"value": "made", "uses": 3}


def test_an_integer_key_with_no_default_may_be_sent_or_left_out(client):
    assert created(client.post("/tickets", json={})) == {"number": 1}
    assert created(client.post("/tickets", json={"number": 70})) == {"number": 70}


def test_a_client_supplied_key_is_required_once_and_then_fixed(client):
    assert bad_fields(client.post("/countries", json={"name": "Chad"})) == ["code"]
    country = created(client.post("/countries", json={"code": "é ?#%", "name": "Chad"}))
    path = "/countries/%C3%A9%20%3F%23%25"
    assert data(client.patch(path, json=country)) == country
    assert bad_fields(client.patch(path, json={"code": "XX"})) == ["code"]
    assert bad_fields(client.post("/countries", json=country), 409) == ["code"]


@pytest.mark.parametrize("uri", ["a/b", "", ".", ".."])
def test_a_key_that_no_path_could_name_is_refused(client, uri):
    assert bad_fields(client.post("/pages", json={"site_id": 1, "uri": uri})) == ["uri"]


def test_a_composite_key_takes_one_segment_for_each_column(client):
    for site_id, uri in [(2, "a"), (1, "b"), (1, "a")]:
        created(client.post("/pages", json={"site_id": site_id, "uri": uri}))
    data(client.patch("/pages/1/a", json={"title": "changed"}))
    assert column(client.get("/pages"), "title") == ["changed", "", ""]
    assert client.delete("/pages/1/b").status_code == 204
    assert [(row["site_id"], row["uri"]) for row in data(client.get("/pages"))] == [(1, "a"), (2, "a")]
    assert bad_fields(client.post("/pages", json={"site_id": 1, "uri": "a"}), 409) == ["site_id", "uri"]


def test_a_date_key(client):
    created(client.post("/days", json={"on": "2024-02-29"}))
    assert data(client.get("/days/2024-02-29")) == {"on": "2024-02-29"}


def test_a_malformed_key_names_no_row(client):
    created(client.post("/jobs", json={"name": "a"}))
    paths = ["/jobs/x", "/jobs/1.0", "/jobs/0_1", f"/jobs/{2**40}", f"/jobs/{2**70}", f"/jobs/{'9' * 5000}"]
    paths += ["/accounts/xyz", "/countries/%00", "/countries/%FF", "/days/2023-02-29", "/pages/x/a"]
    for path in paths:
        for response in (client.get(path), client.patch(path, json={}), client.delete(path)):
            error(response, 404, "NOT_FOUND")
