"""Parses a request's query string into a `Query`, and its `?locale=` and `Accept-Language` header.

The grammar of filters is in `filters`, and the format of cursor tokens is in `cursors`.
"""

import re
from collections.abc import Collection, Iterable
from functools import cache

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import LocalePreference, canonical_locale
from fastapi_maniflex.model.spec import ModelSpec, Order
from fastapi_maniflex.query.cursors import cursor_would_reveal, decode_cursor
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import asks_for_deleted, check_filter_limits, parse_filters
from fastapi_maniflex.query.paging import STANDARD_PAGING, Paging
from fastapi_maniflex.query.paths import JsonKey
from fastapi_maniflex.query.query import Query, Selection, Sort, TextSearch
from fastapi_maniflex.query.typed_filters import parse_typed_filters
from fastapi_maniflex.query.values import parse_bool, parse_whole_number

MAX_PAGE = 1_000_000_000
_ROW_PARAMETERS = ("include", "select")
PAGE_PARAMETERS = (*_ROW_PARAMETERS, "page", "limit", "sort", "count", "cursor")
_ROW_NAMES = {name: name for name in _ROW_PARAMETERS}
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
    supported = _list_parameters(paging) if listing else _ROW_NAMES
    values: dict[str, list[str]] = {}
    filters = []
    typed_filters = []
    for name, value in parameters:
        if name in supported:
            values.setdefault(supported[name], []).append(value)
        elif name == "filter" or name.startswith("filter["):
            if not listing:
                raise invalid_query("filter applies to lists only; this route names its row in the path")
            filters.append((name, value))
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
        parse_includes(query.selection, _split_items(values["include"]), resolver)
    if "select" in values:
        parse_select(query.selection, _split_items(values["select"]), resolver)
    _parse_position(query, values, paging, limits)
    if "sort" in values:
        query.sort = _parse_sort(resolver, _split_items(values["sort"]))
    if filters:
        query.filters = parse_filters(resolver, filters)
    if typed_filters:
        query.filters += [(each,) for each in parse_typed_filters(resolver, typed_filters)]
        check_filter_limits(query.filters, limits)
    if query.filters:
        query.with_deleted = asks_for_deleted(model, query.filters)
    if "q" in values and (model.search or "q" not in declared):
        query.search = parse_search(model, values["q"][-1], limits)
    if listing and paging.prefers_cursor and not (query.offset or query.search):
        values.setdefault("cursor", [""])
    if "cursor" in values and (model.cursor_order or "cursor" not in declared):
        _parse_cursor(query, values["cursor"][-1], resolver)
    elif listing and model.default_order and not (query.sort or query.search):
        query.sort = _declared_sort(resolver, model.default_order)
    if paging.count is not None:
        query.count = paging.count
    return query


@cache
def _list_parameters(paging: Paging) -> dict[str, str]:
    """Return the standard name of each parameter of a list, by the name that clients use."""
    return _ROW_NAMES | {"sort": "sort", "q": "q"} | paging.parameters()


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
        query.count = parse_bool("count", values["count"][-1])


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


def parse_includes(root: Selection, items: list[str], resolver: FieldResolver) -> None:
    """Add the dotted relation paths of `?include=` to a selection."""
    for item in items:
        selection = root
        for relation in resolver.relations(item.split(".")):
            selection = selection.include(relation)
        if sum(1 for _ in root.relations()) > resolver.limits.includes:
            raise invalid_query(f"a request may include at most {resolver.limits.includes} relations")


def parse_select(root: Selection, items: list[str], resolver: FieldResolver) -> None:
    """Narrow a selection to the fields of `?select=`. A dotted name selects in an included relation."""
    for item in items:
        *steps, name = [item] if item in root.model.public_fields else item.split(".")
        selection = root
        for relation in resolver.relations(steps):
            if relation not in selection.includes:
                raise invalid_query(f"select {quoted(item)} needs include={'.'.join(steps)}")
            selection = selection.includes[relation]
        selection.fields = (selection.fields or frozenset()) | _selected_attributes(selection, name)


def _selected_attributes(selection: Selection, name: str) -> set[str]:
    """Return the attribute names that one public name in `?select=` stands for."""
    model = selection.model
    computed = {public: attribute for attribute, public in model.computed_names().items()}
    computed |= {key: field.name for key, field in model.companions().items() if field.readable}
    if field := model.public_fields.get(name):
        # Selecting an unreadable field is not an error. The serializer leaves it out, as it always does.
        return {field.name}
    if name in computed:
        return {computed[name]}
    if model.public_relations.get(name) in selection.includes:
        return set()
    if name in model.public_relations:
        raise invalid_query(f"'{name}' is a relation; ask for it with include=")
    readable = [public for public, field in model.public_fields.items() if field.readable]
    raise invalid_query(f"{model.name} has no field {quoted(name)}; {hint(name, [*readable, *computed])}")


def _parse_sort(resolver: FieldResolver, items: list[str]) -> list[Sort]:
    """Parse the items of `?sort=`, each of which is `field`, `field:asc` or `field:desc`."""
    if len(items) > resolver.limits.sort_terms:
        raise invalid_query(f"a request may have at most {resolver.limits.sort_terms} sort terms")
    terms = []
    for item in items:
        name, _, direction = item.partition(":")
        if name.startswith("-"):
            raise invalid_query(f"sort {quoted(item)} should read {quoted(name[1:] + ':desc')}")
        if direction.lower() not in ("", "asc", "desc"):
            raise invalid_query(f"sort {quoted(item)} should read field:asc or field:desc")
        terms.append(checked_sort(resolver, name, descending=direction.lower() == "desc"))
    return terms


def checked_sort(resolver: FieldResolver, name: str, *, descending: bool) -> Sort:
    """Build a sort term, after checking that the field can be sorted by. Every query syntax uses this."""
    path = resolver.field(name, "sortable")
    if isinstance(path.part, JsonKey):
        raise invalid_query(f"cannot sort by '{path}': a key in JSON has no type to order by")
    if any(relation.to_many for relation in path.relations):
        raise invalid_query(f"cannot sort by '{path}': a row has many of them")
    return Sort(path, descending)


def _declared_sort(resolver: FieldResolver, order: Order) -> list[Sort]:
    """Convert an order that the model declares to sort terms."""
    return [Sort(resolver.path_to((), field), descending) for field, descending in order]


def parse_search(model: ModelSpec, text: str, limits: Limits) -> TextSearch | None:
    """Parse `?q=`. Return None for blank text."""
    if not text.strip():
        return None
    if model.search is None:
        raise invalid_query(f"{model.name} has no searchable field, so q does not apply")
    if len(text) > limits.search_length:
        raise invalid_query(f"q may have at most {limits.search_length} characters")
    if "\x00" in text:
        raise invalid_query("q cannot contain the NUL character")
    return TextSearch(text, model.search.fields)


def _parse_cursor(query: Query, token: str, resolver: FieldResolver) -> None:
    """Switch the query to cursor pagination, starting at the position in the token."""
    model = resolver.model
    if not model.cursor_order:
        raise invalid_query(f"{model.name} has no cursor_field, so cursor does not apply; use page")
    if query.search is not None:
        raise invalid_query("a search is ordered by relevance, which a cursor cannot follow; use page")
    query.sort = query.sort or _declared_sort(resolver, model.cursor_order)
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


def _split_items(values: list[str]) -> list[str]:
    """Split comma-separated parameter values into their distinct, non-empty items."""
    items = (item.strip() for value in values for item in value.split(","))
    return list(dict.fromkeys(filter(None, items)))
