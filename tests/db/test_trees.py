from uuid import UUID

import pytest
from sqlmodel import Field

from fastapi_maniflex import Limits, Model, SoftDelete, Step
from tests.support.harness import error, new_base

Base = new_base()


class Node(Base, SoftDelete, table=True):
    id: int = Field(primary_key=True)
    parent_id: int | None = Field(default=None, foreign_key="node.id")
    active: bool = True


class Employee(Model, Base, table=True):
    boss_id: UUID | None = Field(default=None, foreign_key="employees.id")
    mentor_id: UUID | None = Field(default=None, foreign_key="employees.id")


def serve(site, **options):
    """Gives the client, and a function that runs a walk inside a request."""
    mfx, walks, found = site.maniflex(Node, Employee, **options), [], []

    @mfx.before(Step.SERVICE, operations=["list"])
    async def run(ctx):
        model, method, arguments, options = walks[-1]
        found[:] = await getattr(ctx.repo(model), method)(*arguments, **options)

    client = site.serve(mfx)
    site.add(
        *(
            Node(id=key, parent_id=parent, active=key != 3)
            for key, parent in {1: None, 2: 1, 3: 1, 4: 2, 5: 3, 6: 4}.items()
        )
    )

    def walk(method, *arguments, model=Node, **options):
        walks.append((model, method, arguments, options))
        response = client.get("/nodes")
        return [(row.id, depth) for row, depth in found] if response.is_success else response

    return client, walk


def test_a_walk_gives_each_row_with_its_depth(site):
    client, walk = serve(site)
    assert walk("descendants", 1) == [(1, 0), (2, 1), (3, 1), (4, 2), (5, 2), (6, 3)]
    assert walk("descendants", 1, depth=1) == [(1, 0), (2, 1), (3, 1)]
    assert walk("ancestors", 6) == [(6, 0), (4, 1), (2, 2), (1, 3)]
    assert walk("ancestors", 6, depth=0) == [(6, 0)]
    assert walk("ancestors", 99) == []
    client.delete("/nodes/4")
    assert walk("descendants", 1, Node.active) == [(1, 0), (2, 1)]
    assert walk("ancestors", 6) == [(6, 0)]


def test_a_circle_is_walked_once(owned_site):
    _, walk = serve(owned_site)
    owned_site.sql("UPDATE node SET parent_id = 4 WHERE id = 1")
    assert walk("descendants", 2, depth=10**9) == [(2, 0), (4, 1), (1, 2), (6, 2), (3, 3), (5, 4)]
    assert walk("ancestors", 5, depth=10**9) == [(5, 0), (3, 1), (1, 2), (4, 3), (2, 4)]


def test_too_many_rows_are_refused(owned_site):
    _, walk = serve(owned_site, limits=Limits(tree_rows=5))
    assert "more than 5 rows" in error(walk("descendants", 1), 400)["message"]


@pytest.mark.parametrize("parent", ["boss_id", None])
def test_one_of_several_ways_to_a_parent_must_be_named(owned_site, parent, caplog):
    _, walk = serve(owned_site)
    boss = Employee()
    staff = Employee(boss_id=boss.id)
    owned_site.add(boss, staff)
    found = walk("descendants", boss.id, model=Employee, parent=parent)
    assert (
        found == [(boss.id, 0), (staff.id, 1)] if parent else "choose from: boss_id, mentor_id" in caplog.text
    )
