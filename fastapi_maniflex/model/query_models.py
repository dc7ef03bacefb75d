"""Models that read a query in place of a table."""

from types import NoneType
from typing import Any, ClassVar

from sqlalchemy import Column, CompoundSelect, Enum, MetaData, Select, Table, TextClause, text
from sqlalchemy.orm import declared_attr, registry
from sqlalchemy.sql.expression import TextualSelect
from sqlmodel import Field, SQLModel

from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.spec import ModelSpec, Sources, View
from fastapi_maniflex.model.types.annotations import parts_of
from fastapi_maniflex.model.virtual import without_enum_type


class QueryModel(SQLModel, registry=registry()):
    """A read-only model over `__query__`, a `select` or SQL text. No table is made for it."""

    __query__: ClassVar[Any] = None
    # Lifts the rules and scopes of the models that the query reads.
    __unscoped__: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A registry each, so that two apps in one process may use one class name.
        cls._sa_registry = registry()

    @declared_attr  # type: ignore[arg-type]
    def __tablename__(cls) -> str:
        return f"query_{snake_case(cls.__name__)}"

    @classmethod
    def __table_cls__(cls, name: str, metadata: MetaData, *parts: Any, **options: Any) -> Table:
        for part in parts:
            if isinstance(part, Column) and isinstance(part.type, Enum) and part.type.enum_class:
                part.type = without_enum_type(part.type)
        # In no shared metadata, where `create_all` or Alembic would find it.
        return Table(name, MetaData(), *parts, **options)


def view_of(model: ModelSpec, problems: list[str]) -> View | None:
    if not issubclass(model.cls, QueryModel):
        return None
    for field in model.key:
        # Unlike a table's key, a group's may be null.
        field.column.nullable = NoneType in parts_of(field.info.annotation)
    query, faults = model.cls.__query__, []
    if isinstance(query, str):
        # A colon is only a colon, and a final comment must not swallow what follows it.
        query = text(query.strip().rstrip(";").replace(":", r"\:") + "\n")
    if isinstance(query, Select | CompoundSelect):
        given = query.subquery().c.keys()
        faults += [
            f"its query has no column {field.column.name!r}. Name one with .label()"
            for field in model.fields.values()
            if field.column.name not in given
        ]
    elif not isinstance(query, TextClause | TextualSelect):
        faults.append("a QueryModel needs __query__. Set it to a select() or to SQL text")
        query = text("")
    if model.cls.__sqlmodel_relationships__:
        faults.append("a query model cannot have relationships. Join in its query instead")
    problems += [f"{model.name}: {fault}" for fault in faults]
    return View(query, Sources(unscoped=model.cls.__unscoped__))


class App(QueryModel, table=True):
    """Stands for the model where there is none: in an action of the app's, and outside a request."""

    __query__ = "SELECT 0 AS nothing"

    nothing: int = Field(primary_key=True)
