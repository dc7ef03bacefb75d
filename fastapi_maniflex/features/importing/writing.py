"""Writes the rows that were read from a file, and collects the problems of all of them."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.features.batch.upserts import Fields
from fastapi_maniflex.features.batch.writing import write_all
from fastapi_maniflex.features.importing.reading import MAX_PROBLEMS, ParsedSheet
from fastapi_maniflex.model.rows import Row, key_of
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.routing.errors import as_api_error

# The ASGI scope key of an optional progress callback. It takes the rows done and the total.
PROGRESS_KEY = "maniflex.progress"

_CHUNK_ROWS = 1_000


async def write_sheet(
    ctx: OperationContext,
    sheet: ParsedSheet,
    make_row: Callable[[dict[str, Any]], RowOperation],
    upsert: Fields | None = None,
) -> int:
    """Write the sheet's rows and return how many were updates. Raise if any row has a problem."""
    ctx.query = replace(ctx.query, selection=Selection(ctx.resource.model, frozenset()))
    statuses = {(422, "VALIDATION_FAILED")} if sheet.problems else set()
    on_progress = ctx.request.scope.get(PROGRESS_KEY)
    updated = 0
    for start in range(0, len(sheet.rows), _CHUNK_ROWS):
        if len(sheet.problems) >= MAX_PROBLEMS:
            raise _import_error(sheet, statuses)
        chunk = sheet.rows[start : start + _CHUNK_ROWS]
        rows = [make_row(body) for _, body in chunk]
        numbers = [number for number, _ in chunk]
        collect = partial(_collect_problems, ctx, sheet, statuses, numbers)
        await write_all(ctx, rows, collect, upsert, partial(_keep_unchanged, ctx, sheet, numbers, rows))
        updated += sum(row.operation is Operation.UPDATE for row in rows)
        if on_progress is not None:
            on_progress(start + len(chunk), len(sheet.rows))
    if sheet.problems:
        raise _import_error(sheet, statuses)
    return updated


async def _keep_unchanged(
    ctx: OperationContext, sheet: ParsedSheet, numbers: Sequence[int], rows: Sequence[RowOperation]
) -> None:
    """Leave a cell out of an update if it reads as null, but is what an export has for the stored value.

    That is so for empty text and for NaN, which importing an export would otherwise clear.
    """
    model = ctx.resource.model
    pairs = zip(numbers, rows, strict=True)
    updates = {
        row.key: (row, sheet.nulls[number]) for number, row in pairs if row.key and number in sheet.nulls
    }
    if not updates:
        return
    names = frozenset(field.name for _, cells in updates.values() for _, field, _ in cells)
    visibility = await visibility_of(ctx, ctx.resource, Operation.UPDATE)

    def read(db: Executor) -> list[Row]:
        reader = Reader(db, visibility, ctx.resource.limits, is_for_response=False)
        return reader.rows(Selection(model, names), list(updates)).rows

    for stored in await ctx.unit.run(read, "write"):
        row, cells = updates[key_of(model, stored)]
        for key, field, text in cells:
            value = stored[field.name]
            if isinstance(value, str | float | Decimal) and str(value).lower() == text.lower():
                del row.item[key]


@asynccontextmanager
async def _collect_problems(
    ctx: OperationContext,
    sheet: ParsedSheet,
    statuses: set[tuple[int, str]],
    numbers: Sequence[int],
    index: int,
) -> AsyncIterator[None]:
    """Write one row in a savepoint and record its errors, so that the other rows can be checked too."""
    try:
        async with ctx.shared.savepoint(ctx.resource):
            yield
    except (HTTPException, RequestValidationError) as error:
        api_error = as_api_error(error)
        if api_error is None or api_error.status_code in (401, 429) or api_error.status_code >= 500:
            raise
        statuses.add((api_error.status_code, api_error.code))
        details = api_error.details if isinstance(api_error.details, list) else []
        details = [detail for detail in details if isinstance(detail, dict) and "field" in detail]
        for detail in details or [{"field": ""}]:
            sheet.add_problem(numbers[index], str(detail["field"]), detail.get("message", api_error.message))
        if len(sheet.problems) >= MAX_PROBLEMS or ctx.shared.failed:
            raise _import_error(sheet, statuses) from error
    except Exception as error:
        error.add_note(f"It came from row {numbers[index]}")
        raise


def _import_error(sheet: ParsedSheet, statuses: set[tuple[int, str]]) -> ApiError:
    """Return the error that lists the problems. If they all have one status and code, it keeps those."""
    status, code = next(iter(statuses)) if len(statuses) == 1 else (422, "VALIDATION_FAILED")
    details = sorted(sheet.problems, key=lambda problem: problem["row"])[:MAX_PROBLEMS]
    return ApiError(status, code, "some rows cannot be imported, so none was", details=details)


def format_problem(problem: Mapping[str, Any]) -> str:
    """Format one of an error's details as a line for a terminal or a log."""
    places = [f"row {problem['row']}"] if "row" in problem else []
    if name := problem.get("column") or problem["field"]:
        places.append(repr(name))
    return f"{', '.join(places)}: {problem['message']}" if places else str(problem["message"])
