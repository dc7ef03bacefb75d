"""Reads a query string into a `Query`."""

import re
from collections.abc import Collection, Iterable

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import LocalePreference, canonical
from fastapi_maniflex.model.spec import ModelSpec, Order
from fastapi_maniflex.query.cursors import decode_cursor, would_reveal
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import asks_for_deleted, parse_filters
from fastapi_maniflex.query.paths import JsonKey
from fastapi_maniflex.query.query import Query, Selection, Sort, TextSearch

MAX_PAGE = 1_000_000_000
_ROW_PARAMETERS = ("include", "select")
PAGE_PARAMETERS = (*_ROW_PARAMETERS, "page", "limit", "sort", "count", "cursor")
_LIST_PARAMETERS = (*PAGE_PARAMETERS, "q")
_RANGE = re.compile(r"\s*([\w-]+)\s*+(?:;\s*[qQ]=([01](?:\.[0-9]{0,3})?))?\s*")
_MAX_RANGES = 32


def parse_query(
    names: FieldResolver,
    parameters: Iterable[tuple[str, str]],
    *,
    listing: bool,
    declared: Collection[str] = (),
) -> Query:
    """`declared` names the parameters that belong to the route's dependencies."""
    model, limits = names.model, names.limits
    known = _LIST_PARAMETERS if listing else _ROW_PARAMETERS
    given: dict[str, list[str]] = {}
    filters = []
    for name, value in parameters:
        if name in known:
            given.setdefault(name, []).append(value)
        elif name == "filter" or name.startswith("filter["):
            if not listing:
                raise invalid_query("filter applies to lists only; this route names its row in the path")
            filters.append((name, value))
        elif listing and name not in declared and not (name == "locale" and model.translated):
            _refuse_bare_field(model, name, value)

    query = Query(
        Selection(model), min(limits.default_page_size, limits.page_size), preference=names.preference
    )
    if "include" in given:
        parse_includes(query.selection, _items(given["include"]), names)
    if "select" in given:
        parse_select(query.selection, _items(given["select"]), names)
    if "limit" in given:
        query.limit = min(positive("limit", given["limit"][-1]), limits.page_size)
    if "page" in given:
        query.page = positive("page", given["page"][-1])
        if query.page > MAX_PAGE:
            raise invalid_query(f"page may be at most {MAX_PAGE}")
    if "count" in given:
        query.count = flag("count", given["count"][-1])
    if "sort" in given:
        query.sort = _parse_sort(names, _items(given["sort"]))
    if filters:
        query.filters = parse_filters(names, filters)
        query.with_deleted = asks_for_deleted(model, query.filters)
    if "q" in given and (model.search or "q" not in declared):
        query.search = parse_search(model, given["q"][-1], limits)
    if "cursor" in given and (model.cursor_order or "cursor" not in declared):
        _parse_cursor(query, given["cursor"][-1], names)
    elif listing and model.default_order and not (query.sort or query.search):
        query.sort = _declared_sort(names, model.default_order)
    return query


def parse_search(model: ModelSpec, text: str, limits: Limits) -> TextSearch | None:
    """None for blank text."""
    if not text.strip():
        return None
    if model.search is None:
        raise invalid_query(f"{model.name} has no searchable field, so q does not apply")
    if len(text) > limits.search_length:
        raise invalid_query(f"q may have at most {limits.search_length} characters")
    if "\x00" in text:
        raise invalid_query("q cannot contain the NUL character")
    return TextSearch(text, model.search.fields)


def _parse_cursor(query: Query, token: str, names: FieldResolver) -> None:
    model = names.model
    if not model.cursor_order:
        raise invalid_query(f"{model.name} has no cursor_field, so cursor does not apply; use page")
    if query.search is not None:
        raise invalid_query("a search is ordered by relevance, which a cursor cannot follow; use page")
    query.sort = query.sort or _declared_sort(names, model.cursor_order)
    for term in query.sort:
        if would_reveal(model, term.path):
            raise invalid_query(f"a cursor cannot follow '{term.path}'; use page")
    query.cursor, query.count, query.page = decode_cursor(model, query.sort, token, names.limits), False, 1


def _declared_sort(names: FieldResolver, order: Order) -> list[Sort]:
    return [Sort(names.whole((), field), descending) for field, descending in order]


