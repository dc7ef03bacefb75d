"""Applies the `options` of a ResolveSpec request to a `Query`, which the route then checks as usual."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec, Relation
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import key_from_json
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import field_resolver
from fastapi_maniflex.query.conditions import Condition, Filter, combine
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import asks_for_deleted, check_filter_limits, json_filter
from fastapi_maniflex.query.operators import NULL_TESTS, OPERATORS_BY_NAME, Operator
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Cursor, Query, Selection, Sort
from fastapi_maniflex.query.selections import parse_includes, parse_select
from fastapi_maniflex.query.sorting import checked_sort
from fastapi_maniflex.resolvespec.request import (
    ComputedColumnOption,
    CustomOperatorOption,
    FilterOption,
    PreloadOption,
    ResolveSpecOptions,
    RowOptions,
    SortOption,
)

_OPERATORS = OPERATORS_BY_NAME | {
    "startswith": Operator.STARTS_WITH,
    "endswith": Operator.ENDS_WITH,
    "betweeninclusive": Operator.BETWEEN,
    "between_inclusive": Operator.BETWEEN,
    "empty": Operator.IS_NULL,
    "notempty": Operator.NOT_NULL,
    "is_not_null": Operator.NOT_NULL,
}
_MAX_NAME = 64


def apply_options(
    ctx: OperationContext, options: ResolveSpecOptions, takes_sql: Collection[ModelSpec]
) -> None:
    """Apply the request's columns, preloads, filters, sorting and paging to `ctx.query`.

    `takes_sql` holds the models that use `ClientSql`.
    """
    query = ctx.query
    resolver = field_resolver(ctx)
    sql = _SqlFactory(ctx.unit.dialect, takes_sql)
    _apply_selection(query.selection, options, resolver, sql)
    filters = _filter_groups(resolver, options.filters)
    order = _sort_terms(resolver, options.sort)
    custom_filters = [(_custom_filter(resolver, custom, sql),) for custom in options.custom]
    query.filters += filters + custom_filters
    check_filter_limits([group for level in query.levels() for group in level.filters], resolver.limits)
    if ctx.operation is not Operation.LIST:
        return
    if query.cursor is not None or not {"page", "count"}.isdisjoint(ctx.request.query_params):
        # These would make the response's `metadata` wrong.
        raise invalid_query("the page is chosen in options, not by page, count or cursor in the URL")
    query.with_deleted = query.with_deleted or asks_for_deleted(query.model, filters)
    query.limit = min(options.limit, resolver.limits.page_size) or query.limit
    query.skip = options.offset
    query.sort = order or query.sort
    # Break ties by primary key, so that the first page has the same order as a page after a cursor.
    used = {term.path.field for term in query.sort if not term.path.relations}
    query.sort += [Sort(FieldPath((), field)) for field in query.model.key if field not in used]
    query.cursor = _cursor(query, options)
    if options.fetch_row_number is not None:
        query.locate = key_from_json(options.fetch_row_number, query.model)


def narrow_to_keys(query: Query, keys: list[Key], limits: Limits) -> None:
    """Narrow a list to the rows that have these primary keys, and make its page large enough for them."""
    paths = [FieldPath((), field) for field in query.model.key]
    if len(paths) == 1:
        query.filters.append((Filter(paths[0], Operator.IN, tuple(key for (key,) in keys)),))
    else:
        rows = [
            [Filter(path, Operator.EQ, part) for path, part in zip(paths, key, strict=True)] for key in keys
        ]
        query.filters.append(tuple(map(combine, rows)))
    query.limit = min(len(keys), limits.page_size)


@dataclass(frozen=True)
class _SqlFactory:
    """Makes the builders for a client's SQL."""

    dialect: Dialect
    takes_sql: Collection[ModelSpec]

    def builder(self, resolver: FieldResolver) -> Any:
        """Return a builder for SQL on the resolver's model. Raise 400 if that does not use `ClientSql`."""
        if resolver.model not in self.takes_sql:
            raise invalid_query(f"{resolver.model.name} takes no SQL; name what the server has declared")
        # Imported here because it needs sqlglot, which is an optional dependency.
        from fastapi_maniflex.resolvespec.sql_builder import ClientSqlBuilder

        return ClientSqlBuilder(resolver, self.dialect)


