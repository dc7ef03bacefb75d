"""Reads and writes CSV.

Python's `csv` cannot tell an empty cell from `""`, nor padding from spaces in quotes. Both matter if an
export is to import as the same values.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from typing import IO, Any

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.sheets.tables import (
    MAX_COLUMNS,
    MISSING,
    Record,
    SheetTable,
    bad_file,
    best_header,
    build_table,
    strip_trailing_blanks,
)

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}

# Text that a spreadsheet would run as a formula. Export prefixes an apostrophe, and import removes it.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")
_NEEDS_QUOTES = re.compile(r'[",;\t|\r\n]|^\s|\s$|^$')
# Some programs write `="007"` to keep a spreadsheet from dropping leading zeros.
_AS_TEXT = re.compile(r'="([^"]*)"')


class CsvWriter:
    """Writes rows to a binary file as UTF-8 CSV."""

    extension = "csv"
    media_type = "text/csv; charset=utf-8"
    max_rows = None

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        # Without a byte-order mark, Excel reads the file in a code page.
        file.write("\ufeff".encode())

    def write(self, rows: Iterable[list[Any]]) -> None:
        text = "".join(",".join(map(_format_cell, row)) + "\r\n" for row in rows)
        self._file.write(text.encode(errors="replace"))

    def finish(self) -> None:
        self._file.flush()

    def discard(self) -> None:
        """Do nothing, because this writer has no temporary file to remove."""


def _format_cell(value: Any) -> str:
    """Format a value as a CSV cell, escaping formulas and quoting where needed."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if not isinstance(value, str):
        return f"{value:f}" if isinstance(value, Decimal) else str(value)
    text = f"'{value}" if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def read_csv(text: str, known: Collection[str], delimiter: str | None, max_rows: int) -> SheetTable:
    """Parse CSV text into a table.

    `known` holds the folded names that identify the header row. Without a `delimiter` or a `sep=` line, use
    the delimiter whose header matches the most names.
    """
    text = text.rstrip("\x1a")
    if not delimiter and (declared := re.match(r'"?sep=(.)"?[\r\n]', text)):
        delimiter = declared[1]
    candidates = [delimiter] if delimiter else list(DELIMITERS.values())
    headers = []
    for candidate in candidates:
        with suppress(ApiError):
            sample = _read_rows(text[:200_000], candidate, strict=False)
            headers.append((*best_header(sample, known), candidate))
    score, row, delimiter = max(headers, key=lambda header: header[0], default=(0, 0, ","))
    if not score:
        raise bad_file("no row names the fields" if text.strip() else "the file is empty")
    name = next((name for name, char in DELIMITERS.items() if char == delimiter), delimiter)
    records = _read_rows(text, delimiter, header_row=row)
    read_as = {"format": "csv", "delimiter": name}
    return build_table(records, row, max_rows, point_is_usual=delimiter == ",", read_as=read_as)


def _read_rows(text: str, delimiter: str, *, header_row: int = 0, strict: bool = True) -> Iterator[Record]:
    """Yield the rows that are not blank. If `strict`, reject a file that looks truncated."""
    end = re.escape(delimiter)
    cell_pattern = re.compile(rf'(?: *"((?:[^"]++|"")*+)" *|([^{end}\r\n]*))({end}|\r\n|\r|\n|\Z)')
    position = number = width = 0
    quotes_everything = False
    while position < len(text):
        number += 1
        cells: list[Any] = []
        ending = delimiter
        is_all_quoted = True
        while ending == delimiter and (match := cell_pattern.match(text, position)):
            quoted, bare, ending = match.groups()
            position = match.end()
            if quoted is not None:
                value = quoted.replace('""', '"')
                # `""` is an empty string, except up to the header or in a file that quotes every cell.
                is_blank = not value and (quotes_everything or number <= header_row)
                cells.append(None if is_blank else _unescape(value))
                continue
            is_all_quoted = False
            bare = bare.strip()
            if strict and number > header_row and bare.startswith('"') and bare.count('"') % 2:
                raise bad_file(f"row {number} has a quote that is never closed; the file may be cut short")
            cells.append(_unescape(bare) if bare else None)
            if len(cells) > 20 * MAX_COLUMNS:
                raise bad_file(f"row {number} has more than {MAX_COLUMNS} cells")
        count = len(cells)
        if any(strip_trailing_blanks(cells)) or (cells and count == 1 == width):
            if number == header_row:
                width = len(cells)
                quotes_everything = is_all_quoted
            if strict and not ending and count < width:
                raise bad_file(f"the last row has {count} of {width} cells; the file is cut short")
            if count < width:
                cells += [None] * (count - len(cells)) + [MISSING] * (width - count)
            yield number, cells


def _unescape(text: str) -> str:
    """Remove the apostrophe that escapes a formula, or the `="..."` around a value."""
    if text.startswith("'") and _FORMULA.match(text):
        return text[1:]
    return match[1] if text.startswith('="') and (match := _AS_TEXT.fullmatch(text)) else text
