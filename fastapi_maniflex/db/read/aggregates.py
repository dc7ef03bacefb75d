"""Groups and measures the rows that a list would show."""

import operator
from collections.abc import Callable, Sequence
from decimal import Context, Decimal, localcontext
from functools import partial, reduce
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Double, bindparam, cast, func, literal_column, select, type_coerce

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import ResultPage
from fastapi_maniflex.db.sql.columns import value_at
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.ordering import SortKey
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.scoped_ctes import with_view
from fastapi_maniflex.db.sql.where import (
    Criteria,
    compare,
    compared_values,
    query_conditions,
    query_parameters,
    scope_shape,
)
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.query import AggregateOutput, Aggregation, Query

# Wider than any value that a column is allowed, so that nothing is rounded on the way.
_EXACT = Context(prec=1_000)
_MEAN_PLACES = 10


class _Plan(NamedTuple):
    """How one output is compared in SQL, and made from its fetched columns."""

    comparable: Any
    columns: list[Any]
    value_of: Callable[[Sequence[Any]], Any]


def aggregate(
    db: Executor, visibility: Visibility, query: Query, asked: Aggregation, criteria: Criteria | None = None
) -> ResultPage:
    model, dialect = query.model, db.dialect
    scope_shape(query, visibility)
    conditions, _ = query_conditions(query, criteria, visibility, dialect)
    paths = list(dict.fromkeys(asked.paths()))
    # A level of its own, since PostgreSQL cannot tell that two expressions with parameters are the same.
    values = [value_at(path, visibility, dialect).label(f"value_{n}") for n, path in enumerate(paths)]
    rows = (
        select(model.key[0].attribute.label("row_key"), *values)
        .select_from(model.cls)
        .where(*conditions)
        .subquery()
    )
    plans = {
        output.result: _plan(
            output, rows.c[f"value_{paths.index(output.path)}"] if output.path else None, dialect
        )
        for output in asked.outputs
    }
    groups = [output.result for output in asked.outputs if output.function is None]
    having = {f"having_{n}": member for n, member in enumerate(asked.having)}
    order = [
        *((term.path.field, term.descending) for term in asked.order),
        *((each, False) for each in groups),
    ]
    statement = (
        select(*(column.label(None) for plan in plans.values() for column in plan.columns))
        .select_from(rows)
        .group_by(*(plans[each].comparable for each in groups))
        .having(
            *(
                compare(plans[each.path.field].comparable, each, name, dialect)
                for name, each in having.items()
            )
        )
        .order_by(
            *(
                SortKey(dialect.sort_key(plans[each].comparable, each), down, True).term()
                for each, down in order
            )
        )
        .limit(bindparam("limit", type_=BigInteger()))
    )
    parameters = query_parameters(query, visibility, dialect) | {"limit": asked.limit + 1}
    for name, member in having.items():
        parameters |= compared_values(member, name, dialect)
    records = db.fetch(with_view(statement, model, visibility, dialect), parameters)
    return ResultPage(
        [_row(plans, record) for record in records[: asked.limit]], None, len(records) > asked.limit
    )


def _row(plans: dict[FieldSpec, _Plan], record: Sequence[Any]) -> Row:
    row, start = Row(), 0
    for result, plan in plans.items():
        columns, start = record[start : start + len(plan.columns)], start + len(plan.columns)
        row[result.name] = None if columns[0] is None else plan.value_of(columns)
    return row


def _plan(output: AggregateOutput, value: Any, dialect: Dialect) -> _Plan:
    function, result = output.function, output.result
    if output.path is None:
        return _Plan(func.count(), [func.count()], operator.itemgetter(0))
    if function in ("count", "count_distinct"):
        count = func.count(value if function == "count" else value.distinct())
        return _Plan(count, [count], operator.itemgetter(0))
    if function not in ("sum", "avg"):
        single = value if function is None else getattr(func, function)(value, type_=value.type)
        convert = result.codec.from_column
        return _Plan(single, [single], lambda columns: convert(columns[0]) if convert else columns[0])

    source = output.path.field
    sums, units = zip(*dialect.sum_parts(value, source), strict=True)
    total = sums[0] if len(sums) == 1 else _combined(sums, units)
    if function == "avg":
        total = total.op("/")(func.nullif(func.count(value), literal_column("0")))
    if function == "avg" and result.codec.kind is Kind.DECIMAL:
        total = func.round(total, literal_column(str(_MEAN_PLACES)))
    elif result.codec.kind is Kind.FLOAT:
        total = cast(total, Double)
    comparable = type_coerce(total, result.column.type)
    return _Plan(comparable, [*sums, func.count(value)], partial(_exact, output, source, units))


def _combined(sums: Sequence[Any], units: Sequence[Decimal]) -> Any:
    """The float nearest to the total: one division, of a sum of whole numbers."""
    smallest = min(units)
    scaled = [
        each.op("*")(literal_column(f"{unit / smallest:f}.0")) for each, unit in zip(sums, units, strict=True)
    ]
    total = reduce(lambda left, right: left.self_group().op("+")(right.self_group()), scaled)
    return total.self_group().op("/")(literal_column(f"{1 / smallest:f}.0")).self_group()


def _exact(
    output: AggregateOutput, source: FieldSpec, units: Sequence[Decimal], columns: Sequence[Any]
) -> Any:
    *sums, count = columns
    is_mean, kind = output.function == "avg", output.result.codec.kind
    if source.codec.kind is Kind.FLOAT:
        return sums[0] / count if is_mean else sums[0]
    with localcontext(_EXACT):
        total = sum((Decimal(each) * unit for each, unit in zip(sums, units, strict=True)), Decimal())
        if kind is not Kind.DECIMAL:
            return float(total / count) if is_mean else int(total)
        if not total.is_finite():
            return None
        value = round(total / count, _MEAN_PLACES) if is_mean else total
        # As many places as the column has, and more only where they say something.
        places = max(source.codec.sql_type.scale or 0, -int(value.normalize().as_tuple().exponent), 0)
        return round(value, places)
