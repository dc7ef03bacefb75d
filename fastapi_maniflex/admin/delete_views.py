"""Views that confirm a delete, delete rows and restore them."""

from starlette.responses import Response

from fastapi_maniflex.admin.queries import fetch_row
from fastapi_maniflex.admin.request import AdminRequest
from fastapi_maniflex.admin.sections import Section
from fastapi_maniflex.errors import ApiError, invalid_query
from fastapi_maniflex.pipeline.http.form_data import Form


async def confirm_delete(admin: AdminRequest, section: Section, key: list[str]) -> Response:
    admin.need(section, "delete")
    row, etag, _ = await fetch_row(admin, section, key)
    return admin.page(
        "delete.html", section=section, rows=[row], action=section.path(key, "delete"), etag=etag
    )


async def delete(admin: AdminRequest, section: Section, key: list[str], form: Form) -> Response:
    admin.need(section, "delete")
    etag = dict(form.texts).get("_etag")
    headers = {"if-match": etag} if etag else {}
    response = await admin.ask(section, key, method="DELETE", headers=headers).send()
    if response.status >= 400:
        raise response.error
    return admin.redirect(section.slug, done="deleted")


async def delete_many(admin: AdminRequest, section: Section, form: Form) -> Response:
    """Ask to confirm the deletion of the selected rows, or delete them once it is confirmed.

    Each row is deleted by its own subrequest. The page then lists the rows that could not be deleted.
    """
    admin.need(section, "delete")
    texts = dict.fromkeys(text for name, text in form.texts if name == "key")
    keys = [text.split("/", len(section.model.key) - 1) for text in texts]
    if len(keys) > section.resource.limits.page_size:
        raise invalid_query(f"at most {section.resource.limits.page_size} rows can be deleted at once")
    rows = []
    problems = []
    is_confirmed = "confirmed" in dict(form.texts)
    for key in keys:
        try:
            row, _, _ = await fetch_row(admin, section, key)
        except ApiError as error:
            # Deleting an earlier row may have cascaded to this one.
            if error.status_code == 404:
                continue
            raise
        if not is_confirmed:
            rows.append(row)
        elif (response := await admin.ask(section, key, method="DELETE").send()).status >= 400:
            rows.append(row)
            problems.append(f"{section.label_of(row)}: {response.error.message}")
    if not rows:
        return admin.redirect(section.slug, done="deleted" if keys and is_confirmed else "same")
    action = f"{section.slug}/_delete"
    return admin.page(
        "delete.html", 409 if problems else 200, section=section, rows=rows, action=action, problems=problems
    )


async def restore(admin: AdminRequest, section: Section, key: list[str], form: Form) -> Response:
    admin.need(section, "restore")
    row = (await admin.ask(section, key, "/restore", method="POST").send()).data
    return admin.redirect(section.path_of(row), done="restored")
