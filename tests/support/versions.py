"""Stands in for what the tests' own models use, where an older pydantic or SQLModel lacks it."""

from typing import Annotated, get_args

from pydantic.fields import FieldInfo
from sqlalchemy import JSON
from sqlmodel import Field, SQLModel
from sqlmodel.main import get_sqlalchemy_type

from fastapi_maniflex import LocaleString


def _locale_string_with_field():
    """Return `LocaleString`, without its own `Field` if SQLModel cannot merge two, as before 0.0.32."""

    class Probe(SQLModel):
        text: LocaleString = Field(sa_type=JSON)

    try:
        get_sqlalchemy_type(Probe.model_fields["text"])
    except ValueError:
        return Annotated[*(part for part in get_args(LocaleString) if not isinstance(part, FieldInfo))]
    return LocaleString


LocaleStringWithField = _locale_string_with_field()
