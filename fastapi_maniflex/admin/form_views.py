"""Views that create or edit a row. Only the fields that the user changed are sent to the model's route."""

from typing import Any

from starlette.responses import Response

from fastapi_maniflex.admin.cells import Cell, file_cell
from fastapi_maniflex.admin.queries import fetch_labels, fetch_row
from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.admin.sections import Json, Section
from fastapi_maniflex.admin.widgets import UNTOUCHED, Widget
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.features.files.bodies import file_rule_for
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.form_data import Form
from fastapi_maniflex.pipeline.http.forms import FileRule
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY

_EDIT_CONFLICT = (
    "Someone else has changed this since you opened it. Save again to apply your changes over theirs."
)


def file_rules(section: Section) -> dict[str, FileRule]:
    """Return a loose size limit for each upload field of the form.

    The model's route checks each field's exact rule, so that its error can be shown beside the field.
    """
    resource = section.resource
    uploads = {
        name: upload for name, field in resource.gate.writable.items() if (upload := field.marker(Upload))
    }
    return {
        name: FileRule(max(resource.limits.upload_bytes, file_rule_for(resource, upload).max_size))
        for name, upload in uploads.items()
    }


def _widgets(admin: AdminRequest, section: Section, row: Json | None) -> list[Widget]:
    """Return a widget for each field that the caller may write. `row` is None for a new row."""
    permission = admin.need(section, "create" if row is None else "update")
    widgets = []
    for name, spec in section.resource.gate.body_fields(
        Operation.CREATE if row is None else Operation.UPDATE
    ).items():
        is_hidden = name in permission.concealed or (spec.immutable and not spec.readable)
        if name in permission.barred or (row is not None and is_hidden):
            continue
        widget = Widget.of(section, spec, row)
        widget.is_fixed = row is not None and spec.immutable
        widget.target = admin.section_of(section.target_of(spec))
        if widget.kind == "file" and row is not None and row.get(spec.public_name):
            widget.current = file_cell(admin, section, row, spec)
        widgets.append(widget)
    return widgets


async def _render_form(
    admin: AdminRequest,
    section: Section,
    row: Json | None,
    widgets: list[Widget],
    status: int = 200,
    **values: Any,
) -> Response:
    """Render the form, with the label of each related row that is selected."""
    for widget in widgets:
        if widget.target and (labels := await fetch_labels(admin, widget.target, [widget.text or None])):
            widget.current = Cell("text", "".join(labels.values()))
    return admin.page("form.html", status, section=section, row=row, widgets=widgets, **values)


async def show_form(admin: AdminRequest, section: Section, key: list[str] | None) -> Response:
    row, etag, _ = (None, None, False) if key is None else await fetch_row(admin, section, key)
    return await _render_form(admin, section, row, _widgets(admin, section, row), etag=etag)


async def save(admin: AdminRequest, section: Section, key: list[str] | None, form: Form) -> Response:
    """Create or update a row from the form. If that fails, show the form again with the errors."""
    admin.need(section, "create" if key is None else "update")
    row, current_etag, _ = (None, None, False) if key is None else await fetch_row(admin, section, key)
    widgets = _widgets(admin, section, row)
    submitted = dict(form.texts)
    etag = submitted.get("_etag")
    try:
        values, files = _changed_values(widgets, submitted, form, creating=row is None)
        if row is not None and not (values or files):
            return admin.redirect(section.path_of(row), done="same")
        if row is not None:
            values = _required_values(section, row) | values
        subrequest = admin.ask(
            section,
            key,
            method="POST" if row is None else "PATCH",
            headers={"if-match": etag} if etag else {"idempotency-key": admin.scope[REQUEST_ID_KEY]},
            **({"form": Form(files=files, values=values)} if files else {"body": values}),
        )
        saved = (await subrequest.send()).data
    except ApiError as error:
        if error.status_code in (401, 404):
            raise
        problems = [_EDIT_CONFLICT] if error.status_code == 412 else _attach_errors(error, widgets)
        etag = current_etag if error.status_code == 412 else etag
        context = {"problems": problems, "etag": etag, "lost_files": bool(form.files)}
        return await _render_form(admin, section, row, widgets, error.status_code, **context)
    can_show = saved and (admin.may(section, "read") or admin.may(section, "list"))
    return admin.redirect(
        section.path_of(saved) if can_show else "", done="created" if row is None else "saved"
    )


def _required_values(section: Section, row: Json) -> dict[str, Any]:
    """Return the current value of each field that the app's class for an update requires."""
    schema = section.resource.gate.schema(Operation.UPDATE)
    fields = [field for name, field in schema.columns.items() if name in schema.required] if schema else []
    return {field.input_names[0]: row[field.public_name] for field in fields if field.public_name in row}


def _changed_values(
    widgets: list[Widget], submitted: dict[str, str], form: Form, *, creating: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the values and the files that the user changed. Raise 422 if a value cannot be parsed."""
    values: dict[str, Any] = {}
    files = {}
    problems = []
    for widget in widgets:
        if widget.is_fixed:
            continue
        name = widget.spec.input_names[0]
        if widget.name in form.files:
            files[name] = form.files[widget.name]
        elif widget.kind == "file":
            if f"_clear.{widget.name}" in submitted:
                values[name] = None
        else:
            try:
                if (value := widget.take(submitted, creating=creating)) is not UNTOUCHED:
                    values[name] = value
            except ValueError as error:
                problems.append((name, str(error)))
    if problems:
        raise validation_failed(problems)
    return values, files


def _attach_errors(error: ApiError, widgets: list[Widget]) -> list[str]:
    """Attach each error detail to its field's widget, and return the messages that belong to no widget."""
    by_name = {name: widget for widget in widgets for name in widget.spec.input_names}
    unattached = []
    details = error.details if isinstance(error.details, list) else []
    details = [detail for detail in details if isinstance(detail, dict)]
    for detail in details:
        name = str(detail.get("field", ""))
        message = str(detail.get("message", error.message))
        if widget := by_name.get(name.partition(".")[0]):
            widget.errors.append(message)
        else:
            unattached.append(f"{name}: {message}" if name else message)
    return unattached if details else [error.message]
