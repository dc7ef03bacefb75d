"""Full-text search on SQLite: FTS5 tables that triggers keep current.

The triggers use built-in functions only, so that any program can still write to the table.
"""

import operator
from functools import reduce
from typing import Any

from sqlalchemy import (
    Connection,
    Float,
    Text,
    and_,
    bindparam,
    cast,
    column,
    func,
    literal_column,
    select,
    table,
)
from sqlalchemy import tuple_ as row_value
from sqlalchemy.dialects import sqlite

from fastapi_maniflex.db.sql.fulltext.base import FullText, IndexDefinition, TextMatch, index_name
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.search_text import (
    INDEXED_CHARACTERS,
    PLAIN_LETTERS,
    UNSPACED_RANGES,
    spaced_out,
    with_plain_letters,
    without_punctuation,
)
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, SearchIndex
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.query import TextSearch

_SQLITE: Any = sqlite.dialect()
_TRIGGER_EVENTS = ("insert", "update", "delete")


class SQLiteFullText(FullText):
    def define(self, model: ModelSpec, index: SearchIndex) -> IndexDefinition:
        name = index_name(model)
        triggers = [f"{name}_{event}" for event in _TRIGGER_EVENTS]
        tables = [f"{name}_prefix", name, f"{name}_keys"]
        drop = [f"DROP TRIGGER IF EXISTS {_quoted(trigger)}" for trigger in triggers]
        drop += [f"DROP TABLE IF EXISTS {_quoted(each)}" for each in tables]
        # FTS5 keeps an index in tables of its own.
        parts = [f"{each}_{part}" for each in tables[:2] for part in ("config", "data", "docsize", "idx")]
        return IndexDefinition(
            _definitions(model, index), drop, [*tables, *triggers, *parts, f"{name}_content"]
        )

    def has_old_index(self, connection: Connection, model: ModelSpec) -> bool:
        tables = table("sqlite_master", column("name"))
        return connection.scalar(select(tables).where(tables.c.name == f"{index_name(model)}_prefix")) is None

    def match(self, model: ModelSpec, index: SearchIndex, search: TextSearch) -> TextMatch:
        if index.is_vector:
            raise ConfigurationError(f"{model.name}: a Searchable tsvector column needs PostgreSQL")
        stem = index_name(model)
        name = f"{stem}_prefix" if search.is_prefix and not search.has_old_index else stem
        positions = [index.fields.index(field) for field in search.fields]
        words = table(name, column("rowid"), *(column(f"text_{n}") for n in positions))
        keys = table(f"{stem}_keys", column("id"), *(column(f"key_{n}") for n in range(len(model.key))))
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

    def parameters(self, index: SearchIndex, search: TextSearch) -> dict[str, Any]:
        terms = [term for term in without_punctuation(search.text).split() if any(map(str.isalnum, term))]
        if not search.has_old_index:
            terms = [spaced_out(with_plain_letters(term)) for term in terms]
        columns = " ".join(f"text_{index.fields.index(field)}" for field in search.fields)
        # Each term is quoted, so that FTS5 does not read it as query syntax. Its words must be adjacent.
        phrases = " ".join(f'"{term}"' + "*" * search.is_prefix for term in terms) or '""'
        return {"search": f"{{{columns}}} : ({phrases})"}


def _total_length(texts: Any) -> Any:
    return reduce(operator.add, (func.coalesce(func.length(text), literal_column("0")) for text in texts))


def _quoted(name: str) -> str:
    return str(_SQLITE.identifier_preparer.quote(name))


def _normalized(source: str) -> str:
    """Return the SQL for the start of a column's text, with plain letters and spaced out.

    SQLite has no regular expressions. So the text is cut in halves, again and again, until each piece either
    is one character or has none of a script without spaces.
    """
    codes = ", ".join(f"{first}, 45, {last}" for first, last in UNSPACED_RANGES)
    is_unspaced = f"piece GLOB '*[' || char({codes}) || ']*'"
    is_divisible = f"length(piece) > 1 AND {is_unspaced}"
    middle = "length(piece) / 2"
    text = (
        f"(WITH RECURSIVE pieces (start, piece) AS ("
        f"SELECT 0, substr({source}, 1, {INDEXED_CHARACTERS}) UNION ALL "
        f"SELECT start + half * ({middle}), "
        f"CASE half WHEN 0 THEN substr(piece, 1, {middle}) ELSE substr(piece, {middle} + 1) END "
        f"FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE {is_divisible}) "
        f"SELECT group_concat(CASE WHEN {is_unspaced} THEN ' ' || piece || ' ' ELSE piece END, '') "
        f"FROM (SELECT piece FROM pieces WHERE NOT ({is_divisible}) ORDER BY start))"
    )
    for letter, plain in PLAIN_LETTERS.items():
        text = f"replace({text}, char({ord(letter)}), '{plain}')"
    return text


