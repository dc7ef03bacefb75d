"""The form that makes or changes a row. It sends only what was changed in it."""

from typing import Any

from starlette.responses import Response

from fastapi_maniflex.admin.cells import Cell, file_cell
from fastapi_maniflex.admin.queries import labels_of, row_at
from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.admin.sections import Json, Section
from fastapi_maniflex.admin.widgets import UNTOUCHED, Widget
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.features.files.bodies import rule_for
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.pipeline.http.form_data import Form
from fastapi_maniflex.pipeline.http.forms import FileRule
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY

_EDITED_MEANWHILE = (
    "Someone else has changed this since you opened it. Save again to apply your changes over theirs."
)


def file_rules(section: Section) -> dict[str, FileRule]:
    """The route checks each field's own rule, so that a refusal can stand beside the field."""
    limits, resource = section.resource.limits, section.resource
    uploads = {
        name: upload for name, field in resource.gate.writable.items() if (upload := field.marker(Upload))
    }
    return {
        name: FileRule(max(limits.upload_bytes, rule_for(resource, upload).max_size))
        for name, upload in uploads.items()
    }


def _widgets(visit: Visit, section: Section, row: Json | None) -> list[Widget]:
    right, widgets = visit.need(section, "create" if row is None else "update"), []
    for name, spec in section.resource.gate.writable.items():
        if name in right.barred or (
            row is not None and (name in right.concealed or (spec.immutable and not spec.readable))
        ):
            continue
        widget = Widget.of(section, spec, row)
        widget.is_fixed = row is not None and spec.immutable
        widget.target = visit.section_of(section.target_of(spec))
        if widget.kind == "file" and row is not None and row.get(spec.public_name):
            widget.current = file_cell(visit, section, row, spec)
        widgets.append(widget)
    return widgets


async def _page(
    visit: Visit, section: Section, row: Json | None, widgets: list[Widget], status: int = 200, **values: Any
) -> Response:
    for widget in widgets:
        if widget.target and (labels := await labels_of(visit, widget.target, [widget.text or None])):
            widget.current = Cell("text", "".join(labels.values()))
    return visit.page("form.html", status, section=section, row=row, widgets=widgets, **values)


async def show_form(visit: Visit, section: Section, key: list[str] | None) -> Response:
    row, etag, _ = (None, None, False) if key is None else await row_at(visit, section, key)
    return await _page(visit, section, row, _widgets(visit, section, row), etag=etag)


async def save(visit: Visit, section: Section, key: list[str] | None, form: Form) -> Response:
    visit.need(section, "create" if key is None else "update")
    row, latest, _ = (None, None, False) if key is None else await row_at(visit, section, key)
    widgets, sent = _widgets(visit, section, row), dict(form.texts)
    etag = sent.get("_etag")
    try:
        values, files = _changes(widgets, sent, form, creating=row is None)
        if row is not None and not (values or files):
            return visit.redirect(section.path_of(row), done="same")
        inward = visit.ask(
            section,
            key,
            method="POST" if row is None else "PATCH",
            headers={"if-match": etag} if etag else {"idempotency-key": visit.scope[REQUEST_ID_KEY]},
            **({"form": Form(files=files, values=values)} if files else {"body": values}),
        )
        saved = (await inward.send()).data
    except ApiError as error:
        if error.status_code in (401, 404):
            raise
        problems = [_EDITED_MEANWHILE] if error.status_code == 412 else _place(error, widgets)
        etag = latest if error.status_code == 412 else etag
        return await _page(
            visit,
            section,
            row,
            widgets,
            error.status_code,
            problems=problems,
            etag=etag,
            lost_files=bool(form.files),
        )
    can_show = saved and (visit.may(section, "read") or visit.may(section, "list"))
    return visit.redirect(
        section.path_of(saved) if can_show else "", done="created" if row is None else "saved"
    )


def _changes(
    widgets: list[Widget], sent: dict[str, str], form: Form, *, creating: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    values: dict[str, Any] = {}
    files, faults = {}, []
    for widget in (each for each in widgets if not each.is_fixed):
        name = widget.spec.input_names[0]
        if widget.name in form.files:
            files[name] = form.files[widget.name]
        elif widget.kind == "file":
            values |= {name: None} if f"_clear.{widget.name}" in sent else {}
        else:
            try:
                values |= (
                    {} if (value := widget.take(sent, creating=creating)) is UNTOUCHED else {name: value}
                )
            except ValueError as error:
                faults.append((name, str(error)))
    if faults:
        raise validation_failed(faults)
    return values, files


def _place(error: ApiError, widgets: list[Widget]) -> list[str]:
    """Puts each fault beside its field, and gives the rest."""
    by_name, rest = {name: each for each in widgets for name in each.spec.input_names}, []
    details = (
        [each for each in error.details if isinstance(each, dict)] if isinstance(error.details, list) else []
    )
    for detail in details:
        name, message = str(detail.get("field", "")), str(detail.get("message", error.message))
        if widget := by_name.get(name.partition(".")[0]):
            widget.errors.append(message)
        else:
            rest.append(f"{name}: {message}" if name else message)
    return rest if details else [error.message]
