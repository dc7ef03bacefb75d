"""Builds a SQLAlchemy expression from the syntax tree of a client's SQL.

None of the client's text reaches the database. Nothing that is built here can fail on a value: the database
may test a condition on rows that are out of scope, and an error would reveal something about them.
"""

import operator
import typing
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
    null,
    or_,
    type_coerce,
)
from sqlglot import exp

from fastapi_maniflex.db.sql.binding import with_values
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.filters import filter_condition, filter_values
from fastapi_maniflex.errors import hint, quoted
from fastapi_maniflex.model.markers import Encrypted, Upload
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.output.exposure import is_masked, is_shown_through
from fastapi_maniflex.model.spec import FieldSpec, Sources
from fastapi_maniflex.model.types.kinds import NUMBERS, UNORDERED, Kind
from fastapi_maniflex.model.virtual import column_type, virtual_field
from fastapi_maniflex.query.conditions import Filter
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import json_filter
from fastapi_maniflex.query.operators import Operator
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.periods import PERIOD_UNITS, Period
from fastapi_maniflex.query.values import as_text, to_comparable
from fastapi_maniflex.resolvespec.dates import add_interval, round_to_date
from fastapi_maniflex.resolvespec.sql_parser import invalid_sql, parse

# For each comparison: its filter operator, the operator with the sides swapped, and the Python function.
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
    """An SQL expression with its type."""

    sql: Any
    # Gives the term's type, and parses the values that the term is compared with.
    field: FieldSpec

    @property
    def kind(self) -> Kind:
        return self.field.codec.kind


def _term(sql: Any, python_type: type) -> _Term:
    return _Term(sql, virtual_field("the expression", python_type, column_type(python_type)))


def _as_float(number: Any) -> _Term:
    """Type a number as a float, giving 0 if it is too small for one and NULL if it is too large.

    PostgreSQL fails on a number that a float cannot hold, where SQLite gives infinity or zero.
    """
    size = func.abs(number)
    smallest, largest = (literal(bound, Numeric) for bound in _FLOAT_RANGE)
    return _term(case((size < smallest, 0), (size <= largest, number)), float)


