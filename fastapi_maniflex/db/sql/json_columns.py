"""Looks inside JSON columns, with the same answers on both databases. Keys are bound, never spliced."""

import json
from decimal import Decimal
from typing import Any

from sqlalchemy import Numeric, Text, and_, bindparam, case, cast, func, literal, literal_column, or_, select
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.types import NullType, TypeEngine

Keys = tuple[str, ...]

_EMPTY = literal_column("''", Text)


def _word(text: str) -> Any:
    return literal_column(f"'{text}'", Text)


class JsonSql:
    """PostgreSQL's."""

    number_type: TypeEngine[Any] = Numeric()

    def is_null(self, column: Any, keys: Keys) -> Any:
        """SQLAlchemy stores None as JSON's null, and both read back the same."""
        return func.coalesce(self._type(column, keys), _word("null")) == _word("null")

    def text(self, column: Any, keys: Keys) -> Any:
        """A string, a number or a boolean as text, and null for anything else."""
        is_scalar = self._type(column, keys).in_([_word("string"), _word("number"), _word("boolean")])
        return case((is_scalar, self._text(column, keys)))

    def string(self, column: Any, keys: Keys) -> Any:
        return case((self._type(column, keys) == _word("string"), self._text(column, keys)))

    def number(self, column: Any, keys: Keys) -> Any:
        return case((self._type(column, keys) == _word("number"), cast(self._text(column, keys), Numeric)))

    def bound_number(self, text: str) -> Any:
        return Decimal(text)

    def has(self, column: Any, keys: Keys, name: str) -> Any:
        """Whether a list has the item that `bound_item` gave for `name`."""
        items = self._at(column, keys)
        spellings = [cast(bindparam(each, type_=Text()), JSONB) for each in (name, f"{name}_typed")]
        return or_(*(items.bool_op("@>")(spelling) for spelling in spellings))

    def bound_item(self, name: str, text: str, *, is_literal: bool) -> dict[str, str]:
        """`is_literal` says that the text also spells a number or a boolean."""
        string = json.dumps([text], ensure_ascii=False)
        return {name: string, f"{name}_typed": f"[{text}]" if is_literal else string}

    def translation(self, column: Any, locales: tuple[str, ...], *, or_any: bool) -> Any:
        found = [func.nullif(self.string(column, (locale,)), _EMPTY, type_=Text) for locale in locales]
        return func.coalesce(*found, self._any_string(column), type_=Text) if or_any else found[0]

    def _any_string(self, column: Any) -> Any:
        pairs = func.jsonb_each(cast(column, JSONB)).table_valued("key", "value")
        text = func.nullif(self.string(pairs.c.value, ()), _EMPTY)
        first = select(text).where(text.is_not(None)).order_by(pairs.c.key.collate("C")).limit(1)
        is_map = self._type(column, ()) == _word("object")
        bare = func.nullif(self.string(column, ()), _EMPTY)
        return case((is_map, first.correlate_except(pairs).scalar_subquery()), else_=bare)

    def _at(self, column: Any, keys: Keys) -> Any:
        value: Any = cast(column, JSONB)
        for key in keys:
            value = value.op("->", precedence=100, return_type=JSONB)(cast(literal(key, Text), Text))
        return value

    def _type(self, column: Any, keys: Keys) -> Any:
        return func.jsonb_typeof(self._at(column, keys), type_=Text)

    def _text(self, column: Any, keys: Keys) -> Any:
        return self._at(column, keys).op("#>>", precedence=100, return_type=Text)(literal_column("'{}'"))


class SQLiteJsonSql(JsonSql):
    number_type = NullType()

    def text(self, column: Any, keys: Keys) -> Any:
        kind = self._type(column, keys)
        return case(
            (kind.in_([_word("true"), _word("false")]), kind),
            (
                kind.in_([_word("text"), _word("integer"), _word("real")]),
                cast(self._text(column, keys), Text),
            ),
        )

    def string(self, column: Any, keys: Keys) -> Any:
        return case((self._type(column, keys) == _word("text"), self._text(column, keys)))

    def number(self, column: Any, keys: Keys) -> Any:
        is_number = self._type(column, keys).in_([_word("integer"), _word("real")])
        return case((is_number, func.json_extract(column, _path(keys))))

    def bound_number(self, text: str) -> Any:
        number = Decimal(text)
        return int(number) if number == int(number) and abs(number) < 2**63 else float(number)

    def has(self, column: Any, keys: Keys, name: str) -> Any:
        items = func.json_each(column, _path(keys)).table_valued("atom", "type")
        truths = [_word("true"), _word("false")]
        matches = []
        for each in (name, f"{name}_typed"):
            wanted, first = bindparam(each, type_=Text()), _word("$[0]")
            # True and 1 have one value here, and only their types differ.
            is_alike = items.c.type.in_(truths) == func.json_type(wanted, first).in_(truths)
            matches.append(and_(items.c.atom == func.json_extract(wanted, first), is_alike))
        found: Any = (
            select(literal_column("1")).select_from(items).where(or_(*matches)).correlate_except(items)
        )
        return and_(self._type(column, keys) == _word("array"), found.exists())

    def _any_string(self, column: Any) -> Any:
        pairs = func.json_each(column).table_valued("key", "atom", "type")
        first = select(pairs.c.atom).where(
            pairs.c.type == _word("text"),
            pairs.c.atom != _EMPTY,
            func.typeof(pairs.c.key) != _word("integer"),
        )
        return first.order_by(pairs.c.key).limit(1).correlate_except(pairs).scalar_subquery()

    def _type(self, column: Any, keys: Keys) -> Any:
        return func.json_type(column, _path(keys), type_=Text)

    def _text(self, column: Any, keys: Keys) -> Any:
        return func.json_extract(column, _path(keys), type_=Text)


def _path(keys: Keys) -> Any:
    return literal("$" + "".join(f".{json.dumps(key)}" for key in keys), Text)
