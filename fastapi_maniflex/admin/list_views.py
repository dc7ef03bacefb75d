"""Views for the dashboard, a model's list, its export, and the options of a relation picker."""

from dataclasses import dataclass
from typing import Any

from starlette.responses import JSONResponse, Response

from fastapi_maniflex.admin.cells import DisplayColumn, cells_of, columns_of
from fastapi_maniflex.admin.panel import HEADERS
from fastapi_maniflex.admin.queries import FieldCondition, fetch_labels, query_modifier
from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.admin.sections import Section
from fastapi_maniflex.admin.widgets import choices_of, input_kind
from fastapi_maniflex.errors import invalid_query, quoted
from fastapi_maniflex.model.markers import Filterable
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.operators import Operator

_MAX_COLUMNS = 7
_MAX_OPTIONS = 20
_RANGES = {"number": "number", "date": "date", "datetime-local": "datetime-local", "time": "time"}


@dataclass(kw_only=True)
class FilterControl:
    """The inputs that filter a list by one field."""

    spec: FieldSpec
    label: str
    # "relation", "select", "text", or the type of the two inputs of a range.
    kind: str
    # The operator and the current value of each query parameter.
    inputs: dict[str, tuple[Operator, str]]
    choices: dict[str, str]
    target: Section | None
    # For a relation, the label of the selected row.
    chosen: str = ""

    @property
    def tests(self) -> list[FieldCondition]:
        """The conditions that the filled-in inputs stand for."""
        return [(self.spec, operator, value) for operator, value in self.inputs.values() if value]


def _filter_controls(admin: AdminRequest, section: Section, concealed: frozenset[str]) -> list[FilterControl]:
    """Return the list's filter controls. Raise 400 if the query string uses any other filter."""
    controls = [
        _filter_control(admin, section, spec)
        for spec in section.model.public_fields.values()
        if spec.name not in concealed and _has_filter(section, spec)
    ]
    params = admin.request.query_params
    for name in params.keys() - {name for control in controls for name in control.inputs}:
        if name.startswith("f_") and params[name]:
            raise invalid_query(f"{section.title} have no filter {quoted(name[2:])}")
    # Fields that the server sets come last, because people filter on them less often.
    return sorted(controls, key=lambda control: not control.spec.writable)


def _has_filter(section: Section, spec: FieldSpec) -> bool:
    is_opaque = spec.codec.kind is Kind.BYTES or input_kind(spec) in ("json", "file")
    if is_opaque or spec is section.model.deletion_mark:
        return False
    # A link from a related row filters the list by a foreign key, even one that is not marked filterable.
    is_marked = spec.filterable and not (spec.is_key and spec.marker(Filterable) is None)
    return is_marked or (section.target_of(spec) is not None and section.can_match(spec))


def _filter_control(admin: AdminRequest, section: Section, spec: FieldSpec) -> FilterControl:
    related_model = section.target_of(spec)
    target = admin.section_of(related_model)
    choices = {text: {"true": "Yes", "false": "No"}.get(text, text) for text in choices_of(spec)}
    if target:
        kind = "relation"
    elif choices:
        kind = "select"
    else:
        kind = "text" if spec.is_key or related_model else _RANGES.get(input_kind(spec), "text")
    params = admin.request.query_params
    name = f"f_{spec.public_name}"
    operators = {f"{name}__from": Operator.GTE, f"{name}__to": Operator.LTE} if kind in _RANGES else {}
    if kind not in _RANGES or name in params:
        is_text = kind == "text" and (spec.codec.kind is Kind.TEXT or spec.translated) and not related_model
        operators[name] = Operator.CONTAINS if is_text else Operator.EQ
    inputs = {param: (operator, params.get(param, "")) for param, operator in operators.items()}
    label = section.heading(spec)
    return FilterControl(spec=spec, label=label, kind=kind, inputs=inputs, choices=choices, target=target)


def _list_arguments(
    admin: AdminRequest, section: Section, filters: list[FilterControl], *forwarded: str
) -> dict[str, Any]:
    """Return the arguments of a subrequest that searches, filters and sorts as the page does."""
    params = admin.request.query_params
    search = params.get("q", "").strip()
    query = [(name, params[name]) for name in ("sort", *forwarded) if params.get(name)]
    if search and section.model.search:
        query.append(("q", search))
    conditions = [test for control in filters for test in control.tests]
    shape = query_modifier(
        section, conditions, text="" if section.model.search else search, deleted=bool(params.get("deleted"))
    )
    return {"query": query, "shape": shape}


def _list_columns(section: Section, columns: list[DisplayColumn]) -> list[DisplayColumn]:
    """Choose the columns that a list shows after the row's label."""
    useful = [column for column in columns if column.field is None or _is_useful(section, column.field)]
    return useful[: _MAX_COLUMNS - 1]


def _is_useful(section: Section, spec: FieldSpec) -> bool:
    """Return whether a field is worth the width of a column in a list."""
    is_opaque_key = spec.is_key and spec.codec.kind is Kind.UUID and not section.target_of(spec)
    is_bookkeeping = spec is section.model.deletion_mark or spec.name == "updated_at"
    is_bulky = input_kind(spec) in ("json", "textarea") or spec.codec.kind is Kind.BYTES
    return not (is_opaque_key or is_bookkeeping or is_bulky or spec in section.naming)


async def dashboard(admin: AdminRequest) -> Response:
    counts = {}
    for section in admin.menu:
        if not section.is_singleton:
            counts[section] = (await admin.ask(section, query=[("limit", 1)]).send()).meta.get("total")
    return admin.page("dashboard.html", counts=counts)


async def list_rows(admin: AdminRequest, section: Section) -> Response:
    concealed = admin.need(section, "list").concealed
    filters = _filter_controls(admin, section, concealed)
    response = await admin.ask(section, **_list_arguments(admin, section, filters, "page", "limit")).send()
    # A bad filter is reported beside the filter controls, where the user can correct it.
    rows = [] if response.status == 400 else response.data
    columns = _list_columns(section, columns_of(section, rows, concealed))
    for control in filters:
        if control.target and control.tests and response.status == 200:
            labels = await fetch_labels(admin, control.target, [control.tests[0][2]])
            control.chosen = "".join(labels.values())
    cells = await cells_of(admin, section, columns, rows)
    return admin.page(
        "list.html",
        response.status,
        section=section,
        filters=filters,
        naming=next((field for field in section.naming if field.name not in concealed), None),
        columns=columns,
        rows=list(zip(rows, cells, strict=True)),
        meta=response.meta,
        problem=response.error.message if response.status == 400 else None,
    )


async def export(admin: AdminRequest, section: Section) -> Response:
    filters = _filter_controls(admin, section, admin.need(section, "list").concealed)
    subrequest = admin.ask(section, None, "/export", **_list_arguments(admin, section, filters, "format"))
    return subrequest.as_response(admin.failure)


async def relation_options(admin: AdminRequest, section: Section) -> Response:
    """Return, as JSON, the rows that match the text typed into a relation picker."""
    shape = query_modifier(section, text=admin.request.query_params.get("q", ""))
    query = [("limit", _MAX_OPTIONS), ("count", "false")]
    response = await admin.ask(section, shape=shape, query=query).send()
    options = [{"key": section.key_of(row)[0], "label": section.label_of(row)} for row in response.data]
    has_more = response.meta.get("has_more", False)
    return JSONResponse({"options": options, "has_more": has_more}, headers=HEADERS)
