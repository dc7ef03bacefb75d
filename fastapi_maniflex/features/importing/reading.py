"""Reads a file into one body for each of its rows."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from fastapi_maniflex.errors import ApiError, quoted
from fastapi_maniflex.features.importing.cells import ABSENT, CellReader
from fastapi_maniflex.features.importing.options import Options
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.pipeline.http.form_data import UploadedFile
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.sheets.dates import detect_date_orders
from fastapi_maniflex.sheets.delimited import read_csv
from fastapi_maniflex.sheets.encodings import decode
from fastapi_maniflex.sheets.numbers import detect_decimal_marks
from fastapi_maniflex.sheets.tables import MISSING, SheetTable, normalize_name
from fastapi_maniflex.sheets.workbooks import read_xlsx

MAX_FAULTS = 100

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed",
}


@dataclass
class Sheet:
    # Each row's number and body, leaving out those that could not be read.
    rows: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    faults: list[dict[str, Any]] = field(default_factory=list)
    # The header of each body key.
    headers: dict[str, str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    read_as: dict[str, str] = field(default_factory=dict)

    def add_fault(self, row: int, key: str, message: str) -> None:
        self.faults.append(
            {"row": row, "column": self.headers.get(key.partition(".")[0]), "field": key, "message": message}
        )


def read_sheet(
    resource: CompiledResource, sent: UploadedFile, options: Options, also: Collection[FieldSpec]
) -> Sheet:
    """It blocks, so it is for a thread. The fields in `also` are read even if clients may not write them."""
    keys = column_keys(resource, also)
    table = _table(sent, {normalize_name(name) for name in keys}, options, resource.limits.import_rows)
    sheet = Sheet(read_as=table.read_as)
    columns = dict(_columns(resource, table, keys, options, sheet))
    cells = {
        position: [row[position] for _, row in table.records if position < len(row)] for position in columns
    }
    fields = {position: field for position, key in columns.items() if (field := keys[key])}
    marks = {
        position: detect_decimal_marks(cells[position])
        for position, field in fields.items()
        if field.codec.kind in NUMBERS
    }
    readers = {
        position: CellReader(
            field=field,
            is_map=columns[position] in resource.model.companions(),
            # A column's own cells settle it, or else the file's other numbers do.
            decimal=options.decimal or _sole(marks.get(position) or set().union(*marks.values())),
            point_is_usual=table.point_is_usual and "," not in set().union(*marks.values()),
            dates=options.dates
            or (
                _sole(detect_date_orders(cells[position]))
                if field.codec.kind in (Kind.DATE, Kind.DATETIME)
                else None
            ),
            century=options.century,
            depth=resource.limits.body_depth,
        )
        for position, field in fields.items()
    }
    for number, row in table.records:
        body, faults = {}, len(sheet.faults)
        if any(
            cell not in (None, "")
            for position, cell in enumerate(row)
            if position and (position >= len(table.header) or not table.header[position])
        ):
            sheet.add_fault(
                number,
                "",
                "This row has a cell under no header. Put quotes around a cell that has the delimiter",
            )
        for position, reader in readers.items():
            if (cell := row[position] if position < len(row) else None) is MISSING:
                continue
            try:
                if (value := reader.read(cell)) is not ABSENT:
                    body[columns[position]] = value
            except ValueError as error:
                sheet.add_fault(
                    number,
                    columns[position],
                    f"{quoted(cell)}: {error}"
                    if isinstance(cell, str) and reader.field.readable
                    else str(error),
                )
        if len(sheet.faults) == faults:
            sheet.rows.append((number, body))
        elif len(sheet.faults) >= MAX_FAULTS:
            break
    _refuse_lost_parents(resource, table, options, sheet)
    return sheet


def _refuse_lost_parents(
    resource: CompiledResource, table: SheetTable, options: Options, sheet: Sheet
) -> None:
    """New rows get new keys, so a reference to another row of the file would name a stranger."""
    model, unread = (
        resource.model,
        set(map(normalize_name, sheet.ignored)) - set(map(normalize_name, options.ignore)),
    )
    for reference in model.references:
        if reference.target is not model or len(reference.fields) > 1:
            continue
        (key,), name = model.fields_on(reference.remote) or model.key, reference.fields[0].input_names[0]
        for position, header in enumerate(table.header):
            if normalize_name(header) in unread and normalize_name(header) in map(
                normalize_name, key.input_names
            ):
                given = {str(row[position]) for _, row in table.records if position < len(row)}
                advice = f"The row with this key gets a new one. To mean a stored row, say ignore={header}"
                for number, body in sheet.rows:
                    if (
                        body.get(name) is not None
                        and str(body[name]) in given
                        and len(sheet.faults) < MAX_FAULTS
                    ):
                        sheet.add_fault(number, name, advice)


def _sole(choices: set[str]) -> str | None:
    return next(iter(choices)) if len(choices) == 1 else None


def column_keys(resource: CompiledResource, also: Collection[FieldSpec]) -> dict[str, FieldSpec | None]:
    """Every name that a column may have, with its field if the column is to be read."""
    model, writable = resource.model, resource.gate.writable
    unread = [*model.computed_names().values(), *model.public_fields, *model.public_relations]
    named = {
        name: field for field in model.fields.values() for name in (*field.input_names, field.name)
    } | model.companions()
    return dict.fromkeys(unread) | {
        name: field if field.name in writable or field in also else None for name, field in named.items()
    }


def _table(sent: UploadedFile, known: set[str], options: Options, most: int) -> SheetTable:
    start = sent.content.read(8)
    sent.content.seek(0)
    if start.startswith(b"PK\x03\x04"):
        return read_xlsx(sent.content, sent.size, known, options.sheet, most)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ApiError(415, "FILE_TYPE_NOT_ALLOWED", f"the file is {kind}; save it as XLSX or CSV")
    text, encoding = decode(sent.content.read(), options.encoding)
    table = read_csv(text, known, options.delimiter, most)
    table.read_as["encoding"] = encoding
    return table


def _columns(
    resource: CompiledResource,
    table: SheetTable,
    keys: dict[str, FieldSpec | None],
    options: Options,
    sheet: Sheet,
) -> Iterator[tuple[int, str]]:
    """The position and the body key of each column that is read."""
    model, ignored, faults = resource.model, {normalize_name(name) for name in options.ignore}, []
    alike = {normalize_name(name): name for name in reversed(keys)}
    filled = {keys.get(alike.get(normalize_name(header), "")) for header in table.header}
    unfilled = [each.input_names[0] for each in resource.gate.writable.values() if each not in filled]
    for position, header in enumerate(table.header):
        name = header if header in keys else alike.get(normalize_name(header))
        field = keys.get(name or "")
        if (
            not header
            or normalize_name(header) in ignored
            or (name and field is None)
            or header.partition(".")[0] in model.public_relations
        ):
            sheet.ignored += [header] if header else []
        elif name is None or field is None:
            if meant := _meant_by(header, unfilled):
                faults.append((header, f"Is this {meant!r}? Rename it, or name it in ignore="))
            elif resource.extensions.is_strict or model.cls.model_config.get("extra") == "forbid":
                faults.append((header, "There is no such field. To pass it over, name it in ignore="))
            sheet.ignored.append(header)
        else:
            key = name if name in model.companions() else field.input_names[0]
            if key in sheet.headers:
                faults.append((header, f"The column {quoted(sheet.headers[key])} is this field too"))
            sheet.headers[key] = header
            yield position, key
    if faults:
        details = [
            {"row": table.header_row, "column": header[:100], "field": "", "message": message}
            for header, message in faults
        ]
        raise ApiError(
            422, "VALIDATION_FAILED", "the file's columns do not fit the fields", details=details[:MAX_FAULTS]
        )


def _meant_by(header: str, names: list[str]) -> str | None:
    """A misspelt header must not cost a field its values."""
    given, choices = normalize_name(header[:100]), {normalize_name(name): name for name in names}
    within = [each for each in choices if min(len(each), len(given)) > 2 and (each in given or given in each)]
    return next((choices[each] for each in (*get_close_matches(given, choices, 1, 0.7), *within)), None)
