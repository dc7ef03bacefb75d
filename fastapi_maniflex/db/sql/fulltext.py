"""Full-text indexes: what makes them, and how a statement uses them.

The definitions are a stored format. Changing their text rebuilds every user's index.
"""

import operator
import string
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from sqlalchemy import Float, Select, Text, and_, bindparam, cast, column, func, literal_column, select, table
from sqlalchemy import tuple_ as row
from sqlalchemy.dialects import postgresql, sqlite

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.model.naming import shortened
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, SearchIndex
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.query import TextSearch

# A tsvector holds at most 1 MB, and a longer text would make its row's INSERT fail.
INDEXED_CHARACTERS = 100_000
_MAX_STEM_BYTES = 36
# ASCII's punctuation. PostgreSQL would keep `bob@example.com` or `INV-001` whole, where SQLite splits.
_SEPARATORS = "[!-/:-@[-`{-~]"

_POSTGRES: Any = postgresql.dialect()  # type: ignore[no-untyped-call]
_SQLITE: Any = sqlite.dialect()


class TextMatch(NamedTuple):
    condition: Any
    # Higher is better. It depends on the row alone, so it tells nothing of rows out of scope.
    score: Any
    # What a statement must join, and on what, to use `score`.
    join: tuple[Any, Any] | None = None

    def joined(self, statement: Select[Any], model: ModelSpec) -> Select[Any]:
        return statement if self.join is None else statement.join_from(model.cls, *self.join)


def search_schema(model: ModelSpec, index: SearchIndex) -> RawSchema:
    name, source = _name(model), model.mapper.local_table
    quote = _POSTGRES.identifier_preparer.quote
    columns: list[Any] = [column(field.column.name) for field in index.fields]
    document = _document(index, columns).compile(dialect=_POSTGRES)
    schema = f"{quote(source.schema)}." if source.schema else ""
    triggers = [f"{name}_{event}" for event in ("insert", "update", "delete")]
    return RawSchema(
        name=name,
        create={
            "postgresql": [
                f"CREATE INDEX {quote(name)} ON {schema}{quote(source.description)} USING gin ({document})"
            ],
            "sqlite": _sqlite_definitions(model, index),
        },
        drop={
            "postgresql": [f"DROP INDEX IF EXISTS {schema}{quote(name)}"],
            "sqlite": [
                *(f"DROP TRIGGER IF EXISTS {_quoted(trigger)}" for trigger in triggers),
                *(f"DROP TABLE IF EXISTS {_quoted(each)}" for each in (name, f"{name}_keys")),
            ],
        },
        # FTS5 keeps its index in five tables of its own.
        owns=[
            name,
            *triggers,
            *(f"{name}_{part}" for part in ("keys", "config", "content", "data", "docsize", "idx")),
        ],
    )


def _name(model: ModelSpec) -> str:
    source = model.mapper.local_table
    stem = f"{source.schema}_{source.description}" if source.schema else source.description
    return f"maniflex_search_{shortened(stem, _MAX_STEM_BYTES)}"


def _quoted(name: str) -> str:
    return str(_SQLITE.identifier_preparer.quote(name))


def _sqlite_definitions(model: ModelSpec, index: SearchIndex) -> list[str]:
    """FTS5 knows rows by a number. A table of keys gives one to a key of any type, and VACUUM keeps it."""
    name = _name(model)
    words, keys, source = (
        _quoted(name),
        _quoted(f"{name}_keys"),
        _quoted(model.mapper.local_table.description),
    )
    key = {f"key_{n}": _quoted(field.column.name) for n, field in enumerate(model.key)}
    texts = {f"text_{n}": _quoted(field.column.name) for n, field in enumerate(index.fields)}
    key_types = [f"key_{n} {_sqlite_type(field)}" for n, field in enumerate(model.key)]
    tokenizer = f"{'porter ' if index.language == 'english' else ''}unicode61 remove_diacritics 0"

    def of(prefix: str, columns: dict[str, str]) -> str:
        return ", ".join(f"{prefix}.{each}" for each in columns.values())

    def cut(prefix: str) -> str:
        return ", ".join(f"substr({prefix}.{each}, 1, {INDEXED_CHARACTERS})" for each in texts.values())

    def same_key(prefix: str) -> str:
        # The plus drops the column's affinity, which could keep the index from being used.
        return " AND ".join(f"{keys}.{ours} = +{prefix}.{theirs}" for ours, theirs in key.items())

    def remove(prefix: str) -> str:
        return (
            f"DELETE FROM {words} WHERE rowid = (SELECT id FROM {keys} WHERE {same_key(prefix)}); "
            f"DELETE FROM {keys} WHERE {same_key(prefix)};"
        )

    insert_keys = f"INSERT INTO {keys} ({', '.join(key)})"
    insert_words = f"INSERT INTO {words} (rowid, {', '.join(texts)})"
    # REPLACE removes a row without running the delete trigger.
    add = (
        f"{remove('new')} {insert_keys} VALUES ({of('new', key)}); "
        f"{insert_words} SELECT id, {cut('new')} FROM {keys} WHERE {same_key('new')};"
    )
    changed = " OR ".join(f"old.{each} IS NOT new.{each}" for each in (*key.values(), *texts.values()))
    trigger = {
        event: f"CREATE TRIGGER {_quoted(f'{name}_{event}')}" for event in ("insert", "update", "delete")
    }
    return [
        f"CREATE TABLE {keys} (id INTEGER PRIMARY KEY, {', '.join(key_types)}, UNIQUE ({', '.join(key)}))",
        f"CREATE VIRTUAL TABLE {words} USING fts5({', '.join(texts)}, tokenize='{tokenizer}')",
        f"{insert_keys} SELECT {of(source, key)} FROM {source}",
        f"{insert_words} SELECT {keys}.id, {cut(source)} FROM {source} JOIN {keys} ON {same_key(source)}",
        f"{trigger['insert']} AFTER INSERT ON {source} BEGIN {add} END",
        f"{trigger['update']} AFTER UPDATE ON {source} WHEN {changed} BEGIN {remove('old')} {add} END",
        f"{trigger['delete']} AFTER DELETE ON {source} BEGIN {remove('old')} END",
    ]


