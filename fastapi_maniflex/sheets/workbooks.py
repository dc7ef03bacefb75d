"""Reads and writes XLSX."""

import re
import warnings
import zipfile
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from datetime import date
from decimal import Decimal
from functools import partial
from itertools import repeat
from typing import IO, Any

from fastapi_maniflex._compat.openpyxl import discard_sheet
from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted, requires_extra
from fastapi_maniflex.sheets.row_counts import has_too_many_rows
from fastapi_maniflex.sheets.tables import (
    Record,
    SheetTable,
    UnreadableCell,
    bad_file,
    best_header,
    build_table,
    strip_trailing_blanks,
    too_many_rows,
)

_MAX_CELL_LENGTH = 32_767
_EXACT_DIGITS = 15
# Excel counts a 29 February 1900.
_FIRST_DATE = date(1900, 3, 1)
# An ordinary workbook unpacks to 5 to 20 times its size.
_MAX_RATIO = 100
_ALWAYS_UNPACKED = 8 * 1024**2
_MAX_UNPACKED = 1024**3
# XML cannot hold these characters, and would turn a carriage return into a line feed.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_MASK = re.compile(r"00+([- ]0+)*")
_ESCAPE = re.compile(r"_x(?![dD][89a-fA-F])([0-9A-Fa-f]{4})_")
# Marks our own exports, where spaces around text are deliberate. In other workbooks they are stripped.
_CREATOR = "fastapi-maniflex"
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def _import_openpyxl() -> Any:
    with requires_extra("sheets"):
        # With this installed, openpyxl refuses XML entities.
        import defusedxml  # type: ignore[import-untyped]  # noqa: F401
        import openpyxl
        import openpyxl.cell.rich_text
    return openpyxl


class XlsxWriter:
    """Writes rows to a binary file as a workbook with one sheet."""

    extension = "xlsx"
    media_type = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
    max_rows: int | None = 1_048_575

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._openpyxl = _import_openpyxl()
        self._book = self._openpyxl.Workbook(write_only=True)
        self._sheet = self._book.create_sheet("Data")
        self._book.properties.creator = _CREATOR

    def write(self, rows: Iterable[list[Any]]) -> None:
        for row in rows:
            self._sheet.append([self._cell(value) for value in row])

    def finish(self) -> None:
        self._book.save(self._file)

    def discard(self) -> None:
        """Remove the sheet's temporary file, which openpyxl otherwise removes only on saving."""
        if not self._sheet.closed:
            discard_sheet(self._sheet)

    def _cell(self, value: Any) -> Any:
        """Return the value itself if a spreadsheet can hold it exactly, and otherwise a text cell."""
        if value is None or isinstance(value, bool) or (isinstance(value, date) and value >= _FIRST_DATE):
            return value
        if (
            isinstance(value, int | float | Decimal)
            and len(Decimal(str(value)).normalize().as_tuple().digits) <= _EXACT_DIGITS
            and abs(value) < 10**_EXACT_DIGITS
        ):
            return value
        # Everything else is written as text, including numbers that a spreadsheet would round.
        text = f"{value:f}" if isinstance(value, Decimal) else str(value)
        text = _UNWRITABLE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)
        if len(text) > _MAX_CELL_LENGTH:
            message = f"a cell of XLSX holds at most {_MAX_CELL_LENGTH} characters; use format=csv"
            raise ApiError(413, "EXPORT_TOO_LARGE", message)
        cell = self._openpyxl.cell.WriteOnlyCell(
            self._sheet, text or self._openpyxl.cell.rich_text.CellRichText([""])
        )
        # Force the string type, or openpyxl would take some text for a formula or an error.
        cell.data_type = "s"
        return cell


def read_xlsx(
    file: IO[bytes], size: int, known: Collection[str], sheet: str | None, max_rows: int
) -> SheetTable:
    """Parse one sheet of a workbook into a table.

    `known` holds the folded names that identify the header row, and the sheet if none is named.
    """
    openpyxl = _import_openpyxl()
    try:
        with ExitStack() as stack, warnings.catch_warnings():
            # openpyxl warns about parts of the workbook, such as styles, that do not matter here.
            warnings.simplefilter("ignore")
            has_formulas = _scan_archive(file, size)
            if has_too_many_rows(file, max_rows):
                raise too_many_rows(max_rows)
            load = partial(openpyxl.load_workbook, file, read_only=True, keep_links=False)
            values = stack.enter_context(closing(load(data_only=True)))
            chosen, row = _choose_sheet(values, known, sheet)
            formulas = stack.enter_context(closing(load())) if has_formulas else None
            records = stack.enter_context(closing(_read_records(chosen, formulas and formulas[chosen.title])))
            read_as = {"format": "xlsx", "sheet": chosen.title}
            return build_table(records, row, max_rows, point_is_usual=True, read_as=read_as)
    except ApiError:
        raise
    except Exception as error:
        # openpyxl passes on whatever its parsers raise.
        raise bad_file("the file is not a whole XLSX workbook; it may be damaged or cut short") from error


