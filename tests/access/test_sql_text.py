"""The app's own SQL, written as text, stays inside the caller's scope."""

from typing import Annotated

import pytest
from sqlalchemy import Boolean, literal_column, text
from sqlmodel import Field

from fastapi_maniflex import Expression, Filterable
from tests.support.harness import by_headers, column, data, error, new_base

Base = new_base()
EITHER = "title = 'mine' OR is_open"


class Note(Base, table=True):
    id: int | None = Field(None, primary_key=True)
    org: str
    title: str
    is_open: bool = False
    parent_id: int | None = Field(None, foreign_key="note.id")


def serve(site, mfx):
    client = site.serve(mfx)
    site.add(
        Note(org="a", title="mine"),
        Note(org="b", title="theirs", is_open=True, parent_id=1),
        Note(org="a", title="closed"),
    )
    return client


@pytest.mark.parametrize("written", [text, literal_column])
def test_an_or_in_a_scope_reaches_no_other_tenant_and_no_other_key(owned_site, written):
    mfx = owned_site.maniflex(auth=by_headers)
    mfx.register(Note, tenant_field="org", scope=lambda ctx: written(EITHER))
    client = serve(owned_site, mfx)
    assert column(client.get("/notes"), "id") == [1]
    for method in "GET", "PATCH", "DELETE":
        error(client.request(method, "/notes/99", json={"title": "taken"}), 404)
    assert owned_site.sql("SELECT title FROM note WHERE id = 2") == [("theirs",)]


def test_an_or_in_a_repositorys_condition_reaches_no_other_tenant(owned_site):
    mfx = owned_site.maniflex(auth=by_headers)
    mfx.register(Note, tenant_field="org")

    @mfx.action("/found", method="GET")
    async def found(ctx) -> list[int]:
        notes, either = ctx.repo(Note), text(EITHER)
        (group,) = await notes.aggregate(either, select=[{"op": "count", "as": "rows"}])
        return [
            len(await notes.list(either)),
            await notes.count(either),
            group.rows,
            len(await notes.descendants(1, either)),
        ]

    assert data(serve(owned_site, mfx).get("/found")) == [1, 1, 1, 1]


def test_an_or_in_an_expression_reaches_no_other_tenant(owned_site):
    mfx = owned_site.maniflex(auth=by_headers)
    shown = Expression("shown", literal_column(EITHER, Boolean), Annotated[bool, Filterable])
    mfx.register(Note, tenant_field="org").use(shown)
    assert column(serve(owned_site, mfx).get("/notes?filter=shown:eq:true"), "id") == [1]
