"""The options that a client can send with an import."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.query.values import parse_bool
from fastapi_maniflex.sheets.dates import ORDERS
from fastapi_maniflex.sheets.delimited import DELIMITERS
from fastapi_maniflex.sheets.numbers import MARKS

# By option name: its description, and its allowed values if they are limited.
IMPORT_OPTIONS: dict[str, tuple[str, Collection[str]]] = {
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
class ImportOptions:
    """The parsed options of one import. `IMPORT_OPTIONS` describes each of them."""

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
    def parse(cls, params: Mapping[str, str]) -> Self:
        def choice(name: str, choices: Mapping[str, Any]) -> Any:
            text = params.get(name)
            if text is not None and text not in choices and text not in choices.values():
                raise invalid_query(f"{name} cannot be {quoted(text)}; {hint(text, choices)}")
            return text and choices.get(text, text)

        return cls(
            dry_run=parse_bool("dry_run", params.get("dry_run", "false")),
            upsert=params.get("upsert"),
            ignore=params.get("ignore", "").split(","),
            sheet=params.get("sheet"),
            encoding=params.get("encoding"),
            delimiter=choice("delimiter", DELIMITERS),
            decimal=choice("decimal", MARKS),
            dates=choice("dates", {order: order for order in ORDERS}),
            century=choice("century", {"1900": 1900, "2000": 2000}),
        )
