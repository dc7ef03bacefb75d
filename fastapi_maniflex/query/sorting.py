"""Parses and checks sort orders."""

from fastapi_maniflex.errors import invalid_query, quoted
from fastapi_maniflex.model.spec import COUNTS_KEY, LINK_KEY, Order
from fastapi_maniflex.model.virtual import ROW_COUNT
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.query import Sort


def parse_sort(resolver: FieldResolver, items: list[str]) -> list[Sort]:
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
    first, _, rest = name.partition(".")
    if first == COUNTS_KEY:
        return Sort(FieldPath((resolver.counted(rest),), ROW_COUNT), descending)
    if first == LINK_KEY and resolver.via and (to_link := resolver.via[-1].to_link):
        path = resolver.beneath((to_link,)).field(rest, "sortable")
        if path.relations or path.field.sources:
            raise invalid_query(f"cannot sort by {quoted(name)}: it is not a column of the link")
        path = path.beneath((to_link,))
    else:
        path = resolver.field(name, "sortable")
    if isinstance(path.part, JsonKey):
        raise invalid_query(f"cannot sort by '{path}': a key in JSON has no type to order by")
    if any(relation.to_many for relation in path.relations):
        raise invalid_query(f"cannot sort by '{path}': a row has many of them")
    return Sort(path, descending)


def declared_sort(resolver: FieldResolver, order: Order) -> list[Sort]:
    """Convert an order that the model declares to sort terms."""
    return [Sort(resolver.path_to((), field), descending) for field, descending in order]
