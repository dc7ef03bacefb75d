"""Parses filters that are query parameters of their own, such as `status=open` and `price__gte=5`."""

from collections.abc import Collection, Iterable

from fastapi_maniflex.errors import invalid_query, quoted
from fastapi_maniflex.query.conditions import Condition
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import checked_filter, null_test
from fastapi_maniflex.query.operators import MULTI_VALUED, NULL_TESTS, OPERATORS_BY_NAME, Operator
from fastapi_maniflex.query.selections import INCLUDE_OPTIONS
from fastapi_maniflex.query.values import parse_bool


def parameter_name(path: str, operator: Operator, reserved: Collection[str]) -> str:
    """Return the parameter for a filter. Equality needs no suffix, unless the field's name is `reserved`."""
    is_ambiguous = path in reserved or path.rpartition("__")[2] in OPERATORS_BY_NAME
    is_ambiguous |= "." in path and path.rpartition(".")[2] in INCLUDE_OPTIONS
    return path if operator is Operator.EQ and not is_ambiguous else f"{path}__{operator}"


def parse_typed_filters(resolver: FieldResolver, parameters: Iterable[tuple[str, str]]) -> list[Condition]:
    """Return a filter for each parameter. One that takes a list is repeated, as in `id__in=1&id__in=2`."""
    values: dict[str, list[str]] = {}
    for name, value in parameters:
        values.setdefault(name, []).append(value)
    return [_parse_filter(resolver, name, texts) for name, texts in values.items()]


def _parse_filter(resolver: FieldResolver, name: str, texts: list[str]) -> Condition:
    field_name, _, suffix = name.rpartition("__")
    operator = OPERATORS_BY_NAME.get(suffix) if field_name else None
    if operator is None:
        field_name = name
        operator = Operator.EQ
    if operator in NULL_TESTS:
        is_null = parse_bool(name, _only(name, texts)) == (operator is Operator.IS_NULL)
        return null_test(resolver, field_name, is_null=is_null)
    path = resolver.field(field_name, "filterable")
    if operator in MULTI_VALUED:
        return checked_filter(resolver, path, operator, texts)
    advice = f"; for one of several values, repeat {quoted(field_name + '__in')}"
    return checked_filter(
        resolver, path, operator, _only(name, texts, advice if operator is Operator.EQ else "")
    )


def _only(name: str, texts: list[str], advice: str = "") -> str:
    if len(texts) > 1:
        raise invalid_query(f"{quoted(name)} takes one value{advice}")
    return texts[0]
