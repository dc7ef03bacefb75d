"""The page that imports a spreadsheet."""

from starlette.responses import Response

from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.admin.sections import Section, words
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.features.importing.options import OPTIONS
from fastapi_maniflex.pipeline.http.form_data import Form


async def import_file(visit: Visit, section: Section, form: Form | None = None) -> Response:
    if not section.has("import"):
        raise not_found("Page")
    visit.need(section, "create")
    given, reply = (
        {name: text for name, text in (form.texts if form else ()) if name in OPTIONS and text},
        None,
    )
    if form is not None:
        sent = Form(list(given.items()), form.files)
        reply = await visit.ask(section, None, "/import", method="POST", form=sent).send()
    has_failed = reply is not None and reply.status >= 400
    return visit.page(
        "import.html",
        reply.status if reply else 200,
        section=section,
        given=given,
        options=[(name, words(name), *option) for name, option in OPTIONS.items() if name != "dry_run"],
        error=reply.error if reply and has_failed else None,
        done=reply.data if reply and not has_failed else None,
    )
