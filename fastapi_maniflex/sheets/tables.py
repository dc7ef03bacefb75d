"""What the readers of both formats give, and how they find the header."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from fastapi_maniflex.errors import ApiError

MAX_COLUMNS = 2_000
# How many rows that are not empty may stand above the header.
TITLE_ROWS = 30

# A row's number, as a spreadsheet program shows it, and its cells. A blank cell is None.
Record = tuple[int, list[Any]]

# A cell that a short row of CSV leaves out. Unlike a blank one, it clears nothing.
MISSING: Any = object()


@dataclass(frozen=True, slots=True)
class Unreadable:
    """A cell that has no value to give."""

    reason: str


@dataclass(kw_only=True)
class Table:
    header: list[str]
    header_row: int
    records: list[Record]
    # Whether a point between digits is a decimal one unless the file shows otherwise.
    point_is_usual: bool
    # What was found out about the file, for the reply.
    read_as: dict[str, str] = field(default_factory=dict)


def bad_file(message: str) -> ApiError:
    return ApiError(400, "INVALID_FILE", message)


def too_many_rows(most: int) -> ApiError:
    return ApiError(413, "FILE_TOO_LARGE", f"a file may have at most {most} rows")


def folded(name: Any) -> str:
    """`First Name`, `first_name` and `firstName` are one name."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def best_header(records: Iterable[Record], known: Collection[str]) -> tuple[int, int]:
    """How many known names the likeliest header has, and its row. `known` holds folded names."""
    rows, scores = dict(islice(records, TITLE_ROWS)), []
    for number, cells in rows.items():
        named = [cell for cell in cells if isinstance(cell, str) and folded(cell) in known]
        # A title may name a field too, but as a label with a colon, or with a gap beneath it.
        is_label = any(cell.rstrip().endswith(":") for cell in named)
        scores.append((len(set(map(folded, named))), not is_label, number + 1 in rows, -number))
    best = max(scores, default=(0, 0))
    return best[0], -best[-1]


def table_from(records: Iterable[Record], header_row: int, most: int, **details: Any) -> Table:
    header: list[str] = []
    names: list[Any] = []
    rows: list[Record] = []
    for number, cells in records:
        if len(cells) > MAX_COLUMNS:
            raise bad_file(f"row {number} has more than {MAX_COLUMNS} cells")
        if number == header_row:
            header, names = ["" if cell is None else str(cell).strip() for cell in cells], cells
        # Pages and files that were joined repeat their header.
        elif number > header_row and (cells != names or len(names) == 1):
            rows.append((number, cells))
            if len(rows) > most:
                raise too_many_rows(most)
    # The header is chosen from the file's start, where a quote that closes much later looks like text.
    if not header:
        raise bad_file("no row names the fields")
    return Table(header=header, header_row=header_row, records=rows, **details)


def without_blank_end(cells: list[Any]) -> list[Any]:
    while cells and cells[-1] is None:
        cells.pop()
    return cells
