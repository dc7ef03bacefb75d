"""The export route: a model's list as a CSV or XLSX file."""

import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import IO, Any

import anyio

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.errors import ApiError, hint, quoted, response_too_large
from fastapi_maniflex.features.files.serving import DownloadResponse
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.naming import plural_name
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import COUNTS_KEY, FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.model.types.odd_values import NON_FINITE
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.disconnects import run_read
from fastapi_maniflex.pipeline.http.encoding import check_size
from fastapi_maniflex.pipeline.http.responses import compute_fields, serialize
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import visibility_for_db
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.routing.openapi import parameters
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ExtraRoute
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.sheets.delimited import CsvWriter
from fastapi_maniflex.sheets.workbooks import XlsxWriter
from fastapi_maniflex.storage.protocol import CHUNK_BYTES, disposition

_WRITERS: dict[str, type[CsvWriter | XlsxWriter]] = {"csv": CsvWriter, "xlsx": XlsxWriter}
_PAGE_ROWS = 2_000
_PAGES_PER_LIMIT = 4


class Export(Feature):
    """Adds `GET /export`, which has the same access rules as the list route.

    `max_rows` overrides `Limits.export_rows`.
    """

    _applies_once = True

    def __init__(self, *, max_rows: int | None = None) -> None:
        self._max_rows = None if max_rows is None else Limits(export_rows=max_rows).export_rows

    def _install(self, registration: Registration) -> None:
        if Operation.LIST not in registration.operations:
            registration.problems.append(
                f"{registration.name}: Export needs the list operation. Add that, or drop Export"
            )
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        registration.extensions.limits["export_rows"] = self._max_rows or registration.host.limits.export_rows
        registration.add_route(_EXPORT, "Export")


@dataclass(frozen=True, slots=True)
class _ExportColumn:
    """One column of the exported file."""

    # The keys that lead to the column's value in a serialized row.
    path: tuple[str, ...]
    convert: Callable[[Any], Any]

    def cell(self, row: Any) -> Any:
        """Return this column's cell for a serialized row."""
        value = row
        for key in self.path:
            if (value := value.get(key)) is None:
                return None
        return self.convert(value)


def _columns(
    ctx: OperationContext, selection: Selection, path: tuple[str, ...] = ()
) -> Iterator[_ExportColumn]:
    """Yield the columns for a selection.

    A to-one relation has a column for each field. A to-many relation is JSON in one cell.
    """
    model = selection.model
    concealed = concealed_in(ctx, model)
    schema = selection.response_schema
    companions = {field: key for key, field in model.companions().items()}
    for field in (*model.fields.values(), *selection.expressions):
        if (
            field.readable
            and not field.marker(Upload)
            and selection.wants(field.name)
            and field.name not in concealed
        ):
            key = field.public_name if schema is None else schema.keys[field.name]
            yield _ExportColumn((*path, key), _converter(field))
            if field in companions and (schema is None or companions[field] in schema.keys):
                yield _ExportColumn((*path, companions[field]), _as_json)
    for name, public_name in model.computed_names(schema).items():
        if selection.wants(name) and name not in concealed:
            yield _ExportColumn((*path, public_name), _as_cell)
    for relation in selection.counts:
        yield _ExportColumn((*path, COUNTS_KEY, relation.public_name), _as_cell)
    for relation, nested in selection.includes.items():
        if relation.to_many:
            yield _ExportColumn((*path, selection.key_of(relation)), _as_json)
        else:
            yield from _columns(ctx, nested, (*path, selection.key_of(relation)))


def _converter(field: FieldSpec) -> Callable[[Any], Any]:
    """Return the function that converts a field's JSON value to a cell."""
    kind = field.codec.kind
    if kind in (Kind.JSON, Kind.ARRAY) and not field.translated:
        return _as_json
    parse: Any = {Kind.DECIMAL: Decimal, Kind.DATE: date.fromisoformat}.get(kind)
    if parse is None:
        return _as_cell

    def parse_cell(value: Any) -> Any:
        # JSON has decimals and dates as text, but an app's serializer may have turned them into anything.
        with suppress(ValueError, ArithmeticError):
            if (
                isinstance(value, str)
                and _as_text(parsed := parse(value)) == value
                and value not in NON_FINITE
            ):
                return parsed
        return _as_cell(value)

    return parse_cell


def _as_text(value: Decimal | date) -> str:
    return f"{value:f}" if isinstance(value, Decimal) else str(value)


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _as_cell(value: Any) -> Any:
    return _as_json(value) if isinstance(value, dict | list) else value


async def choose_format(ctx: OperationContext) -> None:
    """Choose the file writer from `?format=`."""
    name = ctx.request.query_params.get("format", "csv").lower()
    if name not in _WRITERS:
        raise ApiError(400, "INVALID_FORMAT", f"there is no format {quoted(name)}; {hint(name, _WRITERS)}")
    ctx.notes[Export] = _WRITERS[name]


