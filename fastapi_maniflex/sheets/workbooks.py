"""Reads and writes XLSX."""

import re
import warnings
import zipfile
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from datetime import date
from decimal import Decimal
from itertools import repeat
from typing import IO, Any

from fastapi_maniflex.errors import ApiError, extra_needed, hint, invalid_query, quoted
from fastapi_maniflex.sheets.tables import (
    Record,
    Table,
    Unreadable,
    bad_file,
    best_header,
    table_from,
    without_blank_end,
)

_MAX_CELL_LENGTH, _EXACT_DIGITS = 32_767, 15
# Excel counts a 29 February 1900.
_FIRST_DATE = date(1900, 3, 1)
# An ordinary workbook unpacks to 5 to 20 times its size.
_MAX_RATIO, _ALWAYS_UNPACKED, _MAX_UNPACKED = 100, 8 * 1024**2, 1024**3
# XML cannot hold these, and would turn a carriage return into a line feed.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_MASK = re.compile(r"00+([- ]0+)*")
_ESCAPE = re.compile(r"_x(?![dD][89a-fA-F])([0-9A-Fa-f]{4})_")
# The spaces around text are meant in an export, and are slips in any other workbook.
_CREATOR = "fastapi-maniflex"
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def _openpyxl() -> Any:
    with extra_needed("sheets"):
        # With this installed, openpyxl refuses XML entities.
        import defusedxml  # type: ignore[import-untyped]  # noqa: F401
        import openpyxl
        import openpyxl.cell.rich_text
    return openpyxl


class XlsxWriter:
    extension, media_type = "xlsx", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
    max_rows: int | None = 1_048_575

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._library = file, _openpyxl()
        self._book = self._library.Workbook(write_only=True)
        self._sheet = self._book.create_sheet("Data")
        self._book.properties.creator = _CREATOR

    def write(self, rows: Iterable[list[Any]]) -> None:
        for row in rows:
            self._sheet.append([self._cell(value) for value in row])

    def finish(self) -> None:
        self._book.save(self._file)

    def abandon(self) -> None:
        """The sheet has a temporary file of its own, which only saving removes."""
        if not self._sheet.closed:
            self._sheet.close()
            self._sheet._writer.cleanup()

    def _cell(self, value: Any) -> Any:
        if value is None or isinstance(value, bool) or (isinstance(value, date) and value >= _FIRST_DATE):
            return value
        if (
            isinstance(value, int | float | Decimal)
            and len(Decimal(str(value)).normalize().as_tuple().digits) <= _EXACT_DIGITS
            and abs(value) < 10**_EXACT_DIGITS
        ):
            return value
        # What a spreadsheet would round stays text.
        text = _UNWRITABLE.sub(
            lambda found: f"_x{ord(found[0]):04X}_",
            f"{value:f}" if isinstance(value, Decimal) else str(value),
        )
        if len(text) > _MAX_CELL_LENGTH:
            raise ApiError(
                413,
                "EXPORT_TOO_LARGE",
                f"a cell of XLSX holds at most {_MAX_CELL_LENGTH} characters; use format=csv",
            )
        cell = self._library.cell.WriteOnlyCell(
            self._sheet, text or self._library.cell.rich_text.CellRichText([""])
        )
        # Whatever it begins with, it is neither a formula nor an error.
        cell.data_type = "s"
        return cell


def read_xlsx(file: IO[bytes], size: int, known: Collection[str], sheet: str | None, most: int) -> Table:
    library = _openpyxl()
    try:
        with ExitStack() as stack, warnings.catch_warnings():
            # About parts of the workbook, such as styles, that do not matter here.
            warnings.simplefilter("ignore")
            has_formulas = _inspect(file, size)
            values = stack.enter_context(
                closing(library.load_workbook(file, read_only=True, data_only=True, keep_links=False))
            )
            chosen, row = _choose(values, known, sheet)
            formulas = (
                stack.enter_context(closing(library.load_workbook(file, read_only=True, keep_links=False)))
                if has_formulas
                else None
            )
            records = stack.enter_context(closing(_records(chosen, formulas and formulas[chosen.title])))
            return table_from(
                records, row, most, point_is_usual=True, read_as={"format": "xlsx", "sheet": chosen.title}
            )
    except ApiError:
        raise
    except Exception as error:
        # openpyxl passes on whatever its parsers raise.
        raise bad_file("the file is not a whole XLSX workbook; it may be damaged or cut short") from error


