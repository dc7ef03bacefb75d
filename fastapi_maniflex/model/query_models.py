"""Models that read a query in place of a table."""

from types import NoneType
from typing import Any, ClassVar

from sqlalchemy import Column, CompoundSelect, Enum, MetaData, Select, Table, TextClause, text
from sqlalchemy.orm import declared_attr, registry
from sqlalchemy.sql.expression import TextualSelect
from sqlmodel import Field, SQLModel

from fastapi_maniflex._compat.sqlmodel import check_own_registry, give_own_registry
from fastapi_maniflex.model.declarative import relationship_names
from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.spec import ModelSpec, QuerySource, Sources
from fastapi_maniflex.model.types.annotations import parts_of
from fastapi_maniflex.model.virtual import without_enum_type


class QueryModel(SQLModel, registry=registry()):
    """A read-only model over `__query__`, a `select` or SQL text. No table is made for it."""

    __query__: ClassVar[Any] = None
    # Turns off the access rules and scopes of the models that the query reads.
    __unscoped__: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Each class has its own registry, so that two apps in one process may use the same class name.
        give_own_registry(cls)

    @declared_attr  # type: ignore[arg-type]
    def __tablename__(cls) -> str:
        return f"query_{snake_case(cls.__name__)}"

    @classmethod
    def __table_cls__(cls, name: str, metadata: MetaData, *parts: Any, **options: Any) -> Table:
        for part in parts:
            if isinstance(part, Column) and isinstance(part.type, Enum) and part.type.enum_class:
                part.type = without_enum_type(part.type)
        # The table has its own metadata, so that `create_all` and Alembic do not find it.
        return Table(name, MetaData(), *parts, **options)


def describe_view(model: ModelSpec, problems: list[str]) -> QuerySource | None:
    """Return the `QuerySource` of a query model, or None for a table. Add what is wrong to `problems`."""
    if not issubclass(model.cls, QueryModel):
        return None
    check_own_registry()
    for field in model.key:
        # Unlike a table's primary key, the key of a GROUP BY row may be null.
        field.column.nullable = NoneType in parts_of(field.info.annotation)
    query = model.cls.__query__
    if isinstance(query, str):
        # Colons are escaped so that they start no bind parameter. The newline ends a trailing SQL comment.
        query = text(query.strip().rstrip(";").replace(":", r"\:") + "\n")
    if isinstance(query, Select | CompoundSelect):
        column_names = query.subquery().c.keys()
        problems += [
            f"{model.name}: its query has no column {field.column.name!r}. Name one with .label()"
            for field in model.fields.values()
            if field.column.name not in column_names
        ]
    elif not isinstance(query, TextClause | TextualSelect):
        problems.append(f"{model.name}: a QueryModel needs __query__. Set it to a select() or to SQL text")
        query = text("")
    if relationship_names(model.cls):
        problems.append(f"{model.name}: a query model cannot have relationships. Join in its query instead")
    return QuerySource(query, Sources(unscoped=model.cls.__unscoped__))


class App(QueryModel, table=True):
    """Stands for the model where there is none: in an action of the app's, and outside a request."""

    __query__ = "SELECT 0 AS nothing"

    nothing: int = Field(primary_key=True)
