"""The view that imports a CSV or XLSX file."""

from starlette.responses import Response

from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.admin.sections import Section, humanize
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.features.importing.options import IMPORT_OPTIONS
from fastapi_maniflex.pipeline.http.form_data import Form


async def import_file(admin: AdminRequest, section: Section, form: Form | None = None) -> Response:
    """Show the import form, or submit its file to the model's import route and show the result."""
    if not section.has("import"):
        raise not_found("Page")
    admin.need(section, "create")
    submitted = {}
    response = None
    if form is not None:
        submitted = {name: text for name, text in form.texts if name in IMPORT_OPTIONS and text}
        upload = Form(list(submitted.items()), form.files)
        response = await admin.ask(section, None, "/import", method="POST", form=upload).send()
    has_failed = response is not None and response.status >= 400
    return admin.page(
        "import.html",
        response.status if response else 200,
        section=section,
        given=submitted,
        options=[
            (name, humanize(name), *option) for name, option in IMPORT_OPTIONS.items() if name != "dry_run"
        ],
        error=response.error if response and has_failed else None,
        done=response.data if response and not has_failed else None,
    )
