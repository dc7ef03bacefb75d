"""Views of one row: its fields and related rows, its files and its history."""

from dataclasses import dataclass
from typing import Any

from starlette.responses import Response

from fastapi_maniflex.admin.cells import Cell, cells_of, columns_of, format_cell
from fastapi_maniflex.admin.queries import fetch_row, query_modifier
from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.admin.sections import Json, Section, humanize
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.query.operators import Operator

_MAX_REFERRING_ROWS = 5
_MAX_LINKED_ROWS = 30


@dataclass(frozen=True, slots=True)
class RelatedGroup:
    """A group of related rows on a detail page."""

    heading: str
    total: int
    rows: list[Cell]
    # The URL of the full list, if there is one.
    link: str | None


async def detail(admin: AdminRequest, section: Section, key: list[str]) -> Response:
    row, _, is_deleted = await fetch_row(admin, section, key)
    permission = admin.may(section, "read") or admin.need(section, "list")
    mark = None if is_deleted else section.model.deletion_mark
    columns = columns_of(section, [row], permission.concealed | ({mark.name} if mark else set()))
    # Show every translation of a field, if the response has them.
    shown = dict(row) | {
        field.public_name: row[name] for name, field in section.model.companions().items() if row.get(name)
    }
    (cells,) = await cells_of(admin, section, columns, [shown])
    related = []
    if not is_deleted:
        related = [*await _linked_groups(admin, section, key), *await _referring_groups(admin, section, row)]
    return admin.page(
        "detail.html",
        section=section,
        row=row,
        key=key,
        is_deleted=is_deleted,
        fields=list(zip(columns, cells, strict=True)),
        related=related,
    )


def _links(admin: AdminRequest, section: Section, rows: list[Json]) -> list[Cell]:
    return [Cell("text", section.label_of(row), admin.url(section.path_of(row))) for row in rows]


async def _linked_groups(admin: AdminRequest, section: Section, key: list[str]) -> list[RelatedGroup]:
    """Return a group of rows for each relation that goes through a link table."""
    if not admin.may(section, "read"):
        return []
    groups = []
    for name, relation in section.model.public_relations.items():
        if relation.link_table is not None and (target := admin.section_of(relation.target)):
            response = await admin.ask(section, key, query=[("include", name)]).send()
            if response.status == 200:
                rows = response.data[name]
                if not relation.to_many:
                    rows = [rows] if rows else []
                links = _links(admin, target, rows[:_MAX_LINKED_ROWS])
                groups.append(RelatedGroup(humanize(name), len(rows), links, None))
    return groups


async def _referring_groups(admin: AdminRequest, section: Section, row: Json) -> list[RelatedGroup]:
    """Return a group of rows for each foreign key that refers to this row."""
    groups = []
    key = "".join(section.key_of(row))
    for child in admin.menu:
        if child.is_singleton or not key:
            continue
        fields = [field for field in child.model.fields.values() if child.target_of(field) is section.model]
        for field in fields:
            shape = query_modifier(child, [(field, Operator.EQ, key)])
            response = await admin.ask(child, shape=shape, query=[("limit", _MAX_REFERRING_ROWS)]).send()
            if response.status == 200:
                is_unambiguous = len(fields) == 1 and child is not section
                heading = child.title if is_unambiguous else f"{child.title} ({child.heading(field).lower()})"
                link = admin.url(child.slug, **{f"f_{field.public_name}": key})
                links = _links(admin, child, response.data)
                groups.append(RelatedGroup(heading, response.meta["total"], links, link))
    return groups


async def download(admin: AdminRequest, section: Section, key: list[str]) -> Response:
    name = admin.request.query_params.get("field", "")
    if not section.has(f"download_{name}"):
        raise not_found("File")
    return admin.ask(section, key, f"/{section.model.fields[name].public_name}").as_response(admin.failure)


async def history(admin: AdminRequest, section: Section, key: list[str]) -> Response:
    if not section.has("history"):
        raise not_found("History")
    row, _, _ = await fetch_row(admin, section, key)
    page = admin.request.query_params.get("page", "1")
    response = await admin.ask(section, key, "/history", query=[("page", page)]).send()
    versions = [
        version | {"changes": _changes(section, version), "time": version["timestamp"][:19].replace("T", " ")}
        for version in response.data
    ]
    return admin.page(
        "history.html", section=section, row=row, key=key, versions=versions, meta=response.meta
    )


def _changes(section: Section, version: dict[str, Any]) -> list[tuple[str, Cell, Cell]]:
    """Return the heading, old value and new value of each field that a version changed.

    The row's own timestamps are left out, because the version shows its time.
    """
    changes = []
    for name, change in version["diff"].items():
        if (field := section.model.public_fields.get(name)) is None:
            # A change of many-to-many links.
            removed, added = (", ".join(map(str, change[side] or ())) for side in ("old", "new"))
            changes.append((humanize(name), Cell("text", removed), Cell("text", added)))
            continue
        old = change["old"]
        new = change["new"]
        if field.name not in ("created_at", "updated_at") and (old, new) != (None, None):
            changes.append((section.heading(field), format_cell(old, field), format_cell(new, field)))
    return changes
