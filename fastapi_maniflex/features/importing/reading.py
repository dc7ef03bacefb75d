"""Reads a CSV or XLSX file into one request body for each row."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from fastapi_maniflex.errors import ApiError, quoted
from fastapi_maniflex.features.importing.cells import ABSENT, CellReader
from fastapi_maniflex.features.importing.options import ImportOptions
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.pipeline.http.form_data import UploadedFile
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.sheets.dates import detect_date_orders
from fastapi_maniflex.sheets.delimited import read_csv
from fastapi_maniflex.sheets.encodings import decode
from fastapi_maniflex.sheets.numbers import detect_decimal_marks
from fastapi_maniflex.sheets.tables import MISSING, SheetTable, normalize_name
from fastapi_maniflex.sheets.workbooks import read_xlsx

MAX_PROBLEMS = 100

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed",
}


@dataclass
class ParsedSheet:
    """The rows that were read from a file, and the problems found in it."""

    # Each row's number and body, leaving out those that could not be read.
    rows: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    # The `details` of the error response.
    problems: list[dict[str, Any]] = field(default_factory=list)
    # The header of each body key.
    headers: dict[str, str] = field(default_factory=dict)
    # The headers of the columns that were not read.
    ignored: list[str] = field(default_factory=list)
    read_as: dict[str, str] = field(default_factory=dict)
    # By row number, the cells that were read as null: each one's body key, field and text.
    nulls: dict[int, list[tuple[str, FieldSpec, str]]] = field(default_factory=dict)

    def add_problem(self, row: int, key: str, message: str) -> None:
        self.problems.append(
            {"row": row, "column": self.headers.get(key.partition(".")[0]), "field": key, "message": message}
        )


def read_sheet(
    resource: CompiledResource,
    upload: UploadedFile,
    options: ImportOptions,
    extra_fields: Collection[FieldSpec],
) -> ParsedSheet:
    """Parse an uploaded file. This blocks, so call it in a thread.

    The fields in `extra_fields` are read even if clients may not write them.
    """
    keys = column_keys(resource, extra_fields)
    table = _read_table(upload, {normalize_name(name) for name in keys}, options, resource.limits.import_rows)
    sheet = ParsedSheet(read_as=table.read_as)
    columns = dict(_match_columns(resource, table, keys, options, sheet))
    readers = _cell_readers(resource, table, columns, keys, options)
    for number, row in table.records:
        body = {}
        problem_count = len(sheet.problems)
        if any(
            cell not in (None, "")
            for position, cell in enumerate(row)
            if position and (position >= len(table.header) or not table.header[position])
        ):
            message = "This row has a cell under no header. Put quotes around a cell that has the delimiter"
            sheet.add_problem(number, "", message)
        for position, reader in readers.items():
            if (cell := row[position] if position < len(row) else None) is MISSING:
                continue
            try:
                if (value := reader.read(cell)) is not ABSENT:
                    body[columns[position]] = value
                if value is None and options.upsert is not None:
                    sheet.nulls.setdefault(number, []).append(
                        (columns[position], reader.field, str(cell or ""))
                    )
            except ValueError as error:
                prefix = f"{quoted(cell)}: " if isinstance(cell, str) and reader.field.readable else ""
                sheet.add_problem(number, columns[position], f"{prefix}{error}")
        if len(sheet.problems) == problem_count:
            sheet.rows.append((number, body))
        elif len(sheet.problems) >= MAX_PROBLEMS:
            break
    _check_self_references(resource.model, table, options, sheet)
    return sheet


def _cell_readers(
    resource: CompiledResource,
    table: SheetTable,
    columns: dict[int, str],
    keys: dict[str, FieldSpec | None],
    options: ImportOptions,
) -> dict[int, CellReader]:
    """Return a reader for each column position, detecting the formats that the options leave open."""
    cells = {
        position: [row[position] for _, row in table.records if position < len(row)] for position in columns
    }
    fields = {position: field for position, key in columns.items() if (field := keys[key])}
    marks = {
        position: detect_decimal_marks(cells[position])
        for position, field in fields.items()
        if field.codec.kind in NUMBERS
    }
    all_marks: set[str] = set().union(*marks.values())
    readers = {}
    for position, field in fields.items():
        dates = options.dates
        if not dates and field.codec.kind in (Kind.DATE, Kind.DATETIME):
            dates = _only(detect_date_orders(cells[position]))
        readers[position] = CellReader(
            field=field,
            is_map=columns[position] in resource.model.companions(),
            # The column's own cells decide the decimal mark, or else the file's other numbers do.
            decimal=options.decimal or _only(marks.get(position) or all_marks),
            point_is_usual=table.point_is_usual and "," not in all_marks,
            dates=dates,
            century=options.century,
            depth=resource.limits.body_depth,
        )
    return readers


def _check_self_references(
    model: ModelSpec, table: SheetTable, options: ImportOptions, sheet: ParsedSheet
) -> None:
    """Report each row that refers to another row of the file by a key that is not imported.

    Such a row gets a new key, so the reference would point at an unrelated row.
    """
    unread = set(map(normalize_name, sheet.ignored)) - set(map(normalize_name, options.ignore))
    for reference in model.references:
        if reference.target is not model.primary or len(reference.fields) > 1:
            continue
        (key,) = model.fields_on(reference.remote) or model.key
        name = reference.fields[0].input_names[0]
        key_headers = unread.intersection(map(normalize_name, key.input_names))
        for position, header in enumerate(table.header):
            if normalize_name(header) not in key_headers:
                continue
            file_keys = {str(row[position]) for _, row in table.records if position < len(row)}
            advice = f"The row with this key gets a new one. To mean a stored row, say ignore={header}"
            for number, body in sheet.rows:
                value = body.get(name)
                if value is not None and str(value) in file_keys and len(sheet.problems) < MAX_PROBLEMS:
                    sheet.add_problem(number, name, advice)


def _only(choices: set[str]) -> str | None:
    return next(iter(choices)) if len(choices) == 1 else None


def column_keys(
    resource: CompiledResource, extra_fields: Collection[FieldSpec]
) -> dict[str, FieldSpec | None]:
    """Map every name that a column may have to its field, or to None if such a column is not read."""
    model = resource.model
    unread = [*model.computed_names().values(), *model.public_fields, *model.public_relations]
    fields_by_name = {
        name: field for field in model.fields.values() for name in (*field.input_names, field.name)
    } | model.companions()
    return (
        dict.fromkeys(unread)
        | {
            name: field if field.name in resource.gate.writable or field in extra_fields else None
            for name, field in fields_by_name.items()
        }
        | {
            name: field
            for field in resource.gate.inputs.values()
            for name in (*field.input_names, field.name)
        }
    )


def _read_table(
    upload: UploadedFile, known_names: set[str], options: ImportOptions, max_rows: int
) -> SheetTable:
    """Read the file as XLSX or CSV, depending on its first bytes."""
    start = upload.content.read(8)
    upload.content.seek(0)
    if start.startswith(b"PK\x03\x04"):
        return read_xlsx(upload.content, upload.size, known_names, options.sheet, max_rows)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ApiError(415, "FILE_TYPE_NOT_ALLOWED", f"the file is {kind}; save it as XLSX or CSV")
    text, encoding = decode(upload.content.read(), options.encoding)
    table = read_csv(text, known_names, options.delimiter, max_rows)
    table.read_as["encoding"] = encoding
    return table


def _match_columns(
    resource: CompiledResource,
    table: SheetTable,
    keys: dict[str, FieldSpec | None],
    options: ImportOptions,
    sheet: ParsedSheet,
) -> Iterator[tuple[int, str]]:
    """Yield the position and the body key of each column to read. Raise if the headers have problems."""
    model = resource.model
    ignored = {normalize_name(name) for name in options.ignore}
    problems = []
    normalized_keys = {normalize_name(name): name for name in reversed(keys)}
    filled = {keys.get(normalized_keys.get(normalize_name(header), "")) for header in table.header}
    unfilled = [field.input_names[0] for field in resource.gate.writable.values() if field not in filled]
    for position, header in enumerate(table.header):
        if not header:
            continue
        name = header if header in keys else normalized_keys.get(normalize_name(header))
        field = keys.get(name or "")
        if (
            normalize_name(header) in ignored
            or (name and field is None)
            or header.partition(".")[0] in model.public_relations
        ):
            sheet.ignored.append(header)
        elif name is None or field is None:
            if suggestion := _closest_name(header, unfilled):
                problems.append((header, f"Is this {suggestion!r}? Rename it, or name it in ignore="))
            elif resource.extensions.is_strict or model.pydantic_class.model_config.get("extra") == "forbid":
                problems.append((header, "There is no such field. To pass it over, name it in ignore="))
            sheet.ignored.append(header)
        else:
            key = name if name in model.companions() else field.input_names[0]
            if key in sheet.headers:
                problems.append((header, f"The column {quoted(sheet.headers[key])} is this field too"))
            sheet.headers[key] = header
            yield position, key
    if problems:
        details = [
            {"row": table.header_row, "column": header[:100], "field": "", "message": message}
            for header, message in problems
        ]
        message = "the file's columns do not fit the fields"
        raise ApiError(422, "VALIDATION_FAILED", message, details=details[:MAX_PROBLEMS])


def _closest_name(header: str, names: list[str]) -> str | None:
    """Return the name that an unknown header resembles, so that a typo does not silently drop a column."""
    text = normalize_name(header[:100])
    choices = {normalize_name(name): name for name in names}
    overlaps = [name for name in choices if min(len(name), len(text)) > 2 and (name in text or text in name)]
    return next((choices[name] for name in (*get_close_matches(text, choices, 1, 0.7), *overlaps)), None)
