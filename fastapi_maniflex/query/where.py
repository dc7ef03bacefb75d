"""Parses the nested JSON filter of `?where=` into a `Condition`."""

from typing import Any

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.model.input.strict_json import decode_json_parameter
from fastapi_maniflex.model.spec import Relation
from fastapi_maniflex.query.conditions import ALWAYS, Condition, combine, negate, through
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import json_filter, null_test, operator_named, too_many_filters
from fastapi_maniflex.query.operators import NULL_TESTS, Operator

_QUANTIFIERS = ("some", "none", "every")
# A filter needs fewer keys and list items than this, even with a relation and a negation around it.
_PARTS_PER_FILTER = 8


def parse_where(resolver: FieldResolver, data: Any) -> Condition:
    """Convert a decoded `where` object to a condition, or raise an invalid-query error."""
    return _WhereParser(resolver.limits.filters * _PARTS_PER_FILTER).object(resolver, data, "where", 1)


def parse_where_parameters(
    resolver: FieldResolver, name: str, texts: list[str]
) -> list[tuple[Condition, ...]]:
    """Parse the values of a `where` query parameter into groups for `Query.filters`. Skip blank ones."""
    if len(texts) > resolver.limits.filters:
        raise too_many_filters(resolver.limits)
    decoded = [decode_json_parameter(name, text, resolver.limits.body_depth) for text in texts if text]
    return [(condition,) for data in decoded if (condition := parse_where(resolver, data)) is not ALWAYS]


class _WhereParser:
    """Parses one `where`, and stops as soon as it has more parts than any allowed filter can."""

    def __init__(self, max_parts: int) -> None:
        self._parts_left = max_parts

    def object(self, resolver: FieldResolver, data: Any, name: str, depth: int) -> Condition:
        """Parse an object, all of whose keys must hold. `name` is the key that it is the value of."""
        if not isinstance(data, dict):
            raise invalid_query(f'{quoted(name)} takes an object, as in {{"field": {{"eq": 1}}}}')
        if depth > resolver.limits.where_depth:
            raise invalid_query(f"where may be nested at most {resolver.limits.where_depth} deep")
        self._spend(resolver, len(data))
        return combine([self._entry(resolver, key, value, depth) for key, value in data.items()])

    def _spend(self, resolver: FieldResolver, parts: int) -> None:
        self._parts_left -= parts
        if self._parts_left < 0:
            raise too_many_filters(resolver.limits)

    def _entry(self, resolver: FieldResolver, key: str, value: Any, depth: int) -> Condition:
        if key in ("and", "or"):
            if not isinstance(value, list):
                raise invalid_query(f"'{key}' takes a list of objects")
            self._spend(resolver, len(value))
            return combine([self.object(resolver, item, key, depth + 1) for item in value], is_or=key == "or")
        if key == "not":
            return negate(self.object(resolver, value, key, depth + 1))
        if relations := resolver.relations_named(key):
            return self._relation(resolver, relations, key, value, depth + 1)
        if not isinstance(value, dict):
            value = {Operator.EQ.value: value}
        path = resolver.field(key, "filterable")
        if not value:
            raise invalid_query(f'{quoted(key)} needs an operator, as in {{"eq": 1}}')
        self._spend(resolver, len(value))
        conditions = []
        for name, operand in value.items():
            if (operator := operator_named(name)) in NULL_TESTS:
                conditions.append(_null_test(resolver, key, operator, operand))
            else:
                conditions.append(json_filter(resolver, path, operator, operand))
        return combine(conditions)

    def _relation(
        self, resolver: FieldResolver, relations: tuple[Relation, ...], key: str, value: Any, depth: int
    ) -> Condition:
        """Parse the value of a key that names a relation."""
        if value is None:
            return null_test(resolver, key, is_null=True)
        if not isinstance(value, dict):
            raise invalid_query(f"{quoted(key)} is a relation, so it takes an object or null")
        *steps, relation = relations
        inner = resolver.beneath(relations)
        tests = [name for name in NULL_TESTS if name in value and name not in relation.target.public_fields]
        conditions = [_null_test(resolver, key, test, value[test]) for test in tests]
        rest = {name: item for name, item in value.items() if name not in tests}
        if not relation.to_many:
            if rest or not tests:
                conditions.append(through(relations, self.object(inner, rest, key, depth)))
            return combine(conditions)
        if not value or not rest.keys() <= set(_QUANTIFIERS):
            advice = hint(next((name for name in rest if name not in _QUANTIFIERS), ""), _QUANTIFIERS)
            raise invalid_query(f"{quoted(key)} has many rows, so say how many must match; {advice}")
        quantified = [
            _quantify(name, relation, self.object(inner, item, name, depth)) for name, item in rest.items()
        ]
        if quantified:
            conditions.append(through(steps, combine(quantified)))
        return combine(conditions)


def _quantify(quantifier: str, relation: Relation, condition: Condition) -> Condition:
    if quantifier == "every":
        # A row that a null keeps from matching counts against `every`.
        condition = negate(condition, or_unknown=True)
    has_row = through([relation], condition)
    return has_row if quantifier == "some" else negate(has_row)


def _null_test(resolver: FieldResolver, key: str, operator: Operator, operand: Any) -> Condition:
    if not isinstance(operand, bool):
        raise invalid_query(f"'{operator}' on {quoted(key)} takes true or false")
    return null_test(resolver, key, is_null=operand == (operator is Operator.IS_NULL))