def _inspect(file: IO[bytes], size: int) -> bool:
    """Refuse a file that is not worth unpacking, and say whether it has formulas."""
    with zipfile.ZipFile(file) as archive:
        # A member is never read past the size that it declares.
        unpacked, most = (
            sum(each.file_size for each in archive.infolist()),
            min(_MAX_UNPACKED, max(_ALWAYS_UNPACKED, size * _MAX_RATIO)),
        )
        if unpacked > most:
            raise ApiError(
                413, "FILE_TOO_LARGE", f"the workbook unpacks to {unpacked} bytes, and may to at most {most}"
            )
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise ApiError(
                415, "FILE_TYPE_NOT_ALLOWED", "the file is an archive, but not XLSX; save it as XLSX or CSV"
            )
        for name in (each for each in archive.namelist() if "worksheets/" in each):
            with archive.open(name) as part:
                tail = b""
                while chunk := part.read(1024 * 1024):
                    if _FORMULA.search(tail + chunk):
                        return True
                    tail = chunk[-16:]
    return False


def _choose(book: Any, known: Collection[str], named: str | None) -> tuple[Any, int]:
    sheets = {each.title: each for each in book.worksheets}
    if named is not None and named not in sheets:
        raise invalid_query(f"the workbook has no sheet {quoted(named)}; {hint(named, sheets)}")
    found = {}
    for each in (
        [sheets[named]] if named else [each for each in sheets.values() if each.sheet_state == "visible"]
    ):
        with closing(_records(each, None)) as records:
            found[each.title] = best_header(records, known)
    best = max((score for score, _ in found.values()), default=0)
    if not best:
        raise bad_file("no row names the fields")
    fitting = [title for title, (score, _) in found.items() if score == best or score > max(1, best / 2)]
    if len(fitting) > 1:
        raise bad_file(
            f"the sheets {quoted(fitting[0])} and {quoted(fitting[1])} both fit. Name one with sheet="
        )
    return sheets[fitting[0]], found[fitting[0]][1]


def _records(sheet: Any, formulas: Any) -> Generator[Record, None, None]:
    for each in filter(None, (sheet, formulas)):
        # The size that a sheet declares is often wrong.
        each.reset_dimensions()
    with closing(sheet.iter_rows()) as rows:
        sources: Iterator[Any] = repeat(()) if formulas is None else formulas.iter_rows()
        for number, (row, written) in enumerate(zip(rows, sources, strict=False), start=1):
            if number > 1_048_576:
                raise bad_file("the sheet has more rows than XLSX allows")
            cells = [_value(cell) for cell in row]
            if sheet.parent.properties.creator != _CREATOR:
                cells = [cell.strip() or None if isinstance(cell, str) else cell for cell in cells]
            for position, cell in enumerate(written):
                if (
                    cell.data_type == "f"
                    and cells[position] is None
                    and row[position].data_type not in ("s", "str")
                ):
                    cells[position] = Unreadable(
                        "This formula has no saved value. Open the file and save it again"
                    )
            if any(cell not in (None, "") for cell in without_blank_end(cells)) or cells == [""]:
                yield number, cells


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        if cell.data_type == "e":
            return Unreadable(f"The cell holds the error {value[:20]}")
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), value)
    if (
        type(value) is int
        and value >= 0
        and _MASK.fullmatch(mask := (cell.number_format or "").replace("\\", ""))
    ):
        # A postcode, shown with its zeros.
        digits = str(value).zfill(mask.count("0"))
        spare = len(digits) - mask.count("0")
        return digits[:spare] + mask.replace("0", "{}").format(*digits[spare:])
    return value