def _sqlite_type(field: FieldSpec) -> str:
    """With this in the definition, changing the key's type rebuilds the index."""
    return {Kind.INTEGER: "INTEGER", Kind.TEXT: "TEXT", Kind.UUID: "CHAR(32)"}.get(field.codec.kind, "BLOB")


def _document(index: SearchIndex, columns: Sequence[Any]) -> Any:
    """It has no parameter, since it must match the indexed expression to the letter."""
    parts: list[Any] = [func.coalesce(cast(each, Text), literal_column("''")) for each in columns]
    text = reduce(lambda left, right: left.op("||")(literal_column("' '")).op("||")(right), parts)
    start = func.left(text, literal_column(str(INDEXED_CHARACTERS)))
    words = func.regexp_replace(start, *map(literal_column, (f"'{_SEPARATORS}'", "' '", "'g'")))
    return func.to_tsvector(_configuration(index), words)


def _configuration(index: SearchIndex) -> Any:
    return literal_column(f"'{index.language}'::regconfig")


class FullText:
    """PostgreSQL's."""

    def match(self, model: ModelSpec, index: SearchIndex, fields: Sequence[FieldSpec]) -> TextMatch:
        """The text is the parameter `search`. `fields` are all of the index's, or some."""
        words = func.plainto_tsquery(_configuration(index), bindparam("search", type_=Text()))
        documents = [
            _document(index, [field.attribute for field in each])
            for each in dict.fromkeys((index.fields, fields))
        ]
        # The 1 divides by the logarithm of the length, so that the densest match comes first.
        score = func.ts_rank(documents[-1], words, literal_column("1"), type_=Float)
        return TextMatch(and_(*(each.bool_op("@@")(words) for each in documents)), score)

    def bound(self, index: SearchIndex, search: TextSearch) -> str:
        return self._words(search)

    def _words(self, search: TextSearch) -> str:
        return search.text.translate(dict.fromkeys(map(ord, string.punctuation), " "))


class SQLiteFullText(FullText):
    def match(self, model: ModelSpec, index: SearchIndex, fields: Sequence[FieldSpec]) -> TextMatch:
        name = _name(model)
        positions = [index.fields.index(field) for field in fields]
        words = table(name, column("rowid"), *(column(f"text_{n}") for n in positions))
        keys = table(f"{name}_keys", column("id"), *(column(f"key_{n}") for n in range(len(model.key))))
        itself: Any = literal_column(_quoted(name))
        # bm25 would tell how many rows of other tenants have a word. This is its other half.
        marked = [func.highlight(itself, *map(literal_column, (str(n), "'.'", "''"))) for n in positions]
        length, grown = _length(words.c[f"text_{n}"] for n in positions), _length(marked)
        hits = (
            select(*list(keys.c)[1:], length.label("length"), (grown - length).label("count"))
            .select_from(words.join(keys, keys.c.id == words.c.rowid))
            .where(itself.bool_op("MATCH")(bindparam("search", type_=Text())))
            .cte()
            .prefix_with("MATERIALIZED")
        )
        theirs, ours = list(hits.c)[: len(model.key)], [field.attribute for field in model.key]
        score = cast(hits.c["count"], Float) / (hits.c["count"] + 0.3 + hits.c.length * 0.002)
        same_key = and_(*map(operator.eq, ours, theirs))
        return TextMatch(
            row(*ours).in_(select(*theirs).correlate(None)), cast(score, Float), (hits, same_key)
        )

    def bound(self, index: SearchIndex, search: TextSearch) -> str:
        # In quotes, nothing is FTS5's syntax.
        terms = [term for term in self._words(search).split() if any(map(str.isalnum, term))]
        columns = " ".join(f"text_{index.fields.index(field)}" for field in search.fields)
        phrases = " ".join(f'"{term}"' for term in terms or [""])
        return f"{{{columns}}} : ({phrases})"


def _length(texts: Any) -> Any:
    return reduce(operator.add, (func.coalesce(func.length(each), literal_column("0")) for each in texts))
