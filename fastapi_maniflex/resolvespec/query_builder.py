"""Applies the `options` of a ResolveSpec request to a `Query`, which the route then checks as usual."""

from dataclasses import replace
from typing import Any

from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import key_from_json
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import field_resolver
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.filters import asks_for_deleted, check_filter_limits, json_filter
from fastapi_maniflex.query.operators import NULL_TESTS, OPERATORS_BY_NAME, Operator
from fastapi_maniflex.query.parse import checked_sort, parse_includes, parse_select
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Cursor, Filter, Query, Selection, Sort
from fastapi_maniflex.resolvespec.request import (
    ComputedColumnOption,
    CustomOperatorOption,
    FilterOption,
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


def apply_options(ctx: OperationContext, options: ResolveSpecOptions, *, allows_sql: bool) -> None:
    """Apply the request's columns, preloads, filters, sorting and paging to `ctx.query`."""
    query = ctx.query
    resolver = field_resolver(ctx)
    _apply_selection(ctx, options, allows_sql=allows_sql)
    filters = _filter_groups(resolver, options.filters)
    order = _sort_terms(resolver, options.sort)
    custom_filters = [(_custom_filter(ctx, custom, allows_sql=allows_sql),) for custom in options.custom]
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


def _apply_selection(ctx: OperationContext, options: ResolveSpecOptions, *, allows_sql: bool) -> None:
    """Apply `preload`, `computedColumns` and `columns` to the query's selection."""
    root = ctx.query.selection
    resolver = field_resolver(ctx)
    parse_includes(root, [preload.relation for preload in options.preload], resolver)
    for preload in options.preload:
        level = root
        relations = resolver.relations(preload.relation.split("."))
        for relation in relations:
            level = level.includes[relation]
        if level.subquery is not None:
            raise invalid_query(f"{quoted(preload.relation)} is preloaded twice")
        _apply_preload(level, preload, replace(resolver, model=level.model), to_many=relations[-1].to_many)
    known = {*root.model.public_fields, *root.model.computed_names().values()}
    declared = [column.name for column in options.computed if column.expression in (None, column.name)]
    with_sql = [column for column in options.computed if column.name not in declared]
    root.extras = tuple(_computed_field(ctx, column, allows_sql=allows_sql) for column in with_sql)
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


def _select(level: Selection, columns: list[str], resolver: FieldResolver) -> None:
    parse_select(level, [name for name in columns if name != "*"], resolver)
    if "*" in columns:
        level.fields = None


def _apply_preload(level: Selection, options: RowOptions, resolver: FieldResolver, *, to_many: bool) -> None:
    """Apply a preload's columns, filters, sorting and paging to the included relation."""
    if options.offset and not to_many:
        raise invalid_query(f"a row has one {level.model.name}, so offset does not apply")
    _select(level, options.columns, resolver)
    level.subquery = Query(
        level,
        options.limit or resolver.limits.included_per_parent,
        skip=options.offset,
        filters=_filter_groups(resolver, options.filters),
        sort=_sort_terms(resolver, options.sort),
    )


def _filter_groups(resolver: FieldResolver, conditions: list[FilterOption]) -> list[tuple[Filter, ...]]:
    """Convert conditions to groups of alternatives. An "or" condition joins the group before it."""
    groups: list[tuple[Filter, ...]] = []
    for condition in conditions:
        earlier = groups.pop() if groups and condition.logic_operator == "or" else ()
        groups.append((*earlier, *_alternatives(resolver, condition)))
    return groups


def _alternatives(resolver: FieldResolver, condition: FilterOption) -> list[Filter]:
    """Convert a condition to filters, of which a row must match one. "empty" on text needs two."""
    path = resolver.field(condition.column, "filterable")
    if (operator := _OPERATORS.get(condition.operator)) is None:
        raise invalid_query(
            f"there is no operator {quoted(condition.operator)}; {hint(condition.operator, _OPERATORS)}"
        )
    # Clients whose types demand a value send a blank one.
    value = None if operator in NULL_TESTS and condition.value in ("", True) else condition.value
    filter_ = replace(json_filter(resolver, path, operator, value), is_strict=condition.operator == "between")
    is_text = path.kind is Kind.TEXT and condition.operator == "empty"
    return [filter_, Filter.of(path, Operator.EQ, "")] if is_text else [filter_]


def _sort_terms(resolver: FieldResolver, terms: list[SortOption]) -> list[Sort]:
    # The primary key need not be marked sortable, because a list is in that order by default.
    keys = {field.public_name: field for field in resolver.model.key if field.readable}
    return [
        Sort(FieldPath((), keys[term.column]), term.direction == "desc")
        if term.column in keys
        else checked_sort(resolver, term.column, descending=term.direction == "desc")
        for term in terms
    ]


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


def _computed_field(ctx: OperationContext, column: ComputedColumnOption, *, allows_sql: bool) -> FieldSpec:
    """Build a virtual field from the SQL of a computed column."""
    if not (column.name.isidentifier() and len(column.name) <= _MAX_NAME):
        raise invalid_query(
            f"{quoted(column.name)} is not usable as a column's name; write one like 'full_name'"
        )
    field: FieldSpec = _sql_builder(ctx, allows_sql=allows_sql).value(column.name, column.expression)
    return field


def _custom_filter(ctx: OperationContext, custom: CustomOperatorOption, *, allows_sql: bool) -> Filter:
    """Build the filter for a custom operator: a boolean expression that the model declares, or SQL."""
    model = ctx.resource.model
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
        field = _sql_builder(ctx, allows_sql=allows_sql).condition(custom.condition, custom.values)
    return Filter.of(FieldPath((), field), Operator.EQ, True)


def _sql_builder(ctx: OperationContext, *, allows_sql: bool) -> Any:
    """Return a builder for the client's SQL. Raise 400 if the model does not use `ClientSql`."""
    if not allows_sql:
        raise invalid_query(f"{ctx.resource.model.name} takes no SQL; name what the server has declared")
    # Imported here because it needs sqlglot, which is an optional dependency.
    from fastapi_maniflex.resolvespec.sql_builder import ClientSqlBuilder

    return ClientSqlBuilder(field_resolver(ctx), ctx.unit.dialect)
