"""Builds SQL that looks inside JSON columns, with the same results on both databases.

JSON keys are always bound as parameters, never written into the SQL.
"""

import json
from decimal import Decimal
from typing import Any

from sqlalchemy import (
    Numeric,
    Select,
    Subquery,
    Text,
    and_,
    bindparam,
    case,
    cast,
    func,
    literal,
    literal_column,
    or_,
    select,
)
from sqlalchemy.dialects.postgresql import JSONB, array
from sqlalchemy.types import NullType, TypeEngine

from fastapi_maniflex.model.output.exposure import LIST_INDEX

Keys = tuple[str, ...]

_EMPTY = literal_column("''", Text)


def _literal(text: str) -> Any:
    """Return a constant as a SQL string literal. The text is not escaped, so it must never be input."""
    return literal_column(f"'{text}'", Text)


class JsonSql:
    """Builds the SQL for the value at `keys` in a JSON column. This base class is for PostgreSQL."""

    number_type: TypeEngine[Any] = Numeric()

    def is_null(self, column: Any, keys: Keys) -> Any:
        """Return the condition that a value is missing, SQL NULL or JSON null.

        SQLAlchemy stores None as JSON null, and both kinds of null read back as None.
        """
        return func.coalesce(self._type(column, keys), _literal("null")) == _literal("null")

    def text(self, column: Any, keys: Keys) -> Any:
        """Return a string, number or boolean as text, and NULL for any other value."""
        scalar_types = [_literal("string"), _literal("number"), _literal("boolean")]
        return case((self._type(column, keys).in_(scalar_types), self._text(column, keys)))

    def string(self, column: Any, keys: Keys) -> Any:
        """Return the value if it is a string, and NULL otherwise."""
        return case((self._type(column, keys) == _literal("string"), self._text(column, keys)))

    def number(self, column: Any, keys: Keys) -> Any:
        """Return the value if it is a number, and NULL otherwise."""
        return case((self._type(column, keys) == _literal("number"), cast(self._text(column, keys), Numeric)))

    def bound_number(self, text: str) -> Any:
        """Convert a filter's text to the value to bind for a comparison with `number()`."""
        return Decimal(text)

    def has(self, column: Any, keys: Keys, name: str) -> Any:
        """Return the condition that a list has an item, which is bound as `name` and as `name_typed`.

        Each parameter is a JSON list of one item. A match with either is enough.
        """
        return self._has_one(
            column, keys, [bindparam(each, type_=Text()) for each in (name, f"{name}_typed")]
        )

    def has_several(self, column: Any, keys: Keys, name: str, *, needs_all: bool) -> Any:
        """Return the condition that a list has any, or all, of some items.

        The parameter `name` is a JSON list that holds, for each item, the two values that `has` binds.
        """
        wanted = self._elements(bindparam(name, type_=Text()))
        is_present = self._has_one(column, keys, [self._string_at(wanted.c.value, n) for n in (0, 1)])
        rows: Any = select(literal_column("1")).select_from(wanted).correlate_except(wanted)
        matches = ~rows.where(~is_present).exists() if needs_all else rows.where(is_present).exists()
        return and_(self._type(column, keys) == _literal("array"), matches)

    def list_at(self, column: Any, keys: Keys) -> Any:
        """Return the value if it is a list, and NULL otherwise."""
        return case((self._type(column, keys) == _literal("array"), self._at(column, keys)))

    def items(self, json_list: Any) -> tuple[Any, Any, Any]:
        """Return a table of the items in a `list_at` value, and each item as `text` and `number` give it."""
        items = self._elements(json_list)
        return items, self.text(items.c.value, ()), self.number(items.c.value, ())

    def item_source(self, rows: Select[Any]) -> Subquery:
        """Return rows as a subquery whose columns `items` can read."""
        return rows.subquery()

    def _elements(self, json_list: Any) -> Any:
        return func.jsonb_array_elements(cast(json_list, JSONB)).table_valued("value")

    def _string_at(self, json_list: Any, position: int) -> Any:
        return json_list.op("->>", precedence=100, return_type=Text)(literal_column(str(position)))

    def _has_one(self, column: Any, keys: Keys, candidates: list[Any]) -> Any:
        items = self._at(column, keys)
        return or_(*(items.bool_op("@>")(cast(candidate, JSONB)) for candidate in candidates))

    def translation(self, column: Any, locales: tuple[str, ...], *, or_any: bool) -> Any:
        """Return the text in the first locale, or NULL if it is missing or empty.

        With `or_any`, fall back to the other locales in order, and then to any translation at all.
        """
        texts = [func.nullif(self.string(column, (locale,)), _EMPTY, type_=Text) for locale in locales]
        return func.coalesce(*texts, self._any_string(column), type_=Text) if or_any else texts[0]

    def _any_string(self, column: Any) -> Any:
        """Return an object's first non-empty string in key order, or the value itself if it is a string."""
        pairs = func.jsonb_each(cast(column, JSONB)).table_valued("key", "value")
        text = func.nullif(self.string(pairs.c.value, ()), _EMPTY)
        first = select(text).where(text.is_not(None)).order_by(pairs.c.key.collate("C")).limit(1)
        is_map = self._type(column, ()) == _literal("object")
        bare = func.nullif(self.string(column, ()), _EMPTY)
        return case((is_map, first.correlate_except(pairs).scalar_subquery()), else_=bare)

    def _at(self, column: Any, keys: Keys) -> Any:
        value: Any = cast(column, JSONB)
        for key in keys:
            step: Any = cast(literal(key, Text), Text)
            operator = "->"
            if LIST_INDEX.fullmatch(key):
                # This operator reads the text as an object's key or as a list's index, whichever it finds.
                operator = "#>"
                step = array([step])
            value = value.op(operator, precedence=100, return_type=JSONB)(step)
        return value

    def _type(self, column: Any, keys: Keys) -> Any:
        return func.jsonb_typeof(self._at(column, keys), type_=Text)

    def _text(self, column: Any, keys: Keys) -> Any:
        return self._at(column, keys).op("#>>", precedence=100, return_type=Text)(literal_column("'{}'"))


