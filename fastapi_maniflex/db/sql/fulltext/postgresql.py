"""Full-text search on PostgreSQL: GIN indexes on `tsvector` expressions, with no extension.

An expression has no bound parameters, because a query must match the indexed expression exactly.
"""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

from sqlalchemy import (
    ARRAY,
    Connection,
    Float,
    Grouping,
    Text,
    all_,
    and_,
    bindparam,
    case,
    cast,
    column,
    func,
    literal_column,
    select,
)
from sqlalchemy.dialects import postgresql

from fastapi_maniflex.db.sql.fulltext.base import FullText, IndexDefinition, TextMatch, index_name
from fastapi_maniflex.model.search_text import (
    INDEXED_CHARACTERS,
    PLAIN_LETTERS,
    UNSPACED_RANGES,
    UNSPACED_RUN,
    spaced_out,
    without_accents,
    without_punctuation,
)
from fastapi_maniflex.model.spec import ModelSpec, SearchIndex
from fastapi_maniflex.query.query import TextSearch

_POSTGRES: Any = postgresql.dialect()  # type: ignore[no-untyped-call]
# ASCII punctuation. SQLite splits on it, but PostgreSQL would keep `bob@example.com` or `INV-001` whole.
_SEPARATORS = "[!-/:-@[-`{-~]"
# These languages' stemmers need no accents. For any other, the words are indexed with their accents too.
_ACCENTLESS = ("english", "simple")
_WORD = re.compile(r"[^\W_]+")


class PostgresFullText(FullText):
    def define(self, model: ModelSpec, index: SearchIndex) -> IndexDefinition:
        table = model.table
        quote = _POSTGRES.identifier_preparer.quote
        schema = f"{quote(table.schema)}." if table.schema else ""
        names = [index_name(model), f"{index_name(model)}_prefix"]
        text = _joined([column(field.column.name) for field in index.fields])

        def create(name: str, document: Any) -> str:
            sql = document.compile(dialect=_POSTGRES)
            return f"CREATE INDEX {quote(name)} ON {schema}{quote(table.description)} USING gin (({sql}));"

        current = f"{create(names[0], _words(index, text))} {create(names[1], _prefixes(text))}"
        old = create(names[0], _vector(index.language, text))
        # Only a UTF-8 database can normalize text. Any other keeps format 1.
        choice = f"IF getdatabaseencoding() = 'UTF8' THEN {current} ELSE {old} END IF;"
        block = f"DO $maniflex$ BEGIN {choice} END $maniflex$"
        return IndexDefinition(
            [block], [f"DROP INDEX IF EXISTS {schema}{quote(name)}" for name in names], names
        )

    def has_old_index(self, connection: Connection, model: ModelSpec) -> bool:
        quote = connection.dialect.identifier_preparer.quote
        schema = connection.schema_for_object(model.key[0].column.table)
        names = [quote(index_name(model) + suffix) for suffix in ("", "_prefix")]
        found = [
            func.to_regclass(f"{quote(schema)}.{name}" if schema else name).is_not(None) for name in names
        ]
        record: Any = connection.execute(select(*found, func.getdatabaseencoding())).one()
        has_index, has_prefixes, encoding = record
        return bool(encoding != "UTF8" or (has_index and not has_prefixes))

    def match(self, model: ModelSpec, index: SearchIndex, search: TextSearch) -> TextMatch:
        if index.is_vector:
            query = _either(
                _query(index.language, "search_as_typed", search), _query(index.language, "search", search)
            )
            if search.is_prefix:
                query = _either(query, _query("simple", "search_as_typed", search))
            vector = index.fields[0].attribute
            return TextMatch(vector.bool_op("@@")(query), _score(vector, query))

        # Matching all of the index's fields uses the index. Matching the search's too narrows the result.
        field_sets = dict.fromkeys((index.fields, search.fields))
        texts = [_joined([field.attribute for field in fields]) for fields in field_sets]
        language = "simple" if search.is_prefix else index.language
        query = _query(language, "search_as_typed", search)
        if search.has_old_index:
            documents = [_vector(language, text) for text in texts]
            scored = documents[-1]
        else:
            documents = [_prefixes(text) if search.is_prefix else _words(index, text) for text in texts]
            scored = _vector(language, _normalized(texts[-1]))
            query = _query(language, "search", search)
            if language not in _ACCENTLESS:
                query = _either(query, _query(language, "search_as_typed", search))
        conditions = [document.bool_op("@@")(query) for document in documents]
        if search.has_unspaced_text and not search.has_old_index:
            # The index finds the rows that have all the characters. This keeps those that have them in order.
            runs = bindparam("search_runs", type_=ARRAY(Text, dimensions=1))
            conditions.append(_without_accents(texts[-1]).like(all_(runs)))
        return TextMatch(and_(*conditions), _score(scored, query))

    def parameters(self, index: SearchIndex, search: TextSearch) -> dict[str, Any]:
        plain = without_accents(search.text)
        if index.is_vector:
            # The app's vector was made by PostgreSQL's own parser, which keeps addresses and codes whole.
            texts = [search.text, plain]
        else:
            texts = [without_punctuation(search.text), spaced_out(without_punctuation(plain))]
        if search.is_prefix:
            texts = [" & ".join(f"'{word}':*" for word in _terms(text)) for text in texts]
        runs = [f"%{run}%" for run in UNSPACED_RUN.findall(plain)]
        return {"search_as_typed": texts[0], "search": texts[1], "search_runs": runs}


