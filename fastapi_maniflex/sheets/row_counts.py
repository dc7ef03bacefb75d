"""Counts a workbook's rows in its raw XML, which is many times faster than parsing them."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO

from fastapi_maniflex.sheets.tables import TITLE_ROWS

_WORKSHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_ROW_END = b"</row>"
# The content of a value or an inline string, unless that is blank.
_VALUE = re.compile(rb"<(?:v|t|t xml:space=\"preserve\")>\s*([^<\s][^<]*)")
_CHUNK_BYTES = 1024 * 1024
# Rows that have values but are no data: titles, the header, and rows of shared strings that are blank.
_MARGIN = TITLE_ROWS + 100


def has_too_many_rows(file: IO[bytes], max_rows: int) -> bool:
    """Return whether every sheet that has values clearly has more than `max_rows` rows of them.

    The parser makes the exact count. This one counts equal rows once, since they may repeat the header.
    """
    with zipfile.ZipFile(file) as archive:
        sheets = [member for member in archive.infolist() if _WORKSHEET.fullmatch(member.filename)]
        # Smallest first, because one sheet that fits ends the search.
        sheets.sort(key=lambda member: member.file_size)
        if not sheets or sheets[-1].file_size <= max_rows * len(_ROW_END):
            return False
        is_too_long = False
        for member in sheets:
            with archive.open(member) as part:
                count = _count_distinct(_rows(part), max_rows + _MARGIN)
            is_too_long = count > max_rows + _MARGIN
            if count and not is_too_long:
                return False
    return is_too_long


def _count_distinct(rows: Iterator[bytes], enough: int) -> int:
    """Count the rows that have different values, and stop once there are more than `enough`."""
    seen = set()
    for row in rows:
        if values := _VALUE.findall(row):
            seen.add(hash(tuple(values)))
            if len(seen) > enough:
                break
    return len(seen)


def _rows(part: IO[bytes]) -> Iterator[bytes]:
    """Yield the XML of each row. A row that is longer than a chunk loses its start."""
    rest = b""
    while chunk := part.read(_CHUNK_BYTES):
        *rows, rest = (rest[-_CHUNK_BYTES:] + chunk).split(_ROW_END)
        yield from rows
