"""Turns a request's options into the one `Query`, which the route then holds to its rules."""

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
from fastapi_maniflex.resolvespec.request import Computed, Condition, Custom, Options, Order, Rows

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


def shape(ctx: OperationContext, options: Options, *, allows_sql: bool) -> None:
    query, names = ctx.query, field_resolver(ctx)
    _choose_columns(ctx, options, allows_sql=allows_sql)
    own, order = _filters(names, options.filters), _order(names, options.sort)
    query.filters += [*own, *((_custom(ctx, each, allows_sql=allows_sql),) for each in options.custom)]
    check_filter_limits([group for level in query.levels() for group in level.filters], names.limits)
    if ctx.operation is not Operation.LIST:
        return
    if query.cursor is not None or not {"page", "count"}.isdisjoint(ctx.request.query_params):
        # The reply's `metadata` would not be true.
        raise invalid_query("the page is chosen in options, not by page, count or cursor in the URL")
    query.with_deleted = query.with_deleted or asks_for_deleted(query.model, own)
    query.limit, query.skip = min(options.limit, names.limits.page_size) or query.limit, options.offset
    query.sort = order or query.sort
    # Ties fall the same way on the first page as after a cursor.
    used = {term.path.field for term in query.sort if not term.path.relations}
    query.sort += [Sort(FieldPath((), field)) for field in query.model.key if field not in used]
    query.cursor = _cursor(query, options)


def _choose_columns(ctx: OperationContext, options: Options, *, allows_sql: bool) -> None:
    root, names = ctx.query.selection, field_resolver(ctx)
    parse_includes(root, [each.relation for each in options.preload], names)
    for preload in options.preload:
        level, relations = root, names.relations(preload.relation.split("."))
        for relation in relations:
            level = level.includes[relation]
        if level.subquery is not None:
            raise invalid_query(f"{quoted(preload.relation)} is preloaded twice")
        _narrow(level, preload, replace(names, model=level.model), to_many=relations[-1].to_many)
    known = {*root.model.public_fields, *root.model.computed_names().values()}
    declared = [each.name for each in options.computed if each.expression in (None, each.name)]
    root.extras = tuple(
        _computed(ctx, each, allows_sql=allows_sql) for each in options.computed if each.name not in declared
    )
    brought = [each.public_name for each in root.extras]
    taken = {*known, *root.model.public_relations, *root.model.companions()}
    for name in brought:
        if name in taken or brought.count(name) > 1:
            raise invalid_query(f"the computed column {quoted(name)} needs a name of its own")
    if unknown := next((name for name in declared if name not in known), None):
        choices = [
            *(each.public_name for each in root.model.expressions.values()),
            *root.model.computed_names().values(),
        ]
        raise invalid_query(f"{root.model.name} computes no {quoted(unknown)}; {hint(unknown, choices)}")
    if options.columns:
        root.fields = frozenset()
        _select(root, [name for name in (*options.columns, *declared) if name not in brought], names)


def _select(level: Selection, columns: list[str], names: FieldResolver) -> None:
    parse_select(level, [name for name in columns if name != "*"], names)
    if "*" in columns:
        level.fields = None


def _narrow(level: Selection, given: Rows, names: FieldResolver, *, to_many: bool) -> None:
    if given.offset and not to_many:
        raise invalid_query(f"a row has one {level.model.name}, so offset does not apply")
    _select(level, given.columns, names)
    level.subquery = Query(
        level,
        given.limit or names.limits.included_per_parent,
        skip=given.offset,
        filters=_filters(names, given.filters),
        sort=_order(names, given.sort),
    )


def _filters(names: FieldResolver, given: list[Condition]) -> list[tuple[Filter, ...]]:
    groups: list[tuple[Filter, ...]] = []
    for each in given:
        earlier = groups.pop() if groups and each.logic_operator == "or" else ()
        groups.append((*earlier, *_alternatives(names, each)))
    return groups


def _alternatives(names: FieldResolver, given: Condition) -> list[Filter]:
    path = names.field(given.column, "filterable")
    if (operator := _OPERATORS.get(given.operator)) is None:
        raise invalid_query(
            f"there is no operator {quoted(given.operator)}; {hint(given.operator, _OPERATORS)}"
        )
    # Clients whose types demand a value send a blank one.
    value = None if operator in NULL_TESTS and given.value in ("", True) else given.value
    member = replace(json_filter(names, path, operator, value), is_strict=given.operator == "between")
    is_text = path.kind is Kind.TEXT and given.operator == "empty"
    return [member, Filter.of(path, Operator.EQ, "")] if is_text else [member]


def _order(names: FieldResolver, given: list[Order]) -> list[Sort]:
    # A list is in its key's order anyway.
    keys = {field.public_name: field for field in names.model.key if field.readable}
    return [
        Sort(FieldPath((), keys[each.column]), each.direction == "desc")
        if each.column in keys
        else checked_sort(names, each.column, descending=each.direction == "desc")
        for each in given
    ]


def _cursor(query: Query, options: Options) -> Cursor | None:
    forward, backward = options.cursor_forward, options.cursor_backward
    if forward is None and backward is None:
        return None
    if options.offset or None not in (forward, backward):
        raise invalid_query("give one of offset, cursor_forward and cursor_backward")
    try:
        return Cursor(
            backward=forward is None, key=key_from_json(backward if forward is None else forward, query.model)
        )
    except ApiError:
        raise invalid_query(f"the cursor is not the key of a {query.model.name}") from None


def _computed(ctx: OperationContext, given: Computed, *, allows_sql: bool) -> FieldSpec:
    if not (given.name.isidentifier() and len(given.name) <= _MAX_NAME):
        raise invalid_query(
            f"{quoted(given.name)} is not usable as a column's name; write one like 'full_name'"
        )
    field: FieldSpec = _rebuilder(ctx, allows_sql=allows_sql).value(given.name, given.expression)
    return field


def _custom(ctx: OperationContext, given: Custom, *, allows_sql: bool) -> Filter:
    model = ctx.resource.model
    declared = {
        field.public_name: field
        for field in model.expressions.values()
        if field.filterable and field.codec.kind is Kind.BOOLEAN
    }
    name = given.condition or given.name or ""
    if name in declared and not given.values:
        field = declared[name]
    elif given.condition is None:
        raise invalid_query(f"{model.name} has no condition {quoted(name)} to name; {hint(name, declared)}")
    else:
        field = _rebuilder(ctx, allows_sql=allows_sql).condition(given.condition, given.values)
    return Filter.of(FieldPath((), field), Operator.EQ, True)


def _rebuilder(ctx: OperationContext, *, allows_sql: bool) -> Any:
    if not allows_sql:
        raise invalid_query(f"{ctx.resource.model.name} takes no SQL; name what the server has declared")
    # It needs sqlglot, which is an extra.
    from fastapi_maniflex.resolvespec.sql_builder import Rebuilder

    return Rebuilder(field_resolver(ctx), ctx.unit.dialect)
