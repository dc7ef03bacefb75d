"""Parses a request's query string into a `Query`, and its `?locale=` and `Accept-Language` header.

The grammar of filters is in `filters`, and the format of cursor tokens is in `cursors`.
"""

import re
from collections.abc import Collection, Iterable
from functools import cache

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import LocalePreference, canonical_locale
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.query.cursors import cursor_would_reveal, decode_cursor
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import asks_for_deleted, check_filter_limits, parse_filters
from fastapi_maniflex.query.paging import STANDARD_PAGING, Paging
from fastapi_maniflex.query.query import Query, Selection, TextSearch
from fastapi_maniflex.query.selections import (
    is_include_option,
    mistaken_include_option,
    parse_counts,
    parse_include_options,
    parse_includes,
    parse_select,
)
from fastapi_maniflex.query.sorting import declared_sort, parse_sort
from fastapi_maniflex.query.typed_filters import parse_typed_filters
from fastapi_maniflex.query.values import parse_bool, parse_whole_number, split_items
from fastapi_maniflex.query.where import parse_where_parameters

MAX_PAGE = 1_000_000_000
SEARCH_MODES = ("words", "prefix")
_ROW_PARAMETERS = ("include", "select", "counts")
PAGE_PARAMETERS = (*_ROW_PARAMETERS, "page", "limit", "sort", "count", "cursor")
_ROW_NAMES = {name: name for name in _ROW_PARAMETERS}
# A dependency of the app's that declares one of these names keeps it for itself.
_YIELDING_NAMES = ("where", "counts", "q_mode")
_PAGING_NAMES = ("page", "offset", "skip", "limit", "cursor")
_LANGUAGE_RANGE = re.compile(r"\s*([\w-]+)\s*+(?:;\s*[qQ]=([01](?:\.[0-9]{0,3})?))?\s*")
_MAX_LANGUAGES = 32


def parse_query(
    resolver: FieldResolver,
    parameters: Iterable[tuple[str, str]],
    *,
    listing: bool,
    declared: Collection[str] = (),
    paging: Paging = STANDARD_PAGING,
    is_typed: bool = False,
) -> Query:
    """Parse the query parameters of a list route, or of a single-row route if `listing` is false.

    `declared` names the parameters that belong to the route's dependencies. With `is_typed`, every other
    parameter of a list is a filter.
    """
    model = resolver.model
    limits = resolver.limits
    supported = list_parameter_names(paging) if listing else _ROW_NAMES
    values: dict[str, list[str]] = {}
    filters = []
    typed_filters = []
    include_options: dict[str, list[str]] = {}
    for name, value in parameters:
        if name in declared and (name in _YIELDING_NAMES or "." in name):
            continue
        if name in supported:
            values.setdefault(supported[name], []).append(value)
        elif name in ("filter", "where") or name.startswith("filter["):
            if not listing:
                raise invalid_query(
                    f"{name.partition('[')[0]} applies to lists only, and this route is not one"
                )
            filters.append((name, value))
        elif is_include_option(model, name):
            include_options.setdefault(name, []).append(value)
        elif not is_typed and (option := mistaken_include_option(model, name)) and name not in declared:
            raise invalid_query(f"{quoted(name)} is not a parameter; use {option}")
        elif listing and name not in declared:
            if name in _PAGING_NAMES and not (is_typed and name in model.public_fields):
                _reject_paging(name, paging)
            elif is_typed and name != "locale":
                typed_filters.append((name, value))
            elif not (name == "locale" and model.translated):
                _reject_bare_field(model, name, value)

    page_size = min(limits.default_page_size, limits.page_size)
    query = Query(Selection(model), page_size, preference=resolver.preference)
    if "include" in values:
        parse_includes(query.selection, split_items(values["include"]), resolver)
    if include_options:
        parse_include_options(query.selection, include_options, resolver)
    if "counts" in values:
        parse_counts(query.selection, split_items(values["counts"]), resolver)
    if "select" in values:
        parse_select(query.selection, split_items(values["select"]), resolver)
    _parse_position(query, values, paging, limits)
    if "sort" in values:
        query.sort = parse_sort(resolver, split_items(values["sort"]))
    if filters:
        query.filters = parse_filters(resolver, filters)
    if typed_filters:
        query.filters += [(each,) for each in parse_typed_filters(resolver, typed_filters)]
    if "where" in values:
        query.filters += parse_where_parameters(resolver, "where", values["where"])
    if query.filters or include_options:
        check_filter_limits([group for level in query.levels() for group in level.filters], limits)
    if query.filters:
        query.with_deleted = asks_for_deleted(model, query.filters)
    if "q" in values and (model.search or "q" not in declared):
        is_prefix = is_prefix_mode(values.get("q_mode", [""])[-1])
        query.search = parse_search(model, values["q"][-1], limits, is_prefix=is_prefix)
    if listing and paging.prefers_cursor and not (query.offset or query.search):
        values.setdefault("cursor", [""])
    if "cursor" in values and (model.cursor_order or "cursor" not in declared):
        _parse_cursor(query, values["cursor"][-1], resolver)
    elif listing and model.default_order and not (query.sort or query.search):
        query.sort = declared_sort(resolver, model.default_order)
    if paging.count is not None:
        query.count = paging.count
    return query


