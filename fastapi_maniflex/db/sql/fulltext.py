"""Defines full-text indexes, and builds the conditions that search them.

The definitions are a stored format. Changing their text rebuilds every user's index.
"""

import operator
import string
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from sqlalchemy import Float, Select, Text, and_, bindparam, cast, column, func, literal_column, select, table
from sqlalchemy import tuple_ as row_value
from sqlalchemy.dialects import postgresql, sqlite

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.model.naming import truncate_identifier
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, SearchIndex
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.query import TextSearch

# A tsvector holds at most 1 MB, and a longer text would make its row's INSERT fail.
INDEXED_CHARACTERS = 100_000
_MAX_STEM_BYTES = 36
_TRIGGER_EVENTS = ("insert", "update", "delete")
# ASCII punctuation. SQLite splits on it, but PostgreSQL would keep `bob@example.com` or `INV-001` whole.
_SEPARATORS = "[!-/:-@[-`{-~]"

_POSTGRES: Any = postgresql.dialect()  # type: ignore[no-untyped-call]
_SQLITE: Any = sqlite.dialect()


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


def search_schema(model: ModelSpec, index: SearchIndex) -> RawSchema:
    """Return the SQL that creates and drops a model's full-text index on each database."""
    name = _index_name(model)
    source = model.mapper.local_table
    quote = _POSTGRES.identifier_preparer.quote
    columns: list[Any] = [column(field.column.name) for field in index.fields]
    document = _document(index, columns).compile(dialect=_POSTGRES)
    schema = f"{quote(source.schema)}." if source.schema else ""
    create_index = f"CREATE INDEX {quote(name)} ON {schema}{quote(source.description)} USING gin ({document})"
    triggers = [f"{name}_{event}" for event in _TRIGGER_EVENTS]
    sqlite_drops = [f"DROP TRIGGER IF EXISTS {_quoted(trigger)}" for trigger in triggers]
    sqlite_drops += [f"DROP TABLE IF EXISTS {_quoted(table_name)}" for table_name in (name, f"{name}_keys")]
    # FTS5 keeps its index in five tables of its own.
    fts_tables = [f"{name}_{part}" for part in ("config", "content", "data", "docsize", "idx")]
    return RawSchema(
        name=name,
        create={"postgresql": [create_index], "sqlite": _sqlite_definitions(model, index)},
        drop={"postgresql": [f"DROP INDEX IF EXISTS {schema}{quote(name)}"], "sqlite": sqlite_drops},
        owns=[name, *triggers, f"{name}_keys", *fts_tables],
    )


def _index_name(model: ModelSpec) -> str:
    source = model.mapper.local_table
    stem = f"{source.schema}_{source.description}" if source.schema else source.description
    return f"maniflex_search_{truncate_identifier(stem, _MAX_STEM_BYTES)}"


def _quoted(name: str) -> str:
    return str(_SQLITE.identifier_preparer.quote(name))


def _sqlite_definitions(model: ModelSpec, index: SearchIndex) -> list[str]:
    """Return the statements that create and fill an FTS5 index, and the triggers that keep it current.

    FTS5 identifies rows by number. A table of keys maps a key of any type to a number that VACUUM keeps.
    """
    name = _index_name(model)
    words = _quoted(name)
    keys = _quoted(f"{name}_keys")
    source = _quoted(model.mapper.local_table.description)
    # These two map each column of the index's tables to the model's column that it copies.
    key = {f"key_{n}": _quoted(field.column.name) for n, field in enumerate(model.key)}
    texts = {f"text_{n}": _quoted(field.column.name) for n, field in enumerate(index.fields)}
    key_types = [f"key_{n} {_sqlite_type(field)}" for n, field in enumerate(model.key)]
    tokenizer = f"{'porter ' if index.language == 'english' else ''}unicode61 remove_diacritics 0"

    def qualified(prefix: str, columns: dict[str, str]) -> str:
        return ", ".join(f"{prefix}.{col}" for col in columns.values())

    def clipped(prefix: str) -> str:
        return ", ".join(f"substr({prefix}.{col}, 1, {INDEXED_CHARACTERS})" for col in texts.values())

    def same_key(prefix: str) -> str:
        # The plus drops the column's affinity, which could keep the index from being used.
        return " AND ".join(f"{keys}.{copy} = +{prefix}.{original}" for copy, original in key.items())

    def remove(prefix: str) -> str:
        return (
            f"DELETE FROM {words} WHERE rowid = (SELECT id FROM {keys} WHERE {same_key(prefix)}); "
            f"DELETE FROM {keys} WHERE {same_key(prefix)};"
        )

    insert_keys = f"INSERT INTO {keys} ({', '.join(key)})"
    insert_words = f"INSERT INTO {words} (rowid, {', '.join(texts)})"
    # Adding starts with a removal, because REPLACE deletes a row without running the delete trigger.
    add = (
        f"{remove('new')} {insert_keys} VALUES ({qualified('new', key)}); "
        f"{insert_words} SELECT id, {clipped('new')} FROM {keys} WHERE {same_key('new')};"
    )
    changed = " OR ".join(f"old.{col} IS NOT new.{col}" for col in (*key.values(), *texts.values()))
    trigger = {event: f"CREATE TRIGGER {_quoted(f'{name}_{event}')}" for event in _TRIGGER_EVENTS}
    return [
        f"CREATE TABLE {keys} (id INTEGER PRIMARY KEY, {', '.join(key_types)}, UNIQUE ({', '.join(key)}))",
        f"CREATE VIRTUAL TABLE {words} USING fts5({', '.join(texts)}, tokenize='{tokenizer}')",
        f"{insert_keys} SELECT {qualified(source, key)} FROM {source}",
        f"{insert_words} SELECT {keys}.id, {clipped(source)} FROM {source} JOIN {keys} ON {same_key(source)}",
        f"{trigger['insert']} AFTER INSERT ON {source} BEGIN {add} END",
        f"{trigger['update']} AFTER UPDATE ON {source} WHEN {changed} BEGIN {remove('old')} {add} END",
        f"{trigger['delete']} AFTER DELETE ON {source} BEGIN {remove('old')} END",
    ]


