"""Turns a reply's values into what a page shows."""

import json
import mimetypes
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from fastapi_maniflex.admin.queries import labels_of
from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.admin.sections import Json, Section, words
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.query.values import as_text

_PICTURES = ("image/png", "image/jpeg", "image/gif", "image/webp", "image/avif")


@dataclass(frozen=True, slots=True)
class Cell:
    # A class for the style sheet.
    kind: str
    text: str
    link: str | None = None


@dataclass(frozen=True, slots=True)
class Column:
    # Its key in a reply.
    name: str
    heading: str
    field: FieldSpec | None

    @property
    def is_number(self) -> bool:
        return self.field is not None and self.field.codec.kind in NUMBERS


def columns_of(section: Section, rows: Sequence[Json], concealed: frozenset[str]) -> list[Column]:
    """The fields with the bookkeeping last, and whatever else the rows show."""
    model = section.model
    fields = [each for each in model.public_fields.values() if each.readable and each.name not in concealed]
    known = {*model.public_fields, *model.companions(), *model.public_relations}
    others = [
        Column(name, words(name), None)
        for name in dict.fromkeys(key for row in rows for key in row)
        if name not in known
    ]
    columns = [*(Column(each.public_name, section.heading(each), each) for each in fields), *others]
    return sorted(
        columns,
        key=lambda each: (
            each.field is not None and each.field.codec.kind is Kind.DATETIME and not each.field.writable
        ),
    )


def plain(value: Any, field: FieldSpec | None = None) -> Cell:
    kind = None if field is None else field.codec.kind
    if value is None:
        return Cell("none", "None")
    if isinstance(value, bool):
        return Cell("yes" if value else "no", "Yes" if value else "No")
    if isinstance(value, dict | list):
        return Cell("json", json.dumps(value, indent=2, ensure_ascii=False))
    if kind is Kind.DATETIME:
        with suppress(ValueError):
            return Cell(
                "time",
                f"{in_utc(datetime.fromisoformat(str(value)), aware=False).isoformat(' ', 'seconds')} UTC",
            )
    if field is not None and field.marker(Upload):
        return Cell("file", str(value).partition("?")[0].rpartition("/")[2])
    if kind is Kind.ENUM:
        return Cell("choice", str(value))
    return Cell("number" if kind in NUMBERS else "code" if kind is Kind.UUID else "text", str(value))


async def cells_of(
    visit: Visit, section: Section, columns: Sequence[Column], rows: Sequence[Json]
) -> list[list[Cell]]:
    """One request for each foreign key gives the names of the rows that it refers to."""
    targets = {
        each: target
        for each in columns
        if each.field and (target := visit.section_of(section.target_of(each.field)))
    }
    labels = {
        each: await labels_of(visit, target, [row.get(each.name) for row in rows])
        for each, target in targets.items()
    }

    def cell(row: Json, column: Column) -> Cell:
        value, field = row.get(column.name), column.field
        if value is not None and column in targets and (label := labels[column].get(as_text(value))):
            return Cell("text", label, visit.url(targets[column].path([as_text(value)])))
        if value and field is not None and field.marker(Upload):
            return file_cell(visit, section, row, field)
        return plain(value, field)

    return [[cell(row, column) for column in columns] for row in rows]


def file_cell(visit: Visit, section: Section, row: Json, field: FieldSpec) -> Cell:
    name = plain(row[field.public_name], field).text
    link = visit.url(section.path(section.key_of(row), "file"), field=field.name)
    return Cell("picture" if mimetypes.guess_type(f"_{name}")[0] in _PICTURES else "file", name, link)
