"""Runs the functions behind computed fields, once the rows of a reply are known."""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.model.spec import ComputedFunction
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.query.query import Selection


async def add_computed_fields(ctx: Context) -> None:
    """Opens the Response step."""
    if ctx._part is not None:
        ctx._part.reached_response = True
        if ctx._part.query is None:
            return
    if (
        not ctx._call.catalog.has_computed_functions
        or ctx.result is None
        or ctx.operation is Operation.DELETE
    ):
        return
    selection = ctx.query.selection
    if not any(level.model.computed_functions for level in selection.levels()):
        return
    many = ctx.operation is Operation.LIST
    rows = [as_row(selection.model, row) for row in (ctx.result if many else [ctx.result])]
    ctx.result = rows if many else rows[0]
    await compute_fields(ctx, selection, rows)


async def compute_fields(ctx: Context, selection: Selection, rows: list[Row]) -> None:
    for level, found in _levels(selection, rows):
        concealed = concealed_in(ctx, level.model)
        for name, supplied in level.model.computed_functions.items():
            if found and level.wants(name) and name not in concealed:
                # One after another: they share the request's session, which cannot do two things at once.
                for batch in [found] if supplied.is_batch else [[row] for row in found]:
                    await _fill(ctx, level, supplied, batch)


def _levels(selection: Selection, rows: list[Row]) -> Iterator[tuple[Selection, list[Row]]]:
    yield selection, rows
    for relation, nested in selection.includes.items():
        related: dict[int, Row] = {}
        for row in rows:
            if value := row.get(relation.name):
                group = [as_row(nested.model, each) for each in (value if relation.to_many else [value])]
                row[relation.name] = group if relation.to_many else group[0]
                related |= {id(each): each for each in group}
        yield from _levels(nested, list(related.values()))


async def _fill(ctx: Context, level: Selection, supplied: ComputedFunction, rows: Sequence[Row]) -> None:
    try:
        values: Any = await supplied.function(ctx, list(rows) if supplied.is_batch else rows[0])
        if not supplied.is_batch:
            values = [values]
        elif not isinstance(values, list | tuple) or len(values) != len(rows):
            raise ValueError(f"It was given {len(rows)} rows, and must return a list of as many values")
        dumped = [supplied.to_json(value) for value in values]
    except Exception as error:
        is_database = isinstance(error, SQLAlchemyError) or isinstance(error.__cause__, SQLAlchemyError)
        if is_database and ctx._unit.is_writing:
            # It may have taken the write's transaction with it.
            raise
        if is_database:
            await ctx._unit.restart_read()
        ctx.logger.exception("%s.%s failed and is left out of the reply", level.model.name, supplied.name)
        return
    for row, value in zip(rows, dumped, strict=True):
        row[supplied.name] = value
