"""Builds SQL of our own from the tree of a client's. None of its text reaches the database.

Nothing that is built here can fail on a value. The database may test a condition on rows that are out of
scope, and an error would tell something of them.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal, InvalidOperation
from functools import reduce
from typing import Any, NamedTuple

from sqlalchemy import (
    BigInteger,
    Grouping,
    Numeric,
    Text,
    and_,
    case,
    cast,
    extract,
    func,
    literal,
    not_,
    or_,
)
from sqlglot import exp

from fastapi_maniflex.db.sql.binding import with_values
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.where import filter_condition, filter_values
from fastapi_maniflex.errors import hint, quoted
from fastapi_maniflex.model.markers import Encrypted, Upload
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec, Sources
from fastapi_maniflex.model.types.kinds import NUMBERS, UNORDERED, Kind
from fastapi_maniflex.model.virtual import column_type, virtual_field
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import json_filter
from fastapi_maniflex.query.operators import Operator
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.values import as_text
from fastapi_maniflex.resolvespec.dates import as_day, moved
from fastapi_maniflex.resolvespec.sql_parser import parse, refused

# Each with the operator that says the same from the other side.
_COMPARISONS: dict[Any, tuple[Operator, Operator, Callable[[Any, Any], Any]]] = {
    exp.EQ: (Operator.EQ, Operator.EQ, operator.eq),
    exp.NEQ: (Operator.NEQ, Operator.NEQ, operator.ne),
    exp.GT: (Operator.GT, Operator.LT, operator.gt),
    exp.GTE: (Operator.GTE, Operator.LTE, operator.ge),
    exp.LT: (Operator.LT, Operator.GT, operator.lt),
    exp.LTE: (Operator.LTE, Operator.GTE, operator.le),
}
_ARITHMETIC: dict[Any, Callable[[Any, Any], Any]] = {
    exp.Add: operator.add,
    exp.Sub: operator.sub,
    exp.Mul: operator.mul,
    exp.Div: lambda left, right: left / func.nullif(right, 0, type_=Numeric),
}
_DATE_PARTS = {"YEAR": 10_000, "MONTH": 100, "DAY": 1}
_MAX_DIGITS = 30
_FLOAT_RANGE = (Decimal("1e-307"), Decimal("1e308"))


class _Term(NamedTuple):
    sql: Any
    # It gives the term's type, and reads the values that the term is compared with.
    field: FieldSpec

    @property
    def kind(self) -> Kind:
        return self.field.codec.kind


def _term(sql: Any, python_type: type) -> _Term:
    return _Term(sql, virtual_field("the expression", python_type, column_type(python_type)))


def _as_float(number: Any) -> _Term:
    """PostgreSQL fails on a number that a float cannot hold, where SQLite gives infinity or zero."""
    size, (least, most) = func.abs(number), (literal(each, Numeric) for each in _FLOAT_RANGE)
    return _term(case((size < least, 0), (size <= most, number)), float)


@dataclass
class Rebuilder:
    """For one piece of SQL. Each node gives a `_Term`, or a plain value."""

    names: FieldResolver
    dialect: Dialect
    _values: list[Any] = field(default_factory=list)
    _read: list[FieldSpec] = field(default_factory=list)

    def condition(self, sql: str, values: Sequence[Any]) -> FieldSpec:
        return self._field("the condition", _term(self._truth(self._whole(sql, values)), bool))

    def value(self, name: str, sql: str) -> FieldSpec:
        term = self._as_term(self._whole(sql, ()))
        is_arithmetic = term.kind is Kind.DECIMAL and term.field not in self._read
        return self._field(name, _as_float(term.sql) if is_arithmetic else term)

    def _whole(self, sql: str, values: Sequence[Any]) -> Any:
        tree = parse(sql, self.names.limits)
        if (marks := sum(1 for _ in tree.find_all(exp.Placeholder))) != len(values):
            raise refused(f"it has {marks} of ? and {len(values)} values")
        if any(isinstance(each, dict | list) for each in values):
            raise refused("each value should be a string, a number or a boolean")
        self._values = list(values)
        return self._node(tree)

    def _field(self, name: str, term: _Term) -> FieldSpec:
        sources = Sources(fields=tuple((self.names.model, each) for each in self._read), is_one_off=True)
        made = virtual_field(
            f"client {name}",
            term.field.info.annotation,
            term.field.column.type,
            expression=term.sql,
            sources=sources,
        )
        made.public_name = name
        return made

    def _node(self, node: Any) -> Any:
        match node:
            case exp.Paren():
                return self._node(node.this)
            case exp.Column():
                return self._column(node.name)
            case exp.Placeholder():
                return self._values.pop(0)
            case exp.Literal():
                return node.this if node.is_string else _number(node.this)
            case exp.Boolean() | exp.Null():
                return node.this
            case exp.And() | exp.Or():
                sides = [self._truth(self._node(each)) for each in (node.this, node.expression)]
                return _term((and_ if isinstance(node, exp.And) else or_)(*sides), bool)
            case exp.Not():
                # SQLAlchemy puts no brackets round the negation of a bare column.
                return _term(Grouping(not_(self._truth(self._node(node.this)))), bool)
            case exp.In() | exp.Between() | exp.Like() | exp.ILike() | exp.Is():
                return _term(self._test(node), bool)
            case exp.Add() | exp.Sub() if isinstance(node.expression, exp.Interval):
                return self._moved(node)
            case exp.Neg():
                value = self._node(node.this)
                return -value if isinstance(value, Decimal) else _term(-self._numeric(value), Decimal)
        if type(node) in _COMPARISONS:
            return _term(self._comparison(node), bool)
        if (work := _ARITHMETIC.get(type(node))) is not None:
            return _term(
                work(*(self._numeric(self._node(each)) for each in (node.this, node.expression))), Decimal
            )
        return self._function(node)

    def _function(self, node: Any) -> Any:
        match node:
            case exp.CurrentDate() if not node.this:
                return utc_now().replace(hour=0, minute=0, second=0, microsecond=0)
            case exp.CurrentTimestamp() if not node.this:
                return utc_now()
            case exp.Anonymous() if node.name.upper() == "NOW" and not node.expressions:
                return utc_now()
            case exp.Lower():
                return _term(
                    self.dialect.lower(self._typed(self._node(node.this), "LOWER", Kind.TEXT).sql), str
                )
            case exp.Concat():
                parts = [
                    self._typed(self._node(each), "CONCAT", Kind.TEXT, Kind.INTEGER)
                    for each in node.expressions
                ]
                return _term(
                    reduce(operator.add, (func.coalesce(cast(each.sql, Text), "") for each in parts)), str
                )
            case exp.Extract() if node.this.name.upper() in _DATE_PARTS:
                return _term(self._extract(node.this.name.upper(), node.expression), int)
        name = node.name if isinstance(node, exp.Anonymous) else node.key.upper()
        raise refused(f"{quoted(name)} is not allowed there")

    def _column(self, name: str) -> _Term:
        model = self.names.model
        usable = {
            each.public_name: each
            for each in model.fields.values()
            if each.readable
            and each.codec.kind not in (*UNORDERED, Kind.OTHER)
            and not (
                each.codec.has_custom_type
                or is_masked(model, each)
                or each.marker(Encrypted)
                or each.marker(Upload)
            )
        }
        if name not in usable:
            raise refused(f"{model.name} has no column {quoted(name)} that it can use; {hint(name, usable)}")
        self._read.append(usable[name])
        return _Term(usable[name].attribute, usable[name])

    def _as_term(self, value: Any) -> _Term:
        if isinstance(value, _Term):
            return value
        if isinstance(value, int | float) and not isinstance(value, bool):
            value = _number(as_text(value))
        if value is None or "\x00" in str(value):
            raise refused("NULL and the NUL character can only be tested for")
        return _term(literal(value, column_type(type(value))), type(value))

    def _typed(self, value: Any, use: str, *kinds: Kind) -> _Term:
        if (term := self._as_term(value)).kind not in kinds:
            raise refused(f"{use} takes {' or '.join(kinds)}, not {term.kind}")
        return term

    def _truth(self, value: Any) -> Any:
        return self._typed(value, "a condition", Kind.BOOLEAN).sql

    def _numeric(self, value: Any) -> Any:
        # An integer would overflow.
        return cast(self._typed(value, "arithmetic", *NUMBERS).sql, Numeric)

    def _moved(self, node: Any) -> datetime:
        interval = node.expression
        if not isinstance(moment := self._node(node.this), datetime) or not isinstance(
            interval.this, exp.Literal
        ):
            raise refused(
                "an INTERVAL can only be added to NOW() or CURRENT_DATE, as in NOW() - INTERVAL '7 days'"
            )
        text = f"{interval.name} {interval.text('unit')}".strip()
        return moved(moment, text, 1 if isinstance(node, exp.Add) else -1)

    def _extract(self, part: str, node: Any) -> Any:
        is_age = isinstance(node, exp.Anonymous) and node.name.upper() == "AGE"
        if is_age and (part != "YEAR" or len(node.expressions) != 1):
            raise refused("AGE is allowed as in EXTRACT(YEAR FROM AGE(born_on))")
        term = self._typed(
            self._node(node.expressions[0] if is_age else node), "EXTRACT", Kind.DATE, Kind.DATETIME
        )
        moment = self.dialect.in_utc(term.sql) if term.field.codec.aware else term.sql
        parts = {name: cast(extract(name.lower(), moment), BigInteger) for name in _DATE_PARTS}
        if not is_age:
            return parts[part]
        # As numbers of the form YYYYMMDD, two dates differ by 10,000 for each whole year.
        born = reduce(operator.add, (parts[name] * weight for name, weight in _DATE_PARTS.items()))
        return (int(f"{utc_now():%Y%m%d}") - born).self_group().op("/", precedence=100)(_DATE_PARTS["YEAR"])

    def _comparison(self, node: Any) -> Any:
        usual, mirrored, between_terms = _COMPARISONS[type(node)]
        left, right = self._node(node.this), self._node(node.expression)
        if not isinstance(right, _Term):
            return self._against(self._as_term(left), usual, right)
        if not isinstance(left, _Term):
            return self._against(right, mirrored, left)
        if left.kind in NUMBERS and right.kind in NUMBERS:
            return between_terms(self._numeric(left), self._numeric(right))
        if left.kind is not right.kind or left.kind in (Kind.ENUM, Kind.UUID):
            raise refused(f"{left.kind} cannot be compared with {right.kind} there")
        return between_terms(left.sql, right.sql)

    def _test(self, node: Any) -> Any:
        term = self._as_term(self._node(node.this))
        if isinstance(node, exp.In | exp.Between):
            items = node.expressions if isinstance(node, exp.In) else [node.args["low"], node.args["high"]]
            chosen = Operator.IN if isinstance(node, exp.In) else Operator.BETWEEN
            return self._against(term, chosen, [self._node(each) for each in items])
        value = self._node(node.expression)
        if isinstance(node, exp.Is):
            if value is not None and not isinstance(node.expression, exp.Boolean):
                raise refused("IS takes NULL, TRUE or FALSE")
            return self._against(term, Operator.EQ, None) if value is None else self._truth(term).is_(value)
        condition = self._against(
            term, Operator.LIKE if isinstance(node, exp.Like) else Operator.ILIKE, value
        )
        return not_(condition) if node.args.get("negate") else condition

    def _against(self, term: _Term, chosen: Operator, value: Any) -> Any:
        """As a filter would compare it."""
        values = value if isinstance(value, list) else [value]
        if any(isinstance(each, _Term) for each in values):
            raise refused("IN, BETWEEN and LIKE take values, not columns")
        if term.kind is Kind.DATE:
            values = [
                as_day(each, chosen, place) if isinstance(each, datetime) else each
                for place, each in enumerate(values)
            ]
        if term.kind is Kind.INTEGER and any(
            isinstance(each, Decimal | float) and each != int(each) for each in values
        ):
            term = _term(self._numeric(term), Decimal)
        given = values if isinstance(value, list) else values[0]
        member = json_filter(self.names, FieldPath((), term.field), chosen, given)
        condition = filter_condition(term.sql.self_group(), member, "value", self.dialect)
        return with_values(condition, filter_values(member, "value", self.dialect))


def _number(text: str) -> Decimal:
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise refused(f"{quoted(text)} is not a number") from None
    if abs(number.adjusted()) > _MAX_DIGITS or len(text) > _MAX_DIGITS:
        raise refused(f"a number may have at most {_MAX_DIGITS} digits")
    return number
