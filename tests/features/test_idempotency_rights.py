"""A replay follows the caller's current field rules."""

import json
from typing import Annotated

import pytest
from fastapi.responses import PlainTextResponse
from pydantic import computed_field
from sqlmodel import Field, Relationship, func, select

from fastapi_maniflex import (
    Batch,
    Envelope,
    Expression,
    HasRole,
    Hidden,
    Idempotency,
    Import,
    LocaleString,
    Operation,
    ReadableBy,
    Redact,
    Step,
)
from tests.support.harness import by_headers, created, data, error, new_base

Base = new_base()
PAYROLL = HasRole("payroll")


class Office(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    city: str = "Oslo"
    rent: Annotated[int, ReadableBy(PAYROLL)] = 7001
    # Unlike a clerk's, this salary is not restricted.
    salary: int = 3


class Vault(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    gold: int = 7002


class Clerk(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = "Åsa"
    salary: Annotated[int, ReadableBy(PAYROLL)] = 7003
    review: Annotated[LocaleString, ReadableBy(PAYROLL)] = {"en": "7004"}
    office_id: int = Field(default=1, foreign_key="office.id")
    vault_id: int = Field(default=1, foreign_key="vault.id")
    office: Office = Relationship()
    vault: Vault = Relationship()

    @computed_field
    @property
    def bonus(self) -> Annotated[int, ReadableBy(PAYROLL)]:
        return 7005


def serve(site, *features, **options):
    mfx = site.maniflex(auth=by_headers).use(Idempotency())
    mfx.register(Office)
    mfx.register(Vault, access=PAYROLL)
    clerks = mfx.register(Clerk, **options).use(Batch(), Import(), *features)
    clerks.use(Expression("gold", select(func.sum(Vault.gold)).scalar_subquery(), int | None))

    @clerks.action("/hire")
    async def hire(ctx):
        return {"hired": [await ctx.repo(Clerk).create({})], "at": await ctx.repo(Office).read(1)}

    @clerks.action("/slip")
    async def slip(ctx):
        return PlainTextResponse(str(ctx.serialize(await ctx.repo(Clerk).create({}))))

    @clerks.action("/quote")
    async def quote(ctx):
        return {"salary": 12}

    @clerks.after(Step.RESPONSE, operations=["create"])
    def tag(ctx):
        ctx.response.headers["ETag"] = '"first"'

    client = site.serve(mfx)
    if not site.count("office"):
        site.add(Office(id=1), Vault(id=1))
    return client


def send(client, url, role, **options):
    options = options or {"json": {"items": [{}, {}]} if "_batch" in url else {}}
    return client.post(url, headers={"X-Role": role, "Idempotency-Key": "k"}, **options)


def as_first_release_stored(site):
    """Rewrite the stored responses without their notes."""
    for key, reply in site.sql("SELECT key, reply FROM maniflex_idempotency"):
        head, _, body = bytes(reply).partition(b"\n")
        old = json.dumps(json.loads(head) | {"notes": {}}).encode() + b"\n" + body
        site.sql("UPDATE maniflex_idempotency SET reply = :old WHERE key = :key", old=old, key=key)


@pytest.fixture(params=[False, True], ids=["current", "first release"])
def replay(request, one_site):
    """Sends a request as payroll, and returns its replay for a caller who has lost that role."""

    def replay(client, url):
        first = send(client, url, "payroll")
        assert "7003" in first.text
        if request.param:
            as_first_release_stored(one_site)
        count = one_site.count("clerk")
        again = send(client, url, "staff")
        assert (again.status_code, again.headers["Idempotent-Replayed"]) == (first.status_code, "true")
        assert "700" not in again.text
        assert int(again.headers["Content-Length"]) == len(again.content)
        assert "ETag" not in again.headers
        # What is stored stays whole.
        assert send(client, url, "payroll").content == first.content
        assert one_site.count("clerk") == count
        return again.json()

    return replay


CLERK = {"id": 1, "name": "Åsa", "office_id": 1, "vault_id": 1}
OFFICE = {"id": 1, "city": "Oslo", "salary": 3}


def test_a_replay_is_what_a_read_would_show(owned_site):
    client = serve(owned_site)
    assert created(send(client, "/clerks?include=office", "payroll"))["office"]["rent"] == 7001
    again = created(send(client, "/clerks?include=office", "staff"))
    assert again == data(client.get("/clerks/1?include=office")) == CLERK | {"office": OFFICE}


def test_includes_follow_their_own_rules(one_site, replay):
    assert replay(serve(one_site), "/clerks?include=office,vault") == {"data": CLERK | {"office": OFFICE}}


def test_each_row_of_a_batch_is_filtered(one_site, replay):
    rows = replay(serve(one_site), "/clerks/_batch?include=office,vault")["data"]
    assert rows == [CLERK | {"id": n, "office": OFFICE} for n in (1, 2)]


def test_rows_in_an_actions_result_are_filtered(one_site, replay):
    result = replay(serve(one_site), "/clerks/hire")["data"]
    assert (result["hired"], result["at"]["city"]) == ([CLERK], "Oslo")


def test_rows_in_a_custom_envelope_are_filtered(one_site, replay):
    client = serve(one_site, Envelope(lambda ctx, row, meta: {"result": {"attributes": row}}))
    assert replay(client, "/clerks?include=vault") == {"result": {"attributes": CLERK}}


def test_a_field_that_has_been_hidden_since_is_left_out(one_site):
    assert created(send(serve(one_site), "/clerks", "staff")) == CLERK
    client = serve(one_site, fields={"name": [Hidden]})
    assert created(send(client, "/clerks", "staff")).keys() == CLERK.keys() - {"name"}


def test_a_response_that_cannot_be_filtered_is_not_replayed(one_site):
    client = serve(one_site, Envelope(lambda ctx, row, meta: {key.upper(): row[key] for key in row}))
    for url in "/clerks", "/clerks/slip":
        first = send(client, url, "payroll")
        error(send(client, url, "staff"), 409, "IDEMPOTENCY_REPLY_LOST")
        assert send(client, url, "payroll").content == first.content


def test_what_is_not_a_row_is_replayed_as_it_was(one_site):
    client = serve(one_site)
    requests = {"/clerks/quote": {}, "/clerks/import": {"files": {"file": ("a.csv", "name\nBo\n")}}}
    first = {url: data(send(client, url, "payroll", **options)) for url, options in requests.items()}
    for _ in range(2):
        assert {
            url: data(send(client, url, "staff", **options)) for url, options in requests.items()
        } == first
        as_first_release_stored(one_site)


def test_a_field_that_only_a_create_shows_is_replayed(one_site):
    client = serve(one_site, Redact("name", lambda ctx: ctx.operation is not Operation.CREATE))
    for url in "/clerks", "/clerks/_batch":
        first = send(client, url, "staff")
        assert "Åsa" in first.text
        assert send(client, url, "staff").content == first.content
