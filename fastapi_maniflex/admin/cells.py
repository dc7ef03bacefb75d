"""Formats the values of an API response for display in tables and on detail pages."""

import json
import mimetypes
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from fastapi_maniflex.admin.queries import fetch_labels
from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.admin.sections import Json, Section, humanize
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.query.values import as_text

_PICTURES = ("image/png", "image/jpeg", "image/gif", "image/webp", "image/avif")


@dataclass(frozen=True, slots=True)
class Cell:
    """A value that is formatted for display."""

    # The CSS class.
    kind: str
    text: str
    link: str | None = None


@dataclass(frozen=True, slots=True)
class DisplayColumn:
    """A column of a table, or one labelled value on a detail page."""

    # The key of the value in a response.
    name: str
    heading: str
    field: FieldSpec | None

    @property
    def is_number(self) -> bool:
        return self.field is not None and self.field.codec.kind in NUMBERS


def columns_of(section: Section, rows: Sequence[Json], concealed: frozenset[str]) -> list[DisplayColumn]:
    """Return a column for each readable field, and for any other key in the rows.

    Timestamps that the server sets come last.
    """
    model = section.model
    columns = [
        DisplayColumn(field.public_name, section.heading(field), field)
        for field in model.public_fields.values()
        if field.readable and field.name not in concealed
    ]
    known = {*model.public_fields, *model.companions(), *model.public_relations}
    names = dict.fromkeys(name for row in rows for name in row)
    columns += [DisplayColumn(name, humanize(name), None) for name in names if name not in known]
    return sorted(columns, key=lambda column: _is_server_timestamp(column.field))


def _is_server_timestamp(field: FieldSpec | None) -> bool:
    return field is not None and field.codec.kind is Kind.DATETIME and not field.writable


def format_cell(value: Any, field: FieldSpec | None = None) -> Cell:
    """Format a value as a cell without a link."""
    kind = None if field is None else field.codec.kind
    if value is None:
        return Cell("none", "None")
    if isinstance(value, bool):
        return Cell("yes" if value else "no", "Yes" if value else "No")
    if isinstance(value, dict | list):
        return Cell("json", json.dumps(value, indent=2, ensure_ascii=False))
    if kind is Kind.DATETIME:
        with suppress(ValueError):
            moment = in_utc(datetime.fromisoformat(str(value)), aware=False)
            return Cell("time", f"{moment.isoformat(' ', 'seconds')} UTC")
    if field is not None and field.marker(Upload):
        return Cell("file", str(value).partition("?")[0].rpartition("/")[2])
    if kind is Kind.ENUM:
        return Cell("choice", str(value))
    if kind is Kind.UUID:
        return Cell("code", str(value))
    return Cell("number" if kind in NUMBERS else "text", str(value))


async def cells_of(
    admin: AdminRequest, section: Section, columns: Sequence[DisplayColumn], rows: Sequence[Json]
) -> list[list[Cell]]:
    """Return the cells of each row, with links to files and related rows.

    The labels of the related rows take one subrequest for each foreign key.
    """
    targets = {
        column: target
        for column in columns
        if column.field and (target := admin.section_of(section.target_of(column.field)))
    }
    labels = {
        column: await fetch_labels(admin, target, [row.get(column.name) for row in rows])
        for column, target in targets.items()
    }

    def cell(row: Json, column: DisplayColumn) -> Cell:
        value = row.get(column.name)
        field = column.field
        if value is not None and column in targets and (label := labels[column].get(as_text(value))):
            return Cell("text", label, admin.url(targets[column].path([as_text(value)])))
        if value and field is not None and field.marker(Upload):
            return file_cell(admin, section, row, field)
        return format_cell(value, field)

    return [[cell(row, column) for column in columns] for row in rows]


def file_cell(admin: AdminRequest, section: Section, row: Json, field: FieldSpec) -> Cell:
    """Return a cell that links to an uploaded file, or previews it if it is an image."""
    name = format_cell(row[field.public_name], field).text
    link = admin.url(section.path(section.key_of(row), "file"), field=field.name)
    return Cell("picture" if mimetypes.guess_type(f"_{name}")[0] in _PICTURES else "file", name, link)
