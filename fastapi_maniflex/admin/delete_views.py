"""Deleting, after a confirmation, and restoring."""

from starlette.responses import Response

from fastapi_maniflex.admin.queries import row_at
from fastapi_maniflex.admin.request import Visit
from fastapi_maniflex.admin.sections import Section
from fastapi_maniflex.errors import ApiError, invalid_query
from fastapi_maniflex.pipeline.http.form_data import Form


async def confirm(visit: Visit, section: Section, key: list[str]) -> Response:
    visit.need(section, "delete")
    row, etag, _ = await row_at(visit, section, key)
    return visit.page(
        "delete.html", section=section, rows=[row], action=section.path(key, "delete"), etag=etag
    )


async def delete(visit: Visit, section: Section, key: list[str], form: Form) -> Response:
    visit.need(section, "delete")
    etag = dict(form.texts).get("_etag")
    reply = await visit.ask(section, key, method="DELETE", headers={"if-match": etag} if etag else {}).send()
    if reply.status >= 400:
        raise reply.error
    return visit.redirect(section.slug, done="deleted")


async def delete_many(visit: Visit, section: Section, form: Form) -> Response:
    """Each row is a request of its own, and the page names those that stay."""
    visit.need(section, "delete")
    keys = [text.split("/") for text in dict.fromkeys(text for name, text in form.texts if name == "key")]
    if len(keys) > section.resource.limits.page_size:
        raise invalid_query(f"at most {section.resource.limits.page_size} rows can be deleted at once")
    rows, problems, is_confirmed = [], [], "confirmed" in dict(form.texts)
    for key in keys:
        try:
            row, _, _ = await row_at(visit, section, key)
        except ApiError as error:
            # It may have gone with an earlier one.
            if error.status_code == 404:
                continue
            raise
        reply = await visit.ask(section, key, method="DELETE").send() if is_confirmed else None
        if reply is None or reply.status >= 400:
            rows.append(row)
            problems += [f"{section.label_of(row)}: {reply.error.message}"] if reply else []
    if not rows:
        return visit.redirect(section.slug, done="deleted" if keys and is_confirmed else "same")
    action = f"{section.slug}/_delete"
    return visit.page(
        "delete.html", 409 if problems else 200, section=section, rows=rows, action=action, problems=problems
    )


async def restore(visit: Visit, section: Section, key: list[str], form: Form) -> Response:
    visit.need(section, "restore")
    row = (await visit.ask(section, key, "/restore", method="POST").send()).data
    return visit.redirect(section.path_of(row), done="restored")
