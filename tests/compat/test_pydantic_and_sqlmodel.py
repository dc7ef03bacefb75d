"""What differs between versions of pydantic and SQLModel, and what happens when they change further."""

import dataclasses
import json
import logging
from collections import deque
from fractions import Fraction
from ipaddress import ip_address, ip_interface, ip_network

import pytest
from pydantic import BaseModel, HttpUrl, PostgresDsn, Secret, SecretBytes, SecretStr
from pydantic_core import PydanticSerializationError
from sqlalchemy import JSON
from sqlmodel import Field

from fastapi_maniflex import AuditLog, ConfigurationError
from fastapi_maniflex._compat import sqlmodel as sqlmodel_compat
from fastapi_maniflex._compat.pydantic_json import to_json, to_jsonable_python
from tests.support.harness import created, new_base


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (SecretStr("a"), "**********"),
        (SecretBytes(b"a"), "**********"),
        (Secret[int](1), "**********"),
        (HttpUrl("http://example.com"), "http://example.com/"),
        (PostgresDsn("postgres://a,b/c"), "postgres://a,b/c"),
        (ip_network("::/0"), "::/0"),
        (ip_interface("192.0.2.1/24"), "192.0.2.1/24"),
        ({ip_address("192.0.2.1"): deque([Fraction(1, 2)])}, {"192.0.2.1": ["1/2"]}),
    ],
)
def test_a_value_with_no_annotation_has_the_same_json_in_every_version(value, shown):
    assert to_jsonable_python(value) == json.loads(to_json(value)) == shown


def test_a_value_of_an_unknown_type_is_refused():
    with pytest.raises(PydanticSerializationError):
        to_jsonable_python(object())


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_new_kind_of_decorator_stops_start_up(one_site, is_nested):
    class Address(BaseModel):
        city: str

    class Person(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        address: Address = Field(sa_type=JSON)

    cls = Address if is_nested else Person
    known = cls.__pydantic_decorators__
    later = dataclasses.make_dataclass("Later", [("row_checks", dict, None)], bases=(type(known),))
    cls.__pydantic_decorators__ = later(row_checks={"check": object()})
    with pytest.raises(ConfigurationError, match=rf"row_checks of {cls.__name__} with pydantic \d"):
        one_site.serve(one_site.maniflex(Person))


def test_a_sqlmodel_that_ignores_the_options_of_a_marked_field_is_refused(monkeypatch):
    monkeypatch.setattr(sqlmodel_compat, "_declares_column_type", lambda info: False)
    with pytest.raises(ConfigurationError, match=r"Install sqlmodel 0\.0\.32 or later"):
        sqlmodel_compat.check_annotated_fields.__wrapped__()


def test_an_audit_line_is_ascii(one_site, caplog):
    class Note(new_base(), table=True):
        text: str = Field(primary_key=True)

    mfx = one_site.maniflex()
    mfx.register(Note).use(AuditLog(logging.getLogger("audit")))
    with caplog.at_level(logging.INFO, "audit"):
        created(one_site.serve(mfx).post("/notes", json={"text": "é\u2028😀"}))
    (line,) = [record.getMessage() for record in caplog.records if record.name == "audit"]
    assert line.isascii()
    assert r"\u00e9\u2028\ud83d\ude00" in line
