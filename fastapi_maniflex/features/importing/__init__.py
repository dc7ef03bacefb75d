"""The `Import` feature: create rows from a CSV or XLSX file, in one transaction."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field

from fastapi_maniflex.errors import hint, invalid_query, quoted, requires_extra, validation_failed
from fastapi_maniflex.features.batch.upserts import upsert_key
from fastapi_maniflex.features.files.bodies import file_schema
from fastapi_maniflex.features.importing.options import IMPORT_OPTIONS, ImportOptions
from fastapi_maniflex.features.importing.reading import read_sheet
from fastapi_maniflex.features.importing.writing import write_sheet
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.forms import FileRule, read_form
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.routing.openapi.parameters import Parameter, query_parameter
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Import(Feature):
    """Adds `POST /import`, with the access rules of create. `max_rows` overrides `Limits.import_rows`."""

    _applies_once = True

    def __init__(self, *, max_rows: int | None = None) -> None:
        with requires_extra("sheets"):
            import filetype  # noqa: F401
            import openpyxl  # noqa: F401
            import python_multipart  # noqa: F401
        self._max_rows = None if max_rows is None else Limits(import_rows=max_rows).import_rows

    def _install(self, registration: Registration) -> None:
        if Operation.CREATE not in registration.operations:
            registration.problems.append(
                f"{registration.name}: Import needs the create operation. Add that, or drop Import"
            )
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        extensions = registration.extensions
        rule = FileRule(registration.host.limits.import_bytes)
        extensions.limits["import_rows"] = self._max_rows or registration.host.limits.import_rows
        extensions.forms[_IMPORT.name] = _file_rules
        schema = {"type": "object", "properties": {"file": file_schema(rule)}, "required": ["file"]}
        extensions.form_schemas[_IMPORT.name] = lambda operation: schema
        registration.add_route(_IMPORT, "Import")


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


def _file_rules(ctx: OperationContext) -> Mapping[str, FileRule]:
    # Accept any media type, since browsers send many different ones for CSV. The content decides.
    return {"file": FileRule(ctx.resource.limits.import_bytes)}


async def import_rows(ctx: OperationContext) -> None:
    form = await read_form(ctx, _file_rules(ctx))
    resource = ctx.resource
    sent = (*ctx.request.query_params.items(), *form.texts)
    # Reject a `dry_run` that is empty, mistyped or sent as a file. Ignoring it would write the rows.
    params = {name: text for name, text in sent if text or name == "dry_run"}
    for name in form.unwanted:
        raise invalid_query(f"an import takes one file, named 'file', and {quoted(name)} is another")
    for name in params.keys() - IMPORT_OPTIONS.keys() - {"locale", "file", *ctx.shared.declared_parameters}:
        raise invalid_query(f"an import has no option {quoted(name)}; {hint(name, IMPORT_OPTIONS)}")
    options = ImportOptions.parse(params)
    if "file" not in form.files:
        raise validation_failed([("file", "A file is required")])
    upsert = None if options.upsert is None else upsert_key(ctx, options.upsert)
    sheet = await in_thread(ctx, read_sheet, resource, form.files["file"], options, upsert or ())
    updated = await write_sheet(
        ctx,
        sheet,
        lambda body: RowOperation(resource=resource, operation=Operation.CREATE, item=body),
        upsert,
    )
    # A dry run has written every row. Marking the transaction as failed rolls them back.
    ctx.shared.failed |= options.dry_run
    ctx.result = ManiflexImport(
        created=len(sheet.rows) - updated,
        updated=updated,
        dry_run=options.dry_run,
        ignored_columns=sheet.ignored,
        read_as=sheet.read_as,
    ).model_dump()


def _parameters(model: ModelSpec, limits: Limits) -> list[Parameter]:
    def schema(name: str, choices: Any) -> dict[str, Any]:
        if name == "dry_run":
            return {"type": "boolean"}
        return {"type": "string", "enum": list(choices)} if choices else {"type": "string"}

    return [
        query_parameter(name, text, **schema(name, choices))
        for name, (text, choices) in IMPORT_OPTIONS.items()
    ]


_IMPORT = Action(
    name="import",
    address=RoutePath("POST", suffix="/import"),
    governed_by=Operation.CREATE,
    handler=import_rows,
    is_batch=True,
    options={
        "summary": "Import a file",
        "description": "Creates a row for each row of a CSV or XLSX file, or none.",
    },
    response_model=ManiflexImportEnvelope,
    statuses={413: "The file is too large.", 415: "The file is neither CSV nor XLSX."},
    parameters=_parameters,
)
