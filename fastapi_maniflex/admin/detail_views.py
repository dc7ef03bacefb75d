"""One row: its fields, the rows that belong to it, its files and its history."""

from dataclasses import dataclass
from typing import Any

from starlette.responses import Response

from fastapi_maniflex.admin.cells import Cell, cells_of, columns_of, plain
from fastapi_maniflex.admin.queries import narrowing, row_at
from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.admin.sections import Json, Section, words
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.query.operators import Operator

_RELATED, _LINKED = 5, 30


@dataclass(frozen=True, slots=True)
class Related:
    heading: str
    total: int
    rows: list[Cell]
    # The list of all of them.
    link: str | None


async def detail(visit: Visit, section: Section, key: list[str]) -> Response:
    row, _, is_deleted = await row_at(visit, section, key)
    right = visit.may(section, "read") or visit.need(section, "list")
    mark = None if is_deleted else section.model.deletion_mark
    columns = columns_of(section, [row], right.concealed | ({mark.name} if mark else set()))
    # Every translation, where a reply has them.
    shown = dict(row) | {
        field.public_name: row[name] for name, field in section.model.companions().items() if row.get(name)
    }
    (cells,) = await cells_of(visit, section, columns, [shown])
    return visit.page(
        "detail.html",
        section=section,
        row=row,
        key=key,
        is_deleted=is_deleted,
        fields=list(zip(columns, cells, strict=True)),
        related=[]
        if is_deleted
        else [*await _linked(visit, section, key), *await _referring(visit, section, row)],
    )


def _links(visit: Visit, section: Section, rows: list[Json]) -> list[Cell]:
    return [Cell("text", section.label_of(row), visit.url(section.path_of(row))) for row in rows]


async def _linked(visit: Visit, section: Section, key: list[str]) -> list[Related]:
    found = []
    for name, relation in section.model.public_relations.items() if visit.may(section, "read") else ():
        if relation.link_table is not None and (target := visit.section_of(relation.target)):
            reply = await visit.ask(section, key, query=[("include", name)]).send()
            if reply.status == 200:
                rows = reply.data[name] if relation.to_many else [reply.data[name]] * bool(reply.data[name])
                found.append(Related(words(name), len(rows), _links(visit, target, rows[:_LINKED]), None))
    return found


async def _referring(visit: Visit, section: Section, row: Json) -> list[Related]:
    found, value = [], "".join(section.key_of(row))
    for child in (each for each in visit.menu if value and not each.is_singleton):
        fields = [each for each in child.model.fields.values() if child.target_of(each) is section.model]
        for field in fields:
            shape = narrowing(child, [(field, Operator.EQ, value)])
            reply = await visit.ask(child, shape=shape, query=[("limit", _RELATED)]).send()
            if reply.status == 200:
                is_plain = len(fields) == 1 and child is not section
                heading = child.title if is_plain else f"{child.title} ({child.heading(field).lower()})"
                link = visit.url(child.slug, **{f"f_{field.public_name}": value})
                found.append(Related(heading, reply.meta["total"], _links(visit, child, reply.data), link))
    return found


async def file(visit: Visit, section: Section, key: list[str]) -> Response:
    name = visit.request.query_params.get("field", "")
    if not section.has(f"download_{name}"):
        raise not_found("File")
    return visit.ask(section, key, f"/{section.model.fields[name].public_name}").as_response(visit.failure)


async def history(visit: Visit, section: Section, key: list[str]) -> Response:
    if not section.has("history"):
        raise not_found("History")
    row, _, _ = await row_at(visit, section, key)
    reply = await visit.ask(
        section, key, "/history", query=[("page", visit.request.query_params.get("page", "1"))]
    ).send()
    versions = [
        each | {"changes": _changes(section, each), "time": each["timestamp"][:19].replace("T", " ")}
        for each in reply.data
    ]
    return visit.page("history.html", section=section, row=row, key=key, versions=versions, meta=reply.meta)


def _changes(section: Section, version: dict[str, Any]) -> list[tuple[str, Cell, Cell]]:
    """Without the row's own timestamps, which the version's time says."""
    fields = section.model.public_fields
    return [
        (
            section.heading(fields[name]),
            plain(change["old"], fields[name]),
            plain(change["new"], fields[name]),
        )
        for name, change in version["diff"].items()
        if fields[name].name not in ("created_at", "updated_at")
        and (change["old"], change["new"]) != (None, None)
    ]
