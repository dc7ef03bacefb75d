"""Runs aggregate queries, which group and summarize the rows that a list would return."""

import operator
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from decimal import Context, Decimal, localcontext
from functools import partial, reduce
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import BigInteger, Double, bindparam, cast, func, literal_column, select, type_coerce

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.budget import ByteBudget
from fastapi_maniflex.db.read.preparation import prepare_query
from fastapi_maniflex.db.read.reader import ResultPage
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.filters import filter_condition, filter_values
from fastapi_maniflex.db.sql.grouping import input_rows
from fastapi_maniflex.db.sql.ordering import SortKey, order_terms
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.scoped_ctes import with_view
from fastapi_maniflex.db.sql.sizes import measured
from fastapi_maniflex.db.sql.where import (
    Criteria,
    query_conditions,
    query_parameters,
)
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.model.types.odd_values import RawValue
from fastapi_maniflex.query.query import AggregateOutput, Aggregation, Query

# More digits than any column may hold, so that no intermediate result is rounded.
_EXACT = Context(prec=1_000)
_MEAN_PLACES = 10


class _OutputPlan(NamedTuple):
    """The SQL for one output of an aggregate query, and how to read its result."""

    # The expression for GROUP BY, HAVING and ORDER BY.
    comparable: Any
    columns: list[Any]
    # Computes the output from the fetched values of `columns`.
    value_of: Callable[[Sequence[Any]], Any]


def aggregate(
    db: Executor,
    visibility: Visibility,
    query: Query,
    spec: Aggregation,
    limits: Limits,
    criteria: Criteria | None = None,
) -> ResultPage:
    """Aggregate the rows that match a query, and return one result row for each group."""
    model = query.model
    dialect = db.dialect
    prepare_query(db, query, visibility)
    for zone in {
        output.period.timezone for output in spec.outputs if output.period and output.period.timezone
    }:
        dialect.check_timezone(db.connection, zone)
    conditions, _ = query_conditions(query, criteria, visibility, dialect)
    rows = input_rows(model, spec.outputs, conditions, visibility, dialect)
    plans = {
        output.result: _plan(output, rows.c.get(f"value_{n}"), dialect)
        for n, output in enumerate(spec.outputs)
    }
    groups = [output.result for output in spec.outputs if output.function is None]

    statement = (
        select(*(column.label(None) for plan in plans.values() for column in plan.columns))
        .select_from(rows)
        .group_by(*(plans[field].comparable for field in groups))
        .limit(bindparam("limit", type_=BigInteger()))
    )
    parameters = query_parameters(query, visibility, dialect) | {"limit": spec.limit + 1}
    for n, member in enumerate(spec.having):
        name = f"having_{n}"
        statement = statement.having(
            filter_condition(plans[member.path.field].comparable, member, name, dialect)
        )
        parameters |= filter_values(member, name, dialect)
    order = [(term.path.field, term.descending) for term in spec.order] + [(field, False) for field in groups]
    for field, descending in order:
        key = SortKey(dialect.sort_key(plans[field].comparable, field), descending, is_nullable=True)
        statement = statement.order_by(*order_terms([key], dialect))

    budget = ByteBudget(limits.response_bytes)
    records = budget.fetch(db, measured(with_view(statement, model, visibility, dialect)), parameters)
    results = [_result_row(plans, record) for record in records[: spec.limit]]
    return ResultPage(results, total=None, has_more=len(records) > spec.limit, size=budget.estimate)


def _result_row(plans: dict[FieldSpec, _OutputPlan], record: Sequence[Any]) -> Row:
    row = Row()
    values = iter(record)
    for result, plan in plans.items():
        columns = [next(values) for _ in plan.columns]
        is_value = columns[0] is not None and not isinstance(columns[0], RawValue)
        row[result.name] = plan.value_of(columns) if is_value else columns[0]
    return row


def _plan(output: AggregateOutput, value: Any, dialect: Dialect) -> _OutputPlan:
    """Return the plan for one output. `value` is the column that it groups by or summarizes."""
    function = output.function
    result = output.result
    if output.path is None:
        return _OutputPlan(func.count(), [func.count()], operator.itemgetter(0))
    if function in ("count", "count_distinct"):
        count = func.count(value if function == "count" else value.distinct())
        return _OutputPlan(count, [count], operator.itemgetter(0))
    if function not in ("sum", "avg"):
        single = value if function is None else getattr(func, function)(value, type_=value.type)
        convert = _converter(output)
        return _OutputPlan(single, [single], lambda columns: convert(columns[0]) if convert else columns[0])

    source = output.path.field
    sums, units = zip(*dialect.sum_parts(value, source), strict=True)
    total = sums[0] if len(sums) == 1 else _approximate_total(sums, units)
    if function == "avg":
        total = total.op("/")(func.nullif(func.count(value), literal_column("0")))
    if function == "avg" and result.codec.kind is Kind.DECIMAL:
        total = func.round(total, literal_column(str(_MEAN_PLACES)))
    elif result.codec.kind is Kind.FLOAT:
        total = cast(total, Double)
    comparable = type_coerce(total, result.column.type)
    return _OutputPlan(comparable, [*sums, func.count(value)], partial(_exact_value, output, source, units))


def _converter(output: AggregateOutput) -> Callable[[Any], Any] | None:
    """Return the function that converts a group's value, a minimum or a maximum to its Python form."""
    codec = output.result.codec
    if output.path is None:
        return None
    if output.is_items and output.path.field.codec.kind is Kind.JSON and codec.kind in NUMBERS:
        return lambda number: (
            int(number) if codec.kind is Kind.INTEGER and number == int(number) else float(number)
        )
    if output.period is None or codec.kind is Kind.DATE:
        return codec.from_column
    if timezone := output.period.timezone:
        return partial(_in_timezone, ZoneInfo(timezone))
    return output.path.field.codec.from_column


def _in_timezone(zone: ZoneInfo, moment: datetime) -> datetime:
    moment = moment.replace(tzinfo=UTC)
    try:
        return moment.astimezone(zone)
    except OverflowError:
        return moment


def _approximate_total(sums: Sequence[Any], units: Sequence[Decimal]) -> Any:
    """Return the SQL that combines partial sums into the float nearest to their total.

    Adding whole numbers and then dividing means that the result is rounded only once.
    """
    smallest = min(units)
    factors: list[Any] = [literal_column(f"{unit / smallest:f}.0") for unit in units]
    scaled = [part.op("*")(factor) for part, factor in zip(sums, factors, strict=True)]
    total = reduce(lambda left, right: left.self_group().op("+")(right.self_group()), scaled)
    return total.self_group().op("/")(literal_column(f"{1 / smallest:f}.0")).self_group()


def _exact_value(
    output: AggregateOutput, source: FieldSpec, units: Sequence[Decimal], columns: Sequence[Any]
) -> Any:
    """Compute an exact sum or average from the fetched partial sums and the count."""
    *sums, count = columns
    is_mean = output.function == "avg"
    if source.codec.kind is Kind.FLOAT:
        return sums[0] / count if is_mean else sums[0]
    with localcontext(_EXACT):
        total = sum((Decimal(part) * unit for part, unit in zip(sums, units, strict=True)), Decimal())
        if output.result.codec.kind is not Kind.DECIMAL:
            return float(total / count) if is_mean else int(total)
        if not total.is_finite():
            return total
        value = round(total / count, _MEAN_PLACES) if is_mean else total
        # Keep as many decimal places as the column has, and more only if they are not zero.
        places = max(source.codec.sql_type.scale or 0, -int(value.normalize().as_tuple().exponent), 0)
        return round(value, places)
