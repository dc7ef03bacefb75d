"""Parses and checks filters, from `?filter=field:operator:value` or from a JSON body."""

import re
from collections.abc import Iterable
from typing import Any

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.operators import (
    LIST_OPERATORS,
    MULTI_VALUED,
    NULL_TEST_FOR,
    NULL_TESTS,
    OPERATORS_BY_NAME,
    PATTERN_OPERATORS,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath, shows_members
from fastapi_maniflex.query.query import Filter
from fastapi_maniflex.query.values import as_text

_GROUPED = re.compile(r"filter\[([0-9]{1,9})\]")
_LIST_ITEM = re.compile(r"((?:[^,\\]|\\.?)*+),", re.DOTALL)


def parse_filters(resolver: FieldResolver, parameters: list[tuple[str, str]]) -> list[tuple[Filter, ...]]:
    """Parse filter parameters into groups. A row must match at least one filter of every group.

    Each plain `filter` is a group of its own. Those that share a `filter[n]` form one group.
    """
    limits = resolver.limits
    if len(parameters) > limits.filters:
        raise invalid_query(f"a request may have at most {limits.filters} filters")
    groups: dict[int, list[Filter]] = {}
    for position, (name, text) in enumerate(parameters, start=1):
        if name == "filter":
            # A negative number cannot collide with the n of a `filter[n]`.
            group = -position
        elif numbered := _GROUPED.fullmatch(name):
            group = int(numbered[1])
        else:
            raise invalid_query(
                f"{quoted(name)} is not a filter; write filter=, or filter[0]= for an OR group"
            )
        groups.setdefault(group, []).append(_parse_filter(resolver, text))
    parsed = [tuple(group) for group in groups.values()]
    check_filter_limits(parsed, limits)
    return parsed


def check_filter_limits(groups: Iterable[tuple[Filter, ...]], limits: Limits) -> None:
    """Raise an invalid-query error if the client has sent too many filters, or too many values in all."""
    filters = [member for group in groups for member in group if member.from_client]
    if len(filters) > limits.filters:
        raise invalid_query(f"a request may have at most {limits.filters} filters")
    if (
        sum(len(member.value) for member in filters if member.operator in LIST_OPERATORS)
        > limits.query_values
    ):
        raise invalid_query(f"the filters of a request may have at most {limits.query_values} values in all")


def _parse_filter(resolver: FieldResolver, text: str) -> Filter:
    name, _, rest = text.partition(":")
    operator_name, has_value, value = rest.partition(":")
    if not operator_name:
        raise invalid_query(f"filter {quoted(text)} should read field:operator:value")
    path = resolver.field(name, "filterable")
    operator = operator_named(operator_name)
    if operator in NULL_TESTS:
        if value not in ("", "true"):
            raise invalid_query(f"'{operator}' takes no value; write {path}:{operator}")
        return Filter.of(path, operator)
    if not has_value or (operator in LIST_OPERATORS and not value):
        raise invalid_query(f"'{operator}' on '{path}' needs a value")
    if value == "null" and operator in NULL_TEST_FOR and path.kind is not Kind.TEXT:
        return checked_filter(resolver, path, operator, None)
    return checked_filter(resolver, path, operator, _split_list(value) if operator in MULTI_VALUED else value)


def operator_named(name: str) -> Operator:
    """Return the operator with this name, or raise an invalid-query error."""
    if name not in OPERATORS_BY_NAME:
        raise invalid_query(f"there is no operator {quoted(name)}; {hint(name, OPERATORS_BY_NAME)}")
    return OPERATORS_BY_NAME[name]


def json_filter(resolver: FieldResolver, path: FieldPath, operator: Operator, value: Any) -> Filter:
    """Build a checked filter whose value comes from a JSON body."""
    try:
        if value is not None:
            value = [*map(as_text, value)] if isinstance(value, list | tuple) else as_text(value)
    except ValueError as error:
        raise invalid_query(f"{quoted(value)} is not a valid value for '{path}': {error}") from None
    return checked_filter(resolver, path, operator, value)


def checked_filter(resolver: FieldResolver, path: FieldPath, operator: Operator, value: Any) -> Filter:
    """Build a filter, after checking its value against the operator and the limits.

    Every query syntax uses this. The value is a string, a list of strings, or None.
    """
    limits = resolver.limits
    if value is None:
        operator = NULL_TEST_FOR.get(operator, operator)
    if (value is None) != (operator in NULL_TESTS):
        raise invalid_query(f"'{operator}' on '{path}' {'needs a' if value is None else 'takes no'} value")
    if isinstance(value, list) != (operator in MULTI_VALUED):
        expected = "one value" if isinstance(value, list) else "a list of values"
        raise invalid_query(f"'{operator}' on '{path}' takes {expected}")
    if isinstance(value, list) and len(value) > limits.list_values:
        raise invalid_query(f"a list may have at most {limits.list_values} values")
    if operator in PATTERN_OPERATORS and len(value) > limits.pattern_length:
        raise invalid_query(f"the text for '{operator}' may have at most {limits.pattern_length} characters")
    checked = Filter.of(path, operator, value)
    reveals_items = operator is Operator.HAS and not resolver.trusted
    if reveals_items and not shows_members(path.owner(resolver.model), path.field):
        raise invalid_query(f"operator 'has' does not apply to '{path}'")
    return checked


def _split_list(text: str) -> list[str]:
    """Split text at its commas. A backslash escapes a comma or another backslash."""
    if "\\" not in text:
        return text.split(",")
    # A lone backslash at the very end is literal, so it must not escape the comma that is added here.
    odd = (len(text) - len(text.rstrip("\\"))) % 2
    return [re.sub(r"\\([,\\])", r"\1", item) for item in _LIST_ITEM.findall(text + "\\" * odd + ",")]


def asks_for_deleted(model: ModelSpec, groups: Iterable[tuple[Filter, ...]]) -> bool:
    """Return whether a filter on the deletion mark could match a soft-deleted row."""
    live_only = ((Operator.IS_NULL, None), (Operator.EQ, False), (Operator.NEQ, True))
    return any(
        member.path.field is model.deletion_mark
        and not member.path.relations
        and (member.operator, member.value) not in live_only
        for group in groups
        for member in group
    )