async def export(ctx: OperationContext) -> None:
    """Write the rows to a temporary file, and respond with that file.

    The file is finished before the response starts. A failure therefore gives an error response, and a slow
    client holds no database connection.
    """
    running = ctx.catalog.exports
    limit = ctx.resource.limits.exports
    if len(running) >= limit:
        raise ApiError(
            429, "RATE_LIMITED", f"at most {limit} exports are made at once", headers={"Retry-After": "5"}
        )
    running.add(ctx)
    with ExitStack() as stack:
        stack.callback(running.discard, ctx)
        file = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            writer = ctx.notes[Export](file)
            stack.callback(writer.discard)
            truncated = await _write_sheet(ctx, writer)
            await in_thread(ctx, writer.finish)
        except BaseException:
            file.close()
            raise
    filename = f"{plural_name(ctx.resource.model.name)}-{utc_now():%Y%m%d-%H%M%S}.{writer.extension}"
    headers = {
        "Content-Type": writer.media_type,
        "Content-Disposition": disposition(filename),
        "Content-Length": str(file.seek(0, 2)),
    }
    if truncated:
        headers["X-Truncated"] = ", ".join(sorted(truncated))
    chunks = _read_chunks(file)
    ctx.response = DownloadResponse(chunks, 200, headers, next(chunks))


async def _write_sheet(ctx: OperationContext, writer: CsvWriter | XlsxWriter) -> set[str]:
    """Write the header and all rows. Return the names of the includes that were truncated."""
    limits = ctx.resource.limits
    unit = ctx.unit
    max_rows = min(limits.export_rows, writer.max_rows or limits.export_rows)
    query = replace(ctx.query, limit=max_rows + 1, page=1, count=False, cursor=None)
    visibility = await visibility_for_db(ctx)
    await unit.take_snapshot()
    too_many = ApiError(
        413, "EXPORT_TOO_LARGE", f"an export may have at most {max_rows} rows; narrow it with a filter"
    )
    if await run_read(ctx, lambda db: Reader(db, visibility, limits).matches_more_than(query, max_rows)):
        raise too_many
    columns = list(_columns(ctx, query.selection))
    writer.write([[".".join(column.path) for column in columns]])

    def write_rows(rows: list[Row]) -> None:
        serialized = serialize(ctx, query.selection, rows)
        if query.selection.includes:
            check_size(ctx, serialized)
        writer.write([column.cell(row) for column in columns] for row in serialized)

    # The limits on includes apply to one page, so a query with includes is read in pages of the largest size.
    size = limits.page_size if query.selection.includes else _PAGE_ROWS
    largest = await run_read(ctx, lambda db: Reader(db, visibility, limits).largest_row(query))
    if largest > limits.response_bytes:
        raise response_too_large(limits.response_bytes)
    # Large rows get smaller pages, which leave most of the byte limit to their includes.
    size = max(1, min(size, limits.response_bytes // (_PAGES_PER_LIMIT * largest + 1)))
    pages = await unit.run(lambda db: Reader(db, visibility, limits).stream(query, size))
    truncated: set[str] = set()
    total = 0
    try:
        while page := await run_read(ctx, lambda db: next(pages, None)):
            if (total := total + len(page.rows)) > max_rows:
                raise too_many
            truncated.update(page.truncated)
            ctx.expected_bytes = page.size
            await compute_fields(ctx, query.selection, page.rows)
            await in_thread(ctx, write_rows, page.rows)
    finally:
        with anyio.CancelScope(shield=True), suppress(ApiError):
            await unit.run(lambda db: pages.close())
    return truncated


def _read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the file's content from its start, and then close the file."""
    with file:
        file.seek(0)
        while chunk := file.read(CHUNK_BYTES):
            yield chunk


def _parameters(model: ModelSpec, limits: Limits) -> list[parameters.Parameter]:
    """Return the route's OpenAPI parameters."""
    return [
        parameters.query_parameter(
            "format", "The kind of file.", type="string", enum=list(_WRITERS), default="csv"
        ),
        *parameters.matching_parameters(model, limits),
        *parameters.sort_parameters(model, limits),
        *parameters.row_parameters(model, limits),
    ]


_EXPORT = ExtraRoute(
    name="export",
    operation=Operation.LIST,
    address=RoutePath("GET", suffix="/export"),
    parse=choose_format,
    respond=export,
    parameter_names=("format",),
    description="Every row that a list would show, as a file.",
    media_types=("text/csv", XlsxWriter.media_type),
    statuses={413: "There are too many rows.", 429: "Too many exports are being made."},
    parameters=_parameters,
)
