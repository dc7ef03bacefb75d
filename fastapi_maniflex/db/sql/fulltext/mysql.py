"""Full-text search on MySQL and MariaDB: a FULLTEXT index on a generated column.

The index leaves out short and common words, so it only narrows the rows. A second condition decides.
"""

import json
import unicodedata
from typing import Any

from sqlalchemy import (
    Connection,
    Float,
    Text,
    and_,
    bindparam,
    func,
    literal_column,
    or_,
    select,
    type_coerce,
)
from sqlalchemy.dialects import mysql

from fastapi_maniflex.db.sql.exact_text import as_exact_text
from fastapi_maniflex.db.sql.fulltext.base import FullText, IndexDefinition, TextMatch, index_name
from fastapi_maniflex.db.sql.mysql_json import rows_of
from fastapi_maniflex.model.search_text import (
    INDEXED_CHARACTERS,
    UNSPACED_RUN,
    without_accents,
    without_punctuation,
)
from fastapi_maniflex.model.spec import ModelSpec, SearchIndex
from fastapi_maniflex.query.query import TextSearch

_PREPARER: Any = mysql.dialect().identifier_preparer
_COLUMN = "maniflex_search"
# This ignores case and accents, and both servers have it.
_COLLATION = "utf8mb4_unicode_520_ci"
# By default, InnoDB indexes the words of this length, except for its stopwords.
_INDEXED_LENGTHS = range(3, 85)
_STOPWORDS = (
    *("about", "are", "com", "for", "from", "how", "that", "the", "this", "und"),
    *("was", "what", "when", "where", "who", "will", "with", "www"),
)
_SEPARATORS = r"[\x{01}-\x{2f}\x{3a}-\x{40}\x{5b}-\x{60}\x{7b}-\x{7f}\p{P}\p{Z}]"


class MySQLFullText(FullText):
    def define(self, model: ModelSpec, index: SearchIndex) -> IndexDefinition:
        table = _PREPARER.format_table(model.table)
        name = _PREPARER.quote(index_name(model))
        joined = f"CONCAT_WS(' ', {', '.join(_PREPARER.quote(field.column.name) for field in index.fields)})"
        # InnoDB takes an underscore for a letter.
        text = f"REPLACE(LEFT({joined}, {INDEXED_CHARACTERS}), '_', ' ')"
        column = (
            f"{_COLUMN} MEDIUMTEXT CHARACTER SET utf8mb4 COLLATE {_COLLATION} AS ({text}) STORED INVISIBLE"
        )
        return IndexDefinition(
            [
                f"ALTER TABLE {table} ADD COLUMN {column}",
                f"CREATE FULLTEXT INDEX {name} ON {table} ({_COLUMN})",
            ],
            [f"ALTER TABLE {table} DROP COLUMN {_COLUMN}"],
            [index_name(model), f"{model.table.name}.{_COLUMN}"],
        )

    def has_old_index(self, connection: Connection, model: ModelSpec) -> bool:
        return False

    def match(self, model: ModelSpec, index: SearchIndex, search: TextSearch) -> TextMatch:
        words = bindparam("search", type_=Text())
        indexed: Any = literal_column(f"{_PREPARER.quote(model.table.name)}.{_COLUMN}")
        is_candidate = or_(
            words == literal_column("''"), mysql.match(indexed, against=words).in_boolean_mode()
        )
        space: Any = literal_column("' '")
        joined = func.left(
            func.concat_ws(space, *(field.attribute for field in search.fields)), INDEXED_CHARACTERS
        )
        spaced = func.regexp_replace(as_exact_text(joined), _SEPARATORS, space)
        text = type_coerce(func.concat(space, spaced, space), Text).collate(_COLLATION)
        patterns = rows_of(bindparam("search_patterns", type_=Text()), "TEXT CHARACTER SET utf8mb4")
        missing: Any = (
            select(literal_column("1")).select_from(patterns).where(text.not_like(patterns.c.value))
        )
        # The server's own relevance would reveal how many rows of other tenants have a word.
        first = bindparam("search_first", type_=Text())
        length = func.char_length(joined)
        rest = func.char_length(func.replace(func.lower(as_exact_text(joined)), first, ""))
        hits = func.greatest((length - rest).self_group().op("/")(func.char_length(first)), 1)
        score = hits.op("/")((hits + length * 0.002 + 0.3).self_group())
        return TextMatch(
            and_(is_candidate, ~missing.correlate_except(patterns).exists()), type_coerce(score, Float)
        )

    def parameters(self, index: SearchIndex, search: TextSearch) -> dict[str, Any]:
        plain = "".join(c if not _is_separator(c) else " " for c in without_punctuation(search.text).lower())
        runs = UNSPACED_RUN.findall(plain)
        words = [word for word in UNSPACED_RUN.sub(" ", plain).split() if any(map(str.isalnum, word))]
        end = "%" if search.is_prefix else " %"
        patterns = [*(f"% {word}{end}" for word in words), *(f"%{run}%" for run in runs)]
        indexed = [f"+{word}" + "*" * search.is_prefix for word in words if _is_indexed(word, search)]
        return {
            "search": " ".join(indexed),
            # Text with no word finds nothing, and the empty pattern matches nothing.
            "search_patterns": json.dumps(patterns or [""], ensure_ascii=False),
            "search_first": [*words, *runs, " "][0],
        }


def _is_separator(character: str) -> bool:
    return unicodedata.category(character)[0] in "PZC"


def _is_indexed(word: str, search: TextSearch) -> bool:
    plain = without_accents(word)
    is_stopword = (
        any(each.startswith(plain) for each in _STOPWORDS) if search.is_prefix else plain in _STOPWORDS
    )
    return word.isalnum() and len(word) in _INDEXED_LENGTHS and not is_stopword