@dataclass
class ClientSqlBuilder:
    """Builds one expression from a client's SQL. Each node becomes a `_Term` or a plain Python value."""

    resolver: FieldResolver
    dialect: Dialect
    # The values of the remaining `?` placeholders, and the fields that the expression reads.
    _values: list[Any] = field(default_factory=list)
    _fields_read: list[FieldSpec] = field(default_factory=list)

    def condition(self, sql: str, values: Sequence[Any]) -> FieldSpec:
        """Return a virtual boolean field for an SQL condition. `values` fill its `?` placeholders."""
        return self._virtual_field("the condition", _term(self._boolean(self._build(sql, values)), bool))

    def value(self, name: str, sql: str) -> FieldSpec:
        """Return a virtual field with this name for an SQL expression."""
        term = self._as_term(self._build(sql, ()))
        is_arithmetic = term.kind is Kind.DECIMAL and term.field not in self._fields_read
        return self._virtual_field(name, _as_float(term.sql) if is_arithmetic else term)

    def _build(self, sql: str, values: Sequence[Any]) -> Any:
        """Parse the SQL, check its placeholder values, and build the root node."""
        tree = parse(sql, self.resolver.limits)
        if (placeholders := sum(1 for _ in tree.find_all(exp.Placeholder))) != len(values):
            raise invalid_sql(f"it has {placeholders} of ? and {len(values)} values")
        if any(isinstance(value, dict | list) for value in values):
            raise invalid_sql("each value should be a string, a number or a boolean")
        self._values = list(values)
        return self._node(tree)

    def _virtual_field(self, name: str, term: _Term) -> FieldSpec:
        """Wrap a term in a virtual field that records which of the model's fields it reads."""
        sources = Sources(
            fields=tuple((self.resolver.model, source) for source in self._fields_read), is_one_off=True
        )
        spec = virtual_field(
            f"client {name}",
            term.field.info.annotation,
            term.field.column.type,
            expression=term.sql,
            sources=sources,
        )
        spec.public_name = name
        return spec

    def _node(self, node: Any) -> Any:
        """Build the term or the plain value for a node of the syntax tree."""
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
                sides = [self._boolean(self._node(side)) for side in (node.this, node.expression)]
                return _term((and_ if isinstance(node, exp.And) else or_)(*sides), bool)
            case exp.Not():
                # SQLAlchemy puts no brackets round the negation of a bare column.
                return _term(Grouping(not_(self._boolean(self._node(node.this)))), bool)
            case exp.In() | exp.Between() | exp.Like() | exp.ILike() | exp.Is():
                return _term(self._predicate(node), bool)
            case exp.Add() | exp.Sub() if isinstance(node.expression, exp.Interval):
                return self._shift_time(node)
            case exp.Neg():
                value = self._node(node.this)
                return -value if isinstance(value, Decimal) else _term(-self._numeric(value), Decimal)
        if type(node) in _COMPARISONS:
            return _term(self._compare(type(node), self._node(node.this), self._node(node.expression)), bool)
        if (apply := _ARITHMETIC.get(type(node))) is not None:
            operands = [self._numeric(self._node(side)) for side in (node.this, node.expression)]
            return _term(apply(*operands), Decimal)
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
                term = self._typed(self._node(node.this), "LOWER", Kind.TEXT)
                return _term(self.dialect.lower(term.sql), str)
            case exp.Upper():
                term = self._typed(self._node(node.this), "UPPER", Kind.TEXT)
                return _term(self.dialect.upper(term.sql), str)
            case exp.Coalesce() if node.expressions:
                options = [self._node(option) for option in (node.this, *node.expressions)]
                values, field = self._of_one_type("COALESCE", options)
                return _Term(func.coalesce(*values, type_=field.column.type), field)
            case exp.Case():
                return self._case(node)
            case exp.DateTrunc():
                return self._truncate_time(node)
            case exp.Concat():
                parts = [
                    self._typed(self._node(argument), "CONCAT", Kind.TEXT, Kind.INTEGER)
                    for argument in node.expressions
                ]
                texts = (func.coalesce(cast(part.sql, Text), "") for part in parts)
                return _term(reduce(operator.add, texts), str)
            case exp.Extract() if node.this.name.upper() in _DATE_PARTS:
                return _term(self._extract(node.this.name.upper(), node.expression), int)
        name = node.name if isinstance(node, exp.Anonymous) else node.key.upper()
        raise invalid_sql(f"{quoted(name)} is not allowed there")

    def _case(self, node: Any) -> _Term:
        """Build `CASE WHEN condition THEN ...`, or `CASE value WHEN other THEN ...`."""
        subject = node.this and self._node(node.this)
        conditions = []
        results = []
        for branch in node.args["ifs"]:
            test = self._node(branch.this)
            conditions.append(self._compare(exp.EQ, subject, test) if node.this else self._boolean(test))
            results.append(self._node(branch.args.get("true")))
        default = node.args.get("default")
        (*values, fallback), field = self._of_one_type("CASE", [*results, default and self._node(default)])
        return _Term(
            type_coerce(case(*zip(conditions, values, strict=True), else_=fallback), field.column.type), field
        )

    def _of_one_type(self, use: str, options: list[Any]) -> tuple[list[Any], FieldSpec]:
        """Return the SQL for the values that a function chooses among, and a field of their common type."""
        terms = [option for option in options if isinstance(option, _Term)]
        terms = terms or [self._as_term(option) for option in options if option is not None]
        if not terms:
            raise invalid_sql(f"{use} needs a value that is not NULL")
        first = terms[0]
        if first.kind in NUMBERS:
            numbers = [null() if option is None else self._numeric(option) for option in options]
            if not all(map(_is_integer, options)):
                return numbers, _term(None, Decimal).field
            return [cast(number, BigInteger) for number in numbers], _term(None, int).field
        if first.kind is Kind.TEXT:
            # The column's own type may have a length, or allow only some values.
            first = _term(None, str)
        return [self._as_type_of(first, option, use) for option in options], first.field

    def _as_type_of(self, other: _Term, value: Any, use: str) -> Any:
        """Return the SQL for a term or a plain value, which must have the type of `other`."""
        codec = other.field.codec
        if value is None:
            return null()
        if isinstance(value, _Term):
            is_stored_alike = repr(value.field.codec.sql_type) == repr(codec.sql_type)
            if value.kind is not other.kind or not (is_stored_alike or other.kind is Kind.TEXT):
                raise invalid_sql(f"the values of {use} should have one type")
            return cast(value.sql, Text) if other.kind is Kind.TEXT else value.sql
        if isinstance(value, datetime) and other.kind is Kind.DATE:
            value = value.date()
        try:
            return literal(to_comparable(other.field, as_text(value)), other.field.column.type)
        except ValueError as error:
            raise invalid_sql(f"{quoted(value)} does not suit the other values of {use}: {error}") from None

    def _truncate_time(self, node: Any) -> Any:
        """Build `DATE_TRUNC('month', column)`, or evaluate it for `NOW()`."""
        unit = node.args.get("unit")
        if not isinstance(unit, exp.Literal | exp.Var) or unit.name.lower() not in PERIOD_UNITS:
            raise invalid_sql(f"DATE_TRUNC takes one of {', '.join(map(repr, PERIOD_UNITS))}, then a time")
        period = Period(unit.name.lower())
        if isinstance(value := self._node(node.this), datetime):
            return period.start(value)
        term = self._typed(value, "DATE_TRUNC", Kind.DATE, Kind.DATETIME)
        start = self.dialect.period_start(term.sql, term.field, period)
        if term.field.codec.column_is_aware:
            start = self.dialect.in_utc(start)
        return _Term(type_coerce(start, term.field.column.type), term.field)

    def _column(self, name: str) -> _Term:
        """Return the term for a readable column whose stored value is the one that a client sees."""
        model = self.resolver.model
        usable = {
            spec.public_name: spec
            for spec in model.fields.values()
            if spec.readable
            and is_shown_through(self.resolver.via, spec)
            and spec.codec.kind not in (*UNORDERED, Kind.OTHER)
            and not (spec.codec.has_custom_type or is_masked(model, spec))
            and not (spec.marker(Encrypted) or spec.marker(Upload))
        }
        if name not in usable:
            raise invalid_sql(
                f"{model.name} has no column {quoted(name)} that it can use; {hint(name, usable)}"
            )
        self._fields_read.append(usable[name])
        return _Term(usable[name].attribute, usable[name])

    def _as_term(self, value: Any) -> _Term:
        if isinstance(value, _Term):
            return value
        if isinstance(value, int | float) and not isinstance(value, bool):
            value = _number(as_text(value))
        if value is None or "\x00" in str(value):
            raise invalid_sql("NULL and the NUL character can only be tested for")
        return _term(literal(value, column_type(type(value))), type(value))

    def _typed(self, value: Any, use: str, *kinds: Kind) -> _Term:
        """Return a value as a term. Raise 400 unless it has one of these kinds."""
        if (term := self._as_term(value)).kind not in kinds:
            raise invalid_sql(f"{use} takes {' or '.join(kinds)}, not {term.kind}")
        return term

    def _boolean(self, value: Any) -> Any:
        return self._typed(value, "a condition", Kind.BOOLEAN).sql

    def _numeric(self, value: Any) -> Any:
        # Cast to NUMERIC, because integer arithmetic could overflow.
        return self.dialect.as_decimal(self._typed(value, "arithmetic", *NUMBERS).sql)

    def _shift_time(self, node: Any) -> datetime:
        """Evaluate `NOW()` or `CURRENT_DATE` plus or minus an interval."""
        interval = node.expression
        moment = self._node(node.this)
        if not isinstance(moment, datetime) or not isinstance(interval.this, exp.Literal):
            raise invalid_sql(
                "an INTERVAL can only be added to NOW() or CURRENT_DATE, as in NOW() - INTERVAL '7 days'"
            )
        text = f"{interval.name} {interval.text('unit')}".strip()
        return add_interval(moment, text, 1 if isinstance(node, exp.Add) else -1)

    def _extract(self, part: str, node: Any) -> Any:
        """Build `EXTRACT(part FROM column)`, or `EXTRACT(YEAR FROM AGE(column))`."""
        is_age = isinstance(node, exp.Anonymous) and node.name.upper() == "AGE"
        if is_age and (part != "YEAR" or len(node.expressions) != 1):
            raise invalid_sql("AGE is allowed as in EXTRACT(YEAR FROM AGE(born_on))")
        source = node.expressions[0] if is_age else node
        term = self._typed(self._node(source), "EXTRACT", Kind.DATE, Kind.DATETIME)
        moment = self.dialect.in_utc(term.sql) if term.field.codec.column_is_aware else term.sql
        parts = {name: cast(extract(name.lower(), moment), BigInteger) for name in _DATE_PARTS}
        if not is_age:
            return parts[part]
        # As numbers of the form YYYYMMDD, two dates differ by 10,000 for each whole year.
        born = reduce(operator.add, (parts[name] * weight for name, weight in _DATE_PARTS.items()))
        difference = int(f"{utc_now():%Y%m%d}") - born
        # MySQL's division keeps the fraction.
        whole = difference - difference % _DATE_PARTS["YEAR"]
        return whole.self_group().op("/", precedence=100)(_DATE_PARTS["YEAR"])

    def _compare(self, comparison: Any, left: Any, right: Any) -> Any:
        direct, mirrored, compare = _COMPARISONS[comparison]
        if not isinstance(right, _Term):
            return self._compare_with_values(self._as_term(left), direct, right)
        if not isinstance(left, _Term):
            return self._compare_with_values(right, mirrored, left)
        if left.kind in NUMBERS and right.kind in NUMBERS:
            return compare(self._numeric(left), self._numeric(right))
        if left.kind is not right.kind or left.kind in (Kind.ENUM, Kind.UUID):
            raise invalid_sql(f"{left.kind} cannot be compared with {right.kind} there")
        return compare(left.sql, right.sql)

    def _predicate(self, node: Any) -> Any:
        """Build an IN, BETWEEN, IS, LIKE or ILIKE predicate."""
        term = self._as_term(self._node(node.this))
        if isinstance(node, exp.In | exp.Between):
            items = node.expressions if isinstance(node, exp.In) else [node.args["low"], node.args["high"]]
            op = Operator.IN if isinstance(node, exp.In) else Operator.BETWEEN
            return self._compare_with_values(term, op, [self._node(item) for item in items])
        value = self._node(node.expression)
        if isinstance(node, exp.Is):
            if value is not None and not isinstance(node.expression, exp.Boolean):
                raise invalid_sql("IS takes NULL, TRUE or FALSE")
            if value is None:
                return self._compare_with_values(term, Operator.EQ, None)
            return self._boolean(term).is_(value)
        op = Operator.LIKE if isinstance(node, exp.Like) else Operator.ILIKE
        condition = self._compare_with_values(term, op, value)
        return not_(condition) if node.args.get("negate") else condition

    def _compare_with_values(self, term: _Term, op: Operator, value: Any) -> Any:
        """Compare a term with plain values, in the same way as a filter in a URL does."""
        values = value if isinstance(value, list) else [value]
        if any(isinstance(item, _Term) for item in values):
            raise invalid_sql("IN, BETWEEN and LIKE take values, not columns")
        if term.kind is Kind.DATE:
            values = [
                round_to_date(item, op, position) if isinstance(item, datetime) else item
                for position, item in enumerate(values)
            ]
        if term.kind is Kind.INTEGER and any(
            isinstance(item, Decimal | float) and item != int(item) for item in values
        ):
            term = _term(self._numeric(term), Decimal)
        operand = values if isinstance(value, list) else values[0]
        path = FieldPath((), term.field)
        filter_ = typing.cast(Filter, json_filter(self.resolver, path, op, operand, whole_days=False))
        condition = filter_condition(term.sql.self_group(), filter_, "value", self.dialect)
        return with_values(condition, filter_values(filter_, "value", self.dialect))


def _is_integer(value: Any) -> bool:
    """Return whether a term or a plain value is null or a 64-bit integer."""
    if isinstance(value, _Term):
        return value.kind is Kind.INTEGER
    return value is None or (
        isinstance(value, int | Decimal) and value == int(value) and abs(int(value)) < 2**63
    )


def _number(text: str) -> Decimal:
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise invalid_sql(f"{quoted(text)} is not a number") from None
    if abs(number.adjusted()) > _MAX_DIGITS or len(text) > _MAX_DIGITS:
        raise invalid_sql(f"a number may have at most {_MAX_DIGITS} digits")
    return number