def _apply_selection(
    root: Selection, options: ResolveSpecOptions, resolver: FieldResolver, sql: _SqlFactory
) -> None:
    """Apply `preload`, `computedColumns`, `columns` and `omit_columns` to the query's selection."""
    preloads = []
    for relations, preload in _flatten(options.preload, (), resolver):
        parse_includes(root, [_dotted(relations)], resolver)
        preloads.append((relations, preload))
    for relations, preload in preloads:
        level = root
        for relation in relations:
            level = level.includes[relation]
        if level.subquery is not None:
            raise invalid_query(f"{quoted(_dotted(relations))} is preloaded twice")
        inner = replace(resolver, model=level.model, via=relations)
        _apply_preload(level, preload, inner, sql)
    _apply_columns(root, options, options.computed, resolver, sql)


def _dotted(relations: Sequence[Relation]) -> str:
    return ".".join(relation.public_name for relation in relations)


def _flatten(
    preloads: list[PreloadOption], outer: tuple[Relation, ...], resolver: FieldResolver
) -> Iterator[tuple[tuple[Relation, ...], PreloadOption]]:
    """Yield each preload with its path from the root. A recursive one comes once for each level."""
    for preload in preloads:
        relations = outer + resolver.beneath(outer).relations(preload.relation.split("."))
        last = relations[-1]
        if preload.recursive and last.source.primary is not last.target:
            raise invalid_query(
                f"{quoted(preload.relation)} does not lead to its own model, so it cannot recur"
            )
        yield relations, preload
        yield from _flatten(preload.preload, relations, resolver)
        # Leave enough depth for the preloads that are nested in this one.
        while preload.recursive and len(relations) + _depth(preload.preload) < resolver.limits.relation_depth:
            relations += resolver.beneath(relations).relations([last.public_name])
            yield relations, preload
            yield from _flatten(preload.preload, relations, resolver)


def _depth(preloads: list[PreloadOption]) -> int:
    return max((each.relation.count(".") + 1 + _depth(each.preload) for each in preloads), default=0)


def _apply_columns(
    root: Selection,
    options: RowOptions,
    computed: list[ComputedColumnOption],
    resolver: FieldResolver,
    sql: _SqlFactory,
) -> None:
    """Apply the computed, chosen and omitted columns to one level of the selection."""
    known = {*root.model.public_fields, *root.model.computed_names().values()}
    declared = [column.name for column in computed if column.expression in (None, column.name)]
    with_sql = [column for column in computed if column.name not in declared]
    root.extras = tuple(_computed_field(resolver, column, sql) for column in with_sql)
    client_names = [field.public_name for field in root.extras]
    taken = {*known, *root.model.public_relations, *root.model.companions()}
    for name in client_names:
        if name in taken or client_names.count(name) > 1:
            raise invalid_query(f"the computed column {quoted(name)} needs a name of its own")
    if unknown := next((name for name in declared if name not in known), None):
        choices = [field.public_name for field in root.model.expressions.values()]
        choices += root.model.computed_names().values()
        raise invalid_query(f"{root.model.name} computes no {quoted(unknown)}; {hint(unknown, choices)}")
    if options.columns:
        root.fields = frozenset()
        _select(root, [name for name in (*options.columns, *declared) if name not in client_names], resolver)
    if options.omit_columns:
        omitted = replace(root, fields=None, includes={}, counts=())
        parse_select(omitted, options.omit_columns, resolver)
        model = root.model
        every = {*model.fields, *model.expressions, *model.computed_names(root.schema)}
        root.fields = frozenset(every if root.fields is None else root.fields) - (omitted.fields or set())


def _select(level: Selection, columns: list[str], resolver: FieldResolver) -> None:
    parse_select(level, [name for name in columns if name != "*"], resolver)
    if "*" in columns:
        level.fields = None