def _sqlite_type(field: FieldSpec) -> str:
    """Return a key column's type. It is in the definition so that changing the type rebuilds the index."""
    return {Kind.INTEGER: "INTEGER", Kind.TEXT: "TEXT", Kind.UUID: "CHAR(32)"}.get(field.codec.kind, "BLOB")


def _document(index: SearchIndex, columns: Sequence[Any]) -> Any:
    """Return the `tsvector` expression for some columns.

    The expression has no bound parameters, because a query must match the indexed expression exactly.
    """
    parts: list[Any] = [func.coalesce(cast(source, Text), literal_column("''")) for source in columns]
    text = reduce(lambda left, right: left.op("||")(literal_column("' '")).op("||")(right), parts)
    start = func.left(text, literal_column(str(INDEXED_CHARACTERS)))
    words = func.regexp_replace(start, *map(literal_column, (f"'{_SEPARATORS}'", "' '", "'g'")))
    return func.to_tsvector(_configuration(index), words)


def _configuration(index: SearchIndex) -> Any:
    return literal_column(f"'{index.language}'::regconfig")


class FullText:
    """Builds full-text searches. This base class implements them for PostgreSQL."""

    def match(self, model: ModelSpec, index: SearchIndex, fields: Sequence[FieldSpec]) -> TextMatch:
        """Return the SQL that searches some or all of an index's fields for the text bound as `search`."""
        words = func.plainto_tsquery(_configuration(index), bindparam("search", type_=Text()))
        # Matching all of the index's fields uses the index. Matching `fields` too narrows the result.
        field_sets = dict.fromkeys((index.fields, fields))
        documents = [_document(index, [field.attribute for field in field_set]) for field_set in field_sets]
        # The 1 divides by the logarithm of the length, so that the densest match comes first.
        score = func.ts_rank(documents[-1], words, literal_column("1"), type_=Float)
        return TextMatch(and_(*(document.bool_op("@@")(words) for document in documents)), score)

    def search_parameter(self, index: SearchIndex, search: TextSearch) -> str:
        """Return the value to bind as `search`."""
        return self._words(search)

    def _words(self, search: TextSearch) -> str:
        return search.text.translate(dict.fromkeys(map(ord, string.punctuation), " "))


class SQLiteFullText(FullText):
    """Builds full-text searches on SQLite's FTS5."""

    def match(self, model: ModelSpec, index: SearchIndex, fields: Sequence[FieldSpec]) -> TextMatch:
        name = _index_name(model)
        positions = [index.fields.index(field) for field in fields]
        words = table(name, column("rowid"), *(column(f"text_{n}") for n in positions))
        keys = table(f"{name}_keys", column("id"), *(column(f"key_{n}") for n in range(len(model.key))))
        fts: Any = literal_column(_quoted(name))
        # bm25() would reveal how many rows of other tenants have a word, so score by term frequency alone.
        # highlight() adds one character for each hit, so the growth in length is the number of hits.
        marked = [func.highlight(fts, *map(literal_column, (str(n), "'.'", "''"))) for n in positions]
        length = _total_length(words.c[f"text_{n}"] for n in positions)
        hits = (
            select(*list(keys.c)[1:], length.label("length"), (_total_length(marked) - length).label("count"))
            .select_from(words.join(keys, keys.c.id == words.c.rowid))
            .where(fts.bool_op("MATCH")(bindparam("search", type_=Text())))
            .cte()
            .prefix_with("MATERIALIZED")
        )
        hit_key = list(hits.c)[: len(model.key)]
        model_key = [field.attribute for field in model.key]
        score = cast(hits.c["count"], Float) / (hits.c["count"] + 0.3 + hits.c.length * 0.002)
        same_key = and_(*map(operator.eq, model_key, hit_key))
        is_hit = row_value(*model_key).in_(select(*hit_key).correlate(None))
        return TextMatch(is_hit, cast(score, Float), (hits, same_key))

    def search_parameter(self, index: SearchIndex, search: TextSearch) -> str:
        # Each term is quoted, so that FTS5 does not read it as query syntax.
        terms = [term for term in self._words(search).split() if any(map(str.isalnum, term))]
        columns = " ".join(f"text_{index.fields.index(field)}" for field in search.fields)
        phrases = " ".join(f'"{term}"' for term in terms or [""])
        return f"{{{columns}}} : ({phrases})"


def _total_length(texts: Any) -> Any:
    return reduce(operator.add, (func.coalesce(func.length(text), literal_column("0")) for text in texts))
