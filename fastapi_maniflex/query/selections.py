"""Parses the parameters that shape each row: `include` and its options, `counts` and `select`."""

from collections.abc import Mapping

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.model.spec import COUNTS_KEY, ModelSpec
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.query import Query, Selection
from fastapi_maniflex.query.sorting import parse_sort
from fastapi_maniflex.query.values import parse_whole_number, split_items
from fastapi_maniflex.query.where import parse_where_parameters

INCLUDE_OPTIONS = ("where", "sort", "limit", "offset")


def is_include_option(model: ModelSpec, name: str) -> bool:
    """Return whether a query parameter is an option of an include, as `reviews.limit` is."""
    path, _, option = name.rpartition(".")
    return option in INCLUDE_OPTIONS and path.partition(".")[0] in model.public_relations


def mistaken_include_option(model: ModelSpec, name: str) -> str | None:
    """Return the option that a parameter such as `reviews.filter` was meant to be, or None."""
    path, _, option = name.rpartition(".")
    if path in model.public_relations and (meant := {"filter": "where", "page": "offset"}.get(option)):
        return f"{path}.{meant}"
    return None


def parse_includes(root: Selection, items: list[str], resolver: FieldResolver) -> None:
    """Add the dotted relation paths of `?include=` to a selection."""
    for item in items:
        selection = root
        for relation in resolver.relations(item.split(".")):
            selection = selection.include(relation)
        _check_relation_count(root, resolver)


def _check_relation_count(root: Selection, resolver: FieldResolver) -> None:
    if sum(1 for _ in root.relations()) > resolver.limits.includes:
        raise invalid_query(f"a request may include at most {resolver.limits.includes} relations")


def _included(root: Selection, steps: list[str], resolver: FieldResolver, subject: str) -> Selection:
    """Return the selection at a path of included relations. `subject` says what needs it, for the error."""
    selection = root
    for relation in resolver.relations(steps):
        if relation not in selection.includes:
            raise invalid_query(f"{subject} needs include={'.'.join(steps)}")
        selection = selection.includes[relation]
    return selection


def parse_include_options(root: Selection, values: Mapping[str, list[str]], resolver: FieldResolver) -> None:
    """Apply parameters such as `reviews.sort` to the included relations that they name."""
    for name, texts in values.items():
        *steps, option = name.split(".")
        relations = resolver.relations(steps)
        if relations[0].shown_as is not None:
            # A response class includes its relations without being asked.
            parse_includes(root, [".".join(steps)], resolver)
        level = _included(root, steps, resolver, quoted(name))
        inner = resolver.beneath(relations)
        query = level.subquery = level.subquery or Query(level, resolver.limits.included_per_parent)
        if option == "where":
            query.filters += parse_where_parameters(inner, name, texts)
        elif not relations[-1].to_many:
            raise invalid_query(f"{quoted(name)} does not apply: a row has one {level.model.name}")
        elif option == "sort":
            query.sort = parse_sort(inner, split_items(texts))
        elif option == "limit":
            query.limit = parse_whole_number(name, texts[-1])
        else:
            query.skip = parse_whole_number(name, texts[-1], minimum=0)


def parse_counts(root: Selection, items: list[str], resolver: FieldResolver) -> None:
    """Add the relations of `?counts=` to a selection. A dotted name counts for included rows."""
    for item in items:
        *steps, name = item.split(".")
        relation = resolver.beneath(resolver.relations(steps)).counted(name)
        _included(root, steps, resolver, f"counts={item}").counts += (relation,)
        _check_relation_count(root, resolver)


def parse_select(root: Selection, items: list[str], resolver: FieldResolver) -> None:
    """Narrow a selection to the fields of `?select=`. A dotted name selects in an included relation."""
    for item in items:
        *steps, name = [item] if item in root.model.public_fields else item.split(".")
        selection = _included(root, steps, resolver, f"select {quoted(item)}")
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
    if any(name == relation.public_name for relation in selection.includes):
        return set()
    if name == COUNTS_KEY and selection.counts:
        return set()
    if name in model.public_relations:
        raise invalid_query(f"'{name}' is a relation; ask for it with include=")
    readable = [public for public, field in model.public_fields.items() if field.readable]
    raise invalid_query(f"{model.name} has no field {quoted(name)}; {hint(name, [*readable, *computed])}")