def _apply_preload(
    level: Selection, options: PreloadOption, resolver: FieldResolver, sql: _SqlFactory
) -> None:
    """Apply a preload's columns, filters, sorting and paging to the included relation."""
    if options.offset and not resolver.via[-1].to_many:
        raise invalid_query(f"a row has one {level.model.name}, so offset does not apply")
    # A preload's own paths may be as long as any other, however deep the preload is.
    limits = resolver.limits
    resolver = replace(
        resolver, limits=replace(limits, relation_depth=limits.relation_depth + len(resolver.via))
    )
    computed = [
        ComputedColumnOption(name=name, expression=text) for name, text in options.computed_ql.items()
    ]
    _apply_columns(level, options, computed, resolver, sql)
    filters = _filter_groups(resolver, options.filters)
    if options.where is not None:
        filters.append((_is_true(sql.builder(resolver).condition(options.where, ())),))
    level.subquery = Query(
        level,
        options.limit or limits.included_per_parent,
        skip=options.offset,
        filters=filters,
        sort=_sort_terms(resolver, options.sort),
    )


def _filter_groups(resolver: FieldResolver, conditions: list[FilterOption]) -> list[tuple[Condition, ...]]:
    """Convert conditions to groups of alternatives. An "or" condition joins the group before it."""
    groups: list[tuple[Condition, ...]] = []
    for condition in conditions:
        earlier = groups.pop() if groups and condition.logic_operator == "or" else ()
        groups.append((*earlier, *_alternatives(resolver, condition)))
    return groups


def _alternatives(resolver: FieldResolver, condition: FilterOption) -> list[Condition]:
    """Convert a condition to filters, of which a row must match one. "empty" on text needs two."""
    path = resolver.field(condition.column, "filterable")
    if (operator := _OPERATORS.get(condition.operator)) is None:
        raise invalid_query(
            f"there is no operator {quoted(condition.operator)}; {hint(condition.operator, _OPERATORS)}"
        )
    # Clients whose types demand a value send a blank one.
    value = None if operator in NULL_TESTS and condition.value in ("", True) else condition.value
    is_strict = condition.operator == "between"
    filter_ = json_filter(resolver, path, operator, value, whole_days=not is_strict)
    if is_strict and isinstance(filter_, Filter):
        filter_ = replace(filter_, is_strict=True)
    is_text = path.kind is Kind.TEXT and condition.operator == "empty"
    return [filter_, Filter.of(path, Operator.EQ, "")] if is_text else [filter_]


def _sort_terms(resolver: FieldResolver, terms: list[SortOption]) -> list[Sort]:
    return [checked_sort(resolver, term.column, descending=term.direction == "desc") for term in terms]


def _cursor(query: Query, options: ResolveSpecOptions) -> Cursor | None:
    forward = options.cursor_forward
    backward = options.cursor_backward
    if forward is None and backward is None:
        return None
    if options.offset or None not in (forward, backward):
        raise invalid_query("give one of offset, cursor_forward and cursor_backward")
    try:
        key = key_from_json(backward if forward is None else forward, query.model)
        return Cursor(backward=forward is None, key=key)
    except ApiError:
        raise invalid_query(f"the cursor is not the key of a {query.model.name}") from None


def _computed_field(resolver: FieldResolver, column: ComputedColumnOption, sql: _SqlFactory) -> FieldSpec:
    """Build a virtual field from the SQL of a computed column."""
    if not (column.name.isidentifier() and len(column.name) <= _MAX_NAME):
        raise invalid_query(
            f"{quoted(column.name)} is not usable as a column's name; write one like 'full_name'"
        )
    field: FieldSpec = sql.builder(resolver).value(column.name, column.expression)
    return field


def _custom_filter(resolver: FieldResolver, custom: CustomOperatorOption, sql: _SqlFactory) -> Filter:
    """Build the filter for a custom operator: a boolean expression that the model declares, or SQL."""
    model = resolver.model
    declared = {
        field.public_name: field
        for field in model.expressions.values()
        if field.filterable and field.codec.kind is Kind.BOOLEAN
    }
    name = custom.condition or custom.name or ""
    if name in declared and not custom.values:
        field = declared[name]
    elif custom.condition is None:
        raise invalid_query(f"{model.name} has no condition {quoted(name)} to name; {hint(name, declared)}")
    else:
        field = sql.builder(resolver).condition(custom.condition, custom.values)
    return _is_true(field)


def _is_true(field: FieldSpec) -> Filter:
    return Filter.of(FieldPath((), field), Operator.EQ, True)