@cache
def list_parameter_names(paging: Paging) -> dict[str, str]:
    """Return the standard name of each parameter of a list, by the name that clients use."""
    return _ROW_NAMES | {name: name for name in ("sort", "q", "q_mode", "where")} | paging.parameters()


def _parse_position(query: Query, values: dict[str, list[str]], paging: Paging, limits: Limits) -> None:
    """Set the size and the position of the page, and whether to count the rows."""
    if "limit" in values:
        query.limit = min(parse_whole_number(paging.size_param, values["limit"][-1]), limits.page_size)
    if "page" in values:
        query.page = parse_whole_number("page", values["page"][-1])
        if query.page > MAX_PAGE:
            raise invalid_query(f"page may be at most {MAX_PAGE}")
    if "offset" in values:
        query.skip = parse_whole_number(paging.offset_param or "", values["offset"][-1], minimum=0)
    if "count" in values:
        query.may_estimate = values["count"][-1] == "estimated"
        query.count = query.may_estimate or parse_bool("count", values["count"][-1])


def _reject_paging(name: str, paging: Paging) -> None:
    """Reject another style's paging parameter. Ignoring it would keep a client on the first page."""
    raise invalid_query(
        f"'{name}' is not a parameter; use {paging.offset_param or 'page'} and {paging.size_param}"
    )


def _reject_bare_field(model: ModelSpec, name: str, value: str) -> None:
    """Reject a parameter that looks like a filter, such as `?status=x`.

    Ignoring it would return every row to a client that believes it has filtered them.
    """
    field = model.public_fields.get(name)
    if field is not None and field.readable:
        suggestion = quoted(f"filter={name}:eq:{value}")
        advice = "" if field.filterable else f", which needs '{name}' to be filterable"
        raise invalid_query(f"'{name}' is not a parameter; write {suggestion}{advice}")


def is_prefix_mode(text: str) -> bool:
    """Parse `?q_mode=`, and return whether it asks for prefixes."""
    if text not in ("", *SEARCH_MODES):
        raise invalid_query(f"there is no q_mode {quoted(text)}; {hint(text, SEARCH_MODES)}")
    return text == "prefix"


def parse_search(
    model: ModelSpec, text: str, limits: Limits, *, is_prefix: bool = False
) -> TextSearch | None:
    """Parse `?q=`. Return None for blank text."""
    if not text.strip():
        return None
    if model.search is None:
        raise invalid_query(f"{model.name} has no searchable field, so q does not apply")
    if len(text) > limits.search_length:
        raise invalid_query(f"q may have at most {limits.search_length} characters")
    if "\x00" in text:
        raise invalid_query("q cannot contain the NUL character")
    return TextSearch(text, model.search.fields, is_prefix)


def _parse_cursor(query: Query, token: str, resolver: FieldResolver) -> None:
    """Switch the query to cursor pagination, starting at the position in the token."""
    model = resolver.model
    if not model.cursor_order:
        raise invalid_query(f"{model.name} has no cursor_field, so cursor does not apply; use page")
    if query.search is not None:
        raise invalid_query("a search is ordered by relevance, which a cursor cannot follow; use page")
    query.sort = query.sort or declared_sort(resolver, model.cursor_order)
    for term in query.sort:
        if cursor_would_reveal(model, term.path):
            raise invalid_query(f"a cursor cannot follow '{term.path}'; use page")
    query.cursor = decode_cursor(model, query.sort, token, resolver.limits)
    query.count = False
    query.page = 1
    query.skip = 0


def parse_locale_preference(parameter: str | None, header: str, *, strict: bool) -> LocalePreference:
    """Parse `?locale=` and the `Accept-Language` header. With `strict`, reject a malformed parameter.

    Malformed parts of the header are only skipped, since the browser wrote them and not the caller.
    """
    named = canonical_locale(parameter)
    if parameter and named is None and strict:
        raise invalid_query(f"locale should be a code such as 'en' or 'pt-BR', not {quoted(parameter)}")
    weighted = [
        (locale, float(match[2] or 1))
        for item in header.split(",", _MAX_LANGUAGES)[:_MAX_LANGUAGES]
        if (match := _LANGUAGE_RANGE.fullmatch(item)) and (locale := canonical_locale(match[1]))
    ]
    weighted.sort(key=lambda pair: -pair[1])
    return LocalePreference(named, tuple(locale for locale, weight in weighted if weight))
