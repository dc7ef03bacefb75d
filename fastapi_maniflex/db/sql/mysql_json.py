"""Builds the SQL that looks inside JSON columns on MySQL and MariaDB."""

import json
from typing import Any

from sqlalchemy import Numeric, Text, and_, case, cast, func, literal, literal_column, or_, select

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

    def _is(self, column: Any, keys: Keys, json_type: str) -> Any:
        return self._type(column, keys) == literal_column(f"'{json_type}'")

    def _elements(self, json_list: Any) -> Any:
        return rows_of(json_list, "JSON")

    def _string_at(self, json_list: Any, position: int) -> Any:
        return func.json_unquote(func.json_extract(json_list, literal_column(f"'$[{position}]'")))

    def _has_one(self, column: Any, keys: Keys, candidates: list[Any]) -> Any:
        items = self._at(column, keys)
        has_item = or_(*(func.json_contains(items, candidate) == 1 for candidate in candidates))
        return and_(self._is(column, keys, "array"), has_item)

    def _any_string(self, column: Any) -> Any:
        names = rows_of(func.json_keys(column), "VARCHAR(255) CHARACTER SET utf8mb4")
        value = func.json_extract(column, func.concat(literal_column("'$.'"), func.json_quote(names.c.value)))
        text = func.nullif(self.string(value, ()), _EMPTY)
        first = select(text).where(text.is_not(None)).order_by(as_exact_text(names.c.value)).limit(1)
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
