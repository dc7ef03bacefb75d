"""A list as a spreadsheet."""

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
from fastapi_maniflex.errors import ApiError, hint, quoted
from fastapi_maniflex.features.files.serving import Download
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.naming import plural_name
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.responses import compute_fields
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
_PIECE_ROWS = 2_000


class Export(Feature):
    """Adds `GET /export`, under the rules for list. `max_rows` stands in for `Limits.export_rows`."""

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
class _Column:
    # The keys that lead to its value in a row's JSON.
    path: tuple[str, ...]
    convert: Callable[[Any], Any]

    def cell(self, row: Any) -> Any:
        for key in self.path:
            if (row := row.get(key)) is None:
                return None
        return self.convert(row)


def _columns(ctx: OperationContext, selection: Selection, path: tuple[str, ...] = ()) -> Iterator[_Column]:
    """A to-one relation has a column for each field, and a to-many one is JSON in one cell."""
    model, concealed = selection.model, concealed_in(ctx, selection.model)
    companions = {field: key for key, field in model.companions().items()}
    for field in (*model.fields.values(), *selection.expressions):
        if (
            field.readable
            and not field.marker(Upload)
            and selection.wants(field.name)
            and field.name not in concealed
        ):
            yield _Column((*path, field.public_name), _converter(field))
            yield from [_Column((*path, companions[field]), _as_json)] if field in companions else []
    for name, public in model.computed_names().items():
        if selection.wants(name) and name not in concealed:
            yield _Column((*path, public), _as_cell)
    for relation, nested in selection.includes.items():
        place = (*path, relation.public_name)
        yield from [_Column(place, _as_json)] if relation.to_many else _columns(ctx, nested, place)


def _converter(field: FieldSpec) -> Callable[[Any], Any]:
    kind = field.codec.kind
    if kind in (Kind.JSON, Kind.ARRAY) and not field.translated:
        return _as_json
    parse: Any = {Kind.DECIMAL: Decimal, Kind.DATE: date.fromisoformat}.get(kind)

    def typed(value: Any) -> Any:
        """JSON has these as text, and a serialiser of the app's may have made them anything."""
        with suppress(ValueError, ArithmeticError):
            if (
                parse is not None
                and isinstance(value, str)
                and str(found := parse(value)) == value
                and found == found
            ):
                return found
        return _as_cell(value)

    return _as_cell if parse is None else typed


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _as_cell(value: Any) -> Any:
    return _as_json(value) if isinstance(value, dict | list) else value


async def choose_format(ctx: OperationContext) -> None:
    name = ctx.request.query_params.get("format", "csv").lower()
    if name not in _WRITERS:
        raise ApiError(400, "INVALID_FORMAT", f"there is no format {quoted(name)}; {hint(name, _WRITERS)}")
    ctx.notes[Export] = _WRITERS[name]


async def export(ctx: OperationContext) -> None:
    """The file is finished first, so a failure is an error, and a slow client holds no connection."""
    running, most = ctx.catalog.exports, ctx.resource.limits.exports
    if len(running) >= most:
        raise ApiError(
            429, "RATE_LIMITED", f"at most {most} exports are made at once", headers={"Retry-After": "5"}
        )
    running.add(ctx)
    with ExitStack() as stack:
        stack.callback(running.discard, ctx)
        file = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            writer = ctx.notes[Export](file)
            stack.callback(writer.discard)
            truncated = await _write(ctx, writer)
            await in_thread(ctx, writer.finish)
        except BaseException:
            file.close()
            raise
    name = f"{plural_name(ctx.resource.model.name)}-{utc_now():%Y%m%d-%H%M%S}.{writer.extension}"
    headers = {
        "Content-Type": writer.media_type,
        "Content-Disposition": disposition(name),
        "Content-Length": str(file.seek(0, 2)),
    }
    if truncated:
        headers["X-Truncated"] = ", ".join(sorted(truncated))
    pieces = _pieces(file)
    ctx.response = Download(pieces, 200, headers, next(pieces))


async def _write(ctx: OperationContext, writer: CsvWriter | XlsxWriter) -> set[str]:
    limits, unit = ctx.resource.limits, ctx.unit
    most = min(limits.export_rows, writer.max_rows or limits.export_rows)
    query = replace(ctx.query, limit=most + 1, page=1, count=False, cursor=None)
    visibility = await visibility_for_db(ctx)
    await unit.take_snapshot()
    too_many = ApiError(
        413, "EXPORT_TOO_LARGE", f"an export may have at most {most} rows; narrow it with a filter"
    )
    if await unit.run(lambda db: Reader(db, visibility, limits).count(query)) > most:
        raise too_many
    columns, truncated, total = list(_columns(ctx, query.selection)), set(), 0
    writer.write([[".".join(column.path) for column in columns]])

    def add(rows: list[Row]) -> None:
        writer.write([column.cell(row) for column in columns] for row in ctx.serialize(rows))

    # With includes, a piece is as large as the largest page, whose limits they have.
    size = limits.page_size if query.selection.includes else _PIECE_ROWS
    pieces = await unit.run(lambda db: Reader(db, visibility, limits).stream(query, size))
    try:
        while found := await unit.run(lambda db: next(pieces, None)):
            if (total := total + len(found.rows)) > most:
                raise too_many
            truncated.update(found.truncated)
            await compute_fields(ctx, query.selection, found.rows)
            await in_thread(ctx, add, found.rows)
    finally:
        with anyio.CancelScope(shield=True), suppress(ApiError):
            await unit.run(lambda db: pieces.close())
    return truncated


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while piece := file.read(CHUNK_BYTES):
            yield piece


def _parameters(model: ModelSpec, limits: Limits) -> list[parameters.Parameter]:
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