def _definitions(model: ModelSpec, index: SearchIndex) -> list[str]:
    """Return the statements that create and fill an FTS5 index, and the triggers that keep it current.

    FTS5 identifies rows by number. A table of keys maps a key of any type to a number that VACUUM keeps.
    """
    name = index_name(model)
    words = _quoted(name)
    prefixes = _quoted(f"{name}_prefix")
    keys = _quoted(f"{name}_keys")
    source = _quoted(model.table.description)
    # These two map each column of the index's tables to the model's column that it copies.
    key = {f"key_{n}": _quoted(field.column.name) for n, field in enumerate(model.key)}
    texts = {f"text_{n}": _quoted(field.column.name) for n, field in enumerate(index.fields)}
    key_types = [f"key_{n} {_sqlite_type(field)}" for n, field in enumerate(model.key)]
    whole_words = "unicode61 remove_diacritics 2"
    tokenizer = f"porter {whole_words}" if index.language == "english" else whole_words
    text_columns = ", ".join(texts)
    prefix_options = f"{text_columns}, content={words}, tokenize='{whole_words}'"

    def qualified(prefix: str, columns: dict[str, str]) -> str:
        return ", ".join(f"{prefix}.{col}" for col in columns.values())

    def normalized(prefix: str) -> str:
        return ", ".join(_normalized(f"{prefix}.{col}") for col in texts.values())

    def same_key(prefix: str) -> str:
        # The plus drops the column's affinity, which could keep the index from being used.
        return " AND ".join(f"{keys}.{copy} = +{prefix}.{original}" for copy, original in key.items())

    def is_entry(prefix: str) -> str:
        return f"rowid = (SELECT id FROM {keys} WHERE {same_key(prefix)})"

    def remove(prefix: str) -> str:
        # The index of prefixes has no copy of the text, so it must be told which words to remove.
        return (
            f"INSERT INTO {prefixes} ({prefixes}, rowid, {text_columns}) "
            f"SELECT 'delete', rowid, {text_columns} FROM {words} WHERE {is_entry(prefix)}; "
            f"DELETE FROM {words} WHERE {is_entry(prefix)}; "
            f"DELETE FROM {keys} WHERE {same_key(prefix)};"
        )

    insert_prefixes = (
        f"INSERT INTO {prefixes} (rowid, {text_columns}) SELECT rowid, {text_columns} FROM {words}"
    )
    insert_keys = f"INSERT INTO {keys} ({', '.join(key)})"
    insert_words = f"INSERT INTO {words} (rowid, {text_columns})"
    # Adding starts with a removal, because REPLACE deletes a row without running the delete trigger.
    add = (
        f"{remove('new')} {insert_keys} VALUES ({qualified('new', key)}); "
        f"{insert_words} SELECT id, {normalized('new')} FROM {keys} WHERE {same_key('new')}; "
        f"{insert_prefixes} WHERE {is_entry('new')};"
    )
    changed = " OR ".join(f"old.{col} IS NOT new.{col}" for col in (*key.values(), *texts.values()))
    trigger = {event: f"CREATE TRIGGER {_quoted(f'{name}_{event}')}" for event in _TRIGGER_EVENTS}
    return [
        f"CREATE TABLE {keys} (id INTEGER PRIMARY KEY, {', '.join(key_types)}, UNIQUE ({', '.join(key)}))",
        f"CREATE VIRTUAL TABLE {words} USING fts5({text_columns}, tokenize='{tokenizer}')",
        f"CREATE VIRTUAL TABLE {prefixes} USING fts5({prefix_options})",
        f"{insert_keys} SELECT {qualified(source, key)} FROM {source}",
        f"{insert_words} SELECT {keys}.id, {normalized(source)} "
        f"FROM {source} JOIN {keys} ON {same_key(source)}",
        insert_prefixes,
        f"{trigger['insert']} AFTER INSERT ON {source} BEGIN {add} END",
        f"{trigger['update']} AFTER UPDATE ON {source} WHEN {changed} BEGIN {remove('old')} {add} END",
        f"{trigger['delete']} AFTER DELETE ON {source} BEGIN {remove('old')} END",
    ]


def _sqlite_type(field: FieldSpec) -> str:
    """Return a key column's type. It is in the definition so that changing the type rebuilds the index."""
    return {Kind.INTEGER: "INTEGER", Kind.TEXT: "TEXT", Kind.UUID: "CHAR(32)"}.get(field.codec.kind, "BLOB")
