"""The table that the CSV and XLSX readers return, and how they find its header row."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from fastapi_maniflex.errors import ApiError

MAX_COLUMNS = 2_000
# How many non-empty rows are searched for the header.
TITLE_ROWS = 30

# A row's number, as a spreadsheet program shows it, and its cells. A blank cell is None.
Record = tuple[int, list[Any]]

# A cell that a short row of CSV leaves out. Unlike a blank one, it clears nothing.
MISSING: Any = object()


@dataclass(frozen=True, slots=True)
class UnreadableCell:
    """A cell with no usable value, such as an error or a formula with no saved result."""

    reason: str


@dataclass(kw_only=True)
class SheetTable:
    """The header and data rows of a CSV file or a worksheet."""

    header: list[str]
    header_row: int
    records: list[Record]
    # Whether a point between digits is a decimal one unless the file shows otherwise.
    point_is_usual: bool
    # What was detected about the file, such as its format and delimiter. Shown in the response.
    read_as: dict[str, str] = field(default_factory=dict)


def bad_file(message: str) -> ApiError:
    return ApiError(400, "INVALID_FILE", message)


def too_many_rows(max_rows: int) -> ApiError:
    return ApiError(413, "FILE_TOO_LARGE", f"a file may have at most {max_rows} rows")


def normalize_name(name: Any) -> str:
    """Normalize a column name, so that `First Name`, `first_name` and `firstName` are equal."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def best_header(records: Iterable[Record], known: Collection[str]) -> tuple[int, int]:
    """Return the number of known names in the likeliest header row, and that row's number.

    `known` holds folded names.
    """
    rows = dict(islice(records, TITLE_ROWS))
    scores = []
    for number, cells in rows.items():
        named = [cell for cell in cells if isinstance(cell, str) and normalize_name(cell) in known]
        # A title may name a field too, but as a label with a colon, or with a gap beneath it.
        is_label = any(cell.rstrip().endswith(":") for cell in named)
        scores.append((len(set(map(normalize_name, named))), not is_label, number + 1 in rows, -number))
    best = max(scores, default=(0, 0))
    return best[0], -best[-1]


def build_table(records: Iterable[Record], header_row: int, max_rows: int, **details: Any) -> SheetTable:
    """Build a table from the header row and the rows below it, within the size limits."""
    header: list[str] = []
    header_cells: list[Any] = []
    rows: list[Record] = []
    for number, cells in records:
        if len(cells) > MAX_COLUMNS:
            raise bad_file(f"row {number} has more than {MAX_COLUMNS} cells")
        if number == header_row:
            header = ["" if cell is None else str(cell).strip() for cell in cells]
            header_cells = cells
        # Skip repeats of the header, which concatenated pages and files contain.
        elif number > header_row and (cells != header_cells or len(header_cells) == 1):
            rows.append((number, cells))
            if len(rows) > max_rows:
                raise too_many_rows(max_rows)
    # The header is chosen from the file's start, where a quote that closes much later looks like text.
    if not header:
        raise bad_file("no row names the fields")
    return SheetTable(header=header, header_row=header_row, records=rows, **details)


def strip_trailing_blanks(cells: list[Any]) -> list[Any]:
    """Remove trailing blank cells in place, and return the same list."""
    while cells and cells[-1] is None:
        cells.pop()
    return cells