def _scan_archive(file: IO[bytes], size: int) -> bool:
    """Reject an archive that is too large or is not XLSX, and return whether it has formulas."""
    with zipfile.ZipFile(file) as archive:
        # A member is never read past the size that it declares.
        unpacked = sum(member.file_size for member in archive.infolist())
        limit = min(_MAX_UNPACKED, max(_ALWAYS_UNPACKED, size * _MAX_RATIO))
        if unpacked > limit:
            message = f"the workbook unpacks to {unpacked} bytes, and may to at most {limit}"
            raise ApiError(413, "FILE_TOO_LARGE", message)
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            message = "the file is an archive, but not XLSX; save it as XLSX or CSV"
            raise ApiError(415, "FILE_TYPE_NOT_ALLOWED", message)
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(name) as part:
                tail = b""
                while chunk := part.read(1024 * 1024):
                    if _FORMULA.search(tail + chunk):
                        return True
                    tail = chunk[-16:]
    return False


def _choose_sheet(book: Any, known: Collection[str], requested: str | None) -> tuple[Any, int]:
    """Return the requested sheet, or the one whose header fits best, with the header's row number."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if requested is not None and requested not in sheets:
        raise invalid_query(f"the workbook has no sheet {quoted(requested)}; {hint(requested, sheets)}")
    headers = {}
    visible = (sheet for sheet in sheets.values() if sheet.sheet_state == "visible")
    candidates = [sheets[requested]] if requested else visible
    for sheet in candidates:
        with closing(_read_records(sheet, None)) as records:
            headers[sheet.title] = best_header(records, known)
    best = max((score for score, _ in headers.values()), default=0)
    if not best:
        raise bad_file("no row names the fields")
    fitting = [title for title, (score, _) in headers.items() if score == best or score > max(1, best / 2)]
    if len(fitting) > 1:
        raise bad_file(
            f"the sheets {quoted(fitting[0])} and {quoted(fitting[1])} both fit. Name one with sheet="
        )
    return sheets[fitting[0]], headers[fitting[0]][1]


def _read_records(sheet: Any, formulas: Any) -> Generator[Record, None, None]:
    """Yield the rows that are not blank.

    `formulas` is the same sheet loaded with its formulas, or None. It reveals formulas with no saved value.
    """
    for worksheet in filter(None, (sheet, formulas)):
        # The size that a sheet declares is often wrong.
        worksheet.reset_dimensions()
    with closing(sheet.iter_rows()) as rows:
        formula_rows: Iterator[Any] = repeat(()) if formulas is None else formulas.iter_rows()
        for number, (row, formula_row) in enumerate(zip(rows, formula_rows, strict=False), start=1):
            if number > 1_048_576:
                raise bad_file("the sheet has more rows than XLSX allows")
            cells = [_cell_value(cell) for cell in row]
            if sheet.parent.properties.creator != _CREATOR:
                cells = [cell.strip() or None if isinstance(cell, str) else cell for cell in cells]
            for position, cell in enumerate(formula_row):
                is_blank_formula = cell.data_type == "f" and cells[position] is None
                if is_blank_formula and row[position].data_type not in ("s", "str"):
                    reason = "This formula has no saved value. Open the file and save it again"
                    cells[position] = UnreadableCell(reason)
            if any(cell not in (None, "") for cell in strip_trailing_blanks(cells)) or cells == [""]:
                yield number, cells


def _cell_value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        if cell.data_type == "e":
            return UnreadableCell(f"The cell holds the error {value[:20]}")
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value)
    if (
        type(value) is int
        and value >= 0
        and _MASK.fullmatch(mask := (cell.number_format or "").replace("\\", ""))
    ):
        # Apply a number format such as 00000, so that a postcode keeps its leading zeros.
        digits = str(value).zfill(mask.count("0"))
        spare = len(digits) - mask.count("0")
        return digits[:spare] + mask.replace("0", "{}").format(*digits[spare:])
    return value
