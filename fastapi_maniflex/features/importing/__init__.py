"""Rows from a spreadsheet, all or nothing."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from fastapi_maniflex.errors import ApiError, extra_needed, hint, invalid_query, quoted, validation_failed
from fastapi_maniflex.features.batch.upserts import upsert_key
from fastapi_maniflex.features.batch.writing import write_all
from fastapi_maniflex.features.files.bodies import file_schema
from fastapi_maniflex.features.importing.options import OPTIONS, Options
from fastapi_maniflex.features.importing.reading import MAX_FAULTS, Sheet, read_sheet
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.selection import Selection
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.additions import Action
from fastapi_maniflex.pipeline.call import Part
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.forms import FileRule, read_form
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.vocabulary import Address, Operation
from fastapi_maniflex.routing.envelope import as_api_error
from fastapi_maniflex.routing.parameters import Parameter, query_parameter
from fastapi_maniflex.routing.registration import Feature, Registration

# In a request's scope, what to tell how many rows are done, and of how many.
PROGRESS_KEY = "maniflex.progress"

_PIECE_ROWS = 1_000


class Import(Feature):
    """Adds `POST /import`, under the rules for create. `max_rows` stands in for `Limits.import_rows`."""

    def __init__(self, *, max_rows: int | None = None) -> None:
        with extra_needed("sheets"):
            import filetype  # noqa: F401
            import openpyxl  # noqa: F401
            import python_multipart  # noqa: F401
        self._limits = {} if max_rows is None else {"import_rows": Limits(import_rows=max_rows).import_rows}

    def install(self, registration: Registration) -> None:
        if Operation.CREATE not in registration.operations:
            registration.problems.append(
                f"{registration.name}: Import needs the create operation. Add that, or drop Import"
            )
        registration.additions.limits |= self._limits
        self.install_shared(registration)

    def install_shared(self, registration: Registration) -> None:
        additions, rule = registration.additions, FileRule(registration.host.limits.import_bytes)
        additions.limits = self._limits | additions.limits
        additions.forms[_IMPORT.name] = _file_rules
        schema = {"type": "object", "properties": {"file": file_schema(rule)}, "required": ["file"]}
        additions.form_schemas[_IMPORT.name] = lambda operation: schema
        registration.variants[_IMPORT.name] = _IMPORT


class ManiflexImport(BaseModel):
    created: int
    updated: int
    dry_run: bool
    ignored_columns: list[str]
    read_as: dict[str, str] = Field(
        description="The format, and the sheet or the encoding and the delimiter."
    )


class ManiflexImportEnvelope(BaseModel):
    data: ManiflexImport


def _file_rules(ctx: Context) -> Mapping[str, FileRule]:
    # The content decides the type, since browsers call a CSV file all sorts of things.
    return {"file": FileRule(ctx._entry.limits.import_bytes)}


async def import_rows(ctx: Context) -> None:
    form, entry = await read_form(ctx, _file_rules(ctx)), ctx._entry
    sent = (*ctx.request.query_params.items(), *form.texts)
    # A dry_run that is empty, misspelt or sent as a file would write the rows.
    given = {name: text for name, text in sent if text or name == "dry_run"}
    for name in form.unwanted:
        raise invalid_query(f"an import takes one file, named 'file', and {quoted(name)} is another")
    for name in given.keys() - OPTIONS.keys() - {"locale", "file", *ctx._call.declared_parameters}:
        raise invalid_query(f"an import has no option {quoted(name)}; {hint(name, OPTIONS)}")
    options = Options.of(given)
    if "file" not in form.files:
        raise validation_failed([("file", "A file is required")])
    upsert = None if options.upsert is None else upsert_key(ctx, options.upsert)
    sheet = await in_thread(ctx, read_sheet, entry, form.files["file"], options, upsert or ())
    ctx.query = replace(ctx.query, selection=Selection(entry.model, frozenset()))
    statuses = {(422, "VALIDATION_FAILED")} if sheet.faults else set()
    report, updated = ctx.request.scope.get(PROGRESS_KEY), 0
    for start in range(0, len(sheet.rows), _PIECE_ROWS):
        _refuse_if(len(sheet.faults) >= MAX_FAULTS, sheet, statuses)
        rows = sheet.rows[start : start + _PIECE_ROWS]
        parts = [Part(entry=entry, operation=Operation.CREATE, item=body) for _, body in rows]
        await write_all(
            ctx, parts, partial(_noting_faults, ctx, sheet, statuses, [number for number, _ in rows]), upsert
        )
        updated += sum(part.operation is Operation.UPDATE for part in parts)
        if report is not None:
            report(start + len(rows), len(sheet.rows))
    _refuse_if(bool(sheet.faults), sheet, statuses)
    # Everything has run as it would, and is now rolled back.
    ctx._call.failed |= options.dry_run
    ctx.result = ManiflexImport(
        created=len(sheet.rows) - updated,
        updated=updated,
        dry_run=options.dry_run,
        ignored_columns=sheet.ignored,
        read_as=sheet.read_as,
    ).model_dump()


@asynccontextmanager
async def _noting_faults(
    ctx: Context, sheet: Sheet, statuses: set[tuple[int, str]], numbers: Sequence[int], index: int
) -> AsyncIterator[None]:
    """A bad row is undone by itself, so that the rest can be checked too."""
    try:
        async with ctx._call.savepoint(ctx._entry):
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
        _refuse_if(len(sheet.faults) >= MAX_FAULTS or ctx._call.failed, sheet, statuses)


def _refuse_if(condition: bool, sheet: Sheet, statuses: set[tuple[int, str]]) -> None:
    if condition:
        status, code = next(iter(statuses)) if len(statuses) == 1 else (422, "VALIDATION_FAILED")
        details = sorted(sheet.faults, key=lambda fault: fault["row"])[:MAX_FAULTS]
        raise ApiError(status, code, "some rows cannot be imported, so none was", details=details)


def _parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    def schema(name: str, choices: Any) -> dict[str, Any]:
        return (
            {"type": "boolean"}
            if name == "dry_run"
            else {"type": "string"} | ({"enum": list(choices)} if choices else {})
        )

    return [query_parameter(name, text, **schema(name, choices)) for name, (text, choices) in OPTIONS.items()]


_IMPORT = Action(
    name="import",
    address=Address("POST", suffix="/import"),
    governed_by=Operation.CREATE,
    handler=import_rows,
    is_batch=True,
    options={
        "summary": "Import a file",
        "description": "Creates a row for each row of a CSV or XLSX file, or none.",
    },
    reply=ManiflexImportEnvelope,
    statuses={413: "The file is too large.", 415: "The file is neither CSV nor XLSX."},
    parameters=_parameters,
)
