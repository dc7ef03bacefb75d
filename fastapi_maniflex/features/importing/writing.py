"""Writes the rows that were read from a file, and gathers the faults of all of them."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.features.batch.upserts import Fields
from fastapi_maniflex.features.batch.writing import write_all
from fastapi_maniflex.features.importing.reading import MAX_FAULTS, Sheet
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.routing.errors import as_api_error

# In a request's scope, what to tell how many rows are done, and of how many.
PROGRESS_KEY = "maniflex.progress"

_PIECE_ROWS = 1_000


async def write_sheet(
    ctx: OperationContext,
    sheet: Sheet,
    as_part: Callable[[dict[str, Any]], RowOperation],
    upsert: Fields | None = None,
) -> int:
    """Gives how many of the rows were updates. Raises if any row has a fault."""
    ctx.query = replace(ctx.query, selection=Selection(ctx.resource.model, frozenset()))
    statuses = {(422, "VALIDATION_FAILED")} if sheet.faults else set()
    report, updated = ctx.request.scope.get(PROGRESS_KEY), 0
    for start in range(0, len(sheet.rows), _PIECE_ROWS):
        _refuse_if(len(sheet.faults) >= MAX_FAULTS, sheet, statuses)
        rows = sheet.rows[start : start + _PIECE_ROWS]
        parts = [as_part(body) for _, body in rows]
        await write_all(
            ctx, parts, partial(_noting_faults, ctx, sheet, statuses, [number for number, _ in rows]), upsert
        )
        updated += sum(part.operation is Operation.UPDATE for part in parts)
        if report is not None:
            report(start + len(rows), len(sheet.rows))
    _refuse_if(bool(sheet.faults), sheet, statuses)
    return updated


@asynccontextmanager
async def _noting_faults(
    ctx: OperationContext, sheet: Sheet, statuses: set[tuple[int, str]], numbers: Sequence[int], index: int
) -> AsyncIterator[None]:
    """A bad row is undone by itself, so that the rest can be checked too."""
    try:
        async with ctx.shared.savepoint(ctx.resource):
            yield
    except (HTTPException, RequestValidationError) as error:
        known = as_api_error(error)
        if known is None or known.status_code in (401, 429) or known.status_code >= 500:
            raise
        statuses.add((known.status_code, known.code))
        details = (
            [each for each in known.details if isinstance(each, dict) and "field" in each]
            if isinstance(known.details, list)
            else []
        )
        for detail in details or [{"field": ""}]:
            sheet.add_fault(numbers[index], str(detail["field"]), detail.get("message", known.message))
        _refuse_if(len(sheet.faults) >= MAX_FAULTS or ctx.shared.failed, sheet, statuses)
    except Exception as error:
        error.add_note(f"It came from row {numbers[index]}")
        raise


def _refuse_if(condition: bool, sheet: Sheet, statuses: set[tuple[int, str]]) -> None:
    if condition:
        status, code = next(iter(statuses)) if len(statuses) == 1 else (422, "VALIDATION_FAILED")
        details = sorted(sheet.faults, key=lambda fault: fault["row"])[:MAX_FAULTS]
        raise ApiError(status, code, "some rows cannot be imported, so none was", details=details)


def fault_line(fault: Mapping[str, Any]) -> str:
    """One of an error's details, for a terminal or a log."""
    name = fault.get("column") or fault["field"]
    place = ", ".join([f"row {fault.get('row')}"] * ("row" in fault) + [repr(name)] * bool(name))
    return f"{place}: {fault['message']}" if place else str(fault["message"])
