"""What a client may say about the file that it imports."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.query.parse import parse_bool
from fastapi_maniflex.sheets.dates import ORDERS
from fastapi_maniflex.sheets.delimited import DELIMITERS
from fastapi_maniflex.sheets.numbers import MARKS

# Each with its description, and the values that it may have.
OPTIONS: dict[str, tuple[str, Collection[str]]] = {
    "dry_run": ("Check every row, and write nothing.", ("true", "false")),
    "upsert": ("Update the rows that exist, by the fields of this unique key.", ()),
    "ignore": ("Columns to pass over, separated by commas.", ()),
    "sheet": ("The sheet of a workbook, if several could be meant.", ()),
    "encoding": ("The code page of a CSV file, such as cp1250.", ()),
    "delimiter": ("What parts the cells of a CSV file.", DELIMITERS),
    "decimal": ("The decimal mark, if 1.234 could be either.", MARKS),
    "dates": ("The order of day, month and year, if 03/04/2030 leaves it open.", ORDERS),
    "century": ("What is added to a year of two digits.", ("1900", "2000")),
}


@dataclass(frozen=True, kw_only=True, slots=True)
class Options:
    dry_run: bool
    upsert: str | None
    ignore: list[str]
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dates: str | None
    century: int | None

    @classmethod
    def of(cls, given: Mapping[str, str]) -> Self:
        def chosen(name: str, meanings: Mapping[str, Any]) -> Any:
            text = given.get(name)
            if text is not None and text not in meanings and text not in meanings.values():
                raise invalid_query(f"{name} cannot be {quoted(text)}; {hint(text, meanings)}")
            return text and meanings.get(text, text)

        return cls(
            dry_run=parse_bool("dry_run", given.get("dry_run", "false")),
            upsert=given.get("upsert"),
            ignore=given.get("ignore", "").split(","),
            sheet=given.get("sheet"),
            encoding=given.get("encoding"),
            delimiter=chosen("delimiter", DELIMITERS),
            decimal=chosen("decimal", MARKS),
            dates=chosen("dates", {order: order for order in ORDERS}),
            century=chosen("century", {"1900": 1900, "2000": 2000}),
        )
