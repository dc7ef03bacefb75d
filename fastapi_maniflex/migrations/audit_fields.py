"""Renames a field in the records of the audit table."""

import json
from typing import Any

from sqlalchemy import Connection, Text, bindparam, cast, inspect, or_, select, update

from fastapi_maniflex.feature_support.audit_table import AUDIT

_BATCH_ROWS = 1_000


def rename_audit_field(connection: Connection, model: str, old: str, new: str) -> None:
    """Rename a key of `result` and `changes` in one model's records. The values stay as they are."""
    if not inspect(connection).has_table(AUDIT.name):
        return
    documents = (AUDIT.c.result, AUDIT.c.changes)
    spellings = {json.dumps(old), json.dumps(old, ensure_ascii=False)}
    mentions = [cast(each, Text).contains(key, autoescape=True) for each in documents for key in spellings]
    first_page = (
        select(AUDIT.c.id, *documents)
        .where(AUDIT.c.model == model, or_(*mentions))
        .order_by(AUDIT.c.id)
        .limit(_BATCH_ROWS)
    )
    statement = update(AUDIT).where(AUDIT.c.id == bindparam("record"))
    page = first_page
    while rows := connection.execute(page).all():
        values = [
            {"record": key, "result": _renamed(result, old, new), "changes": _renamed(changes, old, new)}
            for key, result, changes in rows
        ]
        connection.execute(statement, values)
        page = first_page.where(AUDIT.c.id > rows[-1].id)


def _renamed(document: dict[str, Any] | None, old: str, new: str) -> dict[str, Any] | None:
    # A record that has both names is from a time when they were two fields.
    if document is None or new in document:
        return document
    return {new if name == old else name: value for name, value in document.items()}
