"""Builds the SQL that looks inside JSON columns on MySQL and MariaDB."""

import json
from typing import Any

from sqlalchemy import (
    Numeric,
    Select,
    Subquery,
    Text,
    and_,
    case,
    cast,
    func,
    literal,
    literal_column,
    or_,
    select,
)

from fastapi_maniflex.db.sql.exact_text import as_exact_text
from fastapi_maniflex.db.sql.json_columns import JsonSql, Keys
from fastapi_maniflex.model.output.exposure import LIST_INDEX

_NUMBER_TYPES = ("INTEGER", "UNSIGNED INTEGER", "DOUBLE", "DECIMAL")
_EMPTY: Any = literal_column("''", Text)


def rows_of(json_list: Any, sql_type: str) -> Any:
    """Return a table that has each item of a JSON list in its column `value`."""
    columns: Any = literal_column(f"'$[*]' COLUMNS (value {sql_type} PATH '$')")
    return func.json_table(json_list, columns).table_valued("value")


class MySQLJsonSql(JsonSql):
    def number(self, column: Any, keys: Keys) -> Any:
        return case((self._is(column, keys, "number"), cast(self._text(column, keys), Numeric(65, 30))))

    def item_source(self, rows: Select[Any]) -> Subquery:
        # JSON_TABLE fails on a subquery that MySQL 8 has merged into its statement. A LIMIT prevents that.
        return rows.limit(2**62).subquery()

    def _is(self, column: Any, keys: Keys, json_type: str) -> Any:
        return self._type(column, keys) == literal_column(f"'{json_type}'")

    def _elements(self, json_list: Any) -> Any:
        return rows_of(json_list, "JSON")

    def _string_at(self, json_list: Any, position: int) -> Any:
        return func.json_unquote(func.json_extract(json_list, literal_column(f"'$[{position}]'")))

    def _has_one(self, column: Any, keys: Keys, candidates: list[Any]) -> Any:
        # JSON_CONTAINS would look inside nested lists, and on MariaDB compare strings with their escapes.
        items = self._elements(self._at(column, keys))
        item = items.c.value
        matches = []
        for candidate in candidates:
            wanted = func.json_extract(candidate, literal_column("'$[0]'"))
            is_same_text = and_(
                self._type(item, ()) == self._type(wanted, ()), self.text(item, ()) == self.text(wanted, ())
            )
            matches.append(func.coalesce(self.number(item, ()) == self.number(wanted, ()), is_same_text))
        # MySQL 8 does not see that JSON_TABLE reads the outer row, unless the WHERE clause does too.
        rows: Any = (
            select(func.count()).select_from(items).where(self._is(column, keys, "array"), or_(*matches))
        )
        return rows.correlate_except(items).scalar_subquery() > 0

    def _any_string(self, column: Any) -> Any:
        names = rows_of(func.json_keys(column), "VARCHAR(255) CHARACTER SET utf8mb4")
        value = func.json_extract(column, func.concat(literal_column("'$.'"), func.json_quote(names.c.value)))
        text = func.nullif(self.string(value, ()), _EMPTY)
        first = (
            select(text)
            .select_from(names)
            .where(text.is_not(None))
            .order_by(as_exact_text(names.c.value))
            .limit(1)
        )
        bare = func.nullif(self.string(column, ()), _EMPTY)
        return case(
            (self._is(column, (), "object"), first.correlate_except(names).scalar_subquery()), else_=bare
        )

    def _at(self, column: Any, keys: Keys) -> Any:
        value = column
        for key in keys:
            member = f"$.{json.dumps(key, ensure_ascii=False)}"
            if not LIST_INDEX.fullmatch(key):
                value = func.json_extract(value, literal(member, Text))
                continue
            # An index of 0 would also find a value that is no list.
            item = f"$[last-{-int(key) - 1}]" if key.startswith("-") else f"$[{key}]"
            is_list = func.json_type(value) == literal_column("'ARRAY'")
            value = func.json_extract(
                value, case((is_list, literal(item, Text)), else_=literal(member, Text))
            )
        return value

    def _type(self, column: Any, keys: Keys) -> Any:
        name = func.json_type(self._at(column, keys), type_=Text)
        is_number = name.in_([literal_column(f"'{each}'") for each in _NUMBER_TYPES])
        return case((is_number, literal_column("'number'", Text)), else_=func.lower(name))

    def _text(self, column: Any, keys: Keys) -> Any:
        return as_exact_text(func.json_unquote(self._at(column, keys)))
