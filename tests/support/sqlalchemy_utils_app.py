"""The column types of SQLAlchemy-Utils, which load objects and refuse values in ways of their own.

Importing that package adds listeners to every session, so this runs in a process of its own.
"""

from uuid import uuid4

from sqlalchemy import Column
from sqlalchemy.orm import DeclarativeBase, Session
from sqlalchemy_utils import ChoiceType, IPAddressType, JSONType, PasswordType, ScalarListType, UUIDType

from fastapi_maniflex import Export, Filterable, Import
from tests.support.harness import Site, column, created, data, error


class Base(DeclarativeBase):
    pass


class Member(Base):
    __tablename__ = "member"

    id = Column(UUIDType(), primary_key=True, default=uuid4)
    role = Column(ChoiceType([("a", "Admin"), ("u", "User")]))
    address = Column(IPAddressType)
    options = Column(JSONType)
    tags = Column(ScalarListType)
    phrase = Column(PasswordType(schemes=["pbkdf2_sha256"]))


def run(url):
    with Site(url, "owned") as site:
        check(site)
    print("checked")


def check(site):
    mfx = site.maniflex()
    mfx.register(Member, fields={"*": [Filterable]}).use(Export(), Import())
    client = site.serve(mfx)
    sent = {"role": "a", "address": "10.0.0.1", "options": {"a": 1}, "tags": ["x", "y"]}
    row = created(client.post("/members", json=sent | {"phrase": "open sesame"}))
    assert row == sent | {"id": row["id"], "phrase": "<Password>"}
    assert data(client.patch(f"/members/{row['id']}", json=row)) == row
    file = ("members.csv", client.get("/members/export").content)
    assert data(client.post("/members/import?upsert=id", files={"file": file}))["updated"] == 1
    assert data(client.get("/members?filter=role:eq:a")) == [row]
    with Session(site.engine) as session:
        assert session.query(Member).one().phrase == "open sesame"
    for body in ({"role": "z"}, {"address": "x"}, {"tags": ["a,b"]}):
        assert error(client.post("/members", json=body), 422)["details"][0]["field"] in body
    assert error(client.get("/members?filter=address:eq:x"), 400)
    site.sql("UPDATE member SET role = 'old'")
    assert column(client.get("/members"), "role") == ["old"]