def _refuse_bare_field(model: ModelSpec, name: str, value: str) -> None:
    """Ignoring `?status=x` would hand back every row to a client that believes it has filtered."""
    if name in ("offset", "skip"):
        # A client that pages by it would get the first page for ever.
        raise invalid_query(f"'{name}' is not a parameter; use page and limit")
    field = model.public_fields.get(name)
    if field is not None and field.readable:
        spelling = quoted(f"filter={name}:eq:{value}")
        advice = "" if field.filterable else f", which needs '{name}' to be filterable"
        raise invalid_query(f"'{name}' is not a parameter; write {spelling}{advice}")


def _items(values: list[str]) -> list[str]:
    return list(
        dict.fromkeys(item for value in values for part in value.split(",") if (item := part.strip()))
    )


def flag(name: str, text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0"):
        raise invalid_query(f"{name} should be true or false, not {quoted(text)}")
    return text.lower() in ("true", "1")


def positive(name: str, text: str) -> int:
    digits = text.lstrip("0")
    if not (digits.isascii() and digits.isdigit()):
        raise invalid_query(f"{name} should be a whole number of 1 or more, not {quoted(text)}")
    # Any longer number is past every limit, and Python refuses to read a very long one.
    return int(digits[:18])


def _parse_sort(names: FieldResolver, items: list[str]) -> list[Sort]:
    limits = names.limits
    if len(items) > limits.sort_terms:
        raise invalid_query(f"a request may have at most {limits.sort_terms} sort terms")
    terms = []
    for item in items:
        name, _, direction = item.partition(":")
        if name.startswith("-"):
            raise invalid_query(f"sort {quoted(item)} should read {quoted(name[1:] + ':desc')}")
        if direction.lower() not in ("", "asc", "desc"):
            raise invalid_query(f"sort {quoted(item)} should read field:asc or field:desc")
        terms.append(checked_sort(names, name, descending=direction.lower() == "desc"))
    return terms


def checked_sort(names: FieldResolver, name: str, *, descending: bool) -> Sort:
    """A sort term in any grammar."""
    path = names.field(name, "sortable")
    if isinstance(path.part, JsonKey):
        raise invalid_query(f"cannot sort by '{path}': a key in JSON has no type to order by")
    if any(relation.to_many for relation in path.relations):
        raise invalid_query(f"cannot sort by '{path}': a row has many of them")
    return Sort(path, descending)


def parse_includes(root: Selection, items: list[str], names: FieldResolver) -> None:
    limits = names.limits
    for item in items:
        selection = root
        for relation in names.relations(item.split(".")):
            selection = selection.include(relation)
        if sum(1 for _ in root.relations()) > limits.includes:
            raise invalid_query(f"a request may include at most {limits.includes} relations")


def parse_select(root: Selection, items: list[str], names: FieldResolver) -> None:
    for item in items:
        *steps, name = [item] if item in root.model.public_fields else item.split(".")
        selection = root
        for relation in names.relations(steps):
            if relation not in selection.includes:
                raise invalid_query(f"select {quoted(item)} needs include={'.'.join(steps)}")
            selection = selection.includes[relation]
        selection.fields = (selection.fields or frozenset()) | _selected(selection, name)


def _selected(selection: Selection, name: str) -> set[str]:
    model = selection.model
    computed = {public: attribute for attribute, public in model.derived().items()}
    computed |= {key: field.name for key, field in model.companions().items() if field.readable}
    if field := model.public_fields.get(name):
        # Naming an unreadable field is no error. The serialiser leaves it out as always.
        return {field.name}
    if name in computed:
        return {computed[name]}
    if model.public_relations.get(name) in selection.includes:
        return set()
    if name in model.public_relations:
        raise invalid_query(f"'{name}' is a relation; ask for it with include=")
    readable = [public for public, field in model.public_fields.items() if field.readable]
    raise invalid_query(f"{model.name} has no field {quoted(name)}; {hint(name, [*readable, *computed])}")


def parse_locale_preference(parameter: str | None, header: str, *, strict: bool) -> LocalePreference:
    """A malformed header is a browser's doing, so its bad parts are only passed over."""
    named = canonical(parameter)
    if parameter and named is None and strict:
        raise invalid_query(f"locale should be a code such as 'en' or 'pt-BR', not {quoted(parameter)}")
    weighted = [
        (locale, float(found[2] or 1))
        for item in header.split(",", _MAX_RANGES)[:_MAX_RANGES]
        if (found := _RANGE.fullmatch(item)) and (locale := canonical(found[1]))
    ]
    return LocalePreference(
        named, tuple(locale for locale, weight in sorted(weighted, key=lambda each: -each[1]) if weight)
    )
