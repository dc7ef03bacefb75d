from datetime import UTC, datetime
from typing import Annotated

import pytest
from pydantic import NaiveDatetime
from sqlmodel import Field

from fastapi_maniflex import DeletionMark, Filterable, Model, Restore, SoftDelete, SoftDeleteFlag, live_unique
from tests.support.blog_models import MODELS
from tests.support.harness import bad_fields, column, created, data, error, new_base

Base = new_base()


class Note(Base, Model, SoftDelete, table=True):
    __table_args__ = (live_unique("name"),)
    name: Annotated[str, Filterable]


class Memo(Base, Model, SoftDeleteFlag, table=True):
    __table_args__ = (live_unique("name"),)
    name: Annotated[str, Filterable]


class Legacy(Base, table=True):
    __tablename__ = "legacies"
    __table_args__ = (live_unique("name", mark="removed"),)
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable]
    removed: NaiveDatetime | None = None


STYLES = {"notes": "deleted_at:ne:null", "memos": "is_deleted:eq:true", "legacies": "removed:not_null"}


@pytest.fixture
def client(site):
    mfx = site.maniflex(Note, Memo).use(Restore())
    mfx.register(Legacy, fields={"removed": [DeletionMark, Filterable]})
    return site.serve(mfx)


@pytest.mark.parametrize(("table", "deleted"), STYLES.items())
def test_a_deleted_row_is_kept_hidden_and_restorable(client, site, table, deleted):
    path = f"/{table}/{created(client.post(f'/{table}', json={'name': 'a'}))['id']}"
    created(client.post(f"/{table}", json={"name": "b"}))
    error(client.post(f"{path}/restore"), 404)

    assert client.delete(path).status_code == 204
    assert site.count(table) == 2
    for response in (client.get(path), client.patch(path, json={"name": "c"}), client.delete(path)):
        error(response, 404)
    assert client.get(f"/{table}").json()["meta"]["total"] == 1
    assert column(client.get(f"/{table}?filter[0]=name:eq:a&filter[0]=name:eq:b"), "name") == ["b"]
    assert column(client.get(f"/{table}?filter={deleted}"), "name") == ["a"]

    assert data(client.post(f"{path}/restore")) == data(client.get(path))
    assert data(client.get(f"/{table}?filter={deleted}")) == []


@pytest.mark.parametrize("table", STYLES)
def test_live_unique_frees_the_value_of_a_deleted_row(client, table):
    first = created(client.post(f"/{table}", json={"name": "a"}))
    assert bad_fields(client.post(f"/{table}", json={"name": "a"}), 409) == ["name"]
    client.delete(f"/{table}/{first['id']}")
    created(client.post(f"/{table}", json={"name": "a"}))
    assert bad_fields(client.post(f"/{table}/{first['id']}/restore"), 409) == ["name"]


def test_restore_is_opt_in(one_site):
    assert "/notes/{id}/restore" not in one_site.app(one_site.maniflex(Note)).openapi()["paths"]


def test_a_deleted_row_cannot_be_newly_referred_to(site):
    client = site.serve(site.maniflex(*MODELS))
    created(client.post("/authors", json={"name": "Ann"}))
    post = created(client.post("/posts", json={"title": "a", "author_id": 1}))
    client.delete("/authors/1")
    assert bad_fields(client.post("/posts", json={"title": "b", "author_id": 1})) == ["author_id"]
    assert data(client.patch("/posts/1", json=post)) == post


def test_a_scope_for_delete_also_holds_for_restore(one_site):
    class Memo(new_base(), SoftDelete, table=True):
        id: int = Field(primary_key=True)

    mfx = one_site.maniflex()
    mfx.register(Memo, scope=lambda ctx: ctx.operation != "delete" or Memo.id == 1).use(Restore())
    client = one_site.serve(mfx)
    one_site.add(*(Memo(id=key, deleted_at=datetime.now(UTC)) for key in (1, 2)))
    assert [client.post(f"/memos/{key}/restore").status_code for key in (1, 2)] == [200, 404]


def test_two_long_live_unique_indexes_have_names_of_their_own(owned_site):
    class CustomerSubscriptionBillingContact(new_base(), Model, SoftDelete, table=True):
        __table_args__ = tuple(live_unique("organization_id", f"contact_{way}") for way in ("mail", "phone"))
        organization_id: int = 1
        contact_mail: str
        contact_phone: str

    client = owned_site.serve(owned_site.maniflex(CustomerSubscriptionBillingContact))
    bodies = [{"contact_mail": mail, "contact_phone": phone} for mail, phone in ("a1", "a2", "b1")]
    replies = [client.post("/customer_subscription_billing_contacts", json=body) for body in bodies]
    assert [reply.status_code for reply in replies] == [201, 409, 409]
