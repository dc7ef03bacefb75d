from typing import Annotated

import pytest
from sqlmodel import Field

from fastapi_maniflex import History, LockedWhen, SoftDelete, SoftDeleteFlag, Upload
from fastapi_maniflex.storage import LocalStorage
from tests.support.harness import column, created, error, new_base

Base = new_base()


class Person(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    status: str = "open"
    photo: Annotated[str | None, Upload] = None


class Letter(Base, SoftDeleteFlag, table=True):
    id: int | None = Field(default=None, primary_key=True)
    person_id: int = Field(foreign_key="person.id", ondelete="CASCADE")
    scan: Annotated[str | None, Upload] = None


class Bill(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    person_id: int = Field(foreign_key="person.id")


def serve(site, folder):
    mfx = site.maniflex(Letter, Bill, storage=LocalStorage(folder))
    mfx.register(Person, path="/people").use(History(), LockedWhen(status="held"))

    @mfx.action("/erase/{name}/{key}")
    async def erase(ctx, name: str, key: str, unchecked: bool = False) -> None:
        repo = ctx.repo({"person": Person, "letter": Letter, "bill": Bill}[name])
        await (repo.unchecked() if unchecked else repo).delete(key, hard=True)

    return site.serve(mfx)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_hard_delete_takes_the_row_its_children_and_their_files(site, tmp_path, is_deleted):
    client = serve(site, tmp_path / "files")
    created(client.post("/people", files={"photo": ("a.txt", b"a")}))
    created(client.post("/letters", data={"person_id": "1"}, files={"scan": ("b.txt", b"b")}))
    if is_deleted:
        client.delete("/people/1")
    assert len(list(tmp_path.rglob("*.txt"))) == 2

    assert client.post("/erase/person/1").status_code == 204
    assert (site.count("person"), site.count("letter"), list(tmp_path.rglob("*.txt"))) == (0, 0, [])
    assert column(client.get("/people/1/history"), "operation") == ["delete"] * (1 + is_deleted) + ["create"]
    for key in "1", "x":
        error(client.post(f"/erase/person/{key}"), 404)


def test_a_hard_delete_is_refused_as_any_other_is(owned_site, tmp_path):
    client = serve(owned_site, tmp_path / "files")
    owned_site.add(Person(id=1, status="held"), Person(id=2), Bill(id=1, person_id=2))
    owned_site.add(Letter(id=1, person_id=2, is_deleted=True))
    error(client.post("/erase/person/1"), 422, "RECORD_LOCKED")
    error(client.post("/erase/person/2"), 409, "CONFLICT")
    error(client.post("/erase/bill/2"), 404)
    for path in "letter/1", "bill/1", "person/2", "person/1?unchecked=true":
        assert client.post(f"/erase/{path}").status_code == 204
    assert owned_site.count("person") == 0
