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
    Table,
    bad_file,
    best_header,
    table_from,
    without_blank_end,
)

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}

# A spreadsheet program would run such text. An apostrophe before it stops that, and import takes it off.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")
_NEEDS_QUOTES = re.compile(r'[",;\t|\r\n]|^\s|\s$|^$')
# How some programs keep a spreadsheet from dropping leading zeros.
_AS_TEXT = re.compile(r'="([^"]*)"')


class CsvWriter:
    extension, media_type, max_rows = "csv", "text/csv; charset=utf-8", None

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        # Without the mark, Excel reads the file in a code page.
        file.write("\ufeff".encode())

    def write(self, rows: Iterable[list[Any]]) -> None:
        self._file.write(
            "".join(",".join(map(_spelled, row)) + "\r\n" for row in rows).encode(errors="replace")
        )

    def finish(self) -> None:
        self._file.flush()

    def abandon(self) -> None:
        """It has no file but the caller's."""


def _spelled(value: Any) -> str:
    if not isinstance(value, str):
        if isinstance(value, bool):
            return "true" if value else "false"
        return "" if value is None else f"{value:f}" if isinstance(value, Decimal) else str(value)
    text = f"'{value}" if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def read_csv(text: str, known: Collection[str], delimiter: str | None, most: int) -> Table:
    text, found = text.rstrip("\x1a"), []
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    for each in [delimiter] if delimiter else [declared[1]] if declared else DELIMITERS.values():
        with suppress(ApiError):
            found.append((*best_header(_records(text[:200_000], each, strict=False), known), each))
    score, row, delimiter = max(found, key=lambda each: each[0], default=(0, 0, ","))
    if not score:
        raise bad_file("no row names the fields" if text.strip() else "the file is empty")
    name = next((name for name, each in DELIMITERS.items() if each == delimiter), delimiter)
    records = _records(text, delimiter, header_row=row)
    return table_from(
        records, row, most, point_is_usual=delimiter == ",", read_as={"format": "csv", "delimiter": name}
    )


def _records(text: str, delimiter: str, *, header_row: int = 0, strict: bool = True) -> Iterator[Record]:
    end = re.escape(delimiter)
    cell = re.compile(rf'(?: *"((?:[^"]++|"")*+)" *|([^{end}\r\n]*))({end}|\r\n|\r|\n|\Z)')
    position, number, width, quotes_everything = 0, 0, 0, False
    while position < len(text):
        number += 1
        cells: list[Any] = []
        ending, is_all_quoted = delimiter, True
        while ending == delimiter and (found := cell.match(text, position)):
            (inside, bare, ending), position = found.groups(), found.end()
            if inside is not None:
                # Where every cell has quotes, they say nothing about it.
                value = inside.replace('""', '"')
                cells.append(
                    _plain(value) if value or not (quotes_everything or number <= header_row) else None
                )
                continue
            is_all_quoted, bare = False, bare.strip()
            if strict and number > header_row and bare.startswith('"') and bare.count('"') % 2:
                raise bad_file(f"row {number} has a quote that is never closed; the file may be cut short")
            cells.append(_plain(bare) if bare else None)
            if len(cells) > 20 * MAX_COLUMNS:
                raise bad_file(f"row {number} has more than {MAX_COLUMNS} cells")
        count = len(cells)
        if any(without_blank_end(cells)) or (cells and count == 1 == width):
            if number == header_row:
                width, quotes_everything = len(cells), is_all_quoted
            if strict and not ending and count < width:
                raise bad_file(f"the last row has {count} of {width} cells; the file is cut short")
            yield (
                number,
                cells + [None] * (count - len(cells)) + [MISSING] * (width - count)
                if count < width
                else cells,
            )


def _plain(text: str) -> str:
    if text.startswith("'") and _FORMULA.match(text):
        return text[1:]
    return found[1] if text.startswith('="') and (found := _AS_TEXT.fullmatch(text)) else text