def _terms(text: str) -> list[str]:
    """Split text into the words that can be quoted in a `tsquery`."""
    return [term for term in without_punctuation(text).split() if _WORD.search(term)]


def _constant(text: str) -> Any:
    """Return a constant as a string literal. The text is not escaped, so it must never be input."""
    return literal_column(f"'{text}'", Text)


def _configuration(language: str) -> Any:
    return literal_column(f"'{language}'::regconfig")


def _start(text: Any) -> Any:
    return func.left(text, literal_column(str(INDEXED_CHARACTERS)))


def _joined(columns: Sequence[Any]) -> Any:
    """Return the start of the columns' text, joined with spaces."""
    parts: list[Any] = [func.coalesce(cast(source, Text), literal_column("''")) for source in columns]
    return _start(reduce(lambda left, right: left.op("||")(literal_column("' '")).op("||")(right), parts))


def _replaced(text: Any, pattern: str, replacement: Any) -> Any:
    return func.regexp_replace(text, _constant(pattern), replacement, _constant("g"))


def _without_accents(text: Any) -> Any:
    """Return the SQL that does what `without_accents` does. It is ASCII, so any database can parse it."""
    text = _replaced(func.normalize(text, literal_column("NFKD")), r"[\u0300-\u036f]", _constant(""))
    text = func.normalize(text, literal_column("NFC"))
    for letter, plain in PLAIN_LETTERS.items():
        text = func.replace(text, func.chr(literal_column(str(ord(letter)))), _constant(plain))
    # One character can decompose into eighteen.
    return func.left(text, literal_column(str(INDEXED_CHARACTERS)), type_=Text)


def _normalized(text: Any) -> Any:
    """Return text without accents, and spaced out. ASCII text, which needs neither, skips the work."""
    unspaced = "".join(rf"\U{first:08x}-\U{last:08x}" for first, last in UNSPACED_RANGES)
    spaced = _replaced(_without_accents(text), f"[{unspaced}]", _constant(r" \& "))
    return case((func.octet_length(text) == func.length(text), text), else_=spaced)


def _vector(language: str, text: Any) -> Any:
    return func.to_tsvector(_configuration(language), _replaced(text, _SEPARATORS, _constant(" ")))


def _words(index: SearchIndex, text: Any) -> Any:
    """Return the expression of the main index, which holds the stems of the words."""
    plain = _vector(index.language, _normalized(text))
    return plain if index.language in _ACCENTLESS else _either(plain, _vector(index.language, text))


def _prefixes(text: Any) -> Any:
    """Return the expression of the index for prefixes, which holds the words whole."""
    return _vector("simple", _normalized(text))


def _query(language: str, name: str, search: TextSearch) -> Any:
    parse = func.to_tsquery if search.is_prefix else func.plainto_tsquery
    return parse(_configuration(language), bindparam(name, type_=Text()))


def _either(left: Any, right: Any) -> Any:
    return Grouping(left.op("||")(right))


def _score(document: Any, query: Any) -> Any:
    # The 1 divides by the logarithm of the length, so that the densest match comes first.
    return func.ts_rank(document, query, literal_column("1"), type_=Float)
