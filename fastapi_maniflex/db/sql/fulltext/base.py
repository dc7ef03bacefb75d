"""What the full-text search of every database has in common."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select

from fastapi_maniflex.model.naming import truncate_identifier
from fastapi_maniflex.model.spec import ModelSpec, SearchIndex
from fastapi_maniflex.query.query import TextSearch

_MAX_STEM_BYTES = 36


class TextMatch(NamedTuple):
    """The SQL for a full-text search: the condition that rows must meet, and their relevance."""

    condition: Any
    # Higher is better. The score depends on its row alone, so it reveals nothing about rows out of scope.
    score: Any
    # The table and ON clause that a statement must join in order to use `score`.
    join: tuple[Any, Any] | None = None

    def joined(self, statement: Select[Any], model: ModelSpec) -> Select[Any]:
        """Add the join that `score` needs, if any, to a statement."""
        return statement if self.join is None else statement.join_from(model.cls, *self.join)


class IndexDefinition(NamedTuple):
    """The statements that create and drop a model's index on one database, and the objects they create."""

    create: list[str]
    drop: list[str]
    owns: list[str]


class FullText(ABC):
    """One database's full-text search."""

    @abstractmethod
    def define(self, model: ModelSpec, index: SearchIndex) -> IndexDefinition:
        """Return the definition of a model's index in the current format."""

    @abstractmethod
    def has_old_index(self, connection: Connection, model: ModelSpec) -> bool:
        """Return whether the model's index in the database is still of format 1."""

    @abstractmethod
    def match(self, model: ModelSpec, index: SearchIndex, search: TextSearch) -> TextMatch:
        """Return the SQL for a search. It depends on the text only through `TextSearch.shape`."""

    @abstractmethod
    def parameters(self, index: SearchIndex, search: TextSearch) -> dict[str, Any]:
        """Return the values to bind for `match`."""


def index_name(model: ModelSpec) -> str:
    source = model.table
    stem = f"{source.schema}_{source.description}" if source.schema else source.description
    return f"maniflex_search_{truncate_identifier(stem, _MAX_STEM_BYTES)}"
