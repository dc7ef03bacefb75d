"""The dashboard, a model's list, its export, and the options of a relation picker."""

from dataclasses import dataclass
from typing import Any

from starlette.responses import JSONResponse, Response

from fastapi_maniflex.admin.cells import Column, cells_of, columns_of
from fastapi_maniflex.admin.panel import HEADERS
from fastapi_maniflex.admin.queries import Test, labels_of, narrowing
from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.admin.sections import Section
from fastapi_maniflex.admin.widgets import choices_of, kind_of
from fastapi_maniflex.errors import invalid_query, quoted
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.operators import Operator

_COLUMNS, _OPTIONS = 7, 20
_RANGES = {"number": "number", "date": "date", "datetime-local": "datetime-local", "time": "time"}


@dataclass(kw_only=True)
class FilterControl:
    spec: FieldSpec
    label: str
    # "relation", "select", "text", or the type of the two inputs of a range.
    kind: str
    # Each parameter, with its operator and its value.
    inputs: dict[str, tuple[Operator, str]]
    choices: dict[str, str]
    target: Section | None
    chosen: str = ""

    @property
    def tests(self) -> list[Test]:
        return [(self.spec, operator, value) for operator, value in self.inputs.values() if value]


def _filters(visit: Visit, section: Section, concealed: frozenset[str]) -> list[FilterControl]:
    given, controls = visit.request.query_params, []
    for spec in section.model.public_fields.values():
        name, kind, target = f"f_{spec.public_name}", kind_of(spec), visit.section_of(section.target_of(spec))
        # A link from a related row narrows the list by its foreign key, marked or not.
        is_offered = spec.filterable or (section.target_of(spec) and section.can_match(spec))
        if (
            not is_offered
            or spec.name in concealed
            or spec is section.model.deletion_mark
            or kind in ("json", "file")
        ):
            continue
        choices = {each: {"true": "Yes", "false": "No"}.get(each, each) for each in choices_of(spec)}
        kind = (
            "relation"
            if target
            else "select"
            if choices
            else "text"
            if spec.is_key or section.target_of(spec)
            else _RANGES.get(kind, "text")
        )
        is_words = (
            kind == "text"
            and (spec.codec.kind is Kind.TEXT or spec.translated)
            and not section.target_of(spec)
        )
        operators = {name: Operator.CONTAINS if is_words else Operator.EQ}
        if kind in _RANGES:
            operators = {f"{name}__from": Operator.GTE, f"{name}__to": Operator.LTE} | (
                operators if name in given else {}
            )
        inputs = {each: (operator, given.get(each, "")) for each, operator in operators.items()}
        if spec.codec.kind is not Kind.BYTES:
            controls.append(
                FilterControl(
                    spec=spec,
                    label=section.heading(spec),
                    kind=kind,
                    inputs=inputs,
                    choices=choices,
                    target=target,
                )
            )
    for name in given.keys() - {name for each in controls for name in each.inputs}:
        if name.startswith("f_") and given[name]:
            raise invalid_query(f"{section.title} have no filter {quoted(name[2:])}")
    # What the server fills in is sought less often.
    return sorted(controls, key=lambda each: not each.spec.writable)


def _request(visit: Visit, section: Section, filters: list[FilterControl], *passed: str) -> dict[str, Any]:
    given = visit.request.query_params
    words = given.get("q", "").strip()
    query = [(name, given[name]) for name in ("sort", *passed) if given.get(name)]
    query += [("q", words)] if words and section.model.search else []
    tests = [test for each in filters for test in each.tests]
    shape = narrowing(
        section, tests, text="" if section.model.search else words, deleted=bool(given.get("deleted"))
    )
    return {"query": query, "shape": shape}


def _chosen(section: Section, columns: list[Column]) -> list[Column]:
    """Those that are worth their width, after the one that names the row."""

    def is_worth(column: Column) -> bool:
        spec = column.field
        if spec is None:
            return True
        is_noise = (
            spec.is_key and spec.codec.kind is Kind.UUID and not section.target_of(spec)
        ) or spec is section.model.deletion_mark
        return not (
            is_noise
            or kind_of(spec) in ("json", "textarea")
            or spec.codec.kind is Kind.BYTES
            or spec.name == "updated_at"
        )

    return [each for each in columns if is_worth(each) and each.field not in section.naming][: _COLUMNS - 1]


async def dashboard(visit: Visit) -> Response:
    counts = {}
    for section in (each for each in visit.menu if not each.is_singleton):
        counts[section] = (await visit.ask(section, query=[("limit", 1)]).send()).meta.get("total")
    return visit.page("dashboard.html", counts=counts)


async def rows(visit: Visit, section: Section) -> Response:
    concealed = visit.need(section, "list").concealed
    filters = _filters(visit, section, concealed)
    reply = await visit.ask(section, **_request(visit, section, filters, "page", "limit")).send()
    # A bad filter is shown beside the filters, where it can be mended.
    found = [] if reply.status == 400 else reply.data
    columns = _chosen(section, columns_of(section, found, concealed))
    for each in filters:
        if each.target and each.tests and reply.status == 200:
            each.chosen = "".join((await labels_of(visit, each.target, [each.tests[0][2]])).values())
    cells = await cells_of(visit, section, columns, found)
    return visit.page(
        "list.html",
        reply.status,
        section=section,
        filters=filters,
        naming=next((each for each in section.naming if each.name not in concealed), None),
        columns=columns,
        rows=list(zip(found, cells, strict=True)),
        meta=reply.meta,
        problem=reply.error.message if reply.status == 400 else None,
    )


async def export(visit: Visit, section: Section) -> Response:
    filters = _filters(visit, section, visit.need(section, "list").concealed)
    return visit.ask(section, None, "/export", **_request(visit, section, filters, "format")).as_response(
        visit.failure
    )


async def options(visit: Visit, section: Section) -> Response:
    shape = narrowing(section, text=visit.request.query_params.get("q", ""))
    reply = await visit.ask(section, shape=shape, query=[("limit", _OPTIONS), ("count", "false")]).send()
    found = [{"key": section.key_of(row)[0], "label": section.label_of(row)} for row in reply.data]
    return JSONResponse({"options": found, "has_more": reply.meta.get("has_more", False)}, headers=HEADERS)
