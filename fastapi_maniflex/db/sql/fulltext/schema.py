"""Describes a model's full-text index to migrations."""

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.db.sql.dialects import DIALECTS
from fastapi_maniflex.db.sql.fulltext.base import index_name
from fastapi_maniflex.model.spec import ModelSpec, SearchIndex


def search_schema(model: ModelSpec, index: SearchIndex) -> RawSchema:
    """Return the SQL that creates and drops a model's full-text index on each database."""
    definitions = {name: dialect.full_text.define(model, index) for name, dialect in DIALECTS.items()}
    return RawSchema(
        name=index_name(model),
        create={name: definition.create for name, definition in definitions.items()},
        drop={name: definition.drop for name, definition in definitions.items()},
        owns=sorted({name for definition in definitions.values() for name in definition.owns}),
    )