class SQLiteJsonSql(JsonSql):
    """Builds the same expressions with SQLite's JSON functions."""

    number_type = NullType()

    def text(self, column: Any, keys: Keys) -> Any:
        json_type = self._type(column, keys)
        is_boolean = json_type.in_([_literal("true"), _literal("false")])
        is_other_scalar = json_type.in_([_literal("text"), _literal("integer"), _literal("real")])
        return case((is_boolean, json_type), (is_other_scalar, cast(self._text(column, keys), Text)))

    def string(self, column: Any, keys: Keys) -> Any:
        return case((self._type(column, keys) == _literal("text"), self._text(column, keys)))

    def number(self, column: Any, keys: Keys) -> Any:
        is_number = self._type(column, keys).in_([_literal("integer"), _literal("real")])
        return case((is_number, func.json_extract(column, _path(column, keys))))

    def bound_number(self, text: str) -> Any:
        number = Decimal(text)
        return int(number) if number == int(number) and abs(number) < 2**63 else float(number)

    def items(self, json_list: Any) -> tuple[Any, Any, Any]:
        items = self._elements(json_list)
        json_type = items.c.type
        is_boolean = json_type.in_([_literal("true"), _literal("false")])
        is_number = json_type.in_([_literal("integer"), _literal("real")])
        text = case((is_boolean, json_type), else_=cast(items.c.atom, Text))
        return items, text, case((is_number, items.c.atom))

    def _elements(self, json_list: Any) -> Any:
        return func.json_each(json_list).table_valued("value", "atom", "type")

    def _string_at(self, json_list: Any, position: int) -> Any:
        return func.json_extract(json_list, _literal(f"$[{position}]"))

    def _at(self, column: Any, keys: Keys) -> Any:
        return self._text(column, keys)

    def _has_one(self, column: Any, keys: Keys, candidates: list[Any]) -> Any:
        items = func.json_each(column, _path(column, keys)).table_valued("atom", "type")
        booleans = [_literal("true"), _literal("false")]
        first = _literal("$[0]")
        matches = []
        for candidate in candidates:
            # SQLite extracts both true and 1 as 1, so only their types tell them apart.
            same_type = items.c.type.in_(booleans) == func.json_type(candidate, first).in_(booleans)
            matches.append(and_(items.c.atom == func.json_extract(candidate, first), same_type))
        rows: Any = select(literal_column("1")).select_from(items).where(or_(*matches))
        return and_(self._type(column, keys) == _literal("array"), rows.correlate_except(items).exists())

    def _any_string(self, column: Any) -> Any:
        pairs = func.json_each(column).table_valued("key", "atom", "type")
        first = select(pairs.c.atom).where(
            pairs.c.type == _literal("text"),
            pairs.c.atom != _EMPTY,
            func.typeof(pairs.c.key) != _literal("integer"),
        )
        return first.order_by(pairs.c.key).limit(1).correlate_except(pairs).scalar_subquery()

    def _type(self, column: Any, keys: Keys) -> Any:
        return func.json_type(column, _path(column, keys), type_=Text)

    def _text(self, column: Any, keys: Keys) -> Any:
        return func.json_extract(column, _path(column, keys), type_=Text)


def _path(column: Any, keys: Keys) -> Any:
    """Return the SQL for SQLite's path to a value. A number is a key or an index, depending on the row."""
    if any(map(LIST_INDEX.fullmatch, keys)):
        return func.maniflex_json_path(column, literal(json.dumps(keys), Text))
    return literal("$" + "".join(f".{json.dumps(key)}" for key in keys), Text)
