"""Reads a model's `Searchable` markers."""

import re

from fastapi_maniflex.errors import hint
from fastapi_maniflex.model.exposure import is_masked
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.markers import Searchable
from fastapi_maniflex.model.spec import ModelSpec, SearchIndex

# The configurations that come with PostgreSQL 17.
_LANGUAGES = frozenset(
    {"arabic", "armenian", "basque", "catalan", "danish", "dutch", "english", "finnish", "french", "german"}
    | {"greek", "hindi", "hungarian", "indonesian", "irish", "italian", "lithuanian", "nepali", "norwegian"}
    | {"portuguese", "romanian", "russian", "serbian", "simple", "spanish", "swedish", "tamil", "turkish"}
    | {"yiddish"}
)
_OWN_CONFIGURATION = re.compile(r"[a-z_][a-z0-9_]*\.[a-z_][a-z0-9_]*")


def search_index(model: ModelSpec, problems: list[str]) -> SearchIndex | None:
    marked = {field: marker for field in model.fields.values() if (marker := field.marker(Searchable))}
    if not marked:
        return None
    for field in marked:
        if field.storage.kind is not Kind.TEXT or field.storage.custom:
            problems.append(f"{model.name}.{field.name}: Searchable needs a plain text column. Remove it")
        elif not field.readable or is_masked(model, field):
            problems.append(
                f"{model.name}.{field.name}: searching would reveal text that replies hide or change. "
                "Remove Searchable"
            )
    languages = sorted({marker.language for marker in marked.values() if marker.language})
    if len(languages) > 1:
        problems.append(f"{model.name}: its fields are searched in {' and '.join(languages)}. Keep one")
    language = languages[0] if languages else "english"
    if language not in _LANGUAGES and not _OWN_CONFIGURATION.fullmatch(language):
        problems.append(
            f"{model.name}: there is no search language {language!r}; {hint(language, _LANGUAGES)}"
        )
    if model.view is not None:
        problems.append(f"{model.name}: a query model has no table to index. Remove Searchable")
    # By column name, so that moving a field within its class does not rebuild the index.
    return SearchIndex(tuple(sorted(marked, key=lambda field: field.column.name)), language)
