"""Table classes as real apps write them."""

from typing import TYPE_CHECKING, Optional

import pytest
from sqlalchemy import CheckConstraint, Column, DateTime, Numeric, func
from sqlmodel import Field, Relationship

from fastapi_maniflex import ConfigurationError, Export, Step
from tests.support.harness import bad_fields, by_headers, created, data, error, new_base
from tests.support.projects import Project

if TYPE_CHECKING:
    import decimal
    from datetime import datetime as Moment


def test_a_type_that_is_imported_only_for_checkers_is_found(one_site):
    class Stamp(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        made: "Moment | None" = Field(default=None, sa_column=Column(DateTime, server_default=func.now()))
        price: "decimal.Decimal | None" = Field(default=None, sa_column=Column(Numeric(5, 2)))

    client = one_site.serve(one_site.maniflex(Stamp))
    stamp = created(client.post("/stamps", json={"price": 1.5}))
    assert (stamp["price"], stamp["made"][:2]) == ("1.50", "20")
    assert bad_fields(client.post("/stamps", json={"made": "soon"})) == ["made"]
    assert client.get("/openapi.json").status_code == 200


def test_a_type_that_is_nowhere_stops_start_up(one_site):
    class Stamp(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        made: "Whenever" = Field(sa_column=Column(DateTime))  # noqa: F821

    with pytest.raises(ConfigurationError, match="Stamp: an annotation names Whenever"):
        one_site.serve(one_site.maniflex(Stamp))


Base = new_base()


class Driver(Base, table=True):
    name: str = Field(primary_key=True)
    org: str = "a"


class Device(Base, table=True):
    __table_args__ = (CheckConstraint("ports < 9", name="few_ports"),)
    id: int | None = Field(default=None, primary_key=True)
    ports: int = Field(default=1, ge=1)
    remark: str = Field(default=None, nullable=True)
    driver_name: str = ""
    driver: Optional[Driver] = Relationship(  # noqa: UP045
        sa_relationship_kwargs={"primaryjoin": "foreign(Device.driver_name) == Driver.name"}
    )


class Slot(Base, table=True):
    code: str = Field(primary_key=True)
    realm: str = Field(default="", primary_key=True)


@pytest.mark.parametrize(("options", "status"), [({}, 201), ({"tenant_field": "org"}, 422)])
def test_a_join_without_a_foreign_key_is_enforced_only_for_a_scope(owned_site, options, status):
    mfx = owned_site.maniflex(Device, auth=by_headers)
    mfx.register(Driver, **options)
    assert owned_site.serve(mfx).post("/devices", json={"driver_name": "absent"}).status_code == status


def test_a_row_that_no_url_could_name_is_not_created(owned_site):
    mfx = owned_site.maniflex(Slot)
    drivers = mfx.register(Driver).use(Export())

    @drivers.before(Step.SERVICE, operations=["create"])
    def lower(ctx):
        ctx.body["name"] = ctx.body["name"].lower()

    client = owned_site.serve(mfx)
    assert bad_fields(client.post("/slots", json={"code": "a"})) == ["realm"]
    for name in "export", "EXPORT":
        assert bad_fields(client.post("/drivers", json={"name": name})) == ["name"]
    assert created(client.post("/slots", json={"code": "a", "realm": "export"})) == data(
        client.get("/slots/a/export")
    )


def test_a_row_can_be_sent_back_as_it_was_read(site):
    client = site.serve(site.maniflex(Device))
    created(client.post("/devices", json={"remark": None}))
    site.sql("UPDATE device SET ports = 0")
    device = data(client.get("/devices/1"))
    assert data(client.patch("/devices/1", json=device)) == device
    assert data(client.patch("/devices/1", json=device | {"remark": "r"})) == device | {"remark": "r"}
    assert bad_fields(client.patch("/devices/1", json=device | {"remark": 1})) == ["remark"]
    assert bad_fields(client.patch("/devices/1", json={"ports": -1})) == ["ports"]


def test_a_failed_check_constraint_is_named(site):
    refusal = error(site.serve(site.maniflex(Device)).post("/devices", json={"ports": 9}), 409)
    assert refusal["details"] == [{"field": "", "message": "The check constraint few_ports failed"}]


@pytest.mark.slow
def test_check_builds_the_openapi_document(tmp_path, sqlite_url):
    (tmp_path / "main.py").write_text(
        """
from fastapi import FastAPI
from sqlmodel import Field, SQLModel
from fastapi_maniflex import Maniflex

class Note(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)

mfx = Maniflex("sqlite://")
mfx.register(Note)
app = FastAPI()
app.include_router(mfx.router)
app.openapi = lambda: 1 / 0
"""
    )
    printed = Project(tmp_path, sqlite_url).run("maniflex", "check", "main:app", status=1)
    assert "The OpenAPI document cannot be built: ZeroDivisionError" in printed
