"""The grammar of `?filter=field:operator:value`."""

import re
from collections.abc import Iterable

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.query.names import resolve_field
from fastapi_maniflex.query.operators import LISTS, NULL_TESTS, PATTERNS, SPELLINGS, Operator
from fastapi_maniflex.query.query import Filter

_GROUPED = re.compile(r"filter\[([0-9]{1,9})\]")
_LIST_ITEM = re.compile(r"((?:[^,\\]|\\.?)*+),", re.DOTALL)
_NULL_SPELLED_AS_VALUE = {Operator.EQ: Operator.IS_NULL, Operator.NEQ: Operator.NOT_NULL}


def parse_filters(
    model: ModelSpec, parameters: list[tuple[str, str]], limits: Limits
) -> list[tuple[Filter, ...]]:
    """Each plain `filter` is a group of its own. Those that share a `filter[n]` form one."""
    if len(parameters) > limits.filters:
        raise invalid_query(f"a request may have at most {limits.filters} filters")
    groups: dict[int, list[Filter]] = {}
    for position, (name, text) in enumerate(parameters, start=1):
        if name == "filter":
            group = -position
        elif numbered := _GROUPED.fullmatch(name):
            group = int(numbered[1])
        else:
            raise invalid_query(
                f"{quoted(name)} is not a filter; write filter=, or filter[0]= for an OR group"
            )
        groups.setdefault(group, []).append(_parse_filter(model, text, limits))
    lists = (member.value for group in groups.values() for member in group if member.operator in LISTS)
    if sum(map(len, lists)) > limits.query_values:
        raise invalid_query(f"the filters of a request may have at most {limits.query_values} values in all")
    return [tuple(group) for group in groups.values()]


def _parse_filter(model: ModelSpec, text: str, limits: Limits) -> Filter:
    name, _, rest = text.partition(":")
    spelling, has_value, value = rest.partition(":")
    if not spelling:
        raise invalid_query(f"filter {quoted(text)} should read field:operator:value")
    path = resolve_field(model, name, "filterable", limits)
    operator = SPELLINGS.get(spelling)
    if operator is None:
        raise invalid_query(f"there is no operator {quoted(spelling)}; {hint(spelling, SPELLINGS)}")
    if operator in NULL_TESTS:
        if value not in ("", "true"):
            raise invalid_query(f"'{operator}' takes no value; write {path}:{operator}")
        return Filter.of(path, operator)
    if not has_value or (operator in LISTS and not value):
        raise invalid_query(f"'{operator}' on '{path}' needs a value")
    if value == "null" and operator in _NULL_SPELLED_AS_VALUE and path.field.storage.kind is not Kind.TEXT:
        return Filter.of(path, _NULL_SPELLED_AS_VALUE[operator])
    if operator in PATTERNS and len(value) > limits.pattern_length:
        raise invalid_query(f"the text for '{operator}' may have at most {limits.pattern_length} characters")
    if operator in LISTS or operator is Operator.BETWEEN:
        return Filter.of(path, operator, _split_list(value, limits))
    return Filter.of(path, operator, value)


def _split_list(text: str, limits: Limits) -> list[str]:
    if "\\" in text:
        # A lone backslash at the very end is itself, not an escape for the comma added here.
        odd = (len(text) - len(text.rstrip("\\"))) % 2
        items = [re.sub(r"\\([,\\])", r"\1", item) for item in _LIST_ITEM.findall(text + "\\" * odd + ",")]
    else:
        items = text.split(",")
    if len(items) > limits.list_values:
        raise invalid_query(f"a list may have at most {limits.list_values} values")
    return items


def asks_for_deleted(model: ModelSpec, groups: Iterable[tuple[Filter, ...]]) -> bool:
    """Whether a filter on the deletion mark could match a deleted row."""
    live_only = ((Operator.IS_NULL, None), (Operator.EQ, False), (Operator.NEQ, True))
    return any(
        member.path.field is model.deletion_mark
        and not member.path.relations
        and (member.operator, member.value) not in live_only
        for group in groups
        for member in group
    )
